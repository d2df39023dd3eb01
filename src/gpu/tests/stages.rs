//! Every kind of fold and access against the pointwise reference. The data are small whole numbers, so any order of
//! summing gives the same bits in either precision, and one missed point shows.

use fastrand::Rng;
use rustc_hash::FxHashMap;

use super::{SMALL, contents, floats, shared, vector_of, workbench};
use crate::backend::Backend;
use crate::gpu::{Float, Gpu};
use crate::program::{
    Affine, ArrayId, Binary, FullReduction, Graph, Node, NodeId, Output, Reducer, Routine, Source, Stage, run_pointwise,
};

const SCALARS: [f64; 2] = [3.0, -2.0];
const RESULTS: usize = 300;

fn whole_numbers(random: &mut Rng, len: usize) -> Vec<f64> {
    (0..len).map(|_| random.i8(-3..=3).into()).collect()
}

pub fn map(offset: usize, strides: &[i32]) -> Affine {
    let mut map = Affine::constant(offset);
    map.strides[..strides.len()].copy_from_slice(strides);
    map
}

/// A routine under construction, on vectors of `len` entries.
pub struct Case {
    pub routine: Routine,
    /// The error allowed in an entry, in epsilons. Only a Fourier transform has any.
    pub roundings: f64,
    len: usize,
    random: Rng,
}

impl Case {
    pub fn new<const N: usize>(len: usize) -> (Self, [ArrayId; N]) {
        let mut graph = Graph::default();
        let vectors = [(); N].map(|()| graph.array(len, Source::Variable));
        let [scalars, results] = [SCALARS.len(), RESULTS].map(|len| graph.array(len, Source::Variable));
        let routine = Routine { graph, stages: Vec::new(), vectors: vectors.into(), scalars, results };
        (Self { routine, roundings: 0.0, len, random: Rng::with_seed(len as u64) }, vectors)
    }

    pub fn graph(&mut self) -> &mut Graph {
        &mut self.routine.graph
    }

    pub fn data(&mut self, len: usize, at: Affine) -> NodeId {
        let array = self.routine.graph.known_array(whole_numbers(&mut self.random, len), Source::Constant);
        self.graph().load(array, at)
    }

    pub fn gather(&mut self, array: ArrayId, count: usize) -> NodeId {
        let len = self.graph().len(array) as u32;
        let entries: Vec<_> = (0..count).map(|_| self.random.u32(0..len)).collect();
        self.graph().load_through(array, entries, Affine::axis(0))
    }

    fn push(&mut self, extents: &[usize], outputs: &[Output], reductions: &[FullReduction]) {
        self.routine.stages.push(Stage {
            outputs: outputs.into(),
            reductions: reductions.into(),
            ..Stage::over(extents)
        });
    }

    pub fn check(mut self, gpu: &Gpu, float: Float) {
        let routine = &self.routine;
        let backend = &mut workbench(gpu, float, self.len);
        let mut arrays =
            FxHashMap::from_iter([(routine.scalars, SCALARS.into()), (routine.results, vec![0.0; RESULTS])]);
        arrays.extend(routine.vectors.iter().map(|&array| (array, whole_numbers(&mut self.random, self.len))));
        let vectors: Vec<_> = routine.vectors.iter().map(|array| vector_of(backend, &arrays[array])).collect();
        let loaded = backend.load(routine).unwrap();
        let mut results = [f64::NAN; RESULTS];
        backend.run(loaded, &vectors, &SCALARS, &mut results).unwrap();
        routine.stages.iter().for_each(|stage| run_pointwise(&mut (), &routine.graph, stage, &mut arrays));
        assert_eq!(results[..], arrays[&routine.results], "{} entries in {float}", self.len);
        for (position, (array, vector)) in routine.vectors.iter().zip(vectors).enumerate() {
            let is_near = |a: f64, b: f64| a == b || (a - b).abs() <= self.roundings * float.epsilon();
            let wrong = contents(backend, vector).iter().zip(&arrays[array]).position(|(&a, &b)| !is_near(a, b));
            assert_eq!(wrong, None, "vector {position} of {} entries in {float}", self.len);
        }
    }
}

