//! The WGSL function that finds the outputs of a quadratic model at one attempt's trial point.

use rustc_hash::FxHashMap;

use super::BATCH_WORKGROUP;
use crate::error::Result;
use crate::gpu::float::Float;
use crate::gpu::shader::constants;
use crate::gpu::writer::{Number, Writer};
use crate::program::{Arithmetic, ArrayId, Binary, Graph, Node, NodeId, QuadraticModel, RowLoops};

/// The workgroup memory for columns: WebGPU's least, but for a few scalars.
const COLUMNS_BYTES: usize = (16 << 10) - 64;

/// The bits in the number of a column. Three fit in a u32.
const COLUMN_BITS: usize = 10;

/// `products.wgsl` takes so many rows at a time.
const ROWS_TOGETHER: usize = 4;

/// The arrays of a graph that stand for the trial point and for the attempt's cells.
#[derive(Clone, Copy)]
pub struct InstanceArrays {
    pub variables: ArrayId,
    pub instance_data: ArrayId,
}

pub struct Evaluation {
    /// It has `fn evaluate()`.
    pub source: String,
    /// The contents of the bindings `constants` and `table`.
    pub constants: Vec<f64>,
    pub products: Vec<u32>,
    pub operation_count: usize,
    /// The most turns that an invocation takes of all its loops together.
    pub loop_turns: usize,
}

impl Evaluation {
    /// For one invocation, which keeps every sum in a register.
    pub fn by_invocation(code: &RowLoops, arrays: InstanceArrays, float: Float) -> Result<Self> {
        let graph = &code.graph;
        let mut printer = Printer::new(graph, arrays, float);
        let mut sum_count = 0;
        for rows in &code.loops {
            let nodes = graph.tape(rows.products.as_flattened());
            let (shared, by_row): (Vec<_>, Vec<_>) = nodes.into_iter().partition(|&id| graph.axes(id) == 0);
            let sums = sum_count..sum_count + rows.products.len();
            sum_count = sums.end;
            shared.into_iter().for_each(|id| printer.print(id));
            sums.clone().for_each(|sum| printer.writer.line(format_args!("var sum{sum} = ZERO;")));
            printer.writer.open(format_args!("for (var row = 0u; row < {}u + launch.zero; row++)", rows.row_count));
            by_row.into_iter().for_each(|id| printer.print(id));
            for (sum, [a, b]) in sums.zip(&rows.products) {
                let Printer { writer, numbers, .. } = &mut printer;
                let product = writer.binary(Binary::Multiply, numbers[a], numbers[b]);
                writer.line(format_args!("sum{sum} += {};", writer.settled(product)));
            }
            printer.writer.close();
            printer.numbers.retain(|&id, _| graph.axes(id) == 0);
        }
        printer.print_each(&code.outputs, |number, value| format!("set_state(FOUND + {number}u, {value});"));
        printer.finish("", Vec::new(), code.loops.iter().map(|rows| rows.row_count + 1).sum())
    }

    /// For a workgroup. See `products.wgsl`.
    pub fn by_workgroup(model: &QuadraticModel, arrays: InstanceArrays, float: Float) -> Result<Self> {
        let mut printer = Printer::new(&model.graph, arrays, float);
        let columns_len = COLUMNS_BYTES / float.byte_len();
        let mut products = Vec::new();
        let mut loop_turns = 0;
        printer.writer.line("clear_outputs();");
        for pass in Pass::all(model, columns_len / (ROWS_TOGETHER + 1)) {
            let row_count = pass.row_count;
            let fitting = (columns_len / pass.columns.len() - 1) / ROWS_TOGETHER * ROWS_TOGETHER;
            let block = fitting.min(BATCH_WORKGROUP).min(row_count.next_multiple_of(ROWS_TOGETHER));
            // An odd stride spreads the columns over the memory's banks.
            let stride = block + 1;
            let writer = &mut printer.writer;
            writer.open(format_args!("for (var first = 0u; first < count({row_count}u); first += {block}u)"));
            writer.open(format_args!("if member() < {block}u"));
            writer.line(format_args!("let row = min(first + member(), {}u);", row_count - 1));
            writer.line(format_args!("let is_inside = row == first + member();"));
            printer.print_each(&pass.columns, |number, value| {
                format!("columns[{}u + member()] = select(ZERO, {value}, is_inside);", number * stride)
            });
            printer.numbers.clear();
            printer.writer.close();
            printer.writer.line(format_args!("add_products({}u, {stride}u, {block}u);", products.len()));
            printer.writer.close();
            let longest = pass.write_table(model.output_count(), &mut products);
            let turns_of_output = longest * (block / ROWS_TOGETHER + 2) + 2;
            loop_turns +=
                row_count.div_ceil(block) * (model.output_count().div_ceil(BATCH_WORKGROUP) + 1) * turns_of_output;
        }
        let sizes = constants(&[("COLUMNS_LEN", columns_len), ("COLUMN_BITS", COLUMN_BITS)]);
        printer.finish(&(sizes + include_str!("../../../shaders/batch/products.wgsl")), products, loop_turns)
    }
}

