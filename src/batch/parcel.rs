//! The data of some small instances in; their records and starts, and in the end their results, out.

use std::ops::Range;

use pulp::{Arch, Simd, WithSimd};

use super::expansion::{Loop, Pass, expand};
use super::lanes::{Finish, Solver};
use super::machine::Machine;
use super::run::{Job, pieces};
use super::solution::Outcome;
use super::starts::seeded;
use super::tape::Tape;
use super::unroll::{Unrolled, unroll};
use super::{BatchSolution, general};
use crate::error::Result;
use crate::method::Method;
use crate::method::lm::damped::expansion_len;
use crate::method::lm::{Covariance, MAX_VARIABLES, Misfit};
use crate::model::Compiled;
use crate::program::ArrayId;
use crate::simd::{Lanes, MAX_WIDTH};
use crate::solve::{Device, Options, Precision, Status};

/// A model whose instances fit in a lane or an invocation.
pub struct Small {
    /// `Lm` or `Newton`.
    pub method: Method,
    pub variable_count: usize,
    /// See [`Unrolled`].
    pub record_len: usize,
    /// From the parameters to the record.
    setup: Tape,
    /// From the arrays `variables` and `record` to the expansion and the misfit.
    pub pass: Pass,
    pub variables: ArrayId,
    pub record: ArrayId,
    pub tape: Tape,
}

impl Small {
    pub fn new(compiled: &Compiled) -> Option<Self> {
        let variable_count = compiled.program.variable_count();
        if variable_count > MAX_VARIABLES || compiled.program.constraint_count() > 0 {
            return None;
        }
        let Unrolled { setup, given, entries, graph, variables, record, terms } = unroll(compiled)?;
        let (pass, is_squares) = expand(graph, variables, &terms)?;
        let record_len = entries.len();
        let given_len = setup.len(given);
        Some(Self {
            method: if is_squares { Method::Lm } else { Method::Newton },
            variable_count,
            record_len,
            setup: Tape::new(&Pass::without_loops(setup, entries), &[(given, given_len)]),
            tape: Tape::new(&pass, &[(variables, variable_count), (record, record_len)]),
            pass,
            variables,
            record,
        })
    }

    /// The work of one evaluation, in additions.
    pub fn cost(&self) -> usize {
        let Pass { graph, loops, outputs, .. } = &self.pass;
        let of_loop = |rows: &Loop| rows.row_count * (graph.cost(rows.products.as_flattened()) + rows.products.len());
        loops.iter().map(of_loop).sum::<usize>() + graph.cost(outputs)
    }
}

/// The solve of one instance from one start, as far as it has come.
pub struct Attempt {
    /// Within the parcel.
    pub instance: usize,
    pub number: u32,
    pub steps: u64,
    /// How a GPU ended it, if one did.
    pub on_device: Option<Status>,
}

pub struct Parcel<'a> {
    pub small: &'a Small,
    pub instances: Range<usize>,
    records: Vec<f64>,
    /// Those of the valid instances, in order, and the point of each.
    pub attempts: Vec<Attempt>,
    pub points: Vec<f64>,
    pub evaluations: u64,
}

impl<'a> Parcel<'a> {
    pub fn new(job: &Job, small: &'a Small, instances: Range<usize>) -> Self {
        let attempts = Vec::new();
        let points = Vec::new();
        let mut parcel =
            Self { small, instances: instances.clone(), records: Vec::new(), attempts, points, evaluations: 0 };
        if job.watch.stop().is_none() {
            parcel.records = Arch::new().dispatch(Setup { job, small, instances: instances.clone() });
            instances.enumerate().for_each(|(own, instance)| parcel.plan(job, own, instance));
        }
        parcel
    }

    pub fn record(&self, instance: usize) -> &[f64] {
        &self.records[instance * self.small.record_len..][..self.small.record_len]
    }

    pub fn bounds(&self, instance: usize) -> [&[f64]; 2] {
        let record = self.record(instance);
        let len = self.small.variable_count;
        [&record[..len], &record[len..2 * len]]
    }

    pub fn point(&self, attempt: usize) -> &[f64] {
        &self.points[attempt * self.small.variable_count..][..self.small.variable_count]
    }

    /// Adds the attempts of an instance, unless it is invalid.
    fn plan(&mut self, job: &Job, own: usize, instance: usize) {
        let len = self.small.variable_count;
        let (bounds, rest) = self.records[own * self.small.record_len..].split_at_mut(2 * len);
        let (lower, upper) = bounds.split_at(len);
        let start = &mut rest[..len];
        for (start, &given) in start.iter_mut().zip(job.start(instance)).filter(|(_, given)| !given.is_nan()) {
            *start = given;
        }
        let is_sound = |i: usize| lower[i] <= upper[i] && start[i].clamp(lower[i], upper[i]).is_finite();
        if (0..len).all(is_sound) && !job.has_nan(instance) {
            for number in 0..job.instances.starts {
                self.attempts.push(Attempt { instance: own, number, steps: 0, on_device: None });
                self.points.extend(seeded(number, [lower, upper, start]));
            }
        }
    }

