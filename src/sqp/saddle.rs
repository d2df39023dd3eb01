//! The look for a way down from a stationary point.
//!
//! The candidates are the free directions that have no positive curvature, and those that leave a constraint whose
//! multiplier is about 0. The other free directions follow each of them to their own least value.

use super::model::QuadraticModel;
use super::path::{Path, Trial, measure_noise};
use super::problem::LocalProblem;
use super::step::Step;
use crate::linalg::{Curvature, add_scaled, dot, finite_product, largest};

/// A multiplier is about 0 if, over the variables' radii, it costs less than this share of the objective's terms.
const WEAK: f64 = 1e-6;
/// The sweeps of coordinate descent over the candidates.
const SWEEPS: usize = 200;
const SEEDS: u64 = 3;
/// The first length is one that would gain at least this share of the objective.
const VISIBLE: f64 = 1e-3;
/// Each further length is this share of the last.
const SHORTER: f64 = 0.25;
/// A saddle of higher order, as 0 is for `x y z`, shows only in values. So many lengths are tried whatever the model says.
const BLIND_TRIALS: i32 = 3;
const MAX_TRIALS: i32 = 24;

struct Candidate {
    /// Its relative length is 1.
    vector: Vec<f64>,
    slope: f64,
    /// -1, or 0 if it leaves a constraint.
    least_weight: f64,
}

/// A point that is better by more than the rule allows, if there is one along the candidates. `step` is the model's.
pub fn escape(problem: &mut dyn LocalProblem, model: &QuadraticModel, step: &Step) -> Option<Trial> {
    let candidates = candidates(model);
    let mut hessian = problem.hessian(&model.at.x, &step.y);
    let row = |own: &Candidate| {
        let image = finite_product(&mut *hessian, &own.vector);
        candidates.iter().map(|other| dot(&other.vector, &image)).collect()
    };
    let matrix: Vec<Vec<_>> = candidates.iter().map(row).collect();
    drop(hessian);

    let mut noise = None;
    for seed in (0..SEEDS).filter(|_| !candidates.is_empty()) {
        let (weights, curvature) = least_curvature(&candidates, &matrix, seed);
        let mut direction = vec![0.0; model.at.x.len()];
        candidates.iter().zip(weights).for_each(|(own, weight)| add_scaled(&mut direction, weight, &own.vector));
        let path = Path { model, step, direction: &direction };
        let least = model.scales.allowed();
        let first = if curvature < 0.0 { (VISIBLE * model.at.value.abs() / -curvature).sqrt().max(1.0) } else { 1.0 };
        let lengths = (0..MAX_TRIALS).map(|k| (k, first * SHORTER.powi(k)));
        let lengths = lengths.take_while(|&(k, length)| -0.5 * curvature * length * length > least || k < BLIND_TRIALS);
        // A length that a tiny curvature has made huge is no guide, so the blind ones begin at the radii.
        let blind = (0..BLIND_TRIALS).filter(|_| first > 1.0).map(|k| SHORTER.powi(k));
        for length in lengths.map(|(_, length)| length).chain(blind).filter(|_| largest(&direction) > 0.0) {
            let Some(trial) = path.trial(problem, length).filter(|trial| trial.fall > least) else { continue };
            // Far along a flat direction the values are noisier than here.
            let margin = *noise.get_or_insert_with(|| measure_noise(problem, model)) * length.max(1.0).powi(2);
            if trial.fall > model.scales.allowed_at_last(margin) {
                return Some(trial);
            }
        }
    }
    None
}

fn candidates(model: &QuadraticModel) -> Vec<Candidate> {
    let QuadraticModel { basis, free_count, scales, at, .. } = model;
    let candidate = |vector: &Vec<f64>, least_weight| {
        let vector = model.at_radius(&basis.conjugate(vector.clone(), *free_count));
        Candidate { slope: dot(&vector, &at.gradient), vector, least_weight }
    };
    let free = basis.directions[..*free_count].iter().filter(|direction| direction.curvature != Curvature::Positive);
    let releases = model.releases.iter().map(|release| candidate(&release.vector, 0.0));
    let weak = releases.filter(|own| own.slope <= WEAK * at.value.abs().max(scales.quadratic_terms));
    free.map(|direction| candidate(&direction.vector, -1.0)).chain(weak).collect()
}

/// Weights of at most 1 at which the quadratic form is low, by coordinate descent from a random start, and its value.
fn least_curvature(candidates: &[Candidate], matrix: &[Vec<f64>], seed: u64) -> (Vec<f64>, f64) {
    let mut random = fastrand::Rng::with_seed(seed);
    // The first two starts have every weight of one sign, where that is allowed.
    let mut start = |own: &Candidate| {
        let is_negative = own.least_weight < 0.0 && (seed == 1 || (seed > 1 && random.bool()));
        (0.5 + 0.5 * random.f64()) * if is_negative { -1.0 } else { 1.0 }
    };
    let mut weights: Vec<_> = candidates.iter().map(&mut start).collect();
    let form = |weights: &[f64]| matrix.iter().zip(weights).map(|(row, own)| own * dot(row, weights)).sum::<f64>();
    for _ in 0..SWEEPS {
        let before = weights.clone();
        for (k, &Candidate { least_weight, .. }) in candidates.iter().enumerate() {
            let diagonal = matrix[k][k];
            let pull = dot(&matrix[k], &weights) - diagonal * weights[k];
            let value = |weight: f64| weight * (0.5 * diagonal * weight + pull);
            let inside = if diagonal > 0.0 { (-pull / diagonal).clamp(least_weight, 1.0) } else { weights[k] };
            let lower = |best: f64, other: f64| if value(other) < value(best) { other } else { best };
            weights[k] = [inside, least_weight, 1.0].into_iter().fold(weights[k], lower);
        }
        if weights == before {
            break;
        }
    }
    let curvature = form(&weights);
    (weights, curvature)
}
