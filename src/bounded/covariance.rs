//! The covariance of a small model's variables at a solution.

use crate::backend::Backend;
use crate::cpu::CpuBackend;
use crate::derivatives::Derivatives;
use crate::error::Result;
use crate::linalg::{ConjugateBasis, Covariance, Elimination, Misfit, packed::triangle};

/// `equalities` are the gradients of the constraints that the variables have to keep. The objective must be a program.
pub fn covariance(
    cpu: &mut CpuBackend,
    derivatives: &Derivatives,
    x: &[f64],
    equalities: &[Vec<f64>],
) -> Result<Covariance> {
    let len = x.len();
    let [point, factor, product] = crate::backend::vectors(cpu)?;
    cpu.write(point, x)?;
    let bounds = cpu.bounds().clone();
    let mut covariance = Covariance::new(len, derivatives.estimator());
    if derivatives.is_small_fit() {
        let routine = cpu.load(derivatives.gauss_newton()?)?;
        let mut sums = vec![0.0; triangle(len) + 2];
        cpu.run(routine, &[point], &[], &mut sums)?;
        let (curvature, misfit) = sums.split_at(triangle(len));
        covariance.compute(curvature, Misfit { sum: misfit[0], count: misfit[1] }, [&bounds.lower, &bounds.upper]);
        if equalities.is_empty() && !covariance.has_lost_digits {
            return Ok(covariance);
        }
    }

    let mut elimination = Elimination::new((0..len).filter(|&i| !bounds.is_fixed(i)), x);
    for row in equalities {
        elimination.eliminate(row);
    }
    let routine = cpu.load(derivatives.information_product().expect("there is a program"))?;
    let mut times = |vector: &[f64]| {
        cpu.values_mut(factor).copy_from_slice(vector);
        cpu.run(routine, &[point, factor, product], &[], &mut []).expect("the CPU's routines do not fail");
        cpu.values(product).to_vec()
    };
    let mut basis = ConjugateBasis::new(len);
    elimination.free.into_iter().for_each(|(_, vector)| basis.push(vector, &mut times));
    covariance.compute_from(&basis, covariance.misfit.unwrap_or_default());
    Ok(covariance)
}
