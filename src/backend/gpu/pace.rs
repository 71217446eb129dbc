//! How much work goes into one submission: too little for a watchdog, and enough to hide the round trip.
//!
//! A wait is the round trip plus the work. A wait shorter than planned proves the kernels faster than
//! was thought. A long one proves nothing until an empty submission has shown that the round trip is not to blame.

use std::time::Instant;

/// A submission is planned to last this many round trips, but no more than this many seconds beyond one.
const ROUND_TRIPS: f64 = 4.0;
const LONGEST_WORK: f64 = 0.15;
/// A wait is overlong from this many times the allowance.
const OVERLONG: f64 = 1.5;
/// The most that one wait changes a rate.
const MOST_SPEEDUP: f64 = 4.0;
const MOST_SLOWDOWN: f64 = 8.0;

/// What all users of a queue know of its timing.
#[derive(Debug, Default)]
pub(super) struct Pace {
    /// The wait for an empty submission, once it has been measured.
    pub(super) round_trip: Option<f64>,
    /// The submissions made, and the number and time of the last that was seen to finish.
    launched: u64,
    landed: Option<(u64, Instant)>,
}

impl Pace {
    /// The seconds that a submission may be planned to take, given those that suit a prompt device.
    pub(super) fn allowance(&self, usual: f64) -> f64 {
        let round_trip = self.round_trip.unwrap_or(0.0);
        (ROUND_TRIPS * round_trip).min(round_trip + LONGEST_WORK).max(usual)
    }

    pub(super) fn is_overlong(&self, usual: f64, wait: f64) -> bool {
        wait > OVERLONG * self.allowance(usual)
    }

    /// The factor on the rates of kernels that were planned to take `planned` seconds, and took `wait`.
    pub(super) fn speedup(&self, usual: f64, planned: f64, wait: f64) -> f64 {
        let least = if self.is_overlong(usual, wait) { 1.0 / MOST_SLOWDOWN } else { 1.0 };
        (planned / wait.max(f64::MIN_POSITIVE)).clamp(least, MOST_SPEEDUP)
    }

    /// A new submission's number, and how many are now unfinished.
    pub(super) fn launch(&mut self) -> (u64, u64) {
        self.launched += 1;
        (self.launched, self.launched - self.landed.map_or(0, |(number, _)| number))
    }

    /// The seconds since a submission's turn began; `None` if a later one has been seen to finish already.
    pub(super) fn land(&mut self, number: u64, launched: Instant, now: Instant) -> Option<f64> {
        let start = match self.landed {
            Some((later, _)) if later > number => return None,
            Some((_, landed)) => landed.max(launched),
            None => launched,
        };
        self.landed = Some((number, now));
        Some(now.saturating_duration_since(start).as_secs_f64())
    }

    /// Any whole wait bounds the round trip.
    pub(super) fn see_whole_wait(&mut self, wait: f64) {
        self.round_trip = self.round_trip.map(|known| known.min(wait));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const USUAL: f64 = 0.03;

    /// The device's own time for each full submission, as rates settle from a first guess `error` times too high.
    fn settled_work(round_trip: f64, error: f64) -> f64 {
        let pace = Pace { round_trip: Some(round_trip), ..Pace::default() };
        let planned = pace.allowance(USUAL);
        (0..24).fold(planned * error, |work, _| work * pace.speedup(USUAL, planned, round_trip + work))
    }

    #[test]
    fn submissions_outlast_the_round_trip_and_stay_clear_of_watchdogs() {
        for round_trip in [1e-4, 0.002, 0.025, 0.035, 0.1, 0.5] {
            for error in [1e-3, 0.1, 1.0, 30.0, 1e3] {
                let work = settled_work(round_trip, error);
                let least = (2.0 * round_trip).clamp(USUAL / 2.0, 0.05);
                assert!((least..0.5).contains(&work), "round trip {round_trip}, error {error}: {work}");
            }
        }
    }

    #[test]
    fn a_submission_is_timed_from_the_end_of_the_one_before() {
        let (mut pace, start) = (Pace::default(), Instant::now());
        let at = |seconds: u64| start + std::time::Duration::from_secs(seconds);
        assert_eq!([pace.launch(), pace.launch(), pace.launch()], [(1, 1), (2, 2), (3, 3)]);
        assert_eq!(pace.land(1, at(0), at(3)), Some(3.0));
        assert_eq!(pace.land(3, at(1), at(7)), Some(4.0));
        assert_eq!(pace.land(2, at(0), at(8)), None);
        assert_eq!(pace.launch(), (4, 1));
        assert_eq!(pace.land(4, at(10), at(12)), Some(2.0));
    }
}
