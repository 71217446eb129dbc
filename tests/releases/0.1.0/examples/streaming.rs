//! Filters rows as they arrive on standard input, in constant memory.
//!
//! Run `cargo run --release --example streaming < data/nile.csv` in the repository's root.

use vmpf::{Device, Engine, Model, RowReader};

fn main() -> vmpf::Result<()> {
    let model = Model::from_file("models/nile.toml")?;
    let rows = RowReader::new(std::io::stdin().lock(), "standard input", &model.data_options())?;
    let mut stream = Engine::new(Device::Auto)?.stream(&model, rows.columns().len()).build()?;

    for row in rows {
        let row = row?;
        // The numbers could as well come from a sensor, with NaN for a missing one.
        let belief = stream.step(&row.observed, &row.inputs)?;
        let time = row.time.unwrap_or_else(|| belief.step.to_string());
        println!("{time}: the level is {:.0} ± {:.0}", belief.state[0].mean, belief.state[0].sd);
        for warning in stream.take_warnings() {
            eprintln!("warning: {warning}");
        }
    }
    Ok(())
}
