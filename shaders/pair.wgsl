// The pair kernel: for each row i, Σ_j 2^s_ij as (shift, sum), with
// s_ij = b_j − Σ_k h_jk (x_ik − m_jk)². Without OWN_SD, h is 1.
// A bundle has four columns. One running maximum serves BUNDLES of them. The first GROUP of a
// thread's rows loads them as it scores them, and the other groups follow.
//
// With UNSHIFTED it keeps no maximum, and writes the sum alone. The pass with RESCUES has those
// sums in `offsets`, and loops only in the threads where one has left the range in which it is exact.

#include "shared/pairs.wgsl"

// 2²⁶ terms that underflowed are less than 2⁻²⁰ of a sum above 2⁻⁸⁰.
fn stands(row: u32) -> bool {
    return RESCUES == 1u && offsets[row] > 0x1p-80f && offsets[row] < 0x1p80f;
}

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let place = place_of(group, local);
    var span = split_span(group);
    let has_dots = takes_dots(wide_marks[place.lane]);
    // The dot form keeps 2x, and −|x|² as the row's own share of every score.
    let gain = select(1.0, 2.0, has_dots);
#for r in ROWS
    let row_{r} = own_row(place, {r}u);
    var square_{r} = 0.0;
#for k in D
    let x_{r}_{k} = gain * points[{k}u * job.stride + row_{r}];
    square_{r} += x_{r}_{k} * x_{r}_{k};
#endfor
    let own_{r} = select(0.0, -0.25 * square_{r}, has_dots);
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

#if TILE
    for (; span.x < span.y; span.x += TILE)
#endif
    {
        let run = stage(place.first_bundle, span.x, span.y, local);
#for dots in FORMS
        let end_{dots} = select(run.x, run.y, u32(has_dots) == {dots}u);
        for (var at = run.x; at < end_{dots}; at += BUNDLES * VECTORS) {
            var gap: vec4f;
#for g in GROUPS
#for q in BUNDLES
#if {g}
#else
            let bias_{q} = vector_at(at + {q}u * VECTORS);
#endif
#for r in GROUP of {g}
            var score_{r}_{q} = bias_{q};
#endfor
#for k in D
#if {g}
#else
            let mean_{q}_{k} = mean_at(at + {q}u * VECTORS, {k}u);
#if OWN_SD
            let precision_{q}_{k} = vector_at(at + {q}u * VECTORS + FIELDS - D + {k}u);
#endif
#endif
#for r in GROUP of {g}
#if {dots}
            score_{r}_{q} += x_{r}_{k} * mean_{q}_{k};
#else
            gap = x_{r}_{k} - mean_{q}_{k};
#if OWN_SD
            score_{r}_{q} -= gap * precision_{q}_{k} * gap;
#else
            score_{r}_{q} -= gap * gap;
#endif
#endif
#endfor
#endfor
#endfor
#for r in GROUP of {g}
#if UNSHIFTED
#if {dots}
            score_{r}_0 += own_{r};
#endif
            sum_{r} += sum_of(exp2(score_{r}_0));
#else
            {
                var peaks = score_{r}_0;
#for q in BUNDLES
                peaks = max(peaks, score_{r}_{q});
#endfor
                let peak = max(max(max(peaks.x, peaks.y), max(peaks.z, peaks.w)), shift_{r});
                var terms = vec4f();
#for q in BUNDLES
                terms += exp2(score_{r}_{q} - peak);
#endfor
                sum_{r} = sum_{r} * exp2(shift_{r} - peak) + sum_of(terms);
                shift_{r} = peak;
            }
#endif
#endfor
#endfor
        }
#endfor
    }

#for r in ROWS
    if has_row(place, {r}u) {
#if UNSHIFTED
        add_sum(row_{r}, 0u, sum_{r});
#else
        if stands(row_{r}) {
            let parts = frexp(offsets[row_{r}]);
            sums[row_{r}] = f32(parts.exp);
            sums[row_{r} + job.stride] = parts.fract;
        } else {
            add_state(place.output + row_{r}, shift_{r} + own_{r}, sum_{r});
        }
#endif
    }
#endfor
}
