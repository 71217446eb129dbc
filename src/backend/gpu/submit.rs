//! Records work, cuts it into submissions that a watchdog will not kill, and reads results back.

use std::ops::Range;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::device::Gpu;
use super::dispatch::{Dispatch, Job, Pipeline};
use super::shader::Shader;
use crate::backend::Frame;
use crate::error::Result;

pub(super) const MAX_GROUPS: usize = 65_535;
/// Each dispatch of a submission has a slot for its job, at the largest alignment that a device may ask for.
const JOB_SLOTS: usize = 256;
const SLOT_BYTES: usize = 256;
/// A slice has a multiple of this many workgroups, so that the cores of a software adapter share it evenly.
const GROUP_MULTIPLE: usize = 4;
/// Ample for a driver that compiles a shader at its first dispatch.
const PATIENCE: Duration = Duration::from_secs(300);
/// The stamp comes first in the staging buffer.
const STAMP_BYTES: usize = 16;
const STAGING_BYTES: usize = 32 << 20;

enum Command {
    Dispatch { pipeline: Arc<Pipeline>, bind_group: wgpu::BindGroup, window: u32, groups: u32, seconds: f64 },
    Copy { from: wgpu::Buffer, to: wgpu::Buffer },
}

/// Some numbers of a buffer, to read back.
pub(super) struct Download {
    pub(super) buffer: wgpu::Buffer,
    pub(super) numbers: Range<usize>,
    /// Leave zeros there.
    pub(super) clears: bool,
}

pub(super) struct Submitter {
    gpu: Arc<Gpu>,
    commands: Vec<Command>,
    /// The slots of the recorded dispatches, and how long those should take.
    slots: Vec<u8>,
    seconds: f64,
    jobs: wgpu::Buffer,
    stamp: (Arc<Pipeline>, wgpu::BindGroup, wgpu::Buffer),
    submissions: u32,
    staging: wgpu::Buffer,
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
    gpu.guarded(|| {
        Ok(gpu.device.create_bind_group(&wgpu::BindGroupDescriptor {
            label: None,
            layout: &pipeline.bindings,
            entries: &entries,
        }))
    })
}

fn staging(gpu: &Gpu, bytes: usize) -> Result<wgpu::Buffer> {
    gpu.buffer(bytes, wgpu::BufferUsages::MAP_READ | wgpu::BufferUsages::COPY_DST)
}

impl Submitter {
    pub(super) fn new(gpu: &Arc<Gpu>) -> Result<Self> {
        let jobs =
            gpu.buffer(JOB_SLOTS * SLOT_BYTES, wgpu::BufferUsages::UNIFORM | wgpu::BufferUsages::COPY_DST)?;
        let (pipeline, count) = (gpu.pipeline(&Shader::new("stamp.wgsl", 1, &[]), 0, 1)?, gpu.storage(1)?);
        let bind_group = bind(gpu, &pipeline, &jobs, &[&count])?;
        let (stamp, staging) = ((pipeline, bind_group, count), staging(gpu, STAMP_BYTES)?);
        Ok(Self {
            gpu: Arc::clone(gpu),
            commands: Vec::new(),
            slots: Vec::new(),
            seconds: 0.0,
            jobs,
            stamp,
            submissions: 0,
            staging,
        })
    }

    pub(super) fn bind(&self, pipeline: &Pipeline, buffers: &[&wgpu::Buffer]) -> Result<wgpu::BindGroup> {
        bind(&self.gpu, pipeline, &self.jobs, buffers)
    }

    /// Records a dispatch, in as many slices as its measured time asks for.
    pub(super) fn dispatch(&mut self, dispatch: &Dispatch, frame: Frame) -> Result<()> {
        let (mut job, target) = (dispatch.job_for(frame), self.gpu.tuning.submission_seconds);
        let mut left = (dispatch.grid)(&job);
        while left > 0 {
            let group_seconds = dispatch.group_work / dispatch.pipeline.rate();
            let fitting = ((target - self.seconds) / group_seconds) as usize;
            if !self.slots.is_empty()
                && (fitting < left.min(GROUP_MULTIPLE) || self.slots.len() == JOB_SLOTS * SLOT_BYTES)
            {
                self.submit(&[])?;
                continue;
            }
            let groups =
                if fitting >= left { left } else { (fitting / GROUP_MULTIPLE).max(1) * GROUP_MULTIPLE }
                    .min(left)
                    .min(MAX_GROUPS);
            let (pipeline, bind_group, seconds) =
                (Arc::clone(&dispatch.pipeline), dispatch.bind_group.clone(), groups as f64 * group_seconds);
            self.commands.push(Command::Dispatch {
                pipeline,
                bind_group,
                window: dispatch.window,
                groups: groups as u32,
                seconds,
            });
            self.slots.extend_from_slice(bytemuck::bytes_of(&job));
            self.slots.resize(self.slots.len().next_multiple_of(SLOT_BYTES), 0);
            self.seconds += seconds;
            job.first_group += groups as u32;
            left -= groups;
        }
        Ok(())
    }

    pub(super) fn copy(&mut self, from: &wgpu::Buffer, to: &wgpu::Buffer) {
        self.commands.push(Command::Copy { from: from.clone(), to: to.clone() });
    }

    /// wgpu puts a write before all that is not yet submitted, so what could touch the buffer goes first.
    pub(super) fn upload(&mut self, buffer: &wgpu::Buffer, first_number: usize, bytes: &[u8]) -> Result<()> {
        let touches = |command: &Command| !matches!(command, Command::Copy { from, to } if from != buffer && to != buffer);
        if self.commands.iter().any(touches) {
            self.submit(&[])?;
        }
        self.gpu.guarded(|| {
            self.gpu.queue.write_buffer(buffer, 4 * first_number as u64, bytes);
            Ok(())
        })
    }

