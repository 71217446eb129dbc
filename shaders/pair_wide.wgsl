// The pair kernel's three passes for a state too wide for registers: forward; with BACK the adjoint
// by rows; with BY_COLUMNS too, by columns. As in a matrix product, a thread keeps the scores of
// ROWS × 4·BUNDLES pairs and loops over the coordinates, once to score them and once more for the adjoint.
// Operands and results are those of pair.wgsl and pair_back.wgsl.

#include "shared/pairs.wgsl"

const FIRST_SUM = BY_COLUMNS * D;

fn other_point(at: u32, k: u32) -> vec4f {
#if BY_COLUMNS
    return vector_at(at + 2u + k);
#else
    return mean_at(at, k);
#endif
}

// h_jk where the columns are the other side, and where they are the thread's own.
fn other_precision(at: u32, k: u32) -> vec4f {
    if OWN_SD == 1u && BY_COLUMNS == 0u {
        return vector_at(at + FIELDS - D + k);
    }
    return vec4f(1.0);
}

fn own_precision(row: u32, k: u32) -> f32 {
    if OWN_SD == 1u && BY_COLUMNS == 1u {
        return extras[k * job.stride + row];
    }
    return 1.0;
}

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let place = place_of(group, local);
    let span = split_span(group);
#for r in ROWS
    let row_{r} = own_row(place, {r}u);
    var state_{r} = vec2f(LOG_ZERO, 0.0);
#endfor
#if BACK
    for (var k = FIRST_SUM; k < select(OUTPUT_WIDTH, 0u, job.resumes == 1u); k++) {
        for (var r = 0u; r < ROWS && has_row(place, r); r++) {
            sums[place.output + k * job.stride + own_row(place, r)] = 0.0;
        }
    }
#endif

    let run = stage(place.first_bundle, span.x, span.y, local);
    for (var first = run.x; first < run.y; first += BUNDLES * VECTORS) {
#for q in BUNDLES
        let at_{q} = first + {q}u * VECTORS;
        let other_offset_{q} = vector_at(at_{q});
#endfor
#for r in ROWS
#if BACK
        let offset_{r} = select(lift_of(offsets[row_{r}]), offsets[row_{r}], BY_COLUMNS == 1u);
#else
        let offset_{r} = 0.0;
#endif
#for q in BUNDLES
        var score_{r}_{q} = offset_{r} + other_offset_{q};
#endfor
#endfor
        for (var k = 0u; k < D; k++) {
#for q in BUNDLES
            let other_{q} = other_point(at_{q}, k);
            let precision_{q} = other_precision(at_{q}, k);
#endfor
#for r in ROWS
            let own_{r} = points[k * job.stride + row_{r}];
            let own_precision_{r} = own_precision(row_{r}, k);
#for q in BUNDLES
            let gap_{r}_{q} = other_{q} - own_{r};
            score_{r}_{q} -= gap_{r}_{q} * (precision_{q} * own_precision_{r}) * gap_{r}_{q};
#endfor
#endfor
        }

#if BACK
#for q in BUNDLES
#if BY_COLUMNS
        let weight_{q} = vector_at(at_{q} + 1u);
#else
        let weight_{q} = 1.0;
#endif
#for r in ROWS
        let share_{r}_{q} = weight_{q} * exp2(min(score_{r}_{q}, vec4f()));
        state_{r}.y += sum_of(share_{r}_{q});
#endfor
#endfor
        for (var k = 0u; k < D; k++) {
#for q in BUNDLES
            let other_{q} = other_point(at_{q}, k);
            let precision_{q} = other_precision(at_{q}, k);
#endfor
#for r in ROWS
            if has_row(place, {r}u) {
                let own = points[k * job.stride + row_{r}];
                var gaps = vec4f();
                var squares = vec4f();
#for q in BUNDLES
                let gap_{q} = other_{q} - own;
                gaps += share_{r}_{q} * gap_{q} * precision_{q};
                squares += share_{r}_{q} * gap_{q} * gap_{q};
#endfor
                let at = place.output + (FIRST_SUM + BY_COLUMNS + k) * job.stride + row_{r};
                sums[at] += sum_of(gaps);
                if OWN_SD == 1u && BY_COLUMNS == 1u {
                    sums[at + D * job.stride] += sum_of(squares);
                }
            }
#endfor
        }
#else
#for r in ROWS
        {
            var peaks = vec4f(state_{r}.x);
#for q in BUNDLES
            peaks = max(peaks, score_{r}_{q});
#endfor
            let peak = max(max(peaks.x, peaks.y), max(peaks.z, peaks.w));
            var terms = vec4f();
#for q in BUNDLES
            terms += exp2(score_{r}_{q} - peak);
#endfor
            state_{r} = vec2f(peak, state_{r}.y * exp2(state_{r}.x - peak) + sum_of(terms));
        }
#endfor
#endif
    }

#for r in ROWS
    if has_row(place, {r}u) {
#if BACK
        sums[place.output + D * job.stride + row_{r}] += state_{r}.y;
#else
        add_state(place.output + row_{r}, state_{r}.x, state_{r}.y);
#endif
    }
#endfor
}
