//! The problem as the methods that factorise see it: scaled, with a slack for each constraint, and with its sparse
//! derivatives at the latest point.

use super::context::{Context, Flow};
use super::scaling::Scaling;
use crate::bounds::Bounds;
use crate::derivatives::{Functions, Values};
use crate::error::Result;
use crate::linalg::{Kkt, Matrix, finite_or_zero};

/// The Hessian's diagonal is shifted by at least this, so that no pivot is 0.
pub const LEAST_SHIFT: f64 = 1e-10;
/// The first shift that is tried on a Hessian that is not convex, and the last.
pub const FIRST_SHIFT: f64 = 1e-4;
const GREATEST_SHIFT: f64 = 1e30;
/// Stands for 0 on the diagonal of a slack, which the equations divide by.
const FREE_SLACK: f64 = 1e-40;
/// The share of the Hessian's diagonal by which rounding may leave it short of convex.
const CONVEXITY_MARGIN: f64 = 1e-8;
/// Newton's method needs little scaling, and slopes at the start say little of those at the end.
const STEEPEST: f64 = 100.0;

pub struct Scaled {
    pub scaling: Scaling,
    /// The bounds on `v = (x, s)`.
    pub bounds: Bounds,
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
    /// False if the Hessian is too dense, and is left out.
    pub has_hessian: bool,
}

impl Scaled {
    /// With no scaling yet. `None` if the Jacobian is too dense.
    pub fn new(functions: &mut Functions) -> Result<Option<Self>> {
        let variable_count = functions.bounds.len();
        let mut jacobian = Matrix::empty(functions.sides.len());
        let Some(pattern) = functions.jacobian_pattern()? else { return Ok(None) };
        jacobian.assign(pattern, |_, _, value| Some(value));
        let mut hessian = Matrix::empty(variable_count);
        let with_hessian = functions.hessian_pattern()?.and_then(|pattern| {
            hessian.assign(pattern, |i, j, value| (j <= i).then_some(value));
            Kkt::new(&hessian, &jacobian)
        });
        let has_hessian = with_hessian.is_some();
        if !has_hessian {
            hessian = Matrix::empty(variable_count);
        }
        let Some(kkt) = with_hessian.or_else(|| Kkt::new(&hessian, &jacobian)) else { return Ok(None) };
        let scaling = Scaling::none(functions);
        Ok(Some(Self {
            bounds: scaling.bounds(functions),
            scaling,
            variable_count,
            weight: 1.0,
            gradient: Vec::new(),
            jacobian,
            hessian,
            kkt,
            shift: 0.0,
            has_hessian,
        }))
    }

    pub fn row_count(&self) -> usize {
        self.jacobian.row_count()
    }

    /// Chooses the units for a solve from the model's point `x`.
    pub fn rescale(&mut self, functions: &mut Functions, x: &[f64]) {
        if functions.is_quadratic() && self.has_hessian {
            let none = Scaling::none(functions);
            self.set_scaling(functions, none, x);
            let balanced = Scaling::balanced(functions, &self.hessian, &self.jacobian);
            self.set_scaling(functions, balanced, x);
        } else {
            let scaling = Scaling::by_slopes(functions, x, STEEPEST);
            self.set_scaling(functions, scaling, x);
        }
    }

    fn set_scaling(&mut self, functions: &mut Functions, scaling: Scaling, x: &[f64]) {
        self.bounds = scaling.bounds(functions);
        self.scaling = scaling;
        self.shift = 0.0;
        self.update_jacobian(functions, x);
        if functions.is_quadratic() {
            self.update_hessian(functions, x, 1.0, &vec![0.0; self.row_count()]);
        }
    }

    fn update_jacobian(&mut self, functions: &mut Functions, x: &[f64]) {
        let Scaling { columns, rows, .. } = &self.scaling;
        if let Some(jacobian) = functions.jacobian(x) {
            self.jacobian.assign(jacobian, |i, j, value| Some(finite_or_zero(rows[i] * value * columns[j])));
        }
    }

    fn update_hessian(&mut self, functions: &mut Functions, x: &[f64], weight: f64, y: &[f64]) {
        let Scaling { columns, objective, .. } = &self.scaling;
        if self.has_hessian
            && let Some(hessian) = functions.hessian(x, weight * objective, self.scaling.scale_rows(y))
        {
            self.hessian
                .assign(hessian, |i, j, value| (j <= i).then(|| finite_or_zero(columns[i] * value * columns[j])));
        }
    }

    pub fn values(&self, functions: &mut Functions, v: &[f64]) -> Values {
        let Values { objective, rows } = functions.values(&self.scaling.model_x(v));
        Values { objective: self.weight * self.scaling.objective * objective, rows: self.scaling.scale_rows(&rows) }
    }

    /// Sets the gradient and the Jacobian.
    pub fn linearize(&mut self, functions: &mut Functions, v: &[f64]) {
        let x = self.scaling.model_x(v);
        let gradient = functions.gradient(&x, self.weight * self.scaling.objective, &vec![0.0; self.row_count()]);
        self.gradient = self.scaling.model_x(&gradient).into_iter().map(finite_or_zero).collect();
        self.linearize_rows(functions, v);
    }

    /// Sets the Jacobian.
    pub fn linearize_rows(&mut self, functions: &mut Functions, v: &[f64]) {
        if !functions.has_linear_rows {
            self.update_jacobian(functions, &self.scaling.model_x(v));
        }
    }

    /// Sets the Hessian of the Lagrangian, and returns the factor that it is to be taken with.
    pub fn set_hessian(&mut self, functions: &mut Functions, v: &[f64], y: &[f64]) -> f64 {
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

    /// [`Kkt::factorize`], with `shift` added to the diagonal of the variables.
    pub fn factorize(&mut self, hessian_weight: f64, diagonal: &[f64], shift: f64, delta: f64) -> bool {
        let (variables, slacks) = diagonal.split_at(self.variable_count);
        let shifted =
            variables.iter().map(|own| own + shift).chain(slacks.iter().map(|own| own.max(FREE_SLACK))).collect();
        self.kkt.factorize([&self.hessian, &self.jacobian], hessian_weight, shifted, delta)
    }

    /// Factorises with about the least shift from `least` on that makes the step head for a minimum, and returns it.
    /// The search is that of Wächter and Biegler (2006).
    pub fn factorize_convexified(
        &mut self,
        hessian_weight: f64,
        diagonal: &[f64],
        least: f64,
        delta: f64,
    ) -> Option<f64> {
        let mut shift = least;
        while shift > GREATEST_SHIFT || !self.factorize(hessian_weight, diagonal, shift, delta) {
            shift = match (shift == least, self.shift == 0.0) {
                (true, true) => (8.0 * least).max(FIRST_SHIFT),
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
        let mut diagonal = vec![FREE_SLACK; self.bounds.len()];
        for (j, own) in diagonal[..self.variable_count].iter_mut().enumerate() {
            let curvature = self.hessian.row(j).last().map_or(0.0, |(_, value)| value.abs());
            *own = if self.bounds.is_fixed(j) { f64::INFINITY } else { CONVEXITY_MARGIN * curvature };
        }
        self.factorize(1.0, &diagonal, LEAST_SHIFT, 1.0)
    }

    /// Ends an iteration at the scaled point.
    pub fn report(&self, context: &mut Context, v: &[f64], y: &[f64]) -> Flow {
        context.advance(&self.scaling.model_x(v), &self.scaling.model_y(y))
    }
}
