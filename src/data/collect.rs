//! Gathers rows into sequences, within the limits on steps and memory.

use std::collections::HashMap;

use super::columns::{Names, Record};
use super::series::{Contents, Data, Sequence};
use super::time::arrange;
use super::transform::Transformer;
use super::{DataOptions, Origin, Transform, listed, quoted};
use crate::error::{Result, fail};
use crate::limits::{MAX_STEPS, check_memory};
use crate::warning::Warning;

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

/// A sequence as the file has it, with what is needed to put it in order.
#[derive(Default)]
pub(super) struct Rows {
    pub sequence: Sequence,
    /// Empty where the labels themselves hold the times.
    keys: Vec<String>,
    /// Row by row, in the order of the file.
    pub marks: Vec<u32>,
}

/// A row that the file lacks: its label, and perhaps the place and the value of one input.
pub(super) type Blank = (String, Option<(usize, f64)>);

impl Rows {
    /// Each row's time, as text.
    pub fn keys(&self) -> &[String] {
        if self.keys.is_empty() { &self.sequence.times } else { &self.keys }
    }

    pub fn reorder(&mut self, order: &[usize]) {
        self.rebuild(order.iter().copied().map(Ok));
    }

    /// From the present rows, each at most once, and new ones.
    pub fn rebuild(&mut self, rows: impl Iterator<Item = std::result::Result<usize, Blank>>) {
        let (mut old, mut keys) = (std::mem::take(&mut self.sequence), std::mem::take(&mut self.keys));
        let [width, inputs] = [&old.values, &old.inputs].map(|values| values.len() / old.lines.len());
        let new = &mut self.sequence;
        new.name = old.name;
        for row in rows {
            match row {
                Ok(row) => {
                    new.values.extend(&old.values[row * width..][..width]);
                    new.limits.extend(old.limits.get(row * width..(row + 1) * width).unwrap_or_default());
                    new.inputs.extend(&old.inputs[row * inputs..][..inputs]);
                    new.times.push(std::mem::take(&mut old.times[row]));
                    new.lines.push(old.lines[row]);
                    self.keys.extend(keys.get_mut(row).map(std::mem::take));
                }
                Err((label, known)) => {
                    let input = |at| known.filter(|known| known.0 == at).map_or(f64::NAN, |known| known.1);
                    new.values.extend(std::iter::repeat_n(f64::NAN, width));
                    new.limits.resize(if old.limits.is_empty() { 0 } else { new.values.len() }, 0.0);
                    new.inputs.extend((0..inputs).map(input));
                    new.lines.push(0);
                    self.keys.extend((!keys.is_empty()).then(|| label.clone()));
                    new.times.push(label);
                }
            }
        }
    }
}

pub(super) struct Collector {
    pub origin: Origin,
    pub names: Names,
    pub options: DataOptions,
    pub tables: Vec<Rows>,
    pub notes: Vec<String>,
    pub warnings: Vec<Warning>,
    places: HashMap<Option<String>, usize>,
    rows: usize,
    bytes: u64,
    checked_bytes: u64,
}

impl Collector {
    pub fn new(origin: &Origin, names: &Names, options: &DataOptions) -> Self {
        Self {
            origin: origin.clone(),
            names: names.clone(),
            options: options.clone(),
            tables: Vec::new(),
            notes: Vec::new(),
            warnings: Vec::new(),
            places: HashMap::new(),
            rows: 0,
            bytes: 0,
            checked_bytes: 0,
        }
    }

    /// How many rows of each sequence the transform uses up.
    fn dropped(&self) -> usize {
        usize::from(matches!(self.options.transform, Some(Transform::Diff | Transform::LogReturns)))
    }

