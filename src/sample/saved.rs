//! A run in a checkpoint, and whether it is the same run.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::SampleOptions;
use super::chains::Rows;
use super::sampler::{Phase, Sampler, State};
use super::target::Target;
use crate::error::Result;
use crate::fit::checkpoint::Checkpoint;
use crate::fit::resume::{Saved, Settings, checksum, settings_of};
use crate::run::filter::Filter;

#[derive(Serialize, Deserialize)]
struct Record<S> {
    settings: Settings,
    sample: S,
    /// Of the chains' rows.
    checksum: u64,
}

fn checksum_of(rows: &[Rows]) -> u64 {
    rows.iter().fold(0, |sum, rows| checksum(sum, rows))
}

/// What decides the draws.
pub(super) fn settings(asked: &Filter, options: &SampleOptions, target: &Target) -> Settings {
    let mut settings = settings_of(
        asked,
        &options.saving(),
        &[
            (
                "the filter",
                Some(format!("{}, proposal {}", asked.fingerprint_as_asked(), asked.problem.proposal_name())),
            ),
            ("--permutations", asked.choices.permutations.map(|count| count.to_string())),
            ("--chains", Some(options.chain_count().to_string())),
            ("--warmup", options.warmup.map(|moves| moves.to_string())),
        ],
    );
    let spec = asked.problem.model.spec();
    for (axis, name) in target.axes.iter().zip(&target.names) {
        let prior = spec.params[axis.entry]
            .prior
            .iter()
            .flat_map(|prior| spec.source.text(prior.span).split_whitespace());
        let start = asked.params().entries[axis.entry].values[axis.at];
        // They come before the parameters' own entries, which say less.
        let text =
            format!("start {start}, prior {}, support {:?}", prior.collect::<String>(), axis.range.ends());
        settings.insert(format!("`{name}`"), text);
    }
    settings
}

impl State {
    pub(super) fn is_whole(&self, count: usize, rows: &[Rows]) -> bool {
        self.effort.is_whole()
            && match &self.phase {
                Phase::Search(search) => search.is_whole(count),
                Phase::Tune(population) => population.is_whole(count),
                Phase::Draw(chains) => chains.is_whole(count, rows),
            }
    }
}

pub(super) fn restore(
    mut saved: Saved,
    settings: &Settings,
    target: &Target,
    options: &SampleOptions,
) -> Result<(State, Vec<Rows>)> {
    if !saved.is_of_sample() {
        return Err(
            saved.refusal("it is the checkpoint of a fit; start from its values with the setting `params`")
        );
    }
    let Record::<State> { sample: state, checksum, .. } = saved.record(settings)?;
    let mut rows = Vec::new();
    if let Phase::Draw(_) = &state.phase {
        rows.extend(
            (0..options.chain_count())
                .map(|chain| saved.vectors.remove(&format!("chain{chain}")).unwrap_or_default()),
        );
    }
    match &state.phase {
        _ if !state.is_whole(target.len(), &rows) || checksum != checksum_of(&rows) => {
            Err(saved.refusal("its record of the run is damaged"))
        }
        Phase::Draw(chains) if options.draws.is_some_and(|draws| draws < chains.draws()) => Err(saved
            .refusal(format!(
                "its chains have {} draws already, more than the setting `draws`",
                chains.draws()
            ))),
        _ => Ok((state, rows)),
    }
}

impl Sampler<'_> {
    pub(super) fn save(&self, path: &Path) -> Result<()> {
        let (settings, checksum) = (self.settings.clone(), checksum_of(&self.rows));
        let record = serde_json::json!(Record { settings, sample: &self.state, checksum });
        let names: Vec<String> = (0..self.rows.len()).map(|chain| format!("chain{chain}")).collect();
        let rows = names.iter().zip(&self.rows).filter(|(_, rows)| !rows.is_empty());
        let rows: Vec<_> = rows.map(|(name, rows)| (name.as_str(), &rows[..])).collect();
        Checkpoint::write(path, self.asked.params(), Some(record), &rows)
    }
}
