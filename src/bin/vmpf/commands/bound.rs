//! `vmpf bound`: the likelihood, its lower bound and their gradient.

use std::path::PathBuf;

use crate::console;
use anyhow::Result;
use vmpf::report::EstimateReport;
use vmpf::{Estimate, FilterBuilder, Gradient, Method};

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
    args.method.note_unused(args.particles.is_some(), &args.device);

    let builder = args.method.apply(engine.filter(&model, &data), args.particles, args.params.seed);
    let is_bare = args.method.is_bare(&model) && args.particles.is_none() && args.gradient.is_none();
    let builder = given(builder, is_bare.then_some(Method::Auto), FilterBuilder::method);
    let usual = match args.method.method {
        Some(Method::Lookahead | Method::Auto) => Gradient::Path,
        _ => Gradient::Biased,
    };
    let gradient = args.gradient.map(|named| named.unwrap_or(usual));
    let estimate = given(builder, gradient, FilterBuilder::gradient).build()?.bound(args.replicates)?;
    announce_choice(estimate.choice, &model);
    if let Some(note) = gradient_note(&estimate) {
        console::note(note);
    }
    args.method.note_fallback(estimate.mixtures);
    args.device.announce(&estimate.device);
    warnings.add_estimate(&estimate);

    let report = EstimateReport::new(&estimate).seed(args.params.seed);
    let report = given(report, args.method.first_replicate, EstimateReport::first_replicate);
    output.write(|out| match args.result.json {
        true => Ok(writeln!(out, "{}", warnings.attached_to(&report))?),
        false => Ok(write!(out, "{report}")?),
    })
}

/// Says so if the gradient is the bound's, which users take for the likelihood's.
fn gradient_note(estimate: &Estimate) -> Option<String> {
    let estimator =
        estimate.estimator.filter(|estimator| matches!(estimator, Gradient::Biased | Gradient::Unbiased))?;
    let other = match estimate.method {
        Method::Kalman => return None,
        Method::Mpf | Method::Tmc => "--gradient score",
        Method::Smc | Method::Lookahead => "--gradient path",
        _ => "--method lookahead --gradient path",
    };
    Some(format!(
        "this is the `{estimator}` gradient of the bound, which trains proposals, and it can differ from that of \
         log p(y) even in sign: for that one, use {other}"
    ))
}
