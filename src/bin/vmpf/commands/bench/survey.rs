//! `vmpf bench` with no model: checks each device, then sweeps N within a time budget.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use serde_json::{Value, json};
use vmpf::report::internal::{Speed, SpeedColumn, aligned, duration, machine_speed, megabytes};
use vmpf::{Adapter, Device, Engine, EngineOptions, ErrorKind, FilterBuilder, Gradient, Method, Model};

use super::Args;
use super::check::{self, Answer, Verdict};
use super::timing::{Timing, measure};
use crate::commands::devices::label;
use crate::console;
use crate::options::given;
use crate::output::Output;
use crate::plot::PlotFile;
use crate::warnings::Warnings;

const DEFAULT_BUDGET: Duration = Duration::from_secs(60);
const DIMENSIONS: [usize; 3] = [1, 4, 25];
/// The steps after the first. Each has two N × N sums: the transition's and the proposal's.
const MARGINAL_STEPS: usize = 3;

struct Point {
    state: usize,
    gradient: bool,
    timing: Timing,
}

impl Point {
    fn step_seconds(&self) -> f64 {
        self.timing.seconds / MARGINAL_STEPS as f64
    }

    /// Time grows no faster than N².
    fn longest_run_with(&self, particles: usize) -> f64 {
        self.timing.seconds * (particles as f64 / self.timing.estimate.particles as f64).powi(2)
    }

    fn pairs_per_second(&self) -> f64 {
        2.0 * (self.timing.estimate.particles as f64).powi(2) / self.step_seconds()
    }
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

struct Subject {
    name: String,
    rank: Option<Rank>,
    options: EngineOptions,
    verdicts: Vec<Verdict>,
    points: Vec<Point>,
    failure: Option<vmpf::Error>,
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
        Self { name, rank, options, verdicts: Vec::new(), points: Vec::new(), failure: None }
    }

    /// Opens and checks the device, and returns it if its answers are right.
    fn check(&mut self, expected: &[Answer]) -> vmpf::Result<Option<Engine>> {
        let engine = Engine::with_options(&self.options)?;
        self.verdicts = check::check(&engine, expected)?;
        Ok(self.verdicts.iter().all(Verdict::passed).then_some(engine))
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
        let data = check::waves(MARGINAL_STEPS + 1, state)?;
        let earlier_points = self.points.len();
        for &particles in sizes {
            let left = allowance - started.elapsed().as_secs_f64();
            let last = self.points[earlier_points..].last();
            // A size needs a warm-up and at least one run.
            if last.is_some_and(|point| 2.0 * point.longest_run_with(particles) >= left) {
                break;
            }
            let builder = engine.filter(&model, &data).method(Method::Mpf).particles(particles);
            let builder = given(builder, gradient.then_some(Gradient::Biased), FilterBuilder::gradient);
            let enough = |runs, spent| (runs >= 3 && spent > allowance / 50.0) || spent > left / 5.0;
            let timing = match measure(builder, 1, enough) {
                Err(error) if error.kind() == ErrorKind::Limit && last.is_some() => break,
                timing => timing?,
            };
            self.points.push(Point { state, gradient, timing });
        }
        Ok(())
    }

    fn complaint(&self) -> Option<String> {
        if let Some(error) = &self.failure {
            return Some(format!("{} failed: {error}", self.name));
        }
        let wrong: Vec<_> =
            self.verdicts.iter().filter(|verdict| !verdict.passed()).map(|verdict| verdict.case).collect();
        let advice = match self.options.device {
            Device::Cpu => "the f32 kernels are at fault on this processor; use --precision f64",
            _ => "its driver is at fault; update the driver, or use another --adapter or --device cpu",
        };
        (!wrong.is_empty())
            .then(|| format!("{} gave a wrong answer ({}): {advice}", self.name, wrong.join(", ")))
    }

