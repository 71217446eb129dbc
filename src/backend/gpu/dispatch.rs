//! A kernel bound to its buffers, ready to be recorded for any number of lanes.

use std::sync::Arc;

use super::pipeline::Pipeline;
use crate::backend::Frame;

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
    pub(super) serial: u32,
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
    pub(super) fn job_for(&self, frame: Frame, serial: u32) -> Job {
        let lanes = frame.lanes as u32;
        let (lanes, rows) =
            if self.joins_lanes { (1, lanes * self.job.rows) } else { (lanes, self.job.rows) };
        Job { lanes, rows, stream: frame.stream, serial, ..self.job }
    }
}
