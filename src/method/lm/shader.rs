//! The constants of `shaders/batch/levenberg_marquardt.wgsl`.

use super::levenberg_marquardt as lm;
use crate::gpu::Float;
use crate::linalg::MAX_INFLATION;
use crate::linalg::packed::WEAK;
use crate::options::{Options, Precision};
use crate::program::Estimator;

/// Where more steps follow in another precision or on the CPU, an attempt gets at most so many evaluations. Thousands
/// of finished ones would otherwise wait for a few.
const MAX_EARLY_EVALUATIONS: f64 = 100.0;

/// With f32 alone, the device goes on to this share of a standard error for as long as its steps help.
const AIMED_ERROR_SHARE: f64 = 3e-4;

/// A variance keeps three digits or more while its inflation, times the precision's epsilon, is below this.
const MAX_INFLATED_ERROR: f64 = 1e-3;

/// Those that do not depend on the options.
pub fn settings(estimator: Option<Estimator>, float: Float) -> String {
    let reals = float.constants(&[
        ("HORIZON", float.largest().sqrt()),
        ("ABYSS", float.largest().powf(0.75)),
        ("WEAK", WEAK * float.epsilon()),
        ("MAX_INFLATION", (MAX_INFLATED_ERROR / float.epsilon()).min(MAX_INFLATION)),
        ("SUFFICIENT", lm::SUFFICIENT),
        ("FADING", lm::FADING),
        ("CAUTIOUS_STEPS", lm::CAUTIOUS_STEPS),
        ("APPROACH", lm::APPROACH),
        ("NEGLIGIBLE", lm::NEGLIGIBLE),
        ("PLATEAU", lm::PLATEAU),
        ("SETTLING", lm::SETTLING),
        ("CANCELLATION", lm::cancellation(estimator)),
        ("ERROR_SHARE", 0.5 * lm::ERROR_SHARE),
        ("LIKELIHOOD_SCALE", estimator.map_or(1.0, Estimator::scale)),
        ("OBJECTIVE_SHARE", lm::objective_share(estimator)),
    ]);
    reals + &flags(&[("IS_FIT", estimator.is_some()), ("IS_SQUARES", estimator == Some(Estimator::LeastSquares))])
}

/// The stopping rule. Tolerances are halved, so that the CPU's check does not hang on rounding.
pub fn rule(float: Float, options: &Options) -> String {
    let is_followed = options.precision == Precision::Auto;
    // f32 stops where its rounding begins to tell.
    let is_rough = float == Float::F32;
    let share =
        |share: f64, roundings: f64| (0.5 * share).max(if is_rough { roundings * float.epsilon() } else { 0.0 });
    // A count in a float has to stay exact.
    let max_count = 1.0 / float.epsilon();
    let reals = float.constants(&[
        ("PATIENCE", if is_rough && is_followed { 0.5 * lm::PATIENCE } else { lm::PATIENCE }),
        ("STEP_SHARE", share(lm::STEP_SHARE, 64.0)),
        ("GAIN_SHARE", share(lm::GAIN_SHARE, 1.0)),
        ("ROUNDING_SHARE", share(lm::ROUNDING_SHARE, 8.0)),
        ("AIMED_ERROR_SHARE", AIMED_ERROR_SHARE),
        ("TOL", 0.5 * options.tol.unwrap_or(0.0)),
        ("MAX_STEPS", (options.max_iter as f64).min(max_count)),
        ("MAX_EVALUATIONS", if is_followed { MAX_EARLY_EVALUATIONS } else { max_count }),
    ]);
    let flags = flags(&[
        ("HAS_TOL", options.tol.is_some()),
        ("ENDS_SETTLED", options.tol.is_none() || (is_rough && is_followed)),
        ("ENDS_WITHIN_ERRORS", options.precision == Precision::F32),
    ]);
    reals + &flags
}

fn flags(values: &[(&str, bool)]) -> String {
    values.iter().map(|(name, value)| format!("const {name} = {value};\n")).collect()
}
