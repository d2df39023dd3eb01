//! Structures are found however a model spells them, and their kernels agree with the pointwise reference.

use std::sync::Arc;

use pulp::Arch;
use rustc_hash::FxHashMap;

use super::{Compiled, Model, assert_objective, compile, scattered};
use crate::cpu::{Argument, CpuRoutine, Workers, instruction_sets};
use crate::data::Data;
use crate::program::{Routine, run_pointwise};

/// The last vector, then the result if there is one.
pub(super) fn run(routine: &mut CpuRoutine, inputs: &[&[f64]], arch: Arch, threads: usize) -> Vec<f64> {
    let mut output = vec![f64::NAN; inputs[0].len()];
    let mut result = [0.0];
    let vectors = inputs.iter().map(|input| Argument::Read(input)).chain([Argument::Write(&mut output)]);
    routine.run(vectors, &[], &mut result, (arch, Workers::new(Some(threads))));
    output.extend(result);
    output
}

fn reference(routine: &Routine, inputs: &[&[f64]]) -> Vec<f64> {
    let mut arrays: FxHashMap<_, _> =
        routine.vectors.iter().zip(inputs).map(|(&array, x)| (array, x.to_vec())).collect();
    routine.stages.iter().for_each(|stage| run_pointwise(&mut (), &routine.graph, stage, &mut arrays));
    let result = arrays.get(&routine.results).map_or(0.0, |results| results[0]);
    [arrays[&routine.vectors[inputs.len()]].as_slice(), &[result]].concat()
}

#[track_caller]
fn assert_agrees(found: &[f64], expected: &[f64], context: &str) {
    let (result, vector) = expected.split_last().unwrap();
    let scale = vector.iter().fold(0.0, |scale, entry| entry.abs().max(scale));
    for (index, (found, expected)) in found.iter().zip(expected).enumerate() {
        let scale = if index == vector.len() { result.abs() } else { scale };
        assert!((found - expected).abs() <= 1e-11 * scale, "{context}: entry {index} is {found}, not {expected}");
    }
}

pub(super) fn kinds(compiled: &Compiled) -> Vec<(&'static str, usize)> {
    let mut counts = std::collections::BTreeMap::new();
    for structure in compiled.program.gradient().structures() {
        *counts.entry(structure.kind).or_default() += structure.count;
    }
    counts.into_iter().filter(|&(kind, _)| !kind.starts_with("map")).collect()
}

/// Checks the structures of the gradient, then the gradient and a product with the Hessian, at a point with no zeros
/// and at one that is mostly 0.
#[track_caller]
pub(super) fn check(text: &str, expected: &[(&str, usize)]) {
    check_compiled(&compile(text), text, expected);
}

#[track_caller]
pub(super) fn check_compiled(compiled: &Compiled, text: &str, expected: &[(&str, usize)]) {
    assert_eq!(kinds(compiled), expected, "{text}");
    let x = scattered(compiled.program.variable_count());
    let sparse: Vec<_> = x.iter().map(|&x| if x > 0.7 { x } else { 0.0 }).collect();
    let cases: [(_, &[&[f64]]); 2] =
        [(compiled.program.gradient(), &[&x]), (compiled.program.hessian_product(), &[&x, &sparse])];
    for (routine, inputs) in cases {
        let expected = reference(&routine, inputs);
        let compiled = &mut CpuRoutine::new(&routine).unwrap();
        for arch in instruction_sets() {
            let found = run(compiled, inputs, arch, 1);
            assert_agrees(&found, &expected, text);
            assert!(found == run(compiled, inputs, arch, 3), "the threads change the bits of {text}");
        }
    }
}

const TABLES: &str = "param A {i in 1..211, j in 1..37} := sin(i * j + i); param T {j in 1..37, i in 1..211} := A[i,j];
    var x {1..37}; var c;";

#[test]
fn a_matrix_by_a_vector_is_found_in_every_spelling() {
    for objective in [
        "sum {i in 1..211} log(1 + exp(c + sum {j in 1..37} A[i,j] * x[j])) + sum {j in 1..37} x[j]^2",
        "sum {i in 1..211} (sum {j in 1..37} x[j] * T[j,i] - 1)^2",
        "sum {i in 1..211} (sum {j in 1..37} -i * exp(x[j]) * A[i,j] / (1 + c^2) / j)^2",
        "sum {i in 2..200} cos(sum {j in 3..37} (A[212-i,j] - 1 / j) * x[40-j])",
        "sum {i in 1..211} (if i mod 3 = 0 then 1 else sum {j in 1..37} A[i,j] * (x[j] - c))^4",
    ] {
        check(&format!("{TABLES} minimize f: {objective};"), &[("dense product", 2)]);
    }
    let twice = "var y {1..37}; var r {i in 1..211} = sum {j in 1..37} (A[i,j] * x[j] - T[j,i]^2 * y[j]);";
    check(&format!("{TABLES} {twice} minimize f: sum {{i in 2..211}} r[i] * r[i-1];"), &[("dense product", 4)]);
}

