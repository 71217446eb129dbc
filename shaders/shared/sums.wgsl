// The output of the pair kernel's backward passes, laid out as `Op::PairBack` says.

fn add_sum(at: u32, index: u32, value: f32) {
    let place = at + index * job.stride;
    sums[place] = value + select(0.0, sums[place], job.resumes == 1u);
}
