//! The interpreter against the pointwise reference, and derivatives against differences, on seeded random programs.

use std::sync::Arc;

use fastrand::Rng;
use pulp::Arch;
use rustc_hash::FxHashMap;

use super::history::COMPACT_FROM;
use super::{Argument, CpuBackend, CpuRoutine, Jacobian, Objective, Workers};
use crate::backend::{Backend, Direction, Products, Record, Step, Weights};
use crate::program::{
    Affine, ArrayId, Binary, Graph, Kernel, NodeId, Output, Program, Routine, Source, Stage, Term, Unary, is_accurate,
    is_accurate_part, run_pointwise,
};

pub fn instruction_sets() -> Vec<Arch> {
    let mut sets = vec![Arch::Scalar, Arch::new()];
    #[cfg(target_arch = "x86_64")]
    sets.extend(pulp::x86::V3::try_new().map(Arch::V3));
    sets
}

/// Runs a routine on copies of `inputs`, and returns its last vector and its results.
fn run(routine: &Routine, inputs: &[&[f64]], arch: Arch, threads: usize) -> (Vec<f64>, [f64; 1]) {
    let mut output = vec![f64::NAN; inputs[0].len()];
    let mut results = [0.0];
    let vectors = inputs.iter().map(|input| Argument::Read(input)).chain([Argument::Write(&mut output)]);
    CpuRoutine::new(routine).unwrap().run(vectors, &[], &mut results, (arch, Workers::new(Some(threads))));
    (output, results)
}

