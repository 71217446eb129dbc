//! The usual step between a sequence's times, and how well the times keep to it.

use jiff::Span;
use jiff::civil::DateTime;

use super::Time;
use super::step::{DAY, Step};

/// Bits by day number modulo 7.
const WEEKEND: u8 = 0b1100;
/// Exchanges close for up to six weekdays in a row, and for less than a tenth of a year's.
const LONGEST_HOLIDAY: f64 = 6.0;
const HOLIDAY_SHARE: f64 = 0.1;
/// Of a step, how far a time may be from its place.
pub(super) const SLACK: f64 = 0.25;

/// The day of the month on which a monthly series has its rows.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Anchor {
    /// Or the last, in a shorter month.
    Day(i8),
    FirstWeekday,
    LastWeekday,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Pace {
    pub step: Step,
    /// The days of the week that business days leave out.
    closed: u8,
    anchor: Option<Anchor>,
}

/// `at` is the row that ends the first interval to blame.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Spacing {
    Regular,
    /// Regular enough for a model, but not to tell the next time: twice a month, or an exchange's hours.
    Loose,
    Gaps {
        at: usize,
        gaps: usize,
        rows: f64,
    },
    Uneven {
        at: usize,
    },
}

/// Each row whose time is later than the one before, with both.
fn moves(times: &[Time]) -> impl Iterator<Item = (usize, Time, Time)> + Clone + '_ {
    (1..times.len()).map(|at| (at, times[at - 1], times[at])).filter(|(_, from, to)| from < to)
}

fn quantile(mut values: Vec<f64>, share: f64) -> Option<f64> {
    let at = (values.len().checked_sub(1)? as f64 * share) as usize;
    Some(*values.select_nth_unstable_by(at, f64::total_cmp).1)
}

fn months_between(from: Time, to: Time) -> f64 {
    let count =
        |time: Time| time.civil().map_or(0, |date| 12 * i32::from(date.year()) + i32::from(date.month()));
    f64::from(count(to) - count(from))
}

/// The day that the dates keep to exactly, or else roughly.
fn anchor(times: &[Time], roughly: bool) -> Option<Anchor> {
    let dates = || times.iter().filter_map(|time| time.civil());
    let (lowest, highest) = (dates().map(DateTime::day).min()?, dates().map(DateTime::day).max()?);
    let keeps_to = |day: i8| dates().all(|date| date.day() == day.min(date.days_in_month()));
    match () {
        _ if keeps_to(31) => Some(Anchor::Day(31)),
        _ if keeps_to(highest) => Some(Anchor::Day(highest)),
        _ if !roughly => None,
        _ if dates().all(|date| date.days_in_month() - date.day() <= 4) => Some(Anchor::LastWeekday),
        _ if highest <= 5 => Some(Anchor::FirstWeekday),
        _ => (highest - lowest <= 6).then_some(Anchor::Day((highest + lowest) / 2)),
    }
}

/// The days of the week on which a daily series rests.
fn closed_days(times: &[Time]) -> Option<u8> {
    let mut counts = [0_usize; 7];
    times.iter().for_each(|time| counts[time.day().rem_euclid(7) as usize] += 1);
    let closed: u8 = (0..7).filter(|&day| 50 * counts[day] < times.len()).map(|day| 1 << day).sum();
    let (first, last) = (times.first()?.day(), times.last()?.day());
    let is_dated = times[0].civil().is_some();
    let passes_saturday = (last - 2).div_euclid(7) > (first - 2).div_euclid(7);
    if is_dated && closed & WEEKEND == WEEKEND && passes_saturday && (last - first < 21 || closed == WEEKEND)
    {
        return Some(WEEKEND);
    }
    let is_pair = closed.count_ones() == 2 && (closed & (closed >> 1) != 0 || closed == 0b100_0001);
    (last - first >= 14 && (is_pair || (is_dated && closed.count_ones() == 1))).then_some(closed)
}

impl Pace {
    /// A step that the user gave.
    pub fn given(step: Step, times: &[Time]) -> Self {
        Self {
            step,
            closed: WEEKEND,
            anchor: anchor(times, true).filter(|_| matches!(step, Step::Months(_))),
        }
    }

