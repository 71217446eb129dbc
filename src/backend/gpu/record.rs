//! The commands of one submission, and their encoding.

use std::ops::Range;
use std::sync::Arc;

use super::dispatch::Job;
use super::pipeline::Pipeline;

/// Each dispatch of a submission has a slot for its job, at the largest alignment that a device may ask for.
pub(super) const MAX_COMMANDS: usize = 256;
pub(super) const SLOT_BYTES: usize = 256;
/// A readback starts with the stamp, and then two timestamps.
pub(super) const STAMP_BYTES: usize = 16;
pub(super) const HEADER_BYTES: usize = STAMP_BYTES + 16;

/// A slice of a kernel.
#[derive(Clone)]
pub(super) struct Slice {
    pub(super) pipeline: Arc<Pipeline>,
    pub(super) bind_group: wgpu::BindGroup,
    pub(super) window: u32,
    pub(super) groups: u32,
}

/// Bytes from a place in one buffer to a place in another.
pub(super) struct Transfer {
    pub(super) from: (wgpu::Buffer, u64),
    pub(super) to: (wgpu::Buffer, u64),
    pub(super) bytes: u64,
}

enum Command {
    Dispatch(Slice),
    Copy(Transfer),
}

/// Some numbers of a buffer, to read back.
pub(super) struct Download {
    pub(super) buffer: wgpu::Buffer,
    pub(super) numbers: Range<usize>,
    /// Leave zeros there.
    pub(super) clears: bool,
}

/// Where a submission's timestamps go.
pub(super) struct Clock {
    pub(super) queries: wgpu::QuerySet,
    pub(super) resolved: wgpu::Buffer,
}

/// How a submission ends: its stamp and downloads go to a staging buffer.
pub(super) struct Readback<'r> {
    pub(super) stamp: &'r wgpu::Buffer,
    pub(super) clock: Option<&'r Clock>,
    pub(super) downloads: &'r [Download],
    pub(super) staging: &'r wgpu::Buffer,
}

#[derive(Default)]
pub(super) struct Recording {
    commands: Vec<Command>,
    pub(super) slots: Vec<u8>,
    /// The work of each slice, in operations on one number, and how long all should take.
    pub(super) loads: Vec<(Arc<Pipeline>, f64)>,
    pub(super) seconds: f64,
    pub(super) bytes_up: usize,
}

impl Recording {
    /// It leaves room for the stamp and the jobs.
    pub(super) fn is_full(&self) -> bool {
        self.commands.len() + 2 >= MAX_COMMANDS
    }

    pub(super) fn dispatch(&mut self, slice: Slice, job: &Job, work: f64) {
        if work > 0.0 {
            self.seconds += work / slice.pipeline.rate();
            self.loads.push((Arc::clone(&slice.pipeline), work));
        }
        self.slots.extend_from_slice(bytemuck::bytes_of(job));
        self.slots.resize(self.slots.len().next_multiple_of(SLOT_BYTES), 0);
        self.commands.push(Command::Dispatch(slice));
    }

    pub(super) fn copy(&mut self, transfer: Transfer) {
        self.commands.push(Command::Copy(transfer));
    }

    pub(super) fn copy_first(&mut self, transfer: Transfer) {
        self.commands.insert(0, Command::Copy(transfer));
    }

    /// The last command must be a dispatch.
    pub(super) fn encode(&self, encoder: &mut wgpu::CommandEncoder, readback: &Readback<'_>) {
        let mut slot = 0;
        let is_dispatch = |command: &Command| matches!(command, Command::Dispatch(_));
        // One pass holds a whole run of dispatches: Metal cannot take many passes.
        let mut runs = self.commands.chunk_by(|a, b| is_dispatch(a) && is_dispatch(b)).peekable();
        while let Some(run) = runs.next() {
            if let [Command::Copy(Transfer { from, to, bytes })] = run {
                encoder.copy_buffer_to_buffer(&from.0, from.1, &to.0, to.1, *bytes);
                continue;
            }
            let (is_first, is_last) = (slot == 0, runs.peek().is_none());
            let timestamp_writes = readback.clock.filter(|_| is_first || is_last).map(|clock| {
                wgpu::ComputePassTimestampWrites {
                    query_set: &clock.queries,
                    beginning_of_pass_write_index: is_first.then_some(0),
                    end_of_pass_write_index: is_last.then_some(1),
                }
            });
            let mut pass =
                encoder.begin_compute_pass(&wgpu::ComputePassDescriptor { label: None, timestamp_writes });
            for command in run {
                let Command::Dispatch(Slice { pipeline, bind_group, window, groups }) = command else {
                    continue;
                };
                pass.set_pipeline(pipeline.compiled());
                pass.set_bind_group(
                    0,
                    bind_group,
                    &[(slot * SLOT_BYTES) as u32, *window][..pipeline.uniforms],
                );
                pass.dispatch_workgroups(*groups, 1, 1);
                slot += 1;
            }
        }
        readback.encode(encoder);
    }
}

impl Readback<'_> {
    fn encode(&self, encoder: &mut wgpu::CommandEncoder) {
        let (stamp, mut end) = (STAMP_BYTES as u64, HEADER_BYTES as u64);
        encoder.copy_buffer_to_buffer(self.stamp, 0, self.staging, 0, stamp);
        if let Some(Clock { queries, resolved }) = self.clock {
            encoder.resolve_query_set(queries, 0..2, resolved, 0);
            encoder.copy_buffer_to_buffer(resolved, 0, self.staging, stamp, end - stamp);
        }
        for Download { buffer, numbers, clears } in self.downloads {
            let (start, bytes) = (4 * numbers.start as u64, 4 * numbers.len() as u64);
            encoder.copy_buffer_to_buffer(buffer, start, self.staging, end, bytes);
            if *clears {
                encoder.clear_buffer(buffer, start, Some(bytes));
            }
            end += bytes;
        }
    }
}
