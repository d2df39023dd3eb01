//! The choice of how to solve the Newton equations, made by counted work.
//!
//! A diagonal or banded Hessian is factorised at once. A grid gets multigrid, and any other sparse Laplacian-like Hessian algebraic
//! multigrid, for as long as that works. Otherwise plain conjugate gradients come first, since they need no set-up. The
//! Hessian's pattern is analysed once they have cost as much as that does; and once one of their solves costs more than
//! a factorisation, it takes over.
//!
//! A GPU has the diagonal, multigrid and conjugate gradients. Where the choice falls on anything else, it hands over.

use super::sparsity::Sparsity;
use crate::backend::{Backend, State};
use crate::derivatives::work;
use crate::error::Result;
use crate::linalg::{
    AlgebraicMultigrid, BandedHessian, ConjugateGradients, DiagonalHessian, Equilibration, Factorization,
    HessianProduct, Multigrid, NewtonSystem, PROBE_COUNT, Preconditioner, Truncation,
};
use crate::method::stepper::{Setting, made};

/// A factorisation that costs no more than so many products is always taken: its steps are better, too.
const FEW_PRODUCTS: f64 = 50.0;
/// With no more variables than this, the analysis costs too little to wait for.
const SMALL: usize = 200;
/// A solve with more products than this has the preconditioner fitted afresh.
const QUICK_SOLVE: usize = 8;
/// The same for algebraic multigrid, whose set-up costs about twenty cycles.
const QUICK_ALGEBRAIC_SOLVE: usize = 20;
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
    algebraic: Option<AlgebraicMultigrid>,
    band: Option<BandedHessian>,
    diagonal: Option<DiagonalHessian>,
    /// It becomes general once the way that suits it has failed.
    sparsity: Sparsity,
    /// Whether a sparse Hessian has been found to be Laplacian-like.
    is_mesh: bool,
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

/// A guess at the least work of a whole solve, which costs nothing to make.
pub fn least_work(len: usize, setting: Setting) -> f64 {
    let is_regular = matches!(Sparsity::of(len, setting), Sparsity::Diagonal | Sparsity::Banded(_) | Sparsity::Grid(_));
    let analysis = work::analysis(len, setting.program());
    if is_regular { analysis } else { setting.speed_up * (analysis + work::factors(len)) }
}

impl<'a> Solver<'a> {
    pub fn new(backend: &mut dyn Backend, setting: Setting<'a>) -> Result<Self> {
        Ok(Self {
            setting,
            hessian: HessianProduct::new(backend, setting.derivatives.hessian_product())?,
            cg: None,
            equilibration: None,
            multigrid: None,
            algebraic: None,
            band: None,
            diagonal: None,
            sparsity: Sparsity::of(backend.len(), setting),
            is_mesh: false,
            is_analysed: false,
            factorises: false,
            products: 0,
            limit: PRODUCT_LIMITS[0],
            first_gradient_norm: 0.0,
            product_work: work::product(backend.len(), setting.program()),
            work: 0.0,
        })
    }

    /// The work of a step whose equations are solved well however badly they are conditioned, if there is a way that
    /// takes at `most` so much.
    pub fn step_work(&mut self, len: usize, most: f64) -> Result<Option<f64>> {
        let by_cycles = |cycle: f64| Some(QUICK_SOLVE as f64 * (self.product_work + cycle));
        let by_band = |half_bandwidth| {
            let products = BandedHessian::product_count(half_bandwidth) + 2;
            Some(products as f64 * self.product_work + work::band(len, half_bandwidth))
        };
        let Setting { on_cpu, may_hand_over, derivatives, speed_up, .. } = self.setting;
        let work = match self.sparsity {
            Sparsity::Diagonal => by_band(0),
            Sparsity::Banded(half_bandwidth) => by_band(half_bandwidth),
            Sparsity::Grid(_) => by_cycles(work::cycle(len)),
            Sparsity::Sparse if self.is_mesh => by_cycles(work::algebraic_cycle(len)),
            // On a small problem, the check's dense Newton steps come to a GPU's aid.
            _ if !(on_cpu || (may_hand_over && len > SMALL)) => None,
            _ if speed_up * derivatives.least_hessian_work() > most => None,
            _ => {
                self.is_analysed = true;
                derivatives.sparse_hessian()?.map(|factor| speed_up * (factor.update_work + factor.solve_work))
            }
        };
        Ok(work.filter(|&work| work <= most))
    }

