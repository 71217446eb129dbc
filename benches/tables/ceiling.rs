//! The pair kernel beside this processor's own rates. A pair in d dimensions needs at least d multiply-adds and
//! one exponential.

use std::hint::black_box;
use std::sync::Arc;

use fearless_simd::prelude::*;

use super::{best_times, print_header, print_row};
use crate::backend::cpu::simd::{Isa, MAX_LANES, load, vectorized};
use crate::backend::cpu::term::Term;
use crate::backend::gpu::Gpu;
use crate::error::Result;
use crate::{pair, runs};

const PARTICLES: usize = 8192;
const DIMENSIONS: [usize; 3] = [1, 4, 25];
/// Enough independent sums to fill every multiplier, and few enough to stay in registers.
const CHAINS: usize = if cfg!(target_arch = "aarch64") { 24 } else { 12 };
const MULTIPLY_ADD_TURNS: usize = 1 << 22;
/// They stay in the first-level cache.
const EXPONENTS: usize = 256 * MAX_LANES;
const EXPONENTIAL_TURNS: usize = 1 << 14;

#[inline(always)]
fn multiply_adds<S: Simd>(simd: S) {
    let (half, mut sums) =
        (S::f32s::splat(simd, black_box(0.5)), black_box([S::f32s::splat(simd, 1.0); CHAINS]));
    for _ in 0..MULTIPLY_ADD_TURNS {
        for sum in &mut sums {
            *sum = sum.mul_add(half, half);
        }
    }
    black_box(sums.map(|sum| sum[0]));
}

/// The kernel's own exponential at its cheapest, added to a sum, with its halves overlapped.
#[inline(always)]
fn exponentials<S: Simd>(simd: S, exponents: &[f32]) {
    let (len, zero) = (S::f32s::LEN, S::f32s::splat(simd, 0.0));
    for _ in 0..EXPONENTIAL_TURNS {
        let (mut sums, mut terms) = ([zero; 2], [Term::<f32, S>::of(simd, zero); 2]);
        for pair in black_box(exponents).chunks_exact(2 * len) {
            for (r, (sum, term)) in sums.iter_mut().zip(&mut terms).enumerate() {
                *sum = term.add_to(simd, *sum, Term::<f32, S>::UNIT);
                *term = Term::of_normal(simd, load(simd, pair, r * len));
            }
        }
        black_box(sums[0] + sums[1]);
    }
}

pub(crate) fn print(gpu: &Arc<Gpu>) -> Result<()> {
    let (isa, threads) = (Isa::get(), rayon::current_num_threads());
    let mut exponents = crate::backend::cpu::Buffer::<f32>::zeros(EXPONENTS);
    exponents.iter_mut().zip(0..).for_each(|(exponent, i)| *exponent = i as f32 * -0.01);
    let mut jobs: Vec<Box<dyn FnMut()>> = vec![
        Box::new(|| drop(rayon::broadcast(|_| vectorized!(isa, simd => multiply_adds(simd))))),
        Box::new(|| {
            drop(rayon::broadcast(|_| vectorized!(isa, simd => exponentials(simd, &exponents[..EXPONENTS]))))
        }),
    ];
    for d in DIMENSIONS {
        jobs.extend(runs(&pair(PARTICLES, d, false, false), gpu)?.map(|(_, run)| run));
    }
    let seconds = best_times(&mut jobs);
    let rate = |count: usize, job: usize| count as f64 / seconds[job] / 1e9;
    let multiply_add = rate(threads * MULTIPLY_ADD_TURNS * CHAINS * isa.bits() / 32, 0);
    let exponential = rate(threads * EXPONENTIAL_TURNS * EXPONENTS, 1);
    println!("\nOn {threads} threads; the GPU is {}. Rates are in 10⁹ a second.", gpu.name());
    print_header(&[
        "Vectors",
        "Multiply-adds",
        "Exponentials",
        "d",
        "Ceiling",
        "CPU",
        "Share",
        "GPU",
        "Share",
    ]);
    for (index, d) in DIMENSIONS.into_iter().enumerate() {
        let ceiling = 1.0 / (d as f64 / multiply_add + 1.0 / exponential);
        let mut cells = vec![isa.name().into(), format!("{multiply_add:.0}"), format!("{exponential:.1}")];
        cells.extend([d.to_string(), format!("{ceiling:.2}")]);
        for device in 0..2 {
            let pairs = rate(PARTICLES * PARTICLES, 2 + 2 * index + device);
            cells.extend([format!("{pairs:.2}"), format!("{:.0}%", 100.0 * pairs / ceiling)]);
        }
        print_row(&cells);
    }
    Ok(())
}
