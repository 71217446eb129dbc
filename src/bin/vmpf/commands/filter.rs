//! `vmpf filter`: hidden states from a file, or row by row from a pipe.

use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use serde_json::json;
use vmpf::report::StateReport;
use vmpf::report::internal::{StreamTable, predictions_for, states_of, undrawn_note, with_future};
use vmpf::{Draws, Row, RowReader, StateOptions, States, Warning};

use crate::console::{self, usage};
use crate::options::{
    DataFlags, DeviceFlags, MethodFlags, OutputFlags, ParamFlags, announce_choice, count, data_file,
};
use crate::output::{Files, Output, Staged};
use crate::plot::{self, PlotFile};
use crate::signals::Signals;
use crate::warnings::Warnings;

const EXAMPLES: &str = "\
Examples:
  vmpf filter nile.toml nile.csv --smooth --forecast 10 --plot nile.png -o states.csv
  vmpf filter nile.toml nile.csv --params nile.safetensors --paths 20
  vmpf filter counts.toml counts.csv --forecast 7 --future next_week.csv
  tail -n +1 -f readings.csv | vmpf filter nile.toml -";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The model file (TOML)
    model: PathBuf,
    /// The observations; `-` reads a table from standard input and answers each row as it comes
    data: PathBuf,
    /// Number of particles [default: 1024]
    #[arg(short = 'n', long, value_name = "N", value_parser = count)]
    particles: Option<usize>,
    /// Independent runs to pool [default: 1; with --draws, one for each of 100 draws, or 400 under kalman]
    #[arg(long, value_name = "COUNT", value_parser = count)]
    replicates: Option<usize>,
    /// Carry the parameters' uncertainty, from the draws that `vmpf sample -o FILE` wrote
    #[arg(long, value_name = "FILE")]
    draws: Option<PathBuf>,
    /// Add each state given all the data, later rows too
    #[arg(long)]
    smooth: bool,
    /// Add each observation's prediction from the rows before it, and a residual that is standard normal if the model is right
    #[arg(long)]
    residuals: bool,
    /// Predict states and observations for H more steps
    #[arg(long, value_name = "H")]
    forecast: Option<usize>,
    /// A table of inputs or times for the forecast steps, matched by sequence and time where it has those columns
    #[arg(long, value_name = "FILE", requires = "forecast")]
    future: Option<PathBuf>,
    /// Draw K whole trajectories, and write them in place of the table of states
    #[arg(long, value_name = "K", value_parser = count)]
    paths: Option<usize>,
    #[command(flatten)]
    method: MethodFlags,
    #[command(flatten)]
    params: ParamFlags,
    #[command(flatten)]
    table: DataFlags,
    #[command(flatten)]
    device: DeviceFlags,
    #[command(flatten)]
    result: OutputFlags,
    /// Write the trajectories to FILE as CSV, and keep the table of states
    #[arg(long, value_name = "FILE", requires = "paths", help_heading = "Output")]
    paths_output: Option<PathBuf>,
    /// Draw the data with their predictions, the states, and the residuals, to .svg or .png
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    plot: Option<PathBuf>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    if args.data == Path::new("-") { stream(args) } else { whole_file(args) }
}

fn whole_file(args: &Args) -> Result<()> {
    let paths_replace_states = args.paths.is_some() && args.paths_output.is_none() && !args.result.json;
    if paths_replace_states
        && args.plot.is_none()
        && (args.smooth || args.residuals || args.forecast.is_some())
    {
        usage!(
            "--paths replaces the table that --smooth, --residuals and --forecast add to: give --paths-output FILE for both"
        );
    }
    let model = args.params.model(&args.model, &[])?;
    let inputs = args.params.files().chain([&*args.model, &*args.data]).chain(args.future.as_deref());
    let mut files = Files::reading(inputs.chain(args.draws.as_deref()).chain(model.files()));
    let output = files.result(args.result.output.as_deref())?;
    let paths_output = files.optional("--paths-output", args.paths_output.as_deref())?;
    let plot = PlotFile::plan(args.plot.as_deref(), &mut files)?;
    let mut warnings = Warnings::default();
    let data = args.table.read(&model, &args.data, &mut warnings)?;
    let future = args.future.as_deref().map(data_file).transpose()?;
    let data = with_future(data, future.as_ref(), args.forecast.unwrap_or(0), &args.table.options(&model))?;

    let mut options = StateOptions::default();
    options.smooth = args.smooth;
    options.residuals = args.residuals;
    options.forecast = args.forecast.unwrap_or(0);
    options.paths = args.paths.unwrap_or(0);
    options.replicates = args.replicates;

    let engine = args.device.engine()?;
    let request = args.method.request(args.particles, args.params.seed);
    request.unused_note(args.device.device).into_iter().for_each(console::note);
    let mut filter = request.for_states((&engine, &model, &data), args.draws.is_some())?;
    let draws = args.draws.as_deref().map(Draws::from_file).transpose()?;
    let states = states_of(&mut filter, draws.as_ref(), &options)?;
    draws.iter().filter_map(|draws| undrawn_note(filter.params(), draws)).for_each(console::note);
    announce_choice(states.choice, &model);
    request.fallback_note(states.mixtures).into_iter().for_each(console::note);
    args.device.announce(&states.device);
    warnings.add_states(&states);

    let report = StateReport::new(&data, &states)?;
    let mut staged = Vec::new();
    if let Some(plot) = plot {
        let predictions = predictions_for(&mut filter, draws.as_ref(), &options);
        let title = plot::title(&args.model, &args.data);
        staged.push(plot.stage(&report.figure_with(&title, predictions.as_ref()))?);
    }
    if let Some(paths_output) = &paths_output {
        staged.push(paths_output.stage(|out| Ok(report.paths().write_csv(out)?))?);
    }
    staged.push(output.stage(|out| {
        if args.result.json {
            let with_paths = args.paths.is_some() && paths_output.is_none();
            write_json(out, &report, &states, with_paths, &warnings)?;
        } else if paths_replace_states {
            report.paths().write_csv(out)?;
        } else {
            report.table().write_csv(out)?;
        }
        Ok(())
    })?);
    staged.into_iter().try_for_each(Staged::commit)
}

