//! Particle filters for state space models, on any GPU or CPU: the likelihood, its gradient, fitted
//! parameters and hidden states. The methods are those of "Variational Marginal Particle Filters"
//! (Lai, Domke and Sheldon 2022).
//!
//! ```
//! use vmpf::{Data, Device, Engine, Method, Model, StateOptions};
//!
//! let model: Model = r#"
//!     [model]
//!     state = 1
//!     initial = "normal(1100, 200)"
//!     transition = "normal(x, q)"
//!     observation = "normal(x, 120)"
//!
//!     [params]
//!     q = { value = 40, range = "positive" }
//! "#
//! .parse()?;
//! let data = Data::from_slice(&[1120.0, 1160.0, 963.0, f64::NAN, 1160.0], 1)?;
//! let engine = Engine::new(Device::Auto)?;
//!
//! let mut filter = engine.filter(&model, &data).method(Method::Mpf).particles(4096).build()?;
//! let estimate = filter.bound(16)?;
//! let exact = engine.filter(&model, &data).method(Method::Kalman).build()?.bound(1)?;
//! assert!((estimate.log_likelihood - exact.log_likelihood).abs() < 0.05);
//!
//! let mut options = StateOptions::default();
//! options.smooth = true;
//! let first = filter.states(&options)?.rows[0].smoothed[0];
//! println!("the first state was {:.0} ± {:.0}", first.mean, first.sd);
//! # Ok::<(), vmpf::Error>(())
//! ```
//!
//! | To | Use |
//! |---|---|
//! | read a model and its data | [`Model::from_file`], [`Model::read_data`], [`Data::from_slice`] |
//! | choose a device | [`Engine::new`], [`Engine::from_wgpu`] |
//! | estimate log p(y), with a gradient if wanted | [`Filter::bound`], [`FilterBuilder::gradient`] |
//! | do that for many parameter values at once | [`Filter::bound_each`] |
//! | share that work among machines | [`Filter::split`], [`Filter::merge`] |
//! | learn parameters and proposal | [`Filter::fit`], [`Filter::fit_with`] |
//! | draw parameters from their posterior | [`Filter::sample`], [`Filter::states_over`] |
//! | filter, smooth, forecast and draw paths | [`Filter::states`] |
//! | filter one observation at a time | [`Engine::stream`] |
//! | draw data from a model | [`Model::simulate`] |
//!
//! Replicate k of seed s draws the same random numbers whatever the batch size, thread count or
//! device, and the same call on the same device gives the same bytes.
//!
//! The default feature `cli` builds the `vmpf` command; a library user can turn it off. The feature
//! `report`, which `cli` turns on, adds the module `report`: tables, plots and the gallery.

#![deny(unsafe_code)]

mod backend;
mod data;
mod error;
mod fit;
mod graph;
mod host;
mod interrupt;
mod keyword;
mod limits;
mod method;
mod model;
mod random;
#[cfg(feature = "report")]
pub mod report;
mod run;
mod sample;
mod settings;
mod states;
mod suggest;
mod vector;
mod warning;

/// The manual's programs are compiled and run with the documentation's.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/library.md")]
struct Manual;

pub use backend::gpu::Adapter;
pub use data::{Data, DataOptions, Row, RowReader, Split, Transform};
pub use error::{Error, ErrorKind, Result};
pub use fit::{Fit, FitOptions, Profile, Progress, Schedule, Standing, Uncertainty};
pub use host::summary::Summary;
pub use model::{Model, Param, Params, Value};
pub use run::builder::FilterBuilder;
pub use run::engine::{Engine, EngineOptions};
pub use run::estimate::Estimate;
pub use run::filter::Filter;
pub use run::mixtures::Mixtures;
pub use run::pilot::Choice;
pub use run::shards::BatchShard;
#[doc(hidden)]
pub use sample::Shard;
pub use sample::{Draws, Marginal, Posterior, SampleOptions, SampleProgress};
pub use settings::{Device, Gradient, Method, Mixture, Precision, Resampling};
pub use states::{SimulateOptions, Simulation, StateOptions, StateRow, States, Stream, Trajectory};
pub use warning::Warning;
