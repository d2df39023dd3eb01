//! A program in; its objective, its constraints and their Lagrangian out, in f64 on the CPU and in the model's units.

use std::sync::Arc;

use pulp::Arch;
use rustc_hash::FxHashMap;

use crate::cpu::{Argument, CpuRoutine, Jacobian, Workers};
use crate::error::Result;
use crate::program::{
    Affine, ArrayId, Binary, FullReduction, Graph, Node, NodeId, Program, Routine, Source, Stage, Term, Unary,
};

/// The most multiplications that one update of a sparse derivative may take.
const DERIVATIVE_BUDGET: usize = 50_000_000;
/// The degree of anything that is not a polynomial of lower degree.
const GENERAL: u8 = 3;

/// The objective and the constraints at a point.
#[derive(Clone, Debug, Default)]
pub struct Values {
    pub objective: f64,
    pub rows: Vec<f64>,
}

impl Values {
    pub fn is_finite(&self) -> bool {
        self.objective.is_finite() && self.rows.iter().all(|value| value.is_finite())
    }
}

/// Lower and upper limits, on variables or on constraints.
#[derive(Clone, Debug, Default)]
pub struct Limits {
    pub lower: Arc<Vec<f64>>,
    pub upper: Arc<Vec<f64>>,
}

impl Limits {
    pub fn len(&self) -> usize {
        self.lower.len()
    }

    pub fn nearest(&self, i: usize, value: f64) -> f64 {
        value.max(self.lower[i]).min(self.upper[i])
    }

    pub fn project(&self, values: &[f64]) -> Vec<f64> {
        values.iter().enumerate().map(|(i, &value)| self.nearest(i, value)).collect()
    }

    /// Positive above the upper limit, negative below the lower, and 0 between them.
    pub fn excess(&self, i: usize, value: f64) -> f64 {
        value - self.nearest(i, value)
    }

    pub fn is_fixed(&self, i: usize) -> bool {
        self.lower[i] == self.upper[i]
    }

    /// The limit that a move with the sign of `heading` meets.
    pub fn ahead(&self, i: usize, heading: f64) -> f64 {
        if heading > 0.0 { self.upper[i] } else { self.lower[i] }
    }
}

/// The Lagrangian is `weight * f + y . c`, so `y` is positive on an upper side and negative on a lower one.
pub struct Functions<'a> {
    pub program: &'a Program,
    pub bounds: Limits,
    pub sides: Limits,
    pub has_linear_rows: bool,
    /// 1 for a linear objective and 2 for a quadratic one.
    pub objective_degree: u8,
    pub evaluations: u64,
    values: CpuRoutine,
    gradient: CpuRoutine,
    lagrangian: Routine,
    /// The inputs of the Lagrangian: the objective's weight, and `y`.
    factors: [ArrayId; 2],
    workers: Workers,
}

impl<'a> Functions<'a> {
    pub fn new(program: &'a Program, bounds: Limits, workers: Workers) -> Result<Self> {
        let known = |array| program.graph.values(array).cloned().unwrap_or_default();
        let sides = program.constraints.map(|rows| Limits { lower: known(rows.lower), upper: known(rows.upper) });
        let (lagrangian, factors) = lagrangian(program);
        let (objective_degree, row_degree) = degrees(program);
        Ok(Self {
            program,
            bounds,
            sides: sides.unwrap_or_default(),
            has_linear_rows: row_degree <= 1,
            objective_degree,
            evaluations: 0,
            values: CpuRoutine::new(&values_routine(program))?,
            gradient: CpuRoutine::new(&lagrangian)?,
            lagrangian,
            factors,
            workers,
        })
    }

    /// Whether this is a linear or a quadratic program.
    pub fn is_quadratic(&self) -> bool {
        self.has_linear_rows && self.objective_degree <= 2
    }

    pub fn values(&mut self, x: &[f64]) -> Values {
        let mut rows = vec![0.0; self.sides.len()];
        let mut terms = vec![0.0; self.program.terms.len()];
        self.values.run([Argument::Read(x), Argument::Write(&mut rows)], &[], &mut terms, (Arch::new(), self.workers));
        Values { objective: terms.iter().sum(), rows }
    }

    /// The gradient of the Lagrangian.
    pub fn gradient(&mut self, x: &[f64], weight: f64, y: &[f64]) -> Vec<f64> {
        self.evaluations += 1;
        self.gradient.set_input(self.factors[0], &Arc::new(vec![weight]));
        self.gradient.set_input(self.factors[1], &Arc::new(y.to_vec()));
        let mut gradient = vec![0.0; x.len()];
        let vectors = [Argument::Read(x), Argument::Write(&mut gradient)];
        self.gradient.run(vectors, &[], &mut [], (Arch::new(), self.workers));
        gradient
    }

