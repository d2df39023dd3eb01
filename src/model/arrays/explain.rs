//! Finds the innermost operation whose value or slope is not finite at a point, with its entry and the user's line.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::gather::gather;
use super::lowering::Lowering;
use super::model::ArrayModel;
use super::operation::{Kind, Operation, count, position_of};
use super::program::lower_roots;
use super::reshape::domain_of;
use crate::cpu;
use crate::data::Data;
use crate::linalg::unit_vector;
use crate::model::lower::{Grid, MAX_CAUSE_DEPTH, Quantity, require_room};
use crate::model::syntax::Symbols;
use crate::program::{ArrayId, Source};
use crate::values::SharedValues;

/// One entry of an array: the number of its operation, and its position.
type Entry = (usize, usize);

struct Search<'a> {
    lowering: Lowering<'a>,
    /// The array of slopes for each array that depends on the variables.
    tangents: FxHashMap<ArrayId, ArrayId>,
    quantity: Quantity,
}

pub fn explain(model: &ArrayModel, bindings: &BTreeMap<usize, Data>, x: &[f64], quantity: Quantity) -> Option<String> {
    let roots: Vec<_> = [model.objective].into_iter().chain(model.constraints.iter().map(|own| own.values)).collect();
    let mut lowering = lower_roots(model, bindings, &[], x.len(), &roots).ok()?;
    lowering.graph.set_values(lowering.variables, x.to_vec());
    let variable = if let Quantity::Slope(variable) = quantity { variable } else { 0 };
    let unit = lowering.graph.known_array(unit_vector(x.len(), variable), Source::Constant);
    let mut search = Search { tangents: [(lowering.variables, unit)].into_iter().collect(), lowering, quantity };
    let mut entry = roots.into_iter().find_map(|root| search.first_at_fault(root, 0..model.operations[root].len()))?;
    for _ in 0..MAX_CAUSE_DEPTH {
        let Some(cause) = search.cause(entry) else { break };
        entry = cause;
    }
    search.describe(model, entry)
}

fn coordinates(shape: &[usize], position: usize) -> impl Iterator<Item = usize> {
    (0..shape.len()).map(move |axis| position / count(&shape[axis + 1..]) % shape[axis])
}

