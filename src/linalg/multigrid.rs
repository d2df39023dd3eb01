//! A preconditioner for objectives that couple neighbours on a grid, such as membranes, obstacles and diffusion.
//!
//! Conjugate gradients need as many products as such a grid is wide, and a factor fills in. Multigrid needs a few
//! cycles at any size, and memory in proportion to it. This is the order of its passes, on any device. What they
//! compute at a cell is in `backend/level.rs`.

use super::hessian_product::HessianProduct;
use super::system::{NewtonSystem, Preconditioner};
use crate::backend::{Backend, Field, Formula, Level, LevelPass, Pass, Shape, Slices, State, Vector};
use crate::error::Result;
use crate::program::{Affine, Program, Source};

/// Slices so far apart share no neighbour.
const COLOURS: usize = 3;

/// The shape of the variables, if each term reads them on one grid of two or three axes, at neighbouring cells.
pub fn grid_of(program: &Program) -> Option<Shape> {
    let graph = &program.graph;
    let len = program.variable_count();
    let reads = |value| -> Option<Vec<Affine>> {
        let varying =
            graph.loads(&[value]).filter(|load| graph.array_source(load.array) == Source::Variable).collect::<Vec<_>>();
        varying
            .iter()
            .map(|load| (load.array == program.variables && load.table.is_none()).then_some(load.at))
            .collect()
    };
    let terms: Vec<_> = program.terms.iter().map(|term| reads(term.value)).collect::<Option<_>>()?;
    let strides = terms.iter().flatten().flat_map(|at| at.strides).map(|stride| stride.unsigned_abs() as usize);
    let mut strides: Vec<_> = strides.filter(|&stride| stride > 1).collect();
    strides.sort_unstable();
    strides.dedup();
    let (row, plane) = match strides[..] {
        [row] => (row, len),
        [row, plane] => (row, plane),
        _ => return None,
    };
    let within_one = |offset: i64, stride: usize| [-1, 0, 1].map(|cells| offset + cells * stride as i64);
    let are_near = |a: &Affine, b: &Affine| {
        let mut rests = within_one(a.offset - b.offset, plane).into_iter().flat_map(|rest| within_one(rest, row));
        a.strides == b.strides && rests.any(|rest| rest.abs() <= 1)
    };
    let is_local = terms.iter().all(|reads| reads.iter().all(|a| reads.iter().all(|b| are_near(a, b))));
    (is_local && row >= 8 && plane % row == 0 && len.is_multiple_of(plane)).then_some([row, plane / row, len / plane])
}

pub struct Multigrid {
    axis_count: usize,
    /// The depth of the level with one cell.
    deepest: usize,
    /// The levels are in these units, which keeps them in the range of f32.
    unit: f64,
    /// The greatest finite magnitude in a vector, and the sum of its entries.
    survey: Pass,
}

fn map(backend: &mut dyn Backend, depth: usize, to: Field, formula: Formula) -> Result<()> {
    backend.level_pass(LevelPass::Map { depth, to, formula })
}

fn import(backend: &mut dyn Backend, to: Field, factor: f64, from: Vector) -> Result<()> {
    backend.level_pass(LevelPass::Import { from, to, factor, slices: Slices::ALL })
}

/// Sets a field of the next level to the sums of a formula.
fn coarsen(backend: &mut dyn Backend, depth: usize, to: Field, share: Formula, slices: Slices) -> Result<()> {
    map(backend, depth, Field::Scratch, share)?;
    backend.level_pass(LevelPass::Restrict { depth, to, slices })
}

impl Multigrid {
    /// `None` if the device cannot hold the levels.
    pub fn new(backend: &mut dyn Backend, shape: Shape) -> Result<Option<Self>> {
        if !backend.reserve_levels(shape)? {
            return Ok(None);
        }
        let survey = Pass::new(backend, |kernel, _| {
            let [vector] = kernel.vectors();
            kernel.max(vector.abs().below(f64::INFINITY).select(vector.abs(), 0.0));
            kernel.sum(vector);
        })?;
        let levels = Level::hierarchy(shape);
        Ok(Some(Self { axis_count: levels[0].axis_count, deepest: levels.len() - 1, unit: 1.0, survey }))
    }

