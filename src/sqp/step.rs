//! The step that gains most by the quadratic model, within the bounds and the linearised constraints.
//!
//! At a kink the gradient of one side misleads. The model is then the greatest of several planes, one for each side
//! that a search has met, as in a bundle method (Lemaréchal 1978). Its gain is small only if no way leads down.

use std::time::Instant;

use super::model::QuadraticModel;
use super::problem::Iterate;
use crate::linalg::{ActiveSlab, Projection, Slab, dot, finite_or_zero, moved};

/// The height of the planes above the first is one more variable, which needs a curvature. With this multiple of the
/// first plane's gain as its inverse, the gain is off by about a hundredth.
const HEIGHT_SCALE: f64 = 100.0;

/// The tangent plane at a point just across a kink.
pub struct Cut {
    gradient: Vec<f64>,
    /// How far it passes from the objective at the model's point.
    error: f64,
}

impl Cut {
    pub fn new(at: &Iterate, across: &Iterate) -> Self {
        let gradient: Vec<_> = across.gradient.iter().copied().map(finite_or_zero).collect();
        let error = (across.value + dot(&gradient, &moved(&at.x, -1.0, &across.x)) - at.value).abs();
        Self { gradient, error }
    }
}

pub struct Step {
    pub direction: Vec<f64>,
    /// What the model predicts. It is infinite if the subproblem was not solved.
    pub gain: f64,
    /// What the planes alone predict.
    pub linear_gain: f64,
    /// Whether a constraint that was not reached before has stopped it.
    pub is_stopped: bool,
    /// The multipliers of the rows.
    pub y: Vec<f64>,
    pub projection: Projection,
}

impl Step {
    pub fn new(model: &QuadraticModel, cuts: &[Cut], deadline: Option<Instant>) -> Self {
        let mut slopes = model.in_basis(&model.at.gradient);
        let mut projection = Projection::new(&slopes, &model.slabs, model.held(), deadline);
        if !cuts.is_empty() {
            let scale = (HEIGHT_SCALE * projection.gain).sqrt();
            let slabs = with_cuts(model, &slopes, cuts, scale);
            slopes.push(scale);
            projection = Projection::new(&slopes, &slabs, model.held().chain([model.slabs.len()]), deadline);
        }
        let len = model.at.x.len();
        let mut direction = model.combination(&projection.z);
        let mut y = vec![0.0; model.jacobian.len()];
        for &ActiveSlab { index, is_upper, multiplier } in &projection.active {
            if index < len {
                direction[index] = model.bounds.ahead(index, if is_upper { 1.0 } else { -1.0 }) - model.at.x[index];
            } else if let Some(y) = y.get_mut(index - len) {
                *y = multiplier;
            }
        }
        let linear_gain = projection.gain + 0.5 * dot(&projection.z, &projection.z);
        let gain = if projection.is_optimal && !linear_gain.is_nan() { projection.gain } else { f64::INFINITY };
        let is_new = |active: &ActiveSlab| {
            model
                .slabs
                .get(active.index)
                .is_some_and(|slab| (if active.is_upper { slab.upper } else { slab.lower }) != 0.0)
        };
        Self { direction, gain, linear_gain, is_stopped: projection.active.iter().any(is_new), y, projection }
    }
}

/// The model's slabs with one more variable, the height over `scale`, which is at least 0 and at least each cut's.
fn with_cuts(model: &QuadraticModel, slopes: &[f64], cuts: &[Cut], scale: f64) -> Vec<Slab> {
    let extended = |normal: &[f64], last: f64| [normal, &[last]].concat();
    let own = model.slabs.iter().map(|slab| Slab { normal: extended(&slab.normal, 0.0), ..*slab });
    let below_height = |rise: &[f64], upper| Slab { normal: extended(rise, -scale), lower: f64::NEG_INFINITY, upper };
    let cuts = cuts.iter().map(|cut| below_height(&moved(&model.in_basis(&cut.gradient), -1.0, slopes), cut.error));
    own.chain([below_height(&vec![0.0; slopes.len()], 0.0)]).chain(cuts).collect()
}
