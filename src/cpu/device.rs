//! The CPU as a [`Backend`].

use std::ops::Range;
use std::sync::Arc;

use pulp::Arch;

use super::buffer::Buffer;
use super::history::{History, ProductSums, TILE, Tile};
use super::routine::{Argument, CpuRoutine};
use super::step::{Advance, Bound, Heading, Measure, Recording, Site};
use super::workers::{Shared, Workers};
use crate::backend::{Backend, Direction, Loaded, Point, Products, Record, Step, Trial, Vector};
use crate::error::Result;
use crate::program::Routine;

/// The least number of tiles that repays a thread.
const CHUNK_TILES: usize = 64;
const MAX_CHUNKS: usize = 256;
/// The most vectors that a routine may take.
const MAX_ARGUMENTS: usize = 64;

/// Takes `x`, fills the gradient, and returns the value.
pub type Function<'a> = dyn FnMut(&[f64], &mut [f64]) -> f64 + Send + 'a;

pub enum Objective<'a, 'f> {
    /// A program's gradient.
    Routine(&'a Routine),
    Function(&'f mut Function<'f>),
}

enum Evaluator<'f> {
    Routine(CpuRoutine),
    Function(&'f mut Function<'f>),
}

struct Chunk {
    tiles: Range<usize>,
    trial: Trial,
    products: Vec<ProductSums>,
}

pub struct CpuBackend<'f> {
    evaluator: Evaluator<'f>,
    lower: Bound,
    upper: Bound,
    /// The first two stand for the bounds, and are empty.
    vectors: Vec<Buffer<f64>>,
    routines: Vec<CpuRoutine>,
    history: History,
    chunks: Vec<Chunk>,
    arch: Arch,
    workers: Workers,
}

impl<'f> CpuBackend<'f> {
    pub fn new(objective: Objective<'_, 'f>, lower: &Arc<Vec<f64>>, upper: &Arc<Vec<f64>>) -> Result<Self> {
        let tiles = lower.len().div_ceil(TILE);
        let count = (tiles / CHUNK_TILES).clamp(1, MAX_CHUNKS);
        let chunk = |i: usize| Chunk {
            tiles: tiles * i / count..tiles * (i + 1) / count,
            trial: Trial::default(),
            products: Vec::new(),
        };
        Ok(Self {
            evaluator: match objective {
                Objective::Routine(routine) => Evaluator::Routine(CpuRoutine::new(routine)?),
                Objective::Function(function) => Evaluator::Function(function),
            },
            lower: Bound::new(lower),
            upper: Bound::new(upper),
            vectors: vec![Buffer::default(), Buffer::default()],
            routines: Vec::new(),
            history: History::default(),
            chunks: (0..count).map(chunk).collect(),
            arch: Arch::new(),
            workers: Workers::new(None),
        })
    }

    pub fn with_workers(self, workers: Workers) -> Self {
        Self { workers, ..self }
    }

    #[cfg(test)]
    pub(super) fn with_arch(self, arch: Arch) -> Self {
        Self { arch, ..self }
    }

    /// Sets the gradient at a point, and returns the value.
    fn differentiate(&mut self, point: Point) -> f64 {
        let len = self.len();
        let [x, gradient] = self.vectors.get_disjoint_mut([point.x.0, point.gradient.0]).expect("two vectors");
        match &mut self.evaluator {
            Evaluator::Function(function) => function(&x[..len], &mut gradient[..len]),
            Evaluator::Routine(routine) => {
                let mut value = [0.0];
                routine.run([Argument::Read(x), Argument::Write(gradient)], &[], &mut value, (self.arch, self.workers));
                value[0]
            }
        }
    }