#[test]
fn a_tall_matrix_runs_in_many_blocks_and_chunks() {
    check(
        "param A {i in 1..9001, j in 1..29} := sin(i * j + i); var x {1..29}; var c;
         minimize f: sum {i in 1..9001} cos(i + c * sum {j in 1..29} A[i,j] * x[j]);",
        &[("dense product", 2)],
    );
}

#[test]
fn products_of_matrices_are_found_in_any_order_of_indices() {
    let factors = "var W {1..133, 1..6}; var H {1..6, 1..45}; var G {1..45, 1..6}; var U {1..5, 1..6};";
    for (objective, count) in [
        ("sum {i in 1..133, j in 1..45} (sum {k in 1..6} W[i,k] * H[k,j] - sin(i * j))^2", 3),
        ("sum {i in 1..133, j in 1..45: (i + j) mod 3 > 0} (sum {k in 1..6} W[i,k] * H[k,j] - 1)^2", 3),
        ("sum {j in 1..45, i in 1..133} exp(-sum {k in 1..6} G[j,k] * k * W[i,k])", 3),
        ("sum {i in 1..133, j in 1..45, l in 1..5} (sum {k in 1..6} W[i,k] * G[j,k] * U[l,k] - l)^2", 4),
    ] {
        check(&format!("{factors} minimize f: {objective};"), &[("dense product", count)]);
    }
    // Sides that leave parts of tiles and of vectors over, a sum that takes two strips, and no short side at all.
    for [m, n, r] in [[71, 150, 8], [29, 77, 19], [53, 51, 50]] {
        for factor in ["H[k,j]", "G[j,k]"] {
            let text = format!(
                "var W {{1..{m}, 1..{r}}}; var H {{1..{r}, 1..{n}}}; var G {{1..{n}, 1..{r}}};
                 minimize f: sum {{i in 1..{m}, j in 1..{n}}} (sum {{k in 1..{r}}} W[i,k] * {factor} - sin(i * j))^2;"
            );
            check(&text, &[("dense product", 3)]);
        }
    }
    check(
        "param A {b in 1..5, i in 1..43, j in 1..21} := sin(b + i * j); var x {1..21, 1..5};
         minimize f: sum {b in 1..5, i in 1..43} (sum {j in 1..21} A[b,i,j] * x[j,b] - 1)^2;",
        &[("dense product", 2)],
    );
}

#[test]
fn a_quadratic_form_reads_its_matrix_once_whether_symmetric_or_not() {
    for entry in ["cos(i * j)", "cos(i * j + i)"] {
        for objective in [
            "0.5 * sum {i in 1..131, j in 1..131} x[i] * Q[i,j] * x[j]",
            "sum {i in 1..131} x[i] * (sum {j in 1..131} Q[j,i] * x[j]) / 2",
            "sum {i in 1..131, j in 1..131} x[j] * x[i] * y[i] * y[j] * Q[i,j]",
        ] {
            let data = format!("param Q {{i in 1..131, j in 1..131}} := {entry}; param y {{i in 1..131}} := sin(i);");
            check(&format!("{data} var x {{1..131}}; minimize f: {objective};"), &[("quadratic form", 1)]);
        }
    }
}

#[test]
fn wide_convolutions_are_found_in_one_to_three_dimensions() {
    for (text, count) in [
        ("var x {0..4500}; minimize f: sum {i in 0..4400} (sum {p in 0..50} sin(p) * x[i+p] - 1)^2;", 2),
        ("var x {0..900}; minimize f: sum {i in 0..500} (sum {p in 0..400} x[i+p] - i)^2;", 2),
        ("var x {0..300}; minimize f: sum {i in 60..290} cos(sum {p in -5..60} exp(x[i-p]) / (7 + p) * i);", 2),
        ("var x {0..300}; var w {0..70}; minimize f: sum {i in 70..300} (sum {p in 0..70} w[p] * x[i-p])^2;", 3),
        (
            "var x {0..180, 0..20, 1..2};
             minimize f: sum {i in 0..169, j in 9..19, c in 1..2}
                (sum {p in 0..10, q in 0..9} x[i+p,j-q,c] * sin(p + 3 * q) - c)^2;",
            2,
        ),
        (
            "var x {0..11, 0..10, 0..12};
             minimize f: sum {i in 0..6, j in 0..5, k in 0..6}
                (sum {p in 0..5, q in 0..4, r in 0..5} cos(p * q + r) * x[i+p,j+q,k+r])^3;",
            2,
        ),
    ] {
        check(text, &[("convolution", count)]);
    }
    let narrow = "var x {0..2000}; minimize f: sum {i in 0..1990} (sum {p in 0..8} sin(p) * x[i+p])^2;";
    check(narrow, &[("general sum", 2)]);
}

