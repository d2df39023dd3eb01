//! Turns a small objective into a few loops over rows, with no stage and no computed subscript left.
//!
//! The program is run once on symbols. What does not depend on the variables is set aside, to be computed once for
//! each instance. The summands are then grouped by shape, and each group is rolled up again into one expression whose
//! leaves are columns of numbers. So the code follows the model's text, whatever sums and subscripts it was written
//! with.

use rustc_hash::FxHashMap;

use super::{
    Affine, Arithmetic, ArrayId, Binary, Graph, Node, NodeId, Output, Program, Source, Stage, Term, Unary,
    run_pointwise,
};

/// The most operations in one evaluation of an instance that counts as small.
const MAX_OPERATIONS: usize = 1 << 20;

/// With fewer bytes of stack left than the first, the recursion takes the second more.
const STACK_RED_ZONE: usize = 64 << 10;
const STACK_GROWTH: usize = 1 << 20;

/// The *instance data* are its lower bounds, its upper bounds, its start, and then its data as the terms read it.
pub struct Setup {
    /// The instance data, as expressions of the array `given`: the instance's parameters, end to end.
    pub graph: Graph,
    pub entries: Vec<NodeId>,
    pub given: ArrayId,
    pub given_lens: Vec<usize>,
}

impl Setup {
    /// The parameter that a position in `given` belongs to, and the position within that.
    pub fn locate(&self, mut position: usize) -> (usize, usize) {
        let mut parameter = 0;
        while position >= self.given_lens[parameter] {
            position -= self.given_lens[parameter];
            parameter += 1;
        }
        (parameter, position)
    }
}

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
    let mut graph = program.graph.clone();
    let mut stages = graph.stages.clone();
    let mut summands = Vec::new();
    for term in &program.terms {
        let array = graph.array(term.extents.iter().product(), Source::Variable);
        stages.push(Stage::folding(&term.extents, 0, Output::set(term.value, array, Affine::row_major(&term.extents))));
        summands.push(array);
    }
    let size = |stage: &Stage| stage.point_count().saturating_mul(graph.tape(&stage.roots().collect::<Vec<_>>()).len());
    let given_len = inputs.iter().map(|&input| graph.len(input)).sum();
    if stages.iter().map(size).fold(given_len, usize::saturating_add) > MAX_OPERATIONS {
        return None;
    }

    let mut symbols = Symbols::default();
    let mut arrays = FxHashMap::default();
    let given = symbols.setup.array(given_len, Source::Input);
    let mut positions = 0..;
    for &input in inputs {
        let load = |position| Symbol::Known(symbols.setup.load(given, Affine::constant(position)));
        arrays.insert(input, positions.by_ref().take(graph.len(input)).map(load).collect());
    }
    arrays.insert(program.variables, (0..program.variable_count()).map(Symbol::Variable).collect());
    for stage in &stages {
        run_pointwise(&mut symbols, &graph, stage, &mut arrays);
    }
    let mut entries = Vec::new();
    for array in [program.lower, program.upper, program.start] {
        match arrays.get(&array) {
            Some(computed) => entries.extend(computed.iter().filter_map(|symbol| symbol.known())),
            None => entries.extend(graph.values(array)?.iter().map(|&value| symbols.setup.constant(value))),
        }
    }

    let mut groups = Vec::<Vec<_>>::new();
    let mut numbers = FxHashMap::default();
    for &summand in summands.iter().flat_map(|array| &arrays[array]) {
        let number = *numbers.entry(symbols.shape(summand)).or_insert(groups.len());
        groups.resize(groups.len().max(number + 1), Vec::new());
        groups[number].push(summand);
    }
    let mut graph = Graph::default();
    let variables = graph.array(program.variable_count(), Source::Variable);
    let instance_data = graph.array(entries.len() + MAX_OPERATIONS, Source::Input);
    let mut roller =
        Roller { symbols, graph, variables, instance_data, entries, rolled: FxHashMap::default(), work: 0 };
    let term = |rows: Vec<_>| Some(Term { extents: vec![rows.len()], value: roller.roll(rows)? });
    let terms = groups.into_iter().map(term).collect::<Option<_>>()?;
    let Roller { symbols, graph, entries, .. } = roller;
    let given_lens = inputs.iter().map(|&input| program.graph.len(input)).collect();
    let setup = Setup { graph: symbols.setup, entries, given, given_lens };
    Some(Unrolled { setup, graph, variables, instance_data, terms })
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Symbol {
    /// A node of the setup.
    Known(NodeId),
    Variable(usize),
    /// The number of a [`Formula`].
    Computed(usize),
}

