//! Units for the variables, the constraints and the objective, from the derivatives near a point.
//!
//! Every factor is a power of two, so scaling rounds nothing and a point on a bound stays on it.

use crate::bounds::Bounds;
use crate::derivatives::Functions;
use crate::error::Result;
use crate::linalg::{Matrix, largest};
use crate::termination::perturbed;

const BALANCING_PASSES: usize = 8;
/// A variable of a nonlinear problem keeps its units up to this magnitude.
const MODERATE: f64 = 100.0;
/// The relative distance of the second point at which slopes are taken.
const NEARBY: f64 = 0.1;
/// An entry counts as at least this share of the greatest in its row or column, so that a stray one sets no scale.
const LEAST_ENTRY: f64 = 1e-6;
/// A penalised row adds its squared length to the curvature, so a sum over all variables would dwarf the objective. It
/// is scaled down to about this length.
const LONGEST_ROW: f64 = 4.0;

/// A method works on `x / columns`, `rows * c` and `objective * f`.
#[derive(Clone, Debug)]
pub struct Scaling {
    pub columns: Vec<f64>,
    pub rows: Vec<f64>,
    pub objective: f64,
}

impl Scaling {
    pub fn none(functions: &Functions) -> Self {
        Self { columns: vec![1.0; functions.bounds.len()], rows: vec![1.0; functions.sides.len()], objective: 1.0 }
    }

    /// For a linear or quadratic program: brings the coefficients, the bounds and the costs near 1.
    pub fn balanced(functions: &mut Functions, hessian: &Matrix, jacobian: &Matrix) -> Self {
        let mut scaling = Self::none(functions);
        let bounds = functions.bounds.clone();
        let entries = || jacobian.entries().filter(|&(_, j, value)| value != 0.0 && !bounds.is_fixed(j));
        for pass in 0..=BALANCING_PASSES {
            // Geometric means narrow the range, and the last pass brings the largest entries to 1.
            let factor = |(least, greatest): (f64, f64)| {
                if pass < BALANCING_PASSES { (least * greatest).sqrt() } else { greatest }
            };
            let rows = ranges(scaling.rows.len(), entries().map(|(i, j, value)| (i, value * scaling.columns[j])));
            scaling.rows = rows.map(|range| power_of_two(1.0 / factor(range))).collect();
            let columns = ranges(scaling.columns.len(), entries().map(|(i, j, value)| (j, value * scaling.rows[i])));
            scaling.columns = columns.map(|range| power_of_two(1.0 / factor(range))).collect();
        }
        let scaled = scaling.bounds(functions);
        let unit = power_of_two(typical(scaled.lower.iter().chain(scaled.upper.iter()).copied()));
        scaling.columns.iter_mut().for_each(|column| *column *= unit);
        scaling.rows.iter_mut().for_each(|row| *row /= unit);

        let costs = functions.gradient(&vec![0.0; bounds.len()], 1.0, &vec![0.0; scaling.rows.len()]);
        let mut slopes: Vec<_> =
            costs.iter().zip(&scaling.columns).map(|(cost, column)| (cost * column).abs()).collect();
        for (j, _, value) in hessian.entries().filter(|(i, j, _)| i == j) {
            slopes[j] += value.abs() * scaling.columns[j].powi(2);
        }
        scaling.objective = power_of_two(1.0 / typical(slopes.into_iter()));
        scaling
    }

    /// For methods that see only gradients, and so suffer from any difference of scale.
    pub fn for_gradients(functions: &mut Functions, x: &[f64]) -> Result<Self> {
        let is_linear = functions.has_linear_rows && functions.objective_degree <= 1;
        let mut matrix = Matrix::empty(functions.sides.len());
        if functions.jacobian_pattern()?.is_some()
            && is_linear
            && let Some(jacobian) = functions.jacobian(x)
        {
            matrix.assign(jacobian, |_, _, value| Some(value));
            return Ok(Self::balanced(functions, &Matrix::empty(0), &matrix));
        }
        let mut scaling = Self::by_slopes(functions, x, 1.0);
        if let Some(jacobian) = functions.jacobian(x) {
            for (i, row) in scaling.rows.iter_mut().enumerate() {
                let squares: f64 = jacobian.row(i).map(|(j, slope)| (*row * slope * scaling.columns[j]).powi(2)).sum();
                *row *= power_of_two(1.0 / (squares.sqrt() / LONGEST_ROW).max(1.0));
            }
        }
        Ok(scaling)
    }

