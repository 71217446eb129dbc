//! Gives recordings to the queue, and sees them finish. Its staging buffers are made once and used again.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use wgpu::BufferUsages as Usage;

use super::device::Gpu;
use super::dispatch::Job;
use super::pipeline::Pipeline;
use super::record::{
    Clock, Download, HEADER_BYTES, MAX_COMMANDS, Readback, Recording, SLOT_BYTES, STAMP_BYTES, Slice,
    Transfer,
};
use super::shader::Shader;
use crate::error::Result;

/// Ample for a driver that compiles a shader at its first dispatch.
const PATIENCE: Duration = Duration::from_secs(300);
/// Small uploads share a staging buffer of this size.
const UPLOAD_CHUNK_BYTES: u64 = 1 << 17;

/// A submission that has not been seen to finish.
pub(super) struct Flight {
    index: wgpu::SubmissionIndex,
    /// Its place among the device's submissions, and among this channel's.
    number: u64,
    stamp: u32,
    launched: Instant,
    staging: wgpu::Buffer,
    bytes: u64,
    is_timed: bool,
    mapped: mpsc::Receiver<std::result::Result<(), wgpu::BufferAsyncError>>,
    loads: Vec<(Arc<Pipeline>, f64)>,
}

/// How a submission went.
pub(super) struct Landing {
    pub(super) loads: Vec<(Arc<Pipeline>, f64)>,
    /// The seconds from its launch, and from the start of its turn on the device if that is known.
    pub(super) whole_wait: f64,
    pub(super) wait: Option<f64>,
}

/// One machine's way to the queue.
pub(super) struct Channel {
    gpu: Arc<Gpu>,
    jobs: wgpu::Buffer,
    stamp: (Slice, wgpu::Buffer),
    stamps: u32,
    clock: Option<Clock>,
    uploads: wgpu::util::StagingBelt,
    /// The belt's buffers, to count them.
    upload_buffers: Vec<wgpu::Buffer>,
    spare_staging: Vec<wgpu::Buffer>,
}

fn bind<'b>(
    gpu: &Gpu,
    pipeline: &Pipeline,
    jobs: &'b wgpu::Buffer,
    buffers: &[&'b wgpu::Buffer],
) -> Result<wgpu::BindGroup> {
    let sizes = &[size_of::<Job>(), gpu.tuning.window_bytes][..pipeline.uniforms];
    let entry = |(binding, buffer): (usize, &'b wgpu::Buffer)| {
        let size = sizes.get(binding).and_then(|&size| wgpu::BufferSize::new(size as u64));
        let resource = wgpu::BindingResource::Buffer(wgpu::BufferBinding { buffer, offset: 0, size });
        wgpu::BindGroupEntry { binding: binding as u32, resource }
    };
    let entries: Vec<_> = [jobs].iter().chain(buffers).copied().enumerate().map(entry).collect();
    let descriptor = wgpu::BindGroupDescriptor { label: None, layout: &pipeline.bindings, entries: &entries };
    gpu.guarded(|| Ok(gpu.device.create_bind_group(&descriptor)))
}

impl Channel {
    pub(super) fn new(gpu: &Arc<Gpu>) -> Result<Self> {
        let jobs = gpu.buffer(MAX_COMMANDS * SLOT_BYTES, Usage::UNIFORM | Usage::COPY_DST)?;
        let (pipeline, count) = (gpu.pipeline(&Shader::new("stamp.wgsl", 1, &[]), 0, 1)?, gpu.storage(1)?);
        gpu.compile([&*pipeline].into_iter())?;
        let bind_group = bind(gpu, &pipeline, &jobs, &[&count])?;
        Ok(Self {
            gpu: Arc::clone(gpu),
            jobs,
            stamp: (Slice { pipeline, bind_group, window: 0, groups: 1 }, count),
            stamps: 0,
            clock: None,
            uploads: wgpu::util::StagingBelt::new(gpu.device.clone(), UPLOAD_CHUNK_BYTES),
            upload_buffers: Vec::new(),
            spare_staging: Vec::new(),
        })
    }

    pub(super) fn bind(&self, pipeline: &Pipeline, buffers: &[&wgpu::Buffer]) -> Result<wgpu::BindGroup> {
        bind(&self.gpu, pipeline, &self.jobs, buffers)
    }

    /// Puts `bytes` in a staging buffer, from which the next launch must transfer them.
    pub(super) fn stage(&mut self, bytes: &[u8], to: (wgpu::Buffer, u64)) -> Result<Transfer> {
        let size = wgpu::BufferSize::new(bytes.len() as u64).expect("an upload is not empty");
        let from = self.gpu.guarded(|| {
            let place = self.uploads.allocate(size, wgpu::BufferSize::MIN);
            place.get_mapped_range_mut().map_err(|cause| self.gpu.failure(cause))?.copy_from_slice(bytes);
            Ok((place.buffer().clone(), place.offset()))
        })?;
        if !self.upload_buffers.contains(&from.0) {
            self.upload_buffers.push(from.0.clone());
            self.gpu.meter.count(|traffic| traffic.buffers += 1);
        }
        Ok(Transfer { from, to, bytes: size.get() })
    }

    /// The smallest spare buffer that is large enough, or else a new one in place of the largest.
    fn staging(&mut self, bytes: u64) -> Result<wgpu::Buffer> {
        self.spare_staging.sort_by_key(wgpu::Buffer::size);
        if let Some(at) = self.spare_staging.iter().position(|buffer| buffer.size() >= bytes) {
            return Ok(self.spare_staging.remove(at));
        }
        self.spare_staging.pop_if(|largest| largest.size() > HEADER_BYTES as u64);
        self.gpu.buffer(bytes as usize, Usage::MAP_READ | Usage::COPY_DST)
    }

