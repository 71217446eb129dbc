//! What the host does in a step, whichever device runs the rest; on one thread.

use super::{best_times, print_header, print_row};
use crate::backend::Real;
use crate::backend::cpu::implicit::Mixture;
use crate::run::resample::Resampler;
use crate::run::weights::Weights;
use crate::settings::Resampling;

const RESAMPLED: usize = 1 << 20;
const COMPONENTS: usize = 4096;

fn normals(count: usize, stream: u32, shape: impl Fn(f64) -> f64) -> Vec<f64> {
    let mut values = vec![0.0; count];
    f64::normals([1, 2], stream, 0, &mut values);
    values.into_iter().map(shape).collect()
}

fn print_resampling() {
    let logs: Vec<f32> = normals(RESAMPLED, 0, |z| -z * z).into_iter().map(f32::of).collect();
    let schemes =
        [Resampling::Systematic, Resampling::Stratified, Resampling::Multinomial, Resampling::Residual];
    let mut jobs = schemes.map(|scheme| -> Box<dyn FnMut()> {
        let (logs, mut weights, mut resampler) = (&logs, Weights::default(), Resampler::default());
        let mut ancestors = vec![0; RESAMPLED];
        weights.forgets_logs = true;
        Box::new(move || {
            weights.absorb(logs, false).expect("the weights are finite");
            resampler.resample(scheme, &weights, [3, 4], 1, &mut ancestors);
        })
    });
    print_header(&["Resampling", "ns a particle"]);
    for (scheme, seconds) in schemes.into_iter().zip(best_times(&mut jobs)) {
        print_row(&[format!("`{scheme}`"), format!("{:.1}", seconds * 1e9 / RESAMPLED as f64)]);
    }
}

fn print_implicit() {
    print_header(&["d", "Gradient, f32", "f64", "Inverse CDF, f32", "f64"]);
    for d in [1, 4] {
        let count = COMPONENTS * d;
        let (log_weights, noise) = (normals(COMPONENTS, 0, |z| -z * z), normals(count, 1, |z| z));
        let (mean, sd) = (normals(count, 2, |z| 0.6 * z), normals(count, 3, |z| (0.1 * z).exp()));
        let x: Vec<f64> = (0..count).map(|at| mean[at] + sd[at] * noise[at]).collect();
        let (mixture, out) = (Mixture { log_weights: &log_weights, mean: &mean, sd: &sd, d }, || {
            vec![0.0; COMPONENTS + 2 * count]
        });
        let mut jobs: [Box<dyn FnMut()>; 4] = [
            Box::new(|| mixture.pull_back::<f32>(&noise, &x, &mut out(), false)),
            Box::new(|| mixture.pull_back::<f64>(&noise, &x, &mut out(), false)),
            Box::new(|| mixture.invert::<f32>(&noise, &mut out(), false)),
            Box::new(|| mixture.invert::<f64>(&noise, &mut out(), false)),
        ];
        let times = best_times(&mut jobs).into_iter().map(|seconds| format!("{:.0} ms", seconds * 1e3));
        print_row(&[d.to_string()].into_iter().chain(times).collect::<Vec<_>>());
    }
}

pub(crate) fn print() {
    print_resampling();
    print_implicit();
}