    /// Finishes every attempt in f64, and keeps the best of each instance.
    pub fn finish(self, job: &Job) -> Result<BatchSolution> {
        let mut results = BatchSolution::new(job.batch.names(), self.instances.len());
        if self.records.is_empty() {
            let status = job.watch.stop().unwrap_or(Status::Interrupted);
            self.instances.for_each(|instance| results.push_unsolved(status, job.start(instance)));
            return Ok(results);
        }
        let finishes = Arch::new().dispatch(Solver { job, parcel: &self });
        let len = self.small.variable_count;
        let sense = if job.batch.compiled.maximize { -1.0 } else { 1.0 };
        let mut covariance = Covariance::new(len);
        results.evaluations = self.evaluations + finishes.evaluations;
        for (own, instance) in self.instances.clone().enumerate() {
            let (finish, x, outputs) = finishes.of(own);
            let Some(Finish { status, steps, .. }) = finish else {
                results.push_unsolved(finishes.cut_short[own].unwrap_or(Status::Invalid), job.start(instance));
                continue;
            };
            let status = finishes.cut_short[own].unwrap_or(status);
            if matches!(status, Status::Stalled | Status::Unbounded)
                && hand_over(job, instance, status, x, steps, &mut results)?
            {
                continue;
            }
            let (expansion, misfit) = outputs.split_at(expansion_len(len));
            let misfit = (self.small.method == Method::Lm).then(|| Misfit { sum: misfit[0], count: misfit[1] });
            covariance.compute(&expansion[1 + len..], misfit, self.bounds(own));
            results.push(Outcome {
                status: if status == Status::Unbounded { Status::Stalled } else { status },
                x,
                bounds: self.bounds(own),
                objective: sense * expansion[0] + 0.0,
                iterations: steps,
                covariance: Some(&covariance),
                residual_count: misfit.map_or(0, |misfit| misfit.count as usize),
            });
        }
        job.watch.add_finished(self.instances.len());
        Ok(results)
    }
}

/// Gives an instance that its lane could not settle to the ordinary methods, and adds their result if they can.
fn hand_over(
    job: &Job,
    instance: usize,
    status: Status,
    x: &[f64],
    steps: u64,
    results: &mut BatchSolution,
) -> Result<bool> {
    if status == Status::Stalled && (job.options.tol.is_some() || job.options.precision == Precision::F32) {
        return Ok(false);
    }
    // Only a solve that sees the start can tell how far the objective has fallen.
    let (start, steps) = if status == Status::Stalled { (x, steps) } else { (job.start(instance), 0) };
    let max_iter = job.options.max_iter.saturating_sub(steps);
    let options = Options { device: Device::Cpu, precision: Precision::Auto, max_iter, ..job.options.clone() };
    let mut problem = general::problem(job, instance, start)?;
    let solution = general::attempt(job, &mut problem, 1, &options)?;
    let is_settled = |found| found == Status::Unbounded || (found, status) == (Status::Converged, Status::Stalled);
    let Some(mut solution) = solution.filter(|solution| is_settled(solution.status)) else { return Ok(false) };
    solution.iterations += steps;
    general::push(&problem, &solution, results).map(|()| true)
}

/// Computes the records of some instances, one after another.
struct Setup<'a, 'w> {
    job: &'a Job<'a, 'w>,
    small: &'a Small,
    instances: Range<usize>,
}

impl WithSimd for Setup<'_, '_> {
    type Output = Vec<f64>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Vec<f64> {
        let Self { job, small, instances } = self;
        let mut machine = Machine::new(simd, &small.setup);
        let mut records = vec![0.0; instances.len() * small.record_len];
        let groups = pieces(instances, Lanes::<S>::WIDTH).zip(records.chunks_mut(Lanes::<S>::WIDTH * small.record_len));
        for (group, records) in groups {
            let mut cells = machine.arguments().iter_mut();
            for (all, len) in job.instances.data.iter().zip(job.batch.data_lens()) {
                let firsts: [_; MAX_WIDTH] = std::array::from_fn(|lane| (group.start + lane).min(group.end - 1) * len);
                for (position, cell) in (0..len).zip(&mut cells) {
                    *cell = Lanes::from_fn(simd, |lane| all[firsts[lane] + position]);
                }
            }
            machine.run();
            for entry in 0..small.record_len {
                for (lane, value) in machine.output(entry).to_array().into_iter().enumerate().take(group.len()) {
                    records[lane * small.record_len + entry] = value;
                }
            }
        }
        records
    }
}
