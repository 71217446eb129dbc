// The pair kernel's adjoint by columns: Σ_i Q_ij, Σ_i Q_ij (x_ik − m_jk) and, with OWN_SD,
// Σ_i Q_ij (x_ik − m_jk)². Here a thread owns columns and loops over quads of rows, whose fields
// are the shift, g, x, then with TILTED t.

#include "shared/pairs.wgsl"

@group(0) @binding(2) var<storage, read> means: array<f32>;
@group(0) @binding(3) var<storage, read> biases: array<f32>;
@group(0) @binding(4) var<storage, read> precisions: array<f32>;
@group(0) @binding(5) var<storage, read_write> sums: array<f32>;

// 1/(2 ln 2).
const DIRECT = 0.72134752;

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let place = place_of(group, local);
    let span = split_span(group);
#for r in ROWS
    let column_{r} = own_row(place, {r}u);
    let bias_{r} = biases[column_{r}];
    var total_{r} = 0.0;
#for k in D
    let mean_{r}_{k} = means[{k}u * job.stride + column_{r}];
    var gaps_{r}_{k} = 0.0;
#if OWN_SD
    let precision_{r}_{k} = precisions[{k}u * job.stride + column_{r}];
    var squares_{r}_{k} = 0.0;
#endif
#endfor
#endfor

    for (var quad = span.x; quad < span.y; quad++) {
        stage(place.first_quad, span.x, quad, span.y, local);
        let shift = field(place, quad, 0u);
        let row_weight = field(place, quad, 1u);
#for k in D
        let x_{k} = field(place, quad, 2u + {k}u);
#if TILTED
        let tilt_{k} = field(place, quad, 2u + D + {k}u);
#endif
#endfor
#for r in ROWS
        {
            var score = vec4f(bias_{r});
            var weight = row_weight;
#for k in D
            let gap_{k} = x_{k} - mean_{r}_{k};
#if OWN_SD
            score -= gap_{k} * precision_{r}_{k} * gap_{k};
#else
            score -= gap_{k} * gap_{k};
#endif
#if TILTED
            weight -= tilt_{k} * gap_{k};
#endif
#endfor
            let term = term_of(score, shift);
            let share = weight * term;
            total_{r} += sum_of(share);
#for k in D
            gaps_{r}_{k} += sum_of(share * gap_{k});
#if OWN_SD
            squares_{r}_{k} += sum_of(share * gap_{k} * gap_{k});
#endif
#if TILTED
            gaps_{r}_{k} += DIRECT * sum_of(term * tilt_{k});
#endif
#endfor
        }
#endfor
    }

#for r in ROWS
    if has_row(place, {r}u) {
        add_sum(place.output + column_{r}, D, total_{r});
#for k in D
        add_sum(place.output + column_{r}, D + 1u + {k}u, gaps_{r}_{k});
#if OWN_SD
        add_sum(place.output + column_{r}, 2u * D + 1u + {k}u, squares_{r}_{k});
#endif
#endfor
    }
#endfor
}
