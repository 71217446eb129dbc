//! Piano rolls in JSON: each split is a list of pieces, a piece a list of steps, a step a list of MIDI notes.

use serde::Deserialize;

use super::collect::check_size;
use super::columns::Names;
use super::heading::find_column;
use super::series::{Contents, Sequence};
use super::text::decode;
use super::{Data, DataOptions, Origin, Split, Transform};
use crate::error::{Result, fail};
use crate::limits::check_memory;

const LOWEST_NOTE: usize = 21;
const HIGHEST_NOTE: usize = 108;
/// The most that a byte of JSON becomes: `[1],` is a vector and its smallest allocation.
const BYTES_PER_BYTE: u64 = 24;
const FORM: &str = r#"{"train": [piece, ...], "valid": ..., "test": ...}"#;

type Piece = Vec<Vec<f64>>;

#[derive(Deserialize)]
struct Rolls {
    #[serde(default)]
    train: Vec<Piece>,
    #[serde(default, alias = "validation", alias = "val")]
    valid: Vec<Piece>,
    #[serde(default)]
    test: Vec<Piece>,
}

pub(super) fn parse(bytes: &[u8], name: &str, options: &DataOptions) -> Result<Data> {
    if !options.inputs.is_empty() || options.sequence.is_some() {
        fail!(Data, "{name} holds piano rolls, which have no input columns and no sequence column");
    }
    if options.time_name().is_some() || options.step.is_some() {
        fail!(Data, "{name} holds piano rolls, which have no time column and so no step");
    }
    if let Some(transform) = options.transform.filter(|&transform| transform != Transform::None) {
        fail!(Data, "{name} holds piano rolls, to which the transform `{transform}` does not apply");
    }
    check_memory(BYTES_PER_BYTE * bytes.len() as u64, &format!("reading {name}"), "the size of the file")?;
    let rolls: Rolls = match serde_json::from_str(&decode(bytes, name)?) {
        Ok(rolls) => rolls,
        Err(cause) => {
            fail!(Data, "{name}: {cause}; a piano-roll file is {FORM}, a piece a list of lists of notes")
        }
    };
    let mut parts = vec![(Split::Train, rolls.train), (Split::Valid, rolls.valid), (Split::Test, rolls.test)];
    parts.retain(|(_, pieces)| !pieces.is_empty());
    let splits: Vec<Split> = parts.iter().map(|(split, _)| *split).collect();
    let split = match splits[..] {
        [] => fail!(Data, "{name} has no pieces; a piano-roll file is {FORM}"),
        [only] => options.split.unwrap_or(only),
        _ => options.split.unwrap_or(Split::Test),
    };
    let Some((_, pieces)) = parts.into_iter().find(|(other, _)| *other == split) else {
        let known: Vec<String> = splits.iter().map(Split::to_string).collect();
        fail!(Data, "{name} has no `{split}` pieces: choose {} with the setting `split`", known.join(" or "))
    };

    let (observed, keys) = choose_keys(name, options)?;
    let steps = pieces.iter().map(Vec::len).sum();
    check_size(name, steps, keys.len())?;
    let sequence = |(index, piece)| unroll(piece, &keys, &format!("{name}: piece {index} of `{split}`"));
    Ok(Data::new(Contents {
        sequences: pieces.iter().enumerate().map(sequence).collect::<Result<_>>()?,
        notes: vec![format!(
            "took the `{split}` split; pieces: {}, steps: {steps}, keys: {}",
            pieces.len(),
            keys.len()
        )],
        origin: Some(Origin { name: format!("{name}, `{split}` split"), unit: "step" }),
        names: Names { observed, ..Names::default() },
        splits,
        ..Contents::default()
    }))
}

/// The names of the observed keys, and their places on the keyboard.
fn choose_keys(file: &str, options: &DataOptions) -> Result<(Vec<String>, Vec<usize>)> {
    let all: Vec<String> = (LOWEST_NOTE..=HIGHEST_NOTE).map(|note| format!("note{note}")).collect();
    let named = options.named_columns().filter(|name| !name.is_empty());
    let mut keys = named.map(|name| find_column(&all, name, file)).collect::<Result<Vec<_>>>()?;
    if options.observed.is_none() {
        keys = (0..all.len()).filter(|key| !keys.contains(key)).collect();
    }
    if keys.is_empty() || (0..keys.len()).any(|at| keys[..at].contains(&keys[at])) {
        fail!(Data, "{file}: the observed columns must be one or more different keys");
    }
    Ok((keys.iter().map(|&key| all[key].clone()).collect(), keys))
}

fn unroll(piece: &Piece, keys: &[usize], place: &str) -> Result<Sequence> {
    if piece.is_empty() {
        fail!(Data, "{place} has no steps");
    }
    let mut values = Vec::with_capacity(piece.len() * keys.len());
    for (step, notes) in piece.iter().enumerate() {
        let mut keyboard = [0.0; HIGHEST_NOTE - LOWEST_NOTE + 1];
        for &note in notes {
            if note.fract() != 0.0 || !(LOWEST_NOTE..=HIGHEST_NOTE).contains(&(note as usize)) {
                fail!(
                    Data,
                    "{place}, step {step}: {note} is not a piano's MIDI note, {LOWEST_NOTE} to {HIGHEST_NOTE}"
                );
            }
            keyboard[note as usize - LOWEST_NOTE] = 1.0;
        }
        values.extend(keys.iter().map(|&key| keyboard[key]));
    }
    Ok(Sequence { values, ..Sequence::default() })
}