    pub fn push(&mut self, record: Record) -> Result<()> {
        // What the allocator takes for a label, and for a sequence with its vectors, beyond their contents.
        const LABEL_BYTES: usize = 56;
        const SEQUENCE_BYTES: usize = 768;
        // A row's time under two readings, its place in their order, and its length.
        const TIME_BYTES: usize = 48;
        let Record { number, sequence, key, marks, row } = record;
        let mut bytes = 8 * (1 + row.observed.len() + row.inputs.len()) + 4 * marks.len();
        bytes +=
            row.time.iter().chain(&key).map(|label| LABEL_BYTES + TIME_BYTES + label.len()).sum::<usize>();
        let place = *self.places.entry(sequence).or_insert_with_key(|name| {
            bytes += SEQUENCE_BYTES + 2 * name.as_ref().map_or(0, String::len);
            let sequence = Sequence { name: name.clone(), ..Sequence::default() };
            self.tables.push(Rows { sequence, ..Rows::default() });
            self.tables.len() - 1
        });
        // From its first censored value on, a sequence has a limit beside each value.
        let Sequence { values, limits, .. } = &self.tables[place].sequence;
        let (before, is_censored) = (values.len(), !(limits.is_empty() && row.limits.is_empty()));
        let all = if is_censored { before + row.observed.len() } else { 0 };
        self.make_room((bytes + 8 * (all - limits.len())) as u64)?;
        let table = &mut self.tables[place];
        table.sequence.limits.resize(all, 0.0);
        if !row.limits.is_empty() {
            table.sequence.limits[before..].copy_from_slice(&row.limits);
        }
        table.sequence.values.extend(row.observed);
        table.sequence.inputs.extend(row.inputs);
        table.sequence.times.extend(row.time);
        table.sequence.lines.push(number);
        table.keys.extend(key);
        table.marks.extend(marks);
        self.rows += 1;
        let steps = self.rows - self.dropped() * self.tables.len();
        if steps > MAX_STEPS { check_size(&self.origin.name, steps, 0) } else { Ok(()) }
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

    pub fn finish(self) -> Result<Data> {
        let dropped = self.dropped();
        let Self { origin, names, options, mut tables, notes, warnings, .. } = self;
        let mut contents = Contents { names, notes, warnings, ..Contents::default() };
        arrange(&mut tables, &origin, &mut contents, &options)?;
        for Rows { mut sequence, keys, .. } in tables {
            sequence.keys = keys;
            transform(&mut sequence, options.transform, &origin, &contents.names)?;
            if sequence.lines.len() == dropped {
                let which =
                    sequence.name.map(|name| format!(": sequence {}", quoted(&name))).unwrap_or_default();
                fail!(
                    Data,
                    "{}{which} has one row, and a transform that takes differences needs two",
                    origin.name
                );
            }
            sequence.drop_first(dropped, &contents.names);
            contents.sequences.push(sequence);
        }
        for step in contents.warnings.iter_mut().filter_map(|warning| warning.step.as_mut()) {
            *step = step.saturating_sub(dropped);
        }
        let (names, rows) = (&contents.names.observed, contents.sequences[0].lines.len() + dropped);
        if options.observed.is_none() && contents.sequences.len() == 1 && rows <= 3 && names.len() >= 5 * rows
        {
            let (name, steps) =
                (&origin.name, if rows == 1 { "one step".into() } else { format!("{rows} steps") });
            let message = format!(
                "{name} is read as {steps} of {} columns: if each row is a series, save it as a column",
                names.len()
            );
            contents.warnings.push(Warning::new("wide-table", message));
        }
        contents.origin = Some(origin);
        contents.note_empty_columns();
        let values = contents.sequences.iter().flat_map(|sequence| &sequence.values);
        match values.filter(|value| value.is_infinite()).count() {
            0 => {}
            1 => contents.notes.push("1 value is censored".into()),
            count => contents.notes.push(format!("{count} values are censored")),
        }
        if let Some(split) = options.split {
            contents.notes.push(format!("only piano rolls have a `{split}` split, so every row is taken"));
        }
        Ok(Data::new(contents))
    }
}

fn transform(
    sequence: &mut Sequence,
    transform: Option<Transform>,
    origin: &Origin,
    names: &Names,
) -> Result<()> {
    let mut transformer = Transformer::new(transform);
    let mut limits = sequence.limits.chunks_mut(names.observed.len());
    for (values, &line) in sequence.values.chunks_mut(names.observed.len()).zip(&sequence.lines) {
        transformer.apply(values, limits.next().unwrap_or_default(), line, origin, &names.observed)?;
    }
    Ok(())
}

impl Sequence {
    /// A change keeps the label and inputs of its later row.
    fn drop_first(&mut self, rows: usize, names: &Names) {
        self.values.drain(..rows * names.observed.len());
        self.inputs.drain(..rows * names.inputs.len());
        self.times.drain(..rows.min(self.times.len()));
        self.keys.drain(..rows.min(self.keys.len()));
        self.clock.drain(..rows.min(self.clock.len()));
        self.lines.drain(..rows);
    }
}

impl Contents {
    pub fn empty_columns(&self) -> Vec<usize> {
        let names = &self.names.observed;
        let is_empty = |column: usize| {
            let mut values =
                self.sequences.iter().flat_map(|own| own.values[column..].iter().step_by(names.len()));
            values.all(|value| value.is_nan())
        };
        (0..names.len()).filter(|&column| is_empty(column)).collect()
    }

    fn note_empty_columns(&mut self) {
        let empty: Vec<String> =
            self.empty_columns().into_iter().map(|at| self.names.observed[at].clone()).collect();
        if !empty.is_empty() {
            self.notes.push(format!("every value is missing in {}", listed(&empty)));
        }
    }
}
