//! Objectives that users write in WGSL.

use fastrand::Rng;

use super::{SMALL, chain, contents, floats, numbers, on_cpu};
use crate::ErrorKind;
use crate::backend::Backend;
use crate::gpu::{Float, Gpu, GpuBackend, Objective, check_wgsl};

/// The objective of [`chain`]. `PI`, `merge` and `main` are names in our own shaders too.
pub const CHAIN: &str = "
const PI: real = 3.14;

fn merge(i: u32) -> real {
    return x(i + 1u) - x(i) * x(i);
}

fn main(i: u32) -> Term {
    let miss = x(i) - data(i);
    return Term(miss * miss + 0.1 * exp(x(i)), 2.0 * miss + 0.1 * exp(x(i)));
}

fn term(i: u32) -> Term {
    var sum = main(i);
    if i + 1u < N {
        sum.value += pow(merge(i), 2.0);
        sum.gradient -= 4.0 * x(i) * merge(i);
    }
    if i > 0u {
        sum.gradient += 2.0 * merge(i - 1u);
    }
    return sum;
}";

pub fn check_chain(gpu: &Gpu, float: Float, len: usize) {
    let data: Vec<_> = (1..=len).map(|i| 2.0 * (i as f64).sin()).collect();
    let lower = vec![-1.0; len];
    let upper = vec![1.5; len];
    let x = numbers(&mut Rng::with_seed(4), len);
    let outcome = |backend: &mut dyn Backend| {
        let point = backend.point().unwrap();
        backend.write_point(point.x, &x).unwrap();
        [vec![backend.evaluate(point, 0.0).unwrap().value / len as f64], contents(backend, point.gradient)].concat()
    };
    let objective = Objective::Wgsl { source: CHAIN, data: &data };
    let found = outcome(&mut GpuBackend::new(gpu, float, objective, &lower, &upper).unwrap());
    for (found, expected) in found.into_iter().zip(outcome(&mut on_cpu(&chain(len), &lower, &upper))) {
        assert!((found - expected).abs() <= 40.0 * float.epsilon(), "{found} for {expected} in {float}");
    }
}

#[test]
fn a_users_function_matches_the_same_model_on_the_cpu_across_pages() {
    check_wgsl(CHAIN).unwrap();
    floats(&SMALL).into_iter().for_each(|float| check_chain(&SMALL, float, 10_000));
}

#[test]
fn a_function_needs_neither_data_nor_variables_and_may_replace_ours() {
    let source = "fn exp(a: real) -> real { return a + 1.0; }\nfn term(i: u32) -> Term { return Term(exp(2.0), 0.0); }";
    let objective = Objective::Wgsl { source, data: &[] };
    let backend: &mut dyn Backend = &mut GpuBackend::new(&SMALL, Float::F32, objective, &[0.0; 5], &[1.0; 5]).unwrap();
    let point = backend.point().unwrap();
    assert_eq!(backend.evaluate(point, 0.0).unwrap().value, 15.0);
}

#[test]
fn the_example_in_the_manual_is_valid() {
    let (_, example) = include_str!("../../../docs/gpu.md").split_once("```wgsl").unwrap();
    check_wgsl(example.split_once("```").unwrap().0).unwrap();
}

#[test]
fn a_mistake_is_reported_at_the_users_own_line() {
    let in_term =
        |statement: &str| format!("// é\nfn term(i: u32) -> Term {{\n    {statement}\n    return Term();\n}}");
    let mistakes = [
        (in_term("let a = y(i);"), "line 3, column 13: no definition in scope for identifier: `y`"),
        (in_term("let a = ;"), "line 3, column 13"),
        (in_term("let a = x(1.5f);"), "line 3"),
        (in_term("if x(i) { }"), "line 3"),
        (in_term("let a: f32 = x(i);"), "with `real` as f64, line 3"),
        (in_term("let a = log2(x(i));"), "with `real` as f64, line 3, column 13"),
        (in_term("") + "\n@group(0) @binding(7) var<uniform> u: f32;", "line 6"),
        (in_term("") + "\nconst N = 3;", "line 6"),
        (in_term("") + "\n@compute @workgroup_size(1) fn main() {}", "no entry point"),
        (in_term("{"), "must be whole"),
        (in_term("/*"), "line 3"),
        ("fn term(i: u32) -> real { return 0.0; }".into(), "fn term(i: u32) -> Term"),
        (String::new(), "fn term(i: u32) -> Term"),
    ];
    for (source, expected) in mistakes {
        let error = check_wgsl(&source).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Model);
        assert!(error.to_string().contains(expected) && !error.to_string().contains("boxmin_"), "{source}\n{error}");
    }
}
