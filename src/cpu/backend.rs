//! The CPU as a [`Backend`].

use std::ops::Range;
use std::sync::Arc;

use pulp::Arch;

use super::buffer::Buffer;
use super::history::{PairStore, ProductSums, TILE, Tile};
use super::levels::Levels;
use super::routine::{Argument, CpuRoutine};
use super::step::{Advance, Measure, Recording, TiledBound, TiledDirection, TiledPoint};
use crate::backend::{Backend, Direction, LevelPass, Loaded, Point, Products, Record, Shape, Step, Trial, Vector};
use crate::bounds::Bounds;
use crate::error::Result;
use crate::program::{Graph, Routine};
use crate::workers::{Shared, Workers};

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
    Function(Box<Function<'f>>),
}

enum Evaluator<'f> {
    Routine(CpuRoutine),
    Function(Box<Function<'f>>),
}

struct Chunk {
    tiles: Range<usize>,
    trial: Trial,
    products: Vec<ProductSums>,
}

pub struct CpuBackend<'f> {
    evaluator: Evaluator<'f>,
    bounds: Bounds,
    lower: TiledBound,
    upper: TiledBound,
    /// The first two stand for the bounds, and are empty.
    vectors: Vec<Buffer<f64>>,
    /// Each with its [`Routine::fingerprint`].
    routines: Vec<(u64, CpuRoutine)>,
    history: PairStore,
    levels: Option<Levels>,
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
            bounds: Bounds { lower: lower.clone(), upper: upper.clone() },
            lower: TiledBound::new(lower),
            upper: TiledBound::new(upper),
            vectors: vec![Buffer::default(), Buffer::default()],
            routines: Vec::new(),
            history: PairStore::default(),
            levels: None,
            chunks: (0..count).map(chunk).collect(),
            arch: Arch::new(),
            workers: Workers::new(None),
        })
    }

    pub fn set_workers(&mut self, workers: Workers) {
        self.workers = workers;
    }

    pub fn set_bounds(&mut self, bounds: &Bounds) {
        if !self.bounds.is_shared_with(bounds) {
            self.lower = TiledBound::new(&bounds.lower);
            self.upper = TiledBound::new(&bounds.upper);
            self.bounds = bounds.clone();
        }
    }

    /// Gives the objective and every loaded routine the inputs that the program's graph now has.
    pub fn set_inputs(&mut self, graph: &Graph) {
        if let Evaluator::Routine(objective) = &mut self.evaluator {
            objective.set_inputs(graph);
        }
        self.routines.iter_mut().for_each(|(_, routine)| routine.set_inputs(graph));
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
        let direction = match step.direction {
            Direction::Stored(vector) => TiledDirection::Stored(self.vectors[vector.0].as_chunks().0),
            Direction::Combination { threshold, gradient, pairs, .. } => {
                TiledDirection::Combination { threshold, gradient, pairs: self.history.combiner(pairs) }
            }
        };
        let from = tiled(&self.vectors, &self.lower, &self.upper, step.from);
        let arch = self.arch;
        let length = step.length;
        let units = tiled_units(&self.vectors, units_of(step));
        self.workers.for_each(&mut self.chunks, |_, chunk| {
            // SAFETY: chunks do not overlap.
            let to = unsafe { tiles.part(chunk.tiles.start, chunk.tiles.len()) };
            arch.dispatch(Advance { from, direction: &direction, units, length, tiles: chunk.tiles.clone(), to });
        });
        self.vectors[step.to.x.0] = to;
    }

    fn measure(
        &mut self,
        value: f64,
        [from, to]: [Point; 2],
        threshold: f64,
        units: Option<Vector>,
        record: Option<Record>,
    ) -> Trial {
        let recording = record.as_ref().map(|&Record { slot, s_scale, y_scale, ref products }| Recording {
            recorder: self.history.recorder(slot, products),
            s_scale,
            y_scale,
        });
        let [from, to] = [from, to].map(|point| tiled(&self.vectors, &self.lower, &self.upper, point));
        let arch = self.arch;
        let recording = recording.as_ref();
        let units = tiled_units(&self.vectors, units);
        self.workers.for_each(&mut self.chunks, |_, Chunk { tiles, trial, products }| {
            *trial = arch.dispatch(Measure { from, to, threshold, units, recording, tiles: tiles.clone(), products });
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
            whole.measures.gradient_sum += trial.measures.gradient_sum;
            whole.measures.optimality = whole.measures.optimality.max(trial.measures.optimality);
            whole.measures.gradient_norm = whole.measures.gradient_norm.max(trial.measures.gradient_norm);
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

    pub fn bounds(&self) -> &Bounds {
        &self.bounds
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

    /// Whether variable `i` is active at threshold 0.
    pub fn is_active(&self, point: Point, i: usize) -> bool {
        self.bounds.is_active(i, self.vectors[point.x.0][i], self.vectors[point.gradient.0][i], 0.0)
    }

    /// Keeps only the history, as a function from a slot and a variable to the stored `s` and `y`.
    #[cfg(feature = "python")]
    pub fn into_history(self) -> impl Fn(usize, usize) -> [f32; 2] + Send + Sync + use<> {
        let history = self.history;
        move |slot, i| history.entry(slot, i)
    }

    /// Frees the levels of a multigrid, and every vector but the first so many that were made.
    pub fn release_vectors(&mut self, kept: usize) {
        self.levels = None;
        self.vectors.truncate(Vector::UPPER.0 + 1 + kept);
    }
}

fn tiled<'a>(vectors: &'a [Buffer<f64>], lower: &'a TiledBound, upper: &'a TiledBound, point: Point) -> TiledPoint<'a> {
    TiledPoint { x: vectors[point.x.0].as_chunks().0, gradient: vectors[point.gradient.0].as_chunks().0, lower, upper }
}

fn units_of(step: &Step) -> Option<Vector> {
    if let Direction::Combination { units, .. } = step.direction { units } else { None }
}

fn tiled_units(vectors: &[Buffer<f64>], units: Option<Vector>) -> Option<&[Tile]> {
    units.map(|units| vectors[units.0].as_chunks().0)
}

impl Backend for CpuBackend<'_> {
    fn len(&self) -> usize {
        self.lower.values.len()
    }

    fn epsilon(&self) -> f64 {
        f64::EPSILON
    }

    fn workers(&self) -> Workers {
        self.workers
    }

    fn is_host(&self) -> bool {
        true
    }

    fn vector_of_len(&mut self, len: usize) -> Result<Vector> {
        self.vectors.push(Buffer::zeros(len.next_multiple_of(TILE))?);
        Ok(Vector(self.vectors.len() - 1))
    }

    fn write(&mut self, vector: Vector, values: &[f64]) -> Result<()> {
        self.values_mut(vector).copy_from_slice(values);
        Ok(())
    }

    fn read(&mut self, vector: Vector, values: &mut [f64]) -> Result<()> {
        let is_short = values.len() != self.len();
        values.copy_from_slice(if is_short { &self.vectors[vector.0][..values.len()] } else { self.values(vector) });
        Ok(())
    }

    fn load(&mut self, routine: &Routine) -> Result<Loaded> {
        let fingerprint = routine.fingerprint();
        if let Some(position) = self.routines.iter().position(|(other, _)| *other == fingerprint) {
            return Ok(Loaded(position));
        }
        self.routines.push((fingerprint, CpuRoutine::new(routine)?));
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
        self.routines[routine.0].1.run(arguments, scalars, results, (self.arch, self.workers));
        Ok(())
    }

    fn evaluate(&mut self, point: Point, threshold: f64) -> Result<Trial> {
        let value = self.differentiate(point);
        Ok(self.measure(value, [point, point], threshold, None, None))
    }

    fn reserve_history(&mut self, slots: usize) -> Result<()> {
        if slots > self.history.slots {
            self.history = PairStore::new(self.len(), slots)?;
            self.chunks.iter_mut().for_each(|chunk| chunk.products.resize(slots, ProductSums::default()));
        }
        Ok(())
    }

    fn release_history(&mut self) {
        self.history = PairStore::default();
    }

    fn reserve_levels(&mut self, shape: Shape) -> Result<bool> {
        self.levels = None;
        self.levels = Some(Levels::new(shape)?);
        Ok(true)
    }

    fn release_levels(&mut self) {
        self.levels = None;
    }

    fn level_pass(&mut self, pass: LevelPass) -> Result<()> {
        let levels = self.levels.as_mut().expect("the levels are reserved");
        levels.run(pass, &mut self.vectors, self.arch, self.workers);
        Ok(())
    }

    fn try_step(&mut self, step: Step) -> Result<Trial> {
        self.advance(&step);
        let value = self.differentiate(step.to);
        Ok(self.measure(value, [step.from, step.to], step.threshold, units_of(&step), step.record))
    }

    fn multipliers(&mut self, point: Point) -> Result<()> {
        let [x, gradient] = self.vectors.get_disjoint_mut([point.x.0, point.gradient.0]).expect("two vectors");
        for (i, gradient) in gradient[..self.bounds.len()].iter_mut().enumerate() {
            *gradient = if self.bounds.is_active(i, x[i], *gradient, 0.0) { *gradient } else { 0.0 };
        }
        Ok(())
    }
}
