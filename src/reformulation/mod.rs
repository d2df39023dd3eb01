//! Rewrites the convex kinks of a program exactly, as a smooth program with more variables. See `docs/kinks.md`.
//!
//! Kinks that are written as [`branches`] are first given their usual form. The [`candidates`] then follow from the
//! form of the program. The [`analysis`] looks at the data and the bounds, so a reformulation holds only for those that
//! it was made with. It takes a time that is linear in the number of kinks.

mod analysis;
mod branches;
mod candidates;
mod dependence;
mod rewrite;
mod stages;
#[cfg(test)]
mod tests;
mod variables;

use rustc_hash::FxHashSet;

use self::analysis::Analysis;
use self::candidates::{Candidates, irregular};
use self::dependence::Kink;
use self::stages::{Site, Stages, values_at};
use self::variables::Variables;
use crate::bounds::Bounds;
use crate::data::Data;
use crate::model::Compiled;
use crate::program::Program;

/// The memory that the analysis takes for one value of a node, and that a solve takes for one new constraint with its
/// variables.
const BYTES_PER_ENTRY: usize = 32;
const BYTES_PER_LINK: usize = 1500;

/// The most memory that either may take. Only Linux tells how much is free.
const MAX_BYTES: u64 = 16 << 30;

/// How to make a smooth program with the minima of another, and the maps between their points.
pub struct Reformulation {
    stages: Stages,
    /// The branches that were found to be kinks.
    respelled: Vec<Site>,
    analysis: Analysis,
}

impl Reformulation {
    /// `None` if the program, with its present inputs, has no convex kink, or too many.
    pub fn new(program: &Program, bounds: &Bounds) -> Option<Self> {
        let (mut stages, respelled, candidates) = candidates(program, bounds)?;
        if !fits(candidates.entry_count(&stages), BYTES_PER_ENTRY) {
            return None;
        }
        let analysis = Analysis::new(&mut stages, &candidates, program, bounds);
        let is_usable = !analysis.replacements.is_empty() && fits(analysis.links().count(), BYTES_PER_LINK);
        is_usable.then_some(Self { stages, respelled, analysis })
    }

    /// Whether some values of its inputs may give a model a convex kink. Numbers with no pattern stand in for them.
    pub fn may_apply(compiled: &Compiled) -> bool {
        if !may_bend(&compiled.program) {
            return false;
        }
        let samples = compiled.inputs.iter().enumerate().filter_map(|(number, input)| {
            let values = (number..).map(irregular).take(compiled.program.graph.len(input.array));
            Some((input.name.as_str(), Data::dense(&input.shape, values.collect()).ok()?))
        });
        let mut sample = compiled.clone();
        sample.rebind(&samples.collect::<Vec<_>>(), &mut None).is_err()
            || candidates(&sample.program, &Bounds::of_variables(&sample.program)).is_some()
    }

    /// The user's variables and constraints come first in it.
    pub fn smooth_program(&self, original: &Program) -> Program {
        self.analysis.smooth_program(&self.stages, original)
    }

    /// Whether both, being made from one program, have smooth programs that differ only in their inputs and bounds.
    pub fn has_same_code(&self, other: &Self) -> bool {
        let [own, others] = [self, other].map(|Self { respelled, analysis, .. }| {
            (respelled, &analysis.replacements, &analysis.blocks, &analysis.variables.splits)
        });
        own == others
    }

    /// Gives a smooth program with [the same code](Self::has_same_code) the inputs that the original now has.
    pub fn copy_inputs(&self, original: &Program, smooth: &mut Program) {
        smooth.graph.copy_inputs(&original.graph);
        if let Some(rows) = smooth.constraints {
            for (array, side) in [rows.lower, rows.upper].into_iter().zip(self.analysis.sides(original)) {
                smooth.graph.update_values(array, side);
            }
        }
    }

    /// Those of the smooth program's variables.
    pub fn bounds(&self) -> Bounds {
        let Variables { lower, upper, .. } = &self.analysis.variables;
        Bounds { lower: lower.clone().into(), upper: upper.clone().into() }
    }

    /// The smooth program's point for a point of the user's box. It has the same objective, and keeps every new
    /// constraint. `None` if the operand of a kink is not finite there.
    pub fn lifted(&self, x: &[f64]) -> Option<Vec<f64>> {
        let variables = &self.analysis.variables;
        // A new variable begins at the data that bounds it, if any does, and each link then moves it on.
        let sides = variables.lower.iter().zip(&variables.upper);
        let mut z: Vec<_> = sides.map(|(&lower, &upper)| if upper.is_finite() { upper } else { lower }).collect();
        for link in self.analysis.links().filter(|link| link.kink == Kink::Min) {
            z[link.variable as usize] = variables.upper[link.variable as usize];
        }
        variables.split_into(x, &mut z);
        let (graph, array) = self.analysis.operands(&self.stages);
        let operands = values_at(&graph, self.stages.variables, x, array);
        for (link, &operand) in self.analysis.links().zip(operands.iter()) {
            let own = link.variable as usize;
            match link.kink {
                Kink::Abs => z[own..own + 2].copy_from_slice(&[operand.max(0.0), (-operand).max(0.0)]),
                Kink::Max => z[own] = z[own].max(operand),
                Kink::Min => z[own] = z[own].min(operand),
            }
        }
        z.iter().chain(operands.iter()).all(|value| value.is_finite()).then_some(z)
    }

    /// The user's point for one of the smooth program. If that is feasible, so is this, and its objective is no worse.
    pub fn original(&self, z: &[f64]) -> Vec<f64> {
        self.analysis.variables.joined(z)
    }

    /// The multipliers of the user's bounds, from those of the smooth program at `z`.
    pub fn original_multipliers(&self, z: &[f64], multipliers: &[f64]) -> Vec<f64> {
        self.analysis.variables.original_multipliers(z, multipliers)
    }
}

/// A sum over all pairs has far more kinks than the model has variables and data.
fn fits(count: usize, bytes_each: usize) -> bool {
    let bytes = (count as u64).saturating_mul(bytes_each as u64);
    let fits = bytes <= MAX_BYTES && crate::memory::require(bytes).is_ok();
    if !fits {
        log::warn!(
            "the model has too many kinks to rewrite in memory, so it is solved as it is written, and may stall"
        );
    }
    fits
}

/// A quick look that spares most programs all the rest.
fn may_bend(Program { graph, .. }: &Program) -> bool {
    graph.nodes().any(|id| Kink::of(graph, id).is_some() || branches::is_comparison(graph, id))
}

/// `None` if there is no kink among them.
fn candidates(program: &Program, bounds: &Bounds) -> Option<(Stages, Vec<Site>, Candidates)> {
    let mut stages = may_bend(program).then(|| Stages::of(program, bounds))?;
    let respelled = branches::respell(&mut stages);
    let mut candidates = Candidates::new(&mut stages, program, &FxHashSet::default());
    if candidates.has_kink(&stages) {
        let coinciding = candidates.coinciding(&stages, bounds);
        if !coinciding.is_empty() {
            candidates = Candidates::new(&mut stages, program, &coinciding);
        }
    }
    candidates.has_kink(&stages).then_some((stages, respelled, candidates))
}
