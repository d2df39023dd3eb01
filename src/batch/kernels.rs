//! The kernels that solve instances on a GPU in one precision. Their fixed text is in `shaders/batch/`.

use super::instances::LinearModel;
use super::records::{
    CONVERGED, DECLINED, NEW, RECORD_EVALUATIONS, RECORD_POINT, RECORD_STATUS, RECORD_STEPS, RUNNING, STALLED,
    SUMMARY_INVERSE,
};
use crate::derivatives::SmallModel;
use crate::error::Result;
use crate::gpu::{
    BATCH_WORKGROUP, Evaluation, Float, InstanceArrays, SetupProgram, Shader, Target, constants, unrolled,
};
use crate::linalg::packed::triangle;
use crate::method::bvls::dot;
use crate::method::lm;
use crate::options::{Options, Precision, Verify};
use crate::program::{Setup, model_len};

/// Software Vulkan ends all loops once an invocation has run 65,535 turns of them, and reports nothing.
pub const MAX_LOOP_TURNS: usize = 60_000;

/// Drivers take minutes to compile a longer function.
const MAX_OPERATIONS: usize = 50_000;

/// The scalars at the beginning of a state. See `attempt.wgsl`.
const STATE_SCALARS: usize = 7;

/// Bounded-variable least squares keeps 28 bytes of workgroup memory for each variable, and WebGPU promises 16 KiB.
const MAX_BVLS_VARIABLES: usize = 512;

/// It takes at most so many pivots in a dispatch, and gives up after so many steps for each variable.
const MAX_PIVOTS: usize = 8;
const STEPS_PER_VARIABLE: usize = 4;

/// A pivot of fewer rounding errors than this has too few digits to go on with.
const LEAST_PIVOT_ROUNDINGS: f64 = 1e3;

/// With more variables, the matrices of one invocation would not fit in its registers.
fn max_unrolled(float: Float) -> usize {
    match float {
        Float::F32 => 7,
        Float::F64 => 5,
    }
}

macro_rules! text {
    ($name:literal) => {
        include_str!(concat!("../../shaders/batch/", $name, ".wgsl"))
    };
}

pub struct Kernels {
    /// `setup`, `evaluate`, `step` and `report`.
    pub shaders: [Shader; 4],
    pub setup: SetupProgram,
    /// What `evaluate` and `step` read beside the attempts.
    pub constants: Vec<f64>,
    pub products: Vec<u32>,
    pub sizes: Sizes,
}

pub struct Sizes {
    pub variable_count: usize,
    pub given_lens: Vec<usize>,
    pub teams_in_workgroup: usize,
    pub state_len: usize,
    /// 0 unless the kernels write summaries.
    pub summary_len: usize,
    /// The work of one evaluation and one step, in additions.
    pub cost: usize,
}

impl Kernels {
    /// `None` if an evaluation is too long for a shader.
    pub fn levenberg_marquardt(small: &SmallModel, target: Target, options: &Options) -> Result<Option<Self>> {
        let len = small.variable_count;
        let float = target.float;
        let arrays = InstanceArrays { variables: small.variables, instance_data: small.instance_data };
        let (evaluation, teams_in_workgroup, algebra) = if len <= max_unrolled(float) {
            let known = [("member()", 0), ("count(N)", len), ("count(TRIANGLE)", triangle(len))];
            let algebra = unrolled(text!("factor"), &known) + text!("arrays");
            (Evaluation::by_invocation(&small.code, arrays, float)?, BATCH_WORKGROUP, algebra)
        } else {
            let algebra = text!("arrays").replace("var<private>", "var<workgroup>") + text!("factor");
            (Evaluation::by_workgroup(&small.model, arrays, float)?, 1, algebra)
        };
        let Evaluation { source, constants, products, operation_count, loop_turns } = evaluation;
        if loop_turns > MAX_LOOP_TURNS || operation_count > MAX_OPERATIONS {
            return Ok(None);
        }
        let is_last = float == Float::F64 || options.precision == Precision::F32;
        let summarises = is_last && options.verify == Verify::Sample;
        let sizes = Sizes {
            variable_count: len,
            given_lens: small.setup.given_lens.clone(),
            teams_in_workgroup,
            state_len: STATE_SCALARS + 3 * len + 2 * (model_len(len) + 2) + triangle(len),
            summary_len: if summarises { SUMMARY_INVERSE + triangle(len) } else { 0 },
            // A step has three factorisations, and some twenty loops over a matrix.
            cost: small.cost() + 2 * len.pow(3) + 80 * len * len,
        };
        let model = [text!("model"), &lm::shader::settings(small.estimator, float)].join("\n");
        let evaluate = [&source, text!("evaluate"), &model].join("\n");
        let step = [text!("levenberg_marquardt"), &lm::shader::rule(float, options), &algebra, &model].join("\n");
        let summary = summarises.then(|| [text!("summary"), &algebra, &model].join("\n"));
        let kernels = Self::new(&small.setup, sizes, target, [&evaluate, &step], summary.as_deref())?;
        Ok(Some(Self { constants, products, ..kernels }))
    }

