//! Lowers the objective to terms. Sums and constant factors are taken apart, so that no outer sum needs a stage.

use super::frame::{Frame, Variables};
use super::group::{Piece, Pieces, terms_of, weighted_sum};
use super::state::Lowering;
use crate::model::fault::{Outcome, Span, fault};
use crate::model::syntax::{ExprId, Kind};
use crate::program::Term;

pub struct Objective {
    pub formula: ExprId,
    pub frame: Frame,
    pub maximize: bool,
}

impl Lowering<'_> {
    /// The objective that an `objective` command chose, or else the first that is not dropped.
    pub fn objective(&mut self) -> Outcome<Objective> {
        for (entity, declaration) in self.syntax.declarations.iter().enumerate() {
            let (&Kind::Objective { maximize }, Some(formula)) = (&declaration.kind, declaration.formula) else {
                continue;
            };
            let subscripts = match self.chosen_objective.clone() {
                Some((chosen, subscripts)) => Some(subscripts).filter(|_| chosen == entity),
                None => {
                    let domain = self.domain(entity, declaration.span)?;
                    let dropped = self.fixed_or_dropped(entity)?;
                    let first = (0..domain.len()).find(|&entry| dropped.as_ref().is_none_or(|dropped| !dropped[entry]));
                    first.map(|position| domain.member(position))
                }
            };
            if let Some(subscripts) = subscripts {
                return Ok(Objective {
                    formula,
                    frame: self.frame_at(entity, &subscripts, Variables::Unknowns),
                    maximize,
                });
            }
        }
        Err(fault(Span::default(), "the model has no objective: it needs a `minimize` or `maximize` statement"))
    }

    pub fn terms(&mut self, objective: &Objective) -> Outcome<Vec<Term>> {
        let value = self.number(objective.formula, &objective.frame)?;
        let sign = self.graph.constant(if objective.maximize { -1.0 } else { 1.0 });
        let mut terms = Vec::new();
        let mut scalars = Vec::new();
        let mut constant = self.graph.constant(0.0);
        let mut pending = vec![(sign, Term { extents: Vec::new(), value })];
        while let Some((weight, Term { extents, value })) = pending.pop() {
            let pieces = Pieces::of(&mut self.graph, weight, value);
            let (sums, rest): (Vec<Piece>, Vec<Piece>) =
                pieces.weighted.iter().partition(|piece| self.is_term(**piece, &extents));
            pending.extend(sums.iter().rev().map(|piece| (piece.weight, self.sums[&piece.node].term.clone())));
            if extents.is_empty() {
                scalars.extend(rest);
                constant = self.graph.add(constant, pieces.constant);
                continue;
            }
            let value = if sums.is_empty() {
                self.graph.multiply(weight, value)
            } else {
                let rest = weighted_sum(&mut self.graph, &rest);
                self.graph.add(rest, pieces.constant)
            };
            if self.graph.as_constant(value) != Some(0.0) {
                terms.push(Term { extents, value });
            }
        }
        terms.extend(terms_of(&mut self.graph, &scalars));
        // A large constant comes last, where it costs the other terms no digits.
        if self.graph.as_constant(constant) != Some(0.0) {
            terms.push(Term { extents: Vec::new(), value: constant });
        }
        Ok(terms)
    }

    /// Whether a piece of a term over `extents` is a sum that can be a term itself.
    fn is_term(&self, Piece { weight, node }: Piece, extents: &[usize]) -> bool {
        self.sums.get(&node).is_some_and(|sum| sum.outer == extents && (sum.is_dense || self.graph.axes(weight) == 0))
    }
}
