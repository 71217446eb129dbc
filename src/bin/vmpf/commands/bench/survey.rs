//! `vmpf bench` with no model: checks each device, then sweeps N within a time budget.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use serde_json::json;
use vmpf::report::internal::{Speed, SpeedColumn, machine_speed};
use vmpf::{Adapter, Data, Device, Engine, EngineOptions, ErrorKind, FilterBuilder, Gradient, Method, Model};

use super::Args;
use super::check::{self, Answer, Verdict};
use super::findings::Point;
use super::timing::{Timing, measure};
use super::tuning::{self, Tuning};
use crate::commands::devices::label;
use crate::console::{self, usage};
use crate::options::given;
use crate::output::Output;
use crate::plot::PlotFile;
use crate::warnings::Warnings;

const DEFAULT_BUDGET: Duration = Duration::from_secs(60);
const DIMENSIONS: [usize; 3] = [1, 4, 25];
/// The steps after the first. Each has two N × N sums: the transition's and the proposal's.
pub(super) const MARGINAL_STEPS: usize = 3;

/// A job in which the host and the round trips count, as they do not in a large `mpf`.
struct Use {
    name: &'static str,
    method: Method,
    state: usize,
    particles: usize,
    replicates: usize,
}

const USES: [Use; 2] = [
    Use {
        name: "mpf, d = 25, N = 16, 4,096 bounds",
        method: Method::Mpf,
        state: 25,
        particles: 16,
        replicates: 4096,
    },
    Use {
        name: "smc, d = 1, N = 1,048,576",
        method: Method::Smc,
        state: 1,
        particles: 1 << 20,
        replicates: 1,
    },
];

#[derive(Clone, Copy)]
enum Task {
    /// `mpf` at this d, with the gradient or without, over rising N.
    Sweep(usize, bool),
    Use(&'static Use),
}

fn guided_job(state: usize) -> vmpf::Result<(Model, Data)> {
    let model: Model = format!(
        "model.state = {state}
         model.initial = 'normal(0, 1)'
         model.transition = 'normal(a * x, 1)'
         model.observation = 'normal(x, 1)'
         params.a = 0.5
         params.s = {{ value = 0.75, range = 'positive' }}
         proposals.default = 'normal((a * x + y) / 2, s)'"
    )
    .parse()?;
    Ok((model, check::waves(MARGINAL_STEPS + 1, state)?))
}

/// The lower, the likelier an adapter is to be used. The fields are compared in their order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    is_software: bool,
    is_opengl: bool,
}

/// Each device's share of the time, with `None` for the CPU. A GPU has shaders to compile first. An
/// adapter that is outranked gets none: it is the same chip again, or a stand-in for one.
fn shares(ranks: &[Option<Rank>]) -> Vec<f64> {
    let best = ranks.iter().flatten().min();
    let share = |rank: &Option<Rank>| match rank {
        None => 1.0,
        Some(rank) if Some(rank) == best => 4.0,
        Some(_) => 0.0,
    };
    ranks.iter().map(share).collect()
}

pub(super) struct Subject {
    pub(super) name: String,
    rank: Option<Rank>,
    pub(super) options: EngineOptions,
    pub(super) verdicts: Vec<Verdict>,
    pub(super) tuning: Option<Tuning>,
    pub(super) points: Vec<Point>,
    /// The times of the other uses.
    pub(super) uses: Vec<(&'static str, Timing)>,
    pub(super) failure: Option<vmpf::Error>,
}

impl Subject {
    fn new(adapter: Option<&Adapter>, threads: Option<usize>) -> Self {
        let rank = adapter
            .map(|adapter| Rank { is_software: adapter.software, is_opengl: adapter.backend == "OpenGL" });
        let adapter = adapter.map(label);
        let name = adapter.as_ref().map_or("cpu".into(), |adapter| format!("gpu ({adapter})"));
        let mut options = EngineOptions::default();
        options.device = if adapter.is_some() { Device::Gpu } else { Device::Cpu };
        options.adapter = adapter;
        options.threads = threads;
        Self {
            name,
            rank,
            options,
            verdicts: Vec::new(),
            tuning: None,
            points: Vec::new(),
            uses: Vec::new(),
            failure: None,
        }
    }

    /// Opens and checks the device, and returns it if its answers are right.
    fn check(&mut self, expected: &[Answer]) -> vmpf::Result<Option<Engine>> {
        let engine = Engine::with_options(&self.options)?;
        self.tuning = Tuning::of(&engine, Vec::new());
        self.verdicts = check::check(&engine, expected)?;
        Ok(self.verdicts.iter().all(|verdict| verdict.passed).then_some(engine))
    }

