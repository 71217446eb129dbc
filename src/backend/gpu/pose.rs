//! Lets a software adapter pose as hardware, so that tests reach the code that only hardware would.
//!
//! `VMPF_POSE` is `integrated` or `discrete`, then perhaps `,MILLISECONDS` for a round trip, and `,broken`.

use std::time::Duration;

use crate::error::{Result, fail};

/// The operations on one number that the pretended hardware does in a second.
const RATE: f64 = 2e12;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Pose {
    pub(super) kind: wgpu::DeviceType,
    /// No submission is seen to finish sooner.
    pub(super) round_trip: Duration,
    /// Its driver cannot compile the noise kernel.
    is_broken: bool,
}

impl Pose {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let mut words = text.split(',');
        let kind = match words.next() {
            Some("integrated") => wgpu::DeviceType::IntegratedGpu,
            Some("discrete") => wgpu::DeviceType::DiscreteGpu,
            _ => fail!(Usage, "VMPF_POSE must start with `integrated` or `discrete`, but it is `{text}`"),
        };
        let mut pose = Self { kind, round_trip: Duration::ZERO, is_broken: false };
        for word in words {
            match word.parse::<u16>() {
                Ok(milliseconds) => pose.round_trip = Duration::from_millis(milliseconds.into()),
                Err(_) if word == "broken" => pose.is_broken = true,
                Err(_) => {
                    fail!(Usage, "`{word}` in VMPF_POSE is neither a count of milliseconds nor `broken`")
                }
            }
        }
        Ok(pose)
    }

    pub(crate) fn from_environment() -> Result<Option<Self>> {
        std::env::var("VMPF_POSE")
            .ok()
            .filter(|text| !text.is_empty())
            .map(|text| Self::parse(&text))
            .transpose()
    }

    /// How long the hardware would have taken. It paces the submissions in place of the clock.
    pub(super) fn seconds(&self, work: f64) -> f64 {
        self.round_trip.as_secs_f64() + work / RATE
    }

    pub(super) fn refuses(&self, file: &str) -> bool {
        self.is_broken && file == "noise.wgsl"
    }
}
