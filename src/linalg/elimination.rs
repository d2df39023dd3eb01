//! Variable elimination: a basis in which each of some linear constraints is moved by one vector alone.

use super::vector::{dot, unless_cancelled};

/// A row whose product with each free vector is this share of its terms depends on the earlier rows.
const DEPENDENT: f64 = 1e-13;

pub struct Elimination<'a> {
    /// The vectors that move no eliminated row, each with the variable that it began as.
    pub free: Vec<(usize, Vec<f64>)>,
    /// For each eliminated row in turn, the vector that raises it by 1 and moves no other.
    pub pivots: Vec<Vec<f64>>,
    /// The size of each variable, so that the choice of a pivot does not depend on units. A 0 counts as 1.
    sizes: &'a [f64],
}

impl<'a> Elimination<'a> {
    /// Begins with the unit vectors of `variables`.
    pub fn new(variables: impl Iterator<Item = usize>, sizes: &'a [f64]) -> Self {
        Self { free: variables.map(|i| (i, unit_vector(sizes.len(), i))).collect(), pivots: Vec::new(), sizes }
    }

    /// Takes a free vector as the row's pivot. False if the row depends on the earlier ones.
    pub fn eliminate(&mut self, row: &[f64]) -> bool {
        let rate = |vector: &[f64]| {
            let terms: f64 = row.iter().zip(vector).map(|(a, b)| (a * b).abs()).sum();
            Some(dot(row, vector)).filter(|rate| rate.abs() > DEPENDENT * terms).unwrap_or(0.0)
        };
        let size = |variable: usize| if self.sizes[variable] == 0.0 { 1.0 } else { self.sizes[variable].abs() };
        let weights = self.free.iter().map(|(variable, vector)| rate(vector).abs() * size(*variable));
        let best = weights.enumerate().filter(|&(_, weight)| weight > 0.0).max_by(|a, b| a.1.total_cmp(&b.1));
        let Some((position, _)) = best else { return false };
        let (_, mut pivot) = self.free.remove(position);
        let scale = dot(row, &pivot).recip();
        pivot.iter_mut().for_each(|entry| *entry *= scale);
        for vector in self.free.iter_mut().map(|(_, vector)| vector).chain(&mut self.pivots) {
            let rate = rate(vector);
            for (entry, own) in vector.iter_mut().zip(&pivot).filter(|_| rate != 0.0) {
                *entry = unless_cancelled(*entry - rate * own, entry.abs());
            }
        }
        self.pivots.push(pivot);
        true
    }
}

pub fn unit_vector(len: usize, index: usize) -> Vec<f64> {
    (0..len).map(|i| f64::from(i == index)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_pivot_moves_its_own_row_and_a_dependent_row_gets_none() {
        let rows = [[1.0, 2.0, 0.0], [2.0, 4.0, 0.0], [0.0, 1.0, 1.0]];
        let mut elimination = Elimination::new(0..3, &[1.0; 3]);
        assert_eq!(rows.map(|row| elimination.eliminate(&row)), [true, false, true]);
        let rates = |vector: &[f64]| [dot(&rows[0], vector), dot(&rows[2], vector)];
        assert_eq!(elimination.free.len(), 1);
        assert_eq!(rates(&elimination.free[0].1), [0.0, 0.0]);
        assert_eq!([rates(&elimination.pivots[0]), rates(&elimination.pivots[1])], [[1.0, 0.0], [0.0, 1.0]]);
    }
}
