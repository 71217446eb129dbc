//! What passes between the host and a GPU in one step, as columns and as JSON.

use serde_json::{Value, json};
use vmpf::report::internal::Traffic;

pub(super) const HEADINGS: [&str; 6] =
    ["waits", "submissions", "dispatches", "kB up", "kB down", "device busy"];

/// The mean over some warm steps.
pub(super) struct StepTraffic {
    waits: f64,
    submissions: f64,
    dispatches: f64,
    bytes_up: f64,
    bytes_down: f64,
    /// The share of the time that kernels ran, where the device has timestamps.
    device_share: Option<f64>,
    /// The share of the time that a submission was unfinished, which is never less.
    flight_share: f64,
}

impl StepTraffic {
    /// `None` if the steps ran on the CPU.
    pub(super) fn new(traffic: Traffic, steps: usize, seconds: f64) -> Option<Self> {
        let each = |count: u64| count as f64 / steps as f64;
        (traffic.submissions > 0).then(|| Self {
            waits: each(traffic.waits),
            submissions: each(traffic.submissions),
            dispatches: each(traffic.dispatches),
            bytes_up: each(traffic.bytes_up),
            bytes_down: each(traffic.bytes_down),
            device_share: traffic.device_seconds.map(|busy| (busy / seconds).min(1.0)),
            flight_share: (traffic.flight_seconds / seconds).min(1.0),
        })
    }

    pub(super) fn to_json(&self) -> Value {
        json!({
            "waits": self.waits,
            "submissions": self.submissions,
            "dispatches": self.dispatches,
            "bytes_up": self.bytes_up,
            "bytes_down": self.bytes_down,
            "device_share": self.device_share,
            "flight_share": self.flight_share,
        })
    }

    fn cells(&self) -> [String; 6] {
        let [waits, submissions, dispatches, up, down] =
            [self.waits, self.submissions, self.dispatches, self.bytes_up / 1e3, self.bytes_down / 1e3]
                .map(|value| format!("{value:.*}", usize::from(value < 10.0)));
        let busy = match self.device_share {
            Some(share) => format!("{:.0}%", 100.0 * share),
            None => format!("under {:.0}%", (100.0 * self.flight_share).ceil()),
        };
        [waits, submissions, dispatches, up, down, busy]
    }
}

/// The rows of a table under its headings, with the columns of their traffic if any row has some.
pub(super) fn with_traffic<'t, const N: usize>(
    headings: [&str; N],
    rows: impl Iterator<Item = ([String; N], Option<&'t StepTraffic>)>,
) -> Vec<Vec<String>> {
    let rows: Vec<_> = rows.collect();
    let more = if rows.iter().any(|(_, traffic)| traffic.is_some()) { HEADINGS.len() } else { 0 };
    let head = headings.into_iter().chain(HEADINGS.into_iter().take(more)).map(String::from).collect();
    let cells = rows.into_iter().map(|(own, traffic)| {
        own.into_iter()
            .chain(traffic.map(StepTraffic::cells).unwrap_or_default().into_iter().take(more))
            .collect()
    });
    [head].into_iter().chain(cells).collect()
}