    /// Whether the structure makes these steps better than those of `lbfgs` from the start.
    pub fn is_preferred(&mut self, backend: &mut dyn Backend, state: &mut State, system: NewtonSystem) -> Result<bool> {
        Ok(match self.sparsity {
            Sparsity::Diagonal => true,
            Sparsity::General => false,
            sparsity => {
                let is_laplacian_like = self.hessian.is_laplacian_like(backend, state, system.direction)?;
                self.is_mesh = is_laplacian_like && sparsity == Sparsity::Sparse;
                is_laplacian_like
            }
        })
    }

    pub fn has_multigrid(&self) -> bool {
        self.multigrid.is_some() || self.algebraic.is_some()
    }

    /// See [`Stepper::needs_cpu`](crate::method::Stepper::needs_cpu).
    pub fn needs_cpu(&self) -> bool {
        let is_mesh = self.is_mesh && self.sparsity == Sparsity::Sparse;
        self.factorises || is_mesh || matches!(self.sparsity, Sparsity::Banded(_))
    }

    /// Frees the memory that can be filled again quickly.
    pub fn rest(&mut self, backend: &mut dyn Backend) {
        backend.release_levels();
        self.multigrid = None;
        self.band = None;
    }

    /// Fits algebraic multigrid to the Hessian at the state's point. False if it does not suit. A GPU only finds that out.
    fn fit_algebraic(
        &mut self,
        backend: &mut dyn Backend,
        state: &mut State,
        system: &mut NewtonSystem,
    ) -> Result<bool> {
        self.algebraic = None;
        if !(self.is_mesh || self.is_preferred(backend, state, *system)?) {
            return Ok(false);
        }
        if !self.setting.on_cpu {
            return Ok(true);
        }
        let Setting { derivatives, workers, .. } = self.setting;
        let mut x = vec![0.0; backend.len()];
        backend.read(state.current.x, &mut x)?;
        let hessian = derivatives.assembled_hessian(&x, workers)?;
        drop(x);
        self.algebraic = hessian.and_then(|hessian| AlgebraicMultigrid::new(hessian, workers));
        self.work += work::algebraic_setup(backend.len());
        self.algebraic.as_mut().map_or(Ok(false), |multigrid| multigrid.set_scales(backend, system).map(|()| true))
    }

    /// Prepares the way that suits the sparsity. False if there is none, or it has failed.
    fn prepare_by_sparsity(
        &mut self,
        backend: &mut dyn Backend,
        state: &mut State,
        system: &mut NewtonSystem,
    ) -> Result<bool> {
        let len = backend.len();
        match self.sparsity {
            Sparsity::Diagonal => {
                self.work += self.product_work;
                made(&mut self.diagonal, || DiagonalHessian::new(backend))?.update(
                    backend,
                    state,
                    &self.hessian,
                    system,
                )?;
            }
            Sparsity::Banded(half_bandwidth) => {
                self.work += BandedHessian::product_count(half_bandwidth) as f64 * self.product_work;
                let band = self.band.get_or_insert_with(|| BandedHessian::new(len, half_bandwidth));
                band.update(backend, state, &self.hessian, system)?;
            }
            Sparsity::General => return Ok(false),
            _ if self.limit > PRODUCT_LIMITS[0] => return Ok(false),
            Sparsity::Grid(shape) if self.multigrid.is_none() || self.products > QUICK_SOLVE => {
                if self.multigrid.is_none() {
                    self.multigrid = Multigrid::new(backend, shape)?;
                }
                let Some(multigrid) = &mut self.multigrid else { return Ok(false) };
                self.work += multigrid.product_count() as f64 * self.product_work;
                multigrid.update(backend, state, &self.hessian, system)?;
            }
            Sparsity::Sparse if self.algebraic.is_none() || self.products > QUICK_ALGEBRAIC_SOLVE => {
                return self.fit_algebraic(backend, state, system);
            }
            Sparsity::Grid(_) | Sparsity::Sparse => {}
        }
        Ok(true)
    }

