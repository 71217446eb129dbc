// The pair kernel's three passes for a state too wide for registers: forward; with BACK the adjoint
// by rows; with BY_COLUMNS too, by columns. As in a matrix product, a thread keeps the scores of
// ROWS × 4·QUADS pairs and loops over the coordinates, once to score them and once more for the adjoint.
// The fields are those of pair.wgsl and pair_back_columns.wgsl.

#include "shared/pairs.wgsl"

// The thread's own side: x, its shift and g; or by columns m, b and h.
@group(0) @binding(2) var<storage, read> places: array<f32>;
@group(0) @binding(3) var<storage, read> offsets: array<f32>;
@group(0) @binding(4) var<storage, read> scales: array<f32>;
@group(0) @binding(5) var<storage, read_write> sums: array<f32>;

const FIRST_SUM = BY_COLUMNS * D;
const SUMS = select(D, OUTPUT_WIDTH - D, BY_COLUMNS == 1u);

fn other_place(place: Place, quad: u32, k: u32) -> vec4f {
#if BY_COLUMNS
    return field(place, quad, 2u + k);
#else
    return mean_of(place, quad, k);
#endif
}

// h_jk where the columns are the other side, and where they are the thread's own.
fn other_precision(place: Place, quad: u32, k: u32) -> vec4f {
    if OWN_SD == 1u && BY_COLUMNS == 0u {
        return field(place, quad, FIELDS - D + k);
    }
    return vec4f(1.0);
}

fn own_precision(row: u32, k: u32) -> f32 {
    if OWN_SD == 1u && BY_COLUMNS == 1u {
        return scales[k * job.stride + row];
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
    for (var k = FIRST_SUM; k < FIRST_SUM + select(SUMS, 0u, job.resumes == 1u); k++) {
        for (var r = 0u; r < ROWS && has_row(place, r); r++) {
            sums[place.output + k * job.stride + own_row(place, r)] = 0.0;
        }
    }
#endif

    for (var quad = span.x; quad < span.y; quad += QUADS) {
#for q in QUADS
        // The columns' biases, or by columns the rows' shifts.
        let first_{q} = field(place, quad + {q}u, 0u);
#endfor
#for r in ROWS
#if BACK
        let offset_{r} = offsets[row_{r}];
#endif
#for q in QUADS
#if BY_COLUMNS
        var score_{r}_{q} = vec4f(offset_{r});
#else
        var score_{r}_{q} = first_{q};
#endif
#endfor
#endfor
        for (var k = 0u; k < D; k++) {
#for q in QUADS
            let other_{q} = other_place(place, quad + {q}u, k);
            let precision_{q} = other_precision(place, quad + {q}u, k);
#endfor
#for r in ROWS
            let own_{r} = places[k * job.stride + row_{r}];
            let own_precision_{r} = own_precision(row_{r}, k);
#for q in QUADS
            let gap_{r}_{q} = other_{q} - own_{r};
            score_{r}_{q} -= gap_{r}_{q} * (precision_{q} * own_precision_{r}) * gap_{r}_{q};
#endfor
#endfor
        }

#if BACK
#if BY_COLUMNS
#for q in QUADS
        let weight_{q} = field(place, quad + {q}u, 1u);
#for r in ROWS
        let share_{r}_{q} = weight_{q} * term_of(score_{r}_{q}, first_{q});
        state_{r}.y += sum_of(share_{r}_{q});
#endfor
#endfor
#else
#for r in ROWS
        let weight_{r} = scales[row_{r}];
#for q in QUADS
        let share_{r}_{q} = weight_{r} * term_of(score_{r}_{q}, vec4f(offset_{r}));
#endfor
#endfor
#endif
        for (var k = 0u; k < D; k++) {
#for q in QUADS
            let other_{q} = other_place(place, quad + {q}u, k);
            let precision_{q} = other_precision(place, quad + {q}u, k);
#endfor
#for r in ROWS
            if has_row(place, {r}u) {
                let own = places[k * job.stride + row_{r}];
                var gaps = vec4f();
                var squares = vec4f();
#for q in QUADS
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
#for q in QUADS
            peaks = max(peaks, score_{r}_{q});
#endfor
            let peak = max(max(peaks.x, peaks.y), max(peaks.z, peaks.w));
            var terms = vec4f();
#for q in QUADS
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
#if BY_COLUMNS
        sums[place.output + D * job.stride + row_{r}] += state_{r}.y;
#endif
#else
        add_state(place.output + row_{r}, state_{r}.x, state_{r}.y);
#endif
    }
#endfor
}
