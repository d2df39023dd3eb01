//! Every operation at ordinary and edge values, and what becomes of a value that is not finite.

use fastrand::Rng;

use super::{contents, floats, same, shared, vector_of, workbench};
use crate::backend::Backend;
use crate::gpu::{Float, Gpu};
use crate::program::{self, Affine, Binary, Graph, Kernel, Node, Output, Routine, Source, Special, Stage, Unary};

#[derive(Clone, Copy, Debug)]
enum Operation {
    One(Unary),
    Two(Binary),
}

fn operations() -> Vec<Operation> {
    use Binary::{Add, Atan2, Divide, Equal, Less, LessOrEqual, Max, Min, Multiply, Power, Subtract};
    let unary = Unary::FUNCTIONS.map(|(_, operation)| operation).into_iter();
    let binary = [Add, Subtract, Multiply, Divide, Power, Min, Max, Atan2, Less, LessOrEqual, Equal];
    unary
        .chain([Unary::Negate, Unary::Square, Unary::Sign])
        .map(Operation::One)
        .chain(binary.into_iter().chain([Binary::FaddeevaReal, Binary::FaddeevaImaginary]).map(Operation::Two))
        .collect()
}

/// A routine of the vectors `[a, b, out]`, which applies each operation to the first `count` pairs.
pub fn every_operation(count: usize) -> Routine {
    let mut graph = Graph::default();
    let vectors = [(); 3].map(|()| graph.array(count * operations().len(), Source::Variable));
    let [a, b] = [0, 1].map(|position| graph.load(vectors[position], Affine::axis(0)));
    let output = |(number, operation): (usize, Operation)| {
        let value = match operation {
            Operation::One(operation) => graph.unary(operation, a),
            Operation::Two(operation) => graph.binary(operation, a, b),
        };
        Output::set(value, vectors[2], Affine::axis(0).shifted((number * count) as i64))
    };
    let stage = Stage { outputs: operations().into_iter().enumerate().map(output).collect(), ..Stage::over(&[count]) };
    Routine::on_vectors(graph, vec![stage], vectors.into())
}

fn operands(float: Float) -> Vec<[f64; 2]> {
    let epsilon = float.epsilon();
    let largest = float.largest();
    let magnitudes = [0.0, 1.0, 0.5, 2.0, 3.0, 2.5, 1.0 + epsilon, 1.0 - epsilon, 1e-20, 1e12, 30.0, f64::INFINITY];
    let overflowing =
        [largest.ln() - 0.01, largest.ln() + 0.3, largest.ln() + 2.0, largest.sqrt() * 4.0, largest / 8.0];
    let edges: Vec<_> =
        magnitudes.iter().chain(&overflowing).flat_map(|&edge| [edge, -edge]).chain([f64::NAN]).collect();
    let mut pairs: Vec<_> = edges.iter().flat_map(|&a| edges.iter().map(move |&b| [a, b])).collect();
    let random = &mut Rng::with_seed(1);
    let mut signed = |scale: f64| scale * (2.0 * random.f64() - 1.0);
    for _ in 0..400 {
        pairs.extend([
            [signed(1.0), signed(1.0)],
            [signed(10.0), signed(20.0).round()],
            [signed(100.0), signed(8.0)],
            [1.0 + signed(1.0).powi(9), signed(300.0)],
            [signed(1.0) * signed(30.0).exp(), signed(2.0)],
            [signed(1.0) * signed(largest.ln() - 12.0).exp(), signed(1.0)],
            [signed(1e3).round() * std::f64::consts::FRAC_PI_2, signed(1e3)],
        ]);
    }
    pairs.into_iter().map(|pair| pair.map(|value| float.round(value))).collect()
}

