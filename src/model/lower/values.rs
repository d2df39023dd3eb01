//! Evaluates parameters and the starts of variables on first use, from data, `let` commands and formulas.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::frame::{Frame, Grid, IndexMap, UNROLL_ALL, Variables};
use super::given::{Given, is_missing};
use super::group::array_of;
use super::state::{Lowering, Phase, Stored};
use crate::model::fault::{Outcome, Span, data_fault};
use crate::model::set::Set;
use crate::model::syntax::{Kind, Symbol};
use crate::program::{Affine, ArrayId, Graph, NodeId, Source};

/// `base` with some of its entries replaced.
pub fn patched(graph: &mut Graph, base: ArrayId, entries: &BTreeMap<usize, NodeId>) -> ArrayId {
    if entries.is_empty() {
        return base;
    }
    let grid = Grid::new(vec![graph.len(base)]);
    let mut is_new = vec![0.0; grid.len()];
    let mut positions = vec![0; grid.len()];
    for (&entry, position) in entries.keys().zip(0..) {
        is_new[entry] = 1.0;
        positions[entry] = position;
    }
    let patches = array_of(graph, &entries.values().copied().collect::<Vec<_>>());
    let new = IndexMap::of(&grid, positions).load(graph, patches, 0);
    let is_new = grid.lift(graph, is_new);
    let old = graph.load(base, grid.at);
    let value = graph.select(is_new, new, old);
    grid.store(graph, &[], value)
}

