//! The panels of a column's residuals.

use super::chart::{Panel, Sample, Series, Style};
use super::parts::{NORMAL_95, PURPLE, SLATE, band, curve, panel};

/// Two years of months, and a lag to spare.
const LAGS: usize = 25;
const HEIGHT: f32 = 90.0;

/// The correlation of the values with themselves at each lag from 1, over the pairs that have both.
fn autocorrelations(values: &[Option<f64>], lags: usize) -> Vec<f64> {
    let mean = values.iter().flatten().sum::<f64>() / values.iter().flatten().count() as f64;
    let at_lag = |lag: usize| -> f64 {
        values.iter().zip(&values[lag..]).filter_map(|(a, b)| Some(((*a)? - mean) * ((*b)? - mean))).sum()
    };
    (1..=lags).map(|lag| at_lag(lag) / at_lag(0)).collect()
}

/// Over time, and by lag, each in the band that holds 95% of them if the model is right.
pub(super) fn residuals(name: &str, places: &[f64], values: &[Option<f64>]) -> Option<(Panel, Panel)> {
    const LABEL: &str = "95% if the model is right";
    let count = Some(values.iter().flatten().count()).filter(|&count| count > 1)?;
    let within = |ends: [f64; 2], half: f64| band(LABEL, PURPLE, ends.into_iter().map(|x| [x, -half, half]));

    let points = places.iter().zip(values).filter_map(|(&x, &value)| Some((x, value?)));
    let span = [places[0], places[values.len() - 1]];
    let over_time = vec![within(span, NORMAL_95), curve("", SLATE, Style::Dots, points)];

    let lags = LAGS.min(count / 2);
    let bar = |(value, lag): (f64, u32)| -> Sample { [lag.into(), value.min(0.0), value.max(0.0)] };
    let bars = autocorrelations(values, lags).into_iter().zip(1..).map(bar);
    let by_lag = vec![
        within([0.5, lags as f64 + 0.5], NORMAL_95 / (count as f64).sqrt()),
        Series { style: Style::Bars, ..band("", SLATE, bars) },
    ];
    Some((
        panel(format!("Residuals of {name}"), HEIGHT, over_time),
        panel(format!("Residuals of {name}: autocorrelation"), HEIGHT, by_lag),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn autocorrelations_leave_out_the_pairs_with_a_gap() {
        let values = [Some(1.0), Some(-1.0), None, Some(-1.0), Some(1.0)];
        assert_eq!(autocorrelations(&values, 4), [-0.5, 0.25, -0.5, 0.25]);
    }
}