/// Products over the same rows, whose columns fit in workgroup memory together.
struct Pass {
    row_count: usize,
    columns: Vec<NodeId>,
    /// An output, and the numbers of three columns.
    products: Vec<(usize, [usize; 3])>,
}

impl Pass {
    fn all(model: &QuadraticModel, max_columns: usize) -> Vec<Self> {
        let mut sums: Vec<_> = model.sums.iter().collect();
        sums.sort_by_key(|rows| rows.row_count);
        let mut passes = Vec::<Self>::new();
        let mut numbers = FxHashMap::default();
        for rows in sums {
            for &(output, factors) in &rows.products {
                let has_room = |pass: &Self| pass.row_count == rows.row_count && pass.columns.len() + 3 <= max_columns;
                if !passes.last().is_some_and(has_room) {
                    passes.push(Self { row_count: rows.row_count, columns: Vec::new(), products: Vec::new() });
                    numbers.clear();
                }
                let Self { columns, products, .. } = passes.last_mut().expect("there is a pass with room");
                let number = |factor| {
                    *numbers.entry(factor).or_insert_with(|| {
                        columns.push(factor);
                        columns.len() - 1
                    })
                };
                products.push((output, factors.map(number)));
            }
        }
        passes
    }

    /// Appends where the products of each output begin, and then the products. Returns the most of one output.
    fn write_table(mut self, output_count: usize, table: &mut Vec<u32>) -> usize {
        self.products.sort_by_key(|&(output, _)| output);
        let first = table.len() + output_count + 1;
        let start = |output| first + self.products.partition_point(|&(other, _)| other < output);
        table.extend((0..=output_count).map(|output| start(output) as u32));
        table.extend(self.products.iter().map(|&(_, [a, b, c])| (a | (b | c << COLUMN_BITS) << COLUMN_BITS) as u32));
        self.products.chunk_by(|a, b| a.0 == b.0).map(<[_]>::len).max().unwrap_or(0)
    }
}

struct Printer<'a> {
    graph: &'a Graph,
    arrays: InstanceArrays,
    float: Float,
    writer: Writer,
    numbers: FxHashMap<NodeId, Number>,
    /// Where each constant array begins in `constants`.
    offsets: FxHashMap<ArrayId, usize>,
    constants: Vec<f64>,
    operation_count: usize,
}

impl<'a> Printer<'a> {
    fn new(graph: &'a Graph, arrays: InstanceArrays, float: Float) -> Self {
        let (numbers, offsets, constants) = Default::default();
        Self { graph, arrays, float, writer: Writer::new(float), numbers, offsets, constants, operation_count: 0 }
    }

    fn finish(self, library: &str, products: Vec<u32>, loop_turns: usize) -> Result<Evaluation> {
        let Self { writer, constants, operation_count, .. } = self;
        self.float.check(&constants)?;
        let source = format!("fn evaluate() {{\n{}}}\n\n{library}", writer.finish()?);
        Ok(Evaluation { source, constants, products, operation_count, loop_turns })
    }

    /// Prints each root, and at once the statement that stores it, so that its register is soon free.
    fn print_each(&mut self, roots: &[NodeId], store: impl Fn(usize, String) -> String) {
        let mut tape = self.graph.tape(roots).into_iter();
        for (number, root) in roots.iter().enumerate() {
            while !self.numbers.contains_key(root) {
                self.print(tape.next().expect("a root is on its tape"));
            }
            self.writer.line(store(number, self.writer.settled(self.numbers[root])));
        }
    }

    /// Prints a node whose operands have been printed.
    fn print(&mut self, id: NodeId) {
        let Self { graph, arrays, writer, numbers, offsets, constants, .. } = self;
        if numbers.contains_key(&id) {
            return;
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
                    None if access.array == arrays.variables => writer.finite(format_args!("trial({first}u)")),
                    None if access.array == arrays.instance_data => writer.tested(format_args!("cell({first}u{row})")),
                    None => writer.tested(format_args!("sum{first}")),
                }
            }
            Node::Index(_) | Node::Guard { .. } => unreachable!("unrolling leaves no index and no guard"),
        };
        numbers.insert(id, number);
        self.operation_count += 1;
    }
}