    fn advance(&mut self, step: &Step) {
        let mut to = std::mem::take(&mut self.vectors[step.to.x.0]);
        let tiles = Shared::<Tile>::writable(to.as_chunks_mut().0);
        let heading = match step.direction {
            Direction::Stored(vector) => Heading::Stored(self.vectors[vector.0].as_chunks().0),
            Direction::Combination { reach, gradient, pairs } => {
                Heading::Combination { reach, gradient, pairs: self.history.combiner(pairs) }
            }
        };
        let from = site(&self.vectors, &self.lower, &self.upper, step.from);
        let arch = self.arch;
        let length = step.length;
        self.workers.for_each(&mut self.chunks, |_, chunk| {
            // SAFETY: chunks do not overlap.
            let to = unsafe { tiles.part(chunk.tiles.start, chunk.tiles.len()) };
            arch.dispatch(Advance { from, heading: &heading, length, tiles: chunk.tiles.clone(), to });
        });
        self.vectors[step.to.x.0] = to;
    }

    fn measure(&mut self, value: f64, [from, to]: [Point; 2], reach: f64, record: Option<Record>) -> Trial {
        let recording = record.as_ref().map(|&Record { slot, s_scale, y_scale, ref products }| Recording {
            recorder: self.history.recorder(slot, products),
            s_scale,
            y_scale,
        });
        let [from, to] = [from, to].map(|point| site(&self.vectors, &self.lower, &self.upper, point));
        let arch = self.arch;
        let recording = recording.as_ref();
        self.workers.for_each(&mut self.chunks, |_, Chunk { tiles, trial, products }| {
            *trial = arch.dispatch(Measure { from, to, reach, recording, tiles: tiles.clone(), products });
        });
        for (number, products) in record.into_iter().flat_map(|record| record.products).enumerate() {
            let [s_dot_y, y_dot_y, s_dot_gradient, y_dot_gradient] =
                std::array::from_fn(|kind| self.chunks.iter().map(|chunk| chunk.products[number][kind][0]).sum());
            *products = Products { slot: products.slot, s_dot_y, y_dot_y, s_dot_gradient, y_dot_gradient };
        }
        let mut whole = Trial { value, ..Trial::default() };
        for Chunk { trial, .. } in &self.chunks {
            whole.slope_before += trial.slope_before;
            whole.slope_after += trial.slope_after;
            whole.measures.free_sum += trial.measures.free_sum;
            whole.measures.optimality = whole.measures.optimality.max(trial.measures.optimality);
            whole.measures.residual = whole.measures.residual.max(trial.measures.residual);
            whole.measures.largest = whole.measures.largest.max(trial.measures.largest);
        }
        whole
    }

    /// A vector's entries, without a copy.
    pub fn values(&self, vector: Vector) -> &[f64] {
        match vector {
            Vector::LOWER => &self.lower.values,
            Vector::UPPER => &self.upper.values,
            _ => &self.vectors[vector.0][..self.len()],
        }
    }

    pub fn bounds(&self) -> [&[f64]; 2] {
        [&self.lower.values, &self.upper.values]
    }

    pub fn values_mut(&mut self, vector: Vector) -> &mut [f64] {
        let len = self.len();
        &mut self.vectors[vector.0][..len]
    }

    /// Sets each entry of a vector from the others.
    pub fn rewrite(&mut self, vector: Vector, mut entry: impl FnMut(&Self, usize) -> f64) {
        let mut values = std::mem::take(&mut self.vectors[vector.0]);
        values[..self.len()].iter_mut().enumerate().for_each(|(i, value)| *value = entry(self, i));
        self.vectors[vector.0] = values;
    }

    /// The nearest value to `x` that variable `i` may take.
    pub fn project(&self, i: usize, x: f64) -> f64 {
        x.max(self.lower.values[i]).min(self.upper.values[i])
    }

    /// Whether variable `i` is held at reach 0.
    pub fn is_held(&self, point: Point, i: usize) -> bool {
        let x = self.vectors[point.x.0][i];
        let g = self.vectors[point.gradient.0][i];
        is_held(x, g, self.lower.values[i], self.upper.values[i])
    }