fn write_json(
    out: &mut dyn Write,
    report: &StateReport,
    states: &States,
    with_paths: bool,
    warnings: &Warnings,
) -> io::Result<()> {
    let mixture = json!(states.mixtures.used().map(|used| used.to_string()));
    write!(out, "{{\"device\":{},\"mixture\":{mixture},\"rows\":", json!(states.device))?;
    report.table().write_json(&mut *out)?;
    if with_paths {
        write!(out, ",\"paths\":")?;
        report.paths().write_json(&mut *out)?;
    }
    writeln!(out, ",\"warnings\":{}}}", warnings.to_json())
}

/// Each row with the warnings that it has brought up; and last those that only the end has, with no row.
fn with_warnings<R: BufRead>(
    mut reader: RowReader<R>,
) -> impl Iterator<Item = (Option<vmpf::Result<Row>>, Vec<Warning>)> {
    let mut told = Some(0);
    std::iter::from_fn(move || {
        let (from, row) = (told?, reader.next());
        told = row.is_some().then(|| reader.warnings().len());
        Some((row, reader.warnings()[from..].to_vec()))
    })
}

fn stream(args: &Args) -> Result<()> {
    let needing_a_file = [
        ("--smooth", args.smooth),
        ("--residuals", args.residuals),
        ("--forecast", args.forecast.is_some()),
        ("--paths", args.paths.is_some()),
        ("--plot", args.plot.is_some()),
        ("--draws", args.draws.is_some()),
        ("--replicates", args.replicates.is_some_and(|replicates| replicates > 1)),
        ("--split", args.table.split.is_some()),
        ("--sheet", args.table.sheet.is_some()),
    ];
    if let Some((flag, _)) = needing_a_file.iter().find(|(_, given)| *given) {
        usage!("{flag} does not work on a stream: name a data file in place of `-`");
    }
    let model = args.params.model(&args.model, &[])?;
    let mut files = Files::reading(
        args.params.files().chain([&*args.model, Path::new("/dev/stdin")]).chain(model.files()),
    );
    let output = files.result(args.result.output.as_deref())?;
    let engine = args.device.engine()?;
    let request = args.method.request(args.particles, args.params.seed);
    request.unused_note(args.device.device).into_iter().for_each(console::note);
    let reader = RowReader::new(BufReader::new(io::stdin()), "standard input", &args.table.options(&model))?;
    reader.notes().iter().for_each(console::note);
    let time_column = reader.time_column().map(str::to_owned);

    model.check_columns(reader.columns())?;
    let builder = engine.stream(&model, reader.columns().len());
    let mut stream = request.apply(builder).build()?;
    args.device.announce(stream.device());
    // Ctrl-C is how a stream usually ends, and a file is only put in place at the end.
    let rows: Box<dyn Iterator<Item = _>> = match output {
        Output::File(_) => Box::new(Signals::catch()?.cut_short(with_warnings(reader))?),
        _ => Box::new(with_warnings(reader)),
    };
    output.write(|out| {
        let mut table = None;
        for (row, of_data) in rows {
            let mut warnings = Warnings::default();
            warnings.add(&of_data);
            let Some(row) = row.transpose()? else { break };
            let was_exact = stream.mixtures().exact > 0;
            let state = stream.step_row(&row)?;
            if !was_exact && stream.mixtures().exact > 0 {
                request.fallback_note(stream.mixtures()).into_iter().for_each(console::note);
            }
            warnings.add(&stream.take_diagnostics());
            let table = table
                .get_or_insert_with(|| StreamTable::new(&state, time_column.as_deref(), model.state_names()));
            if args.result.json {
                writeln!(out, "{}", warnings.attached_to(table.object(&state, row.time.as_deref())))?;
            } else {
                table.write_csv(out, &state, row.time.as_deref())?;
            }
            out.flush()?;
        }
        if table.is_none() {
            bail!("standard input ended before its first row of data");
        }
        Ok(())
    })
}