#[test]
fn a_convolution_may_have_zeros_beyond_its_edges() {
    let line =
        "var c; var x {1..700}; var y {t in 1..700} = exp(x[t]); param z {t in 1..700} := sin(t); var w {0..60};";
    for (inner, count) in [
        ("sum {d in 0..60: d < t} x[t-d] * cos(d)", 2),
        ("sum {d in -30..30} (if t + d >= 1 and t + d <= 700 then cos(d) * y[t+d])", 2),
        ("sum {d in max(-30, 1 - t)..min(700 - t, 30)} cos(d) * x[t+d]", 2),
        ("sum {d in 0..60: t - d >= 5} w[d] * z[t-d]", 2),
    ] {
        check(&format!("{line} minimize f: sum {{t in 1..700}} ({inner} - c)^2;"), &[("convolution", count)]);
    }
    let clipped =
        "var x {1..700}; minimize f: sum {t in 1..700} (sum {d in max(-30, 1 - t)..min(700 - t, 9)} d * x[t+d])^2;";
    assert_objective(&compile(clipped), |x| {
        let row =
            |t: i32| ((-30).max(1 - t)..=9.min(700 - t)).map(|d| f64::from(d) * x[(t + d - 1) as usize]).sum::<f64>();
        (1..=700).map(|t| row(t).powi(2)).sum()
    });
    let image =
        "var c; var x {0..19, 0..22}; minimize f: sum {i in 0..19, j in 0..22} (c + sum {p in -5..5, q in -4..5:
        i + p >= 0 and i + p <= 19 and j - q >= 0 and j - q <= 22} (p + 2 * q) * x[i+p,j-q])^2;";
    check(image, &[("convolution", 2)]);
    assert_objective(&compile(image), |x| {
        let entry = |i: i32, j: i32| {
            if (0..20).contains(&i) && (0..23).contains(&j) { x[(1 + 23 * i + j) as usize] } else { 0.0 }
        };
        let taps = || (-5..=5).flat_map(|p| (-4..=5).map(move |q| (p, q)));
        let blurred = |i, j| taps().map(|(p, q)| f64::from(p + 2 * q) * entry(i + p, j - q)).sum::<f64>();
        (0..460).map(|at| (x[0] + blurred(at / 23, at % 23)).powi(2)).sum()
    });
    let beyond = format!("{line} minimize f: sum {{t in 1..700}} (sum {{d in 0..60: d <= t}} x[t-d] * cos(d))^2;");
    let error = Model::parse(&beyond).unwrap().lower(&[]).unwrap_err();
    assert!(error.to_string().contains("`x[0]` is out of range"), "{error}");
}

/// How many convolutions of the gradient are listed as separable.
fn separable_count(compiled: &Compiled) -> usize {
    let structures = compiled.program.gradient().structures();
    structures.iter().filter(|found| found.size.ends_with("separable")).map(|found| found.count).sum()
}

#[test]
fn separable_kernels_are_found_in_every_spelling() {
    let tables = "param g {p in 0..5} := 1 + sin(p); param T {q in 0..4, p in 0..5} := exp(-(p^2 + q^2) / 7);
        var x {0..25, 0..39}; minimize f: sum {i in 0..20, j in 4..35}";
    for (term, separable) in [
        ("T[q,p] * x[i+p,j+q]", 2),
        ("exp(-((p - 2)^2 + q^2) / 3) * exp(x[i+p,j-q])", 2),
        ("g[p] * x[i+p,j+q] * g[q]", 2),
        ("x[i+p,j+q] / 30", 2),
        ("g[q] * x[i+p,j+q]", 2),
        ("(T[q,p] + 1e-9) * x[i+p,j+q]", 0),
    ] {
        let text = format!("{tables} (sum {{p in 0..5, q in 0..4}} {term} - 1)^2;");
        check(&text, &[("convolution", 2)]);
        assert_eq!(separable_count(&compile(&text)), separable, "{term}");
    }
}

