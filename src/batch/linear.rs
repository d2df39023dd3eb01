//! Instances of linear least squares that share their matrix, each solved by [`Bvls`].

use std::ops::Range;

use pulp::{Arch, Simd, WithSimd};

use super::instances::LinearModel;
use super::job::Job;
use super::records::Records;
use super::solution::{BatchSolution, Outcome};
use crate::derivatives::MAX_VARIABLES;
use crate::linalg::{ConjugateBasis, Covariance, Misfit};
use crate::method::bvls::{Bvls, SharedMatrix, dot};
use crate::program::Estimator;
use crate::termination::Status;

/// The objective is convex, so a start is of no use, unless it is a GPU's solution in `records`.
pub fn solve(job: &Job, model: &LinearModel, instances: Range<usize>, records: Option<&Records>) -> BatchSolution {
    Arch::new().dispatch(Solver { job, model, instances, records })
}

struct Solver<'a, 'w> {
    job: &'a Job<'a, 'w>,
    model: &'a LinearModel,
    instances: Range<usize>,
    records: Option<&'a Records>,
}

impl WithSimd for Solver<'_, '_> {
    type Output = BatchSolution;

    #[inline(always)]
    fn with_simd<S: Simd>(self, _: S) -> BatchSolution {
        let Self { job, model: LinearModel { matrix, data, setup, .. }, instances, records } = self;
        let len = matrix.lengths.len();
        let mut results = BatchSolution::new(job.batch.names(), instances.len());
        let mut all_data = data.compute(job.instances.data, &instances.clone().collect::<Vec<_>>());
        let mut bvls = Bvls::new(matrix);
        let mut point = Point { x: vec![0.0; len], residuals: vec![0.0; matrix.row_count], slopes: vec![0.0; len] };
        let mut errors = Errors::default();
        let mut stop = None;
        for (instance, data) in instances.clone().zip(all_data.chunks_mut(setup.entries.len())) {
            let (bounds, data) = data.split_at_mut(2 * len);
            let bounds = <[_; 2]>::from(bounds.split_at(len));
            let (start, data) = data.split_at_mut(len);
            let (b, rest) = data.split_at(matrix.row_count);
            let record = records.map(|records| records.of(instance, 0)).filter(|record| record.steps() > 0);
            if (instance - instances.start) % 16 == 0 {
                stop = job.progress.stop();
            }
            let is_valid = job.begin(instance, bounds, start) && data.iter().all(|entry| entry.is_finite());
            if let Some(status) = stop.filter(|_| record.is_none()).or((!is_valid).then_some(Status::Invalid)) {
                results.push_unsolved(status, job.start(instance));
                continue;
            }

            let mut steps = record.map_or(0, |record| record.steps());
            let mut is_done = false;
            point.x.clear();
            if let Some(record) = record {
                point.x.extend(record.point(bounds));
                point.evaluate(matrix, b);
                point.differentiate(matrix, bounds);
                is_done = matrix.is_settled(&point.x, b, &mut point.slopes);
            } else {
                point.x.extend((0..len).map(|i| 0_f64.clamp(bounds[0][i], bounds[1][i])));
            }
            if !is_done {
                let more;
                (more, is_done) = bvls.solve(b, bounds, &mut point.x, job.options.max_iter.saturating_sub(steps));
                steps += more;
                point.evaluate(matrix, b);
            }
            let misfit = Misfit { sum: dot(&point.residuals, &point.residuals), count: b.len() as f64 };
            if !misfit.sum.is_finite() {
                results.push_unsolved(Status::Invalid, &[]);
                continue;
            }
            let status = match job.options.tol.map(|tol| point.optimality(matrix, bounds) <= tol) {
                Some(true) => Status::Converged,
                _ if !is_done => Status::IterationLimit,
                Some(false) => Status::Stalled,
                None => Status::Converged,
            };
            results.evaluations += 1;
            results.push(Outcome {
                status,
                x: &point.x,
                bounds,
                objective: job.batch.compiled().sense() * (misfit.sum + rest[0]) + 0.0,
                iterations: steps,
                covariance: (len <= MAX_VARIABLES).then(|| errors.covariance(matrix, bounds, misfit)),
            });
        }
        job.progress.add_finished(instances.len());
        results
    }
}

struct Point {
    x: Vec<f64>,
    /// `A x - b`.
    residuals: Vec<f64>,
    /// Half the gradient, or 0 where a bound holds it back.
    slopes: Vec<f64>,
}

impl Point {
    #[inline(always)]
    fn evaluate(&mut self, matrix: &SharedMatrix, b: &[f64]) {
        self.residuals.iter_mut().zip(b).for_each(|(residual, b)| *residual = -b);
        matrix.add_product(&self.x, &mut self.residuals);
    }

    #[inline(always)]
    fn differentiate(&mut self, matrix: &SharedMatrix, [lower, upper]: [&[f64]; 2]) {
        matrix.multiply_transposed(&self.residuals, &mut self.slopes);
        for (i, slope) in self.slopes.iter_mut().enumerate() {
            if self.x[i] == if *slope > 0.0 { lower[i] } else { upper[i] } {
                *slope = 0.0;
            }
        }
    }

    fn optimality(&mut self, matrix: &SharedMatrix, [lower, upper]: [&[f64]; 2]) -> f64 {
        self.differentiate(matrix, [lower, upper]);
        let projected = |i: usize| (-2.0 * self.slopes[i]).clamp(lower[i] - self.x[i], upper[i] - self.x[i]).abs();
        (0..self.x.len()).map(projected).fold(0.0, f64::max)
    }
}

/// The covariance, which but for its scale depends only on which variables are fixed.
#[derive(Default)]
struct Errors {
    free: Vec<usize>,
    covariance: Option<Covariance>,
}

impl Errors {
    fn covariance(&mut self, matrix: &SharedMatrix, [lower, upper]: [&[f64]; 2], misfit: Misfit) -> &Covariance {
        let len = lower.len();
        let free = (0..len).filter(|&i| lower[i] != upper[i]);
        if !free.clone().eq(self.free.iter().copied()) {
            self.free = free.collect();
            self.covariance = None;
        }
        let covariance = self.covariance.get_or_insert_with(|| {
            let mut times = |vector: &[f64]| {
                let (mut image, mut product) = (vec![0.0; matrix.row_count], vec![0.0; len]);
                matrix.add_product(vector, &mut image);
                matrix.multiply_transposed(&image, &mut product);
                product.into_iter().map(|entry| 2.0 * entry).collect::<Vec<_>>()
            };
            let mut basis = ConjugateBasis::new(len);
            for &variable in &self.free {
                basis.push((0..len).map(|i| u8::from(i == variable).into()).collect(), &mut times);
            }
            let mut covariance = Covariance::new(len, Some(Estimator::LeastSquares));
            covariance.compute_from(&basis, misfit);
            covariance
        });
        covariance.set_misfit(misfit, self.free.len());
        covariance
    }
}
