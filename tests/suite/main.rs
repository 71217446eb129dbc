//! The product as its users meet it, against exact values, quadrature and finite differences.
//!
//! Tests that need data which the repository may not hold are ignored: set `VMPF_DATA` to the folder
//! that docs/paper.md describes, and pass `--include-ignored`.

mod batches;
mod cases;
mod claims;
#[cfg(feature = "cli")]
mod command;
mod densities;
mod drivers;
mod exact;
#[cfg(all(feature = "cli", target_os = "linux"))]
mod faults;
mod fitting;
mod formulas;
mod gradients;
mod lattice;
mod likelihood;
mod lookahead;
mod maxima;
mod observations;
mod priors;
mod reference;
mod residuals;
mod rooms;
mod sampling;
mod simulators;
mod states;
mod support;
mod warnings;
