//! The instructions by which `shaders/batch/setup.wgsl` works out an instance's data from its parameters.

use rustc_hash::FxHashMap;

use crate::error::Result;
use crate::gpu::float::Float;
use crate::gpu::shader::constants;
use crate::gpu::writer::Writer;
use crate::program::{Arithmetic, Binary, Node, NodeId, Setup, Unary};

/// The codes of the instructions that are no [`Operation`].
const GIVEN: usize = 0;
const CONSTANT: usize = 1;
const FIRST_OPERATION: usize = 2;

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Copy,
    Unary(Unary),
    Binary(Binary),
    Select,
}

#[derive(Default)]
pub struct SetupProgram {
    pub instructions: Vec<[u32; 5]>,
    pub constants: Vec<f64>,
    /// The instance data, and after them the values on the way there.
    pub cell_count: usize,
    /// Those that occur, in the order of their codes.
    operations: Vec<Operation>,
}

impl SetupProgram {
    pub fn new(setup: &Setup) -> Self {
        let Setup { graph, entries, .. } = setup;
        let mut program = Self { cell_count: entries.len(), ..Self::default() };
        let tape = graph.tape(entries);
        let mut cells: FxHashMap<NodeId, usize> = entries.iter().enumerate().map(|(cell, &id)| (id, cell)).collect();
        let last_uses: FxHashMap<_, _> =
            tape.iter().flat_map(|&id| graph.node(id).operands().map(move |operand| (operand, id))).collect();
        let mut spare = Vec::new();
        for &id in &tape {
            let node = graph.node(id);
            let mut operands = [0; 3];
            for (cell, operand) in operands.iter_mut().zip(node.operands()) {
                *cell = cells[&operand];
                if *cell >= entries.len() && last_uses[&operand] == id && !spare.contains(cell) {
                    spare.push(*cell);
                }
            }
            let code = match node {
                Node::Constant(bits) => {
                    operands[0] = program.constants.len();
                    program.constants.push(f64::from_bits(bits));
                    CONSTANT
                }
                Node::Load(access) => {
                    let (parameter, position) = setup.locate(access.at.offset as usize);
                    operands = [setup.given_lens[..parameter].iter().sum(), setup.given_lens[parameter], position];
                    GIVEN
                }
                Node::Unary(operation, _) => program.code(Operation::Unary(operation)),
                Node::Binary(operation, ..) => program.code(Operation::Binary(operation)),
                Node::Select(..) => program.code(Operation::Select),
                Node::Index(_) | Node::Guard { .. } => unreachable!("unrolling leaves no index and no guard"),
            };
            let to = *cells.entry(id).or_insert_with(|| {
                spare.pop().unwrap_or_else(|| {
                    program.cell_count += 1;
                    program.cell_count - 1
                })
            });
            program.push(code, to, operands);
        }
        for (to, id) in entries.iter().enumerate().filter(|&(to, id)| cells[id] != to) {
            let code = program.code(Operation::Copy);
            program.push(code, to, [cells[id], 0, 0]);
        }
        program
    }

    fn code(&mut self, operation: Operation) -> usize {
        let known = self.operations.iter().position(|&other| other == operation);
        self.operations.extend(known.is_none().then_some(operation));
        FIRST_OPERATION + known.unwrap_or(self.operations.len() - 1)
    }

    fn push(&mut self, code: usize, to: usize, [a, b, c]: [usize; 3]) {
        self.instructions.push([code, to, a, b, c].map(|number| number as u32));
    }

    /// `fn operate`, and the constants that go with it.
    pub fn source(&self, float: Float) -> Result<String> {
        let mut writer = Writer::new(float);
        let [a, b, c] = ["a", "b", "c"].map(|name| writer.tested(name));
        for (code, &operation) in (FIRST_OPERATION..).zip(&self.operations) {
            writer.open(format_args!("if operation == {code}u"));
            let result = match operation {
                Operation::Copy => a,
                Operation::Unary(operation) => writer.unary(operation, a),
                Operation::Binary(operation) => writer.binary(operation, a, b),
                Operation::Select => writer.select(a, b, c),
            };
            writer.line(format_args!("return {};", writer.settled(result)));
            writer.close();
        }
        writer.line("return ZERO;");
        let codes = [("GIVEN", GIVEN), ("CONSTANT", CONSTANT), ("INSTRUCTION_COUNT", self.instructions.len())];
        let signature = "fn operate(operation: u32, a: real, b: real, c: real) -> real";
        Ok(format!("{}\n{signature} {{\n{}}}\n", constants(&codes), writer.finish()?))
    }
}