    /// The Jacobian of the constraints, unless it is too dense.
    pub fn jacobian(&self) -> Result<Option<Jacobian>> {
        let Routine { graph, stages, vectors, .. } = values_routine(self.program);
        Jacobian::new(&graph, &stages, vectors[0], vectors[1], DERIVATIVE_BUDGET)
    }

    /// The Hessian of the Lagrangian, unless it is too dense.
    pub fn hessian(&self) -> Result<Option<Jacobian>> {
        let Routine { graph, stages, vectors, .. } = &self.lagrangian;
        Jacobian::new(graph, stages, vectors[0], vectors[1], DERIVATIVE_BUDGET)
    }

    pub fn update_hessian(&self, hessian: &mut Jacobian, x: &[f64], weight: f64, y: Vec<f64>) {
        hessian.set_input(self.factors[0], &Arc::new(vec![weight]));
        hessian.set_input(self.factors[1], &Arc::new(y));
        hessian.update(x);
    }
}

/// The routine of the vectors `[x, constraints]` whose results are the objective's terms.
fn values_routine(program: &Program) -> Routine {
    let mut graph = program.graph.clone();
    let rows = program.constraints.map_or_else(|| graph.array(0, Source::Variable), |rows| rows.values);
    let [scalars, results] = [0, program.terms.len()].map(|len| graph.array(len, Source::Variable));
    let mut wanted = graph.arrays_read(&program.terms.iter().map(|term| term.value).collect::<Vec<_>>());
    wanted.insert(rows);
    let mut stages = graph.stages_for(wanted, Source::Variable);
    for (index, term) in program.terms.iter().enumerate() {
        stages.push(Stage {
            reductions: vec![FullReduction::sum(term.value, results, index)],
            ..Stage::over(&term.extents)
        });
    }
    Routine { graph, stages, vectors: vec![program.variables, rows], scalars, results }
}

/// The gradient of the Lagrangian, and its two inputs.
fn lagrangian(program: &Program) -> (Routine, [ArrayId; 2]) {
    let count = program.constraint_count();
    let mut program = program.clone();
    let graph = &mut program.graph;
    let factors = [1, count].map(|len| graph.known_array(vec![1.0; len], Source::Input));
    let weight = graph.load(factors[0], Affine::constant(0));
    program.terms.iter_mut().for_each(|term| term.value = graph.multiply(weight, term.value));
    if let Some(rows) = program.constraints {
        let [y, row] = [factors[1], rows.values].map(|array| graph.load(array, Affine::row_major(&[count])));
        program.terms.push(Term { extents: vec![count], value: graph.multiply(y, row) });
    }
    (program.gradient(), factors)
}

/// The degrees of the objective and of the constraints, as polynomials in the variables.
fn degrees(program: &Program) -> (u8, u8) {
    let mut arrays = FxHashMap::from_iter([(program.variables, 1)]);
    for stage in &program.graph.stages {
        let roots: Vec<_> = stage.roots().collect();
        for (array, degree) in stage.arrays_written().zip(degrees_of(&program.graph, &roots, &arrays)) {
            let known = arrays.entry(array).or_default();
            *known = degree.max(*known);
        }
    }
    let terms: Vec<_> = program.terms.iter().map(|term| term.value).collect();
    let objective = degrees_of(&program.graph, &terms, &arrays).into_iter().max();
    let rows = program.constraints.and_then(|rows| arrays.get(&rows.values).copied());
    (objective.unwrap_or(0), rows.unwrap_or(0))
}

fn degrees_of(graph: &Graph, roots: &[NodeId], arrays: &FxHashMap<ArrayId, u8>) -> Vec<u8> {
    let mut of = FxHashMap::<NodeId, u8>::default();
    for id in graph.tape(roots) {
        let degree = match graph.node(id) {
            Node::Load(access) => arrays.get(&access.array).copied().unwrap_or(0),
            node if node.operands().all(|operand| of[&operand] == 0) => 0,
            Node::Unary(Unary::Negate, a) | Node::Guard { value: a, .. } => of[&a],
            Node::Unary(Unary::Square, a) => 2 * of[&a],
            Node::Binary(Binary::Add | Binary::Subtract, a, b) => of[&a].max(of[&b]),
            Node::Binary(Binary::Multiply, a, b) => of[&a] + of[&b],
            Node::Binary(Binary::Divide, a, b) if of[&b] == 0 => of[&a],
            Node::Select(condition, a, b) if of[&condition] == 0 => of[&a].max(of[&b]),
            _ => GENERAL,
        };
        of.insert(id, degree.min(GENERAL));
    }
    roots.iter().map(|root| of[root]).collect()
}
