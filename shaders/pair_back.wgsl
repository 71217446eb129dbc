// The pair kernel's adjoint, from the terms E_ij of shared/scores.wgsl. A gap is the other side's point less the thread's own.
//
// By rows, `offsets` has the shifts. It gives Σ_j E h gap and Σ_j E, for renormalise.wgsl.
// BY_COLUMNS, `offsets` has b and `extras` h. With Q = g_i E, it gives Σ_i Q, Σ_i Q gap and with OWN_SD Σ_i Q gap².
// With TILTED, a pair's weight is g_i + t_i·(m_j − x_i) in both, and by rows `weights` has g and `extras` t.

#include "shared/pairs.wgsl"

// A whole bundle stays in registers from its scores to its sums, so a wide state takes one row at a time.
#if SINGLY
alias Bundle = f32;

fn added(sum: f32, terms: Bundle, factors: Bundle) -> f32 {
    return sum + terms * factors;
}
#else
alias Bundle = vec4f;

fn added(sum: f32, terms: Bundle, factors: Bundle) -> f32 {
    return sum + terms.x * factors.x + terms.y * factors.y + terms.z * factors.z + terms.w * factors.w;
}
#endif

const FIRST_POINT = 1u + BY_COLUMNS;
const FIRST_EXTRA = FIRST_POINT + D;
const FIRST_GAP = BY_COLUMNS * (D + 1u);
// 1/(2 ln 2).
const DIRECT = 0.72134752;

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let place = place_of(group, local);
    var span = split_span(group);
    let has_dots = takes_dots(wide_marks[place.lane]);
    let gain = select(1.0, 2.0, has_dots);
#for r in ROWS
    let row_{r} = own_row(place, {r}u);
    let weight_{r} = weights[row_{r}];
    var square_{r} = 0.0;
    var total_{r} = 0.0;
#for k in D
    let point_{r}_{k} = gain * points[{k}u * job.stride + row_{r}];
    square_{r} += point_{r}_{k} * point_{r}_{k};
    var gaps_{r}_{k} = 0.0;
#if OWN_EXTRAS
    let extra_{r}_{k} = extras[{k}u * job.stride + row_{r}];
    var squares_{r}_{k} = 0.0;
#endif
#endfor
    let offset_{r} = select(lift_of(offsets[row_{r}]), offsets[row_{r}], BY_COLUMNS == 1u) - select(0.0, 0.25 * square_{r}, has_dots);
#endfor

#if TILE
    for (; span.x < span.y; span.x += TILE)
#endif
    {
        let run = stage(place.first_bundle, span.x, span.y, local);
#for dots in FORMS
        let end_{dots} = select(run.x, run.y, u32(has_dots) == {dots}u);
        for (var at = run.x; at < end_{dots}; at += VECTORS) {
#for v in VECTORS
            let vector_{v} = vector_at(at + {v}u);
#endfor
            let fields = array(
#for v in VECTORS
#if SINGLY
                vector_{v}.x, vector_{v}.y, vector_{v}.z, vector_{v}.w,
#else
                vector_{v},
#endif
#endfor
            );
#for r in ROWS
            {
                var score = offset_{r} + fields[0];
#if BY_COLUMNS
                var weight = fields[1];
#else
                var weight = Bundle(select(1.0, weight_{r}, TILTED == 1u));
#endif
#for k in D
#if {dots}
                // The thread's own point is taken off after the loop.
                let pull_{k} = fields[FIRST_POINT + {k}u];
                score += point_{r}_{k} * pull_{k};
#else
                let gap_{k} = fields[FIRST_POINT + {k}u] - point_{r}_{k};
#if OWN_SD
#if BY_COLUMNS
                let pull_{k} = gap_{k};
                score -= gap_{k} * extra_{r}_{k} * gap_{k};
#else
                let pull_{k} = gap_{k} * fields[FIRST_EXTRA + {k}u];
                score -= pull_{k} * gap_{k};
#endif
#else
                let pull_{k} = gap_{k};
                score -= gap_{k} * gap_{k};
#endif
#if TILTED
#if BY_COLUMNS
                weight -= fields[FIRST_EXTRA + {k}u] * gap_{k};
#else
                weight += extra_{r}_{k} * gap_{k};
#endif
#endif
#endif
#endfor
                let term = exp2(min(score, Bundle()));
                let share = weight * term;
                total_{r} = added(total_{r}, select(term, share, BY_COLUMNS == 1u), Bundle(1.0));
#for k in D
                gaps_{r}_{k} = added(gaps_{r}_{k}, share, pull_{k});
#if BY_COLUMNS
#if OWN_SD
                squares_{r}_{k} = added(squares_{r}_{k}, share * pull_{k}, pull_{k});
#endif
#if TILTED
                gaps_{r}_{k} = added(gaps_{r}_{k}, DIRECT * term, fields[FIRST_EXTRA + {k}u]);
#endif
#endif
#endfor
            }
#endfor
        }
#endfor
    }

#for r in ROWS
    if has_row(place, {r}u) {
        let at = place.output + row_{r};
        let own_share = select(0.0, 0.5 * total_{r}, has_dots);
        add_sum(at, D, total_{r});
#for k in D
        add_sum(at, FIRST_GAP + {k}u, gaps_{r}_{k} - own_share * point_{r}_{k});
#if BY_COLUMNS
#if OWN_SD
        add_sum(at, FIRST_GAP + D + {k}u, squares_{r}_{k});
#endif
#endif
#endfor
    }
#endfor
}
