// TEAM neighbouring threads share a long sum: each takes every TEAM-th term, so that they read
// neighbouring numbers, and a tree joins their SUMS parts. Every thread must reach `join_team`.

#if HAS_TEAM
var<workgroup> parts: array<f32, SUMS * THREADS>;

fn join_team(local: u32) {
    for (var apart = TEAM / 2u; apart > 0u; apart /= 2u) {
        workgroupBarrier();
        if local % TEAM < apart {
#for s in SUMS
            parts[{s}u * THREADS + local] += parts[{s}u * THREADS + local + apart];
#endfor
        }
    }
}
#endif
