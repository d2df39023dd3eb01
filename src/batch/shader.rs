//! A small model and options in, the shader that solves its instances out.
//!
//! The method is in `shaders/batch/`. Only the function that evaluates the model is printed here.

use std::fmt::Write as _;

use rustc_hash::FxHashMap;

use super::parcel::Small;
use crate::error::Result;
use crate::gpu::{Float, Number, Shader, Target, Writer, constants};
use crate::method::Method;
use crate::method::lm::{WEAK, damped, triangle};
use crate::program::{Arithmetic, ArrayId, Binary, Node, NodeId};
use crate::solve::{Options, Precision};

/// Records are interleaved in tiles of so many.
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

pub struct Kernel {
    pub shader: Shader,
    pub constants: Vec<f64>,
    pub state_len: usize,
    /// The most work of one invocation, in additions.
    pub cost: usize,
}

/// `None` if an evaluation is too long for one invocation.
pub fn kernel(small: &Small, target: Target, options: &Options) -> Result<Option<Kernel>> {
    let len = small.variable_count;
    let pass = &small.pass;
    let float = target.float;
    // Three factorisations, and some twenty loops over a matrix.
    let step_iterations = len.pow(3) / 2 + 20 * len * len + 40 * len;
    let row_count: usize = pass.loops.iter().map(|rows| rows.row_count + 1).sum();
    let turns = (MAX_LOOP_ITERATIONS / (step_iterations + row_count)).min(MAX_TURNS);
    let operation_count: usize = small.tape.sections.iter().map(|section| section.instructions.len()).sum();
    if turns == 0 || operation_count > MAX_OPERATIONS {
        return Ok(None);
    }
    let mut printer = Printer {
        small,
        writer: Writer::new(float),
        numbers: <_>::default(),
        offsets: <_>::default(),
        constants: Vec::new(),
    };
    printer.evaluation();
    float.check(&printer.constants)?;
    let scratch_len = if len <= MAX_UNROLLED { 0 } else { 1 + len + 2 * triangle(len) };
    let state_len = POINT + 6 + 3 * len + 2 * triangle(len) + scratch_len;
    let sizes = [("N", len), ("TRIANGLE", triangle(len)), ("RECORD_LEN", small.record_len), ("STATE_LEN", state_len)];
    let source = [
        &format!("fn evaluate() {{\n{}}}\n", printer.writer.finish()?),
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
        include_str!("../../shaders/batch/solve.wgsl"),
        include_str!("../../shaders/batch/damped.wgsl"),
        include_str!("../../shaders/batch/factor.wgsl"),
    ];
    let cost = turns * (small.cost() + 4 * step_iterations);
    Ok(Some(Kernel {
        shader: target.shader("batch", &source.join("\n")),
        constants: printer.constants,
        state_len,
        cost,
    }))
}

