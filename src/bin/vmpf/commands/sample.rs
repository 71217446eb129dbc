//! `vmpf sample`: the posterior of the parameters, and the evidence.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
use vmpf::report::PosteriorReport;
use vmpf::{SampleOptions, SampleProgress};

use crate::console::{self, usage};
use crate::gauge::Gauge;
use crate::options::{DataFlags, DeviceFlags, MethodFlags, ParamFlags, announce_choice, count, seconds};
use crate::output::{Files, Output, Staged};
use crate::plot::{self, PlotFile};
use crate::signals::Signals;
use crate::warnings::Warnings;

const EXAMPLES: &str = "\
Examples:
  vmpf init nile_priors
  vmpf sample nile_priors.toml nile_priors.csv -o draws.csv --plot posterior.png
  vmpf sample nile_priors.toml nile_priors.csv -o draws.csv --resume --draws 5000
  vmpf filter nile_priors.toml nile_priors.csv --draws draws.csv --forecast 10";

/// A checkpoint's name is that of the draws, with this after it.
const CHECKPOINT_ENDING: &str = ".checkpoint";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
// These belong to `dpf`, which cannot sample.
#[command(mut_arg("epsilon", |flag| flag.hide(true)), mut_arg("tolerance", |flag| flag.hide(true)))]
pub(crate) struct Args {
    /// The model file (TOML), with a prior for each parameter that is not fixed
    model: PathBuf,
    /// The observations: a table, an .npy array or a piano-roll JSON file
    data: PathBuf,
    /// Number of chains [default: 4]
    #[arg(long, value_name = "COUNT", value_parser = count)]
    chains: Option<usize>,
    /// Draws to keep from each chain [default: until the effective sizes are 400 and R-hat is under 1.01]
    #[arg(long, value_name = "COUNT", value_parser = count)]
    draws: Option<usize>,
    /// Moves for each chain that only tune the proposal [default: as many as help]
    #[arg(long, value_name = "COUNT")]
    warmup: Option<usize>,
    /// Number of particles [default: tuned]
    #[arg(short = 'n', long, value_name = "N", value_parser = count)]
    particles: Option<usize>,
    /// Hold these parameters or networks at their values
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
    /// Write the draws to FILE as CSV, and keep a checkpoint in FILE.checkpoint
    #[arg(short, long, value_name = "FILE", help_heading = "Output")]
    output: Option<PathBuf>,
    /// Go on with the run that had this -o file, or this checkpoint [default: the -o file]
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    resume: Option<Option<PathBuf>>,
    /// Time between checkpoints [default: 2]
    #[arg(long, value_name = "SECONDS", value_parser = seconds, help_heading = "Output")]
    checkpoint_every: Option<Duration>,
    /// Draw the traces, and each posterior over its prior, to .svg or .png
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    plot: Option<PathBuf>,
    /// Give the summary as JSON
    #[arg(long, help_heading = "Output")]
    json: bool,
}

/// Where the draws and the checkpoint go.
#[derive(Default)]
struct Keeping {
    draws: Option<(Output, PathBuf)>,
    checkpoint: Option<PathBuf>,
}

impl Keeping {
    fn plan(args: &Args, files: &mut Files) -> Result<Self> {
        let resumed = args.resume.as_ref().and_then(Option::as_deref);
        let resumed = resumed.map(|path| {
            path.to_str().and_then(|name| name.strip_suffix(CHECKPOINT_ENDING)).map_or(path, Path::new)
        });
        let mut keeping = Self::default();
        if let Some(name) = args.output.as_deref().or(resumed) {
            keeping.draws = Some((files.output("-o", name)?, name.to_owned()));
        }
        let file = keeping.draws.as_ref().filter(|(output, _)| matches!(output, Output::File(_)));
        let Some(run) = resumed.or(file.map(|(_, name)| name.as_path())) else {
            if args.resume.is_some() || args.checkpoint_every.is_some() {
                usage!("--resume and --checkpoint-every need a checkpoint: give -o FILE");
            }
            return Ok(keeping);
        };
        let mut path = run.as_os_str().to_owned();
        path.push(CHECKPOINT_ENDING);
        let path = PathBuf::from(path);
        if args.output.as_deref() != Some(run) && !path.exists() {
            bail!("cannot resume from {}: there is no such file", path.display());
        }
        files.output("the checkpoint", &path)?;
        Ok(Self { checkpoint: Some(path), ..keeping })
    }
}

