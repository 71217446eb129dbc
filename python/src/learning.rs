//! `fit`, and `sample` whole or chain by chain.

use std::ops::ControlFlow;
use std::time::Instant;

use serde_json::json;
use vmpf::report::internal::{HISTORY_COLUMNS, history_row, rounded};
use vmpf::report::{PosteriorReport, TrainingPoint};
use vmpf::{Filter, FitOptions, Posterior, SampleOptions, SampleProgress, Shard};

use crate::batch::{pack, unpack};
use crate::failure::{Failure, Outcome};
use crate::input::word;
use crate::job::Call;
use crate::output::{self, Figure, Output};
use crate::wait::Watch;

/// Nobody sees it: the caller has its own exception by then.
fn interrupted() -> Failure {
    Failure::usage("interrupted")
}

fn go_on(_: &SampleProgress) -> ControlFlow<()> {
    ControlFlow::Continue(())
}

impl Call {
    pub(crate) fn fit(&self, watch: &Watch) -> Outcome<Output> {
        let (settings, splits) =
            (&self.settings, self.splits.as_ref().expect("a fit's data are read as splits"));
        let mut options = FitOptions::default();
        (options.schedule, options.validation) = (word(&settings.schedule)?, splits.validation());
        (options.replicates, options.clip, options.batch) =
            (settings.replicates, settings.clip, settings.batch);
        (options.checkpoint, options.resume) = (settings.checkpoint.clone(), settings.resume);
        options.checkpoint_interval = settings.checkpoint_interval()?;
        let gradient = settings.gradient()?.flatten();
        let mut filter = self.build(|job| self.request.for_fit(job, gradient, &options))?;
        settings.profile.iter().try_for_each(|name| filter.check_profile(&options, name))?;

        watch.keeps_checkpoint(options.checkpoint.is_some());
        let (began, mut history) = (Instant::now(), Vec::new());
        let fit = filter.fit_with(&options, |progress| {
            history.push(progress.clone());
            let name = if progress.is_open_ended { "log-likelihood" } else { "bound" };
            let height = progress.bound.map(|bound| format!("{name} {}", rounded(bound, 6)));
            let all = (!progress.is_open_ended).then_some(progress.iterations);
            watch.report(progress.iteration, all, height.unwrap_or_default())
        })?;
        let elapsed = began.elapsed();
        if fit.interrupted {
            return Err(interrupted());
        }
        let findings = splits.review(&self.request, &filter, &fit, &settings.profile)?;
        let report = findings.report(&self.request, &fit, elapsed);
        let notes = self.choice_note(fit.estimate.choice).into_iter().chain(fit.notes.clone());
        let notes = notes.chain(self.request.fallback_note(fit.estimate.mixtures));
        let warnings = fit.diagnostics.iter().chain(&fit.estimate.diagnostics).chain(&findings.warnings);
        let points: Vec<TrainingPoint> = history.iter().map(TrainingPoint::from).collect();
        Ok(Output {
            json: self.json(json!(report), notes, warnings)?,
            text: report.to_string(),
            tables: vec![output::columns(HISTORY_COLUMNS, history.iter().map(history_row))],
            figure: Some(Figure::ready(report.figure(&self.title, &points))),
        })
    }

    fn with_sampler<R>(&self, work: impl FnOnce(&Filter, &SampleOptions) -> Outcome<R>) -> Outcome<R> {
        let (settings, mut options) = (&self.settings, SampleOptions::default());
        (options.chains, options.draws, options.warmup) = (settings.chains, settings.draws, settings.warmup);
        (options.checkpoint, options.resume) = (settings.checkpoint.clone(), settings.resume);
        options.checkpoint_interval = settings.checkpoint_interval()?;
        self.filters.lend(|| self.build(|job| self.request.for_sample(job)), |filter| work(filter, &options))
    }

    pub(crate) fn sample(&self, watch: &Watch) -> Outcome<Output> {
        watch.keeps_checkpoint(self.settings.checkpoint.is_some());
        let show = |progress: &SampleProgress| match progress.draws {
            Some(draws) => {
                watch.report(draws as u64, Some(progress.goal as u64), "draws of each chain".into())
            }
            None => watch.report(progress.evaluations, None, "warming up".into()),
        };
        let posterior = self.with_sampler(|filter, options| Ok(filter.sample_with(options, show)?))?;
        self.posterior(&posterior.ok_or_else(interrupted)?)
    }

    pub(crate) fn warm_up(&self) -> Outcome<Vec<Vec<u8>>> {
        let chains = self.with_sampler(|filter, options| Ok(Shard::warm_up(filter, options, go_on)?))?;
        chains.iter().flatten().map(pack).collect()
    }

    pub(crate) fn advance(&self, chain: &[u8]) -> Outcome<Vec<u8>> {
        self.with_sampler(|filter, options| pack(&unpack::<Shard>(chain)?.advance(filter, options, go_on)?))
    }

    /// The chains with their next goal, or else the posterior.
    pub(crate) fn gather(&self, chains: &[Vec<u8>], seconds: f64) -> Outcome<(Vec<Vec<u8>>, Option<Output>)> {
        let mut chains = chains.iter().map(|chain| unpack(chain)).collect::<Outcome<Vec<Shard>>>()?;
        match self.with_sampler(|filter, options| Ok(Shard::gather(&mut chains, filter, options)?))? {
            Some(mut posterior) => {
                posterior.seconds += seconds;
                Ok((Vec::new(), Some(self.posterior(&posterior)?)))
            }
            None => Ok((chains.iter().map(pack).collect::<Outcome<_>>()?, None)),
        }
    }

    fn posterior(&self, posterior: &Posterior) -> Outcome<Output> {
        let report = PosteriorReport::new(posterior).seed(self.request.seed);
        let notes = self.choice_note(posterior.choice).into_iter().chain(posterior.notes.clone());
        Ok(Output {
            json: self.json(json!(report), notes, &posterior.diagnostics)?,
            text: report.to_string(),
            tables: vec![output::table(&report.table())],
            figure: Some(Figure::ready(report.figure(&self.title))),
        })
    }
}
