//! A kernel bound to its buffers, ready to be recorded for any number of lanes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::backend::Frame;

/// The work a second that an untried pipeline is taken to do, and the least that any is.
const FIRST_RATE: f64 = 4e9;
const LOWEST_RATE: f64 = 2e7;

/// The twin of `Job` in `shaders/shared/job.wgsl`, which explains the fields.
#[derive(Clone, Copy, Debug, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(super) struct Job {
    pub(super) first_group: u32,
    pub(super) lanes: u32,
    pub(super) rows: u32,
    pub(super) first_row: u32,
    pub(super) other_rows: u32,
    pub(super) other_first_row: u32,
    pub(super) particles: u32,
    pub(super) stride: u32,
    pub(super) range_start: u32,
    pub(super) range_end: u32,
    pub(super) resumes: u32,
    pub(super) splits: u32,
    pub(super) feed_offset: u32,
    pub(super) stream: u32,
    pub(super) draw: u32,
    /// OpenGL rounds a uniform block up to 16 bytes.
    pub(super) padding: u32,
}

#[derive(Debug)]
pub(super) struct Pipeline {
    pub(super) pipeline: wgpu::ComputePipeline,
    pub(super) bindings: wgpu::BindGroupLayout,
    /// How many of the first bindings are uniform buffers: the job, and perhaps a window.
    pub(super) uniforms: usize,
    /// The bits of the work that it has been seen to do in a second.
    rate: AtomicU64,
}

impl Pipeline {
    pub(super) fn new(
        pipeline: wgpu::ComputePipeline,
        bindings: wgpu::BindGroupLayout,
        uniforms: usize,
    ) -> Self {
        Self { pipeline, bindings, uniforms, rate: AtomicU64::new(FIRST_RATE.to_bits()) }
    }

    pub(super) fn rate(&self) -> f64 {
        f64::from_bits(self.rate.load(Ordering::Relaxed))
    }

    pub(super) fn scale_rate(&self, factor: f64) {
        self.rate.store((self.rate() * factor).max(LOWEST_RATE).to_bits(), Ordering::Relaxed);
    }
}

/// How many workgroups a job takes.
pub(super) type Grid = Arc<dyn Fn(&Job) -> usize + Send + Sync>;

#[derive(Clone)]
pub(super) struct Dispatch {
    pub(super) pipeline: Arc<Pipeline>,
    pub(super) bind_group: wgpu::BindGroup,
    pub(super) job: Job,
    pub(super) grid: Grid,
    /// The byte at which the window starts, if the pipeline has one.
    pub(super) window: u32,
    /// A workgroup's work, in operations on one number.
    pub(super) group_work: f64,
    /// All lanes count as one long one: their sums go to one record.
    pub(super) joins_lanes: bool,
}

impl Dispatch {
    pub(super) fn job_for(&self, frame: Frame) -> Job {
        let lanes = frame.lanes as u32;
        let (lanes, rows) =
            if self.joins_lanes { (1, lanes * self.job.rows) } else { (lanes, self.job.rows) };
        Job { lanes, rows, stream: frame.stream, ..self.job }
    }
}
