//! The Nile model's likelihood over a grid of its two noise levels, from one batch.
//!
//! Run `cargo run --release --example surface` in the repository's root.

use vmpf::{Device, Engine, Model};

const DRIFTS: [f64; 5] = [20.0, 30.0, 40.0, 60.0, 80.0];
const NOISES: [f64; 5] = [90.0, 105.0, 120.0, 135.0, 150.0];
const REPLICATES: usize = 8;

fn main() -> vmpf::Result<()> {
    let model = Model::from_file("models/nile.toml")?;
    let data = model.read_data("data/nile.csv")?;
    let mut filter = Engine::new(Device::Auto)?.filter(&model, &data).particles(4096).build()?;

    let mut grid = Vec::new();
    for q in DRIFTS {
        for r in NOISES {
            let mut params = filter.params().clone();
            params.set("q", q)?;
            params.set("r", r)?;
            grid.push(params);
        }
    }
    let estimates = filter.bound_each(&grid, REPLICATES)?;

    println!("q \\ r{}", NOISES.map(|r| format!("{r:10}")).concat());
    for (q, row) in DRIFTS.iter().zip(estimates.chunks(NOISES.len())) {
        let cells: Vec<_> = row.iter().map(|estimate| format!("{:10.2}", estimate.log_likelihood)).collect();
        println!("{q:5}{}", cells.concat());
    }
    for warning in estimates.iter().flat_map(|estimate| &estimate.warnings) {
        eprintln!("warning: {warning}");
    }
    Ok(())
}
