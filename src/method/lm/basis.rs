//! A Gauss-Newton step for a fit whose Jacobian has nearly parallel columns, as a polynomial in years has.
//!
//! Forming `J'J` squares the condition number, and rounding then hides directions that the data do determine. The
//! columns of `J T` are accurate for any `T`, since they are combined before they are squared. So `T` is improved until
//! they are orthonormal (Cholesky QR, repeated), and the step is solved in that basis.

use pulp::Arch;

use crate::cpu::{Argument, CpuRoutine, Workers};
use crate::program::triangle;

const MAX_ROUNDS: usize = 8;
/// A pivot below this share of its diagonal entry has too few digits to divide by in this round.
const DOUBTFUL: f64 = 1e-10;

/// The step over the variables that are not `active`, and the gain that it predicts. `None` if no basis is found.
///
/// `routine` takes `T` as its scalars, column `k` from `triangle(k)` on. It gives the lower triangle of `2 (JT)'(JT)`,
/// two numbers that are not used here, and `T'g`.
pub fn step(routine: &mut CpuRoutine, x: &[f64], active: &[bool]) -> Option<(Vec<f64>, f64)> {
    let len = x.len();
    let mut basis = vec![0.0; triangle(len)];
    let mut sums = vec![0.0; triangle(len) + 2 + len];
    (0..len).filter(|&k| !active[k]).for_each(|k| basis[triangle(k) + k] = 1.0);
    let mut norms = Vec::new();
    for round in 0..MAX_ROUNDS {
        routine.run([Argument::Read(x)], &basis, &mut sums, (Arch::new(), Workers::ONE));
        let (gram, rest) = sums.split_at_mut(triangle(len));
        if round == 0 {
            norms.extend((0..len).map(|k| gram[triangle(k) + k].sqrt()));
        }
        let slopes = &mut rest[2..];
        if orthonormalise(gram, slopes, &mut basis, &norms) {
            let entry = |i: usize| -(i..len).map(|k| basis[triangle(k) + i] * slopes[k]).sum::<f64>();
            return Some(((0..len).map(entry).collect(), 0.5 * slopes.iter().map(|slope| slope * slope).sum::<f64>()));
        }
    }
    None
}

/// One round of Cholesky QR, with `gram` overwritten by its factor. True if the basis was nearly orthogonal already,
/// so that it is now orthonormal and `slopes` are the gradient in it.
fn orthonormalise(gram: &mut [f64], slopes: &mut [f64], basis: &mut [f64], norms: &[f64]) -> bool {
    let mut is_settled = true;
    for k in 0..slopes.len() {
        let (factor, row) = gram.split_at_mut(triangle(k));
        let (earlier, column) = basis.split_at_mut(triangle(k));
        let column = &mut column[..=k];
        let diagonal = row[k];
        let size: f64 = column.iter().zip(norms).map(|(weight, norm)| weight.abs() * norm).sum();
        let mut pivot = diagonal;
        for j in 0..k {
            let overlap: f64 = (0..j).map(|i| row[i] * factor[triangle(j) + i]).sum();
            row[j] = (row[j] - overlap) * factor[triangle(j) + j];
            pivot -= row[j] * row[j];
            slopes[k] -= row[j] * slopes[j];
            (0..=j).for_each(|i| column[i] -= row[j] * earlier[triangle(j) + i]);
        }
        // A column that is only the rounding of its parts is truly undetermined, and is dropped.
        let is_real = diagonal.sqrt() > 8.0 * f64::EPSILON * size;
        let scale = if is_real { 1.0 / pivot.max(DOUBTFUL * diagonal).sqrt() } else { 0.0 };
        column.iter_mut().chain([&mut slopes[k]]).for_each(|entry| *entry *= scale);
        row[k] = if pivot > DOUBTFUL * diagonal { scale } else { 0.0 };
        is_settled &= !is_real || pivot > 0.25 * diagonal;
    }
    is_settled
}
