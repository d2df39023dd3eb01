//! The shader that solves the instances of a small model. The method is in `shaders/batch/`.

use std::fmt::Write as _;

use super::levenberg_marquardt as lm;
use crate::derivatives::SmallModel;
use crate::error::Result;
use crate::gpu::{Float, Shader, Target, constants, instance_evaluation};
use crate::linalg::packed::{WEAK, triangle};
use crate::options::{Options, Precision};
use crate::program::model_len;

/// The data of instances is interleaved in tiles of so many.
pub const TILE: usize = 64;

/// The first fields of a state, which the host writes and reads.
pub const STATUS: usize = 0;
pub const STEPS: usize = 1;
pub const EVALUATIONS: usize = 2;
pub const POINT: usize = 3;

/// The values of the field `STATUS`. An attempt is *declined* if the device's numbers cannot hold it.
pub const NEW: usize = 0;
pub const RUNNING: usize = 1;
pub const CONVERGED: usize = 2;
pub const STALLED: usize = 3;
pub const DECLINED: usize = 4;

/// Software Vulkan ends all loops once an invocation has run 65,535 iterations of them, and reports nothing.
const MAX_LOOP_ITERATIONS: usize = 60_000;

/// Drivers take minutes to compile a longer function.
const MAX_OPERATIONS: usize = 50_000;

/// With more variables the matrices leave the registers anyway, and unrolled loops only slow the driver's compiler.
const MAX_UNROLLED: usize = 8;

/// The most evaluations in one dispatch. Until it ends, a finished invocation waits for its neighbours.
const MAX_TURNS: usize = 4;

pub struct InstanceShader {
    pub shader: Shader,
    pub constants: Vec<f64>,
    pub state_len: usize,
    /// The most work of one invocation, in additions.
    pub cost: usize,
}

/// `None` if an evaluation is too long for one invocation.
pub fn instance_shader(small: &SmallModel, target: Target, options: &Options) -> Result<Option<InstanceShader>> {
    let len = small.variable_count;
    let code = &small.code;
    let float = target.float;
    // Three factorisations, and some twenty loops over a matrix.
    let step_iterations = len.pow(3) / 2 + 20 * len * len + 40 * len;
    let row_count: usize = code.loops.iter().map(|rows| rows.row_count + 1).sum();
    let turns = (MAX_LOOP_ITERATIONS / (step_iterations + row_count)).min(MAX_TURNS);
    let operation_count: usize = small.tape.sections.iter().map(|section| section.instructions.len()).sum();
    if turns == 0 || operation_count > MAX_OPERATIONS {
        return Ok(None);
    }
    let outputs = &code.outputs[..model_len(len)];
    let (evaluation, known) = instance_evaluation(code, outputs, small.variables, small.instance_data, float)?;
    let scratch_len = if len <= MAX_UNROLLED { 0 } else { 1 + len + 2 * triangle(len) };
    let state_len = POINT + 6 + 3 * len + 2 * triangle(len) + scratch_len;
    let sizes = [("N", len), ("TRIANGLE", triangle(len)), ("DATA_LEN", small.data_len), ("STATE_LEN", state_len)];
    let source = [
        &evaluation,
        &constants(&sizes),
        &constants(&[("TILE", TILE), ("TURNS", turns)]),
        &constants(&[("STATUS", STATUS), ("STEPS", STEPS), ("EVALUATIONS", EVALUATIONS), ("POINT", POINT)]),
        &constants(&[
            ("NEW", NEW),
            ("RUNNING", RUNNING),
            ("CONVERGED", CONVERGED),
            ("STALLED", STALLED),
            ("DECLINED", DECLINED),
        ]),
        &settings(small, float, options),
        include_str!("../../../shaders/batch/solve.wgsl"),
        include_str!("../../../shaders/batch/levenberg_marquardt.wgsl"),
        include_str!("../../../shaders/batch/factor.wgsl"),
    ];
    let cost = turns * (small.cost() + 4 * step_iterations);
    Ok(Some(InstanceShader { shader: target.shader("batch", &source.join("\n")), constants: known, state_len, cost }))
}

/// The constants of the method. Tolerances are halved, so that the CPU's check does not hang on rounding.
fn settings(small: &SmallModel, float: Float, options: &Options) -> String {
    // If the CPU is to finish the solve, the device stops where its rounding begins to tell.
    let cpu_finishes = options.precision == Precision::Auto;
    let share =
        |share: f64, roundings: f64| (0.5 * share).max(if cpu_finishes { roundings * float.epsilon() } else { 0.0 });
    let reals = [
        ("EPSILON", float.epsilon()),
        ("TINY", 16.0 / float.largest()),
        ("HORIZON", float.largest().sqrt()),
        ("ABYSS", float.largest().powf(0.75)),
        ("WEAK", WEAK * float.epsilon()),
        ("FIRST_DAMPING", lm::FIRST_DAMPING),
        ("SUFFICIENT", lm::SUFFICIENT),
        ("FADING", lm::FADING),
        ("CAUTIOUS_STEPS", lm::CAUTIOUS_STEPS),
        ("APPROACH", lm::APPROACH),
        ("NEGLIGIBLE", lm::NEGLIGIBLE),
        ("PLATEAU", lm::PLATEAU),
        ("SETTLING", lm::SETTLING),
        ("PATIENCE", if cpu_finishes { 0.5 * lm::PATIENCE } else { lm::PATIENCE }),
        ("STEP_SHARE", share(lm::STEP_SHARE, 64.0)),
        ("GAIN_SHARE", share(lm::GAIN_SHARE, 1.0)),
        ("ROUNDING_SHARE", share(lm::ROUNDING_SHARE, 8.0)),
        ("TOL", 0.5 * options.tol.unwrap_or(0.0)),
        // A count in a float has to stay exact.
        ("MAX_STEPS", (options.max_iter as f64).min(1.0 / float.epsilon())),
    ];
    let flags = [
        ("IS_SQUARES", small.is_squares),
        ("UNROLLS", small.variable_count <= MAX_UNROLLED),
        ("HAS_TOL", options.tol.is_some()),
        ("ENDS_SETTLED", options.tol.is_none() || cpu_finishes),
    ];
    let mut text = String::new();
    for (name, value) in reals.map(|(name, value)| (name, float.literal(value))) {
        let _ = writeln!(text, "const {name} = {value};");
    }
    for (name, value) in flags {
        let _ = writeln!(text, "const {name} = {value};");
    }
    text
}