    /// The products in an update.
    pub fn product_count(&self) -> usize {
        COLOURS * self.axis_count + 1
    }

    /// Fits the finest level to the Hessian at the state's point, and sets the scales from it. The product with
    /// every third slice across an axis gives the cells just before those slices their weights.
    pub fn update(
        &mut self,
        backend: &mut dyn Backend,
        state: &mut State,
        hessian: &HessianProduct,
        system: &mut NewtonSystem,
    ) -> Result<()> {
        let here = state.current;
        let mut times_marked = |backend: &mut dyn Backend, slices| {
            backend.level_pass(LevelPass::Mark { to: system.direction, slices })?;
            hessian.times(backend, state, system.direction)
        };
        for axis in 0..self.axis_count {
            let weight = Field::Weight(axis);
            for phase in 0..COLOURS {
                let slices = Slices { axis, period: COLOURS, phase };
                let product = times_marked(backend, Slices { phase: (phase + 1) % COLOURS, ..slices })?;
                if (axis, phase) == (0, 0) {
                    let [largest, _] = self.survey.run(backend, here, &[product], &[])?;
                    self.unit = largest.max(f64::MIN_POSITIVE);
                }
                backend.level_pass(LevelPass::Import {
                    from: product,
                    to: weight,
                    factor: -1.0 / self.unit,
                    slices,
                })?;
            }
            map(backend, 0, weight, Formula::Positive(weight))?;
        }
        let row_sums = times_marked(backend, Slices::ALL)?;
        import(backend, Field::RowSum, 1.0 / self.unit, row_sums)?;
        map(backend, 0, Field::RowSum, Formula::RowSum)?;
        map(backend, 0, Field::Scratch, Formula::Scale)?;
        backend.level_pass(LevelPass::Export { from: Field::Scratch, to: system.scale, factor: self.unit })?;
        let [_, sum] = self.survey.run(backend, here, &[system.scale], &[])?;
        system.typical = sum / backend.len() as f64;
        Ok(())
    }
}

impl Preconditioner for Multigrid {
    fn restrict(&mut self, backend: &mut dyn Backend, system: NewtonSystem) -> Result<()> {
        import(backend, Field::Scratch, 1.0 / self.unit, system.shift)?;
        map(backend, 0, Field::Diagonal, Formula::ShiftedRowSum)?;
        // In the levels' units, the -1 of a variable that is left out could round to 0.
        import(backend, Field::Rhs, 1.0, system.shift)?;
        map(backend, 0, Field::Inverse, Formula::FinestInverse)?;
        for depth in 0..self.deepest {
            coarsen(backend, depth, Field::Diagonal, Formula::DiagonalShare, Slices::ALL)?;
            coarsen(backend, depth, Field::Boundary, Formula::BoundaryShare, Slices::ALL)?;
            for axis in 0..self.axis_count {
                // Only a weight from the second cell of a pair leads to another pair.
                let seconds = Slices { axis, period: 2, phase: 1 };
                coarsen(backend, depth, Field::Weight(axis), Formula::WeightShare(axis), seconds)?;
            }
            map(backend, depth + 1, Field::Inverse, Formula::Inverse)?;
        }
        Ok(())
    }

    /// One V-cycle.
    fn apply(&mut self, backend: &mut dyn Backend, residual: Vector, solution: Vector, size: f64) -> Result<()> {
        import(backend, Field::Rhs, 1.0 / size, residual)?;
        for depth in 0..self.deepest {
            map(backend, depth, Field::Solution, Formula::Presmooth)?;
            coarsen(backend, depth, Field::Rhs, Formula::Residual, Slices::ALL)?;
        }
        map(backend, self.deepest, Field::Solution, Formula::Solve)?;
        for depth in (0..self.deepest).rev() {
            backend.level_pass(LevelPass::Prolong { depth })?;
            map(backend, depth, Field::Scratch, Formula::Sweep(1, Field::Solution))?;
            map(backend, depth, Field::Solution, Formula::Sweep(0, Field::Scratch))?;
        }
        backend.level_pass(LevelPass::Export { from: Field::Solution, to: solution, factor: size / self.unit })
    }
}
