// Each row times a matrix of INNER × WIDTH from the feeds. A thread takes SPAN outputs of ROWS
// rows, so that each load serves several products; ROWS is 1 when each lane has its own matrix.

#include "shared/job.wgsl"

@group(0) @binding(1) var<storage, read> feeds: array<f32>;
@group(0) @binding(2) var<storage, read> vectors: array<f32>;
@group(0) @binding(3) var<storage, read_write> products: array<f32>;

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let index = thread_index(group, local);
    let count = job.lanes * job.rows;
    // A thread's rows are this far apart, so that neighbouring threads read neighbouring rows.
    let apart = ceil_div(count, ROWS);
    let row = index % apart;
    let first = index / apart * SPAN;
    if first >= WIDTH {
        return;
    }
    let matrix = job.feed_offset + row / job.rows * RECORD_STRIDE;
#for r in ROWS
#for o in SPAN
    var sum_{r}_{o} = 0.0;
#endfor
#endfor
    for (var k = 0u; k < INNER; k++) {
#for o in SPAN
        let weight_{o} = feeds[matrix + k * WIDTH + min(first + {o}u, WIDTH - 1u)];
#endfor
#for r in ROWS
        let value_{r} = vectors[k * job.stride + min(row + {r}u * apart, count - 1u)];
#for o in SPAN
        sum_{r}_{o} += value_{r} * weight_{o};
#endfor
#endfor
    }
#for r in ROWS
#for o in SPAN
    if row + {r}u * apart < count && first + {o}u < WIDTH {
        products[(first + {o}u) * job.stride + row + {r}u * apart] = sum_{r}_{o};
    }
#endfor
#endfor
}
