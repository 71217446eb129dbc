use std::f64::consts::LOG2_E;

use super::{Case, Check, USUAL, agree};
use crate::backend::trial::mixture::{Cloud, Mixture, ORDINARY};
use crate::graph::{Id, Reach};

const PAIR: Check = Check { tolerance: 2e-4, ..USUAL };

impl Mixture {
    /// The value, and the adjoints of the operands given `adjoint`, straight from the formulas.
    fn plainly(&self, adjoint: &[f64], shifts: Option<usize>) -> Vec<Vec<f64>> {
        let (n, d) = (self.case.frame.rows, self.case.graph[self.operands[0]].width);
        let [x, bias, mean] = [0, 1, 2].map(|at| self.case.values(self.operands[at]));
        let h = |at: usize| self.operands.get(3).map_or(1.0, |&id| self.case.values(id)[at]);
        let mut out = [bias.len(), x.len(), bias.len(), x.len(), x.len()].map(|len| vec![0.0; len]);
        for (i, adjoint) in adjoint.iter().enumerate() {
            let first = i / n * n;
            let column = |l: usize| {
                first + (i - first + shifts.map_or(l, |_| self.case.indices[first + l] as usize)) % n
            };
            let columns: Vec<usize> = (0..shifts.unwrap_or(n)).map(column).collect();
            let gap = |j: usize, k: usize| x[i * d + k] - mean[j * d + k];
            let scores: Vec<f64> = columns
                .iter()
                .map(|&j| bias[j] - (0..d).map(|k| h(j * d + k) * gap(j, k).powi(2)).sum::<f64>())
                .collect();
            let peak = scores.iter().copied().fold(f64::MIN, f64::max);
            let sum: f64 = scores.iter().map(|score| (score - peak).exp2()).sum();
            out[0][i] = peak + sum.ln() * LOG2_E;
            for (&j, score) in columns.iter().zip(scores) {
                let share = adjoint * (score - peak).exp2() / sum;
                out[2][j] += share;
                for k in 0..d {
                    out[1][i * d + k] -= 2.0 * share * h(j * d + k) * gap(j, k);
                    out[3][j * d + k] += 2.0 * share * h(j * d + k) * gap(j, k);
                    out[4][j * d + k] -= share * gap(j, k).powi(2);
                }
            }
        }
        out[..1 + self.operands.len()].to_vec()
    }

    fn check(&mut self, name: &str, shifts: Option<usize>, options: Check) {
        let value = self.value(shifts.map_or(Reach::All, Reach::Band));
        let oracle = self.case.check(name, &[value], options);
        let adjoint = self.case.values.last().unwrap().1.clone();
        agree(
            &format!("{name}, the oracle"),
            &oracle,
            &self.plainly(&adjoint, shifts),
            Check { tolerance: 1e-9, ..USUAL },
        );
    }
}

fn both_forms(lanes: usize, n: usize, d: usize, cloud: Cloud, options: Check) {
    for own_sd in [false, true] {
        Mixture::new(lanes, n, d, own_sd, cloud).check(
            &format!("{lanes} × {n} × {d}, own sd {own_sd}, {cloud:?}"),
            None,
            options,
        );
    }
}

#[test]
fn the_pair_kernel_agrees_on_few_particles() {
    for (lanes, n, d) in [(1, 1, 1), (37, 3, 2), (5, 13, 9)] {
        both_forms(lanes, n, d, ORDINARY, PAIR);
    }
}

#[test]
fn the_pair_kernel_agrees_on_many_particles() {
    for (lanes, n, d) in [(2, 331, 1), (1, 601, 5)] {
        both_forms(lanes, n, d, ORDINARY, PAIR);
    }
}

#[test]
fn the_pair_kernel_agrees_on_wide_states() {
    for (lanes, n, d) in [(1, 301, 67), (3, 2, 256)] {
        both_forms(lanes, n, d, ORDINARY, PAIR);
    }
    // Its loops over the coordinates would pass lavapipe's limit in one dispatch.
    Mixture::new(1, 1100, 1024, false, ORDINARY).check(
        "the widest state",
        None,
        Check { gpus: 1, runs: 1, ..PAIR },
    );
}

