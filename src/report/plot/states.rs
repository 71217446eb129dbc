//! The figure of a table of states: the data under their predictions, the states, and the residuals.

use super::axis::Scale;
use super::chart::{Figure, Grid, Panel, Sample, Series, Style};
use super::parts::{BLUE, GREEN, GREY, NORMAL_95, ORANGE, PURPLE, SLATE, band, curve, ends, panel};
use crate::report::states::coordinate_name;
use crate::{Data, StateRow, States, Summary};

const MOST_COLUMNS: usize = 3;
const MOST_COORDINATES: usize = 4;
const MOST_PATHS: usize = 20;
/// Two years of months, and a lag to spare.
const LAGS: usize = 25;

/// Where each step stands: at its time where the labels are times, and else at its number.
fn time_axis(data: &Data, steps: usize) -> (Scale, Vec<f64>) {
    let mut labels: Vec<String> = (0..steps).map_while(|step| data.time_label(0, step)).collect();
    let counted = (0..steps).map(|step| step as f64).collect();
    if labels.iter().all(String::is_empty) {
        return (Scale::Whole, counted);
    }
    let numbers = || Some((labels.iter().map(|label| label.parse().ok()).collect::<Option<_>>()?, false));
    let is_rising = |(places, _): &(Vec<f64>, bool)| {
        places.is_sorted() && places.iter().all(|at| at.is_finite()) && places.first() < places.last()
    };
    let timed = data.places_of(&labels).or_else(numbers).filter(is_rising);
    // Uneven times do not say when a forecast is, so it must not be given dates.
    let Some((places, are_dates)) = timed.filter(|_| labels.len() == steps) else {
        labels.extend((1..=steps - labels.len()).map(|ahead| format!("+{ahead}")));
        return (Scale::Named(labels), counted);
    };
    let scale = match are_dates {
        true => Scale::Days,
        false if places.iter().all(|at| at.fract() == 0.0) => Scale::Whole,
        false => Scale::Linear,
    };
    (scale, places)
}

/// The correlation of the values with themselves at each lag from 1, over the pairs that have both.
fn autocorrelations(values: &[Option<f64>], lags: usize) -> Vec<f64> {
    let mean = values.iter().flatten().sum::<f64>() / values.iter().flatten().count() as f64;
    let at_lag = |lag: usize| -> f64 {
        values.iter().zip(&values[lag..]).filter_map(|(a, b)| Some(((*a)? - mean) * ((*b)? - mean))).sum()
    };
    (1..=lags).map(|lag| at_lag(lag) / at_lag(0)).collect()
}

/// The first sequence, and the place of each of its steps.
struct View<'a> {
    data: &'a Data,
    states: &'a States,
    past: &'a [StateRow],
    future: &'a [StateRow],
    /// The rows that have the observations' predictions, if any do.
    predicted: &'a [StateRow],
    places: Vec<f64>,
    height: f32,
}

impl View<'_> {
    /// The 5% to 95% band and the mean of the rows that have a summary.
    fn estimate(
        &self,
        label: &str,
        colour: u32,
        rows: &[StateRow],
        pick: impl Fn(&StateRow) -> Option<&Summary>,
    ) -> [Series; 2] {
        let summaries = || {
            rows.iter()
                .filter_map(|row| Some((self.places[row.step], pick(row).filter(|x| x.sd.is_finite())?)))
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
        series.extend(self.estimate("forecast", GREEN, self.future, |row| row.observation.get(index)));
        let predicted = self.estimate("one step ahead", GREY, self.predicted, |row| row.predicted.get(index));
        let range = range_around(&series, &predicted);
        series.splice(..0, predicted);
        Panel { range, ..panel(format!("Observed {}", data.described(index)), self.height, series) }
    }

    fn state(&self, index: usize) -> Panel {
        let coordinates = self.past[0].state.len();
        let paths = self.states.paths.iter().filter(|path| path.sequence == 0).take(MOST_PATHS);
        let paths = paths.map(|path| self.along(&path.states, index, coordinates).into_iter());
        let mut series: Vec<_> = paths.map(|points| curve("paths", PURPLE, Style::Faint, points)).collect();
        series.extend(self.estimate("filtered", BLUE, self.past, |row| row.state.get(index)));
        series.extend(self.estimate("smoothed", ORANGE, self.past, |row| row.smoothed.get(index)));
        series.extend(self.estimate("forecast", GREEN, self.future, |row| row.state.get(index)));
        series.sort_by_key(|series| series.style != Style::Band);
        panel(format!("State {}", coordinate_name(&self.states.names, index)), self.height, series)
    }

    fn effective_size(&self) -> Option<Panel> {
        let sizes = || self.past.iter().filter_map(|row| Some((self.places[row.step], row.ess?)));
        let [_, largest] = ends(sizes().map(|(_, size)| size))?;
        let series = vec![curve("", GREY, Style::Line, sizes())];
        Some(Panel { range: Some([0.0, 1.05 * largest]), ..panel("Effective sample size", 85.0, series) })
    }

    /// Over time, and by lag, each in the band that holds 95% of them if the model is right.
    fn residuals(&self, index: usize) -> Option<(Panel, Panel)> {
        const LABEL: &str = "95% if the model is right";
        let values: Vec<_> =
            self.past.iter().map(|row| row.residuals.get(index).copied().flatten()).collect();
        let count = Some(values.iter().flatten().count()).filter(|&count| count > 1)?;
        let name = &self.data.columns()[index];
        let within =
            |ends: [f64; 2], half: f64| band(LABEL, PURPLE, ends.into_iter().map(|x| [x, -half, half]));

        let points = self.places.iter().zip(&values).filter_map(|(&x, &value)| Some((x, value?)));
        let span = [self.places[0], self.places[values.len() - 1]];
        let over_time = vec![within(span, NORMAL_95), curve("", SLATE, Style::Dots, points)];

        let lags = LAGS.min(count / 2);
        let bar = |(value, lag): (f64, u32)| -> Sample { [lag.into(), value.min(0.0), value.max(0.0)] };
        let bars = autocorrelations(&values, lags).into_iter().zip(1..).map(bar);
        let by_lag = vec![
            within([0.5, lags as f64 + 0.5], NORMAL_95 / (count as f64).sqrt()),
            Series { style: Style::Bars, ..band("", SLATE, bars) },
        ];
        Some((
            panel(format!("Residuals of {name}"), 110.0, over_time),
            panel(format!("Autocorrelation of the residuals of {name}"), 110.0, by_lag),
        ))
    }
}

