//! Lowers the objective to terms. Sums and constant factors are taken apart, so that no outer sum needs a stage.

use rustc_hash::FxHashMap;

use super::frame::{Frame, Variables};
use super::group::{Piece, Pieces, terms_of, weighted_sum};
use super::state::{Lowering, StagedSum};
use crate::model::fault::{Outcome, Span, fault};
use crate::model::syntax::{ExprId, Kind};
use crate::program::{Graph, NodeId, Term};

pub struct Objective {
    /// `None` if any feasible point will do.
    pub formula: Option<ExprId>,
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
                    formula: Some(formula),
                    frame: self.frame_at(entity, &subscripts, Variables::Unknowns),
                    maximize,
                });
            }
        }
        match self.syntax.declarations.iter().any(|declaration| matches!(declaration.kind, Kind::Constraint { .. })) {
            true => Ok(Objective { formula: None, frame: Frame::default(), maximize: false }),
            false => Err(fault(Span::default(), "the model has no objective and no constraint")),
        }
    }

    pub fn terms(&mut self, objective: &Objective) -> Outcome<Vec<Term>> {
        let Some(formula) = objective.formula else { return Ok(Vec::new()) };
        let value = self.number(formula, &objective.frame)?;
        let sign = self.graph.constant(if objective.maximize { -1.0 } else { 1.0 });
        Ok(terms_of_sums(&mut self.graph, &self.sums, sign, value))
    }
}

/// The terms of `sign * value`, where `value` has no axes and may read some of the `sums`.
pub fn terms_of_sums(graph: &mut Graph, sums: &FxHashMap<NodeId, StagedSum>, sign: NodeId, value: NodeId) -> Vec<Term> {
    let mut terms = Vec::new();
    let mut scalars = Vec::new();
    let mut constant = graph.constant(0.0);
    let mut pending = vec![(sign, Term { extents: Vec::new(), value })];
    while let Some((weight, Term { extents, value })) = pending.pop() {
        let pieces = Pieces::of(graph, weight, value);
        let (inner, rest): (Vec<Piece>, Vec<Piece>) =
            pieces.weighted.iter().partition(|piece| is_term(graph, sums, **piece, &extents));
        pending.extend(inner.iter().rev().map(|piece| (piece.weight, sums[&piece.node].term.clone())));
        if extents.is_empty() {
            scalars.extend(rest);
            constant = graph.add(constant, pieces.constant);
            continue;
        }
        let value = if inner.is_empty() {
            graph.multiply(weight, value)
        } else {
            let rest = weighted_sum(graph, &rest);
            graph.add(rest, pieces.constant)
        };
        if graph.as_constant(value) != Some(0.0) {
            terms.push(Term { extents, value });
        }
    }
    terms.extend(terms_of(graph, &scalars));
    // A large constant comes last, where it costs the other terms no digits.
    if graph.as_constant(constant) != Some(0.0) {
        terms.push(Term { extents: Vec::new(), value: constant });
    }
    terms
}

/// Whether a piece of a term over `extents` is a sum that can be a term itself.
fn is_term(
    graph: &Graph,
    sums: &FxHashMap<NodeId, StagedSum>,
    Piece { weight, node }: Piece,
    extents: &[usize],
) -> bool {
    sums.get(&node).is_some_and(|sum| sum.outer == extents && (sum.is_dense || graph.axes(weight) == 0))
}
