//! Turns a small objective into a few loops over rows, with no stage and no computed subscript left.
//!
//! The program is run once on symbols. What does not depend on the variables is set aside, to be computed once for
//! each instance. The summands are then grouped by shape, and each group is rolled up again into one expression whose
//! leaves are columns of numbers. So the code follows the model's text, whatever sums and subscripts it was written
//! with.

use rustc_hash::FxHashMap;

use super::symbols::{Setup, Symbol, SymbolicRun};
use super::{Affine, ArrayId, Binary, Graph, Node, NodeId, Program, Source, Term};

/// The most operations in one evaluation of an instance that counts as small.
const MAX_OPERATIONS: usize = 1 << 20;

/// With fewer bytes of stack left than the first, the recursion takes the second more.
const STACK_RED_ZONE: usize = 64 << 10;
const STACK_GROWTH: usize = 1 << 20;

pub struct Unrolled {
    pub setup: Setup,
    /// The objective, as terms with one axis that read `variables`, `instance_data` and constant arrays.
    pub graph: Graph,
    pub variables: ArrayId,
    pub instance_data: ArrayId,
    pub terms: Vec<Term>,
}

/// `inputs` are the arrays that differ by instance. `None` if an instance is not small.
pub fn unroll(program: &Program, inputs: &[ArrayId]) -> Option<Unrolled> {
    let mut run = SymbolicRun::new(program, program.graph.clone(), &program.terms, inputs, MAX_OPERATIONS)?;
    let mut groups = Vec::<Vec<_>>::new();
    let mut numbers = FxHashMap::default();
    for &summand in run.values.iter().flatten() {
        let number = *numbers.entry(run.symbols.shape(summand)).or_insert(groups.len());
        groups.resize(groups.len().max(number + 1), Vec::new());
        groups[number].push(summand);
    }
    let mut graph = Graph::default();
    let variables = graph.array(program.variable_count(), Source::Variable);
    let instance_data = graph.array(run.entries.len() + MAX_OPERATIONS, Source::Input);
    let mut roller = Roller { run: &mut run, graph, variables, instance_data, rolled: FxHashMap::default(), work: 0 };
    let term = |rows: Vec<_>| Some(Term { extents: vec![rows.len()], value: roller.roll(rows)? });
    let terms = groups.into_iter().map(term).collect::<Option<_>>()?;
    Some(Unrolled { graph: roller.graph, setup: run.into_setup(), variables, instance_data, terms })
}

struct Roller<'a> {
    run: &'a mut SymbolicRun,
    graph: Graph,
    variables: ArrayId,
    instance_data: ArrayId,
    rolled: FxHashMap<Vec<Symbol>, NodeId>,
    work: usize,
}

impl Roller<'_> {
    /// The expression that is `rows[r]` at row `r`. They all have one shape.
    fn roll(&mut self, mut rows: Vec<Symbol>) -> Option<NodeId> {
        if rows.iter().all(|&row| row == rows[0]) {
            rows.truncate(1);
        }
        if let Some(&id) = self.rolled.get(&rows) {
            return Some(id);
        }
        // Rows that share a part in different ways each get their own copy of it.
        self.work = Some(self.work + rows.len()).filter(|&work| work <= 2 * MAX_OPERATIONS)?;
        let id = match rows[0] {
            Symbol::Known(_) => self.column(rows.iter().filter_map(|row| row.known()).collect()),
            Symbol::Variable(index) => self.graph.load(self.variables, Affine::constant(index)),
            Symbol::Computed(first) => {
                let node = self.run.symbols.formula(first).node(|position| {
                    let operand = |&row: &Symbol| match row {
                        Symbol::Computed(number) => self.run.symbols.formula(number).operand(position),
                        leaf => leaf,
                    };
                    let operands = rows.iter().map(operand).collect();
                    // An inner sum is as deep as it is long.
                    stacker::maybe_grow(STACK_RED_ZONE, STACK_GROWTH, || self.roll(operands))
                })?;
                self.build(node)
            }
        };
        self.rolled.insert(rows, id);
        Some(id)
    }

    /// A divisor that all rows share is inverted once.
    fn build(&mut self, node: Node) -> NodeId {
        let graph = &mut self.graph;
        match node {
            Node::Binary(Binary::Divide, a, b) if graph.axes(a) != 0 && graph.axes(b) == 0 => {
                let one = graph.constant(1.0);
                let inverse = graph.divide(one, b);
                graph.multiply(a, inverse)
            }
            _ => graph.build(node),
        }
    }

    fn column(&mut self, rows: Vec<NodeId>) -> NodeId {
        let at = Affine::row_major(&[rows.len()]);
        match rows.iter().map(|&id| self.run.symbols.setup.as_constant(id)).collect::<Option<Vec<_>>>() {
            Some(values) => {
                let array = self.graph.known_array(values, Source::Constant);
                self.graph.load(array, at)
            }
            None => {
                let at = at.shifted(self.run.entries.len() as i64);
                self.run.entries.extend(rows);
                self.graph.load(self.instance_data, at)
            }
        }
    }
}
