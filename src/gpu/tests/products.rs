//! The kernels for products against the pointwise reference, on whole numbers as in [`super::stages`].

use super::stages::{Case, map};
use super::{SMALL, contents, floats, same, shared, vector_of, workbench};
use crate::backend::Backend;
use crate::gpu::plan::{Command, Plan};
use crate::gpu::shader::{Shader, Target};
use crate::gpu::{Float, Gpu};
use crate::program::{Affine, Node, NodeId, Output, Source, Stage, for_each_point};

const LEN: usize = 6000;

/// Sums a vector times data over the last `folded` axes. With a `limit`, the vector ends there and has zeros around it.
fn product(extents: &[usize], folded: usize, [of_vector, of_data]: [Affine; 2], limit: Option<u32>) -> Case {
    product_with(LEN, extents, folded, of_vector, limit, |case| {
        case.data(of_data.range(extents).1 as usize + 1, of_data)
    })
}

fn product_with(
    len: usize,
    extents: &[usize],
    folded: usize,
    of_vector: Affine,
    limit: Option<u32>,
    data: impl FnOnce(&mut Case) -> NodeId,
) -> Case {
    let (mut case, [x, y]) = Case::new(len);
    let data = data(&mut case);
    let graph = case.graph();
    let entry = graph.load(x, of_vector);
    let value = graph.multiply(entry, data);
    let value = limit.map_or(value, |limit| graph.build(Node::Guard { value, at: of_vector, limit }));
    let output = Output::set(value, y, Affine::row_major(&extents[..extents.len() - folded]));
    case.routine.stages.push(Stage::folding(extents, folded, output));
    case
}

/// The kernel is a row-major table over the last `folded` axes, with a `tap` at each point.
fn filter(
    len: usize,
    extents: &[usize],
    folded: usize,
    of_vector: Affine,
    source: Source,
    tap: impl Fn(&[usize]) -> f64,
) -> Case {
    let (kept, kernel_extents) = extents.split_at(extents.len() - folded);
    let mut taps = Vec::new();
    for_each_point(kernel_extents, |point| taps.push(tap(&point[..folded])));
    let at = Affine::row_major(&[&vec![1; kept.len()], kernel_extents].concat());
    product_with(len, extents, folded, of_vector, None, |case| {
        let array = case.graph().known_array(taps, source);
        case.graph().load(array, at)
    })
}

/// An outer product of whole numbers, whose factors are exact too.
fn separable_tap(point: &[usize]) -> f64 {
    point.iter().enumerate().map(|(axis, &at)| [1.0, -2.0, 0.0, 2.0, -1.0][(at * (axis + 1) + at / 5) % 5]).product()
}

fn sparse(row_len: fn(u32) -> u32, has_values: bool) -> Case {
    let (mut case, [x, y]) = Case::new(LEN);
    let mut starts = vec![0];
    (0..LEN).for_each(|row| starts.push(starts[row] + row_len(row as u32)));
    let count = starts[LEN] as usize;
    let entry = case.gather(x, count);
    let data = case.data(count + 3, map(3, &[1]));
    let value = if has_values { case.graph().multiply(data, entry) } else { entry };
    let stage = case.graph().segmented_stage(starts, Output::set(value, y, Affine::axis(0)));
    case.routine.stages.push(stage);
    case
}