/// Whether `found` is within 4 units of rounding, relative to the true value. Special functions have their own measure.
fn is_accurate(float: Float, operation: Operation, [a, b]: [f64; 2], found: f64) -> bool {
    let (largest_angle, smallest) = match float {
        Float::F32 => (2_f64.powi(20), f32::MIN_POSITIVE.into()),
        Float::F64 => (2_f64.powi(49), f64::MIN_POSITIVE),
    };
    let expected = match operation {
        Operation::One(Unary::Sin | Unary::Cos | Unary::Tan) if a.abs() > largest_angle => f64::NAN,
        Operation::One(Unary::Special(Special::BesselJ(_))) if a.abs() > largest_angle => f64::NAN,
        Operation::One(Unary::Special(function)) => {
            return program::is_accurate(function, a, found, float.epsilon(), smallest);
        }
        Operation::Two(part @ (Binary::FaddeevaReal | Binary::FaddeevaImaginary)) => {
            let part = usize::from(part == Binary::FaddeevaImaginary);
            return program::is_accurate_part(part, [a, b], found, float.epsilon(), smallest);
        }
        Operation::One(operation) => operation.apply(a),
        Operation::Two(operation) => operation.apply(a, b),
    };
    if expected.is_nan() || expected.abs() > float.largest() {
        return same(found, expected * f64::INFINITY);
    }
    // The exponent of a power multiplies the last error of its logarithm.
    let units = if let Operation::Two(Binary::Power) = operation {
        4.0 + expected.abs().ln().abs().min(750.0) / 50.0
    } else {
        4.0
    };
    // A GPU may flush what is below the normal numbers to 0.
    (found - expected).abs() <= (units * float.epsilon() * expected.abs()).max(smallest)
}

pub fn check_accuracy(gpu: &Gpu, float: Float) {
    let pairs = operands(float);
    let len = pairs.len() * operations().len();
    let backend = &mut workbench(gpu, float, len);
    let column = |side: usize| pairs.iter().map(|pair| pair[side]).cycle().take(len).collect::<Vec<_>>();
    let vectors = [0, 1, 0].map(|side| vector_of(backend, &column(side)));
    let routine = backend.load(&every_operation(pairs.len())).unwrap();
    backend.run(routine, &vectors, &[], &mut []).unwrap();
    let mut faults = Vec::new();
    for (operation, found) in operations().into_iter().zip(contents(backend, vectors[2]).chunks(pairs.len())) {
        let wrong = pairs.iter().zip(found).filter(|&(&pair, &found)| !is_accurate(float, operation, pair, found));
        faults
            .extend(wrong.take(4).map(|(pair, found)| format!("{operation:?} of {pair:?} gave {found:e} in {float}")));
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

pub fn check_undefined_values(gpu: &Gpu, float: Float) {
    let kernel = Kernel::new(2);
    let [x] = kernel.vectors();
    let [large] = kernel.scalars();
    let log = x.apply(Unary::Log);
    let root = x.apply(Unary::Sqrt);
    let pole = 1.0 / (x + 1.0);
    let positive = x.above(0.0);
    // Fast-math would cancel these, or turn them into a select.
    let undefined =
        [(log + x) - log, positive * root, (pole + x) - pole, log.min(1.0), root.max(0.0), large * x * large];
    let defined = [positive.select(log + root + pole, 0.0), 1.0 / (1.0 + (-1e4 * x).apply(Unary::Exp)), log.below(1.0)];
    undefined.iter().chain(&defined).for_each(|&value| kernel.sum(value));
    let mut routine = kernel.finish();
    let stage = &mut routine.stages[0];
    let graph = &mut routine.graph;
    let value =
        graph.build(Node::Guard { value: stage.reductions[0].value, at: Affine::axis(0).shifted(-1), limit: 1 });
    routine.results = graph.array(10, Source::Variable);
    stage.reductions.push(crate::program::FullReduction::sum(value, routine.results, 9));
    stage.reductions.iter_mut().for_each(|reduction| reduction.array = routine.results);

    let backend: &mut dyn Backend = &mut workbench(gpu, float, 2);
    let x = vector_of(backend, &[-1.0, 1.0]);
    let routine = backend.load(&routine).unwrap();
    let results: [f64; 10] = backend.call(routine, &[x], &[float.largest() / 4.0]).unwrap();
    assert!(results[..6].iter().all(|result| !result.is_finite()), "{results:?} in {float}");
    assert_eq!(results[6..], [1.5, 1.0, 1.0, 1.0]);
}

#[test]
fn every_operation_is_accurate_and_has_the_edges_of_c() {
    floats(&shared()).into_iter().for_each(|float| check_accuracy(&shared(), float));
}

#[test]
fn a_domain_error_reaches_the_host_unless_its_branch_is_not_taken() {
    floats(&shared()).into_iter().for_each(|float| check_undefined_values(&shared(), float));
}
