//! `vmpf fit`: a climb to the maximum, or training, with its progress, history and checkpoints.

mod checkpoint;
mod history;
mod watch;

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use vmpf::report::internal::{Splits, counted};
use vmpf::{ErrorKind, FitOptions, Gradient, Progress, Schedule};

use crate::console;
use crate::options::{
    DataFlags, DeviceFlags, MethodFlags, ParamFlags, announce_choice, count, data_file, keyword, positive,
    seconds,
};
use crate::output::Files;
use crate::plot::{self, PlotFile};
use crate::signals::Signals;
use crate::warnings::Warnings;
use checkpoint::Checkpoint;
use history::History;
use watch::Meter;

const EXAMPLES: &str = "\
Examples:
  vmpf fit nile.toml nile.csv -o nile.safetensors --plot fit.png
  vmpf fit nile.toml nile.csv --profile q
  vmpf fit volatility.toml volatility.csv -n 4 --schedule 0.01x10000,0.001x10000 -o v.safetensors
  vmpf fit volatility.toml volatility.csv -n 4 --schedule 0.01x10000,0.001x10000 -o v.safetensors --resume
  vmpf fit volatility.toml volatility.csv -n 4 --params v.safetensors --gradient unbiased -o u.safetensors";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The model file (TOML)
    model: PathBuf,
    /// The observations: a table, an .npy array or a piano-roll JSON file
    data: PathBuf,
    /// Number of particles [default: as needed; with Adam 256, or 16 when the proposal has parameters of its own]
    #[arg(short = 'n', long, value_name = "N", value_parser = count)]
    particles: Option<usize>,
    /// Independent runs behind each gradient [default: as needed; with Adam 1]
    #[arg(long, value_name = "COUNT", value_parser = count)]
    replicates: Option<usize>,
    /// The estimator [default: path for lookahead and simulators; else score, or biased when the proposal has parameters of its own]
    #[arg(long, value_name = "KIND", value_parser = keyword::<Gradient>(Gradient::NAMES))]
    gradient: Option<Gradient>,
    /// Hold these parameters or networks at their starting values
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    fix: Vec<String>,
    /// Give the profile likelihood of one value, such as q or mu[0], and its 95% interval; may be repeated
    #[arg(long, value_name = "NAME")]
    profile: Vec<String>,
    /// Train by Adam: learning rate x epochs, phase by phase, such as 0.01x10000,0.001x10000
    #[arg(long, value_name = "PHASES", value_parser = |text: &str| text.parse::<Schedule>().map(|_| text.to_owned()))]
    schedule: Vec<String>,
    /// Scale down a gradient whose norm is above NORM
    #[arg(long, value_name = "NORM", value_parser = positive, allow_negative_numbers = true)]
    clip: Option<f64>,
    /// Sequences in each update [default: 1]
    #[arg(long, value_name = "COUNT", value_parser = count)]
    batch: Option<usize>,
    #[command(flatten)]
    method: MethodFlags,
    #[command(flatten)]
    params: ParamFlags,
    #[command(flatten)]
    table: DataFlags,
    #[command(flatten)]
    device: DeviceFlags,
    /// The checkpoint, written at intervals, on Ctrl-C and at the end; --params reads it
    #[arg(short, long, value_name = "FILE", help_heading = "Output")]
    output: Option<PathBuf>,
    /// Go on from a checkpoint of this same run [default: the -o file]
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    resume: Option<Option<PathBuf>>,
    /// Time between checkpoints
    #[arg(long, value_name = "SECONDS", value_parser = seconds, help_heading = "Output")]
    checkpoint_every: Option<Duration>,
    /// Write a CSV row for each iteration
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    history: Option<PathBuf>,
    /// Draw the objective and the values over time, and any profiles, to .svg or .png
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    plot: Option<PathBuf>,
    /// Give the result as JSON
    #[arg(long, help_heading = "Output")]
    json: bool,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let model = args.params.model(&args.model, &args.fix)?;
    let mut files =
        Files::reading(args.params.value_files().chain([&*args.model, &*args.data]).chain(model.files()));
    let output = files.result(None)?;
    let mut checkpoint = Checkpoint::plan(args, &mut files)?;
    // A fit may write its checkpoint over the one it started from, but nothing else may.
    files.protect(args.params.params.as_deref());
    let log = files.optional("--history", args.history.as_deref())?;
    let plot = PlotFile::plan(args.plot.as_deref(), &mut files)?;
    let mut history = History::new(log, args.resume.is_some(), plot.is_some())?;

    let mut warnings = Warnings::default();
    let splits = Splits::read(&data_file(&args.data)?, &args.table.options(&model))?;
    splits.training.notes().iter().for_each(console::note);
    warnings.add(splits.training.warnings());
    let engine = args.device.engine()?;
    let request = args.method.request(args.particles, args.params.seed);
    request.unused_note(args.device.device).into_iter().for_each(console::note);

    let mut options = FitOptions::default();
    if !args.schedule.is_empty() {
        options.schedule = Some(args.schedule.join(",").parse()?);
    }
    options.replicates = args.replicates;
    options.clip = args.clip;
    options.batch = args.batch;
    options.validation = splits.validation();
    options.checkpoint = checkpoint.working_path();
    options.checkpoint_interval = args.checkpoint_every;
    options.resume = args.resume.is_some();
    let mut filter = request.for_fit((&engine, &model, &splits.training), args.gradient, &options)?;
    for name in &args.profile {
        filter.check_profile(&options, name).map_err(|error| checkpoint.reworded(error, false))?;
    }

    let signals = Signals::catch()?;
    let mut meter = Meter::new(splits.training.sequences() > 1);
    let started = Instant::now();
    let mut observe = |progress: &Progress| -> Result<ControlFlow<()>> {
        meter.show(progress);
        history.record(progress, &mut warnings)?;
        checkpoint.follow(progress)?;
        if !signals.received() {
            return Ok(ControlFlow::Continue(()));
        }
        // The history must reach the disk first: it can be cut back to a checkpoint, but not filled in.
        history.flush()?;
        Ok(ControlFlow::Break(()))
    };
    let mut write_failure = None;
    let outcome = filter.fit_with(&options, |progress| {
        observe(progress).unwrap_or_else(|error| {
            write_failure = Some(error);
            ControlFlow::Break(())
        })
    });
    meter.clear();
    let elapsed = started.elapsed();
    // A fit that its device stops saves what it has learned; one gone astray keeps its last checkpoint.
    let just_saved = match outcome.as_ref().map_err(vmpf::Error::kind) {
        Ok(_) => true,
        Err(kind) => history.has_rows() && !matches!(kind, ErrorKind::Numerical | ErrorKind::Model),
    };
    let logged = history.close(just_saved);
    let fit = checkpoint.close(outcome, just_saved)?;
    signals.release();

    announce_choice(fit.estimate.choice, &model);
    fit.notes.iter().for_each(console::note);
    request.fallback_note(fit.estimate.mixtures).into_iter().for_each(console::note);
    args.device.announce(&fit.estimate.device);
    warnings.add_fit(&fit);
    if let Some(error) = write_failure.or(logged.err()) {
        bail!("{error:#}; {}", checkpoint.how_to_resume());
    }
    if fit.interrupted {
        bail!("interrupted after {}; {}", counted(fit.iterations, "iteration"), checkpoint.how_to_resume());
    }
    console::note(checkpoint.how_to_use());

    let findings = splits.review(&request, &filter, &fit, &args.profile)?;
    warnings.add(&findings.warnings);
    let report = findings.report(&request, &fit, elapsed);
    output.write(|out| match args.json {
        true => Ok(writeln!(out, "{}", warnings.attached_to(&report))?),
        false => Ok(write!(out, "{report}")?),
    })?;
    if let Some(plot) = plot {
        let title = plot::title(&args.model, &args.data);
        plot.stage(&report.figure(&title, history.points()))?.commit()?;
    }
    Ok(())
}
