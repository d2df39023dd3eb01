//! A routine with its stages compiled and its scratch arrays allocated.

use pulp::Arch;
use rustc_hash::FxHashMap;

use super::buffer::Buffer;
use super::compiled::CompiledStep;
use super::sweep::Sweep;
use super::tape::Tape;
use crate::error::Result;
use crate::program::{ArrayId, Graph, Routine, Source, Stage, Step, find_structures, short_axis, with_longer_rows};
use crate::simd::Rounding;
use crate::values::SharedValues;
use crate::workers::{Shared, Workers};

#[cfg(test)]
thread_local! {
    /// The stages that this thread has compiled.
    pub static COMPILED_STAGES: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

enum Home {
    /// A vector argument, and whether the routine writes it.
    Argument {
        written: bool,
    },
    Known(SharedValues),
    Input(ArrayId, SharedValues),
    /// Derived from the known arrays and the inputs.
    Derived(Buffer<f64>),
    Own(Buffer<f64>),
}

/// A vector for one call.
pub enum Argument<'a> {
    Read(&'a [f64]),
    Write(&'a mut [f64]),
}

pub struct CpuRoutine {
    steps: Vec<CompiledStep>,
    /// The vectors, then the scalars, the results, and the other arrays.
    homes: Vec<Home>,
    memory: Vec<Shared<f64>>,
    /// Whether each array may differ from what it was in the last run.
    changed: Vec<bool>,
    vector_count: usize,
}

impl CpuRoutine {
    pub fn new(routine: &Routine) -> Result<Self> {
        let Routine { graph, stages, vectors, .. } = routine;
        let arguments = [vectors.as_slice(), &[routine.scalars, routine.results]].concat();
        let mut arrays = arguments.clone();
        let (mut graph, mut steps) = find_structures(graph, stages);
        for step in &mut steps {
            while let Step::Map(stage) = step
                && short_axis(stage).is_some()
                && let Some(longer) = with_longer_rows(graph.to_mut(), stage)
            {
                *stage = longer;
            }
        }
        let steps = CompiledStep::all(&graph, steps, &arguments, &mut placing(&mut arrays));
        #[cfg(test)]
        COMPILED_STAGES.set(COMPILED_STAGES.get() + stages.len());
        let derived: Vec<_> = steps.iter().filter_map(CompiledStep::derived_array).collect();
        let mut homes = Vec::new();
        for (place, &array) in arrays.iter().enumerate() {
            homes.push(match graph.values(array) {
                _ if place < vectors.len() => {
                    Home::Argument { written: stages.iter().flat_map(Stage::arrays_written).any(|to| to == array) }
                }
                Some(values) if graph.array_source(array) == Source::Input => Home::Input(array, values.clone()),
                Some(values) => Home::Known(values.clone()),
                None if derived.contains(&place) => Home::Derived(Buffer::zeros(graph.len(array))?),
                None => Home::Own(Buffer::zeros(graph.len(array))?),
            });
        }
        let memory =
            arrays.iter().map(|&array| Shared { start: std::ptr::null_mut(), len: graph.len(array) }).collect();
        Ok(Self { steps, homes, memory, changed: vec![true; arrays.len()], vector_count: vectors.len() })
    }

    pub fn set_input(&mut self, array: ArrayId, values: &SharedValues) {
        for (home, changed) in self.homes.iter_mut().zip(&mut self.changed) {
            if let Home::Input(input, old) = home
                && *input == array
            {
                assert_eq!(old.len(), values.len(), "an input keeps its length");
                *changed |= !old.is_shared_with(values);
                *old = values.clone();
            }
        }
    }

    /// Takes the inputs that `graph` has. The routine must have been derived from it.
    pub fn set_inputs(&mut self, graph: &Graph) {
        for (array, values) in graph.inputs() {
            self.set_input(array, values);
        }
    }

    /// A vector may be longer than the routine's array. `scalars` and `results` may be shorter.
    pub fn run<'a>(
        &mut self,
        vectors: impl IntoIterator<Item = Argument<'a>>,
        scalars: &[f64],
        results: &mut [f64],
        (arch, workers): (Arch, Workers),
    ) {
        let mut vectors = vectors.into_iter();
        for (place, (home, memory)) in self.homes.iter_mut().zip(&mut self.memory).enumerate() {
            *memory = match home {
                Home::Argument { written } => match vectors.next() {
                    Some(Argument::Write(values)) => Shared::writable(&mut values[..memory.len]),
                    Some(Argument::Read(values)) if !*written => Shared::read_only(&values[..memory.len]),
                    _ => unreachable!("a routine lacks a vector that it may write"),
                },
                Home::Known(values) | Home::Input(_, values) => Shared::read_only(values),
                Home::Derived(buffer) | Home::Own(buffer) => {
                    if place == self.vector_count {
                        buffer[..scalars.len()].copy_from_slice(scalars);
                    }
                    Shared::writable(buffer)
                }
            };
        }
        for step in &mut self.steps {
            // SAFETY: all of the memory is borrowed for this call, and a routine does not write its known arrays.
            unsafe { step.run(&self.memory, &mut self.changed, arch, workers) };
        }
        for (home, changed) in self.homes.iter().zip(&mut self.changed) {
            *changed = matches!(home, Home::Argument { .. } | Home::Own(_));
        }
        if let Home::Own(found) = &self.homes[self.vector_count + 1] {
            results.iter_mut().zip(found.iter()).for_each(|(result, found)| *result = *found);
        }
    }
}

/// Gives an array's place in memory, which is its position in `arrays`. One that is not there yet is appended.
fn placing(arrays: &mut Vec<ArrayId>) -> impl FnMut(ArrayId) -> usize {
    let mut places: FxHashMap<_, _> = arrays.iter().copied().zip(0..).collect();
    move |array| {
        *places.entry(array).or_insert_with(|| {
            arrays.push(array);
            arrays.len() - 1
        })
    }
}

/// Compiled stages that read only known arrays and each other's, such as those that derive data from the inputs.
pub struct Precomputation {
    sweeps: Vec<Sweep>,
    /// Those that the stages write come first.
    arrays: Vec<ArrayId>,
    written_count: usize,
}

impl Precomputation {
    pub fn new(graph: &Graph, stages: &[Stage]) -> Self {
        let mut arrays: Vec<_> = stages.iter().flat_map(Stage::arrays_written).collect();
        arrays.sort_unstable();
        arrays.dedup();
        let written_count = arrays.len();
        #[cfg(test)]
        COMPILED_STAGES.set(COMPILED_STAGES.get() + stages.len());
        let sweeps = {
            let mut place = placing(&mut arrays);
            stages.iter().map(|stage| Sweep::new(Tape::new(graph, stage, Rounding::Exact, &mut place))).collect()
        };
        Self { sweeps, arrays, written_count }
    }

    /// Makes what the stages write known in the graph.
    pub fn run(&mut self, graph: &mut Graph) {
        let (outputs, sources) = self.arrays.split_at(self.written_count);
        let mut written: Vec<_> = outputs.iter().map(|&array| vec![0.0; graph.len(array)]).collect();
        let known = |&array| Shared::read_only(graph.values(array).expect("a stage reads an array that nothing wrote"));
        let read = sources.iter().map(known);
        let memory: Vec<_> = written.iter_mut().map(|values| Shared::writable(values)).chain(read).collect();
        for sweep in &mut self.sweeps {
            // SAFETY: what the stages write is owned here, and the rest is borrowed from the graph.
            unsafe { sweep.run(&memory, Arch::new(), Workers::ONE) };
        }
        for (&array, values) in outputs.iter().zip(written) {
            graph.update_values(array, values);
        }
    }
}

/// Runs a [`Precomputation`] once.
pub fn evaluate(graph: &mut Graph, stages: &[Stage]) {
    Precomputation::new(graph, stages).run(graph);
}
