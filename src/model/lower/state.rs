//! The state of a lowering: what is known of each declaration, and what is being evaluated.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::frame::Frame;
use super::frame::IndexMap;
use super::given::Given;
use super::limits::{MAX_DEPTH, MAX_NODES, MAX_STEPS};
use crate::data::Data;
use crate::model::fault::{Fault, Outcome, Span, fault, with_stack};
use crate::model::set::{Set, TupleList};
use crate::model::syntax::{ExprId, Syntax};
use crate::program::{ArrayId, Graph, NodeId, Term};

/// How many links of a circular definition a message names.
const SHOWN_LINKS: usize = 5;

/// All the values of a declaration.
#[derive(Clone, Copy)]
pub enum Stored {
    Uniform(NodeId),
    Array(ArrayId),
    /// An array in which some entries are missing.
    Incomplete(ArrayId),
}

/// What is known of one declaration.
#[derive(Default)]
pub struct DeclarationState<'a> {
    pub domain: Option<Arc<Set>>,
    pub binding: Option<&'a Data>,
    pub given: Option<Given>,
    /// The values of the formula.
    pub computed: Option<Stored>,
    /// The given values, and the computed ones between them.
    pub stored: Option<Stored>,
    /// The entries so far, while a recursive formula is evaluated.
    pub recursion: Option<Vec<Option<NodeId>>>,
    pub given_sets: FxHashMap<Vec<u64>, Arc<Set>>,
    pub sets: FxHashMap<usize, Arc<Set>>,
    /// 1 for each entry that is fixed or dropped.
    pub fixed_or_dropped: Option<Given>,
    /// The declarations that were evaluated from this one.
    readers: FxHashSet<usize>,
    pub input: Option<ArrayId>,
    /// Where a variable starts in the vector of all.
    pub offset: usize,
    pub has_reduction: Option<bool>,
    pub is_edited: bool,
    pub is_input: bool,
    pub may_be_nan: bool,
}

/// The part of a declaration that is being evaluated.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Phase {
    Domain,
    Values,
    Entry(usize),
}

/// A sum that a node reads. The objective takes the term in its place, and so needs no stage for it.
pub struct StagedSum {
    pub term: Term,
    /// The frame around the sum.
    pub outer: Vec<usize>,
    /// Whether the term's first axes are those of that frame.
    pub is_dense: bool,
}

/// The row of a list at each point of a domain.
pub struct ListRows {
    pub list: Arc<TupleList>,
    pub extents: Vec<usize>,
    pub rows: IndexMap,
}

pub struct Lowering<'a> {
    pub syntax: &'a Syntax,
    pub graph: Graph,
    pub states: Vec<DeclarationState<'a>>,
    pub scalar_domain: Arc<Set>,
    /// The vector of all variables, once they are laid out.
    pub unknowns: Option<ArrayId>,
    /// The values of defined variables and other shared expressions.
    pub memo: FxHashMap<(ExprId, Frame), NodeId>,
    pub sums: FxHashMap<NodeId, StagedSum>,
    /// The results of dense sums of variables, by their extents, the number of outer axes, and their term.
    pub dense_sums: FxHashMap<(Vec<usize>, usize, NodeId), NodeId>,
    /// The tuples that index sets have taken from a list, with their rows in it, which then need no search.
    pub list_rows: FxHashMap<Vec<NodeId>, ListRows>,
    /// The declaration and the subscripts that an `objective` command named.
    pub chosen_objective: Option<(usize, Vec<f64>)>,
    /// What is being evaluated, outermost first, and the same as a set.
    defining: Vec<(usize, Phase)>,
    is_defining: FxHashSet<(usize, Phase)>,
    depth: usize,
    steps: usize,
    /// Whether a condition or a `check` was passed over, since it depends on an input.
    pub skipped_check: bool,
}

