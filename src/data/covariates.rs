//! A table of inputs on times of its own.

use super::cell::{fold, is_time_name};
use super::columns::Purpose;
use super::time::AMBIGUOUS;
use super::{ClockUse, Data, DataOptions, DataSource, quoted};
use crate::error::{Result, fail};
use crate::graph::Curve;

/// The columns that a model reads.
#[derive(Clone, Debug, Default)]
pub(crate) struct Covariates {
    /// What messages call the table.
    pub(crate) name: String,
    pub(crate) columns: Vec<Covariate>,
    /// Of all the table's columns.
    pub(crate) header: Vec<String>,
    /// The times are dates, and the curves count them in days from 1970.
    pub(crate) is_dated: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Covariate {
    /// As the formulas write it.
    pub(crate) name: String,
    /// Through the cells that are not blank.
    pub(crate) curve: Curve,
    /// The labels of the first and the last of those.
    pub(crate) ends: [String; 2],
}

impl Covariates {
    /// Those of the `wanted` columns that a table has. `options` has its `time` and `sheet`.
    pub(crate) fn read(source: &DataSource, options: DataOptions, wanted: &[String]) -> Result<Self> {
        let name = &source.name();
        let clock = ClockUse { dt: true, time: true, ..ClockUse::default() };
        let options = DataOptions { observed: Some(wanted.to_vec()), clock, ..options };
        let table = source.collect(&options, Purpose::Covariates)?;
        let header = table.names.header.clone();
        if table.names.observed.is_empty() {
            return Ok(Self { name: name.into(), header, ..Self::default() });
        }
        let data = table.finish()?;
        if let Some(fact) = &data.0.time_fault {
            fail!(Data, "{fact}, but covariates need times that rise");
        }
        // A model has no warnings of its own to put this among.
        if let Some(doubt) = data.warnings().iter().find(|warning| warning.code == AMBIGUOUS) {
            fail!(Data, "{}", doubt.message);
        }
        if let Some([own, other]) = rival_times(&data, &header).filter(|_| options.time.is_none()) {
            fail!(
                Data,
                "{name} may have its times in {own} or in {other}: name one with `time` in [covariates]"
            );
        }
        let found = wanted.iter().filter(|name| is_among(&header, name)).cloned().collect();
        Self::of_data(&data, name, found, header)
    }

    /// Those of the `wanted` columns that are given.
    pub(crate) fn from_columns(times: &[f64], columns: &[(&str, &[f64])], wanted: &[String]) -> Result<Self> {
        let header: Vec<String> = columns.iter().map(|column| column.0.to_owned()).collect();
        for (at, (name, values)) in columns.iter().enumerate() {
            if values.len() != times.len() {
                let (name, count) = (quoted(name), values.len());
                fail!(Data, "the covariate {name} has {count} values, but there are {} times", times.len());
            }
            if header[..at].contains(&header[at]) {
                fail!(Data, "the covariate {} is given twice", quoted(name));
            }
            if let Some(row) = values.iter().position(|value| value.is_infinite()) {
                fail!(Data, "value {row} of the covariate {} is infinite; NaN is a blank", quoted(name));
            }
        }
        let name = "the table of covariates";
        let read: Vec<_> =
            columns.iter().filter(|column| wanted.iter().any(|name| name == column.0)).collect();
        if read.is_empty() {
            return Ok(Self { name: name.into(), header, ..Self::default() });
        }
        let rows: Vec<f64> =
            (0..times.len()).flat_map(|row| read.iter().map(move |column| column.1[row])).collect();
        match Data::from_slice(&rows, read.len()).and_then(|data| data.with_times(times)) {
            Ok(data) => {
                Self::of_data(&data, name, read.iter().map(|column| column.0.into()).collect(), header)
            }
            Err(error) => fail!(Data, "{name}: {error}"),
        }
    }

    /// `names` are those of the observed columns of `data`.
    fn of_data(data: &Data, table: &str, names: Vec<String>, header: Vec<String>) -> Result<Self> {
        let own = &data.0.sequences[0];
        let is_counted = data.0.names.clock.as_ref().is_none_or(|clock| clock.is_counter);
        let Some(timeline) = data.0.timeline.as_ref().filter(|_| !is_counted && data.sequences() == 1) else {
            fail!(Data, "{table} has no column of times: name one with `time` in [covariates]")
        };
        let origin = timeline.origin_in_days();
        let times: Vec<f64> = own.clock.iter().map(|tick| origin.unwrap_or(0.0) + tick[1]).collect();
        if let Some(row) = (1..times.len()).find(|&row| times[row] <= times[row - 1]) {
            let place =
                own.lines.get(row).zip(data.0.origin.as_ref()).map(|(&line, origin)| origin.row(line));
            fail!(
                Data,
                "{}: the time {} is repeated, but a covariate has one value at each time",
                place.as_deref().unwrap_or(table),
                quoted(&own.times[row])
            );
        }
        let width = names.len();
        let column = |(column, name): (usize, String)| {
            let value = |row: usize| own.values[row * width + column];
            let rows: Vec<usize> = (0..times.len()).filter(|&row| !value(row).is_nan()).collect();
            let Some((&first, &last)) = rows.first().zip(rows.last()) else {
                fail!(Data, "{table}: every value is missing in {}", quoted(&name))
            };
            let curve = Curve::new(rows.iter().map(|&row| [times[row], value(row)]).collect());
            Ok(Covariate { name, curve, ends: [first, last].map(|row| own.times[row].clone()) })
        };
        let columns = names.into_iter().enumerate().map(column).collect::<Result<_>>()?;
        Ok(Self { name: table.into(), columns, header, is_dated: origin.is_some() })
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Covariate> {
        self.columns.iter().find(|column| column.name == name)
    }

    /// What the data's reader must know of the table, if any of it is read.
    pub(crate) fn calendar(&self) -> Option<Calendar> {
        let first = self.columns.iter().map(|column| column.curve.points()[0][0]).reduce(f64::max)?;
        Some(Calendar { is_dated: self.is_dated, first })
    }
}

/// The times of a model's covariates.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Calendar {
    pub(crate) is_dated: bool,
    /// From which all of them are known.
    pub(super) first: f64,
}

impl Calendar {
    /// Refuses data whose times are of the other kind.
    pub(super) fn check(self, data_are_dated: bool) -> Result<()> {
        let [own, other] =
            [self.is_dated, data_are_dated].map(|is_dated| if is_dated { "dates" } else { "numbers" });
        if own != other {
            fail!(
                Data,
                "the times of the covariates are {own}, but those of the data are {other}: write both alike, or name \
                 another column with the setting `time`"
            );
        }
        Ok(())
    }
}

/// The column of times that was guessed, and another that may be meant. The model is read before the data, so their
/// column cannot decide; and numbers in the wrong unit would show in nothing.
fn rival_times(data: &Data, header: &[String]) -> Option<[String; 2]> {
    let (clock, timeline) = (data.0.names.clock.as_ref()?, data.0.timeline.as_ref()?);
    let is_plain = timeline.origin_in_days().is_some() || ["t", "time"].contains(&&*fold(&clock.name));
    let is_rival = |&at: &usize| is_time_name(&header[at]) && clock.columns().all(|own| own != at);
    let rival = (0..header.len()).filter(|_| !is_plain).find(is_rival)?;
    Some([quoted(&clock.name), quoted(&header[rival])])
}

/// Whether a column has this name, in any letter case.
pub(super) fn is_among(header: &[String], name: &str) -> bool {
    header.iter().any(|known| fold(known) == fold(name))
}
