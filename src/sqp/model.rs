//! The quadratic model at a point, in a basis in which its Hessian is the identity.
//!
//! The directions that move no held constraint come first, so the model is exact on them wherever it is convex. A
//! negative curvature counts by its magnitude, and a flat direction is followed as far as the variables' own sizes.

use super::problem::{Iterate, LocalProblem};
use crate::bounds::Bounds;
use crate::linalg::{ConjugateBasis, Curvature, Elimination, Slab, add_scaled, dot, largest, unit_vector};
use crate::termination::{Baseline, GainScales};

/// A constraint is held if it is within this share of its terms from a side. An interior-point method ends so close.
const NEAR: f64 = 1e-7;

/// The factor by which a constraint's share of the Lagrangian's gradient may exceed the objective's.
const MAX_CANCELLATION: f64 = 1e7;

/// A step may follow the flat directions to so many radii.
const FLAT_REACH: f64 = 4.0;
/// A flat direction costs at least this share of what its own slope gains, or rounding in that would pass for a gain.
const LEAST_FLAT_COST: f64 = 1e-12;

/// A direction that leaves one held constraint, and keeps the others.
pub struct Release {
    /// The variable's number, or the number of variables plus the row's.
    pub constraint: usize,
    pub vector: Vec<f64>,
}

pub struct QuadraticModel {
    pub at: Iterate,
    pub bounds: Bounds,
    pub sides: Bounds,
    pub jacobian: Vec<Vec<f64>>,
    pub scales: GainScales,
    /// How far each variable may be expected to move.
    pub radii: Vec<f64>,
    /// Its first `free_count` directions move no held constraint.
    pub basis: ConjugateBasis,
    pub free_count: usize,
    pub releases: Vec<Release>,
    /// The numbers of the equalities that do not depend on each other.
    equalities: Vec<usize>,
    /// At first it is what the rule allows, so that a flat direction fails the rule if it gains more within the radii.
    flat_cost: f64,
    /// The bounds and then the linearised rows, in the basis.
    pub slabs: Vec<Slab>,
}

impl QuadraticModel {
    pub fn new(problem: &mut dyn LocalProblem, mut at: Iterate, y: &[f64], baseline: Baseline) -> Self {
        let len = at.x.len();
        let mut jacobian = problem.jacobian(&at.x);
        let bounds = problem.bounds().clone();
        let sides = problem.sides();
        // A variable with an infinite slope stays on its bound.
        let is_movable = |&i: &usize| {
            !bounds.is_fixed(i) && at.gradient[i].is_finite() && jacobian.iter().all(|row| row[i].is_finite())
        };
        let movable: Vec<_> = (0..len).filter(is_movable).collect();
        let slopes = jacobian.iter_mut().flatten().chain(&mut at.gradient);
        slopes.filter(|slope| !slope.is_finite()).for_each(|slope| *slope = 0.0);

        let sizes: Vec<_> = (0..len).map(|i| baseline.size(i, at.x[i])).collect();
        let held_bounds: Vec<_> = (0..len).map(|i| inward(&bounds, i, at.x[i], sizes[i])).collect();
        let held_rows =
            (0..at.rows.len()).map(|r| (r, inward(&sides, r, at.rows[r], terms(&jacobian[r], &sizes, at.rows[r]))));

        let mut elimination = Elimination::new(movable.iter().copied(), &sizes);
        let mut held = Vec::new();
        // Equalities come first, so that only an inequality is ever left out as dependent on the others.
        let (equalities, inequalities): (Vec<_>, Vec<_>) = held_rows.partition(|&(r, _)| sides.is_fixed(r));
        let rows = |rows: Vec<(usize, f64)>| rows.into_iter().map(|(r, sign)| (len + r, sign));
        let order = rows(equalities).chain(movable.iter().map(|&i| (i, held_bounds[i]))).chain(rows(inequalities));
        for (constraint, sign) in order.filter(|&(_, sign)| sign != 0.0) {
            let normal = if constraint < len { &unit_vector(len, constraint) } else { &jacobian[constraint - len] };
            if elimination.eliminate(normal) {
                held.push((constraint, sign));
            }
        }
        let Elimination { free, pivots, .. } = elimination;
        let is_equality = |constraint: usize| constraint >= len && sides.is_fixed(constraint - len);
        let release = |(&(constraint, sign), pivot): (&(usize, f64), Vec<f64>)| Release {
            constraint,
            vector: pivot.into_iter().map(|entry| sign * entry).collect(),
        };
        let releases: Vec<_> = held.iter().zip(pivots).map(release).collect();

        let mut hessian = problem.hessian(&at.x, y);
        let mut basis = ConjugateBasis::new(len);
        let free_count = free.len();
        free.into_iter().for_each(|(_, vector)| basis.push(vector, &mut *hessian));
        let free_variables = || movable.iter().copied().filter(|&i| held_bounds[i] == 0.0);
        let of_rows: f64 = (0..y.len()).map(|r| y[r].abs() * terms(&jacobian[r], &at.x, at.rows[r])).sum();
        let quadratic_terms =
            |sizes: &[f64]| free_variables().map(|i| 0.5 * basis.diagonal[i] * sizes[i].powi(2)).sum();
        let scales = GainScales {
            value: at.value,
            decrease: baseline.value - at.value,
            linear_terms: free_variables().map(|i| (at.gradient[i] * at.x[i]).abs()).sum::<f64>() + of_rows,
            quadratic_terms: quadratic_terms(&at.x),
            start_terms: quadratic_terms(&sizes),
        };
        // The direction of an equality serves only to restore it.
        releases.iter().for_each(|release| basis.push(release.vector.clone(), &mut *hessian));
        drop(hessian);

        let energy = at.value.abs().max(scales.quadratic_terms);
        let radius = |i: usize| {
            let natural = Some((energy / basis.diagonal[i]).sqrt()).filter(|radius| radius.is_normal());
            at.x[i].abs().max(natural.unwrap_or(baseline.x[i].abs().max(1.0))).min(bounds.upper[i] - bounds.lower[i])
        };
        let radii = (0..len).map(radius).collect();
        let (equalities, releases): (Vec<_>, _) = releases.into_iter().partition(|own| is_equality(own.constraint));
        let equalities = equalities.into_iter().map(|release| release.constraint).collect();
        let slabs = Vec::new();
        let mut model = Self {
            at,
            bounds,
            sides,
            jacobian,
            scales,
            radii,
            basis,
            free_count,
            releases,
            equalities,
            flat_cost: scales.allowed(),
            slabs,
        };
        model.scale_flat_directions();
        model
    }

