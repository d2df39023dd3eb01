//! Lays the declared variables out in one vector, with its bounds and start.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::frame::{Frame, Grid, Variables};
use super::given::is_missing;
use super::limits::require_room;
use super::state::Lowering;
use super::values::patched;
use crate::model::fault::{Outcome, data_fault};
use crate::model::names::Family;
use crate::model::syntax::{ExprId, Kind};
use crate::program::{ArrayId, Graph, NodeId, Source};

/// An array that is put together from expressions, one after another.
#[derive(Default)]
pub struct Concatenation {
    parts: Vec<(Grid, NodeId)>,
}

impl Concatenation {
    pub fn push(&mut self, grid: Grid, value: NodeId) {
        self.parts.push((grid, value));
    }

    pub fn finish(self, graph: &mut Graph) -> ArrayId {
        let is_known = |graph: &Graph, value: NodeId| graph.source(value) == Source::Constant;
        let len = self.parts.iter().map(|(grid, _)| grid.len()).sum();
        if let [(grid, value)] = &self.parts[..]
            && is_known(graph, *value)
        {
            let values = grid.tabulate(graph, *value);
            return graph.known_array(values, Source::Constant);
        }
        if self.parts.iter().any(|(grid, value)| grid.len() > 1 && !is_known(graph, *value)) {
            let array = graph.array(len, Source::Input);
            let mut offset = 0;
            for (grid, value) in self.parts {
                grid.write(graph, &[], value, array, offset);
                offset += grid.len();
            }
            return array;
        }
        let mut values = Vec::with_capacity(len);
        let mut from_inputs = BTreeMap::new();
        for (grid, value) in self.parts {
            if let Some(value) = graph.as_constant(value) {
                values.resize(values.len() + grid.len(), value);
            } else if is_known(graph, value) {
                values.extend_from_slice(&grid.tabulate(graph, value));
            } else {
                from_inputs.insert(values.len(), value);
                values.push(0.0);
            }
        }
        let known = graph.known_array(Arc::new(values), Source::Constant);
        patched(graph, known, &from_inputs)
    }
}

pub struct Bounds {
    pub lower: ArrayId,
    pub upper: ArrayId,
    pub start: ArrayId,
}

impl Lowering<'_> {
    /// Gives every variable its position, in the order of declaration.
    pub fn lay_out(&mut self) -> Outcome<(Vec<Family>, usize)> {
        let mut families = Vec::new();
        let mut offset = 0;
        for (entity, declaration) in self.syntax.declarations.iter().enumerate() {
            if let Kind::Variable { .. } = declaration.kind {
                let set = self.domain(entity, declaration.span)?;
                self.states[entity].offset = offset;
                offset += set.len();
                require_room(offset, declaration.span)?;
                families.push(Family { name: declaration.name, offset: offset - set.len(), set, kept: None });
            }
        }
        Ok((families, offset))
    }

    pub fn bounds(&mut self) -> Outcome<Bounds> {
        let mut starts = Concatenation::default();
        let mut lowers = Concatenation::default();
        let mut uppers = Concatenation::default();
        for (entity, declaration) in self.syntax.declarations.iter().enumerate() {
            let Kind::Variable { lower, upper } = declaration.kind else { continue };
            let Some(frame) = self.frame_of(entity, Variables::Refused)? else { continue };
            let stored = self.stored(entity, declaration.span)?;
            let start = self.read_all(stored, &frame);
            let mut sides = [self.side(lower, f64::NEG_INFINITY, &frame)?, self.side(upper, f64::INFINITY, &frame)?];
            if let Some(fixed) = self.fixed_or_dropped(entity)? {
                let fixed = frame
                    .whole()
                    .lift(&mut self.graph, fixed.into_iter().map(|fixed| u8::from(fixed).into()).collect());
                sides = sides.map(|side| self.graph.select(fixed, start, side));
            }
            starts.push(frame.whole(), self.without_nan(entity, &frame, start, "start")?);
            lowers.push(frame.whole(), self.without_nan(entity, &frame, sides[0], "lower bound")?);
            uppers.push(frame.whole(), self.without_nan(entity, &frame, sides[1], "upper bound")?);
        }
        let graph = &mut self.graph;
        Ok(Bounds { lower: lowers.finish(graph), upper: uppers.finish(graph), start: starts.finish(graph) })
    }

    /// The positions of the variables that neither the model nor its data give a start.
    pub fn unstarted(&mut self) -> Outcome<Vec<Range<usize>>> {
        let mut ranges = Vec::new();
        for (entity, declaration) in self.syntax.declarations.iter().enumerate() {
            if !matches!(declaration.kind, Kind::Variable { .. }) || declaration.formula.is_some() {
                continue;
            }
            let offset = self.states[entity].offset;
            let len = self.domain(entity, declaration.span)?.len();
            match self.given(entity, declaration.span)? {
                None => ranges.push(offset..offset + len),
                Some(given) => {
                    let missing = (0..len).filter(|&entry| is_missing(given.values[entry]));
                    ranges.extend(missing.map(|entry| offset + entry..offset + entry + 1));
                }
            }
        }
        Ok(ranges)
    }

    pub fn side(&mut self, side: Option<ExprId>, absent: f64, frame: &Frame) -> Outcome<NodeId> {
        match side {
            Some(side) => self.number(side, frame),
            None => Ok(self.graph.constant(absent)),
        }
    }

    /// Evaluates `what` of a declaration if it is constant, and refuses NaN in it.
    pub fn without_nan(&mut self, entity: usize, frame: &Frame, mut value: NodeId, what: &str) -> Outcome<NodeId> {
        if self.graph.source(value) != Source::Constant {
            return Ok(value);
        }
        if self.graph.axes(value) != 0 {
            let array = self.array_over(frame, value);
            value = self.graph.load(array, frame.whole().at);
        }
        let Some(point) = self.find_value(frame, value, f64::is_nan) else { return Ok(value) };
        let declaration = &self.syntax.declarations[entity];
        let subscripts = self.domain(entity, declaration.span)?.member(frame.whole().number(&point));
        let label = self.syntax.symbols.label(declaration.name, &subscripts);
        Err(data_fault(declaration.span, format!("the {what} of `{label}` is NaN")))
    }
}