    /// Keeps only the history, as a function from a slot and a variable to the stored `s` and `y`.
    #[cfg(feature = "python")]
    pub fn into_history(self) -> impl Fn(usize, usize) -> [f32; 2] + Send + Sync + use<> {
        let history = self.history;
        move |slot, i| history.entry(slot, i)
    }

    /// Frees the history and the loaded routines, which are not used again.
    pub fn release_workspace(&mut self) {
        self.release_history();
        self.routines.clear();
    }
}

fn is_held(x: f64, gradient: f64, lower: f64, upper: f64) -> bool {
    lower == upper || (gradient > 0.0 && x <= lower) || (gradient < 0.0 && x >= upper)
}

fn site<'a>(vectors: &'a [Buffer<f64>], lower: &'a Bound, upper: &'a Bound, point: Point) -> Site<'a> {
    Site { x: vectors[point.x.0].as_chunks().0, gradient: vectors[point.gradient.0].as_chunks().0, lower, upper }
}

impl Backend for CpuBackend<'_> {
    fn len(&self) -> usize {
        self.lower.values.len()
    }

    fn epsilon(&self) -> f64 {
        f64::EPSILON
    }

    fn vector(&mut self) -> Result<Vector> {
        self.vectors.push(Buffer::zeros(self.len().next_multiple_of(TILE))?);
        Ok(Vector(self.vectors.len() - 1))
    }

    fn write(&mut self, vector: Vector, values: &[f64]) -> Result<()> {
        self.values_mut(vector).copy_from_slice(values);
        Ok(())
    }

    fn read(&mut self, vector: Vector, values: &mut [f64]) -> Result<()> {
        values.copy_from_slice(self.values(vector));
        Ok(())
    }

    fn load(&mut self, routine: &Routine) -> Result<Loaded> {
        self.routines.push(CpuRoutine::new(routine)?);
        Ok(Loaded(self.routines.len() - 1))
    }

    fn run(&mut self, routine: Loaded, vectors: &[Vector], scalars: &[f64], results: &mut [f64]) -> Result<()> {
        let mut arguments = [const { None }; MAX_ARGUMENTS];
        for (number, buffer) in self.vectors.iter_mut().enumerate() {
            if let Some(position) = vectors.iter().position(|vector| vector.0 == number) {
                arguments[position] = Some(match Vector(number) {
                    Vector::LOWER => Argument::Read(&self.lower.values),
                    Vector::UPPER => Argument::Read(&self.upper.values),
                    _ => Argument::Write(buffer),
                });
            }
        }
        let arguments = arguments.iter_mut().map_while(Option::take);
        self.routines[routine.0].run(arguments, scalars, results, (self.arch, self.workers));
        Ok(())
    }

    fn evaluate(&mut self, point: Point, reach: f64) -> Result<Trial> {
        let value = self.differentiate(point);
        Ok(self.measure(value, [point, point], reach, None))
    }

    fn reserve_history(&mut self, slots: usize) -> Result<()> {
        if slots > self.history.slots {
            self.history = History::new(self.len(), slots)?;
            self.chunks.iter_mut().for_each(|chunk| chunk.products.resize(slots, ProductSums::default()));
        }
        Ok(())
    }

    fn release_history(&mut self) {
        self.history = History::default();
    }

    fn try_step(&mut self, step: Step) -> Result<Trial> {
        self.advance(&step);
        let value = self.differentiate(step.to);
        Ok(self.measure(value, [step.from, step.to], step.reach, step.record))
    }

    fn multipliers(&mut self, point: Point) -> Result<()> {
        let [x, gradient] = self.vectors.get_disjoint_mut([point.x.0, point.gradient.0]).expect("two vectors");
        for (((g, x), lower), upper) in
            gradient.iter_mut().zip(x.iter()).zip(&*self.lower.values).zip(&*self.upper.values)
        {
            *g = if is_held(*x, *g, *lower, *upper) { *g } else { 0.0 };
        }
        Ok(())
    }
}