    /// `None` if the matrix is too large for a workgroup.
    pub fn bvls(model: &LinearModel, target: Target, options: &Options) -> Result<Option<Self>> {
        let matrix = &model.matrix;
        let len = matrix.lengths.len();
        let per_member = len.div_ceil(BATCH_WORKGROUP);
        if len > MAX_BVLS_VARIABLES || per_member * (matrix.row_count + len) > MAX_LOOP_TURNS {
            return Ok(None);
        }
        // A pivot has five loops over a matrix, and three over a vector.
        let pivots = (MAX_LOOP_TURNS / ((5 * per_member + 3) * (len + 4))).min(MAX_PIVOTS);
        let gram = (0..len * len).map(|entry| dot(matrix.column(entry / len), matrix.column(entry % len)));
        let by_rows = (0..matrix.row_count * len).map(|entry| matrix.column(entry % len)[entry / len]);
        let numbers: Vec<_> = matrix.lengths.iter().copied().chain(gram).chain(by_rows).collect();
        let float = target.float;
        float.check(&numbers)?;
        let sizes = Sizes {
            variable_count: len,
            given_lens: model.setup.given_lens.clone(),
            teams_in_workgroup: 1,
            state_len: STATE_SCALARS + (4 + len) * len,
            summary_len: 0,
            cost: pivots * 10 * len * len,
        };
        let max_steps = options.max_iter.min((STEPS_PER_VARIABLE * len) as u64) as f64;
        let shared = constants(&[("ROW_COUNT", matrix.row_count), ("PIVOTS", pivots)])
            + &float.constants(&[("MAX_STEPS", max_steps), ("LEAST_PIVOT", LEAST_PIVOT_ROUNDINGS * float.epsilon())])
            + text!("bvls_state");
        let [begin, step] = [text!("bvls_begin"), text!("bvls")].map(|own| [own, &shared].join("\n"));
        Ok(Some(Self { constants: numbers, ..Self::new(&model.setup, sizes, target, [&begin, &step], None)? }))
    }

    fn new(
        setup: &Setup,
        sizes: Sizes,
        target: Target,
        [evaluate, step]: [&str; 2],
        summary: Option<&str>,
    ) -> Result<Self> {
        let float = target.float;
        let setup = SetupProgram::new(setup);
        let counts = constants(&[
            ("N", sizes.variable_count),
            ("TILE", sizes.teams_in_workgroup),
            ("CELL_COUNT", setup.cell_count),
            ("STATE_LEN", sizes.state_len),
            ("RECORD_LEN", RECORD_POINT + sizes.variable_count),
            ("RECORD_STATUS", RECORD_STATUS),
            ("RECORD_STEPS", RECORD_STEPS),
            ("RECORD_EVALUATIONS", RECORD_EVALUATIONS),
            ("RECORD_POINT", RECORD_POINT),
            ("SUMMARY_INVERSE", SUMMARY_INVERSE),
            ("NEW", NEW),
            ("RUNNING", RUNNING),
            ("CONVERGED", CONVERGED),
            ("STALLED", STALLED),
            ("DECLINED", DECLINED),
        ]);
        let reals = float.constants(&[
            ("EPSILON", float.epsilon()),
            ("TINY", 16.0 / float.largest()),
            ("ABSENT", float.absent_bound()),
            ("FIRST_DAMPING", lm::FIRST_DAMPING),
            ("FINISHING_DAMPING", lm::FINISHING_DAMPING),
        ]);
        let team = if sizes.teams_in_workgroup == 1 { text!("workgroup") } else { text!("invocation") };
        let shaders = [
            ("batch setup", &*(setup.source(float)? + text!("setup"))),
            ("batch evaluate", evaluate),
            ("batch step", step),
            ("batch report", &[text!("report"), summary.unwrap_or("fn summarise(status: u32) {}")].join("\n")),
        ]
        .map(|(name, own)| {
            target.shader_of(BATCH_WORKGROUP, name, &[own, &counts, &reals, text!("attempt"), team].join("\n"))
        });
        Ok(Self { shaders, setup, constants: Vec::new(), products: Vec::new(), sizes })
    }
}
