// The pair kernel: for each row i, Σ_j 2^s_ij as (shift, sum), with
// s_ij = b_j − Σ_k h_jk (x_ik − m_jk)². Without OWN_SD, h is 1.
// A quad's fields are b, then m, then h. One running maximum serves QUADS quads.
//
// With UNSHIFTED it keeps no maximum, and writes the sum alone. The pass with RESCUES takes those
// sums, and loops only in the threads where one has left the range in which it is exact.

#include "shared/pairs.wgsl"

@group(0) @binding(2) var<storage, read> points: array<f32>;
@group(0) @binding(3) var<storage, read> unshifted: array<f32>;
@group(0) @binding(4) var<storage, read_write> sums: array<f32>;

// 2²⁶ terms that underflowed are less than 2⁻²⁰ of a sum above 2⁻⁸⁰.
fn stands(row: u32) -> bool {
    return RESCUES == 1u && unshifted[row] > 0x1p-80f && unshifted[row] < 0x1p80f;
}

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let place = place_of(group, local);
    var span = split_span(group);
#for r in ROWS
    let row_{r} = own_row(place, {r}u);
#for k in D
    let x_{r}_{k} = points[{k}u * job.stride + row_{r}];
#endfor
    var shift_{r} = LOG_ZERO;
    var sum_{r} = 0.0;
#endfor
#if RESCUES
    var all_stand = true;
#for r in ROWS
    all_stand &= stands(row_{r});
#endfor
    span.y = select(span.y, span.x, all_stand);
#endif

    for (var quad = span.x; quad < span.y; quad += QUADS) {
        stage(place.first_quad, span.x, quad, span.y, local);
        var gap: vec4f;
#for q in QUADS
        let bias_{q} = field(place, quad + {q}u, 0u);
#for r in ROWS
        var score_{r}_{q} = bias_{q};
#endfor
#for k in D
        let mean_{q}_{k} = mean_of(place, quad + {q}u, {k}u);
#if OWN_SD
        let precision_{q}_{k} = field(place, quad + {q}u, FIELDS - D + {k}u);
#endif
#for r in ROWS
        gap = x_{r}_{k} - mean_{q}_{k};
#if OWN_SD
        score_{r}_{q} -= gap * precision_{q}_{k} * gap;
#else
        score_{r}_{q} -= gap * gap;
#endif
#endfor
#endfor
#endfor
#for r in ROWS
#if UNSHIFTED
        sum_{r} += sum_of(exp2(score_{r}_0));
#else
        {
            var peaks = score_{r}_0;
#for q in QUADS
            peaks = max(peaks, score_{r}_{q});
#endfor
            let peak = max(max(max(peaks.x, peaks.y), max(peaks.z, peaks.w)), shift_{r});
            var terms = vec4f();
#for q in QUADS
            terms += exp2(score_{r}_{q} - peak);
#endfor
            sum_{r} = sum_{r} * exp2(shift_{r} - peak) + sum_of(terms);
            shift_{r} = peak;
        }
#endif
#endfor
    }

#for r in ROWS
    if has_row(place, {r}u) {
#if UNSHIFTED
        add_sum(row_{r}, 0u, sum_{r});
#else
        if stands(row_{r}) {
            let parts = frexp(unshifted[row_{r}]);
            sums[row_{r}] = f32(parts.exp);
            sums[row_{r} + job.stride] = parts.fract;
        } else {
            add_state(place.output + row_{r}, shift_{r}, sum_{r});
        }
#endif
    }
#endfor
}