#[test]
fn the_cpu_agrees_at_every_small_size() {
    for n in (1..=35).chain([127, 129, 2049]) {
        for d in [1, 2, 3, 7, 8, 16, 17, 33].into_iter().filter(|&d| n < 2000 || d <= 3) {
            both_forms(2, n, d, ORDINARY, Check { gpus: 0, ..PAIR });
        }
    }
}

#[test]
fn the_cpu_agrees_where_rows_and_columns_are_only_partly_near_the_centre() {
    // Some tiles are near and some not, and some columns' terms can underflow. Raised biases come near the overflow.
    for (n, d) in [(257, 1), (259, 2), (258, 3), (301, 4), (263, 6), (130, 13)] {
        for (centre, width, raised) in [(0.0, 1.0, 0.0), (0.0, 3.5, 0.0), (5.5, 0.5, 32.0), (2.0, 2.0, -30.0)]
        {
            let cloud = Cloud { centre: centre / (d as f64).sqrt(), width, distance: 0.0 };
            let mut mixture = Mixture::new(1, n, d, false, cloud);
            mixture.case.values[1].1.iter_mut().for_each(|bias| *bias = f64::from(*bias as f32 + raised));
            mixture.check(&format!("{n} × {d}, {cloud:?}"), None, Check { gpus: 0, ..PAIR });
        }
    }
}

#[test]
fn the_pair_kernel_agrees_far_from_zero_and_thousands_of_sds_wide() {
    for cloud in [
        Cloud { centre: 1e5, ..ORDINARY },
        Cloud { width: 5e3, ..ORDINARY },
        Cloud { width: 9.0, ..ORDINARY },
    ] {
        both_forms(1, 601, 5, cloud, PAIR);
        both_forms(2, 331, 1, cloud, PAIR);
    }
}

#[test]
fn a_component_beyond_every_row_s_reach_has_no_adjoint() {
    for (n, d, own_sd) in [(5, 1, false), (13, 3, true), (331, 1, false), (301, 5, false), (301, 2, true)] {
        let mut mixture = Mixture::new(1, n, d, own_sd, ORDINARY);
        mixture.case.values[2].1[..d].fill(2_f64.powi(55));
        let value = mixture.value(Reach::All);
        let found = mixture.case.check("a far component", &[value], PAIR);
        assert!(found[2][0] == 0.0 && found[3][..d].iter().all(|&adjoint| adjoint == 0.0), "{n} × {d}");
    }
}

#[test]
fn sums_that_underflow_or_overflow_with_no_shift_are_rescued() {
    // Sums near 2⁻⁸⁰, near 2⁸⁰ and near the overflow, each with rows on both sides.
    for (distance, raised, edge) in [(4.0, 0.0, -80.0), (0.0, 80.0, 80.0), (5.0, 250.0, 128.0)] {
        let mut mixture = Mixture::new(1, 601, 5, false, Cloud { distance, width: 0.3, ..ORDINARY });
        mixture.case.change(mixture.operands[1], |bias| bias + raised);
        let values = &mixture.plainly(&[0.0; 601], None)[0];
        assert!((10..590).contains(&values.iter().filter(|&&value| value > edge).count()));
        mixture.check("rescued", None, PAIR);
    }
}

#[test]
fn shares_sum_to_one_far_from_every_component() {
    for (n, d, own_sd) in [(601, 5, false), (601, 5, true), (301, 67, false), (13, 9, true)] {
        // The points are near 0 and the scores near −1e7, where f32 resolves no fraction.
        let mut mixture =
            Mixture::new(1, n, d, own_sd, Cloud { centre: -1500.0, width: 1e-3, distance: 1500.0 });
        let outputs = mixture.value_and_mean_share();
        let oracle = mixture.case.check("shares", &outputs, Check { adjoints: false, ..USUAL });
        assert!((oracle[1][0] - 1.0).abs() < 1e-9);
    }
}