    /// Gets ready for solves at a new point, and sets the scales there. False if a GPU has to hand over.
    pub fn prepare(&mut self, backend: &mut dyn Backend, state: &mut State, system: &mut NewtonSystem) -> Result<bool> {
        let len = backend.len();
        self.first_gradient_norm = self.first_gradient_norm.max(state.measures.gradient_norm);
        self.work += 2.0 * self.product_work;
        if self.prepare_by_sparsity(backend, state, system)? {
            return Ok(self.setting.on_cpu || !self.needs_cpu());
        }
        self.sparsity = Sparsity::General;
        self.rest(backend);
        self.algebraic = None;
        // Plain conjugate gradients are no use on a Laplacian-like Hessian.
        let is_due = self.is_analysed
            || self.is_mesh
            || self.work >= self.setting.speed_up * work::analysis(len, self.setting.program());
        if is_due || len <= SMALL {
            let products = match self.setting.on_cpu {
                true if len <= SMALL => f64::INFINITY,
                true => FEW_PRODUCTS.max(self.products as f64),
                false => self.products as f64,
            };
            self.factorises |= self.step_work(len, products * self.product_work)?.is_some();
        }
        if self.factorises && !self.setting.on_cpu {
            return Ok(false);
        }
        if self.factorises
            && let Some(mut factor) = self.setting.derivatives.sparse_hessian()?
        {
            self.work += factor.update_work;
            return factor.update(backend, state, &self.hessian, system).map(|()| true);
        }

        let spare_vectors = made(&mut self.cg, || ConjugateGradients::new(backend))?.vectors;
        let is_stale = self.products > QUICK_SOLVE;
        for _ in 0..if self.equilibration.is_some() { usize::from(is_stale) } else { 3 } {
            self.work += PROBE_COUNT as f64 * self.product_work;
            let equilibration = made(&mut self.equilibration, || Equilibration::new(backend, true))?;
            system.typical = equilibration.rescale(backend, state, &self.hessian, system.scale, spare_vectors)?;
        }
        Ok(true)
    }

    /// Sets the direction of the variables that are not left out. False if the equations need more damping.
    pub fn solve(&mut self, backend: &mut dyn Backend, state: &mut State, system: NewtonSystem) -> Result<bool> {
        if self.factorises
            && let Some(mut factor) = self.setting.derivatives.sparse_hessian()?
        {
            self.work += factor.solve_work;
            return factor.solve(backend, state, system);
        }
        let len = backend.len();
        if let Some(diagonal) = &self.diagonal {
            self.work += work::band(len, 0);
            return diagonal.solve(backend, state, system);
        }
        if let (Some(band), Sparsity::Banded(half_bandwidth)) = (&mut self.band, self.sparsity) {
            self.work += work::band(len, half_bandwidth);
            return band.solve(backend, state, system);
        }
        let (mut multigrid, cycle_work): (Option<&mut dyn Preconditioner>, _) =
            match (&mut self.multigrid, &mut self.algebraic) {
                (Some(grid), _) => (Some(grid), work::cycle(len)),
                (_, Some(algebraic)) => (Some(algebraic), work::algebraic_cycle(len)),
                _ => (None, 0.0),
            };
        multigrid.iter_mut().try_for_each(|multigrid| multigrid.restrict(backend, system))?;
        // Superlinear convergence, but no more digits than the goal asks for.
        let gradient_norm = state.measures.gradient_norm;
        let forcing = (gradient_norm / self.first_gradient_norm).sqrt().max(0.1 * state.goal / gradient_norm);
        let truncation = Truncation { forcing: forcing.clamp(LEAST_FORCING, GREATEST_FORCING), products: self.limit };
        let cg = made(&mut self.cg, || ConjugateGradients::new(backend))?;
        let solved =
            cg.solve(backend, state, &self.hessian, multigrid, (system, state.current.gradient), truncation)?;
        let Some(products) = solved.map(|end| end.products) else { return Ok(false) };
        if products == self.limit {
            self.limit = (2 * self.limit).min(PRODUCT_LIMITS[1]);
        }
        self.products = products;
        self.work += products as f64 * (self.product_work + cycle_work);
        Ok(true)
    }
}
