//! Where the steps of a sequence stand on a horizontal axis.

use super::axis::Scale;
use crate::Data;

pub(super) struct TimeAxis {
    pub(super) name: String,
    pub(super) scale: Scale,
    pub(super) places: Vec<f64>,
}

impl TimeAxis {
    /// Each of the first sequence's `steps` at its time where the data have times, and else at its number.
    pub(super) fn of(data: &Data, steps: usize) -> Self {
        let axis = |name: &str, scale, places| Self {
            name: if name.is_empty() { "step" } else { name }.into(),
            scale,
            places,
        };
        let mut labels: Vec<String> = (0..steps).map_while(|step| data.time_label(0, step)).collect();
        let (column, counted) = (data.time_column().unwrap_or_default(), (0..steps).map(|step| step as f64));
        if labels.iter().all(String::is_empty) {
            return axis(column, Scale::Whole, counted.collect());
        }
        let numbers = || {
            let places: Vec<f64> = labels.iter().map(|label| label.parse().ok()).collect::<Option<_>>()?;
            places.is_sorted_by(|a, b| a < b).then_some((column, places, false))
        };
        let is_rising = |(_, places, _): &(&str, Vec<f64>, bool)| {
            places.is_sorted() && places.iter().all(|at| at.is_finite()) && places.first() < places.last()
        };
        let timed = data.places_of(&labels).or_else(numbers).filter(is_rising);
        // Uneven times do not say when a forecast is, so it must not be given dates.
        let Some((name, places, are_dates)) = timed.filter(|_| labels.len() == steps) else {
            labels.extend((1..=steps - labels.len()).map(|ahead| format!("+{ahead}")));
            return axis(column, Scale::Named(labels), counted.collect());
        };
        let scale = match are_dates {
            true => Scale::Days,
            false if places.iter().all(|at| at.fract() == 0.0) => Scale::Whole,
            false => Scale::Linear,
        };
        axis(name, scale, places)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::DataSource;
    use crate::{DataOptions, Transform};

    fn axis_with(options: &DataOptions, text: &str, steps: usize) -> (Scale, Vec<f64>) {
        let source = DataSource::Bytes("table.csv".into(), text.into());
        let TimeAxis { scale, places, .. } = TimeAxis::of(&source.read(options).unwrap(), steps);
        (scale, places)
    }

    #[test]
    fn steps_stand_at_their_dates_and_a_forecast_goes_on_from_them() {
        let axis = |text, steps| axis_with(&DataOptions::default(), text, steps);
        for text in [
            "month,y\nNov 1969,1\nDec 1969,2\nJan 1970,3\n",
            "year,month,y\n1969,11,1\n1969,12,2\n1970,1,3\n",
        ] {
            let (scale, places) = axis(text, 5);
            assert!(matches!(scale, Scale::Days) && places == [-61.0, -31.0, 0.0, 31.0, 59.0], "{places:?}");
        }
        let (scale, places) = axis("year,y\n1990,1\n1995,2\n2000,3\n", 4);
        assert!(matches!(scale, Scale::Whole) && places == [1990.0, 1995.0, 2000.0, 2005.0]);
        let (scale, places) = axis("date,y\n2024-01-01,1\n2024-01-04,2\n2024-02-20,3\n2024-02-22,3\n", 5);
        assert!(matches!(scale, Scale::Named(labels) if labels[4] == "+1") && places[4] == 4.0);
    }

    #[test]
    fn times_in_several_columns_follow_their_rows_through_sorting_gaps_and_differences() {
        let (step, transform) = (Some("1 month".into()), Some(Transform::Diff));
        let options = DataOptions { step, transform, ..DataOptions::default() };
        let (_, places) = axis_with(&options, "year,month,y\n1970,2,4\n1969,12,2\n1969,11,1\n", 4);
        assert_eq!(places, [-31.0, 0.0, 31.0, 59.0]);
    }
}
