//! Lowers each operation to an expression, in order.

use super::gather::gather;
use super::operation::{Coordinate, Kind, Operation, count, position_of};
use super::reshape::{Value, domain_of};
use super::reuse::entries_read;
use super::sums::{Sums, segment_sums};
use crate::model::fault::{Outcome, Span, fault};
use crate::model::lower::{Grid, apply, require_room, write_rows};
use crate::model::syntax::Operator;
use crate::program::{Affine, ArrayId, Graph, Node, NodeId, Output, Source, Stage, Unary};

/// What it costs to store an entry and its adjoint and to read both back, in additions.
const STORAGE_COST: usize = 48;

pub struct Lowering<'a> {
    pub operations: &'a [Operation],
    pub graph: Graph,
    pub variables: ArrayId,
    pub parameters: Vec<ArrayId>,
    pub sums: Sums,
    /// `None` for an operation that no root needs.
    values: Vec<Option<Value>>,
}

impl<'a> Lowering<'a> {
    pub fn new(operations: &'a [Operation], graph: Graph, variables: ArrayId, parameters: Vec<ArrayId>) -> Self {
        Self { operations, graph, variables, parameters, sums: Sums::default(), values: Vec::new() }
    }

    /// Lowers the `roots`, and all that they depend on.
    pub fn run(&mut self, roots: &[usize]) -> Outcome<()> {
        for (operation, reads) in self.operations.iter().zip(entries_read(self.operations, roots)) {
            let value = (reads > 0).then(|| self.lower(operation, reads)).transpose().map_err(|mut fault| {
                fault.message.extend(operation.origin.iter().flat_map(|origin| [", in ", origin]));
                fault
            })?;
            self.values.push(value);
        }
        Ok(())
    }

    pub fn value(&self, operation: usize) -> Value {
        self.values[operation].clone().expect("an operand is lowered before its readers")
    }

    fn lower(&mut self, operation: &Operation, reads: usize) -> Outcome<Value> {
        let value = self.expression(operation)?;
        let repeats = reads.saturating_sub(value.len());
        let is_worth_storing = repeats > 0
            && self.graph.axes(value.node) != 0
            && self.graph.cost(&[value.node]).saturating_mul(repeats) > STORAGE_COST.saturating_mul(value.len());
        if is_worth_storing { value.stored(&mut self.graph) } else { Ok(value) }
    }

    fn expression(&mut self, Operation { kind, shape, operands, .. }: &Operation) -> Outcome<Value> {
        let mut sources: Vec<_> = operands.iter().map(|&operand| self.value(operand)).collect();
        let source_shape = operands.first().map_or(&[][..], |&operand| &self.operations[operand].shape);
        let graph = &mut self.graph;
        match kind {
            &Kind::Number(number) => Ok(Value { domain: domain_of(shape)?, node: graph.constant(number) }),
            Kind::Index => leaf(shape, |at| graph.build(Node::Index(at))),
            &Kind::Variables(offset) if offset.saturating_add(count(shape)) > graph.len(self.variables) => {
                Err(fault(Span::default(), "an array reads more variables than there are"))
            }
            &Kind::Variables(offset) => leaf(shape, |at| graph.load(self.variables, at.shifted(offset as i64))),
            &Kind::Parameter(number) => leaf(shape, |at| graph.load(self.parameters[number], at)),
            Kind::Constant(values) => {
                let array = graph.known_array(values.clone(), Source::Constant);
                leaf(shape, |at| graph.load(array, at))
            }
            Kind::Unary(_) | Kind::Binary(_) | Kind::Select => {
                let is_whole =
                    |exponent: &Value| graph.as_constant(exponent.node).is_some_and(|own| own.fract() == 0.0);
                if matches!(kind, Kind::Unary(Unary::Sqrt) | Kind::Binary(Operator::Power))
                    && !sources.get(1).is_some_and(is_whole)
                {
                    sources[0].node = self.sums.with_zero_diagonals(graph, &sources[0]);
                }
                let (domain, nodes) = aligned(graph, shape, &sources)?;
                let node = match *kind {
                    Kind::Unary(operation) => graph.function(operation, nodes[0]),
                    Kind::Binary(operator) => apply(graph, operator, nodes[0], nodes[1]),
                    _ => graph.select(nodes[0], nodes[1], nodes[2]),
                };
                Ok(Value { domain, node })
            }
            Kind::View(coordinates) => view(graph, &sources[0], source_shape, coordinates, shape),
            Kind::Reshape => Ok(sources.remove(0)),
            Kind::Gather(table) => gather(graph, &sources[0], table, domain_of(shape)?),
            Kind::Join(corners) => {
                let shapes = operands.iter().map(|&operand| &self.operations[operand].shape[..]);
                let firsts = corners.iter().map(|corner| position_of(shape, corner.iter().copied()));
                let blocks = sources.into_iter().zip(shapes).zip(firsts);
                join(graph, blocks.map(|((value, shape), first)| Block { value, shape, first }).collect(), shape)
            }
            &Kind::Reduce(operator) => self.sums.reduce(graph, operator, &sources[0], (source_shape, shape.len())),
            Kind::Segments(starts) => segment_sums(graph, &sources[0], starts),
        }
    }
}