/// The heights of `main`, and of `wide` as far as it is near: a vague first prediction must not flatten the data.
fn range_around(main: &[Series], wide: &[Series]) -> Option<[f64; 2]> {
    let heights = |series: &[Series]| {
        ends(series.iter().flat_map(|series| &series.samples).flat_map(|sample| [sample[1], sample[2]]))
    };
    let ([low, high], [least, most]) = (heights(main).filter(|ends| ends[0] < ends[1])?, heights(wide)?);
    let span = high - low;
    Some([
        (least.min(low) - 0.06 * span).max(low - 0.4 * span),
        (most.max(high) + 0.06 * span).min(high + 0.4 * span),
    ])
}

/// Draws the first sequence. `predictions` has the observations' predictions, which may be `states` itself.
pub(in crate::report) fn states(title: String, data: &Data, states: &States, predictions: &States) -> Figure {
    let rows = &states.rows[..states.rows.partition_point(|row| row.sequence == 0)];
    let (columns, coordinates) = (data.columns().len(), rows[0].state.len());
    let (past, future) = rows.split_at(data.length(0));
    let (x_scale, places) = time_axis(data, rows.len());
    let height = if columns + coordinates <= 3 { 190.0 } else { 125.0 };
    let predicted = predictions.rows.get(..past.len()).unwrap_or_default();
    let view = View { data, states, past, future, predicted, places, height };

    let shown = 0..columns.min(MOST_COLUMNS);
    let (over_time, by_lag): (Vec<_>, Vec<_>) =
        shown.clone().filter_map(|index| view.residuals(index)).unzip();
    let panels = shown
        .map(|index| view.observed(index))
        .chain((0..coordinates.min(MOST_COORDINATES)).map(|index| view.state(index)))
        .chain(view.effective_size())
        .chain(over_time);
    let x_label = data.time_column().filter(|name| !name.is_empty()).unwrap_or("step").into();
    let grids = vec![
        Grid { x_label, x_scale, columns: 1, panels: panels.collect() },
        Grid { x_label: "lag".into(), x_scale: Scale::Whole, columns: 1, panels: by_lag },
    ];

    let mut subtitle = "Means, with bands from the 5% to the 95% quantile".to_owned();
    for (shown, all, what) in [
        (1, data.sequences(), "sequences"),
        (MOST_COLUMNS, columns, "columns"),
        (MOST_COORDINATES, coordinates, "state coordinates"),
    ] {
        if all > shown {
            subtitle += &format!("; first {shown} of {all} {what}");
        }
    }
    Figure { title, subtitle, grids }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::DataOptions;
    use crate::data::DataSource;

    #[test]
    fn autocorrelations_leave_out_the_pairs_with_a_gap() {
        let values = [Some(1.0), Some(-1.0), None, Some(-1.0), Some(1.0)];
        assert_eq!(autocorrelations(&values, 4), [-0.5, 0.25, -0.5, 0.25]);
    }

    #[test]
    fn steps_stand_at_their_dates_and_a_forecast_goes_on_from_them() {
        let axis = |text: &str, steps| {
            let source = DataSource::Bytes("table.csv".into(), text.into());
            time_axis(&source.read(&DataOptions::default()).unwrap(), steps)
        };
        let (scale, places) = axis("month,y\nNov 1969,1\nDec 1969,2\nJan 1970,3\n", 5);
        assert!(matches!(scale, Scale::Days) && places == [-61.0, -31.0, 0.0, 31.0, 59.0]);
        let (scale, places) = axis("year,y\n1990,1\n1995,2\n2000,3\n", 4);
        assert!(matches!(scale, Scale::Whole) && places == [1990.0, 1995.0, 2000.0, 2005.0]);
        let (scale, places) = axis("date,y\n2024-01-01,1\n2024-01-04,2\n2024-02-20,3\n2024-02-22,3\n", 5);
        assert!(matches!(scale, Scale::Named(labels) if labels[4] == "+1") && places[4] == 4.0);
    }
}