    /// The step of rising times, of which most may follow a gap.
    pub fn shortest(times: &[Time], in_weeks: bool) -> Option<Self> {
        let is_under_a_week = |pace: &Self| !matches!(pace.step, Step::Days(7..));
        let pace = Self::found(times, 0.25)?;
        Some(if in_weeks && is_under_a_week(&pace) { Self::given(Step::Days(7), &[]) } else { pace })
    }

    pub fn median(times: &[Time]) -> Option<Self> {
        Self::found(times, 0.5)
    }

    fn found(times: &[Time], share: f64) -> Option<Self> {
        let intervals = || moves(times).map(|(_, from, to)| to.since(from));
        let rough = quantile(intervals().collect(), share)?;
        let usual: Vec<f64> = intervals().filter(|length| (0.75..1.4).contains(&(length / rough))).collect();
        let (mean, median) = (usual.iter().sum::<f64>() / usual.len() as f64, quantile(usual, 0.5)?);
        let daily = |step| match closed_days(times) {
            Some(closed) => Self { step: Step::BusinessDays(1), closed, anchor: None },
            None => Self::given(step, &[]),
        };
        if times[0].civil().is_none() {
            return Some(match intervals().all(|length| length.fract() == 0.0) {
                true if median == 1.0 && times[0] == Time::Number(times[0].day() as f64) => {
                    daily(Step::Number(1.0))
                }
                true => Self::given(Step::Number(median), &[]),
                // The mean undoes the rounding of labels such as 1990.083.
                false => Self::given(Step::Number(mean), &[]),
            });
        }
        if rough >= 25.0
            && let Some(anchor) = anchor(times, intervals().any(|length| length != median))
            && let Some(months @ 1.0..) =
                quantile(moves(times).map(|(_, from, to)| months_between(from, to)).collect(), share)
        {
            return Some(Self { step: Step::Months(months as i64), closed: WEEKEND, anchor: Some(anchor) });
        }
        let is_in_days = median > 0.9
            && (median - median.round()).abs() < 0.1
            && moves(times).all(|(_, from, to)| from.day() < to.day());
        Some(match median.round() {
            1.0 if is_in_days => daily(Step::Days(1)),
            days if is_in_days => Self::given(Step::Days(days as i64), &[]),
            _ => {
                let (_, from, to) = moves(times).find(|(_, from, to)| to.since(*from) == median)?;
                Self::given(Step::Elapsed(to.instant() - from.instant()), &[])
            }
        })
    }

    pub fn rests_at_weekends(&self) -> bool {
        self.closed == WEEKEND
    }

    pub fn is_closed(&self, time: Time) -> bool {
        matches!(self.step, Step::BusinessDays(_)) && self.closed & (1 << time.day().rem_euclid(7)) != 0
    }

    /// How many steps lead from one time to the other.
    pub fn steps(&self, from: Time, to: Time) -> f64 {
        let open_up_to = |time: Time| {
            let (weeks, days) = ((time.day() + 1).div_euclid(7), (time.day() + 1).rem_euclid(7));
            weeks * i64::from(7 - self.closed.count_ones())
                + i64::from((!self.closed & ((1 << days) - 1)).count_ones())
        };
        match self.step {
            Step::Number(length) => to.since(from) / length,
            Step::Elapsed(length) => (to.instant() - from.instant()) as f64 / length as f64,
            Step::Days(days) => (to.day() - from.day()) as f64 / days as f64,
            Step::BusinessDays(days) => (open_up_to(to) - open_up_to(from)) as f64 / days as f64,
            Step::Months(months) => months_between(from, to) / months as f64,
        }
    }

    /// The same, if it is a whole number: 0 only for equal times.
    pub fn whole_steps(&self, from: Time, to: Time) -> Option<usize> {
        let steps = self.steps(from, to);
        let is_in_place =
            (steps - steps.round()).abs() <= SLACK && !self.is_closed(from) && !self.is_closed(to);
        (is_in_place && (steps > 0.5 || from == to)).then_some(steps.round() as usize)
    }

    /// `None` past the end of the calendar.
    pub fn advance(&self, from: Time, steps: usize) -> Option<Time> {
        self.shift(from, steps.try_into().ok()?)
    }

