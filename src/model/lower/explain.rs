//! Finds the innermost operation whose value or slope is not finite at a point, with its span and its index values.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::frame::{Frame, Point, Variables};
use super::state::Lowering;
use crate::cpu;
use crate::linalg::unit_vector;
use crate::model::fault::{Fault, Outcome, fault};
use crate::model::syntax::{Expr, ExprId, Kind, Operator};
use crate::program::{ArrayId, NodeId, Source};

/// Following a cause deeper than this would take quadratic time.
pub const MAX_CAUSE_DEPTH: usize = 200;

/// What is not finite.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantity {
    Value,
    /// The slope by the variable at this position.
    Slope(usize),
}

/// The array of slopes for each array that depends on the variables. It is empty when values are followed.
type Tangents = FxHashMap<ArrayId, ArrayId>;

impl Lowering<'_> {
    /// Lowers the model again with the variables known, and follows what is not finite to its cause.
    pub fn explain(&mut self, x: &[f64], quantity: Quantity) -> Outcome<Option<Box<Fault>>> {
        let (_, variable_count) = self.lay_out()?;
        if variable_count != x.len() {
            return Ok(None);
        }
        // As constants, the variables fold away at once, but then they leave nothing to differentiate.
        let source = if quantity == Quantity::Value { Source::Constant } else { Source::Variable };
        let unknowns = *self.unknowns.insert(self.graph.known_array(Arc::new(x.to_vec()), source));
        let tangents = &mut Tangents::default();
        if let Quantity::Slope(variable) = quantity {
            let unit = unit_vector(x.len(), variable);
            tangents.insert(unknowns, self.graph.known_array(unit, Source::Constant));
        }
        let objective = self.objective()?;
        let mut roots = Vec::from_iter(objective.formula.map(|formula| (formula, objective.frame)));
        for (entity, declaration) in self.syntax.declarations.iter().enumerate() {
            if let Kind::Constraint { lower, upper } = declaration.kind
                && let Some(frame) = self.frame_of(entity, Variables::Unknowns)?
            {
                // A constant side may well be infinite.
                let parts = [declaration.formula, lower, upper].into_iter().flatten();
                let parts = parts.filter(|&part| self.syntax.contains(part, |expr| self.is_variable(expr)));
                roots.extend(parts.map(|part| (part, frame.clone())));
            }
        }
        for (id, frame) in roots {
            if let Some(frame) = self.where_not_finite(id, &frame, tangents)? {
                return self.innermost_cause(id, frame, tangents).map(Some);
            }
        }
        Ok(None)
    }

    fn is_variable(&self, expr: Expr) -> bool {
        let Expr::Name(name, _) = expr else { return false };
        let kind = self.syntax.find(name).map(|entity| &self.syntax.declarations[entity].kind);
        matches!(kind, Some(Kind::Variable { .. } | Kind::Defined))
    }

    /// The value of an expression and its slope, as constant nodes.
    fn value_and_slope(&mut self, id: ExprId, frame: &Frame, tangents: &mut Tangents) -> Outcome<[NodeId; 2]> {
        let node = self.number(id, frame)?;
        let graph = &mut self.graph;
        if graph.source(node) == Source::Constant {
            return Ok([node, graph.constant(0.0)]);
        }
        let grid = frame.grid(graph.axes(node));
        let array = grid.store(graph, &[], node);
        let pending = std::mem::take(&mut graph.stages);
        let stages: Vec<_> = pending.iter().map(|stage| graph.with_tangents(stage, tangents)).collect();
        cpu::evaluate(graph, &stages);
        Ok([array, tangents[&array]].map(|array| {
            let values = graph.take_values(array).unwrap_or_default();
            let known = graph.known_array(values, Source::Constant);
            graph.load(known, grid.at)
        }))
    }

    /// The value of an expression in a frame of one point.
    fn value_of(&mut self, id: ExprId, frame: &Frame, tangents: &mut Tangents) -> Outcome<f64> {
        let [value, _] = self.value_and_slope(id, frame, tangents)?;
        Ok(self.value_at(value, &Point::default()))
    }

    /// The frame of the first point where an expression, or its slope, is not finite.
    fn where_not_finite(&mut self, id: ExprId, frame: &Frame, tangents: &mut Tangents) -> Outcome<Option<Frame>> {
        let [value, slope] = self.value_and_slope(id, frame, tangents)?;
        let value = if tangents.is_empty() { value } else { slope };
        Ok(self
            .find_value(frame, value, |value| !value.is_finite())
            .map(|point| frame.at_point(&mut self.graph, 0, &point)))
    }

    fn innermost_cause(&mut self, mut id: ExprId, mut frame: Frame, tangents: &mut Tangents) -> Outcome<Box<Fault>> {
        for _ in 0..MAX_CAUSE_DEPTH {
            let Some(cause) = self.cause(id, &frame, tangents)? else { break };
            (id, frame) = cause;
        }
        let syntax = self.syntax;
        let span = self.syntax.span(id);
        let operands = match syntax.expr(id) {
            Expr::Unary(_, a) => vec![self.value_of(a, &frame, tangents)?],
            Expr::Binary(_, a, b) => vec![self.value_of(a, &frame, tangents)?, self.value_of(b, &frame, tangents)?],
            _ => Vec::new(),
        };
        let shown: Vec<_> = operands.into_iter().map(|value| syntax.symbols.show(value)).collect();
        let because = match &shown[..] {
            [a] => format!(", as its argument is {a}"),
            [a, b] => format!(", as its operands are {a} and {b}"),
            _ => String::new(),
        };
        let what = syntax.sources.quote(span).unwrap_or_else(|| match syntax.expr(id) {
            Expr::Name(name, _) => format!("`{}`", syntax.symbols.text(name)),
            Expr::Unary(operation, _) => format!("the operation `{operation:?}`").to_lowercase(),
            Expr::Binary(operator, ..) => format!("the operation `{operator:?}`").to_lowercase(),
            _ => "a term".to_owned(),
        });
        let finding = match tangents.is_empty() {
            true => format!("is {}", syntax.symbols.show(self.scalar(id, &frame)?)),
            false => "has no finite slope".to_owned(),
        };
        let dummies = self.with_dummies(&frame, &Point::default());
        Ok(fault(span, format!("{what} {finding}{dummies}{because}")))
    }

    /// A part of an expression that is not finite itself.
    fn cause(&mut self, id: ExprId, frame: &Frame, tangents: &mut Tangents) -> Outcome<Option<(ExprId, Frame)>> {
        let syntax = self.syntax;
        let span = self.syntax.span(id);
        let (parts, frame) = match syntax.expr(id) {
            Expr::Unary(_, a) => (vec![a], frame.clone()),
            Expr::Binary(Operator::Add | Operator::Subtract, ..) => {
                let mut parts = Vec::new();
                let mut rest = id;
                while let Expr::Binary(Operator::Add | Operator::Subtract, left, right) = syntax.expr(rest) {
                    parts.push(right);
                    rest = left;
                }
                (std::iter::once(rest).chain(parts.into_iter().rev()).collect(), frame.clone())
            }
            Expr::Binary(_, a, b) => (vec![a, b], frame.clone()),
            Expr::If(condition, then, otherwise) => {
                (vec![if self.value_of(condition, frame, tangents)? != 0.0 { then } else { otherwise }], frame.clone())
            }
            Expr::Reduce(_, indexing, body) => match self.enter(indexing, frame, false)? {
                Some(nest) => (vec![body], nest.frame),
                None => return Ok(None),
            },
            Expr::Name(name, subscripts) => {
                let entity = syntax.resolve(name, span)?;
                let declaration = &syntax.declarations[entity];
                let is_computed = declaration.is_final && self.states[entity].given.is_none();
                if !is_computed && !matches!(declaration.kind, Kind::Defined) {
                    return Ok(None);
                }
                let subscripts: Vec<_> =
                    syntax.list(subscripts).iter().map(|&id| self.scalar(id, frame)).collect::<Outcome<_>>()?;
                (Vec::from_iter(declaration.formula), self.frame_at(entity, &subscripts, frame.variables))
            }
            _ => return Ok(None),
        };
        for part in parts {
            if let Some(frame) = self.where_not_finite(part, &frame, tangents)? {
                return Ok(Some((part, frame)));
            }
        }
        Ok(None)
    }
}
