//! `vmpf bench`: the time of one job, or with no model a survey of this machine's devices.

mod check;
mod findings;
mod survey;
mod timing;
mod traffic;
mod tuning;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use serde_json::json;
use vmpf::report::internal::{aligned, duration, job_speed, megabytes, nats};
use vmpf::{FilterBuilder, Gradient, Mixture, Model};

use crate::console;
use crate::options::{
    DataFlags, DeviceFlags, MethodFlags, OutputFlags, ParamFlags, count, given, keyword, seconds,
};
use crate::output::{Files, Output, Staged};
use crate::plot::{self, PlotFile};
use crate::warnings::Warnings;
use timing::{Timing, measure};
use traffic::{StepTraffic, with_traffic};

const EXAMPLES: &str = "\
Examples:
  vmpf bench --plot machine.png
  vmpf bench --device gpu --budget 20 --json
  vmpf bench --tune
  vmpf bench nile.toml nile.csv --proposal guided -n 256,1024,4096 --gradient";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The model file; leave it out to check and time every device on built-in models
    #[arg(requires = "data")]
    model: Option<PathBuf>,
    /// The observations
    data: Option<PathBuf>,
    /// Numbers of particles to time [default: 1024; with no model, doubling from 128]
    #[arg(short = 'n', long, value_name = "N,N,...", value_delimiter = ',', value_parser = count)]
    particles: Vec<usize>,
    /// Independent runs in each timed call [default: 1]
    #[arg(long, value_name = "COUNT", value_parser = count, requires = "model")]
    replicates: Option<usize>,
    /// Time the gradient too; with no value, the biased one
    #[arg(long, value_name = "KIND", num_args = 0..=1, default_missing_value = "biased", requires = "model")]
    #[arg(value_parser = keyword::<Gradient>(Gradient::NAMES))]
    gradient: Option<Gradient>,
    /// Hold these parameters or networks constant in the gradient
    #[arg(long, value_name = "NAMES", value_delimiter = ',', requires = "model")]
    fix: Vec<String>,
    /// With no model: the time to spend on timing, after the checks [default: 60]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    // Naming only the model would let through what requires it.
    #[arg(conflicts_with_all = ["model", "replicates", "gradient", "fix", "MethodFlags", "ParamFlags", "DataFlags"])]
    budget: Option<Duration>,
    /// With no model: first find the GPU's quickest tuning, in at most as long again, and remember it
    #[arg(long)]
    #[arg(conflicts_with_all = ["model", "replicates", "gradient", "fix", "MethodFlags", "ParamFlags", "DataFlags"])]
    tune: bool,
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
    /// Draw time against N on log-log axes, to .svg or .png
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    plot: Option<PathBuf>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let mut files =
        Files::reading(args.params.files().chain(args.model.as_deref()).chain(args.data.as_deref()));
    let model = args.model.as_deref().map(|path| args.params.model(path, &args.fix)).transpose()?;
    files.protect(model.iter().flat_map(Model::files));
    let output = files.result(args.result.output.as_deref())?;
    let plot = PlotFile::plan(args.plot.as_deref(), &mut files)?;
    let (Some(model), Some(name), Some(data)) = (&model, &args.model, &args.data) else {
        return survey::run(args, &output, plot);
    };
    let mut warnings = Warnings::default();
    let timings = time_job(args, model, data, &mut warnings)?;
    let mut staged = None;
    if let Some(plot) = plot {
        let speeds: Vec<_> = timings.iter().map(|timing| timing.speed(args.gradient.is_some())).collect();
        staged = Some(plot.stage(&job_speed(plot::title(name, data), &speeds))?);
    }
    write_timings(args, &timings, &warnings, &output)?;
    staged.map_or(Ok(()), Staged::commit)
}

fn time_job(args: &Args, model: &Model, data: &Path, warnings: &mut Warnings) -> Result<Vec<Timing>> {
    let data = args.table.read(model, data, warnings)?;
    let engine = args.device.engine()?;
    let request = args.method.request(args.particles.first().copied(), args.params.seed);
    request.unused_note(args.device.device).into_iter().for_each(console::note);
    let mut sizes: Vec<_> = args.particles.iter().copied().map(Some).collect();
    if sizes.is_empty() {
        sizes.push(None);
    }
    let mut timings = Vec::new();
    for particles in sizes {
        // Unless told otherwise, so that a time is that of N² real pairs.
        let builder = engine.filter(model, &data).mixture(Mixture::Exact);
        let builder = args.method.request(particles, args.params.seed).apply(builder);
        let builder = given(builder, args.gradient, FilterBuilder::gradient);
        let timing =
            measure(&engine, builder, args.replicates.unwrap_or(1), |runs, spent| runs >= 3 && spent >= 1.0)?;
        request.fallback_note(timing.estimate.mixtures).into_iter().for_each(console::note);
        if args.particles.len() > 1 {
            let subject = format!("N = {}", timing.estimate.particles);
            console::say(format_args!("{subject}: {}", duration(timing.seconds)));
            warnings.add_estimate_of(&subject, &timing.estimate);
        } else {
            warnings.add_estimate(&timing.estimate);
        }
        timings.push(timing);
    }
    args.device.announce(&timings[timings.len() - 1].estimate.device);
    Ok(timings)
}

fn write_timings(args: &Args, timings: &[Timing], warnings: &Warnings, output: &Output) -> Result<()> {
    let first = &timings[0].estimate;
    if args.result.json {
        let results = timings.iter().map(|timing| {
            json!({
                "particles": timing.estimate.particles,
                "seconds": timing.seconds,
                "first_call_seconds": timing.first_call_seconds,
                "bound": timing.estimate.bound,
                "runs": timing.runs,
                "mixture": timing.estimate.mixtures.used().map(|used| used.to_string()),
                "memory_bytes": timing.memory_bytes,
                "device": timing.estimate.device,
                "traffic": timing.traffic.as_ref().map(StepTraffic::to_json),
            })
        });
        let object = json!({
            "method": first.method.to_string(),
            "gradient": args.gradient.map(|kind| kind.to_string()),
            "replicates": first.replicates,
            "steps": first.steps,
            "is_bound": first.is_bound,
            "results": results.collect::<Vec<_>>(),
        });
        return output.write(|out| Ok(writeln!(out, "{}", warnings.attached_to(object))?));
    }
    let value = if first.is_bound { "bound" } else { "estimate (no bound)" };
    let rows = timings.iter().map(|timing| {
        let cells = [
            timing.estimate.device.clone(),
            timing.estimate.particles.to_string(),
            duration(timing.seconds),
            duration(timing.first_call_seconds),
            megabytes(timing.memory_bytes),
            nats(timing.estimate.bound),
        ];
        (cells, timing.traffic.as_ref())
    });
    let rows = with_traffic(["device", "particles", "time", "first call", "memory", value], rows);
    output.write(|out| Ok(write!(out, "{}", aligned(1, &rows))?))
}