    /// The same, forwards or back.
    pub fn shift(&self, from: Time, steps: i64) -> Option<Time> {
        match (self.step, from) {
            (Step::Number(length), Time::Number(from)) => {
                Some(from + steps as f64 * length).filter(|time| time.is_finite()).map(Time::Number)
            }
            (Step::Elapsed(length), _) => from.plus_nanoseconds(length.checked_mul(steps.into())?),
            (Step::Days(days), _) => from.plus_days(days.checked_mul(steps)?),
            (Step::BusinessDays(days), _) => {
                let (before, open) = (days.checked_mul(steps)? - 1, i64::from(7 - self.closed.count_ones()));
                let week = (1..=7).filter_map(|day| {
                    from.plus_days(before.div_euclid(open).checked_mul(7)?.checked_add(day)?)
                });
                week.filter(|&time| !self.is_closed(time)).nth(before.rem_euclid(open) as usize)
            }
            (Step::Months(months), Time::Date(civil, zone)) => {
                let month =
                    civil.checked_add(Span::new().try_months(months.checked_mul(steps)?).ok()?).ok()?;
                let on = |day: i8| Some(Time::Date(month.with().day(day).build().ok()?, zone));
                let is_weekday = |time: &Time| WEEKEND & (1 << time.day().rem_euclid(7)) == 0;
                match self.anchor {
                    None if civil.day() == civil.days_in_month() => on(month.days_in_month()),
                    None => on(month.day()),
                    Some(Anchor::Day(day)) => on(day.min(month.days_in_month())),
                    Some(Anchor::FirstWeekday) => (1..4).filter_map(on).find(is_weekday),
                    Some(Anchor::LastWeekday) => (26..32).rev().filter_map(on).find(is_weekday),
                }
            }
            _ => None,
        }
    }

    /// Whether `steps` business days between two rows may be one, with holidays.
    pub fn may_be_holiday(&self, steps: f64) -> bool {
        self.step == Step::BusinessDays(1) && steps <= 1.0 + LONGEST_HOLIDAY
    }

    /// `in_weeks` says that the labels number the weeks, which calendars do differently around the new year.
    pub fn spacing(&self, times: &[Time], in_weeks: bool) -> Spacing {
        let all = moves(times).map(|(at, from, to)| (at, self.steps(from, to)));
        let skipped: f64 = all.clone().map(|(_, steps)| (steps - 1.0).max(0.0)).sum();
        let has_few = skipped <= LONGEST_HOLIDAY + HOLIDAY_SHARE * times.len() as f64;
        let is_new_year =
            |time: Time| time.civil().is_some_and(|date| !(15..355).contains(&date.day_of_year()));
        let odd = all.clone().filter(|&(at, steps)| {
            let is_excused = (has_few && self.may_be_holiday(steps))
                || (in_weeks && steps <= 2.0 && is_new_year(times[at]));
            !(0.6..1.5).contains(&steps) && !is_excused
        });
        let Some((at, _)) = odd.clone().next() else {
            let astray = all.clone().filter(|(_, steps)| (steps - steps.round()).abs() > 0.1).count();
            return if 4 * astray > all.count() { Spacing::Loose } else { Spacing::Regular };
        };
        let opening = |at: usize| times[at].civil().map(DateTime::time);
        let is_night = |(other, steps): (usize, f64)| {
            let days = times[other].day() - times[other - 1].day();
            steps > 1.0 && (1..=7).contains(&days) && opening(other) == opening(at)
        };
        let gaps = odd.clone().count();
        if matches!(self.step, Step::Elapsed(length) if length < DAY) && gaps > 1 && odd.clone().all(is_night)
        {
            return Spacing::Loose;
        }
        let is_whole = |steps: f64| steps.round() >= 1.0 && (steps - steps.round()).abs() < 0.15;
        match all.filter(|&(_, steps)| !self.may_be_holiday(steps)).all(|(_, steps)| is_whole(steps)) {
            true => Spacing::Gaps { at, gaps, rows: odd.map(|(_, steps)| steps.round() - 1.0).sum() },
            false => Spacing::Uneven { at },
        }
    }
}