/// Shifted, reversed, gathered and broadcast reads, indices, guards, and reductions for the host and for the device.
fn accesses(len: usize) -> Case {
    let (mut case, [x, y, z]) = Case::new(len);
    let scalars = case.routine.scalars;
    let results = case.routine.results;
    let each = Affine::axis(0);
    let data = case.data(len, each);
    let gathered = case.gather(x, len);
    let graph = case.graph();
    let scratch = graph.array(3, Source::Variable);
    let [old, reversed, before] =
        [(y, each), (x, map(len - 1, &[-1])), (x, each.shifted(-1))].map(|(array, at)| graph.load(array, at));
    let guarded = graph.build(Node::Guard { value: before, at: each.shifted(-1), limit: len as u32 });
    let scalar = graph.load(scalars, map(1, &[]));
    let index = graph.build(Node::Index(each.shifted(-5)));
    let scaled = graph.multiply(scalar, data);
    let early = graph.binary(Binary::Min, index, old);
    let value = graph.sum([reversed, guarded, gathered, scaled, early]);
    let greatest = |reduction| FullReduction { reducer: Reducer::Max, ..reduction };
    let reductions = [
        greatest(FullReduction::sum(index, results, 0)),
        FullReduction::sum(value, results, 1),
        FullReduction::sum(old, scratch, 2),
        greatest(FullReduction::sum(value, scratch, 0)),
        FullReduction { add: true, ..FullReduction::sum(data, z, len - 1) },
    ];
    let [first, last] = [0, 2].map(|index| graph.load(scratch, map(index, &[])));
    case.push(&[len], &[Output { add: true, ..Output::set(value, y, each) }], &reductions);
    let direct = greatest(FullReduction::sum(last, x, 0));
    case.push(
        &[],
        &[],
        &[
            FullReduction { add: true, ..FullReduction::sum(first, results, 1) },
            FullReduction::sum(last, results, 2),
            direct,
        ],
    );
    let corner = case.graph().load(y, map(0, &[5, 1]));
    case.push(&[1, 1], &[], &[FullReduction::sum(corner, z, 0)]);
    case
}

/// Products with a matrix and its transpose, a convolution, and a sum over the last two of six axes.
fn folds(len: usize) -> Case {
    let (mut case, [x, y]) = Case::new(len);
    let mut first = 0;
    let mut fold = |case: &mut Case, extents: &[usize], folded: usize, data: Affine, at: Affine| {
        let data = case.data(data.range(extents).1 as usize + 1, data);
        let x = case.graph().load(x, at);
        let rows = &extents[..extents.len() - folded];
        let output = Output::set(case.graph().multiply(data, x), y, Affine::row_major(rows).shifted(first));
        case.routine.stages.push(Stage::folding(extents, folded, Output { add: folded > 1, ..output }));
        first += rows.iter().product::<usize>() as i64;
    };
    fold(&mut case, &[7, len - 1], 1, map(0, &[len as i32, 1]), map(0, &[0, 1]));
    fold(&mut case, &[1200, 65], 1, map(0, &[1, 1200]), map(0, &[0, 1]));
    fold(&mut case, &[13, 17, 3, 5], 2, map(0, &[0, 0, 5, 1]), map(0, &[21, 1, 21, 1]));
    fold(&mut case, &[2, 3, 50, 7], 3, map(0, &[1, 700, 14, 2]), map(0, &[0, 1, 3, 150]));
    fold(&mut case, &[2, 1, 2, 2, 3, 70], 2, map(0, &[1, 0, 2, 4, 8, 24]), map(0, &[0, 0, 0, 1, 70, 1]));
    case
}

/// Segments that are empty, short, and long enough for three levels.
fn segments(len: usize) -> Case {
    let (mut case, [x, y]) = Case::new(len);
    let mut starts = vec![0, 0, 64, 129, 5000, 5000];
    (6..=len / 2).for_each(|row| starts.push(starts[row - 1] + case.random.u32(0..4)));
    let count = starts[len / 2] as usize;
    let data = case.data(count, Affine::axis(0));
    let gathered = case.gather(x, count);
    let output = Output { add: true, ..Output::set(case.graph().multiply(data, gathered), y, map(1, &[2])) };
    let stage = case.graph().segmented_stage(starts, output);
    case.routine.stages.push(stage);
    case
}

