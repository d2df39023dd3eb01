//! A program's objective, its constraints and their Lagrangian, in f64 on the CPU and in the model's units.

use pulp::Arch;

use crate::bounds::Bounds;
use crate::cpu::{Argument, CpuRoutine, Jacobian, Workers};
use crate::error::Result;
use crate::linalg::{Rows, unit_vector};
use crate::program::{Affine, ArrayId, FullReduction, Graph, Program, Routine, Source, Stage, Term, degrees};

/// The most multiplications that one update of a sparse derivative may take.
const DERIVATIVE_BUDGET: usize = 50_000_000;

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

/// The Lagrangian is `weight * f + y . c`, so `y` is positive on an upper side and negative on a lower one.
pub struct Functions {
    pub program: Program,
    pub bounds: Bounds,
    /// The bounds on the constraints.
    pub sides: Bounds,
    pub has_linear_rows: bool,
    /// 1 for a linear objective and 2 for a quadratic one.
    pub objective_degree: u8,
    pub evaluations: u64,
    pub workers: Workers,
    values: CpuRoutine,
    gradient: CpuRoutine,
    lagrangian: Routine,
    /// The inputs of the Lagrangian: the objective's weight, and `y`.
    factors: [ArrayId; 2],
    hessian_product: Option<CpuRoutine>,
    jacobian: Sparse,
    hessian: Sparse,
}

/// A sparse derivative, whose pattern is found when it is first asked for.
enum Sparse {
    Unknown,
    TooDense,
    Known(Box<Jacobian>),
}

impl Sparse {
    /// The derivative of the routine's second vector by its first.
    fn of(Routine { graph, stages, vectors, .. }: &Routine) -> Result<Self> {
        let jacobian = Jacobian::new(graph, stages, vectors[0], vectors[1], DERIVATIVE_BUDGET)?;
        Ok(jacobian.map_or(Self::TooDense, |jacobian| Self::Known(Box::new(jacobian))))
    }

    fn known(&mut self) -> Option<&mut Jacobian> {
        if let Self::Known(jacobian) = self { Some(jacobian) } else { None }
    }
}

impl Functions {
    pub fn new(program: &Program) -> Result<Self> {
        let (lagrangian, factors) = lagrangian(program);
        let (objective_degree, row_degree) = degrees(program);
        Ok(Self {
            program: program.clone(),
            bounds: Bounds::of_variables(program),
            sides: Bounds::of_constraints(program),
            has_linear_rows: row_degree <= 1,
            objective_degree,
            evaluations: 0,
            workers: Workers::ONE,
            values: CpuRoutine::new(&values_routine(program))?,
            gradient: CpuRoutine::new(&lagrangian)?,
            lagrangian,
            factors,
            hessian_product: None,
            jacobian: Sparse::Unknown,
            hessian: Sparse::Unknown,
        })
    }

    /// Takes the inputs that the program's graph now has.
    pub fn set_inputs(&mut self, graph: &Graph) {
        self.program.graph.copy_inputs(graph);
        self.lagrangian.graph.copy_inputs(graph);
        self.values.set_inputs(graph);
        self.gradient.set_inputs(graph);
        self.hessian_product.iter_mut().for_each(|routine| routine.set_inputs(graph));
        self.jacobian.known().into_iter().chain(self.hessian.known()).for_each(|sparse| sparse.set_inputs(graph));
        self.sides = Bounds::of_constraints(&self.program);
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
        self.gradient.set_input(self.factors[0], &vec![weight].into());
        self.gradient.set_input(self.factors[1], &y.to_vec().into());
        let mut gradient = vec![0.0; x.len()];
        let vectors = [Argument::Read(x), Argument::Write(&mut gradient)];
        self.gradient.run(vectors, &[], &mut [], (Arch::new(), self.workers));
        gradient
    }

    pub fn compile_hessian_product(&mut self) -> Result<()> {
        if self.hessian_product.is_none() {
            let product = self.program.hessian_product_from(self.lagrangian.clone());
            self.hessian_product = Some(CpuRoutine::new(&product)?);
        }
        Ok(())
    }

    /// The product with the Hessian of `f + y . c`, which has to be compiled first.
    pub fn hessian_product<'a>(&'a mut self, x: &'a [f64], y: &[f64]) -> impl FnMut(&[f64]) -> Vec<f64> + use<'a> {
        let routine = self.hessian_product.as_mut().expect("a compiled product");
        routine.set_input(self.factors[1], &y.to_vec().into());
        let workers = self.workers;
        move |vector| {
            let mut product = vec![0.0; x.len()];
            let vectors = [Argument::Read(x), Argument::Read(vector), Argument::Write(&mut product)];
            routine.run(vectors, &[], &mut [], (Arch::new(), workers));
            product
        }
    }

    /// The gradients of some constraints.
    pub fn dense_jacobian(&mut self, x: &[f64], rows: impl Iterator<Item = usize>) -> Vec<Vec<f64>> {
        let Some(sparse) = self.jacobian(x) else {
            return rows.map(|row| self.gradient(x, 0.0, &unit_vector(self.sides.len(), row))).collect();
        };
        let dense = |row| {
            let mut dense = vec![0.0; x.len()];
            sparse.row(row).for_each(|(column, value)| dense[column] = value);
            dense
        };
        rows.map(dense).collect()
    }

    /// The pattern of the constraints' Jacobian, unless it is too dense.
    pub fn jacobian_pattern(&mut self) -> Result<Option<Rows<'_>>> {
        if matches!(self.jacobian, Sparse::Unknown) {
            self.jacobian = Sparse::of(&values_routine(&self.program))?;
        }
        Ok(self.jacobian.known().map(|jacobian| jacobian.rows()))
    }

    /// The pattern of the Lagrangian's Hessian, unless it is too dense.
    pub fn hessian_pattern(&mut self) -> Result<Option<Rows<'_>>> {
        if matches!(self.hessian, Sparse::Unknown) {
            self.hessian = Sparse::of(&self.lagrangian)?;
        }
        Ok(self.hessian.known().map(|hessian| hessian.rows()))
    }

    /// The Jacobian at `x`, if [`Self::jacobian_pattern`] has found one.
    pub fn jacobian(&mut self, x: &[f64]) -> Option<Rows<'_>> {
        let jacobian = self.jacobian.known()?;
        jacobian.update(x);
        Some(jacobian.rows())
    }

    /// The Hessian of the Lagrangian, if [`Self::hessian_pattern`] has found one.
    pub fn hessian(&mut self, x: &[f64], weight: f64, y: Vec<f64>) -> Option<Rows<'_>> {
        let hessian = self.hessian.known()?;
        hessian.set_input(self.factors[0], &vec![weight].into());
        hessian.set_input(self.factors[1], &y.into());
        hessian.update(x);
        Some(hessian.rows())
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
