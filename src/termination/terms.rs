//! The size of the terms that have to cancel at a point, measured by moving the point a little.
//!
//! Probes need no matrix, so they work at any size. Their moves are random but seeded.

use crate::bounds::Bounds;
use crate::derivatives::Functions;
use crate::linalg::largest;

/// The share of its size by which a probe moves a variable.
const PROBE: f64 = 1e-3;
const PROBE_COUNT: u64 = 2;

/// `x` with each variable moved inside the box by about `share` of its magnitude, or of 1 if that is more.
pub fn perturbed(bounds: &Bounds, x: &[f64], share: f64, seed: u64) -> Vec<f64> {
    let size = |(j, x): (usize, &f64)| x.abs().max(1.0).min(bounds.upper[j] - bounds.lower[j]);
    probe_point(bounds, x, &x.iter().enumerate().map(size).collect::<Vec<_>>(), share, seed)
}

fn probe_point(bounds: &Bounds, x: &[f64], sizes: &[f64], share: f64, seed: u64) -> Vec<f64> {
    randomly_scaled(sizes, share, seed)
        .into_iter()
        .enumerate()
        .map(|(j, shift)| bounds.shifted(j, x[j], shift))
        .collect()
}

/// Each value times a random factor of either sign, between half of `share` and all of it.
fn randomly_scaled(values: &[f64], share: f64, seed: u64) -> Vec<f64> {
    let mut random = fastrand::Rng::with_seed(seed);
    values.iter().map(|value| value * (0.5 + 0.5 * random.f64()) * if random.bool() { share } else { -share }).collect()
}

/// The greatest finite change of each entry from `old` over the probes, divided by `share`.
fn changes(old: &[f64], share: f64, mut probe: impl FnMut(u64) -> Vec<f64>) -> Vec<f64> {
    let mut changes = vec![0.0_f64; old.len()];
    for seed in 0..PROBE_COUNT {
        for ((change, old), new) in changes.iter_mut().zip(old).zip(probe(seed)) {
            *change = change.max(Some((new - old).abs() / share).filter(|change| change.is_finite()).unwrap_or(0.0));
        }
    }
    changes
}

/// For each constraint, its magnitude plus about `sum over j of |J_ij| size_j`.
pub fn row_terms(functions: &mut Functions, x: &[f64], sizes: &[f64], rows: &[f64]) -> Vec<f64> {
    let changes = changes(rows, PROBE, |seed| {
        let mut probe = probe_point(&functions.bounds, x, sizes, PROBE, seed);
        // The terms of fixed variables cancel too, and leave their rounding behind.
        let shifts = randomly_scaled(x, PROBE, seed);
        (0..x.len()).filter(|&j| functions.bounds.is_fixed(j)).for_each(|j| probe[j] += shifts[j]);
        functions.values(&probe).rows
    });
    changes.into_iter().zip(rows).map(|(change, row)| change + row.abs()).collect()
}

/// The terms of the Lagrangian's gradient, for each variable.
pub struct GradientTerms {
    /// `|g_j|` plus about `sum over k of |H_jk| size_k`.
    pub own: Vec<f64>,
    /// Those, and about `sum over i of |J_ij y_i|`.
    pub all: Vec<f64>,
    pub greatest: f64,
}

impl GradientTerms {
    pub fn new(functions: &mut Functions, (x, y): (&[f64], &[f64]), sizes: &[f64], gradient: &[f64]) -> Self {
        let zeros = vec![0.0; x.len().max(y.len())];
        let mut own = functions.gradient(x, 1.0, &zeros[..y.len()]);
        own.iter_mut().for_each(|slope| *slope = if slope.is_finite() { slope.abs() } else { 0.0 });
        if !(functions.has_linear_rows && functions.objective_degree <= 1) {
            let probe = |seed| functions.gradient(&probe_point(&functions.bounds, x, sizes, PROBE, seed), 1.0, y);
            own.iter_mut().zip(changes(gradient, PROBE, probe)).for_each(|(own, change)| *own += change);
        }
        let of_rows =
            changes(&zeros[..x.len()], 1.0, |seed| functions.gradient(x, 0.0, &randomly_scaled(y, 1.0, seed)));
        let all: Vec<_> = own.iter().zip(of_rows).map(|(own, of_rows)| own + of_rows).collect();
        let is_inside = |&j: &usize| functions.bounds.lower[j] < x[j] && x[j] < functions.bounds.upper[j];
        let greatest = largest((0..x.len()).filter(is_inside).map(|j| all[j]));
        Self { own, all, greatest }
    }
}
