use super::{Case, Check, USUAL, agree};
use crate::graph::Op;

#[test]
fn matrix_products_and_their_adjoints_agree_over_ragged_sizes() {
    for (lanes, rows, inner, width) in [(1, 1, 2, 2), (3, 5, 25, 25), (2, 37, 3, 97), (1, 1031, 88, 17)] {
        let mut case = Case::new(lanes, rows);
        let (v, matrix) = (case.random(inner, |z| z), case.param(inner * width));
        let product = case.graph.linear(v, matrix);
        let oracle = case.check(&format!("{rows} × {inner} × {width}"), &[product], USUAL);
        let entry = |e: usize| {
            (0..inner)
                .map(|k| case.values(v)[e / width * inner + k] * case.values(matrix)[k * width + e % width])
                .sum()
        };
        agree(
            "the plain product",
            &oracle[..1],
            &[(0..lanes * rows * width).map(entry).collect()],
            Check { tolerance: 1e-13, ..USUAL },
        );
    }
}

#[test]
fn gathers_and_averages_and_their_adjoints_agree_over_ragged_sizes() {
    // In the last, one parent has more children than lavapipe has loop iterations.
    for (lanes, rows, width, gpus) in
        [(1, 1, 1, 4), (7, 5, 3, 4), (2, 1500, 9, 4), (1, 2777, 2, 4), (1, 150_001, 9, 1)]
    {
        let mut case = Case::new(lanes, rows);
        case.draw_ancestors();
        let x = case.random(width, |z| z + 1.0);
        let outputs = [Op::Gather, Op::Average].map(|op| case.graph.across(op, x));
        let held = case.graph.hold(x);
        let first = case.graph.across(Op::First, held);
        let oracle = case.check(
            &format!("gather {lanes} × {rows} × {width}"),
            &[outputs[0], outputs[1], first],
            Check { tolerance: 1e-4, gpus, ..USUAL },
        );
        let at = |e: usize, row: usize| case.values(x)[(e / width / rows * rows + row) * width + e % width];
        for e in (0..lanes * rows * width).step_by(1 + rows / 50) {
            assert_eq!((oracle[0][e], oracle[2][e]), (at(e, case.indices[e / width] as usize), at(e, 0)));
            assert!(
                (oracle[1][e] - (0..rows).map(|row| at(e, row)).sum::<f64>() / rows as f64).abs() < 1e-12
            );
        }
    }
}