#[test]
fn the_adjoint_does_not_need_the_forward_pass_s_rounding() {
    // The forward pass has the coordinates in reverse, as a compiler that reorders sums might.
    for (n, d, own_sd, reach) in [
        (601, 5, false, Reach::All),
        (601, 5, true, Reach::All),
        (301, 67, false, Reach::All),
        (601, 5, true, Reach::Band(290)),
    ] {
        for sds in [1e3, 3e3, 1e5] {
            let distance = sds / (d as f64).sqrt();
            let mut mixture =
                Mixture::new(1, n, d, own_sd, Cloud { centre: -distance, width: sds / 100.0, distance });
            mixture.case.indices = (0..n as u32).collect();
            let reversed = |&id: &Id| {
                let width = mixture.case.graph[id].width;
                let values =
                    mixture.case.values(id).chunks(width).flat_map(|row| row.iter().rev().copied()).collect();
                mixture.case.given(width, values)
            };
            let operands: Vec<Id> = mixture.operands.iter().map(reversed).collect();
            let (ones, graph) = (mixture.case.given(1, vec![1.0; n]), &mut mixture.case.graph);
            let forward =
                graph.log2_mixture(operands[0], operands[1], operands[2], operands.get(3).copied(), reach);
            let shares = graph.mixture_adjoints(&mixture.operands, reach, graph[forward].args[1], ones);
            let mean_share = graph.across(crate::graph::Op::Average, shares[1]);
            let prepared = mixture.case.prepare(&[mean_share], false);
            for (tuning, gpu) in &super::GPUS[..4] {
                let found = mixture
                    .case
                    .run(&prepared, &mut mixture.case.machine_on(gpu, &prepared).unwrap())
                    .unwrap();
                assert!((found[0][0] - 1.0).abs() < 1e-5, "{tuning}, d = {d}, {sds} sds: {}", found[0][0]);
            }
        }
    }
}

#[test]
fn a_lane_takes_the_dot_form_whatever_its_neighbours_do() {
    // One cloud, at 0 in one lane and far from it in the other.
    let (n, d) = (601, 5);
    let results = [0, 1].map(|wide| {
        let mut mixture = Mixture::new(2, n, d, false, ORDINARY);
        for at in [0, 2] {
            let values = &mut mixture.case.values[at].1;
            values.copy_within(..n * d, n * d);
            values[wide * n * d..][..n * d].iter_mut().for_each(|x| *x = f64::from(*x as f32 + 1e4));
        }
        mixture.case.values[1].1.copy_within(..n, n);
        mixture.check("one wide lane", None, PAIR);
        let value = mixture.value(Reach::All);
        let prepared = mixture.case.prepare(&[value], false);
        let run = |(_, gpu): &(_, _)| {
            mixture.case.run(&prepared, &mut mixture.case.machine_on(gpu, &prepared).unwrap())
        };
        super::GPUS.iter().map(|gpu| run(gpu).unwrap().remove(0)).collect::<Vec<_>>()
    });
    for (first, second) in results[0].iter().zip(&results[1]) {
        assert!(first[..n] == second[n..] && first[n..] == second[..n]);
    }
}

#[test]
fn no_loop_is_cut_short_above_seventy_thousand_particles() {
    let (n, mut case) = (70_001, Case::new(1, 70_001));
    // Every pair counts alike, so a loop that stops early loses its share of both sums.
    let [x, bias, mean, ones] = [1.0, -20.0, 0.0, 1.0].map(|value| case.given(1, vec![value; n]));
    let value = case.graph.log2_mixture(x, bias, mean, None, Reach::All);
    let adjoints = case.graph.reverse(crate::graph::Level::Particle, &[(value, ones)], &|_| true).inputs;
    let outputs: Vec<Id> = [value].into_iter().chain(adjoints.iter().rev().map(|&(_, id)| id)).collect();
    let prepared = case.prepare(&outputs, false);
    let found = case.run(&prepared, &mut case.machine_on(&super::GPUS[0].1, &prepared).unwrap()).unwrap();
    agree(
        "70,001 particles",
        &found,
        &[(n as f64).log2() - 21.0, -2.0, 1.0, 2.0].map(|value| vec![value; n]),
        Check { tolerance: 1e-4, ..USUAL },
    );
}