impl Lowering<'_> {
    /// What bound data, data sections and `let` have given so far.
    pub fn given(&mut self, entity: usize, span: Span) -> Outcome<Option<&mut Given>> {
        let domain = self.domain(entity, span)?;
        let given = match self.states[entity].given.take() {
            Some(given) if Arc::ptr_eq(&given.domain, &domain) => Some(given),
            _ if self.states[entity].binding.is_some() => Some(self.bound_values(entity, domain)?),
            Some(given) => Some(given.moved_to(domain)),
            None => self.data_values(entity, domain)?,
        };
        self.states[entity].given = given;
        Ok(self.states[entity].given.as_mut())
    }

    fn data_values(&self, entity: usize, domain: Arc<Set>) -> Outcome<Option<Given>> {
        let declaration = &self.syntax.declarations[entity];
        if declaration.data.iter().all(|entries| entries.values.is_empty()) {
            return Ok(None);
        }
        let width = self.syntax.subscript_count(entity);
        let mut given = Given::empty(domain);
        let values = given.values.make_mut();
        for entries in &declaration.data {
            for (number, &value) in entries.values.iter().enumerate() {
                let key = &entries.keys[number * width..][..width];
                let position = given.domain.position(key);
                let position = position.ok_or_else(|| self.no_such_entry(entity, &given.domain, key, entries.span))?;
                if !is_missing(std::mem::replace(&mut values[position], value)) {
                    let label = self.syntax.symbols.label(declaration.name, key);
                    return Err(data_fault(entries.span, format!("`{label}` is given data twice")));
                }
            }
        }
        Ok(Some(given))
    }

    /// One entry, where the whole array is not to be had: inside its own recursion, or between `let` commands.
    pub fn single_entry(&mut self, entity: usize, position: usize, span: Span) -> Outcome<Option<NodeId>> {
        let state = &self.states[entity];
        let is_edited = state.is_edited && self.syntax.declarations[entity].indexing.is_some();
        if state.stored.is_some() || !(is_edited || state.recursion.is_some()) {
            return Ok(None);
        }
        match self.given(entity, span)?.map(|given| (given.from_inputs.get(&position).copied(), given.values[position]))
        {
            Some((Some(node), _)) => return Ok(Some(node)),
            Some((None, value)) if !is_missing(value) => return Ok(Some(self.graph.constant(value))),
            _ => {}
        }
        let state = &self.states[entity];
        match (&state.recursion, state.computed) {
            (Some(_), _) => self.recursive_entry(entity, position, span).map(Some),
            (None, Some(Stored::Uniform(value))) => Ok(Some(value)),
            (None, Some(Stored::Array(array))) => Ok(Some(self.graph.load(array, Affine::constant(position)))),
            _ => Ok(None),
        }
    }

    fn recursive_entry(&mut self, entity: usize, position: usize, span: Span) -> Outcome<NodeId> {
        if let Some(value) = self.states[entity].recursion.as_ref().and_then(|entries| entries[position]) {
            return Ok(value);
        }
        let formula = self.syntax.declarations[entity].formula.expect("a recursion has a formula");
        let subscripts = self.domain(entity, span)?.member(position);
        // There is no array yet for a stage to read.
        let frame = Frame { unroll: UNROLL_ALL, ..self.frame_at(entity, &subscripts, self.variables_in(entity)) };
        let value = self.defining(entity, Phase::Entry(position), span, |this| this.number(formula, &frame))?;
        if let Some(entries) = &mut self.states[entity].recursion {
            entries[position] = Some(value);
        }
        Ok(value)
    }

    /// A start may depend on other starts.
    fn variables_in(&self, entity: usize) -> Variables {
        match self.syntax.declarations[entity].kind {
            Kind::Variable { .. } => Variables::Starts,
            _ => Variables::Refused,
        }
    }

    /// All the values of a declaration that has entries.
    pub fn stored(&mut self, entity: usize, span: Span) -> Outcome<Stored> {
        if let Some(stored) = self.states[entity].stored {
            return Ok(stored);
        }
        let stored = self.defining(entity, Phase::Values, span, |this| {
            let stored = this.merge(entity, span)?;
            // A condition may mention other entries of the same parameter.
            this.states[entity].stored = Some(stored);
            this.check_conditions(entity, stored).map(|()| stored)
        });
        self.states[entity].stored = stored.as_ref().ok().copied();
        stored
    }

    fn merge(&mut self, entity: usize, span: Span) -> Outcome<Stored> {
        let given = self.given(entity, span)?.cloned();
        if let Some(given) = given.as_ref().filter(|_| self.states[entity].is_input) {
            return Ok(Stored::Array(self.input_array(entity, &given.values)));
        }
        // A bound array has every entry, and may be too large to go through for nothing.
        let is_incomplete = self.states[entity].binding.is_none()
            && given.as_ref().is_none_or(|given| given.values.find(is_missing).is_some());
        let computed = if is_incomplete { self.computed(entity, given.as_ref(), span)? } else { None };
        let mut given = match (given, computed) {
            (Some(given), _) => given,
            (None, Some(computed)) => return Ok(computed),
            (None, None) => return Ok(Stored::Incomplete(self.all_missing(entity, span)?)),
        };
        if let Some(computed) = computed {
            let missing = given.values.make_mut().iter_mut().enumerate().filter(|(_, value)| is_missing(**value));
            for (position, value) in missing {
                let node = match computed {
                    Stored::Uniform(node) => node,
                    Stored::Array(array) | Stored::Incomplete(array) => {
                        self.graph.load(array, Affine::constant(position))
                    }
                };
                *value = self.graph.as_constant(node).unwrap_or_else(|| {
                    given.from_inputs.insert(position, node);
                    0.0
                });
            }
        }
        let known = self.graph.known_array(given.values.clone(), Source::Constant);
        let array = patched(&mut self.graph, known, &given.from_inputs);
        if !is_incomplete || computed.is_some() {
            return Ok(Stored::Array(array));
        }
        // Until the inputs' stages run, these values tell which entries are missing.
        self.graph.set_values(array, given.values);
        Ok(Stored::Incomplete(array))
    }

    fn all_missing(&mut self, entity: usize, span: Span) -> Outcome<ArrayId> {
        let values = Given::empty(self.domain(entity, span)?).values;
        Ok(self.graph.known_array(values, Source::Constant))
    }

    /// The values of the formula, at least where none is `given`.
    fn computed(&mut self, entity: usize, given: Option<&Given>, span: Span) -> Outcome<Option<Stored>> {
        let declaration = &self.syntax.declarations[entity];
        let variables = self.variables_in(entity);
        let computed = match (self.states[entity].computed, declaration.formula) {
            (Some(computed), _) => computed,
            (None, None) if variables == Variables::Starts => Stored::Uniform(self.graph.constant(0.0)),
            (None, None) => return Ok(None),
            (None, Some(_)) if declaration.is_recursive => {
                let len = self.domain(entity, span)?.len();
                self.count_steps(len, declaration.span)?;
                self.states[entity].recursion = Some(vec![None; len]);
                let entries = (0..len).map(|position| self.single_entry(entity, position, span));
                let entries: Outcome<Vec<_>> = entries.filter_map(Result::transpose).collect();
                self.states[entity].recursion = None;
                Stored::Array(array_of(&mut self.graph, &entries?))
            }
            (None, Some(formula)) => {
                let Some(mut frame) = self.frame_of(entity, variables)? else { return Ok(None) };
                if let Some(given) = given {
                    let is_needed = given.values.iter().map(|&value| u8::from(is_missing(value)).into()).collect();
                    frame.mask = Some(frame.whole().lift(&mut self.graph, is_needed));
                }
                let value = self.number(formula, &frame)?;
                if self.graph.axes(value) == 0 {
                    Stored::Uniform(value)
                } else {
                    Stored::Array(self.array_over(&frame, value))
                }
            }
        };
        self.states[entity].computed = Some(computed);
        Ok(Some(computed))
    }

    /// The node that reads all the entries in order.
    pub fn read_all(&mut self, stored: Stored, frame: &Frame) -> NodeId {
        match stored {
            Stored::Uniform(value) => value,
            Stored::Array(array) | Stored::Incomplete(array) => self.graph.load(array, frame.whole().at),
        }
    }

    /// Conditions on values that depend on an input are not checked: those values change.
    fn check_conditions(&mut self, entity: usize, stored: Stored) -> Outcome<()> {
        let declaration = &self.syntax.declarations[entity];
        let Kind::Parameter { conditions, .. } = &declaration.kind else { return Ok(()) };
        if conditions.is_empty() {
            return Ok(());
        }
        let Some(mut frame) = self.frame_of(entity, Variables::Refused)? else { return Ok(()) };
        let value = self.read_all(stored, &frame);
        if self.graph.source(value) != Source::Constant {
            self.skipped_check = true;
            return Ok(());
        }
        if let Stored::Incomplete(array) = stored {
            let values = self.graph.values(array).cloned().unwrap_or_default();
            if values.iter().all(|&value| is_missing(value)) {
                return Ok(());
            }
            let is_there = values.iter().map(|&value| u8::from(!is_missing(value)).into()).collect();
            frame.mask = Some(frame.whole().lift(&mut self.graph, is_there));
        }
        frame.dummies.push((Symbol::VALUE, value));
        for &condition in conditions {
            let holds = self.number(condition, &frame)?;
            self.skipped_check |= self.graph.source(holds) != Source::Constant;
            if self.graph.source(holds) == Source::Constant
                && let Some(point) = self.find_value(&frame, holds, |holds| holds == 0.0)
            {
                let span = self.syntax.span(condition);
                let symbols = &self.syntax.symbols;
                let label =
                    symbols.label(declaration.name, &self.domain(entity, span)?.member(frame.whole().number(&point)));
                let value = symbols.show(self.value_at(value, &point));
                let rule = self.syntax.sources.quote(span);
                return Err(data_fault(
                    span,
                    format!("`{label}` is {value}, but is declared {}", rule.unwrap_or_default()),
                ));
            }
        }
        Ok(())
    }
}
