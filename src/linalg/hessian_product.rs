//! Products with the Hessian: exact for a program, and else from differences of the gradient.

use crate::backend::{Backend, Coordinate, Loaded, Pass, Point, State, Vector};
use crate::error::Result;
use crate::program::{Routine, Value};

/// A difference treats a variable as at least this share of the largest, or rounding would swamp it.
const LEAST_SIZE: f64 = 1e-3;
/// Below this share of its entries, the sum of a row does little for the condition number.
const NEGLIGIBLE_ROW_SUM: f64 = 1e-3;

pub enum HessianProduct {
    Exact(Loaded),
    Differences(Differences),
}

impl HessianProduct {
    /// `exact` is the program's routine, if there is a program.
    pub fn new(backend: &mut dyn Backend, exact: Option<&Routine>) -> Result<Self> {
        match exact {
            Some(routine) => backend.load(routine).map(Self::Exact),
            None => Differences::new(backend).map(Self::Differences),
        }
    }

    /// Multiplies by the Hessian at the state's point. The product is in the trial point, until that is next used.
    pub fn times(&self, backend: &mut dyn Backend, state: &mut State, vector: Vector) -> Result<Vector> {
        match self {
            Self::Exact(routine) => {
                let x = backend.position(state.current.x)?;
                backend.run(*routine, &[x, vector, state.trial.gradient], &[], &mut [])?
            }
            Self::Differences(differences) => differences.times(backend, state, vector)?,
        }
        Ok(state.trial.gradient)
    }

    /// Whether most rows of the Hessian sum to about 0. The condition number then grows with the size of the problem.
    /// A product with random numbers gives the size of each row. `spare` is overwritten.
    pub fn is_laplacian_like(&self, backend: &mut dyn Backend, state: &mut State, spare: Vector) -> Result<bool> {
        let mut generator = fastrand::Rng::with_seed(0);
        let mut sums = vec![1.0; backend.len()];
        let mut sizes: Vec<_> = sums.iter().map(|_| 4.0 * generator.f64() - 2.0).collect();
        for values in [&mut sums, &mut sizes] {
            backend.write(spare, values)?;
            let product = self.times(backend, state, spare)?;
            backend.read(product, values)?;
        }
        let balanced = sums.iter().zip(&sizes).filter(|(sum, size)| sum.abs() < NEGLIGIBLE_ROW_SUM * size.abs());
        Ok(2 * balanced.count() > sums.len())
    }
}

/// `H v = (g(x + t a) - g(x - t b)) / t`, where `v = a + b` and `b` has the entries that a bound leaves no room for.
/// So no point is outside the box, and the second evaluation is needed only beside a bound.
pub struct Differences {
    behind: Vector,
    size: Pass,
    shift: Pass,
    subtract: Pass,
}

fn goes_back<'k>(coordinate: Coordinate<'k>, step: Value<'k>) -> Value<'k> {
    coordinate.room(step).below(step.abs().min(coordinate.room(-step)))
}

impl Differences {
    fn new(backend: &mut dyn Backend) -> Result<Self> {
        let size = Pass::new(backend, |kernel, coordinate| {
            let [vector] = kernel.vectors();
            let [least_size] = kernel.scalars();
            kernel.max(vector.abs() / coordinate.x.abs().max(least_size));
        })?;
        let shift = Pass::new(backend, |kernel, coordinate| {
            let [vector, shifted] = kernel.vectors();
            let [length, backwards] = kernel.scalars();
            let step = length * vector;
            let goes_back = goes_back(coordinate, length * vector);
            let moves = goes_back.equals(backwards) & step.abs().below(f64::INFINITY);
            let moved = (coordinate.x + backwards.select(-step, step)).clamp(coordinate.lower, coordinate.upper);
            kernel.set(shifted, moves.select(moved, coordinate.x));
            kernel.max(goes_back);
        })?;
        let subtract = Pass::new(backend, |kernel, coordinate| {
            let [ahead, behind] = kernel.vectors();
            let [length, has_behind] = kernel.scalars();
            kernel.set(ahead, (ahead - has_behind.select(behind, coordinate.gradient)) / length);
        })?;
        Ok(Self { behind: backend.vector()?, size, shift, subtract })
    }

    fn times(&self, backend: &mut dyn Backend, state: &mut State, vector: Vector) -> Result<()> {
        let here = state.current;
        let spare = state.trial;
        let largest = state.measures.largest;
        let [size] =
            self.size.run(backend, here, &[vector], &[if largest > 0.0 { LEAST_SIZE * largest } else { 1.0 }])?;
        let length = if size > 0.0 { backend.epsilon().sqrt() / size } else { 1.0 };
        let [has_behind] = self.shift.run(backend, here, &[vector, spare.x], &[length, 0.0])?;
        state.evaluations += 1;
        backend.evaluate(spare, 0.0)?;
        if has_behind > 0.0 {
            let [_] = self.shift.run(backend, here, &[vector, spare.x], &[length, 1.0])?;
            state.evaluations += 1;
            backend.evaluate(Point { gradient: self.behind, ..spare }, 0.0)?;
        }
        self.subtract.run(backend, here, &[spare.gradient, self.behind], &[length, has_behind]).map(|[]| ())
    }
}
