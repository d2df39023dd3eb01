//! A syntax tree and bound arrays in, a program out.
//!
//! An expression is lowered once for all the points of a [`Frame`], so the work follows the text and not the sizes.
//! Sets and parameters are evaluated on first use, in bulk, by the same interpreter that runs programs.

mod bind;
mod commands;
mod constraints;
mod explain;
mod expression;
mod finish;
mod frame;
mod group;
mod linear;
mod nest;
mod objective;
mod reduce;
mod reference;
mod sets;
mod values;
mod variables;

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

pub use self::bind::{Binding, Layout};
pub use self::finish::evaluate_inputs;
use self::frame::{Frame, Variables};
use self::values::{Given, Stored};
use super::fault::{Fault, Outcome, Span, fault, with_stack};
use super::names::Names;
use super::set::Set;
use super::syntax::{ExprId, Syntax};
use crate::program::{ArrayId, Graph, NodeId, Program, Source};

/// The most entries of anything that is held in memory: variables, constraints, a parameter, a listed set.
const MAX_ENTRIES: usize = 1 << 28;

/// The most points of a sum together with the index sets around it.
const MAX_POINTS: usize = i32::MAX as usize;

/// How deeply expressions may nest, counting the definitions that they use.
const MAX_DEPTH: usize = 100_000;

/// The most expressions that are evaluated one at a time, in loops, recursions and written-out text.
const MAX_STEPS: usize = 30_000_000;

/// The most distinct operations and constants that those may make.
const MAX_NODES: usize = 10_000_000;

/// Refuses an array that is over the limit, or that the system has no memory for.
fn require_room(len: usize, span: Span) -> Outcome<()> {
    if len > MAX_ENTRIES {
        let count = if len == usize::MAX { "too many".to_owned() } else { len.to_string() };
        return Err(fault(span, format!("this has {count} entries, over the limit of {MAX_ENTRIES}")));
    }
    // A model needs a few arrays of any size that it mentions. Reserving touches no page.
    if len > 1 << 22 && Vec::<[f64; 4]>::new().try_reserve_exact(len).is_err() {
        return Err(fault(span, format!("there is not enough memory for these {len} entries")));
    }
    Ok(())
}

/// What is known of one declaration.
#[derive(Default)]
struct State<'a> {
    domain: Option<Arc<Set>>,
    binding: Option<&'a Binding>,
    given: Option<Given>,
    /// The values of the formula.
    computed: Option<Stored>,
    /// The given values, and the computed ones between them.
    stored: Option<Stored>,
    /// The entries so far, while a recursive formula is evaluated.
    recursion: Option<Vec<Option<NodeId>>>,
    given_sets: FxHashMap<Vec<u64>, Arc<Set>>,
    sets: FxHashMap<usize, Arc<Set>>,
    /// 1 for each entry that is fixed or dropped.
    held: Option<Given>,
    /// The declarations that were evaluated from this one.
    readers: FxHashSet<usize>,
    input: Option<ArrayId>,
    /// Where a variable starts in the vector of all.
    offset: usize,
    has_reduction: Option<bool>,
    is_edited: bool,
    is_input: bool,
    may_be_nan: bool,
}

/// The part of a declaration that is being evaluated.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Phase {
    Domain,
    Values,
    Entry(usize),
}

pub struct Lowering<'a> {
    syntax: &'a Syntax,
    graph: Graph,
    states: Vec<State<'a>>,
    scalar_domain: Arc<Set>,
    /// The vector of all variables, once they are laid out.
    unknowns: Option<ArrayId>,
    /// The values of defined variables and other shared expressions.
    uses: FxHashMap<(ExprId, Frame), NodeId>,
    sums: FxHashMap<NodeId, reduce::Summed>,
    chosen_objective: Option<(usize, Vec<f64>)>,
    /// What is being evaluated, outermost first, and the same as a set.
    defining: Vec<(usize, Phase)>,
    is_defining: FxHashSet<(usize, Phase)>,
    depth: usize,
    steps: usize,
    /// Whether a condition or a `check` was passed over, since it depends on an input.
    skipped_check: bool,
}

pub struct Lowered {
    pub program: Program,
    pub maximize: bool,
    pub names: Names,
    pub inputs: Vec<(ArrayId, Layout)>,
    pub skipped_check: bool,
}

/// The declarations numbered in `inputs` must be bound. They stay arrays that can be replaced.
pub fn lower(syntax: &Syntax, bindings: &BTreeMap<usize, Binding>, inputs: &[usize]) -> Outcome<Lowered> {
    let mut lowering = Lowering::new(syntax, bindings);
    for &input in inputs {
        lowering.states[input].is_input = true;
        lowering.states[input].may_be_nan = true;
    }
    lowering.prepare()?;
    lowering.program(inputs)
}

