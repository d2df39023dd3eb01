//! The problem as the methods that factorise see it: scaled, with a slack for each constraint, and with its sparse
//! derivatives at the latest point.

use super::algebra::Matrix;
use super::functions::{Functions, Limits, Values};
use super::kkt::Kkt;
use super::run::{Flow, Run};
use super::scaling::Scaling;
use crate::cpu::Jacobian;
use crate::error::Result;

/// No stiffness is below this, so that no pivot is 0.
pub const LEAST_SHIFT: f64 = 1e-10;
const GREATEST_SHIFT: f64 = 1e30;
/// Newton's method needs little scaling, and slopes at the start say little of those at the end.
const STEEPEST: f64 = 100.0;

pub struct Scaled {
    pub scaling: Scaling,
    /// The bounds on `v = (x, s)`.
    pub limits: Limits,
    pub variable_count: usize,
    /// The objective's weight: 1, or 0 in the search for a feasible point.
    pub weight: f64,
    pub gradient: Vec<f64>,
    pub jacobian: Matrix,
    /// The lower triangle.
    pub hessian: Matrix,
    pub kkt: Kkt,
    /// The latest multiple of the identity that the Hessian needed.
    shift: f64,
    first: Jacobian,
    second: Option<Jacobian>,
}

impl Scaled {
    /// With no scaling yet. `None` if the Jacobian is too dense; the Hessian is left out if only that is.
    pub fn new(functions: &mut Functions) -> Result<Option<Self>> {
        let Some(first) = functions.jacobian()? else { return Ok(None) };
        let n = functions.bounds.len();
        let mut jacobian = Matrix::empty(functions.sides.len());
        let mut hessian = Matrix::empty(n);
        jacobian.assign(first.rows(), |_, _, value| Some(value));
        let mut second = functions.hessian()?;
        let with_hessian = second.as_ref().and_then(|second| {
            hessian.assign(second.rows(), |i, j, value| (j <= i).then_some(value));
            Kkt::new(&hessian, &jacobian)
        });
        if with_hessian.is_none() {
            second = None;
            hessian = Matrix::empty(n);
        }
        let Some(kkt) = with_hessian.or_else(|| Kkt::new(&hessian, &jacobian)) else { return Ok(None) };
        let scaling = Scaling::none(functions);
        let limits = scaling.limits(functions);
        let gradient = Vec::new();
        let weight = 1.0;
        let shift = 0.0;
        Ok(Some(Self {
            scaling,
            limits,
            variable_count: n,
            weight,
            gradient,
            jacobian,
            hessian,
            kkt,
            shift,
            first,
            second,
        }))
    }

    pub fn has_hessian(&self) -> bool {
        self.second.is_some()
    }

    pub fn row_count(&self) -> usize {
        self.jacobian.row_count()
    }

    /// Chooses the units for a solve from the model's point `x`.
    pub fn rescale(&mut self, functions: &mut Functions, x: &[f64]) {
        if functions.is_quadratic() && self.has_hessian() {
            self.set_scaling(functions, Scaling::none(functions), x);
            let balanced = Scaling::balanced(functions, &self.hessian, &self.jacobian);
            self.set_scaling(functions, balanced, x);
        } else {
            let scaling = Scaling::by_slopes(functions, Some(&mut self.first), x, STEEPEST);
            self.set_scaling(functions, scaling, x);
        }
    }

    fn set_scaling(&mut self, functions: &Functions, scaling: Scaling, x: &[f64]) {
        self.limits = scaling.limits(functions);
        self.scaling = scaling;
        self.shift = 0.0;
        self.update_jacobian(x);
        if functions.is_quadratic() {
            self.update_hessian(functions, x, 1.0, &vec![0.0; self.row_count()]);
        }
    }

    fn update_jacobian(&mut self, x: &[f64]) {
        let Scaling { columns, rows, .. } = &self.scaling;
        self.first.update(x);
        self.jacobian.assign(self.first.rows(), |i, j, value| Some(finite(rows[i] * value * columns[j])));
    }

    fn update_hessian(&mut self, functions: &Functions, x: &[f64], weight: f64, y: &[f64]) {
        let Some(second) = &mut self.second else { return };
        functions.update_hessian(second, x, weight * self.scaling.objective, self.scaling.scale_rows(y));
        let columns = &self.scaling.columns;
        self.hessian.assign(second.rows(), |i, j, value| (j <= i).then(|| finite(columns[i] * value * columns[j])));
    }

