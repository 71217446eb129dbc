//! `vmpf bound`: the likelihood, its lower bound and their gradient.

use std::path::PathBuf;

use crate::console;
use anyhow::Result;
use vmpf::Gradient;
use vmpf::report::EstimateReport;
use vmpf::report::internal::gradient_note;

use crate::options::{
    DataFlags, DeviceFlags, MethodFlags, OutputFlags, ParamFlags, announce_choice, count, given, keyword,
};
use crate::output::Files;
use crate::warnings::Warnings;

const EXAMPLES: &str = "\
Examples:
  vmpf bound nile.toml nile.csv
  vmpf bound nile.toml nile.csv --method kalman
  vmpf bound nile.toml nile.csv --proposal guided -n 16384 --replicates 64 --device gpu
  vmpf bound nile.toml nile.csv --set q=60,r=90 --gradient score --json";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The model file (TOML)
    model: PathBuf,
    /// The observations: a table, an .npy array or a piano-roll JSON file
    data: PathBuf,
    /// Number of particles [default: 1024, or as many as auto finds are needed]
    #[arg(short = 'n', long, value_name = "N", value_parser = count)]
    particles: Option<usize>,
    /// Independent runs to average
    #[arg(long, value_name = "COUNT", default_value_t = 8, value_parser = count)]
    replicates: usize,
    /// Also give the gradient; with no value, path for lookahead and auto, else biased
    #[arg(long, value_name = "KIND", value_parser = keyword::<Gradient>(Gradient::NAMES))]
    gradient: Option<Option<Gradient>>,
    /// Hold these parameters or networks constant in the gradient
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    fix: Vec<String>,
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
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let model = args.params.model(&args.model, &args.fix)?;
    let mut files =
        Files::reading(args.params.files().chain([&*args.model, &*args.data]).chain(model.files()));
    let output = files.result(args.result.output.as_deref())?;
    let mut warnings = Warnings::default();
    let data = args.table.read(&model, &args.data, &mut warnings)?;
    let engine = args.device.engine()?;
    let request = args.method.request(args.particles, args.params.seed);
    request.unused_note(args.device.device).into_iter().for_each(console::note);

    let estimate = request.for_bound((&engine, &model, &data), args.gradient)?.bound(args.replicates)?;
    announce_choice(estimate.choice, &model);
    gradient_note(&estimate)
        .into_iter()
        .chain(request.fallback_note(estimate.mixtures))
        .for_each(console::note);
    args.device.announce(&estimate.device);
    warnings.add_estimate(&estimate);

    let report = EstimateReport::new(&estimate).seed(args.params.seed);
    let report = given(report, request.first_replicate, EstimateReport::first_replicate);
    output.write(|out| match args.result.json {
        true => Ok(writeln!(out, "{}", warnings.attached_to(&report))?),
        false => Ok(write!(out, "{report}")?),
    })
}