/// The constants of the method. Tolerances are halved, so that the CPU's verdict does not hang on rounding.
fn settings(small: &Small, float: Float, options: &Options) -> String {
    // If the CPU is to finish the solve, the device stops where its rounding begins to tell.
    let is_first_leg = options.precision == Precision::Auto;
    let share =
        |share: f64, roundings: f64| (0.5 * share).max(if is_first_leg { roundings * float.epsilon() } else { 0.0 });
    let reals = [
        ("EPSILON", float.epsilon()),
        ("TINY", 16.0 / float.largest()),
        ("HORIZON", float.largest().sqrt()),
        ("ABYSS", float.largest().powf(0.75)),
        ("WEAK", WEAK * float.epsilon()),
        ("FIRST_DAMPING", damped::FIRST_DAMPING),
        ("SUFFICIENT", damped::SUFFICIENT),
        ("FADING", damped::FADING),
        ("CAUTIOUS_STEPS", damped::CAUTIOUS_STEPS),
        ("APPROACH", damped::APPROACH),
        ("NEGLIGIBLE", damped::NEGLIGIBLE),
        ("PLATEAU", damped::PLATEAU),
        ("SETTLING", damped::SETTLING),
        ("PATIENCE", if is_first_leg { 0.5 * damped::PATIENCE } else { damped::PATIENCE }),
        ("STEP_SHARE", share(damped::STEP_SHARE, 64.0)),
        ("GAIN_SHARE", share(damped::GAIN_SHARE, 1.0)),
        ("ROUNDING_SHARE", share(damped::ROUNDING_SHARE, 8.0)),
        ("TOL", 0.5 * options.tol.unwrap_or(0.0)),
        // A count in a float has to stay exact.
        ("MAX_STEPS", (options.max_iter as f64).min(1.0 / float.epsilon())),
    ];
    let flags = [
        ("IS_SQUARES", small.method == Method::Lm),
        ("UNROLLS", small.variable_count <= MAX_UNROLLED),
        ("HAS_TOL", options.tol.is_some()),
        ("ENDS_SETTLED", options.tol.is_none() || is_first_leg),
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

struct Printer<'a> {
    small: &'a Small,
    writer: Writer,
    numbers: FxHashMap<NodeId, Number>,
    /// Where each constant array begins in `constants`.
    offsets: FxHashMap<ArrayId, usize>,
    constants: Vec<f64>,
}

impl Printer<'_> {
    fn evaluation(&mut self) {
        let pass = &self.small.pass;
        let mut sum_count = 0;
        for rows in &pass.loops {
            let nodes = pass.graph.tape(rows.products.as_flattened());
            let (shared, by_row): (Vec<_>, Vec<_>) = nodes.into_iter().partition(|&id| pass.graph.axes(id) == 0);
            let sums = sum_count..sum_count + rows.products.len();
            sum_count = sums.end;
            self.print(&shared);
            sums.clone().for_each(|sum| self.writer.line(format_args!("var sum{sum} = ZERO;")));
            self.writer.open(format_args!("for (var row = 0u; row < {}u; row++)", rows.row_count));
            self.print(&by_row);
            for (sum, [a, b]) in sums.zip(&rows.products) {
                let product = self.writer.binary(Binary::Multiply, self.numbers[a], self.numbers[b]);
                self.writer.line(format_args!("sum{sum} += {};", self.writer.settled(product)));
            }
            self.writer.close();
            self.numbers.retain(|&id, _| pass.graph.axes(id) == 0);
        }
        let outputs = &pass.outputs[..damped::expansion_len(self.small.variable_count)];
        self.print(&pass.graph.tape(outputs));
        self.writer.line("clear_found();");
        for (number, output) in outputs.iter().enumerate().filter(|(_, id)| pass.graph.as_constant(**id) != Some(0.0)) {
            self.writer.line(format_args!("set_found({number}u, {});", self.writer.settled(self.numbers[output])));
        }
    }

    fn print(&mut self, nodes: &[NodeId]) {
        let Self { small, writer, numbers, offsets, constants } = self;
        let graph = &small.pass.graph;
        for &id in nodes {
            if numbers.contains_key(&id) {
                continue;
            }
            let number = match graph.node(id) {
                Node::Constant(bits) => writer.constant(f64::from_bits(bits)),
                Node::Unary(operation, a) => writer.unary(operation, numbers[&a]),
                Node::Binary(operation, a, b) => writer.binary(operation, numbers[&a], numbers[&b]),
                Node::Select(a, b, c) => writer.select(numbers[&a], numbers[&b], numbers[&c]),
                Node::Load(access) => {
                    let first = access.at.offset as usize;
                    let row = if access.at.axes() == 0 { "" } else { " + row" };
                    match graph.values(access.array) {
                        Some(values) => {
                            let offset = *offsets.entry(access.array).or_insert_with(|| {
                                constants.extend_from_slice(values);
                                constants.len() - values.len()
                            });
                            writer.tested(format_args!("constants[{}u{row}]", offset + first))
                        }
                        None if access.array == small.variables => writer.finite(format_args!("trial[{first}]")),
                        None if access.array == small.record => writer.tested(format_args!("record({first}u{row})")),
                        None => writer.tested(format_args!("sum{first}")),
                    }
                }
                Node::Index(_) | Node::Guard { .. } => unreachable!("unrolling leaves no index and no guard"),
            };
            numbers.insert(id, number);
        }
    }
}
