//! Finds the innermost operation that is not finite at a point, with its span and its index values.

use std::sync::Arc;

use super::frame::{Frame, Point, Variables};
use super::state::Lowering;
use crate::model::fault::{Fault, Outcome, fault};
use crate::model::syntax::{Expr, ExprId, Kind, Operator};
use crate::program::Source;

/// Following a cause deeper than this would take quadratic time.
const MAX_CAUSE_DEPTH: usize = 200;

impl Lowering<'_> {
    /// Lowers the model again with the variables known, and follows values that are not finite to their cause.
    pub fn explain(&mut self, x: &[f64]) -> Outcome<Option<Box<Fault>>> {
        let (_, variable_count) = self.lay_out()?;
        if variable_count != x.len() {
            return Ok(None);
        }
        self.unknowns = Some(self.graph.known_array(Arc::new(x.to_vec()), Source::Constant));
        let objective = self.objective()?;
        let mut roots = vec![(objective.formula, objective.frame)];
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
            if let Some(frame) = self.where_not_finite(id, &frame)? {
                return self.innermost_cause(id, frame).map(Some);
            }
        }
        Ok(None)
    }

    fn is_variable(&self, expr: Expr) -> bool {
        let Expr::Name(name, _) = expr else { return false };
        let kind = self.syntax.find(name).map(|entity| &self.syntax.declarations[entity].kind);
        matches!(kind, Some(Kind::Variable { .. } | Kind::Defined))
    }

    /// The frame of the first point where an expression is not finite.
    fn where_not_finite(&mut self, id: ExprId, frame: &Frame) -> Outcome<Option<Frame>> {
        let value = self.constant_number(id, frame)?;
        Ok(self
            .find_value(frame, value, |value| !value.is_finite())
            .map(|point| frame.at_point(&mut self.graph, 0, &point)))
    }

    fn innermost_cause(&mut self, mut id: ExprId, mut frame: Frame) -> Outcome<Box<Fault>> {
        for _ in 0..MAX_CAUSE_DEPTH {
            let Some(cause) = self.cause(id, &frame)? else { break };
            (id, frame) = cause;
        }
        let syntax = self.syntax;
        let span = self.syntax.span(id);
        let operands = match syntax.expr(id) {
            Expr::Unary(_, a) => vec![self.scalar(a, &frame)?],
            Expr::Binary(_, a, b) => vec![self.scalar(a, &frame)?, self.scalar(b, &frame)?],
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
        let value = syntax.symbols.show(self.scalar(id, &frame)?);
        let dummies = self.with_dummies(&frame, &Point::default());
        Ok(fault(span, format!("{what} is {value}{dummies}{because}")))
    }

    /// A part of an expression that is not finite itself.
    fn cause(&mut self, id: ExprId, frame: &Frame) -> Outcome<Option<(ExprId, Frame)>> {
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
                (vec![if self.scalar(condition, frame)? != 0.0 { then } else { otherwise }], frame.clone())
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
            if let Some(frame) = self.where_not_finite(part, &frame)? {
                return Ok(Some((part, frame)));
            }
        }
        Ok(None)
    }
}