/// Each with the name of its kernel.
pub fn cases() -> Vec<(Case, &'static str)> {
    let dense = |extents: &[usize], folded, maps| (product(extents, folded, maps, None), "dense product");
    let convolution = |extents: &[usize], folded, maps, limit| (product(extents, folded, maps, limit), "convolution");
    let fourier = |extents: &[usize], folded, maps, limit| {
        // Two roundings of the largest output, since a tap is 1.7 on average and an entry at most 3.
        let mut case = product(extents, folded, maps, limit);
        case.roundings = 10.0 * extents[extents.len() - folded..].iter().product::<usize>() as f64;
        (case, "fourier transform")
    };
    let separated = |extents: &[usize], folded, of_vector| {
        (filter(LEN, extents, folded, of_vector, Source::Constant, separable_tap), "convolution")
    };
    vec![
        dense(&[70, 33, 19], 1, [map(5, &[19, 0, 1]), map(0, &[0, 1, 33])]),
        // Transposed and reversed, with a sum in three pieces.
        dense(&[2, 3, 2100], 1, [map(4198, &[1, 0, -2]), map(1, &[0, 2100, 1])]),
        // One for each of three, and with a second summed axis.
        dense(&[3, 9, 11, 2, 20], 2, [map(0, &[700, 67, 0, 29, 1]), map(0, &[1000, 0, 1, 500, 11])]),
        convolution(&[100, 4500], 1, [map(7, &[1, 1]), map(0, &[0, 1])], None),
        convolution(&[700, 61], 1, [map(20, &[1, -1]), map(0, &[0, 1])], Some(690)),
        convolution(&[19, 35, 2, 18, 7], 2, [map(12, &[90, 2, 1, 90, -2]), map(0, &[0, 0, 0, 1, 18])], None),
        convolution(&[9, 4, 10, 5, 6, 5], 3, [map(0, &[190, 17, 1, 190, 17, 1]), map(0, &[0, 0, 0, 30, 5, 1])], None),
        // Tiles within a workgroup and with zeros around the signal; three signals; and three dimensions.
        fourier(&[2100, 270], 1, [map(100, &[1, -1]), map(0, &[0, 1])], Some(2050)),
        fourier(&[17, 33, 3, 15, 24], 2, [map(69, &[170, 3, 1, 170, -3]), map(0, &[0, 0, 0, 1, 15])], None),
        fourier(&[9, 9, 9, 8, 8, 8], 3, [map(0, &[300, 17, 1, 300, 17, 1]), map(0, &[0, 0, 0, 64, 8, 1])], None),
        // The second has its signal transposed.
        separated(&[19, 21, 2, 18, 7], 2, map(12, &[90, 2, 1, 90, -2])),
        separated(&[9, 4, 10, 5, 6, 5], 3, map(0, &[1, 14, 140, 1, 14, 140])),
        (sparse(|row| if row % 2500 == 7 { 4200 } else { row % 3 }, true), "sparse product"),
        (sparse(|row| if row < 200 { 64 } else { row % 2 }, false), "sparse product"),
    ]
}

fn dispatch_count(case: &Case, target: Target, kernel: &str) -> usize {
    let commands = Plan::new(&case.routine, &[], target).unwrap().commands;
    let runs = |command: &&Command<_>| matches!(command, Command::Dispatch { shader: Shader { name, .. }, .. } if name == kernel);
    commands.iter().filter(runs).count()
}

fn runs(case: &Case, target: Target, kernel: &str) -> bool {
    dispatch_count(case, target, kernel) > 0
}

#[test]
fn each_product_has_its_kernel_and_matches_the_reference() {
    let gpu = Gpu::open_with_default_limits();
    for float in floats(&gpu) {
        for (number, (case, kernel)) in cases().into_iter().enumerate() {
            assert!(runs(&case, Target::portable(float), kernel), "case {number}");
            case.check(&gpu, float);
        }
    }
}

#[test]
fn a_product_may_span_pages_and_runs_as_stages_if_they_are_too_many() {
    cases().into_iter().for_each(|(case, _)| case.check(&SMALL, Float::F32));
    let wide = product(&[3, 40, 2000], 1, [map(0, &[2000, 0, 1]), map(0, &[0, 2000, 1])], None);
    assert!(!runs(&wide, Target { page_bytes: 1 << 15, ..Target::portable(Float::F32) }, "dense product"));
    wide.check(&SMALL, Float::F32);
}

