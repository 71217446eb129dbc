// How the pair kernel's passes agree on a score, though each is compiled, and so rounded, in its own way.

// The adjoint's term is E_ij = 2^min(s_ij + lift_i, 0). The lift undoes the forward pass's shift, and
// adds SLACK units of its last place: far from every component those are whole powers of two, and
// a row's largest term is still exactly 1. renormalise.wgsl then makes the terms add up as they did.
fn lift_of(shift: f32) -> f32 {
    return abs(shift) * (f32(SLACK) * 0x1p-23f) - shift;
}

// With DOTS, a lane that reach.wgsl has not marked takes s = (b − |m|²) + 2x·m − |x|², at half the work.
fn takes_dots(wide_mark: u32) -> bool {
    return DOTS == 1u && wide_mark != job.serial;
}
