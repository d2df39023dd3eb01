//! The choice of how to solve the Newton equations, made by counted work.
//!
//! ConjugateGradients gradients come first, since they need no set-up. On a large grid they get multigrid, for as long as that
//! works. Otherwise the Hessian's pattern is analysed once they have cost as much as that does; and once one of their
//! solves costs more than a factorisation, it takes over.

use crate::backend::{Backend, State};
use crate::derivatives::work;
use crate::error::Result;
use crate::linalg::{
    ConjugateGradients, Equilibration, HessianProduct, Multigrid, NewtonSystem, PROBE_COUNT, Shape, Truncation, grid_of,
};
use crate::method::stepper::{Setting, made};

/// A factorisation that costs no more than so many products is always taken: its steps are better, too.
const FEW_PRODUCTS: f64 = 50.0;
/// With no more variables than this, the analysis costs too little to wait for.
const SMALL: usize = 200;
/// A grid of so many variables is solved sooner by multigrid than by a factorisation.
const LARGE_GRID: usize = 4000;
/// A solve with more products than this has the preconditioner fitted afresh.
const QUICK_SOLVE: usize = 8;
/// The limit on the products in a solve doubles from the first to the last whenever it is reached.
const PRODUCT_LIMITS: [usize; 2] = [50, 6400];
/// A solve reduces the residual to a share between these.
const LEAST_FORCING: f64 = 1e-4;
const GREATEST_FORCING: f64 = 0.1;

pub struct Solver<'a> {
    setting: Setting<'a>,
    hessian: HessianProduct,
    /// Each of these is made when it is first needed.
    cg: Option<ConjugateGradients>,
    equilibration: Option<Equilibration>,
    multigrid: Option<Multigrid>,
    /// The shape for multigrid, while that is the choice.
    grid: Option<Shape>,
    is_analysed: bool,
    factorises: bool,
    /// The products in the latest solve by conjugate gradients, and the most for the next.
    products: usize,
    limit: usize,
    first_gradient_norm: f64,
    /// The work of an iteration of conjugate gradients.
    product_work: f64,
    pub work: f64,
}

/// The shape of the grid, if multigrid is the way to solve on it.
pub fn large_grid(len: usize, setting: Setting) -> Option<Shape> {
    setting.program().filter(|_| setting.on_cpu && len >= LARGE_GRID).and_then(grid_of)
}

/// A guess at the least work of a whole solve, which costs nothing to make.
pub fn least_work(len: usize, setting: Setting) -> f64 {
    work::analysis(len, setting.program()) + if large_grid(len, setting).is_some() { 0.0 } else { work::factors(len) }
}

impl<'a> Solver<'a> {
    pub fn new(backend: &mut dyn Backend, setting: Setting<'a>) -> Result<Self> {
        Ok(Self {
            setting,
            hessian: HessianProduct::new(backend, setting.derivatives.hessian_product())?,
            cg: None,
            equilibration: None,
            multigrid: None,
            grid: large_grid(backend.len(), setting),
            is_analysed: false,
            factorises: false,
            products: 0,
            limit: PRODUCT_LIMITS[0],
            first_gradient_norm: 0.0,
            product_work: work::product(backend.len(), setting.program()),
            work: 0.0,
        })
    }

    /// The work of a step whose equations are solved well however badly they are conditioned, if there is a way.
    pub fn step_work(&mut self, len: usize) -> Result<Option<f64>> {
        if self.grid.is_some() {
            return Ok(Some(QUICK_SOLVE as f64 * (self.product_work + work::cycle(len))));
        }
        if !self.setting.on_cpu {
            return Ok(None);
        }
        self.is_analysed = true;
        Ok(self.setting.derivatives.sparse_hessian()?.map(|factor| factor.update_work + factor.solve_work))
    }

    pub fn is_laplacian_like(
        &mut self,
        backend: &mut dyn Backend,
        state: &mut State,
        system: &mut NewtonSystem,
    ) -> Result<bool> {
        self.prepare(backend, state, system)?;
        Ok(self.multigrid.as_ref().is_some_and(Multigrid::is_laplacian_like))
    }

    /// Frees the host's memory that can be filled again quickly.
    pub fn rest(&mut self) {
        self.multigrid = None;
    }

    /// Gets ready for solves at a new point, and sets the scales there.
    pub fn prepare(&mut self, backend: &mut dyn Backend, state: &mut State, system: &mut NewtonSystem) -> Result<()> {
        let len = backend.len();
        self.first_gradient_norm = self.first_gradient_norm.max(state.measures.gradient_norm);
        self.work += 2.0 * self.product_work;
        if self.grid.is_some() && self.limit > PRODUCT_LIMITS[0] {
            self.grid = None;
            self.multigrid = None;
        }
        let is_due = self.is_analysed || len <= SMALL || self.work >= work::analysis(len, self.setting.program());
        if is_due && self.grid.is_none() {
            let affordable = FEW_PRODUCTS.max(self.products as f64) * self.product_work;
            self.factorises |= self.step_work(len)?.is_some_and(|work| work <= affordable || len <= SMALL);
        }
        if self.factorises
            && let Some(mut factor) = self.setting.derivatives.sparse_hessian()?
        {
            self.work += factor.update_work;
            return factor.update(backend, state, &self.hessian, system);
        }

        let spare_vectors = made(&mut self.cg, || ConjugateGradients::new(backend))?.vectors;
        let is_stale = self.products > QUICK_SOLVE;
        if let Some(shape) = self.grid {
            if is_stale || self.multigrid.is_none() {
                self.work += 6.0 * self.product_work;
                self.multigrid.get_or_insert_with(|| Multigrid::new(shape)).update(
                    backend,
                    state,
                    &self.hessian,
                    system,
                )?;
            }
            return Ok(());
        }
        for _ in 0..if self.equilibration.is_some() { usize::from(is_stale) } else { 3 } {
            self.work += PROBE_COUNT as f64 * self.product_work;
            let equilibration = made(&mut self.equilibration, || Equilibration::new(backend))?;
            system.typical = equilibration.rescale(backend, state, &self.hessian, system.scale, spare_vectors)?;
        }
        Ok(())
    }

    /// Sets the direction of the variables that are not left out. False if the equations need more damping.
    pub fn solve(&mut self, backend: &mut dyn Backend, state: &mut State, system: NewtonSystem) -> Result<bool> {
        if self.factorises
            && let Some(mut factor) = self.setting.derivatives.sparse_hessian()?
        {
            self.work += factor.solve_work;
            return factor.solve(backend, state, system);
        }
        let mut iteration_work = self.product_work;
        if let Some(multigrid) = &mut self.multigrid {
            multigrid.restrict(backend, system)?;
            iteration_work += work::cycle(backend.len());
        }
        // Superlinear convergence, but no more digits than the goal asks for.
        let gradient_norm = state.measures.gradient_norm;
        let forcing = (gradient_norm / self.first_gradient_norm).sqrt().max(0.1 * state.goal / gradient_norm);
        let truncation = Truncation { forcing: forcing.clamp(LEAST_FORCING, GREATEST_FORCING), products: self.limit };
        let cg = made(&mut self.cg, || ConjugateGradients::new(backend))?;
        let solved = cg.solve(backend, state, &self.hessian, self.multigrid.as_mut(), system, truncation)?;
        let Some(products) = solved else { return Ok(false) };
        if products == self.limit {
            self.limit = (2 * self.limit).min(PRODUCT_LIMITS[1]);
        }
        self.products = products;
        self.work += products as f64 * iteration_work;
        Ok(true)
    }
}