    fn to_json(&self) -> Value {
        let checks = self.verdicts.iter().map(|verdict| {
            json!({
                "case": verdict.case,
                "passed": verdict.passed(),
                "value_error": verdict.value_error,
                "gradient_error": verdict.gradient_error,
            })
        });
        let results = self.points.iter().map(|point| {
            json!({
                "state": point.state,
                "gradient": point.gradient,
                "particles": point.timing.estimate.particles,
                "pairs_per_second": point.pairs_per_second(),
                "step_seconds": point.step_seconds(),
                "memory_bytes": point.timing.memory_bytes,
            })
        });
        json!({
            "device": self.description(),
            "passed": self.complaint().is_none(),
            "error": self.complaint(),
            "checks": checks.collect::<Vec<_>>(),
            "results": results.collect::<Vec<_>>(),
        })
    }

    fn description(&self) -> &str {
        self.points.first().map_or(&self.name, |point| &point.timing.estimate.device)
    }

    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "{}\n", self.description())?;
        let mut checks =
            vec![["check against f64", "result", "value error", "gradient error"].map(String::from)];
        checks.extend(self.verdicts.iter().map(|verdict| {
            let result = if verdict.passed() { "right" } else { "WRONG" };
            let [value, gradient] =
                [verdict.value_error, verdict.gradient_error].map(|error| format!("{error:.1e}"));
            [verdict.case.into(), result.into(), value, gradient]
        }));
        let mut speeds =
            vec![["pass", "d", "particles", "pairs a second", "step", "memory"].map(String::from)];
        speeds.extend(self.points.iter().map(|point| {
            [
                if point.gradient { "with gradient" } else { "forward" }.into(),
                point.state.to_string(),
                point.timing.estimate.particles.to_string(),
                format!("{:.2e}", point.pairs_per_second()),
                duration(point.step_seconds()),
                megabytes(point.timing.memory_bytes),
            ]
        }));
        if checks.len() > 1 {
            writeln!(out, "{}", aligned(2, &checks))?;
        }
        if speeds.len() > 1 {
            writeln!(out, "{}", aligned(1, &speeds))?;
        }
        self.failure.iter().try_for_each(|error| writeln!(out, "failed: {error}\n"))
    }
}

fn subjects(args: &Args) -> Result<Vec<Subject>> {
    let flags = &args.device;
    flags.check()?;
    let mut adapters = Vec::new();
    if flags.device != Device::Cpu {
        let wanted = flags.adapter.as_deref().unwrap_or_default().to_lowercase();
        adapters = Engine::adapters();
        adapters.retain(|adapter| label(adapter).to_lowercase().contains(&wanted));
        adapters.dedup_by_key(|adapter| label(adapter));
    }
    let with_cpu = flags.device != Device::Gpu && flags.adapter.is_none();
    match &flags.adapter {
        _ if with_cpu || !adapters.is_empty() => {}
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

    // The checks are not on the clock: with a cold shader cache they alone could use up the budget.
    let started = Instant::now();
    let budget = args.budget.unwrap_or(DEFAULT_BUDGET).as_secs_f64();
    let mut sizes = args.particles.clone();
    if sizes.is_empty() {
        sizes.extend((7..=22).map(|power| 1 << power));
    }
    sizes.sort_unstable();
    let shares = shares(&sound.iter().map(|(subject, _)| subject.rank).collect::<Vec<_>>());
    let mut shares_left = 2.0 * DIMENSIONS.len() as f64 * shares.iter().sum::<f64>();
    let mut timed = Vec::new();
    for ((subject, engine), share) in sound.iter_mut().zip(shares) {
        if share > 0.0 {
            timed.push((subject, engine, share));
        } else {
            console::say(format_args!("not timing {}: name it with --adapter to do so", subject.name));
        }
    }
    for (state, gradient) in DIMENSIONS.into_iter().flat_map(|state| [(state, false), (state, true)]) {
        console::say(format_args!("timing d = {state}{}", if gradient { " with the gradient" } else { "" }));
        for (subject, engine, share) in &mut timed {
            // What a sweep leaves unspent goes to the later ones.
            let allowance = (budget - started.elapsed().as_secs_f64()) * *share / shares_left;
            shares_left -= *share;
            if subject.failure.is_some() {
                continue;
            }
            // However slow the machine, each device gets one timing.
            if allowance > 0.0 || subject.points.is_empty() {
                subject.failure = subject.sweep(engine, state, gradient, &sizes, allowance).err();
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
