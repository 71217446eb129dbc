//! Gathers rows into sequences, within the limits on steps and memory.

use std::collections::HashMap;

use super::columns::{Names, Record};
use super::series::{Contents, Data, Sequence};
use super::transform::Transformer;
use super::{DataOptions, Origin, Transform, listed, quoted};
use crate::error::{Result, fail};
use crate::limits::{MAX_STEPS, check_memory};

/// Refuses more steps than the limit, or more values than the memory holds.
pub(super) fn check_size(name: &str, steps: usize, width: usize) -> Result<()> {
    if steps > MAX_STEPS {
        fail!(Limit, "{name} has more than the limit of {MAX_STEPS} steps: use a part of it, or stream it");
    }
    check_memory(
        (steps as u64).saturating_mul(8 * width as u64),
        &format!("holding {name}"),
        "the number of rows or columns",
    )
}

pub(super) struct Collector {
    origin: Origin,
    names: Names,
    transform: Option<Transform>,
    sequences: Vec<(Sequence, Transformer)>,
    places: HashMap<Option<String>, usize>,
    steps: usize,
    bytes: u64,
    checked_bytes: u64,
}

impl Collector {
    pub fn new(origin: &Origin, names: &Names, options: &DataOptions) -> Self {
        Self {
            origin: origin.clone(),
            names: names.clone(),
            transform: options.transform,
            sequences: Vec::new(),
            places: HashMap::new(),
            steps: 0,
            bytes: 0,
            checked_bytes: 0,
        }
    }

    pub fn push(&mut self, mut record: Record) -> Result<()> {
        // What the allocator takes for a label, and for a sequence with its vectors, beyond their contents.
        const LABEL_BYTES: usize = 56;
        const SEQUENCE_BYTES: usize = 512;
        let row = &record.row;
        let mut bytes = 8 * (1 + row.observed.len() + row.inputs.len());
        bytes += row.time.as_ref().map_or(0, |label| LABEL_BYTES + label.len());
        let place = *self.places.entry(record.sequence.take()).or_insert_with_key(|name| {
            bytes += SEQUENCE_BYTES + 2 * name.as_ref().map_or(0, String::len);
            let sequence = Sequence { name: name.clone(), ..Sequence::default() };
            self.sequences.push((sequence, Transformer::new(self.transform)));
            self.sequences.len() - 1
        });
        self.make_room(bytes as u64)?;
        let (sequence, transformer) = &mut self.sequences[place];
        if let Some(Record { number, row, .. }) =
            transformer.apply(record, &self.origin, &self.names.observed)?
        {
            sequence.values.extend(row.observed);
            sequence.inputs.extend(row.inputs);
            sequence.times.extend(row.time);
            sequence.lines.push(number);
            self.steps += 1;
        }
        if self.steps > MAX_STEPS { check_size(&self.origin.name, self.steps, 0) } else { Ok(()) }
    }

    /// Vectors double, so at any time they may ask for as much again as they hold.
    fn make_room(&mut self, bytes: u64) -> Result<()> {
        self.bytes += bytes;
        if self.bytes > self.checked_bytes {
            self.checked_bytes = self.bytes + self.bytes / 4;
            let what = format!("reading more of {}", self.origin.name);
            check_memory(self.checked_bytes + self.bytes / 4, &what, "the number of rows or columns")?;
        }
        Ok(())
    }

    pub fn finish(self, mut notes: Vec<String>, options: &DataOptions) -> Result<Data> {
        let Self { origin, names, .. } = self;
        let sequences: Vec<Sequence> = self.sequences.into_iter().map(|(sequence, _)| sequence).collect();
        if sequences.is_empty() {
            fail!(Data, "{} has no rows of numbers", origin.name);
        }
        if let Some(short) = sequences.iter().find(|sequence| sequence.values.is_empty()) {
            let which =
                short.name.as_ref().map(|name| format!(": sequence {}", quoted(name))).unwrap_or_default();
            fail!(
                Data,
                "{}{which} has one row, and a transform that takes differences needs two",
                origin.name
            );
        }
        let width = names.observed.len();
        let is_empty = |column: usize| {
            sequences
                .iter()
                .all(|sequence| sequence.values[column..].iter().step_by(width).all(|value| value.is_nan()))
        };
        let empty: Vec<String> = (0..width)
            .filter(|&column| is_empty(column))
            .map(|column| names.observed[column].clone())
            .collect();
        if !empty.is_empty() {
            notes.push(format!("every value is missing in {}", listed(&empty)));
        }
        if sequences.iter().any(|sequence| runs_backwards(&sequence.times)) {
            notes.push("the time labels run backwards, but rows are taken in the order of the file".into());
        }
        if let Some(split) = options.split {
            notes.push(format!("only piano rolls have a `{split}` split, so every row is taken"));
        }
        Ok(Data::new(Contents { origin: Some(origin), names, sequences, splits: Vec::new(), notes }))
    }
}

/// Judges numbers, and dates that start with the year.
fn runs_backwards(times: &[String]) -> bool {
    let has_year =
        |time: &str| time.as_bytes().get(..4).is_some_and(|year| year.iter().all(u8::is_ascii_digit));
    times.len() > 2
        && times.windows(2).all(|pair| match (pair[0].parse::<f64>(), pair[1].parse::<f64>()) {
            (Ok(earlier), Ok(later)) => earlier > later,
            _ => has_year(&pair[0]) && pair[0] > pair[1],
        })
}
