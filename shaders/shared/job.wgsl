// What every dispatch is told. The host's twin is `Job` in src/backend/gpu/dispatch.rs.
//
// A tensor is stored by coordinates: entry k of row r is at k·stride + r, and the rows go lane
// after lane. A lane too long for one binding is cut into parts; a kernel that works across rows
// then has its own part and another in hand.
struct Job {
    // A dispatch is cut into slices, each of which starts at this workgroup.
    first_group: u32,
    lanes: u32,
    // The rows of each lane in this part, and the place of the first among all `particles`.
    rows: u32,
    first_row: u32,
    other_rows: u32,
    other_first_row: u32,
    particles: u32,
    stride: u32,
    // This dispatch's share of a sum that takes several, to keep loops and submissions short.
    range_start: u32,
    range_end: u32,
    // 1 if the output already holds the earlier shares.
    resumes: u32,
    // Workgroups that divide the range among them, each with an output of its own.
    splits: u32,
    // Where lane 0's feed starts; for the map kernel its step record; for the pair kernel its panel.
    feed_offset: u32,
    // The noise's counter for this step.
    stream: u32,
    // A draw's identity, under the number of its substep.
    draw: u32,
    // Counts the runs of segments, from 1.
    serial: u32,
}

@group(0) @binding(0) var<uniform> job: Job;

// Stands for log 0: a shader may not hold an infinity.
const LOG_ZERO = -1e30f;

fn thread_index(group: vec3u, local: u32) -> u32 {
    return (job.first_group + group.x) * THREADS + local;
}

fn ceil_div(a: u32, b: u32) -> u32 {
    return (a + b - 1u) / b;
}