    /// Tunes the device, and opens it again as it now will be.
    fn tune(&mut self, engine: &mut Engine, allowance: f64) -> vmpf::Result<()> {
        console::say(format_args!("tuning {}", self.name));
        let attempts = tuning::find(engine, allowance)?;
        *engine = Engine::with_options(&self.options)?;
        self.tuning = Tuning::of(engine, attempts);
        Ok(())
    }

    fn time_use(&mut self, engine: &Engine, job: &Use, allowance: f64) -> vmpf::Result<()> {
        let (model, data) = guided_job(job.state)?;
        let builder = engine.filter(&model, &data).method(job.method).particles(job.particles);
        let timing =
            measure(engine, builder, job.replicates, |runs, spent| runs >= 5 || spent > allowance / 2.0)?;
        self.uses.push((job.name, timing));
        Ok(())
    }

    /// Times the first of the rising `sizes`, and each next one that is expected to fit in `allowance` seconds.
    fn sweep(
        &mut self,
        engine: &Engine,
        state: usize,
        gradient: bool,
        sizes: &[usize],
        allowance: f64,
    ) -> vmpf::Result<()> {
        let started = Instant::now();
        let (model, data) = guided_job(state)?;
        let earlier_points = self.points.len();
        for &particles in sizes {
            let left = allowance - started.elapsed().as_secs_f64();
            let last = self.points[earlier_points..].last();
            // A size needs a warm-up and at least one run.
            if last.is_some_and(|point| 2.0 * point.longest_run_with(particles) >= left) {
                break;
            }
            let builder = engine
                .filter(&model, &data)
                .method(Method::Mpf)
                .mixture(vmpf::Mixture::Exact)
                .particles(particles);
            let builder = given(builder, gradient.then_some(Gradient::Biased), FilterBuilder::gradient);
            let enough = |runs, spent| (runs >= 3 && spent > allowance / 50.0) || spent > left / 5.0;
            let timing = match measure(engine, builder, 1, enough) {
                Err(error) if error.kind() == ErrorKind::Limit && last.is_some() => break,
                timing => timing?,
            };
            self.points.push(Point { state, gradient, timing });
        }
        Ok(())
    }
}

fn subjects(args: &Args) -> Result<Vec<Subject>> {
    let flags = &args.device;
    flags.check()?;
    if args.tune && flags.device == Device::Cpu {
        usage!("--tune is for a GPU, so it cannot go with --device cpu");
    }
    let mut adapters = Vec::new();
    if flags.device != Device::Cpu {
        let wanted = flags.adapter.as_deref().unwrap_or_default().to_lowercase();
        adapters = Engine::adapters();
        adapters.retain(|adapter| label(adapter).to_lowercase().contains(&wanted));
        adapters.dedup_by_key(|adapter| label(adapter));
    }
    let with_cpu = flags.device != Device::Gpu && flags.adapter.is_none();
    match &flags.adapter {
        _ if with_cpu && !args.tune || !adapters.is_empty() => {}
        Some(wanted) => bail!("no adapter matches `{wanted}`: `vmpf devices` lists them"),
        None => bail!("there is no GPU adapter: install a driver, or use --device cpu"),
    }
    let chosen = with_cpu.then_some(None).into_iter().chain(adapters.iter().map(Some));
    Ok(chosen.map(|adapter| Subject::new(adapter, flags.threads)).collect())
}

fn examine(args: &Args, subjects: &mut [Subject], warnings: &mut Warnings) -> Result<()> {
    let expected =
        check::expected_answers(&Engine::with_options(&Subject::new(None, args.device.threads).options)?)?;
    let mut sound = Vec::new();
    for subject in subjects {
        console::say(format_args!("checking {}", subject.name));
        match subject.check(&expected) {
            Ok(engine) => sound.extend(engine.map(|engine| (subject, engine))),
            Err(error) => subject.failure = Some(error),
        }
    }

    let budget = args.budget.unwrap_or(DEFAULT_BUDGET).as_secs_f64();
    let mut sizes = args.particles.clone();
    if sizes.is_empty() {
        sizes.extend((7..=22).map(|power| 1 << power));
    }
    sizes.sort_unstable();
    let shares = shares(&sound.iter().map(|(subject, _)| subject.rank).collect::<Vec<_>>());
    let mut shares_left = (2 * DIMENSIONS.len() + USES.len()) as f64 * shares.iter().sum::<f64>();
    let mut timed = Vec::new();
    for ((subject, engine), share) in sound.iter_mut().zip(shares) {
        if share > 0.0 {
            timed.push((subject, engine, share));
        } else {
            console::say(format_args!("not timing {}: name it with --adapter to do so", subject.name));
        }
    }
    for (subject, engine, _) in timed.iter_mut().filter(|(subject, ..)| args.tune && subject.rank.is_some()) {
        subject.tune(engine, budget)?;
    }

    // The checks are not on the clock: with a cold shader cache they alone could use up the budget.
    let started = Instant::now();
    let sweeps =
        DIMENSIONS.into_iter().flat_map(|state| [false, true].map(|gradient| Task::Sweep(state, gradient)));
    for task in sweeps.chain(USES.iter().map(Task::Use)) {
        match task {
            Task::Sweep(state, false) => console::say(format_args!("timing d = {state}")),
            Task::Sweep(state, true) => console::say(format_args!("timing d = {state} with the gradient")),
            Task::Use(job) => console::say(format_args!("timing {}", job.name)),
        }
        for (subject, engine, share) in &mut timed {
            // What a sweep leaves unspent goes to the later ones.
            let allowance = (budget - started.elapsed().as_secs_f64()) * *share / shares_left;
            shares_left -= *share;
            if subject.failure.is_some() {
                continue;
            }
            // However slow the machine, each device gets one timing.
            if allowance > 0.0 || subject.points.is_empty() {
                let outcome = match task {
                    Task::Sweep(state, gradient) => subject.sweep(engine, state, gradient, &sizes, allowance),
                    Task::Use(job) => subject.time_use(engine, job, allowance),
                };
                subject.failure = outcome.err();
            } else {
                let message = format!("no time was left for {}: raise --budget", subject.name);
                warnings.add_own("out-of-time", message);
            }
        }
    }
    Ok(())
}

pub(super) fn run(args: &Args, output: &Output, plot: Option<PlotFile>) -> Result<()> {
    let mut subjects = subjects(args)?;
    let mut warnings = Warnings::default();
    examine(args, &mut subjects, &mut warnings)?;
    let complaints: Vec<_> = subjects.iter().filter_map(Subject::complaint).collect();
    // The report is written even when a device is wrong: that finding is the result.
    output.write(|out| {
        if args.result.json {
            let devices: Vec<_> = subjects.iter().map(Subject::to_json).collect();
            let object = json!({ "passed": complaints.is_empty(), "devices": devices });
            return Ok(writeln!(out, "{}", warnings.attached_to(object))?);
        }
        Ok(subjects.iter().try_for_each(|subject| subject.write_text(out))?)
    })?;
    if let Some(plot) = plot.filter(|_| subjects.iter().any(|subject| !subject.points.is_empty())) {
        let speeds = |state: usize, measure: fn(&Point) -> f64| -> Vec<Speed> {
            let points =
                subjects.iter().flat_map(|subject| &subject.points).filter(|point| point.state == state);
            points
                .map(|point| Speed { value: measure(point), ..point.timing.speed(point.gradient) })
                .collect()
        };
        let columns = DIMENSIONS.map(|state| SpeedColumn {
            state,
            throughput: speeds(state, Point::pairs_per_second),
            step_time: speeds(state, Point::step_seconds),
        });
        plot.stage(&machine_speed(&columns))?.commit()?;
    }
    if !complaints.is_empty() {
        bail!("{}", complaints.join("\n"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_goes_to_the_adapters_that_would_be_used() {
        let rank = |is_software, is_opengl| Some(Rank { is_software, is_opengl });
        let [native, opengl, software] = [rank(false, false), rank(false, true), rank(true, false)];
        assert_eq!(shares(&[None, native, native, opengl, software]), [1.0, 4.0, 4.0, 0.0, 0.0]);
        assert_eq!(shares(&[opengl, software]), [4.0, 0.0]);
        assert_eq!(shares(&[None, software, rank(true, true)]), [1.0, 4.0, 0.0]);
    }

    #[test]
    fn a_sweep_with_no_time_still_times_its_first_size() {
        let mut cpu = Subject::new(None, None);
        let engine = Engine::with_options(&cpu.options).unwrap();
        for state in DIMENSIONS {
            cpu.sweep(&engine, state, true, &[16, 32], 0.0).unwrap();
        }
        let estimates = || cpu.points.iter().map(|point| &point.timing.estimate);
        assert_eq!(estimates().map(|estimate| estimate.particles).collect::<Vec<_>>(), [16; 3]);
        assert!(estimates().all(|estimate| estimate.gradient.is_some()));
    }
}