    /// Finishes all recorded work, and gives `receive` each download's position and numbers.
    pub(super) fn read(
        &mut self,
        downloads: &[Download],
        mut receive: impl FnMut(usize, &[f32]),
    ) -> Result<()> {
        let mut done = 0;
        loop {
            let (mut count, mut bytes) = (0, STAMP_BYTES);
            while let Some(next) = downloads
                .get(done + count)
                .filter(|next| count == 0 || bytes + 4 * next.numbers.len() <= STAGING_BYTES)
            {
                (count, bytes) = (count + 1, bytes + 4 * next.numbers.len());
            }
            if self.staging.size() < bytes as u64 {
                self.staging = staging(&self.gpu, bytes)?;
            }
            let batch = &downloads[done..done + count];
            self.submit(batch)?;
            let view =
                self.staging.get_mapped_range(..bytes as u64).map_err(|cause| self.gpu.failure(cause))?;
            let mut numbers: &[f32] = bytemuck::cast_slice(&view[STAMP_BYTES..]);
            for download in batch {
                receive(done, &numbers[..download.numbers.len()]);
                (numbers, done) = (&numbers[download.numbers.len()..], done + 1);
            }
            drop(view);
            self.unmap()?;
            if done == downloads.len() {
                return Ok(());
            }
        }
    }

    fn unmap(&self) -> Result<()> {
        self.gpu.guarded(|| {
            self.staging.unmap();
            Ok(())
        })
    }

    /// Runs what is recorded and waits for it. With downloads, the staging buffer is left mapped.
    fn submit(&mut self, downloads: &[Download]) -> Result<()> {
        self.submissions = self.submissions.wrapping_add(1);
        let (gpu, (sender, receiver)) = (&self.gpu, mpsc::channel());
        let elapsed = gpu.guarded(|| {
            gpu.queue.write_buffer(&self.jobs, 0, &self.slots);
            let (commands, bytes) = self.encode(downloads);
            let start = Instant::now();
            let submission_index = gpu.queue.submit([commands]);
            self.staging.map_async(wgpu::MapMode::Read, ..bytes, move |mapped| drop(sender.send(mapped)));
            gpu.device
                .poll(wgpu::PollType::Wait { submission_index, timeout: Some(PATIENCE) })
                .map_err(|cause| gpu.failure(cause))?;
            Ok(start.elapsed().as_secs_f64())
        })?;
        // On a shared device, another thread's poll may be the one that calls back.
        if !matches!(receiver.recv_timeout(Duration::from_secs(10)), Ok(Ok(()))) {
            return Err(gpu.failure("it was lost"));
        }
        let stamp =
            self.staging.get_mapped_range(..STAMP_BYTES as u64).map_err(|cause| gpu.failure(cause))?;
        if stamp[..4] != self.submissions.to_ne_bytes() {
            return Err(gpu.failure("a submission did not finish, perhaps stopped by the system's watchdog"));
        }
        drop(stamp);
        // Each pipeline takes its share of the blame, or of the credit.
        let speedup = (self.seconds / elapsed).clamp(0.125, 4.0);
        for command in self.commands.drain(..) {
            if let Command::Dispatch { pipeline, seconds, .. } = command {
                pipeline.scale_rate(speedup.powf(seconds / self.seconds));
            }
        }
        self.slots.clear();
        self.seconds = 0.0;
        if downloads.is_empty() { self.unmap() } else { Ok(()) }
    }

    /// The commands, and the bytes that they leave in the staging buffer.
    fn encode(&self, downloads: &[Download]) -> (wgpu::CommandBuffer, u64) {
        let mut encoder = self.gpu.device.create_command_encoder(&wgpu::CommandEncoderDescriptor::default());
        // One pass holds a whole run of dispatches: Metal cannot take many passes.
        let mut pass: Option<wgpu::ComputePass<'static>> = None;
        let (pipeline, bind_group, count) = &self.stamp;
        let stamp = Command::Dispatch {
            pipeline: Arc::clone(pipeline),
            bind_group: bind_group.clone(),
            window: 0,
            groups: 1,
            seconds: 0.0,
        };
        let mut slot = 0;
        for command in self.commands.iter().chain([&stamp]) {
            match command {
                Command::Copy { from, to } => {
                    pass = None;
                    encoder.copy_buffer_to_buffer(from, 0, to, 0, from.size());
                }
                Command::Dispatch { pipeline, bind_group, window, groups, .. } => {
                    let pass = pass.get_or_insert_with(|| {
                        encoder.begin_compute_pass(&wgpu::ComputePassDescriptor::default()).forget_lifetime()
                    });
                    pass.set_pipeline(&pipeline.pipeline);
                    pass.set_bind_group(
                        0,
                        bind_group,
                        &[(slot % JOB_SLOTS * SLOT_BYTES) as u32, *window][..pipeline.uniforms],
                    );
                    pass.dispatch_workgroups(*groups, 1, 1);
                    slot += 1;
                }
            }
        }
        drop(pass);
        let mut end = STAMP_BYTES as u64;
        encoder.copy_buffer_to_buffer(count, 0, &self.staging, 0, end);
        for Download { buffer, numbers, clears } in downloads {
            let (start, bytes) = (4 * numbers.start as u64, 4 * numbers.len() as u64);
            encoder.copy_buffer_to_buffer(buffer, start, &self.staging, end, bytes);
            if *clears {
                encoder.clear_buffer(buffer, start, Some(bytes));
            }
            end += bytes;
        }
        (encoder.finish(), end)
    }

    /// Makes the next stamp fall short, as it would after a killed submission.
    #[cfg(test)]
    pub(super) fn lose_a_submission(&mut self) {
        self.submissions += 1;
    }
}
