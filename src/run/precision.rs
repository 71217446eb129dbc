//! Puts the particles that a watch has kept to the test of f32's rounding.

use super::review::Adviser;
use crate::data::Data;
use crate::error::Result;
use crate::host::local::{Local, LocalPlan};
use crate::host::rounding::{Sample, Twins, are_data_suspect, find_blur};
use crate::host::series::Series;
use crate::model::Params;
use crate::settings::{Method, Precision};
use crate::warning::Warning;

/// Most runs have nothing suspect, and then this compiles and evaluates nothing.
pub(crate) struct RoundingTest {
    local: Option<Local>,
    twins: Option<Twins>,
    /// The sequences to take samples of: the first, and the one with the largest values.
    pub(crate) sequences: [usize; 2],
    are_data_suspect: bool,
}

impl RoundingTest {
    pub(crate) fn new(data: &Data) -> Self {
        let size = |&sequence: &usize| {
            data.values(sequence)
                .iter()
                .filter(|y| y.is_finite())
                .fold(0.0f64, |size, y| size.max(y.abs()))
                .to_bits()
        };
        let sequences = [0, (0..data.sequences()).max_by_key(size).unwrap_or(0)];
        let are_data_suspect = sequences.iter().any(|&sequence| are_data_suspect(Series::of(data, sequence)));
        Self { local: None, twins: None, sequences, are_data_suspect }
    }

    pub(crate) fn for_stream() -> Self {
        Self { local: None, twins: None, sequences: [0; 2], are_data_suspect: true }
    }

    /// The first warning that the samples of `data` earn. Each comes with its sequence.
    pub(crate) fn judge_all(
        &mut self,
        adviser: Adviser<'_>,
        params: &Params,
        data: &Data,
        samples: &[(usize, Sample)],
    ) -> Result<Option<Warning>> {
        let judge = |(sequence, sample): &(usize, Sample)| {
            let series = Series::of(data, *sequence);
            self.judge(adviser, params, series.row(sample.step), sample, series.steps).transpose()
        };
        samples.iter().find_map(judge).transpose()
    }

    /// For a sample of the step `now`, in a run of `steps` steps.
    pub(crate) fn judge(
        &mut self,
        adviser: Adviser<'_>,
        params: &Params,
        now: Series<'_>,
        sample: &Sample,
        steps: usize,
    ) -> Result<Option<Warning>> {
        let plan = adviser.plan;
        let roundings = steps * plan.problem.model.spec().simulator.substeps;
        let is_suspect =
            self.are_data_suspect || (0..sample.x.len()).any(|k| sample.is_suspect(k, roundings));
        if !is_suspect || plan.settings.precision == Precision::F64 {
            return Ok(None);
        }
        let local = match (&mut self.local, &plan.local) {
            (Some(local), _) => local,
            (empty, Some(shared)) => empty.insert(Local::new(shared)),
            (empty, None) => empty.insert(Local::new(&LocalPlan::new(&plan.problem, plan.needs.has_gaps)?)),
        };
        local.set_params(params)?;
        if plan.problem.is_simulated() && self.twins.is_none() {
            self.twins = Some(Twins::new(&plan.problem)?);
        }
        self.twins.iter_mut().try_for_each(|twins| twins.set_params(params))?;
        let blur = find_blur(
            local,
            now,
            sample,
            steps,
            plan.settings.method == Method::Lookahead,
            self.twins.as_mut(),
        );
        Ok(blur.map(|blur| adviser.rounding(now.place(), blur)))
    }
}
