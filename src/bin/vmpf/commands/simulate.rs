//! `vmpf simulate`: states and observations drawn from a model.

use std::path::PathBuf;

use anyhow::Result;
use vmpf::report::Table;
use vmpf::report::internal::simulation_of;

use crate::console;
use crate::options::{DataFlags, OutputFlags, ParamFlags, count};
use crate::output::Files;
use crate::warnings::Warnings;

const EXAMPLES: &str = "\
Examples:
  vmpf simulate nile.toml --steps 200 --seed 1 -o simulated.csv
  vmpf simulate counts.toml --data counts.csv --params counts.safetensors";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The model file (TOML)
    model: PathBuf,
    /// Number of time steps [default: as many as --data has]
    #[arg(long, value_name = "T", value_parser = count, required_unless_present = "data")]
    steps: Option<usize>,
    /// A data file that gives the number and names of the observed columns, the inputs and the times
    #[arg(long, value_name = "FILE")]
    data: Option<PathBuf>,
    #[command(flatten)]
    params: ParamFlags,
    #[command(flatten)]
    table: DataFlags,
    #[command(flatten)]
    result: OutputFlags,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let model = args.params.model(&args.model, &[])?;
    let mut files = Files::reading(
        args.params.files().chain([&*args.model]).chain(args.data.as_deref()).chain(model.files()),
    );
    let output = files.result(args.result.output.as_deref())?;
    let mut warnings = Warnings::default();
    let like = args.data.as_ref().map(|path| args.table.read(&model, path, &mut warnings)).transpose()?;
    let (options, note) = simulation_of(&args.table.options(&model), like, args.steps, args.params.seed)?;
    let simulation = model.simulate(&options)?;
    note.into_iter().for_each(console::note);

    let table = Table::of_simulation(&model, &options, &simulation);
    output.write(|out| {
        if !args.result.json {
            return Ok(table.write_csv(out)?);
        }
        write!(out, "{{\"steps\":{},\"seed\":{},\"rows\":", options.steps, options.seed)?;
        table.write_json(&mut *out)?;
        Ok(writeln!(out, ",\"warnings\":{}}}", warnings.to_json())?)
    })
}