fn numbers(random: &mut Rng, len: usize) -> Vec<f64> {
    (0..len).map(|_| 2.0 * random.f64() - 1.0).collect()
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// A load from `array` anywhere inside it: strided, reversed, shared between axes, or through a table.
fn random_load(graph: &mut Graph, random: &mut Rng, array: ArrayId, extents: &[usize]) -> NodeId {
    let len = graph.len(array);
    for _ in 0..random.usize(0..6) {
        let mut at = Affine::default();
        for stride in &mut at.strides[..extents.len()] {
            *stride = [0, 1, 1, 1, -1, 2, 3, 17, 40][random.usize(0..9)];
        }
        let (least, greatest) = at.range(extents);
        if let Some(room) = len.checked_sub((greatest - least) as usize + 1) {
            return graph.load(array, at.shifted(random.usize(0..=room.min(3)) as i64 - least));
        }
    }
    let entries: Vec<_> = (0..extents.iter().product()).map(|_| random.u32(0..len as u32)).collect();
    graph.load_through(array, entries, Affine::row_major(extents))
}

/// A smooth expression of moderate size.
fn random_expression(graph: &mut Graph, random: &mut Rng, arrays: &[ArrayId], extents: &[usize], depth: u8) -> NodeId {
    if depth == 0 {
        let array = arrays[random.usize(0..arrays.len())];
        return random_load(graph, random, array, extents);
    }
    let a = random_expression(graph, random, arrays, extents, depth - 1);
    let b_depth = random.u8(0..depth);
    let b = random_expression(graph, random, arrays, extents, b_depth);
    let two = graph.constant(2.0);
    let sine = graph.unary(Unary::Sin, b);
    let positive = graph.add(two, sine);
    let small = graph.scale(0.7, sine);
    let function = |graph: &mut Graph, operation, of| {
        let value = graph.unary(operation, of);
        graph.add(a, value)
    };
    match random.u8(0..12) {
        0 | 1 => graph.subtract(a, b),
        2 | 3 => graph.multiply(a, sine),
        4 => graph.divide(a, positive),
        5 => graph.binary(Binary::Power, positive, small),
        6 => graph.binary(Binary::Atan2, a, positive),
        7 => function(graph, Unary::Square, small),
        8 => function(graph, [Unary::Sqrt, Unary::Log, Unary::Log10][random.usize(0..3)], positive),
        9 => {
            let operations = &Unary::FUNCTIONS.map(|(_, operation)| operation)[3..];
            let operation = operations[random.usize(0..operations.len())];
            let wants_large = matches!(operation, Unary::Log | Unary::Log10 | Unary::Acosh | Unary::Special(_));
            let large = graph.add(two, positive);
            function(graph, operation, if wants_large { large } else { small })
        }
        10 if !extents.is_empty() => {
            let index = graph.build(crate::program::Node::Index(Affine::axis(0)));
            let early = graph.binary(Binary::Less, index, two);
            graph.select(early, a, b)
        }
        _ => graph.add(a, b),
    }
}

fn random_program(random: &mut Rng) -> Program {
    let mut graph = Graph::default();
    let len = [1, 7, 64, 300, 2000][random.usize(0..5)];
    let variables = graph.array(len, Source::Variable);
    let data = graph.known_array(numbers(random, 900), Source::Constant);
    let mut arrays = vec![variables, variables, data];
    let domain = |random: &mut Rng, least: usize| -> Vec<usize> {
        let axes = random.usize(least..4);
        let sizes: &[usize] = if axes == 1 { &[1, 8, 9, 65, 700] } else { &[1, 2, 3, 9, 17] };
        (0..axes).map(|_| sizes[random.usize(0..sizes.len())]).collect()
    };
    for _ in 0..random.usize(0..3) {
        let extents = domain(random, 1);
        let value = if random.bool() {
            random_expression(&mut graph, random, &arrays, &extents, 2)
        } else {
            let [weight, entry] = [data, variables].map(|array| random_load(&mut graph, random, array, &extents));
            graph.multiply(weight, entry)
        };
        let value = graph.scale(0.1, value);
        let stage = if extents.len() == 1 && random.bool() {
            let mut starts: Vec<_> = (0..6).map(|_| random.u32(0..=extents[0] as u32)).collect();
            starts.extend([0, extents[0] as u32]);
            starts.sort_unstable();
            let output = Output::set(value, graph.array(7, Source::Variable), Affine::axis(0));
            graph.segmented_stage(starts, output)
        } else {
            let kept = &extents[..random.usize(0..=extents.len())];
            let array = graph.array(kept.iter().product(), Source::Variable);
            Stage::folding(&extents, extents.len() - kept.len(), Output::set(value, array, Affine::row_major(kept)))
        };
        arrays.extend(stage.arrays_written());
        graph.stages.push(stage);
    }
    let mut terms = Vec::new();
    for _ in 0..random.usize(1..3) {
        let extents = domain(random, 0);
        terms.push(Term { value: random_expression(&mut graph, random, &arrays, &extents, 3), extents });
    }
    Program { graph, variables, terms, lower: data, upper: data, start: data, constraints: None }
}

fn assert_gradient_matches_reference(program: &Program, random: &mut Rng) {
    let routine = program.gradient();
    let x = numbers(random, program.variable_count());
    let mut arrays = FxHashMap::from_iter([(program.variables, x.clone())]);
    routine.stages.iter().for_each(|stage| run_pointwise(&mut (), &routine.graph, stage, &mut arrays));
    let expected = [arrays[&routine.vectors[1]].as_slice(), &arrays[&routine.results]].concat();
    let scale = expected.iter().fold(1.0, |scale, value| value.abs().max(scale));
    for arch in instruction_sets() {
        let (gradient, value) = run(&routine, &[&x], arch, 1);
        for (found, expected) in gradient.iter().chain(&value).zip(&expected) {
            assert!((found - expected).abs() <= 1e-11 * scale, "{arch:?}: {found} for {expected}");
        }
    }
}

#[test]
fn gradients_match_the_pointwise_reference_on_every_instruction_set() {
    for seed in 0..300 {
        let random = &mut Rng::with_seed(seed);
        assert_gradient_matches_reference(&random_program(random), random);
    }
}

#[test]
fn derivatives_match_central_differences() {
    for seed in 0..300 {
        let random = &mut Rng::with_seed(seed);
        let program = random_program(random);
        let routine = program.gradient();
        let len = program.variable_count();
        let step = 1e-6;
        let x = numbers(random, len);
        let v = numbers(random, len);
        let w = numbers(random, len);
        let at =
            |t: f64| run(&routine, &[&x.iter().zip(&v).map(|(x, v)| x + t * v).collect::<Vec<_>>()], Arch::new(), 1);
        let behind = at(-step);
        let here = at(0.0);
        let ahead = at(step);
        let close = |exact: f64, high: f64, low: f64| {
            let difference = (high - low) / (2.0 * step);
            assert!(
                (exact - difference).abs() < 1e-6 * (1.0 + exact.abs() + high.abs()),
                "seed {seed}: {exact} {difference}"
            );
        };
        close(dot(&here.0, &v), ahead.1[0], behind.1[0]);
        let product = run(&program.hessian_product(), &[&x, &v], Arch::new(), 1).0;
        close(dot(&product, &w), dot(&ahead.0, &w), dot(&behind.0, &w));
    }
}

#[test]
fn operations_are_within_a_few_units_of_the_standard_library() {
    let random = &mut Rng::with_seed(1);
    let edges = [0.0, 1.0, 2.0, 0.5, 1e-310, 1e-300, 709.7, 745.0, 746.0, 1e9, 1e300, f64::INFINITY, f64::NAN];
    let edges: Vec<_> = edges.iter().flat_map(|&edge| [edge, -edge]).collect();
    let mut pairs: Vec<_> = edges.iter().flat_map(|&a| edges.iter().map(move |&b| (a, b))).collect();
    for _ in 0..20_000 {
        let near_root = f64::from(random.u32(0..100_000)) * std::f64::consts::FRAC_PI_2;
        let wide = (2.0 * random.f64() - 1.0) * 10_f64.powf(random.f64() * 14.0 - 5.0);
        pairs.extend([near_root, wide, 1.0 + wide * 1e-9].map(|a| (a, 16.0 * random.f64() - 8.0)));
    }
    let (a, b): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
    let check =
        |name: &str, build: &dyn Fn(&mut Graph, NodeId, NodeId) -> NodeId, is_right: &dyn Fn(f64, f64, f64) -> bool| {
            let mut graph = Graph::default();
            let vectors = [0; 3].map(|_| graph.array(a.len(), Source::Variable));
            let [first, second, _] = vectors.map(|array| graph.load(array, Affine::axis(0)));
            let output = Output::set(build(&mut graph, first, second), vectors[2], Affine::axis(0));
            let routine = Routine::on_vectors(graph, vec![Stage::folding(&[a.len()], 0, output)], vectors.to_vec());
            for arch in instruction_sets() {
                for (i, found) in run(&routine, &[&a, &b], arch, 1).0.into_iter().enumerate() {
                    assert!(is_right(a[i], b[i], found), "{name}({:e}, {:e}) = {found:e}", a[i], b[i]);
                }
            }
        };
    let (epsilon, smallest) = (f64::EPSILON, f64::MIN_POSITIVE);
    let is_near = |found: f64, expected: f64| {
        let near = (found - expected).abs() <= 2.5 * epsilon * expected.abs().max(smallest);
        found == expected || (found.is_nan() && expected.is_nan()) || (near && expected.is_finite())
    };
    for operation in Unary::FUNCTIONS.map(|(_, f)| f).into_iter().chain([Unary::Negate, Unary::Square, Unary::Sign]) {
        check(&format!("{operation:?}"), &|graph, a, _| graph.unary(operation, a), &|a, _, found| match operation {
            Unary::Special(function) => is_accurate(function, a, found, epsilon, smallest),
            _ => is_near(found, operation.apply(a)),
        });
    }
    use Binary::*;
    for operation in [Add, Subtract, Multiply, Divide, Power, Min, Max, Atan2, Less, LessOrEqual, Equal] {
        let is_right = |a, b, found| is_near(found, operation.apply(a, b));
        check(&format!("{operation:?}"), &|graph, a, b| graph.binary(operation, a, b), &is_right);
    }
    for (part, operation) in [FaddeevaReal, FaddeevaImaginary].into_iter().enumerate() {
        let is_right = |a, b, found| is_accurate_part(part, [a, b], found, epsilon, smallest);
        check(&format!("{operation:?}"), &|graph, a, b| graph.binary(operation, a, b), &is_right);
    }
}

#[test]
fn a_kernel_reads_old_values_and_gives_the_same_bits_on_any_threads() {
    let len = 300_001;
    let lower = Arc::new(vec![0.0; len]);
    let upper = Arc::new(vec![1.0; len]);
    let values = numbers(&mut Rng::with_seed(2), len);
    let results = [1, 2, 5].map(|threads| {
        let kernel = Kernel::new(len);
        let [a, b] = kernel.vectors();
        let [factor] = kernel.scalars();
        kernel.set(a, b);
        kernel.set(b, a * factor);
        kernel.sum(a.apply(Unary::Exp));
        kernel.max(-a);
        let mut unused = |_: &[f64], _: &mut [f64]| 0.0;
        let mut cpu = CpuBackend::new(Objective::Function(Box::new(&mut unused)), &lower, &upper).unwrap();
        cpu.set_workers(Workers::new(Some(threads)));
        let cpu = &mut cpu;
        let a = cpu.vector().unwrap();
        let b = cpu.vector().unwrap();
        let swap = cpu.load(&kernel.finish()).unwrap();
        cpu.write(a, &values).unwrap();
        let mut results = [0.0; 2];
        cpu.run(swap, &[a, b], &[2.0], &mut results).unwrap();
        assert!(
            cpu.values(a).iter().all(|&a| a == 0.0) && cpu.values(b).iter().zip(&values).all(|(b, a)| *b == 2.0 * a)
        );
        results
    });
    assert_eq!([results[0]; 3], results);
    assert!((results[0][0] / values.iter().map(|value| value.exp()).sum::<f64>() - 1.0).abs() < 1e-12);
    assert_eq!(results[0][1], values.iter().fold(0.0, |most, value| f64::max(most, -value)));
}

#[test]
fn a_step_is_projected_measured_and_recorded_as_defined() {
    for (len, arch) in [1, 63, 64, 65, 9000, COMPACT_FROM + 1]
        .into_iter()
        .flat_map(|len| instruction_sets().into_iter().map(move |arch| (len, arch)))
    {
        let random = &mut Rng::with_seed(len as u64);
        let lower = Arc::new(vec![-0.5; len]);
        let upper = Arc::new(numbers(random, len).iter().map(|u| u.max(-0.5)).collect());
        let mut function = |x: &[f64], gradient: &mut [f64]| {
            gradient.iter_mut().zip(x).for_each(|(g, x)| *g = 3.0 * x - 1.0);
            7.0
        };
        let mut cpu =
            CpuBackend::new(Objective::Function(Box::new(&mut function)), &lower, &upper).unwrap().with_arch(arch);
        let backend: &mut dyn Backend = &mut cpu;
        let from = backend.point().unwrap();
        let to = backend.point().unwrap();
        let x: Vec<_> = numbers(random, len).iter().zip(upper.iter()).map(|(x, u)| x.clamp(-0.5, *u)).collect();
        backend.reserve_history(2).unwrap();
        backend.write(from.x, &x).unwrap();
        backend.evaluate(from, 0.0).unwrap();
        let mut products = [Products { slot: 1, ..Products::default() }];
        let record = Some(Record { slot: 1, s_scale: 2.0, y_scale: 0.5, products: &mut products });
        let direction = Direction::Combination { threshold: 0.0, gradient: -0.25, pairs: &[], units: None };
        let trial = backend.try_step(Step { from, to, direction, length: 1.0, threshold: 0.0, record }).unwrap();

        let moved: Vec<_> =
            x.iter().zip(upper.iter()).map(|(x, u)| (x - 0.25 * (3.0 * x - 1.0)).clamp(-0.5, *u)).collect();
        let s: Vec<_> = moved.iter().zip(&x).map(|(new, old)| new - old).collect();
        let slope = |x: &[f64]| x.iter().zip(&s).map(|(x, s)| (3.0 * x - 1.0) * s).sum::<f64>();
        let near = |a: f64, b: f64| assert!((a - b).abs() <= 1e-6 * b.abs() + 1e-15, "{len}, {arch:?}: {a} for {b}");
        near(trial.slope_before, slope(&x));
        near(trial.slope_after, slope(&moved));
        near(products[0].s_dot_y, 3.0 * dot(&s, &s));
        near(products[0].y_dot_y, 2.25 * dot(&s, &s));
        let gaps = moved.iter().zip(upper.iter()).map(|(x, u)| (1.0 - 3.0 * x).clamp(-0.5 - x, u - x).abs());
        near(trial.measures.optimality, gaps.fold(0.0, f64::max));

        let rounding = if len < COMPACT_FROM { 1e-7 } else { 1.0 / 65534.0 };
        // The stored s, taken again from the start, leads to the same point.
        let direction = Direction::Combination {
            threshold: 0.0,
            gradient: 0.0,
            pairs: &[Weights { slot: 1, s: 0.5, y: 0.0 }],
            units: None,
        };
        backend.try_step(Step { from, to, direction, length: 1.0, threshold: 0.0, record: None }).unwrap();
        assert!(cpu.values(to.x).iter().zip(&moved).all(|(a, b)| (a - b).abs() < rounding));
    }
}

#[test]
fn the_sparse_hessian_multiplies_as_the_tangent_does() {
    let mut checked = 0;
    for seed in 0..200 {
        let random = &mut Rng::with_seed(seed);
        let program = random_program(random);
        let gradient = program.gradient();
        let len = program.variable_count();
        let hessian =
            Jacobian::new(&gradient.graph, &gradient.stages, program.variables, gradient.vectors[1], 2_000_000);
        let Some(mut hessian) = hessian.unwrap() else { continue };
        let x = numbers(random, len);
        let v = numbers(random, len);
        hessian.update(&x);
        for (row, expected) in run(&program.hessian_product(), &[&x, &v], Arch::new(), 1).0.into_iter().enumerate() {
            let found: f64 = hessian.rows().row(row).map(|(column, value)| value * v[column]).sum();
            assert!((found - expected).abs() <= 1e-9 * (1.0 + expected.abs()), "seed {seed}: {found} for {expected}");
        }
        checked += 1;
    }
    assert!(checked > 150, "only {checked} Hessians were within the budget");
}

#[test]
fn a_convolution_and_its_adjoint_match_the_pointwise_reference() {
    for (width, taps) in [(3, 2), (37, 3), (70, 9), (700, 4)] {
        let random = &mut Rng::with_seed(width as u64);
        let side = width + taps - 1;
        let mut graph = Graph::default();
        let variables = graph.array((taps + 4) * side, Source::Variable);
        let weights = graph.known_array(numbers(random, taps * taps), Source::Constant);
        let entry = graph.load(variables, Affine { offset: 0, strides: [side as i32, 1, side as i32, 1, 0, 0] });
        let weight = graph.load(weights, Affine { offset: 0, strides: [0, 0, taps as i32, 1, 0, 0] });
        let blurred = graph.array(5 * width, Source::Variable);
        let at = Affine::row_major(&[5, width]);
        let output = Output::set(graph.multiply(weight, entry), blurred, at);
        graph.stages.push(Stage::folding(&[5, width, taps, taps], 2, output));
        let pixel = graph.load(blurred, at);
        let terms = vec![Term { extents: vec![5, width], value: graph.multiply(pixel, pixel) }];
        let program =
            Program { graph, variables, terms, lower: weights, upper: weights, start: weights, constraints: None };
        assert_gradient_matches_reference(&program, random);
    }
}