    /// Whether the next submission is to have timestamps.
    fn wind_clock(&mut self) -> Result<bool> {
        let gpu = &self.gpu;
        let is_timed =
            gpu.meter.wants_times() && gpu.device.features().contains(wgpu::Features::TIMESTAMP_QUERY);
        if is_timed && self.clock.is_none() {
            let descriptor =
                wgpu::QuerySetDescriptor { label: None, ty: wgpu::QueryType::Timestamp, count: 2 };
            let queries = gpu.guarded(|| Ok(gpu.device.create_query_set(&descriptor)))?;
            let resolved = gpu.buffer(HEADER_BYTES - STAMP_BYTES, Usage::QUERY_RESOLVE | Usage::COPY_SRC)?;
            self.clock = Some(Clock { queries, resolved });
        }
        Ok(is_timed)
    }

    pub(super) fn launch(&mut self, mut recording: Recording, downloads: &[Download]) -> Result<Flight> {
        let dispatches = recording.slots.len() / SLOT_BYTES;
        recording.dispatch(self.stamp.0.clone(), &Job::default(), 0.0);
        let jobs = self.stage(&recording.slots, (self.jobs.clone(), 0))?;
        recording.copy_first(jobs);
        let bytes_down: usize = downloads.iter().map(|download| 4 * download.numbers.len()).sum();
        let bytes = (HEADER_BYTES + bytes_down) as u64;
        let (staging, is_timed) = (self.staging(bytes)?, self.wind_clock()?);
        let (gpu, (sender, mapped)) = (&self.gpu, mpsc::channel());
        let clock = self.clock.as_ref().filter(|_| is_timed);
        let (index, (number, in_flight), launched) = gpu.guarded(|| {
            let mut encoder = gpu.device.create_command_encoder(&wgpu::CommandEncoderDescriptor::default());
            recording.encode(
                &mut encoder,
                &Readback { stamp: &self.stamp.1, clock, downloads, staging: &staging },
            );
            self.uploads.finish_and_recall_on_submit(&encoder);
            encoder.map_buffer_on_submit(&staging, wgpu::MapMode::Read, ..bytes, move |result| {
                drop(sender.send(result))
            });
            let commands = encoder.finish();
            // Held so that numbers follow the order of the queue.
            let (mut pace, launched) = (gpu.pace(), Instant::now());
            let index = gpu.queue.submit([commands]).ok_or_else(|| gpu.failure(gpu.loss()))?;
            Ok((index, pace.launch(), launched))
        })?;
        gpu.meter.count(|traffic| {
            traffic.submissions += 1;
            traffic.most_in_flight = traffic.most_in_flight.max(in_flight);
            traffic.dispatches += dispatches as u64;
            traffic.bytes_up += recording.bytes_up as u64;
            traffic.bytes_down += bytes_down as u64;
        });
        self.stamps = self.stamps.wrapping_add(1);
        let (stamp, loads) = (self.stamps, recording.loads);
        Ok(Flight { index, number, stamp, launched, staging, bytes, is_timed, mapped, loads })
    }

    /// Waits for a flight, and gives `receive` the numbers of its downloads.
    pub(super) fn land(&mut self, flight: Flight, receive: impl FnOnce(&[f32])) -> Result<Landing> {
        let gpu = &self.gpu;
        let until = wgpu::PollType::Wait { submission_index: Some(flight.index), timeout: Some(PATIENCE) };
        gpu.guarded(|| gpu.device.poll(until).map_err(|cause| gpu.failure(cause)))?;
        // On a shared device, another thread's poll may be the one that calls back.
        if !matches!(flight.mapped.recv_timeout(Duration::from_secs(10)), Ok(Ok(()))) {
            return Err(gpu.failure(gpu.loss()));
        }
        if let Some(pose) = gpu.pose {
            std::thread::sleep(pose.round_trip.saturating_sub(flight.launched.elapsed()));
        }
        let now = Instant::now();
        let (whole_wait, wait) =
            ((now - flight.launched).as_secs_f64(), gpu.pace().land(flight.number, flight.launched, now));
        let ticks = gpu.guarded(|| {
            let view = flight.staging.get_mapped_range(..flight.bytes).map_err(|cause| gpu.failure(cause))?;
            if view[..4] != flight.stamp.to_ne_bytes() {
                return Err(
                    gpu.failure("a submission did not finish, perhaps stopped by the system's watchdog")
                );
            }
            let [start, end]: [u64; 2] = bytemuck::pod_read_unaligned(&view[STAMP_BYTES..HEADER_BYTES]);
            receive(bytemuck::cast_slice(&view[HEADER_BYTES..]));
            drop(view);
            flight.staging.unmap();
            Ok(end.saturating_sub(start))
        })?;
        self.spare_staging.push(flight.staging);
        gpu.meter.count(|traffic| {
            traffic.flight_seconds += wait.unwrap_or(0.0);
            if flight.is_timed {
                *traffic.device_seconds.get_or_insert(0.0) +=
                    1e-9 * ticks as f64 * f64::from(gpu.queue.get_timestamp_period());
            }
        });
        let posed = gpu.pose.map(|pose| pose.seconds(flight.loads.iter().map(|(_, work)| work).sum()));
        Ok(Landing { loads: flight.loads, whole_wait: posed.unwrap_or(whole_wait), wait: posed.or(wait) })
    }

    /// Makes the next stamp fall short, as it would after a killed submission.
    #[cfg(test)]
    pub(super) fn lose_a_submission(&mut self) {
        self.stamps += 1;
    }
}
