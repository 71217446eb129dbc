//! The data of a fit: one table, or the splits of a piano-roll file.

use anyhow::{Context, Result};
use vmpf::{Data, Engine, Estimate, Fit, Gradient, Method, Model, Resampling, Split};

use super::Args;
use crate::console;
use crate::options::read_data;

pub(super) struct Splits {
    pub(super) training: Data,
    trained_on: Split,
    /// Every split of the file; empty for a table.
    all: Vec<(Split, Data)>,
}

impl Splits {
    pub(super) fn read(args: &Args, model: &Model) -> Result<Self> {
        let read = |split: Option<Split>| {
            let mut options = args.table.options(model);
            options.split = split;
            read_data(&args.data, &options)
        };
        // A table takes no split, and a piano-roll file may lack the default one.
        let first = read(args.table.split).or_else(|error| match args.table.split {
            None if args.data.is_file() => read(Some(Split::Train)).map_err(|_| error),
            _ => Err(error),
        })?;
        let all = first
            .splits()
            .iter()
            .map(|&split| Ok((split, read(Some(split))?)))
            .collect::<Result<Vec<_>>>()?;
        let trained_on = args.table.split.unwrap_or(Split::Train);
        let training = match all.iter().find(|(split, _)| *split == trained_on) {
            Some((_, data)) => data.clone(),
            None if all.is_empty() => first,
            None => read(Some(trained_on))?,
        };
        training.notes().iter().for_each(console::note);
        Ok(Self { training, trained_on, all })
    }

    pub(super) fn validation(&self) -> Option<Data> {
        let held_out = self.all.iter().find(|(split, _)| *split == Split::Valid && *split != self.trained_on);
        held_out.map(|(_, data)| data.clone())
    }

    /// Scores each split as the fit scored its training data.
    pub(super) fn evaluate(
        &self,
        args: &Args,
        engine: &Engine,
        model: &Model,
        fit: &Fit,
    ) -> Result<Vec<(Split, Estimate)>> {
        let mut flags = args.method.clone();
        if flags.method == Some(Method::Dpf) {
            (flags.epsilon, flags.tolerance) = (None, None);
        }
        flags.method = Some(fit.estimate.method);
        if fit.gradient == Gradient::Unbiased && fit.estimate.method == Method::Mpf {
            flags.resampling.get_or_insert(Resampling::Multinomial);
        }
        let particles = (fit.estimate.method != Method::Kalman).then_some(fit.estimate.particles);
        let score = |split: Split, data: &Data| -> Result<Estimate> {
            if split == self.trained_on {
                return Ok(fit.estimate.clone());
            }
            let mut fitted = model.clone();
            fitted.load_params(&fit.params)?;
            let mut filter =
                flags.apply(engine.filter(&fitted, data), particles, args.params.seed).build()?;
            Ok(filter.bound(fit.estimate.replicates)?)
        };
        let scores = self.all.iter().map(|(split, data)| {
            Ok((*split, score(*split, data).with_context(|| format!("cannot score the {split} split"))?))
        });
        scores.collect()
    }
}
