// The pair kernel: for each row i, Σ_j 2^s_ij as (shift, sum), with
// s_ij = b_j − Σ_k h_jk (x_ik − m_jk)². Without OWN_SD, h is 1.
// A quad's fields are b, then m, then h. One running maximum serves QUADS quads.

#include "shared/pairs.wgsl"

@group(0) @binding(2) var<storage, read> points: array<f32>;
@group(0) @binding(3) var<storage, read_write> sums: array<f32>;

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let place = place_of(group, local);
    let span = split_span(group);
#for r in ROWS
    let row_{r} = own_row(place, {r}u);
#for k in D
    let x_{r}_{k} = points[{k}u * job.stride + row_{r}];
#endfor
    var shift_{r} = LOG_ZERO;
    var sum_{r} = 0.0;
#endfor

    for (var quad = span.x; quad < span.y; quad += QUADS) {
        stage(place.first_quad, span.x, quad, span.y, local);
#for q in QUADS
        let bias_{q} = field(place, quad + {q}u, 0u);
#for k in D
        let mean_{q}_{k} = mean_of(place, quad + {q}u, {k}u);
#if OWN_SD
        let precision_{q}_{k} = field(place, quad + {q}u, FIELDS - D + {k}u);
#endif
#endfor
#endfor
#for r in ROWS
        {
            var peaks = vec4f(LOG_ZERO);
            var gap: vec4f;
#for q in QUADS
            var score_{q} = bias_{q};
#for k in D
            gap = x_{r}_{k} - mean_{q}_{k};
#if OWN_SD
            score_{q} -= gap * precision_{q}_{k} * gap;
#else
            score_{q} -= gap * gap;
#endif
#endfor
            peaks = max(peaks, score_{q});
#endfor
            let peak = max(max(max(peaks.x, peaks.y), max(peaks.z, peaks.w)), shift_{r});
            var terms = vec4f();
#for q in QUADS
            terms += exp2(score_{q} - peak);
#endfor
            sum_{r} = sum_{r} * exp2(shift_{r} - peak) + sum_of(terms);
            shift_{r} = peak;
        }
#endfor
    }

#for r in ROWS
    if has_row(place, {r}u) {
        add_state(place.output + row_{r}, shift_{r}, sum_{r});
    }
#endfor
}