#[test]
fn only_a_constant_kernel_is_separated_and_transforms_that_do_not_fit_give_way_to_direct_sums() {
    let target = Target::portable(Float::F32);
    let picture = |source| filter(20_000, &[100, 100, 31, 31], 2, map(0, &[130, 1, 130, 1]), source, separable_tap);
    assert_eq!(dispatch_count(&picture(Source::Constant), target, "convolution"), 2);
    assert_eq!(dispatch_count(&picture(Source::Input), target, "convolution"), 0);
    assert_eq!(dispatch_count(&picture(Source::Input), Target { page_bytes: 1 << 15, ..target }, "convolution"), 1);
}

/// Convolves a signal that is 0 but for some `spikes`, and holds each output to its own size.
fn check_spikes(extents: &[usize], strides: &[i32], tap: impl Fn(&[usize]) -> f64, spikes: &[(usize, f64)]) {
    let gpu = shared();
    let (outputs, kernel_extents) = extents.split_at(strides.len());
    let of_vector = map(0, &[strides, strides].concat());
    let len = of_vector.range(extents).1 as usize + 1;
    let case = filter(len, extents, strides.len(), of_vector, Source::Input, &tap);
    let mut signal = vec![0.0; len];
    spikes.iter().for_each(|&(at, value)| signal[at] = value);
    let mut expected = Vec::new();
    for_each_point(outputs, |output| {
        let term = |&(at, value): &(usize, f64)| {
            let mut rest = at.checked_sub(map(0, strides).at(output) as usize)?;
            let mut point = Vec::new();
            for (&stride, &extent) in strides.iter().zip(kernel_extents) {
                point.push(Some(rest / stride as usize).filter(|&along| along < extent)?);
                rest %= stride as usize;
            }
            Some(value * tap(&point))
        };
        expected.push(spikes.iter().filter_map(term).sum::<f64>());
    });
    for float in floats(&gpu) {
        assert!(runs(&case, Target::portable(float), "fourier transform"), "{extents:?}");
        let backend = &mut workbench(&gpu, float, len);
        let vectors = [(); 2].map(|()| vector_of(backend, &signal));
        let loaded = backend.load(&case.routine).unwrap();
        let [found, again] = [(); 2].map(|()| {
            backend.run(loaded, &vectors, &[], &mut []).unwrap();
            contents(backend, vectors[1])
        });
        let tolerance = if float == Float::F32 { 1e-3 } else { 1e-6 };
        for (index, ((&found, again), &expected)) in found.iter().zip(again).zip(&expected).enumerate() {
            let is_near = same(found, expected) || (found - expected).abs() <= tolerance * expected;
            assert!(
                is_near && same(found, again),
                "output {index} of {extents:?} in {float} is {found}, not {expected}"
            );
        }
    }
}

#[test]
fn a_transform_keeps_small_means_positive_and_zeros_exact_and_infinities_local() {
    let bell = |point: &[usize]| point.iter().map(|&at| (-(at as f64 - 14.0).powi(2) / 12.0).exp()).product::<f64>();
    for odd in [0.0, 1e38, f64::INFINITY, f64::NAN] {
        check_spikes(&[90, 97, 31, 29], &[125, 1], bell, &[(4040, 1e6), (4100, 1e-9), (9300, 1.0), (14_000, odd)]);
    }
    // A signal so small that the products in its transform underflow.
    check_spikes(&[2000, 400], &[1], |point| 1.0 + point[0] as f64, &[(450, 1e-37)]);
}

#[test]
fn a_kernel_may_be_far_longer_than_a_workgroup_holds() {
    let tap = |point: &[usize]| 2.0 + (point[0] as f64).sin();
    check_spikes(&[6000, 140_000], &[1], tap, &[(5500, 1e3), (70_001, 1e-9), (145_700, 300.0)]);
    // Here no output is in doubt.
    let many: Vec<_> = (0..40).map(|number| (number * 3631, 1.0 + number as f64)).collect();
    check_spikes(&[6000, 140_000], &[1], tap, &many);
}
