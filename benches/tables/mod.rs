//! The tables of docs/performance.md that `cargo bench` prints.

pub(crate) mod ceiling;
pub(crate) mod host;

use std::time::Instant;

/// A machine's speed drifts, so jobs take turns, and each keeps its best time.
const ROUNDS: usize = 9;

/// The least seconds that each job takes.
fn best_times(jobs: &mut [Box<dyn FnMut() + '_>]) -> Vec<f64> {
    let mut best = vec![f64::INFINITY; jobs.len()];
    for _ in 0..ROUNDS {
        for (job, best) in jobs.iter_mut().zip(&mut best) {
            let started = Instant::now();
            job();
            *best = best.min(started.elapsed().as_secs_f64());
        }
    }
    best
}

fn print_row(cells: &[impl AsRef<str>]) {
    println!("| {} |", cells.iter().map(AsRef::as_ref).collect::<Vec<_>>().join(" | "));
}

fn print_header(cells: &[&str]) {
    println!();
    print_row(cells);
    println!("{}|", "|---".repeat(cells.len()));
}
