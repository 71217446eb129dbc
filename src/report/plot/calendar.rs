//! Ticks on round dates and times. A position is in days from 1970.

use jiff::SignedDuration;
use jiff::civil::DateTime;

use super::axis::Tick;

const EPOCH: DateTime = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);
const DAY: f64 = 86_400.0;
const MONTH_IN_DAYS: f64 = 30.44;
/// 1970 began on a Thursday, and ticks of weeks fall on Mondays.
const FIRST_MONDAY: f64 = 4.0 * DAY;

const SECONDS: [f64; 19] = [
    0.001, 0.005, 0.02, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 15.0, 30.0, 60.0, 120.0, 300.0, 900.0, 1800.0, 3600.0,
    10_800.0, 21_600.0,
];
const DAYS: [f64; 5] = [0.5, 1.0, 2.0, 7.0, 14.0];
const MONTHS: [i64; 16] = [1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200, 2400, 6000, 12_000, 24_000, 60_000];

fn date_at(seconds: f64) -> DateTime {
    EPOCH.saturating_add(SignedDuration::from_millis((seconds * 1e3).round() as i64))
}

fn tick(date: DateTime, format: &str) -> Tick {
    Tick { value: date.duration_since(EPOCH).as_secs_f64() / DAY, label: date.strftime(format).to_string() }
}

/// At most about `most` from `low` to `high`.
pub(super) fn ticks(low: f64, high: f64, most: usize) -> Vec<Tick> {
    let rough = (high - low) / most.max(1) as f64;
    let mut strides = SECONDS.into_iter().chain(DAYS.map(|days| days * DAY));
    if let Some(stride) = strides.find(|&stride| stride >= rough * DAY) {
        let format = match stride {
            ..60.0 => "%H:%M:%S%.f",
            60.0..DAY => "%Y-%m-%d %H:%M",
            _ => "%Y-%m-%d",
        };
        let [first, last] = [low, high].map(|end| (end * DAY - FIRST_MONDAY) / stride);
        let multiples = first.ceil() as i64..=last.floor() as i64;
        return multiples.map(|count| tick(date_at(FIRST_MONDAY + count as f64 * stride), format)).collect();
    }
    let stride = MONTHS.into_iter().find(|&months| months as f64 * MONTH_IN_DAYS >= rough);
    let stride = stride.unwrap_or(MONTHS[MONTHS.len() - 1]);
    let [first, last] = [low, high].map(|end| {
        let date = date_at(end * DAY);
        (12 * i64::from(date.year()) + i64::from(date.month()) - 1).div_euclid(stride)
    });
    let dates = (first..=last).map(|count| count * stride).filter_map(|month| {
        DateTime::new(
            i16::try_from(month.div_euclid(12)).ok()?,
            month.rem_euclid(12) as i8 + 1,
            1,
            0,
            0,
            0,
            0,
        )
        .ok()
    });
    let ticks = dates.map(|date| tick(date, if stride < 12 { "%b %Y" } else { "%Y" }));
    ticks.filter(|tick| tick.value >= low).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_fall_on_round_dates_at_each_scale() {
        // 2024-01-01, a Monday.
        let start = 19_723.0;
        for (days, expected) in [
            (1.0 / DAY, &["00:00:00", "00:00:00.5", "00:00:01"][..]),
            (0.6, &["2024-01-01 00:00", "2024-01-01 06:00", "2024-01-01 12:00"]),
            (20.0, &["2024-01-01", "2024-01-08", "2024-01-15"]),
            (250.0, &["Jan 2024", "Apr 2024", "Jul 2024"]),
            (5000.0, &["2025", "2030", "2035"]),
        ] {
            let found = ticks(start - 1e-3 * days, start + 1.001 * days, 3);
            assert_eq!(found.iter().map(|tick| &tick.label).collect::<Vec<_>>(), expected);
        }
        let before_1970 = ticks(-400.0, -300.0, 1);
        assert_eq!((before_1970[0].value, &*before_1970[0].label), (-365.0, "Jan 1969"));
    }
}