    /// Gives the flat directions so much curvature that moving to the radii costs about `flat_cost`.
    fn scale_flat_directions(&mut self) {
        for k in 0..self.basis.directions.len() {
            if self.basis.directions[k].curvature == Curvature::Flat {
                let vector = self.at_radius(&self.basis.directions[k].vector);
                let cost = self.flat_cost.max(LEAST_FLAT_COST * dot(&vector, &self.at.gradient).abs());
                self.basis.directions[k].vector = vector.into_iter().map(|entry| entry / cost.sqrt()).collect();
            }
        }
        self.slabs = self.slabs();
    }

    /// Stiffens the flat directions if the step with these weights follows them far beyond the radii. True if it did.
    pub fn restrain(&mut self, weights: &[f64]) -> bool {
        let directions = self.basis.directions.iter().zip(weights);
        let flat: Vec<_> = directions.map(|(own, &z)| if own.curvature == Curvature::Flat { z } else { 0.0 }).collect();
        let reach = self.relative_length(&self.combination(&flat));
        let is_far = reach > FLAT_REACH && (reach * self.flat_cost).is_finite();
        if is_far {
            self.flat_cost *= reach;
            self.scale_flat_directions();
        }
        is_far
    }

    /// A constraint that is violated within its tolerance may stay as it is, so that no step is always feasible.
    fn slabs(&self) -> Vec<Slab> {
        let slab = |normal, sides: &Bounds, i: usize, value: f64| match sides.is_fixed(i) {
            true => Slab { normal, lower: 0.0, upper: 0.0 },
            false => {
                Slab { normal, lower: (sides.lower[i] - value).min(0.0), upper: (sides.upper[i] - value).max(0.0) }
            }
        };
        let of_variable = |(i, &x): (usize, &f64)| {
            slab(self.basis.directions.iter().map(|direction| direction.vector[i]).collect(), &self.bounds, i, x)
        };
        let of_row = |(r, row): (usize, &Vec<f64>)| slab(self.in_basis(row), &self.sides, r, self.at.rows[r]);
        self.at.x.iter().enumerate().map(of_variable).chain(self.jacobian.iter().enumerate().map(of_row)).collect()
    }

    /// The constraints that a step is expected to keep. The last direction moves only the last of them, so in reverse
    /// their normals are triangular.
    pub fn held(&self) -> impl Iterator<Item = usize> {
        self.equalities.iter().copied().chain(self.releases.iter().rev().map(|release| release.constraint))
    }

    /// Whether multipliers are of a size that the objective's slopes explain. Those of degenerate constraints can be so
    /// large that their terms would excuse any gain.
    pub fn is_moderate(&self, y: &[f64]) -> bool {
        let of_rows = y.iter().zip(&self.jacobian).map(|(y, row)| y.abs() * terms(row, &self.radii, 0.0));
        largest(of_rows) <= MAX_CANCELLATION * terms(&self.at.gradient, &self.radii, 0.0)
    }

    /// A gradient's slope along each direction.
    pub fn in_basis(&self, gradient: &[f64]) -> Vec<f64> {
        self.basis.directions.iter().map(|direction| dot(&direction.vector, gradient)).collect()
    }

    /// The combination of the directions with these weights.
    pub fn combination(&self, weights: &[f64]) -> Vec<f64> {
        let mut sum = vec![0.0; self.at.x.len()];
        self.basis.directions.iter().zip(weights).for_each(|(own, &weight)| add_scaled(&mut sum, weight, &own.vector));
        sum
    }

    /// The greatest move of a variable, as a share of its radius.
    pub fn relative_length(&self, step: &[f64]) -> f64 {
        largest(step.iter().zip(&self.radii).filter(|(step, _)| **step != 0.0).map(|(step, radius)| step / radius))
    }

    /// The multiple of `vector` whose relative length is 1.
    pub fn at_radius(&self, vector: &[f64]) -> Vec<f64> {
        let length = self.relative_length(vector);
        vector.iter().map(|entry| entry / length).collect()
    }
}

/// 1 if `value` is held at its lower side, -1 at its upper, and else 0.
fn inward(sides: &Bounds, i: usize, value: f64, terms: f64) -> f64 {
    let [below, above] = [value - sides.lower[i], sides.upper[i] - value];
    match () {
        () if below.min(above) > NEAR * terms => 0.0,
        () if below <= above => 1.0,
        () => -1.0,
    }
}

/// The magnitude of a row with this gradient and value, plus those of its terms.
pub fn terms(gradient: &[f64], sizes: &[f64], value: f64) -> f64 {
    value.abs() + gradient.iter().zip(sizes).map(|(slope, size)| (slope * size).abs()).sum::<f64>()
}
