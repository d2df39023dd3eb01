//! Reads the arrays that the user has bound, and infers the sizes and index sets that their shapes imply.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::frame::Frame;
use super::given::Given;
use super::state::{Lowering, Stored};
use crate::model::binding::{ParameterLayout, counted_from_one, mismatch};
use crate::model::fault::{Outcome, Span, data_fault};
use crate::model::set::Set;
use crate::model::syntax::{Expr, ExprId, Kind, SetOperator};
use crate::pattern::Pattern;
use crate::program::{ArrayId, Source};
use crate::values::SharedValues;

/// A size is found by trying this value and the next. It has many divisors, so `1..n/3` and the like come out whole.
const TRIAL_SIZE: f64 = 720.0;

/// How many definitions of sets are followed in search of a size.
const MAX_DEFINITIONS: usize = 32;

impl Lowering<'_> {
    pub fn layout(&mut self, entity: usize) -> Outcome<ParameterLayout> {
        let declaration = &self.syntax.declarations[entity];
        let domain = self.domain(entity, declaration.span)?;
        let items = declaration.indexing.map_or(&[][..], |indexing| &self.syntax.indexing(indexing).items);
        let mut matrix = None;
        if let [item] = items
            && let Some(set) = self.plain_set(item.set)
            && let Kind::Set { dimension: 2, within: Some(within), .. } = self.syntax.declarations[set].kind
        {
            matrix = Some(self.set(within, &Frame::default())?).filter(|set| set.factors.len() == 2);
        }
        Ok(ParameterLayout { domain, matrix })
    }

    pub fn bound_values(&mut self, entity: usize, domain: Arc<Set>) -> Outcome<Given> {
        let declaration = &self.syntax.declarations[entity];
        let name = self.syntax.name(entity);
        let binding = self.states[entity].binding.expect("the caller found a binding");
        let values = self.layout(entity)?.fit(name, binding).map_err(|cause| data_fault(declaration.span, cause))?;
        if !self.states[entity].may_be_nan
            && let Some(position) = values.find(f64::is_nan)
        {
            let label = self.syntax.symbols.label(declaration.name, &domain.member(position));
            return Err(data_fault(declaration.span, format!("the data for `{label}` is NaN")));
        }
        Ok(Given { domain, values, from_inputs: BTreeMap::new() })
    }

    pub fn input_array(&mut self, entity: usize, values: &SharedValues) -> ArrayId {
        let earlier = self.states[entity].input.filter(|&array| self.graph.len(array) == values.len());
        let array = earlier.unwrap_or_else(|| self.graph.known_array(values.clone(), Source::Input));
        *self.states[entity].input.insert(array)
    }

    /// Gives a value to each size and index set that has none and that the shape of some bound array implies.
    pub fn infer_sizes(&mut self) -> Outcome<()> {
        let bound: Vec<_> =
            (0..self.states.len()).filter_map(|entity| Some((entity, self.states[entity].binding?))).collect();
        // One size may need another, as in `1..m+n`.
        for is_last_pass in [false, true] {
            for &(entity, binding) in &bound {
                let declaration = &self.syntax.declarations[entity];
                let Some(indexing) = declaration.indexing else { continue };
                if !self.domain(entity, declaration.span).is_err_and(|fault| fault.unvalued.is_some()) {
                    continue;
                }
                let rank = self.syntax.subscript_count(entity);
                let mut shape = binding.shape.clone();
                while let Some(axis) = shape.iter().position(|&len| len == 1).filter(|_| shape.len() > rank) {
                    shape.remove(axis);
                }
                if shape.is_empty() {
                    shape = vec![1; rank];
                }
                if shape.len() == rank {
                    let sets = self.syntax.indexing(indexing).items.iter().map(|item| item.set);
                    let pattern = binding.pattern.as_ref().filter(|_| shape == binding.shape);
                    self.infer_product(sets, &shape, pattern, 0)?;
                } else if is_last_pass {
                    let expected = format!("an array with {rank} subscript{}", if rank == 1 { "" } else { "s" });
                    return Err(data_fault(
                        declaration.span,
                        mismatch(self.syntax.name(entity), &expected, &binding.shape),
                    ));
                }
            }
        }
        Ok(())
    }

    /// The declaration of a set that is named with no subscripts.
    fn plain_set(&self, id: ExprId) -> Option<usize> {
        let Expr::Name(name, _) = self.syntax.expr(id) else { return None };
        self.syntax.find(name).filter(|&entity| {
            let declaration = &self.syntax.declarations[entity];
            matches!(declaration.kind, Kind::Set { .. }) && declaration.indexing.is_none()
        })
    }

    fn infer_product(
        &mut self,
        sets: impl IntoIterator<Item = ExprId>,
        mut shape: &[usize],
        pattern: Option<&Arc<Pattern>>,
        depth: usize,
    ) -> Outcome<()> {
        for set in sets {
            let Some((own, rest)) = shape.split_at_checked(self.syntax.dimension(set).max(1)) else { break };
            if depth < MAX_DEFINITIONS {
                self.infer(set, own, pattern.filter(|_| own.len() == 2), depth + 1)?;
            }
            shape = rest;
        }
        Ok(())
    }

    fn infer(&mut self, id: ExprId, shape: &[usize], pattern: Option<&Arc<Pattern>>, depth: usize) -> Outcome<()> {
        let Some(lacking) = self.set(id, &Frame::default()).err().and_then(|fault| fault.unvalued) else {
            return Ok(());
        };
        match (self.syntax.expr(id), self.plain_set(id)) {
            (_, Some(set)) if set == lacking => self.infer_set(set, shape, pattern, depth),
            (_, Some(set)) => self.infer_product(self.syntax.declarations[set].formula, shape, pattern, depth),
            (Expr::Sets(SetOperator::Product, a, b), _) => self.infer_product([a, b], shape, None, depth),
            (Expr::Indexing(indexing), _) => self.infer_product(
                self.syntax.indexing(indexing).items.iter().map(|item| item.set),
                shape,
                pattern,
                depth,
            ),
            _ => self.infer_size(lacking, id, shape[0]),
        }
    }

    fn infer_set(
        &mut self,
        entity: usize,
        shape: &[usize],
        pattern: Option<&Arc<Pattern>>,
        depth: usize,
    ) -> Outcome<()> {
        let mut set = Arc::new(counted_from_one(shape));
        if let Kind::Set { within: Some(within), .. } = self.syntax.declarations[entity].kind {
            self.infer_product([within], shape, None, depth)?;
            let Ok(superset) = self.set(within, &Frame::default()) else { return Ok(()) };
            // If the shapes differ, the values will not fit, and that fault names both.
            set = superset;
        }
        if let Some(pattern) = pattern.filter(|_| set.shape() == shape) {
            set = Arc::new(Set::of_pattern(pattern.clone(), set));
        }
        self.states[entity].given_sets.insert(Vec::new(), set);
        self.invalidate(entity);
        Ok(())
    }

    /// Solves `card(set) = len` for a scalar parameter, on which the count is taken to depend linearly.
    fn infer_size(&mut self, entity: usize, set: ExprId, len: usize) -> Outcome<()> {
        let declaration = &self.syntax.declarations[entity];
        if declaration.indexing.is_some() || !matches!(declaration.kind, Kind::Parameter { .. }) {
            return Ok(());
        }
        let lens = [TRIAL_SIZE, TRIAL_SIZE + 1.0].map(|size| {
            self.states[entity].stored = Some(Stored::Uniform(self.graph.constant(size)));
            let len = self.set(set, &Frame::default()).map(|set| set.len() as f64);
            self.invalidate(entity);
            len
        });
        if let [Ok(first), Ok(second)] = lens
            && first != second
        {
            let size = (TRIAL_SIZE + (len as f64 - first) / (second - first)).round();
            let domain = self.domain(entity, Span::default())?;
            self.states[entity].given = Some(Given { domain, values: vec![size].into(), from_inputs: BTreeMap::new() });
        }
        Ok(())
    }
}
