//! Runs a program once on symbols. What does not depend on the variables is set aside, for each instance.

use rustc_hash::FxHashMap;

use super::{
    Affine, Arithmetic, ArrayId, Binary, Graph, Node, NodeId, Output, Program, Source, Stage, Term, Unary,
    run_pointwise,
};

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

pub struct SymbolicRun {
    pub symbols: Symbols,
    /// For each term, its value at each point of its domain.
    pub values: Vec<Vec<Symbol>>,
    /// The instance data so far, which begin as the bounds and the start.
    pub entries: Vec<NodeId>,
    given: ArrayId,
    given_lens: Vec<usize>,
}

impl SymbolicRun {
    /// `graph` is the program's, with whatever `terms` add to it. `inputs` are the arrays that differ by instance.
    pub fn new(
        program: &Program,
        mut graph: Graph,
        terms: &[Term],
        inputs: &[ArrayId],
        max_operations: usize,
    ) -> Option<Self> {
        let mut stages = graph.stages.clone();
        let mut summands = Vec::new();
        for term in terms {
            let array = graph.array(term.extents.iter().product(), Source::Variable);
            stages.push(Stage::folding(
                &term.extents,
                0,
                Output::set(term.value, array, Affine::row_major(&term.extents)),
            ));
            summands.push(array);
        }
        let size =
            |stage: &Stage| stage.point_count().saturating_mul(graph.tape(&stage.roots().collect::<Vec<_>>()).len());
        let given_len = inputs.iter().map(|&input| graph.len(input)).sum();
        if stages.iter().map(size).fold(given_len, usize::saturating_add) > max_operations {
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

        let values = summands.iter().map(|array| arrays.remove(array).unwrap_or_default()).collect();
        let given_lens = inputs.iter().map(|&input| graph.len(input)).collect();
        Some(Self { symbols, values, entries, given, given_lens })
    }

    pub fn into_setup(self) -> Setup {
        Setup { graph: self.symbols.setup, entries: self.entries, given: self.given, given_lens: self.given_lens }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Symbol {
    /// A node of the setup.
    Known(NodeId),
    Variable(usize),
    /// The number of a [`Formula`].
    Computed(usize),
}

impl Symbol {
    pub fn known(self) -> Option<NodeId> {
        if let Self::Known(id) = self { Some(id) } else { None }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Formula<T> {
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

    pub fn operand(self, position: usize) -> T {
        match self {
            Self::Unary(_, a) => a,
            Self::Binary(_, a, b) => [a, b][position],
            Self::Select(a, b, c) => [a, b, c][position],
        }
    }

    /// The node on the operands that `new` makes, unless it fails for one.
    pub fn node(self, mut new: impl FnMut(usize) -> Option<NodeId>) -> Option<Node> {
        Some(match self {
            Self::Unary(operation, _) => Node::Unary(operation, new(0)?),
            Self::Binary(operation, ..) => Node::Binary(operation, new(0)?, new(1)?),
            Self::Select(..) => Node::Select(new(0)?, new(1)?, new(2)?),
        })
    }
}

/// An expression with its known leaves blanked out.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Shape {
    Known,
    Variable(usize),
    Computed(usize),
}

/// Formulas are not simplified, or a row with a 0 or a 1 in it would get a shape of its own.
#[derive(Default)]
pub struct Symbols {
    pub setup: Graph,
    formulas: Vec<(Formula<Symbol>, Shape)>,
    shapes: FxHashMap<Formula<Shape>, Shape>,
}

impl Symbols {
    pub fn formula(&self, number: usize) -> Formula<Symbol> {
        self.formulas[number].0
    }

    /// The value of a symbol that is the same for every instance.
    pub fn as_constant(&self, symbol: Symbol) -> Option<f64> {
        self.setup.as_constant(symbol.known()?)
    }

    pub fn shape(&self, symbol: Symbol) -> Shape {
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