impl<'a> Lowering<'a> {
    pub fn new(syntax: &'a Syntax, bindings: &'a BTreeMap<usize, Data>) -> Self {
        let state = |entity| DeclarationState { binding: bindings.get(&entity), ..DeclarationState::default() };
        Self {
            syntax,
            graph: Graph::default(),
            states: (0..syntax.declarations.len()).map(state).collect(),
            scalar_domain: Arc::default(),
            unknowns: None,
            memo: FxHashMap::default(),
            sums: FxHashMap::default(),
            dense_sums: FxHashMap::default(),
            list_rows: FxHashMap::default(),
            chosen_objective: None,
            defining: Vec::new(),
            is_defining: FxHashSet::default(),
            depth: 0,
            skipped_check: false,
            steps: 0,
        }
    }

    /// Counts work that is about to be done one entry at a time, unless it is over the limits.
    pub fn count_steps(&mut self, steps: usize, span: Span) -> Outcome<()> {
        self.steps += steps;
        if self.steps > MAX_STEPS || self.graph.node_count() + steps > MAX_NODES {
            let limits = format!("{MAX_STEPS} steps or {MAX_NODES} distinct values");
            return Err(fault(span, format!("what is evaluated one entry at a time is over the limit of {limits}")));
        }
        Ok(())
    }

    /// Evaluates one level further in, within the limits.
    pub fn deeper<T>(&mut self, span: Span, evaluate: impl FnOnce(&mut Self) -> Outcome<T>) -> Outcome<T> {
        if self.depth == MAX_DEPTH {
            return Err(fault(span, format!("definitions are nested over the limit of {MAX_DEPTH} levels")));
        }
        self.count_steps(1, span)?;
        self.depth += 1;
        let result = with_stack(|| evaluate(self));
        self.depth -= 1;
        result
    }

    /// Evaluates part of a declaration, unless that part is what asks for it.
    pub fn defining<T>(
        &mut self,
        entity: usize,
        phase: Phase,
        span: Span,
        evaluate: impl FnOnce(&mut Self) -> Outcome<T>,
    ) -> Outcome<T> {
        if !self.is_defining.insert((entity, phase)) {
            return Err(self.circular(entity, phase, span));
        }
        self.defining.push((entity, phase));
        let result = evaluate(self);
        self.defining.pop();
        self.is_defining.remove(&(entity, phase));
        result
    }

    fn circular(&self, entity: usize, phase: Phase, span: Span) -> Box<Fault> {
        let label = |&(entity, phase): &(usize, Phase)| {
            let subscripts = match (phase, &self.states[entity].domain) {
                (Phase::Entry(position), Some(domain)) => domain.member(position),
                _ => Vec::new(),
            };
            format!("`{}`", self.syntax.symbols.label(self.syntax.declarations[entity].name, &subscripts))
        };
        let mut cycle: Vec<_> = self
            .defining
            .iter()
            .skip_while(|&&step| step != (entity, phase))
            .take(SHOWN_LINKS + 1)
            .map(label)
            .collect();
        if let Some(last) = cycle.get_mut(SHOWN_LINKS) {
            *last = "...".to_owned();
        }
        fault(span, format!("circular definition: {} needs {}", cycle.join(" needs "), label(&(entity, phase))))
    }

    pub fn note_reading(&mut self, entity: usize) {
        if let Some(&(reader, _)) = self.defining.last().filter(|&&(reader, _)| reader != entity) {
            self.states[entity].readers.insert(reader);
        }
    }

    /// Forgets all that was evaluated from a declaration whose values have changed.
    pub fn invalidate(&mut self, entity: usize) {
        if !self.memo.is_empty() {
            self.memo = FxHashMap::default();
        }
        let state = &mut self.states[entity];
        state.stored = None;
        state.sets = FxHashMap::default();
        state.computed.take_if(|_| self.syntax.declarations[entity].is_recursive);
        let mut pending: Vec<_> = std::mem::take(&mut state.readers).into_iter().collect();
        while let Some(reader) = pending.pop() {
            let state = &mut self.states[reader];
            state.domain = None;
            state.computed = None;
            state.stored = None;
            state.sets = FxHashMap::default();
            pending.extend(std::mem::take(&mut state.readers));
        }
    }
}
