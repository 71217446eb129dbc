//! `vmpf simulate`: states and observations drawn from a model.

use std::path::PathBuf;

use anyhow::Result;
use vmpf::{SimulateOptions, Transform};

use crate::console::{self, usage};
use crate::options::{DataFlags, OutputFlags, ParamFlags, count, read_inputs};
use crate::output::Files;
use crate::table::{Cell, Header};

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
    /// A data file that gives the number and names of the observed columns, and the inputs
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
    let reading = args.table.options(&model);

    let mut options = SimulateOptions::default();
    options.seed = args.params.seed;
    let mut inputs = Vec::new();
    let mut length = 0;
    if let Some(path) = &args.data {
        let data = args.table.read(&model, path)?;
        length = data.values(0).len() / data.columns().len();
        if !reading.inputs.is_empty() {
            inputs = read_inputs(path, &reading.inputs, reading.sequence.clone())?.1;
            // A transform that takes differences uses up the first row.
            inputs.drain(..inputs.len().saturating_sub(length * reading.inputs.len()));
        }
        options.like = Some(data);
    } else if let Some(name) = reading.inputs.first() {
        usage!("the model reads the input `{name}`: give a table that has it with --data FILE");
    }
    options.steps = args.steps.unwrap_or(length);
    if !reading.inputs.is_empty() && options.steps > length {
        usage!("--steps is {}, but --data has inputs for only {length} steps", options.steps);
    }
    let simulation = model.simulate(&options)?;
    if let Some(transform) = reading.transform.filter(|&transform| transform != Transform::None) {
        console::note(format_args!(
            "the observations are on the `{transform}` scale: read them with --transform none"
        ));
    }

    let mut header = Header::new(["step"]);
    (0..simulation.state).for_each(|coordinate| header.push(&format!("x{coordinate}")));
    simulation
        .columns
        .iter()
        .chain(&reading.inputs)
        .chain(&reading.sequence)
        .for_each(|name| header.push(name));
    let blocks = [
        (&simulation.states, simulation.state),
        (&simulation.observations, simulation.columns.len()),
        (&inputs, reading.inputs.len()),
    ];
    let rows = (0..options.steps).map(|step| {
        let values = blocks.iter().flat_map(|&(values, width)| &values[step * width..][..width]);
        let sequence = reading.sequence.as_ref().map(|_| Cell::from(1_usize));
        [step.into()].into_iter().chain(values.map(|&value| Cell::Number(value))).chain(sequence).collect()
    });
    output.write(|out| {
        if !args.result.json {
            return Ok(header.write_csv(out, rows)?);
        }
        write!(out, "{{\"steps\":{},\"seed\":{},\"rows\":", options.steps, options.seed)?;
        header.write_json(out, rows)?;
        Ok(writeln!(out, "}}")?)
    })
}
