//! The derivatives of one objective. Each is built when a method first asks for it, and then kept.

use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use super::gauss_newton::{estimator, gauss_newton, gauss_newton_product};
use super::sparse_hessian::SparseHessian;
use super::work;
use crate::cpu::{Workers, assemble_hessian};
use crate::error::{Error, Result};
use crate::linalg::Matrix;
use crate::program::{Estimator, Graph, Program, Routine};

/// The multiplications for each variable that assembling the Hessian of a mesh may take. Tetrahedra need about 600.
const MESH_ASSEMBLY: usize = 1000;

#[derive(Default)]
pub struct Derivatives {
    variable_count: usize,
    /// `None` for a closure or the user's own shader.
    program: Option<Program>,
    gradient: Option<Routine>,
    hessian_product: OnceLock<Routine>,
    estimator: OnceLock<Option<Estimator>>,
    gauss_newton: OnceLock<Result<Routine>>,
    gauss_newton_product: OnceLock<Option<Routine>>,
    sparse_hessian: OnceLock<Result<Option<Mutex<SparseHessian>>>>,
    least_hessian_work: OnceLock<f64>,
}

impl Derivatives {
    pub fn new(program: Program) -> Self {
        let variable_count = program.variable_count();
        Self { variable_count, gradient: Some(program.gradient()), program: Some(program), ..Self::default() }
    }

    /// For an objective that gives only its value and gradient.
    pub fn opaque(variable_count: usize) -> Self {
        Self { variable_count, ..Self::default() }
    }

    /// Takes the inputs that the program's graph now has.
    pub fn set_inputs(&mut self, graph: &Graph) {
        let routines = [
            self.gradient.as_mut(),
            self.hessian_product.get_mut(),
            self.gauss_newton.get_mut().and_then(|routine| routine.as_mut().ok()),
            self.gauss_newton_product.get_mut().and_then(Option::as_mut),
        ];
        routines.into_iter().flatten().for_each(|routine| routine.graph.copy_inputs(graph));
        self.program.iter_mut().for_each(|program| program.graph.copy_inputs(graph));
        self.known_sparse_hessian().into_iter().for_each(|mut hessian| hessian.set_inputs(graph));
    }

    /// Frees the memory that the next solve can fill again with no compiling.
    pub fn release_factor(&self) {
        self.known_sparse_hessian().into_iter().for_each(|mut hessian| hessian.release());
    }

    pub fn program(&self) -> Option<&Program> {
        self.program.as_ref()
    }

    /// See [`Program::gradient`].
    pub fn gradient(&self) -> Option<&Routine> {
        self.gradient.as_ref()
    }

    /// See [`Program::hessian_product`].
    pub fn hessian_product(&self) -> Option<&Routine> {
        let (program, gradient) = self.program().zip(self.gradient())?;
        Some(self.hessian_product.get_or_init(|| program.hessian_product_from(gradient.clone())))
    }

    /// See [`estimator`].
    pub fn estimator(&self) -> Option<Estimator> {
        *self.estimator.get_or_init(|| self.program().and_then(estimator))
    }

    pub fn is_small_fit(&self) -> bool {
        self.estimator().is_some()
    }

    /// For a program whose signs are hidden in inputs, and known to make it no sum of squares.
    pub fn rule_out_fit(&mut self) {
        self.estimator = None.into();
    }

    /// See [`gauss_newton`].
    pub fn gauss_newton(&self) -> Result<&Routine> {
        let missing = || Error::options("the method lm needs a model, to find its residuals");
        let build = || gauss_newton(self.program().ok_or_else(missing)?);
        self.gauss_newton.get_or_init(build).as_ref().map_err(Error::clone)
    }

    /// The product with the matrix whose inverse is a covariance: a small fit's curvature, and else the Hessian.
    pub fn information_product(&self) -> Option<&Routine> {
        match self.program().filter(|_| self.is_small_fit()) {
            Some(program) => self.gauss_newton_product.get_or_init(|| gauss_newton_product(program)).as_ref(),
            None => self.hessian_product(),
        }
    }

    /// Whether [`Self::sparse_hessian`] has been asked for before, and now costs nothing.
    pub fn is_hessian_analysed(&self) -> bool {
        self.sparse_hessian.get().is_some()
    }

    /// `None` if the Hessian or its factor would take too much memory.
    pub fn sparse_hessian(&self) -> Result<Option<MutexGuard<'_, SparseHessian>>> {
        let analysed = self.sparse_hessian.get_or_init(|| {
            let product_work = work::product(self.variable_count, self.program());
            Ok(SparseHessian::new(self.variable_count, self.gradient(), product_work)?.map(Mutex::new))
        });
        analysed.as_ref().map(|_| self.known_sparse_hessian()).map_err(Error::clone)
    }

    /// See [`SparseHessian::least_work`].
    pub fn least_hessian_work(&self) -> f64 {
        *self.least_hessian_work.get_or_init(|| {
            let product_work = work::product(self.variable_count, self.program());
            self.gradient()
                .map_or(0.0, |gradient| SparseHessian::least_work(self.variable_count, gradient, product_work))
        })
    }

    /// The Hessian of a mesh at `x`. `None` if it is too far from sparse.
    pub fn assembled_hessian(&self, x: &[f64], workers: Workers) -> Result<Option<Matrix>> {
        self.gradient().map_or(Ok(None), |gradient| assemble_hessian(gradient, x, MESH_ASSEMBLY * x.len(), workers))
    }

    fn known_sparse_hessian(&self) -> Option<MutexGuard<'_, SparseHessian>> {
        Some(self.sparse_hessian.get()?.as_ref().ok()?.as_ref()?.lock().unwrap_or_else(PoisonError::into_inner))
    }
}