/// An array whose entries follow from their positions.
fn leaf(shape: &[usize], node: impl FnOnce(Affine) -> NodeId) -> Outcome<Value> {
    require_room(count(shape), Span::default())?;
    let domain = domain_of(shape)?;
    Ok(Value { node: node(Affine::row_major(&domain)), domain })
}

/// The operands over one domain: the result's shape, or else an operand's domain if that spares a copy.
fn aligned(graph: &mut Graph, shape: &[usize], operands: &[Value]) -> Outcome<(Vec<usize>, Vec<NodeId>)> {
    let own = domain_of(shape)?;
    let others = operands.iter().filter(|operand| operand.len() == count(shape)).map(|operand| &operand.domain);
    for domain in std::iter::once(&own).chain(others) {
        if let Some(nodes) = operands.iter().map(|operand| operand.in_place_over(graph, domain)).collect() {
            return Ok((domain.clone(), nodes));
        }
    }
    let nodes = operands.iter().map(|operand| operand.over(graph, &own)).collect::<Outcome<_>>()?;
    Ok((own, nodes))
}

/// The map of a shape's domain that has these strides along the shape's own axes.
fn map_over(shape: &[usize], offset: i64, strides: &[i64]) -> Affine {
    let mut map = Affine { offset, ..Affine::default() };
    let kept = strides.iter().zip(shape).filter(|(_, extent)| **extent > 1);
    map.strides.iter_mut().zip(kept).for_each(|(own, (&stride, _))| *own = stride as i32);
    map
}

fn view(
    graph: &mut Graph,
    source: &Value,
    source_shape: &[usize],
    coordinates: &[Coordinate],
    shape: &[usize],
) -> Outcome<Value> {
    let domain = domain_of(shape)?;
    let node = source.over(graph, &domain_of(source_shape)?)?;
    if graph.axes(node) == 0 {
        return Ok(Value { domain, node });
    }
    let kept = coordinates.iter().zip(source_shape).filter(|(_, extent)| **extent > 1);
    let axes: Vec<_> = kept.map(|(coordinate, _)| map_over(shape, coordinate.offset, &coordinate.strides)).collect();
    Ok(Value { domain, node: graph.substitute(node, &axes).expect("a view stays inside its source") })
}

struct Block<'a> {
    value: Value,
    shape: &'a [usize],
    /// The position of its first entry in the whole.
    first: usize,
}

/// Each block writes its own entries of one array.
fn join(graph: &mut Graph, mut blocks: Vec<Block>, shape: &[usize]) -> Outcome<Value> {
    // Several stages write it, so it cannot be a constant, which is filled at once.
    let source = blocks.iter().map(|block| graph.source(block.value.node)).fold(Source::Input, Source::max);
    let array = graph.array(count(shape), source);
    let joined = leaf(shape, |at| graph.load(array, at))?;
    let strides: Vec<_> = (0..shape.len()).map(|axis| count(&shape[axis + 1..]) as i64).collect();
    blocks.sort_by_key(|block| block.first);
    // The single entries that a loop has written are grouped by their formulas.
    let are_neighbours = |a: &Block, b: &Block| [a.value.len(), b.value.len()] == [1; 2] && a.first + 1 == b.first;
    for run in blocks.chunk_by(are_neighbours) {
        let Block { value, shape, first } = &run[0];
        let domain = domain_of(shape)?;
        let at = map_over(shape, *first as i64, &strides);
        if value.len() == 1 {
            write_rows(graph, &run.iter().map(|block| block.value.node).collect::<Vec<_>>(), array, *first);
        } else if at.strides == Affine::row_major(&domain).strides {
            Grid::new(value.domain.clone()).write(graph, &[], value.node, array, *first);
        } else {
            let output = Output::set(value.over(graph, &domain)?, array, at);
            graph.stages.push(Stage::folding(&domain, 0, output));
        }
    }
    Ok(joined)
}