/// What is not finite at `x`, if anything is.
pub fn explain(syntax: &Syntax, bindings: &BTreeMap<usize, Binding>, x: &[f64]) -> Outcome<Option<Box<Fault>>> {
    let mut lowering = Lowering::new(syntax, bindings);
    lowering.states.iter_mut().for_each(|state| state.may_be_nan = true);
    lowering.prepare()?;
    lowering.explain(x)
}

impl<'a> Lowering<'a> {
    fn new(syntax: &'a Syntax, bindings: &'a BTreeMap<usize, Binding>) -> Self {
        let state = |entity| State { binding: bindings.get(&entity), ..State::default() };
        Self {
            syntax,
            graph: Graph::default(),
            states: (0..syntax.declarations.len()).map(state).collect(),
            scalar_domain: Arc::default(),
            unknowns: None,
            uses: FxHashMap::default(),
            sums: FxHashMap::default(),
            chosen_objective: None,
            defining: Vec::new(),
            is_defining: FxHashSet::default(),
            depth: 0,
            skipped_check: false,
            steps: 0,
        }
    }

    /// Applies the data, then the commands.
    fn prepare(&mut self) -> Outcome<()> {
        self.read_set_data()?;
        self.infer_sizes()?;
        let frame = Frame::reading(Variables::Starts);
        self.run(&self.syntax.commands, &frame)?;
        // Bound data that does not fit is a mistake even where the model never uses it.
        for (entity, declaration) in self.syntax.declarations.iter().enumerate() {
            if self.states[entity].binding.is_some() {
                self.stored(entity, declaration.span)?;
            }
        }
        self.run(&self.syntax.checks, &frame)
    }

    fn program(mut self, inputs: &[usize]) -> Outcome<Lowered> {
        let (variables, count) = self.lay_out()?;
        let objective = self.objective()?;
        if count == 0 {
            return Err(fault(Span::default(), "the model has no variables"));
        }
        let unknowns = *self.unknowns.insert(self.graph.array(count, Source::Variable));
        let mut bounds = self.bounds()?;
        let terms = self.terms(&objective)?;
        let (constraints, rows) = self.constraints(unknowns, &mut bounds)?;
        let inputs =
            inputs.iter().map(|&entity| Ok((self.states[entity].input.expect("it is bound"), self.layout(entity)?)));
        let inputs = inputs.collect::<Outcome<Vec<_>>>()?;

        let graph = self.graph;
        let variables::Bounds { lower, upper, start } = bounds;
        drop(self.states);
        let mut program = Program { graph, variables: unknowns, terms, lower, upper, start, constraints };
        finish::finish(&mut program, inputs.iter().map(|input| input.0));
        let names = Names { symbols: self.syntax.symbols.clone(), variables, constraints: rows };
        Ok(Lowered { program, maximize: objective.maximize, names, inputs, skipped_check: self.skipped_check })
    }

    /// Counts work that is about to be done one entry at a time, unless it is over the limits.
    fn spend(&mut self, steps: usize, span: Span) -> Outcome<()> {
        self.steps += steps;
        if self.steps > MAX_STEPS || self.graph.node_count() + steps > MAX_NODES {
            let limits = format!("{MAX_STEPS} steps or {MAX_NODES} distinct values");
            return Err(fault(span, format!("what is evaluated one entry at a time is over the limit of {limits}")));
        }
        Ok(())
    }

    /// Evaluates one level further in, within the limits.
    fn deeper<T>(&mut self, span: Span, evaluate: impl FnOnce(&mut Self) -> Outcome<T>) -> Outcome<T> {
        if self.depth == MAX_DEPTH {
            return Err(fault(span, format!("definitions are nested over the limit of {MAX_DEPTH} levels")));
        }
        self.spend(1, span)?;
        self.depth += 1;
        let result = with_stack(|| evaluate(self));
        self.depth -= 1;
        result
    }

    /// Evaluates part of a declaration, unless that part is what asks for it.
    fn defining<T>(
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
        let mut cycle: Vec<_> =
            self.defining.iter().skip_while(|&&step| step != (entity, phase)).take(6).map(label).collect();
        if let Some(last) = cycle.get_mut(5) {
            *last = "...".to_owned();
        }
        fault(span, format!("circular definition: {} needs {}", cycle.join(" needs "), label(&(entity, phase))))
    }

    fn note_reading(&mut self, entity: usize) {
        if let Some(&(reader, _)) = self.defining.last().filter(|step| step.0 != entity) {
            self.states[entity].readers.insert(reader);
        }
    }

    /// Forgets all that was evaluated from a declaration whose values have changed.
    fn invalidate(&mut self, entity: usize) {
        if !self.uses.is_empty() {
            self.uses = FxHashMap::default();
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