#[test]
fn the_banded_kernel_agrees() {
    for (lanes, n, d, shifts, own_sd) in [(3, 5, 2, 2, false), (1, 601, 3, 290, true)] {
        let mut mixture = Mixture::new(lanes, n, d, own_sd, Cloud { width: 10.0, ..ORDINARY });
        mixture.case.indices = (0..lanes * n).map(|at| ((at * 7 + at / n) % n) as u32).collect();
        mixture.check(&format!("band {n} × {shifts}"), Some(shifts), PAIR);
    }
}

#[test]
fn half_precision_operands_are_packed_without_further_loss() {
    for (n, d, own_sd) in [(131, 1, false), (131, 5, true), (41, 67, false)] {
        let mut mixture = Mixture::new(2, n, d, own_sd, ORDINARY);
        mixture.round_to_half();
        let value = mixture.value(Reach::All);
        mixture.case.check("half", &[value], Check { adjoints: false, ..USUAL });
    }
}

#[test]
fn the_transport_plan_has_its_marginals_and_keeps_the_weighted_mean() {
    for (lanes, n, d, gpus) in [(3, 5, 2, 1), (1, 290, 3, usize::MAX)] {
        let mut case = Case::new(lanes, n);
        let weights: Vec<f64> = case.normals(lanes * n).iter().map(|z| z.exp()).collect();
        let weights: Vec<f64> = weights
            .chunks(n)
            .flat_map(|lane| lane.iter().map(|weight| weight / lane.iter().sum::<f64>()))
            .collect();
        let (x, log_weights) = (
            case.random(d, |z| 3.0 + 2.0 * z),
            case.given(1, weights.iter().map(|weight| weight.ln()).collect()),
        );
        let moved = case.graph.transport(x, log_weights, n, 0.5, 1e-5);
        let oracle = case.check("transport", &[moved], Check { tolerance: 1e-3, gpus, runs: 1, ..USUAL });
        for ((x, weights), moved) in
            case.values(x).chunks(n * d).zip(weights.chunks(n)).zip(oracle[0].chunks(n * d))
        {
            let plan = plain_plan(x, weights, d);
            for k in 0..d {
                let mean: f64 = (0..n).map(|j| weights[j] * x[j * d + k]).sum();
                assert!(((0..n).map(|i| moved[i * d + k]).sum::<f64>() / n as f64 - mean).abs() < 1e-4);
                (0..n).for_each(|i| {
                    assert!(
                        (moved[i * d + k]
                            - (0..n).map(|j| n as f64 * plan[i][j] * x[j * d + k]).sum::<f64>())
                        .abs()
                            < 1e-3
                    )
                });
            }
        }
    }
}

/// The plan with rows of 1/N and columns of `weights`, by scaling the whole matrix.
fn plain_plan(x: &[f64], weights: &[f64], d: usize) -> Vec<Vec<f64>> {
    let n = weights.len();
    let moment = |k: usize, power: i32| (0..n).map(|i| x[i * d + k].powi(power)).sum::<f64>() / n as f64;
    let scale = d as f64 * (0..d).map(|k| moment(k, 2) - moment(k, 1).powi(2)).fold(0.0, f64::max);
    let cost =
        |i: usize, j: usize| 0.5 * (0..d).map(|k| (x[i * d + k] - x[j * d + k]).powi(2)).sum::<f64>() / scale;
    let mut plan: Vec<Vec<f64>> =
        (0..n).map(|i| (0..n).map(|j| (-cost(i, j) / 0.5).exp()).collect()).collect();
    for _ in 0..200 {
        for (j, weight) in weights.iter().enumerate() {
            let sum: f64 = plan.iter().map(|row| row[j]).sum();
            plan.iter_mut().for_each(|row| row[j] *= weight / sum);
        }
        for row in &mut plan {
            let sum: f64 = row.iter().sum();
            row.iter_mut().for_each(|entry| *entry /= sum * n as f64);
        }
    }
    plan
}
