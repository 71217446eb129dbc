// The pair kernel's adjoint by rows: Σ_j Q_ij h_jk (m_jk − x_ik), with Q_ij = g_i·2^(s_ij − shift_i).
// With TILTED, row i's weight is g_i + t_i·(m_j − x_i). A quad's fields are b, then m, then h.

#include "shared/pairs.wgsl"

@group(0) @binding(2) var<storage, read> points: array<f32>;
@group(0) @binding(3) var<storage, read> state: array<f32>;
@group(0) @binding(4) var<storage, read> weights: array<f32>;
@group(0) @binding(5) var<storage, read> tilts: array<f32>;
@group(0) @binding(6) var<storage, read_write> sums: array<f32>;

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let place = place_of(group, local);
    let span = split_span(group);
#for r in ROWS
    let row_{r} = own_row(place, {r}u);
    let shift_{r} = state[row_{r}];
    let weight_{r} = weights[row_{r}];
#for k in D
    let x_{r}_{k} = points[{k}u * job.stride + row_{r}];
#if TILTED
    let tilt_{r}_{k} = tilts[{k}u * job.stride + row_{r}];
#endif
    var pull_{r}_{k} = 0.0;
#endfor
#endfor

    for (var quad = span.x; quad < span.y; quad++) {
        stage(place.first_quad, span.x, quad, span.y, local);
        let bias = field(place, quad, 0u);
#for k in D
        let mean_{k} = field(place, quad, 1u + {k}u);
#if OWN_SD
        let precision_{k} = field(place, quad, 1u + D + {k}u);
#endif
#endfor
#for r in ROWS
        {
            var score = bias;
            var weight = vec4f(weight_{r});
#for k in D
            let gap_{k} = x_{r}_{k} - mean_{k};
#if OWN_SD
            let slope_{k} = gap_{k} * precision_{k};
#else
            let slope_{k} = gap_{k};
#endif
            score -= slope_{k} * gap_{k};
#if TILTED
            weight -= tilt_{r}_{k} * gap_{k};
#endif
#endfor
            let share = weight * term_of(score, vec4f(shift_{r}));
#for k in D
            pull_{r}_{k} -= sum_of(share * slope_{k});
#endfor
        }
#endfor
    }

#for r in ROWS
    if has_row(place, {r}u) {
#for k in D
        add_sum(place.output + row_{r}, {k}u, pull_{r}_{k});
#endfor
    }
#endfor
}
