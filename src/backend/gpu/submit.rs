//! Records work, and cuts it into submissions that a watchdog will not kill. The device always has the next one waiting.

use std::collections::VecDeque;
use std::sync::Arc;

use super::device::Gpu;
use super::dispatch::Dispatch;
use super::flight::{Channel, Flight, Landing};
use super::pipeline::Pipeline;
use super::record::{Download, Recording, Slice, Transfer};
use crate::backend::Frame;
use crate::error::Result;

pub(super) const MAX_GROUPS: usize = 65_535;
/// A slice has at least this many workgroups, so that the cores of a software adapter share it evenly.
const FEWEST_GROUPS: usize = 4;
/// The submissions that a machine has unfinished when it waits.
const IN_FLIGHT: usize = 2;
/// A submission moves about this much at most, each way.
const STAGING_BYTES: usize = 32 << 20;

pub(super) struct Submitter {
    gpu: Arc<Gpu>,
    pub(super) channel: Channel,
    recording: Recording,
    flights: VecDeque<Flight>,
    /// Those whose wait was overlong, and is yet to be explained.
    overlong: Vec<Landing>,
    serial: u32,
}

impl Submitter {
    pub(super) fn new(gpu: &Arc<Gpu>) -> Result<Self> {
        let mut submitter = Self {
            gpu: Arc::clone(gpu),
            channel: Channel::new(gpu)?,
            recording: Recording::default(),
            flights: VecDeque::new(),
            overlong: Vec::new(),
            serial: 0,
        };
        if gpu.pace().round_trip.is_none() {
            // The first wakes the device up.
            submitter.time_round_trip()?;
            submitter.time_round_trip()?;
        }
        Ok(submitter)
    }

    pub(super) fn bind(&self, pipeline: &Pipeline, buffers: &[&wgpu::Buffer]) -> Result<wgpu::BindGroup> {
        self.channel.bind(pipeline, buffers)
    }

    /// Gives the dispatches that follow a new serial number.
    pub(super) fn begin_run(&mut self) {
        self.serial = self.serial.wrapping_add(1);
    }

    /// Records a dispatch in as many slices as its time asks for. No slice is too small to fill the device.
    pub(super) fn dispatch(&mut self, dispatch: &Dispatch, frame: Frame) -> Result<()> {
        let mut job = dispatch.job_for(frame, self.serial);
        let mut left = (dispatch.grid)(&job);
        let filling = (self.gpu.tuning.busy_threads / dispatch.pipeline.threads).max(FEWEST_GROUPS);
        while left > 0 {
            let allowance = self.gpu.pace().allowance(self.gpu.tuning.submission_seconds);
            let group_seconds = dispatch.group_work / dispatch.pipeline.rate();
            let fitting = ((allowance - self.recording.seconds) / group_seconds) as usize;
            if self.recording.is_full() || !self.recording.loads.is_empty() && fitting < left.min(filling) {
                self.cut()?;
                continue;
            }
            let groups = if fitting >= left { left } else { (fitting / filling).max(1) * filling };
            let groups = groups.min(left).min(MAX_GROUPS);
            let slice = Slice {
                pipeline: Arc::clone(&dispatch.pipeline),
                bind_group: dispatch.bind_group.clone(),
                window: dispatch.window,
                groups: groups as u32,
            };
            self.recording.dispatch(slice, &job, groups as f64 * dispatch.group_work);
            job.first_group += groups as u32;
            left -= groups;
        }
        Ok(())
    }

    pub(super) fn copy(&mut self, from: &wgpu::Buffer, to: &wgpu::Buffer) -> Result<()> {
        if self.recording.is_full() {
            self.cut()?;
        }
        self.recording.copy(Transfer { from: (from.clone(), 0), to: (to.clone(), 0), bytes: from.size() });
        Ok(())
    }

    /// The bytes arrive after all that is recorded so far.
    pub(super) fn upload(&mut self, buffer: &wgpu::Buffer, first_number: usize, bytes: &[u8]) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        if self.recording.is_full() || self.recording.bytes_up > STAGING_BYTES {
            self.cut()?;
        }
        let transfer = self.channel.stage(bytes, (buffer.clone(), 4 * first_number as u64))?;
        self.recording.copy(transfer);
        self.recording.bytes_up += bytes.len();
        Ok(())
    }

    /// Finishes all recorded work, and gives `receive` each download's position and numbers.
    pub(super) fn read(
        &mut self,
        downloads: &[Download],
        mut receive: impl FnMut(usize, &[f32]),
    ) -> Result<()> {
        let mut done = 0;
        while done < downloads.len() {
            let mut bytes = 0;
            let fitting = downloads[done..].iter().take_while(|next| {
                bytes += 4 * next.numbers.len();
                bytes <= STAGING_BYTES
            });
            let batch = &downloads[done..done + fitting.count().max(1)];
            let flight = self.channel.launch(std::mem::take(&mut self.recording), batch)?;
            self.land_all_but(0)?;
            let landing = self.channel.land(flight, |mut numbers| {
                for download in batch {
                    receive(done, &numbers[..download.numbers.len()]);
                    (numbers, done) = (&numbers[download.numbers.len()..], done + 1);
                }
            })?;
            self.gpu.meter.count(|traffic| traffic.waits += 1);
            self.note(landing);
        }
        self.explain_overlong_waits()
    }

    /// Sends off what is recorded, and waits for the submission before it.
    fn cut(&mut self) -> Result<()> {
        let flight = self.channel.launch(std::mem::take(&mut self.recording), &[])?;
        self.flights.push_back(flight);
        self.land_all_but(IN_FLIGHT - 1)?;
        self.explain_overlong_waits()
    }

    fn land_all_but(&mut self, kept: usize) -> Result<()> {
        while self.flights.len() > kept
            && let Some(flight) = self.flights.pop_front()
        {
            let landing = self.channel.land(flight, |_| {})?;
            self.note(landing);
        }
        Ok(())
    }

    fn note(&mut self, landing: Landing) {
        self.gpu.pace().see_whole_wait(landing.whole_wait);
        let usual = self.gpu.tuning.submission_seconds;
        if landing.wait.is_some_and(|wait| self.gpu.pace().is_overlong(usual, wait)) {
            self.overlong.push(landing);
        } else {
            self.learn(&landing);
        }
    }

    /// Each kernel takes its share of the credit, or of the blame.
    fn learn(&self, landing: &Landing) {
        let Some(wait) = landing.wait else { return };
        let seconds: Vec<f64> = landing.loads.iter().map(|(pipeline, work)| work / pipeline.rate()).collect();
        let planned: f64 = seconds.iter().sum();
        let speedup = self.gpu.pace().speedup(self.gpu.tuning.submission_seconds, planned, wait);
        for ((pipeline, _), seconds) in landing.loads.iter().zip(seconds) {
            pipeline.scale_rate(speedup.powf(seconds / planned));
        }
    }

    /// Nothing may be recorded, since the uploads' staging buffers go with the next submission.
    fn explain_overlong_waits(&mut self) -> Result<()> {
        if !self.overlong.is_empty() {
            self.land_all_but(0)?;
            self.time_round_trip()?;
            std::mem::take(&mut self.overlong).iter().for_each(|landing| self.learn(landing));
        }
        Ok(())
    }

    fn time_round_trip(&mut self) -> Result<()> {
        let flight = self.channel.launch(Recording::default(), &[])?;
        let landing = self.channel.land(flight, |_| {})?;
        self.gpu.pace().round_trip = Some(landing.wait.unwrap_or(landing.whole_wait));
        Ok(())
    }
}