/// More vectors and more constants than there are bindings.
fn many_arrays(len: usize) -> Case {
    let (mut case, vectors) = Case::new::<9>(len);
    let each = Affine::axis(0);
    let inputs: Vec<_> = (0..10).map(|k| case.graph().known_array(vec![9.0, k.into()], Source::Input)).collect();
    let constants: Vec<_> = inputs.into_iter().map(|input| case.graph().load(input, map(1, &[]))).collect();
    let loads = vectors.map(|vector| case.graph().load(vector, each));
    let sum = case.graph().sum(constants.into_iter().chain(loads));
    let outputs = [0, 5, 8].map(|k| Output::set(case.graph().multiply(sum, loads[k]), vectors[k], each));
    case.push(&[len], &outputs, &[FullReduction::sum(sum, case.routine.results, 0)]);
    case
}

/// More reductions than one pass takes, from an array that the same stage overwrites.
fn many_reductions(len: usize, count: usize) -> Case {
    let (mut case, [x, y]) = Case::new(len);
    let results = case.routine.results;
    let old = case.graph().load(x, Affine::axis(0));
    let reduction = |k: usize| {
        FullReduction::sum(case.graph().scale(k as f64, old), if k.is_multiple_of(3) { results } else { y }, k)
    };
    let reductions: Vec<_> = (0..count).map(reduction).collect();
    let output = Output::set(case.graph().scale(2.0, old), x, Affine::axis(0));
    case.push(&[len], &[output], &reductions);
    case
}

/// One of each kind. The length is at least 5000.
pub fn cases(len: usize) -> [Case; 5] {
    [accesses(len), folds(len), segments(len), many_arrays(len), many_reductions(len, 34)]
}

pub fn check_every_kind(gpu: &Gpu, float: Float, len: usize) {
    cases(len).into_iter().for_each(|case| case.check(gpu, float));
}

#[test]
fn every_kind_of_stage_matches_the_reference_within_the_default_limits() {
    let gpu = Gpu::open_with_default_limits();
    floats(&gpu).into_iter().for_each(|float| check_every_kind(&gpu, float, 5000));
}

#[test]
fn every_kind_of_stage_matches_the_reference_when_its_arrays_are_split() {
    floats(&SMALL).into_iter().for_each(|float| check_every_kind(&SMALL, float, 36_000 / float.byte_len() + 600));
}

#[test]
fn lengths_around_the_workgroup_size_miss_no_point() {
    for float in floats(&shared()) {
        [1, 128, 129, 2048, 2049].into_iter().for_each(|len| accesses(len).check(&shared(), float));
    }
}

#[test]
fn a_sum_of_more_terms_than_a_loop_may_have_is_whole() {
    let (mut case, [x, y]) = Case::new(300_000);
    let value = case.graph().load(x, map(0, &[1, 1]));
    case.routine.stages.push(Stage::folding(&[2, 299_999], 1, Output::set(value, y, Affine::axis(0))));
    let value = case.graph().load(x, Affine::axis(0));
    let stage = case.graph().segmented_stage(vec![0, 299_990, 300_000], Output::set(value, y, map(2, &[1])));
    case.routine.stages.push(stage);
    case.push(&[300_000], &[], &[FullReduction::sum(value, y, 4), FullReduction::sum(value, case.routine.results, 0)]);
    case.check(&shared(), Float::F32);
}

#[test]
fn a_stage_may_have_thousands_of_nodes_and_a_routine_hundreds_of_stages() {
    let (mut case, [x, y]) = Case::new(1000);
    let loads: Vec<_> = (0..50).map(|k| case.graph().load(x, Affine::constant(k))).collect();
    let products: Vec<_> = (0..1500).map(|k| case.graph().multiply(loads[k / 50], loads[k % 50])).collect();
    let reduction = FullReduction::sum(case.graph().sum(products), case.routine.results, 0);
    case.push(&[], &[], &[reduction]);
    let value = case.graph().load(x, Affine::axis(0));
    for number in 0..200 {
        let output = Output { add: true, ..Output::set(value, y, Affine::axis(0)) };
        case.push(
            &[1000],
            &[output],
            (number % 50 == 0).then_some(FullReduction { add: true, value, ..reduction }).as_slice(),
        );
    }
    case.check(&shared(), Float::F32);
}

#[test]
fn a_stage_may_have_hundreds_of_reductions() {
    many_reductions(300, 290).check(&shared(), Float::F32);
}