    pub fn values(&self, functions: &mut Functions, v: &[f64]) -> Values {
        let Values { objective, rows } = functions.values(&self.scaling.model_x(v));
        Values { objective: self.weight * self.scaling.objective * objective, rows: self.scaling.scale_rows(&rows) }
    }

    /// Sets the gradient and the Jacobian.
    pub fn linearize(&mut self, functions: &mut Functions, v: &[f64]) {
        let x = self.scaling.model_x(v);
        let gradient = functions.gradient(&x, self.weight * self.scaling.objective, &vec![0.0; self.row_count()]);
        self.gradient = self.scaling.model_x(&gradient).into_iter().map(finite).collect();
        self.linearize_rows(functions, v);
    }

    /// Sets the Jacobian.
    pub fn linearize_rows(&mut self, functions: &Functions, v: &[f64]) {
        if !functions.has_linear_rows {
            self.update_jacobian(&self.scaling.model_x(v));
        }
    }

    /// Sets the Hessian of the Lagrangian, and returns the factor that it is to be taken with.
    pub fn curve(&mut self, functions: &Functions, v: &[f64], y: &[f64]) -> f64 {
        if functions.is_quadratic() {
            return self.weight;
        }
        self.update_hessian(functions, &self.scaling.model_x(v), self.weight, y);
        1.0
    }

    /// The gradient of `f + y . (c - s)` by `v`.
    pub fn lagrangian_gradient(&self, y: &[f64]) -> Vec<f64> {
        let mut gradient = self.gradient.clone();
        self.jacobian.add_transposed(y, &mut gradient);
        gradient.extend(y.iter().map(|y| -y));
        gradient
    }

    /// `c - s`.
    pub fn residuals(&self, values: &Values, v: &[f64]) -> Vec<f64> {
        values.rows.iter().zip(&v[self.variable_count..]).map(|(row, slack)| row - slack).collect()
    }

    /// [`Kkt::factorize`], with `shift` added to the stiffness of the variables.
    pub fn factorize(&mut self, curvature: f64, stiffness: &[f64], shift: f64, softness: f64) -> bool {
        let (variables, slacks) = stiffness.split_at(self.variable_count);
        let shifted = variables.iter().map(|own| own + shift).chain(slacks.iter().map(|own| own.max(1e-40))).collect();
        self.kkt.factorize([&self.hessian, &self.jacobian], curvature, shifted, softness)
    }

    /// Factorises with about the least shift from `least` on that makes the step head for a minimum, and returns it.
    /// The search is that of Wächter and Biegler (2006).
    pub fn factorize_convexified(
        &mut self,
        curvature: f64,
        stiffness: &[f64],
        least: f64,
        softness: f64,
    ) -> Option<f64> {
        let mut shift = least;
        while shift > GREATEST_SHIFT || !self.factorize(curvature, stiffness, shift, softness) {
            shift = match (shift == least, self.shift == 0.0) {
                (true, true) => (8.0 * least).max(1e-4),
                (true, false) => (8.0 * least).max(self.shift / 3.0),
                (false, true) => 100.0 * shift,
                (false, false) => 8.0 * shift,
            };
            if shift > GREATEST_SHIFT {
                return None;
            }
        }
        if shift > least {
            self.shift = shift;
        }
        Some(shift)
    }

    /// Whether the objective of a quadratic program is convex, but for rounding.
    pub fn is_convex(&mut self, functions: &mut Functions, x: &[f64]) -> bool {
        if functions.objective_degree <= 1 {
            return true;
        }
        self.rescale(functions, x);
        let mut stiffness = vec![1e-40; self.limits.len()];
        for (j, own) in stiffness[..self.variable_count].iter_mut().enumerate() {
            let diagonal = self.hessian.row(j).last().map_or(0.0, |(_, value)| value.abs());
            *own = if self.limits.is_fixed(j) { f64::INFINITY } else { 1e-8 * diagonal };
        }
        self.factorize(1.0, &stiffness, LEAST_SHIFT, 1.0)
    }

    /// Ends an iteration at the scaled point.
    pub fn report(&self, run: &mut Run, v: &[f64], y: &[f64]) -> Flow {
        run.advance(&self.scaling.model_x(v), &self.scaling.model_y(y))
    }
}

/// A derivative that is not finite, as that of `sqrt` at 0, is left out of the linear algebra. The judge still sees it.
fn finite(value: f64) -> f64 {
    if value.is_finite() { value } else { 0.0 }
}
