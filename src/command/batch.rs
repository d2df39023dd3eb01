//! `solve`, for a batch. Instances are read, solved and written a chunk at a time, so memory does not limit them.

use std::ops::Range;
use std::time::Instant;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::{Value, json};

use super::arguments::Solve;
use super::load;
use super::output::{exit_status, say};
use super::plot::MapsPicture;
use super::signals::{catch_interrupts, unless_interrupted};
use crate::batch::pieces;
use crate::cpu::Workers;
use crate::derivatives::MAX_VARIABLES;
use crate::files::{InstanceArray, InstanceResult, ResultsFile, Starts};
use crate::{
    Batch, BatchSolution, Device, GpuUsage, Instances, Method, Options, Precision, Result, Seconds, Status, Verify,
};

/// The instances that one thread prints at a time.
const PRINTED_TOGETHER: usize = 512;

pub fn run(arguments: &Solve, json: bool) -> Result<u8> {
    run_since(Instant::now(), arguments, arguments.options(), json)
}

fn run_since(began: Instant, arguments: &Solve, mut options: Options, json: bool) -> Result<u8> {
    options.validate()?;
    let (batch, mut sources) = load::batch(arguments)?;
    let count = sources[0].count();
    let grid = sources.iter().map(InstanceArray::grid).rev().max_by_key(|grid| grid.len()).unwrap_or_default();
    let len = batch.variable_count();
    let labels = &**batch.names();
    let mut starts = arguments.input.start.as_deref().map(|path| Starts::open(path, labels, count)).transpose()?;
    // A run that is repeated has them caught already.
    if options.verify == arguments.verify {
        catch_interrupts();
    }
    // A path that cannot be written must not cost a solve.
    let mut out = arguments.out.as_deref().map(|path| ResultsFile::create(path, labels, grid)).transpose()?;
    let mut picture = arguments.plot.as_deref().map(|path| MapsPicture::create(path, labels, grid)).transpose()?;
    options.time_limit = options.time_limit.map(|limit| limit.saturating_sub(began.elapsed()));
    let mut scheduler = batch.scheduler(&options, count, arguments.starts)?;

    let bar = progress_bar(count);
    let workers = Workers::new(options.threads);
    let mut totals = Totals::default();
    totals.seconds.setup = began.elapsed().as_secs_f64();
    let data_len: usize = sources.iter().map(|rows| rows.instance_shape().iter().product::<usize>()).sum();
    // A result has a start, a point and standard errors, and a covariance matrix if it is small.
    let result_len = len * (3 + len.min(MAX_VARIABLES));
    let mut data = vec![Vec::new(); sources.len()];
    let mut start = Vec::new();
    let mut chunk = 0..0;
    while chunk.end < count {
        chunk = chunk.end..count.min(chunk.end + scheduler.part_len(data_len + result_len));
        let reading = Instant::now();
        starts.iter_mut().try_for_each(|starts| starts.read(chunk.clone(), &mut start))?;
        let start = starts.is_some().then_some(&start[..]);
        // After a stop, the other instances only get their rows.
        let results = if let Some(status) = scheduler.stopped() {
            scheduler.skip(chunk.len(), start, status)
        } else {
            sources.iter_mut().zip(&mut data).try_for_each(|(rows, data)| rows.read(chunk.clone(), data))?;
            totals.seconds.setup += reading.elapsed().as_secs_f64();
            let data: Vec<_> = data.iter().map(Vec::as_slice).collect();
            scheduler.solve(&Instances { data: &data, start, starts: arguments.starts }, &mut |finished| {
                bar.set_position((chunk.start + finished) as u64);
                unless_interrupted()
            })?
        };
        if scheduler.has_misplaced_trust() {
            drop((bar, out, scheduler));
            return run_since(began, arguments, Options { verify: Verify::All, ..arguments.options() }, json);
        }
        totals.add(&results, chunk.start);
        picture.iter_mut().for_each(|picture| picture.push(chunk.start, &results));
        out.iter_mut().try_for_each(|out| write(out, &results, chunk.clone(), workers))?;
    }
    drop(bar);

    let summary = totals.summary(&batch, options.method);
    let written = out.map(|out| out.finish(&summary));
    if json {
        say(&summary)
    } else {
        totals.summarise(&summary)
    }
    let drawn = picture.map(|picture| picture.write(totals.converged(), count));
    written.transpose().and(drawn.transpose())?;
    Ok(exit_status(totals.status()))
}

/// Shows nothing unless standard error is a terminal, and clears itself when dropped.
fn progress_bar(count: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {human_pos} of {human_len} instances, {eta} left");
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(count as u64).with_style(style).with_finish(ProgressFinish::AndClear)
}

fn write(out: &mut ResultsFile, results: &BatchSolution, chunk: Range<usize>, workers: Workers) -> Result<()> {
    let len = results.x.len() / chunk.len();
    let with_covariance = out.holds_covariance() && len <= MAX_VARIABLES;
    let result = |index: usize| InstanceResult {
        instance: chunk.start + index,
        status: Status::NAMES[results.status[index] as usize],
        objective: results.objective[index],
        iterations: results.iterations[index],
        x: &results.x[index * len..][..len],
        standard_errors: &results.standard_errors[index * len..][..len],
        covariance: if with_covariance { results.covariance(index) } else { Vec::new() },
        singular: results.singular[index],
        on_bound: results.on_bound[index],
    };
    let texts = workers.map(pieces(0..chunk.len(), PRINTED_TOGETHER), |piece| out.print(piece.map(result)));
    let codes: Vec<_> = results.status.iter().map(|&status| status as u8).collect();
    out.push(&results.x, &results.standard_errors, &codes, &texts)
}