#[test]
fn direct_passes_take_any_layout_and_many_tiles() {
    for text in [
        "var x {1..40, 1..430}; minimize f: sum {i in 1..40, j in 1..430} (sum {p in -2..2, q in -2..2:
            i + p >= 1 and i + p <= 40 and j + q >= 1 and j + q <= 430} (p + 3) * (q - 1) * x[i+p,j+q])^2;",
        "var x {0..24, 0..19, 1..3}; minimize f: sum {i in 0..20, j in 0..15, c in 1..3}
            (sum {p in 0..4, q in 0..4} 2^(p - q) * x[i+p,j+q,c] - c)^2;",
        "var x {1..2, 0..24, 0..19}; minimize f: sum {j in 0..15, c in 1..2, i in 0..20}
            (sum {p in 0..4, q in 0..4} sin(p * q) * x[c,i+p,19-j-q] - c)^2;",
        "var x {0..8, 0..9, 0..11}; minimize f: sum {i in 0..6, j in 0..7, k in 0..8}
            (sum {p in 0..2, q in 0..2, r in 0..3} exp(p - q^2 + r / 3) * x[i+p,j+q,k+r])^2;",
    ] {
        check(text, &[("convolution", 2)]);
    }
}

#[test]
fn a_kernel_may_become_separable_and_cease_to_be() {
    for width in [5, 15] {
        let text = format!(
            "var x {{1..{0}, 1..{0}}}; var w {{1..{width}, 1..{width}}};
             minimize f: sum {{i in 0..13, j in 0..13}} (sum {{p in 1..{width}, q in 1..{width}}} w[p,q] * x[i+p,j+q])^2;",
            width + 13
        );
        let compiled = compile(&text);
        assert_eq!(separable_count(&compiled), 0);
        let gradient = compiled.program.gradient();
        let routine = &mut CpuRoutine::new(&gradient).unwrap();
        for coupling in [0.0, 1e-7, 0.0, 1.0] {
            let mut x = scattered((width + 13) * (width + 13));
            let tap = |p: f64, q: f64| (1.0 + p) * q.cos() + coupling * (p * q).sin();
            x.extend((0..width * width).map(|at| tap((at / width) as f64, (at % width) as f64)));
            assert_agrees(&run(routine, &[&x], Arch::new(), 1), &reference(&gradient, &[&x]), &text);
        }
    }
    let factored = compile(
        "var x {0..19, 0..19}; var g {0..5};
         minimize f: sum {i in 0..14, j in 0..14} (sum {p in 0..5, q in 0..5} g[p] * g[q] * x[i+p,j+q])^2;",
    );
    assert!(separable_count(&factored) > 0);
    let gradient = factored.program.gradient();
    let x = scattered(406);
    let found = run(&mut CpuRoutine::new(&gradient).unwrap(), &[&x], Arch::new(), 1);
    assert_agrees(&found, &reference(&gradient, &[&x]), "with variable factors");
}

#[test]
fn a_convolution_keeps_small_means_positive_and_infinities_local() {
    for text in [
        "var x {0..1399}; minimize f: sum {i in 0..999} log(1e-200 + sum {p in 0..400} exp(-(p - 200)^2 / 320) * x[i+p]);",
        "var x {0..34, 0..39}; minimize f: sum {i in 0..28, j in 0..33}
            log(1e-200 + sum {p in 0..6, q in 0..6} exp(-9 * ((p - 3)^2 + (q - 3)^2)) * x[i+p,j+q]);",
    ] {
        let compiled = compile(text);
        assert_eq!(kinds(&compiled), [("convolution", 2)]);
        let routine = compiled.program.gradient();
        let mut x = vec![0.0; 1400];
        x[300] = 1e6;
        x[800] = 1e-9;
        for entry in [0.0, f64::NAN] {
            x[1350] = entry;
            let found = run(&mut CpuRoutine::new(&routine).unwrap(), &[&x], Arch::new(), 1);
            for (found, expected) in found.iter().zip(reference(&routine, &[&x])) {
                let is_near = (found - expected).abs() <= 1e-5 * expected.abs();
                assert!(is_near || (found.is_nan() && expected.is_nan()), "{found} is not {expected}");
            }
        }
    }
}

