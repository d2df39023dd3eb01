//! The coarse levels of algebraic multigrid, by smoothed aggregation (Vaněk, Mandel and Brezina, 1996).
//!
//! A node and its neighbours make an *aggregate*, which is one node of the next level. The *prolongation* `P` gives
//! each node its aggregate's value and then takes a Jacobi step, and the next level's matrix is `P' A P`.

use super::sparse::{Matrix, Stored};
use crate::workers::Workers;

/// A coupling is strong if it is at least this share of the greatest in its row.
const STRONG: f64 = 0.25;
/// The length of the Jacobi step: 4/3 over the greatest eigenvalue, which is about 1.8.
const SMOOTHING: f64 = 0.75;

/// The diagonal of a row, raised if need be so that no eigenvalue of Jacobi's iteration matrix `D^-1 A` is above 2.
pub fn jacobi_diagonal(matrix: &Matrix<impl Stored>, row: usize) -> f64 {
    let (own, all) = matrix
        .row(row)
        .fold((0.0, 0.0), |(own, all), (column, value)| (if column == row { value } else { own }, all + value.abs()));
    own.max(0.5 * all)
}

/// `P`, with its number of columns. It is left unsmoothed if `A P` would take more than `budget` multiplications, as
/// it does where a graph has hubs or no locality.
pub fn prolongation(matrix: &Matrix<impl Stored>, budget: usize, workers: Workers) -> (Matrix<f32>, usize) {
    let len = matrix.row_count();
    let (aggregates, count) = aggregates(matrix);
    let smoothed = Matrix::<f32>::summed(len, count, workers, |row, sums| {
        let Some(own) = aggregates[row] else { return };
        let weight = SMOOTHING / jacobi_diagonal(matrix, row);
        sums.add(own as usize, 1.0);
        for (column, value) in matrix.row(row) {
            if let Some(other) = aggregates[column] {
                sums.add(other as usize, -weight * value);
            }
        }
    });
    if (0..len).map(|row| matrix.stored_row(row).len() * smoothed.stored_row(row).len()).sum::<usize>() <= budget {
        return (smoothed, count);
    }
    let plain = Matrix::summed(len, count, workers, |row, sums| {
        aggregates[row].into_iter().for_each(|own| sums.add(own as usize, 1.0));
    });
    (plain, count)
}

/// The aggregate of each node that is coupled to any other, and their number. Each has at least two nodes.
fn aggregates(matrix: &Matrix<impl Stored>) -> (Vec<Option<u32>>, usize) {
    let couplings = |row: usize| {
        matrix
            .row(row)
            .filter(move |&(column, value)| column != row && value < 0.0)
            .map(|(other, value)| (other, -value))
    };
    let mut first = vec![None; matrix.row_count()];
    let mut count = 0;
    for row in 0..first.len() {
        if first[row].is_some() {
            continue;
        }
        let greatest = couplings(row).fold(0.0, |greatest, (_, weight)| weight.max(greatest));
        let strong = || couplings(row).filter(|&(_, weight)| weight >= STRONG * greatest).map(|(other, _)| other);
        if greatest > 0.0 && strong().all(|other| first[other].is_none()) {
            strong().chain([row]).for_each(|member| first[member] = Some(count));
            count += 1;
        }
    }
    // A node that is left over has a strong neighbour in an aggregate, or it would have begun one.
    let nearest = |row: usize| {
        let taken = couplings(row).filter_map(|(other, weight)| Some((first[other]?, weight)));
        taken.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(aggregate, _)| aggregate)
    };
    ((0..first.len()).map(|row| first[row].or_else(|| nearest(row))).collect(), count as usize)
}
