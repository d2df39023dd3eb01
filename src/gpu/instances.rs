//! The WGSL function that evaluates one instance of a small model, for the shaders in `shaders/batch/`.

use rustc_hash::FxHashMap;

use super::float::Float;
use super::writer::{Number, Writer};
use crate::error::Result;
use crate::program::{Arithmetic, ArrayId, Binary, Node, NodeId, RowLoops};

/// `fn evaluate()`, which sets `found` to the `outputs` at `trial`; and the numbers that it reads from `constants`.
pub fn instance_evaluation(
    code: &RowLoops,
    outputs: &[NodeId],
    variables: ArrayId,
    instance_data: ArrayId,
    float: Float,
) -> Result<(String, Vec<f64>)> {
    let mut printer = Printer {
        code,
        variables,
        instance_data,
        writer: Writer::new(float),
        numbers: FxHashMap::default(),
        offsets: FxHashMap::default(),
        constants: Vec::new(),
    };
    printer.evaluation(outputs);
    float.check(&printer.constants)?;
    Ok((format!("fn evaluate() {{\n{}}}\n", printer.writer.finish()?), printer.constants))
}

struct Printer<'a> {
    code: &'a RowLoops,
    variables: ArrayId,
    instance_data: ArrayId,
    writer: Writer,
    numbers: FxHashMap<NodeId, Number>,
    /// Where each constant array begins in `constants`.
    offsets: FxHashMap<ArrayId, usize>,
    constants: Vec<f64>,
}

impl Printer<'_> {
    fn evaluation(&mut self, outputs: &[NodeId]) {
        let code = self.code;
        let mut sum_count = 0;
        for rows in &code.loops {
            let nodes = code.graph.tape(rows.products.as_flattened());
            let (shared, by_row): (Vec<_>, Vec<_>) = nodes.into_iter().partition(|&id| code.graph.axes(id) == 0);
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
            self.numbers.retain(|&id, _| code.graph.axes(id) == 0);
        }
        self.print(&code.graph.tape(outputs));
        self.writer.line("clear_found();");
        for (number, output) in outputs.iter().enumerate().filter(|(_, id)| code.graph.as_constant(**id) != Some(0.0)) {
            self.writer.line(format_args!("set_found({number}u, {});", self.writer.settled(self.numbers[output])));
        }
    }

    fn print(&mut self, nodes: &[NodeId]) {
        let Self { code, variables, instance_data, writer, numbers, offsets, constants } = self;
        let graph = &code.graph;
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
                        None if access.array == *variables => writer.finite(format_args!("trial[{first}]")),
                        None if access.array == *instance_data => {
                            writer.tested(format_args!("instance_data({first}u{row})"))
                        }
                        None => writer.tested(format_args!("sum{first}")),
                    }
                }
                Node::Index(_) | Node::Guard { .. } => unreachable!("unrolling leaves no index and no guard"),
            };
            numbers.insert(id, number);
        }
    }
}