fn show(gauge: &mut Gauge, progress: &SampleProgress) {
    if !gauge.is_due() {
        return;
    }
    let Some(draws) = progress.draws else {
        return gauge.put(0, None, "warming up:", format!("{} runs of the filter", progress.evaluations));
    };
    let mut text = format!("{draws}/{} draws of each chain", progress.goal);
    if let Some(last) = &progress.laggard {
        text += &format!(
            "; at the last check {} had ESS {:.0}, R-hat {:.3}",
            last.name,
            last.ess.min(last.ess_tail),
            last.r_hat
        );
    }
    gauge.put(draws as u64, Some(progress.goal as u64), "sampling:", text);
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let model = args.params.model(&args.model, &args.fix)?;
    let mut files =
        Files::reading(args.params.files().chain([&*args.model, &*args.data]).chain(model.files()));
    let keeping = Keeping::plan(args, &mut files)?;
    // With `-o -` the draws take the summary's place.
    let is_piped = matches!(keeping.draws, Some((Output::Stdout, _))) && !args.json;
    let summary = (!is_piped).then(|| files.result(None)).transpose()?;
    let plot = PlotFile::plan(args.plot.as_deref(), &mut files)?;
    let mut warnings = Warnings::default();
    let data = args.table.read(&model, &args.data, &mut warnings)?;
    let engine = args.device.engine()?;
    let request = args.method.request(args.particles, args.params.seed);
    request.unused_note(args.device.device).into_iter().for_each(console::note);
    let filter = request.for_sample((&engine, &model, &data))?;

    let mut options = SampleOptions::default();
    (options.chains, options.draws, options.warmup) = (args.chains, args.draws, args.warmup);
    options.checkpoint.clone_from(&keeping.checkpoint);
    options.checkpoint_interval = args.checkpoint_every;
    options.resume = args.resume.is_some();

    let (signals, mut gauge) = (Signals::catch()?, Gauge::new());
    let outcome = filter.sample_with(&options, |progress| {
        show(&mut gauge, progress);
        if signals.received() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    gauge.clear();
    signals.release();
    let Some(posterior) = outcome? else {
        match keeping.checkpoint {
            Some(path) => bail!(
                "interrupted; the checkpoint is in {}: to go on, run the same command with --resume",
                path.display()
            ),
            None => bail!("interrupted; there is no checkpoint file: with -o FILE a run can be resumed"),
        }
    };
    announce_choice(posterior.choice, &model);
    posterior.notes.iter().for_each(console::note);
    args.device.announce(&posterior.device);
    warnings.add(&posterior.diagnostics);

    let (report, mut staged) = (PosteriorReport::new(&posterior).seed(args.params.seed), Vec::new());
    match &keeping.draws {
        Some((output, _)) => staged.push(output.stage(|out| Ok(report.table().write_csv(out)?))?),
        None => console::note(
            "the draws were not saved: add -o FILE to keep them, for `vmpf filter --draws FILE`",
        ),
    }
    if let Some(plot) = plot {
        staged.push(plot.stage(&report.figure(&plot::title(&args.model, &args.data)))?);
    }
    staged.into_iter().try_for_each(Staged::commit)?;
    match summary {
        Some(summary) if args.json => {
            summary.write(|out| Ok(writeln!(out, "{}", warnings.attached_to(&report))?))
        }
        Some(summary) => summary.write(|out| Ok(write!(out, "{report}")?)),
        None => Ok(()),
    }
}