impl Search<'_> {
    /// The values and the slopes of some entries.
    fn entries(&mut self, operation: usize, positions: std::ops::Range<usize>) -> Option<[SharedValues; 2]> {
        require_room(positions.end, Default::default()).ok()?;
        let source = self.lowering.value(operation);
        let graph = &mut self.lowering.graph;
        let table = Arc::new(positions.clone().map(|position| position as u32).collect());
        let value = gather(graph, &source, &table, domain_of(&[positions.len()]).ok()?).ok()?;
        let array = graph.array(positions.len(), Source::Variable);
        Grid::new(value.domain).write(graph, &[], value.node, array, 0);
        let pending = std::mem::take(&mut graph.stages);
        let stages: Vec<_> = pending.iter().map(|stage| graph.with_tangents(stage, &mut self.tangents)).collect();
        cpu::evaluate(graph, &stages);
        Some([graph.take_values(array)?, graph.take_values(self.tangents[&array])?])
    }

    fn value(&mut self, (operation, position): Entry) -> Option<f64> {
        Some(self.entries(operation, position..position + 1)?[0][0])
    }

    fn first_at_fault(&mut self, operation: usize, positions: std::ops::Range<usize>) -> Option<Entry> {
        self.first_at_fault_by(operation, positions, 1)
    }

    fn first_at_fault_by(&mut self, operation: usize, positions: std::ops::Range<usize>, step: usize) -> Option<Entry> {
        let entries = self.entries(operation, positions.clone())?;
        let followed = &entries[usize::from(self.quantity != Quantity::Value)];
        let (position, _) = positions.zip(followed.iter()).step_by(step).find(|(_, value)| !value.is_finite())?;
        Some((operation, position))
    }

    fn operands_of(&self, (operation, position): Entry) -> Vec<Entry> {
        let operations = self.lowering.operations;
        let own = |&operand: &usize| (operand, position % operations[operand].len());
        operations[operation].operands.iter().map(own).collect()
    }

    /// An entry that this one is computed from, and that is at fault itself.
    fn cause(&mut self, entry @ (operation, position): Entry) -> Option<Entry> {
        let operations = self.lowering.operations;
        let Operation { kind, shape, operands, .. } = &operations[operation];
        let &source = operands.first()?;
        let candidates = match kind {
            Kind::Select => {
                let sides = self.operands_of(entry);
                vec![sides[if self.value(sides[0])? != 0.0 { 1 } else { 2 }]]
            }
            Kind::View(maps) => {
                let point: Vec<_> = coordinates(shape, position).collect();
                let moved = maps.iter().map(|map| {
                    let steps = map.strides.iter().zip(&point).map(|(&stride, &own)| stride * own as i64);
                    (map.offset + steps.sum::<i64>()) as usize
                });
                vec![(source, position_of(&operations[source].shape, moved))]
            }
            Kind::Gather(table) => vec![(source, table[position] as usize)],
            Kind::Join(corners) => {
                let within = |(&block, corner): (&usize, &Vec<usize>)| {
                    let own_shape = &operations[block].shape;
                    let axes = coordinates(shape, position).zip(corner).zip(own_shape);
                    let point = axes.map(|((at, &first), &extent)| at.checked_sub(first).filter(|&own| own < extent));
                    Some((block, position_of(own_shape, point.collect::<Option<Vec<_>>>()?)))
                };
                operands.iter().zip(corners).filter_map(within).collect()
            }
            Kind::Reduce(_) => {
                let len = operations[source].len() / count(shape);
                return self.first_at_fault(source, position * len..(position + 1) * len);
            }
            Kind::Segments(starts) => {
                let width = count(&shape[1..]);
                let [first, end] = [0, 1].map(|next| starts[position / width + next] as usize * width);
                return self.first_at_fault_by(source, end.min(first + position % width)..end, width);
            }
            _ => self.operands_of(entry),
        };
        candidates.into_iter().find_map(|(operand, position)| self.first_at_fault(operand, position..position + 1))
    }

    fn describe(&mut self, model: &ArrayModel, entry @ (operation, position): Entry) -> Option<String> {
        let Operation { kind, shape, origin, .. } = &model.operations[operation];
        let show = |value| Symbols::default().show(value);
        let what = match (kind, kind.name()) {
            (&Kind::Parameter(number), _) => format!("`{}`", model.parameters[number].0),
            (Kind::Number(_) | Kind::Constant(_), _) => "a value that depends on no variable".to_owned(),
            (Kind::Unary(_) | Kind::Binary(_), Some(name)) => format!("`{name}`"),
            _ => "a sum or a product".to_owned(),
        };
        let finding = match self.quantity {
            Quantity::Value => format!("is {}", show(self.value(entry)?)),
            Quantity::Slope(_) => "has no finite slope".to_owned(),
        };
        let place = match count(shape) {
            1 => String::new(),
            _ => format!(" at the entry {:?}", coordinates(shape, position).collect::<Vec<_>>()),
        };
        let operands = if kind.is_entrywise() { self.operands_of(entry) } else { Vec::new() };
        let shown = operands.into_iter().map(|operand| self.value(operand).map(show)).collect::<Option<Vec<_>>>()?;
        let because = match &shown[..] {
            [a] => format!(", as its argument is {a}"),
            [a, b] => format!(", as its operands are {a} and {b}"),
            _ => String::new(),
        };
        let origin = origin.as_ref().map(|origin| format!(", in {origin}")).unwrap_or_default();
        Some(format!("{what} {finding}{place}{because}{origin}"))
    }
}
