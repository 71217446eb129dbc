//! The figure of a table of states: the data under their predictions, the states, and the residuals.

use std::cmp::Reverse;

use super::axis::Scale;
use super::chart::{Figure, Grid, Panel, Series, Style};
use super::parts::{BLUE, GREEN, GREY, ORANGE, PURPLE, SLATE, band, curve, ends, panel};
use super::residuals::residuals;
use super::time::TimeAxis;
use crate::report::states::coordinate_name;
use crate::{Data, StateRow, States, Summary};

const MOST_COLUMNS: usize = 3;
const MOST_NUMBERED_COORDINATES: usize = 4;
const MOST_NAMED_COORDINATES: usize = 8;
const MOST_PATHS: usize = 20;

/// The first sequence, and the place of each of its steps.
struct View<'a> {
    data: &'a Data,
    states: &'a States,
    past: &'a [StateRow],
    future: &'a [StateRow],
    /// The rows that have the observations' predictions, if any do.
    predicted: &'a [StateRow],
    places: &'a [f64],
    height: f32,
}

/// The steps of the rows that have what `pick` looks for, each with that.
fn picked<'r>(
    rows: &'r [StateRow],
    pick: impl Fn(&'r StateRow) -> Option<&'r Summary> + Clone,
) -> impl Iterator<Item = (usize, &'r Summary)> + Clone {
    rows.iter().filter_map(move |row| Some((row.step, pick(row)?)))
}

impl View<'_> {
    /// The 5% to 95% band and the mean of the steps that have a summary.
    fn estimate<'r>(
        &self,
        label: &str,
        colour: u32,
        steps: impl Iterator<Item = (usize, &'r Summary)> + Clone,
    ) -> [Series; 2] {
        let summaries = || {
            steps.clone().filter(|(_, own)| own.sd.is_finite()).map(|(step, own)| (self.places[step], own))
        };
        // The mean of a 0 or 1 is its probability, and says all. Its quantiles would look like events.
        let is_binary =
            summaries().all(|(_, own)| [own.q05, own.q95].iter().all(|end| [0.0, 1.0].contains(end)));
        let banded = summaries().filter(|_| !is_binary);
        [
            band(label, colour, banded.map(|(x, summary)| [x, summary.q05, summary.q95])),
            curve(label, colour, Style::Line, summaries().map(|(x, summary)| (x, summary.mean))),
        ]
    }

    fn along(&self, values: &[f64], index: usize, width: usize) -> Vec<(f64, f64)> {
        self.places.iter().zip(values.chunks(width)).map(|(&x, row)| (x, row[index])).collect()
    }

    fn observed(&self, index: usize) -> Panel {
        let (data, columns) = (self.data, self.data.columns().len());
        let values = self.along(data.values(0), index, columns);
        let limits = self.along(data.limits(0), index, columns).into_iter().zip(&values);
        let limits = limits.filter(|(_, value)| value.1.is_infinite()).map(|(limit, _)| limit);
        let exact = values.iter().copied().filter(|point| !point.1.is_infinite());
        let mut series =
            vec![curve("data", SLATE, Style::Dots, exact), curve("censored", ORANGE, Style::Dots, limits)];
        let forecast = picked(self.future, |row| row.observation.get(index));
        series.extend(self.estimate("forecast", GREEN, forecast.clone()));
        // A forecast's first step is one step ahead too.
        let first = forecast.take(self.predicted.last().map_or(0, |row| row.predicted.len().min(1)));
        let predicted = picked(self.predicted, |row| row.predicted.get(index)).chain(first);
        let predicted = self.estimate("one step ahead", GREY, predicted);
        let range = range_around(&series, &predicted);
        series.splice(..0, predicted);
        Panel { range, ..panel(format!("Observed {}", data.described(index)), self.height, series) }
    }

    fn state(&self, index: usize) -> Panel {
        let coordinates = self.past[0].state.len();
        let paths = self.states.paths.iter().filter(|path| path.sequence == 0).take(MOST_PATHS);
        let paths = paths.map(|path| self.along(&path.states, index, coordinates).into_iter());
        let mut series: Vec<_> = paths.map(|points| curve("paths", PURPLE, Style::Faint, points)).collect();
        let filtered = |rows| picked(rows, move |row| row.state.get(index));
        // The first bands may be as vague as the model's start.
        let settled = self.estimate("", BLUE, filtered(&self.past[self.past.len() / 10..]));
        series.extend(self.estimate("filtered", BLUE, filtered(self.past)));
        series.extend(self.estimate("smoothed", ORANGE, picked(self.past, |row| row.smoothed.get(index))));
        if !self.future.is_empty() {
            let last = filtered(&self.past[self.past.len() - 1..]);
            series.extend(self.estimate("forecast", GREEN, last.chain(filtered(self.future))));
        }
        let is_main = |series: &&Series| series.style != Style::Band || series.colour != BLUE;
        let range = range_around(series.iter().filter(is_main).chain(&settled), &series);
        series.sort_by_key(|series| series.style != Style::Band);
        let label = self.states.labels.get(index).map(|label| format!(": {label}")).unwrap_or_default();
        let title = format!("State {}{label}", coordinate_name(&self.states.names, index));
        Panel { range, ..panel(title, self.height, series) }
    }

    /// Many columns of 0 and 1, such as a piano roll's, as a dot for each 1.
    fn roll(&self) -> Panel {
        let rows = self.places.iter().zip(self.data.values(0).chunks(self.data.columns().len()));
        let ones = rows.flat_map(|(&x, row)| {
            row.iter().enumerate().filter(|(_, value)| **value == 1.0).map(move |(at, _)| (x, at as f64))
        });
        let series = vec![curve("data", SLATE, Style::Dots, ones)];
        Panel {
            scale: Scale::Named(self.data.columns().to_vec()),
            ..panel("Columns that are 1", 220.0, series)
        }
    }

    fn effective_size(&self) -> Option<Panel> {
        let sizes = || self.past.iter().filter_map(|row| Some((self.places[row.step], row.ess?)));
        let [_, largest] = ends(sizes().map(|(_, size)| size))?;
        let series = vec![curve("", GREY, Style::Line, sizes())];
        Some(Panel { range: Some([0.0, 1.05 * largest]), ..panel("Effective sample size", 85.0, series) })
    }
}