struct StatusCount {
    status: Status,
    count: usize,
    first_instance: usize,
}

/// The totals over all the chunks so far.
#[derive(Default)]
struct Totals {
    /// In the order of their first instances.
    statuses: Vec<StatusCount>,
    singular: usize,
    on_bound: usize,
    iterations: u64,
    evaluations: u64,
    methods: Vec<Method>,
    in_f32: bool,
    infeasibility: f64,
    seconds: Seconds,
    gpu: Option<GpuUsage>,
    gpu_instances: usize,
    gpu_precision: Option<Precision>,
    checked: usize,
}

impl Totals {
    fn add(&mut self, results: &BatchSolution, first: usize) {
        for (instance, &status) in (first..).zip(&results.status) {
            match self.statuses.iter_mut().find(|entry| entry.status == status) {
                Some(entry) => entry.count += 1,
                None => self.statuses.push(StatusCount { status, count: 1, first_instance: instance }),
            }
        }
        self.singular += results.singular.iter().filter(|&&flag| flag).count();
        self.on_bound += results.on_bound.iter().filter(|&&flag| flag).count();
        self.iterations += results.iterations.iter().sum::<u64>();
        self.evaluations += results.evaluations;
        self.methods.extend(results.methods.iter().filter(|method| !self.methods.contains(method)).collect::<Vec<_>>());
        self.infeasibility = self.infeasibility.max(results.infeasibility);
        self.in_f32 |= results.precision == Precision::F32;
        self.gpu_instances += results.gpu_instances;
        self.gpu_precision = results.gpu_precision.or(self.gpu_precision);
        self.checked += results.checked.iter().filter(|&&flag| flag).count();
        self.seconds.solve += results.seconds.solve;
        results.gpu.iter().for_each(|usage| self.gpu.get_or_insert_default().absorb(usage));
    }

    fn converged(&self) -> usize {
        self.statuses.iter().find(|entry| entry.status == Status::Converged).map_or(0, |entry| entry.count)
    }

    fn not_converged(&self) -> impl DoubleEndedIterator<Item = &StatusCount> {
        self.statuses.iter().filter(|entry| entry.status != Status::Converged)
    }

    /// `Converged`, or the commonest other status.
    fn status(&self) -> Status {
        self.not_converged().rev().max_by_key(|entry| entry.count).map_or(Status::Converged, |entry| entry.status)
    }

    /// The object that `--json` prints.
    fn summary(&self, batch: &Batch, asked: Method) -> Value {
        let instances: usize = self.statuses.iter().map(|entry| entry.count).sum();
        let converged = self.converged();
        let others = self.not_converged().map(|StatusCount { status, count, first_instance }| {
            format!("; {count} {status}, the first being {first_instance}")
        });
        let statuses = self.statuses.iter().map(|entry| (entry.status.to_string(), entry.count.into()));
        let outer = self.methods.iter().find(|method| matches!(method, Method::Wsm | Method::Penalty));
        json!({
            "status": self.status(),
            "message": format!("{converged} of {instances} instances converged{}", others.collect::<String>()),
            "instances": instances,
            "converged": converged,
            "statuses": Value::Object(statuses.collect()),
            "singular": self.singular,
            "on_bound": self.on_bound,
            "variables": batch.variable_count(),
            "constraints": batch.constraint_count(),
            "infeasibility": self.infeasibility,
            "iterations": self.iterations,
            "evaluations": self.evaluations,
            "method": outer.or(self.methods.first()).unwrap_or(&asked),
            "methods": self.methods,
            "device": if self.gpu.is_some() { Device::Gpu } else { Device::Cpu },
            "precision": if self.in_f32 { Precision::F32 } else { Precision::F64 },
            "seconds": self.seconds,
            "gpu": self.gpu,
            "gpu_instances": self.gpu_instances,
            "checked": self.checked,
        })
    }

    fn summarise(&self, summary: &Value) {
        let text = |key: &str| summary[key].as_str().unwrap_or_default();
        say(format!("{}: {}", text("status"), text("message")));
        say(format!("  variables    {} in each instance", summary["variables"]));
        say(format!("  instances    {} with a variable on a bound, {} singular", self.on_bound, self.singular));
        say(format!("  iterations   {}, with {} evaluations", self.iterations, self.evaluations));
        if let Some(GpuUsage { adapter, iterations, .. }) = &self.gpu {
            let widest = self.gpu_precision.map(|precision| format!(", ending in {precision}")).unwrap_or_default();
            let by_cpu = self.iterations.saturating_sub(*iterations);
            say(format!("  method       {}", text("method")));
            say(format!(
                "  GPU          {} instances and {iterations} iterations{widest}, on {adapter}",
                self.gpu_instances
            ));
            say(format!("  CPU          {} instances solved or checked and {by_cpu} iterations, in f64", self.checked));
        } else {
            say(format!("  method       {} on the CPU, in f64", text("method")));
        }
        say(format!("  seconds      {:.3} to set up, {:.3} to solve", self.seconds.setup, self.seconds.solve));
    }
}