impl Symbol {
    fn known(self) -> Option<NodeId> {
        if let Self::Known(id) = self { Some(id) } else { None }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Formula<T> {
    Unary(Unary, T),
    Binary(Binary, T, T),
    Select(T, T, T),
}

impl<T: Copy> Formula<T> {
    fn map<U>(self, mut new: impl FnMut(T) -> U) -> Formula<U> {
        match self {
            Self::Unary(operation, a) => Formula::Unary(operation, new(a)),
            Self::Binary(operation, a, b) => Formula::Binary(operation, new(a), new(b)),
            Self::Select(a, b, c) => Formula::Select(new(a), new(b), new(c)),
        }
    }

    fn operand(self, position: usize) -> T {
        match self {
            Self::Unary(_, a) => a,
            Self::Binary(_, a, b) => [a, b][position],
            Self::Select(a, b, c) => [a, b, c][position],
        }
    }

    /// The node on the operands that `new` makes, unless it fails for one.
    fn node(self, mut new: impl FnMut(usize) -> Option<NodeId>) -> Option<Node> {
        Some(match self {
            Self::Unary(operation, _) => Node::Unary(operation, new(0)?),
            Self::Binary(operation, ..) => Node::Binary(operation, new(0)?, new(1)?),
            Self::Select(..) => Node::Select(new(0)?, new(1)?, new(2)?),
        })
    }
}

/// An expression with its known leaves blanked out.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Shape {
    Known,
    Variable(usize),
    Computed(usize),
}

/// Formulas are not simplified, or a row with a 0 or a 1 in it would get a shape of its own.
#[derive(Default)]
struct Symbols {
    setup: Graph,
    formulas: Vec<(Formula<Symbol>, Shape)>,
    shapes: FxHashMap<Formula<Shape>, Shape>,
}

impl Symbols {
    fn shape(&self, symbol: Symbol) -> Shape {
        match symbol {
            Symbol::Known(_) => Shape::Known,
            Symbol::Variable(index) => Shape::Variable(index),
            Symbol::Computed(number) => self.formulas[number].1,
        }
    }

    fn build(&mut self, formula: Formula<Symbol>) -> Symbol {
        if let Some(node) = formula.node(|position| formula.operand(position).known()) {
            return Symbol::Known(self.setup.build(node));
        }
        let outline = formula.map(|operand| self.shape(operand));
        let next = Shape::Computed(self.shapes.len());
        self.formulas.push((formula, *self.shapes.entry(outline).or_insert(next)));
        Symbol::Computed(self.formulas.len() - 1)
    }
}

impl Arithmetic for Symbols {
    type Number = Symbol;

    fn constant(&mut self, value: f64) -> Symbol {
        Symbol::Known(self.setup.constant(value))
    }

    fn unary(&mut self, operation: Unary, a: Symbol) -> Symbol {
        self.build(Formula::Unary(operation, a))
    }

    fn binary(&mut self, operation: Binary, a: Symbol, b: Symbol) -> Symbol {
        self.build(Formula::Binary(operation, a, b))
    }

    fn select(&mut self, condition: Symbol, then: Symbol, otherwise: Symbol) -> Symbol {
        self.build(Formula::Select(condition, then, otherwise))
    }
}

struct Roller {
    symbols: Symbols,
    graph: Graph,
    variables: ArrayId,
    instance_data: ArrayId,
    entries: Vec<NodeId>,
    rolled: FxHashMap<Vec<Symbol>, NodeId>,
    work: usize,
}

impl Roller {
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
                let node = self.symbols.formulas[first].0.node(|position| {
                    let operand = |&row: &Symbol| match row {
                        Symbol::Computed(number) => self.symbols.formulas[number].0.operand(position),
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
        match rows.iter().map(|&id| self.symbols.setup.as_constant(id)).collect::<Option<Vec<_>>>() {
            Some(values) => {
                let array = self.graph.known_array(values, Source::Constant);
                self.graph.load(array, at)
            }
            None => {
                let at = at.shifted(self.entries.len() as i64);
                self.entries.extend(rows);
                self.graph.load(self.instance_data, at)
            }
        }
    }
}