fn heights<'s>(series: impl IntoIterator<Item = &'s Series>) -> Option<[f64; 2]> {
    ends(series.into_iter().flat_map(|series| &series.samples).flat_map(|sample| [sample[1], sample[2]]))
}

/// The heights of `main`, and of `wide` as far as it is near: a vague start must not flatten the rest.
fn range_around<'s>(main: impl IntoIterator<Item = &'s Series>, wide: &[Series]) -> Option<[f64; 2]> {
    let ([low, high], [least, most]) = (heights(main).filter(|ends| ends[0] < ends[1])?, heights(wide)?);
    let span = high - low;
    Some([
        (least.min(low) - 0.06 * span).max(low - 0.4 * span),
        (most.max(high) + 0.06 * span).min(high + 0.4 * span),
    ])
}

/// The columns to draw, and whether they are a roll. Of a roll, those with the most ones say the most.
fn shown_columns(data: &Data) -> (Vec<usize>, bool) {
    let (values, width) = (data.values(0), data.columns().len());
    let is_binary = |value: &f64| value.is_nan() || [0.0, 1.0].contains(value);
    let is_roll = width > MOST_COLUMNS && values.iter().all(is_binary) && values.contains(&1.0);
    let mut shown: Vec<usize> = (0..width).collect();
    if is_roll {
        shown.sort_by_cached_key(|&at| Reverse(values.chunks(width).filter(|row| row[at] == 1.0).count()));
    }
    shown.truncate(if is_roll { 1 } else { MOST_COLUMNS });
    (shown, is_roll)
}

/// The coordinates that have a label, or else the first few.
fn shown_coordinates(states: &States, size: usize) -> Vec<usize> {
    let labelled = (0..size).zip(&states.labels).filter(|(_, label)| !label.is_empty());
    match (states.labels.is_empty(), states.names.is_empty()) {
        (false, _) => labelled.map(|(at, _)| at).take(MOST_NAMED_COORDINATES).collect(),
        (true, false) => (0..size.min(MOST_NAMED_COORDINATES)).collect(),
        (true, true) => (0..size.min(MOST_NUMBERED_COORDINATES)).collect(),
    }
}

/// Draws the first sequence. `predictions` has the observations' predictions, which may be `states` itself.
pub(in crate::report) fn states(title: String, data: &Data, states: &States, predictions: &States) -> Figure {
    let rows = &states.rows[..states.rows.partition_point(|row| row.sequence == 0)];
    let ((columns, is_roll), coordinates) =
        (shown_columns(data), shown_coordinates(states, rows[0].state.len()));
    let (past, future) = rows.split_at(data.length(0));
    let TimeAxis { name, scale, places } = TimeAxis::of(data, rows.len());
    let height = if columns.len() + coordinates.len() <= 2 { 170.0 } else { 125.0 };
    let predicted = predictions.rows.get(..past.len()).unwrap_or_default();
    let view = View { data, states, past, future, predicted, places: &places, height };

    let of_column = |&index: &usize| {
        let values: Vec<_> =
            predicted.iter().map(|row| row.residuals.get(index).copied().flatten()).collect();
        residuals(&data.columns()[index], &places, &values)
    };
    let (over_time, by_lag): (Vec<_>, Vec<_>) = columns.iter().filter_map(of_column).unzip();
    let panels = (is_roll.then(|| view.roll()).into_iter())
        .chain(columns.iter().map(|&index| view.observed(index)))
        .chain(coordinates.iter().map(|&index| view.state(index)))
        .chain(view.effective_size())
        .chain(over_time);
    let grids = vec![
        Grid { x_label: name, x_scale: scale, columns: 1, panels: panels.collect() },
        Grid { x_label: "lag".into(), x_scale: Scale::Whole, columns: by_lag.len(), panels: by_lag },
    ];

    let mut subtitle = "Means, with bands from the 5% to the 95% quantile".to_owned();
    for (shown, all, what) in [
        (1, data.sequences(), "sequences"),
        (columns.len(), data.columns().len(), "columns"),
        (coordinates.len(), rows[0].state.len(), "state coordinates"),
    ] {
        if all > shown {
            subtitle += &format!("; {shown} of {all} {what}");
        }
    }
    Figure { title, subtitle, grids }
}