#[test]
fn a_masked_row_may_hold_infinities() {
    let compiled = compile(
        "param A {i in 1..211, j in 1..37} := if i mod 3 = 0 then Infinity else sin(i * j); var x {1..37};
         minimize f: sum {j in 1..37} x[j] + sum {i in 1..211: i mod 3 > 0} cos(sum {j in 1..37} A[i,j] * x[j])
            + sum {i in 1..211} (if i mod 3 = 0 then 1 else sum {j in 1..37} A[i,j] * x[j])^2;",
    );
    let routine = compiled.program.gradient();
    let x = scattered(37);
    let found = run(&mut CpuRoutine::new(&routine).unwrap(), &[&x], Arch::new(), 1);
    assert_agrees(&found, &reference(&routine, &[&x]), "with infinite rows");
}

#[test]
fn a_product_may_have_more_points_than_any_other_sum() {
    let model = |term: &str| {
        format!(
            "param w {{p in 1..30000}} := p; var x {{1..230000}};
             minimize f: sum {{i in 0..99999}} (sum {{p in 1..30000}} {term})^2;"
        )
    };
    let routine = compile(&model("w[p] * x[i+p] / 2")).program.gradient();
    let found = run(&mut CpuRoutine::new(&routine).unwrap(), &[&vec![1.0; 230_000]], Arch::new(), 2);
    let row = 30_000.0 * 30_001.0 / 4.0;
    assert!((found[230_000] / (1e5 * row * row) - 1.0).abs() < 1e-12);
    assert!((found[50_000] / (2.0 * row * row) - 1.0).abs() < 1e-12);
    for term in ["cos(w[p] * x[i+p])", "w[p] * x[2*i+p]"] {
        let error = Model::parse(&model(term)).unwrap().lower(&[]).unwrap_err();
        assert!(error.to_string().contains("over the limit of 2147483647 points"), "{error}");
    }
}

#[test]
fn pairs_take_one_pass_over_just_their_points() {
    let points = "var p {1..190, 1..2}; var s; param D {i in 1..190, j in 1..190} := sin(i + j^2);
        var d {i in 1..190, j in 1..190} = sqrt((p[i,1] - p[j,1])^2 + (p[i,2] - p[j,2])^2);";
    for (objective, kind) in [
        ("sum {i in 1..190, j in i+1..190} (d[i,j] - D[i,j])^2", "triangle of pairs"),
        ("sum {i in 1..190, j in 1..190: j < i} exp(-s * d[i,j]) * D[j,i]", "triangle of pairs"),
        ("sum {i in 1..190, j in 1..190: i != j} 1 / d[i,j]", "all pairs"),
        ("sum {i in 1..190, j in 1..70} (p[i,1] * exp(p[j,2]) - D[i,j])^2", "all pairs"),
    ] {
        check(&format!("{points} minimize f: {objective};"), &[(kind, 1)]);
    }
}

#[test]
fn what_is_derived_from_an_input_is_renewed_with_it() {
    let square = |entry: fn(usize, usize) -> usize| {
        Data::dense(&[80, 80], (0..6400).map(|at| (entry(at / 80, at % 80) as f64).sin()).collect()).unwrap()
    };
    let mut model = Model::parse(
        "param Q {1..80, 1..80}; var x {1..200}; set E := {i in 1..200, j in 1..200: (i + j^2) mod 7 = 1};
         minimize f: sum {i in 1..80, j in 1..80} x[i] * Q[i,j] * x[j]
            + sum {i in 1..80} (sum {j in 1..80} (Q[i,j] + 1) * x[j])^2
            + sum {i in 0..120} (sum {p in 1..80} Q[2,p] * x[i+p])^2
            + sum {i in 1..200} (sum {(i,j) in E} Q[1 + i mod 80, 1 + j mod 80] * x[j])^2;",
    )
    .unwrap();
    model.set("Q", square(|i, j| i * j)).unwrap();
    let mut compiled = model.lower(&["Q"]).unwrap();
    assert_eq!(
        kinds(&compiled),
        [("convolution", 2), ("dense product", 2), ("quadratic form", 1), ("sparse product", 2)]
    );
    let x = scattered(200);
    let mut routine = CpuRoutine::new(&compiled.program.gradient()).unwrap();
    for data in [square(|i, j| i * j), square(|i, j| i + 3 * j), square(|i, j| i + j)] {
        compiled.program.graph.set_values(compiled.inputs[0].array, Arc::new(data.values().to_vec()));
        routine.set_inputs(&compiled.program.graph);
        let expected = reference(&compiled.program.gradient(), &[&x]);
        assert_agrees(&run(&mut routine, &[&x], Arch::new(), 1), &expected, "with a new input");
        assert_agrees(&run(&mut routine, &[&x], Arch::new(), 1), &expected, "with the same input");
    }
}