    /// For any program: brings each function's steepest slope at `x` between 1 and `ceiling`. Slopes may vanish
    /// there by chance, so a function is scaled up only if it is also flat nearby.
    pub fn by_slopes(functions: &mut Functions, x: &[f64], ceiling: f64) -> Self {
        let nearby = &perturbed(&functions.bounds, x, NEARBY, 0)[..];
        let mut scaling = Self::none(functions);
        let bounds = functions.bounds.clone();
        scaling.columns = x.iter().map(|x| power_of_two((x.abs() / MODERATE).max(1.0))).collect();
        let steepest = |slopes: &mut dyn Iterator<Item = (usize, f64)>| {
            let counts = |&(j, slope): &(usize, f64)| slope.is_finite() && !bounds.is_fixed(j);
            largest(slopes.filter(counts).map(|(j, slope)| slope * scaling.columns[j]))
        };
        let factor = |here: f64, near: f64| {
            let here = if here == 0.0 { near } else { here };
            power_of_two(if here > ceiling { ceiling / here } else { (1.0 / here.max(near)).max(1.0) })
        };
        let no_rows = vec![0.0; scaling.rows.len()];
        let [here, near] =
            [x, nearby].map(|x| steepest(&mut functions.gradient(x, 1.0, &no_rows).into_iter().enumerate()));
        scaling.objective = factor(here, near);
        let of_rows = |x| {
            let jacobian = functions.jacobian(x)?;
            Some((0..no_rows.len()).map(|i| steepest(&mut jacobian.row(i))).collect::<Vec<_>>())
        };
        if let [Some(here), Some(near)] = [x, nearby].map(of_rows) {
            scaling.rows = here.into_iter().zip(near).map(|(here, near)| factor(here, near)).collect();
        }
        scaling
    }

    /// The scaled bounds of the variables, then of the constraints.
    pub fn bounds(&self, functions: &Functions) -> Bounds {
        let join = |bounds: &[f64], sides: &[f64]| [self.scale_x(bounds), self.scale_rows(sides)].concat().into();
        let Functions { bounds, sides, .. } = functions;
        Bounds { lower: join(&bounds.lower, &sides.lower), upper: join(&bounds.upper, &sides.upper) }
    }

    pub fn scale_x(&self, x: &[f64]) -> Vec<f64> {
        x.iter().zip(&self.columns).map(|(x, column)| x / column).collect()
    }

    pub fn scale_rows(&self, rows: &[f64]) -> Vec<f64> {
        rows.iter().zip(&self.rows).map(|(value, row)| value * row).collect()
    }

    /// The model's variables, from a vector that starts with the scaled ones.
    pub fn model_x(&self, v: &[f64]) -> Vec<f64> {
        v.iter().zip(&self.columns).map(|(v, column)| v * column).collect()
    }

    pub fn model_y(&self, y: &[f64]) -> Vec<f64> {
        y.iter().zip(&self.rows).map(|(y, row)| y * row / self.objective).collect()
    }
}

/// The least and the greatest magnitude in each of `count` groups.
fn ranges(count: usize, entries: impl Iterator<Item = (usize, f64)>) -> std::vec::IntoIter<(f64, f64)> {
    let mut ranges = vec![(f64::INFINITY, 0.0_f64); count];
    for (group, value) in entries {
        ranges[group] = (ranges[group].0.min(value.abs()), ranges[group].1.max(value.abs()));
    }
    ranges.iter_mut().for_each(|(least, greatest)| *least = least.max(LEAST_ENTRY * *greatest));
    ranges.into_iter()
}

/// The median magnitude of the values that are finite and not 0.
fn typical(values: impl Iterator<Item = f64>) -> f64 {
    let mut magnitudes: Vec<_> = values.filter(|value| value.is_normal()).map(f64::abs).collect();
    match magnitudes.len() {
        0 => 1.0,
        len => *magnitudes.select_nth_unstable_by((len - 1) / 2, f64::total_cmp).1,
    }
}

/// The nearest power of two, or 1 for a factor that means nothing.
fn power_of_two(factor: f64) -> f64 {
    if factor.is_normal() { 2.0_f64.powi(factor.log2().round().clamp(-500.0, 500.0) as i32) } else { 1.0 }
}
