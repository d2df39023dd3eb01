//! The kernels for products against the pointwise reference, on whole numbers as in [`super::stages`].

use super::stages::{Case, map};
use super::{SMALL, floats};
use crate::gpu::plan::{Command, Plan};
use crate::gpu::shader::Target;
use crate::gpu::{Float, Gpu};
use crate::program::{Affine, Node, Output, Stage};

const LEN: usize = 6000;

/// Sums a vector times data over the last `folded` axes. With a `limit`, the vector ends there and has zeros around it.
fn product(extents: &[usize], folded: usize, [of_vector, of_data]: [Affine; 2], limit: Option<u32>) -> Case {
    let (mut case, [x, y]) = Case::new(LEN);
    let data = case.data(of_data.range(extents).1 as usize + 1, of_data);
    let graph = case.graph();
    let entry = graph.load(x, of_vector);
    let value = graph.multiply(entry, data);
    let value = limit.map_or(value, |limit| graph.build(Node::Guard { value, at: of_vector, limit }));
    let output = Output::set(value, y, Affine::row_major(&extents[..extents.len() - folded]));
    case.routine.stages.push(Stage::folding(extents, folded, output));
    case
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
    vec![
        dense(&[70, 33, 19], 1, [map(5, &[19, 0, 1]), map(0, &[0, 1, 33])]),
        // Transposed and reversed, with a sum in three pieces.
        dense(&[2, 3, 2100], 1, [map(4198, &[1, 0, -2]), map(1, &[0, 2100, 1])]),
        // One for each of three, and with a second summed axis.
        dense(&[3, 9, 11, 2, 20], 2, [map(0, &[700, 67, 0, 29, 1]), map(0, &[1000, 0, 1, 500, 11])]),
        convolution(&[600, 4500], 1, [map(7, &[1, 1]), map(0, &[0, 1])], None),
        convolution(&[700, 61], 1, [map(20, &[1, -1]), map(0, &[0, 1])], Some(690)),
        convolution(&[19, 35, 2, 18, 7], 2, [map(12, &[90, 2, 1, 90, -2]), map(0, &[0, 0, 0, 1, 18])], None),
        convolution(&[9, 4, 10, 5, 6, 5], 3, [map(0, &[190, 17, 1, 190, 17, 1]), map(0, &[0, 0, 0, 30, 5, 1])], None),
        (sparse(|row| if row % 2500 == 7 { 4200 } else { row % 3 }, true), "sparse product"),
        (sparse(|row| if row < 200 { 64 } else { row % 2 }, false), "sparse product"),
    ]
}

fn runs(case: &Case, target: Target, kernel: &str) -> bool {
    let commands = Plan::new(&case.routine, &[], target).unwrap().commands;
    commands.iter().any(|command| matches!(command, Command::Dispatch { shader, .. } if shader.name == kernel))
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
