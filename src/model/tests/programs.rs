//! Each way of laying out a program gives the right values, and keeps the program small.

use std::fmt::Write;

use super::{Compiled, assert_close, assert_objective, compile, scattered};

fn has_tables(compiled: &Compiled) -> bool {
    let program = &compiled.program;
    let stages = program.graph.stages.iter().flat_map(|stage| stage.roots());
    let roots: Vec<_> = stages.chain(program.terms.iter().map(|term| term.value)).collect();
    program.graph.loads(&roots).any(|access| access.table.is_some())
}

fn sum(range: std::ops::Range<usize>, term: impl Fn(usize) -> f64) -> f64 {
    range.map(term).sum()
}

#[test]
fn outer_sums_are_terms_and_stencils_are_affine() {
    let compiled = compile(
        "var x {0..19}; maximize f: 7 - 0.5 * (sum {i in 0..9} (sum {j in i..i+9} j * x[j] - 1)^2
            + sum {i in 0..9} i * (x[2*i] + sum {j in 0..9} x[i+j]^3) / 4);",
    );
    assert_objective(&compiled, |x| {
        let squares = sum(0..10, |i| (sum(i..i + 10, |j| j as f64 * x[j]) - 1.0).powi(2));
        7.0 - 0.5 * (squares + sum(0..10, |i| i as f64 * (x[2 * i] + sum(0..10, |j| x[i + j].powi(3))) / 4.0))
    });
    assert_eq!(compiled.program.graph.stages.len(), 1);
    assert!(!has_tables(&compiled));
}

#[test]
fn triangles_and_filters_agree_whether_listed_or_masked() {
    for n in [7, 100] {
        let compiled = compile(&format!(
            "param n := {n}; var x {{0..n-1}};
             minimize f: sum {{i in 0..n-1, j in i+1..n-1}} x[i] * x[j]^2 / (j - i)
                + sum {{i in 0..n-1}} (sum {{j in 0..n-1: j != i}} log(abs(i - j) - x[i] * x[j]))^2 / n^2;"
        ));
        assert_objective(&compiled, |x| {
            let logs = |i: usize| sum(0..n, |j| if j == i { 0.0 } else { (i.abs_diff(j) as f64 - x[i] * x[j]).ln() });
            sum(0..n, |i| sum(i + 1..n, |j| x[i] * x[j].powi(2) / (j - i) as f64) + (logs(i) / n as f64).powi(2))
        });
        assert_eq!(has_tables(&compiled), n == 7);
    }
}

#[test]
fn a_branch_that_is_not_taken_may_be_out_of_range_or_undefined() {
    let compiled = compile(
        "param absent; var x {1..200};
         minimize f: sum {i in 1..200} ((if i > 1 then x[i-1] else x[200]) * x[i] + (if i > 200 then absent)
            + (if x[i] > 0.5 then sqrt(x[i] - 0.5)) + sum {j in 1..i} x[i-j+1] / i);",
    );
    assert_objective(&compiled, |x| {
        sum(0..200, |i| {
            x[(i + 199) % 200] * x[i] + (x[i] - 0.5).max(0.0).sqrt() + sum(0..i + 1, |j| x[j]) / (i + 1) as f64
        })
    });
}

#[test]
fn a_sum_that_is_not_used_does_not_spoil_the_gradient() {
    let compiled = compile(
        "var x {0..69};
         minimize f: sum {i in 0..69, j in 0..69: i != j} sin(sum {k in 1..5} sqrt(abs(i - j) * k * x[i]))
            + sum {i in 0..69} if x[i] > 0.5 then sum {k in 1..5} sqrt(k * (x[i] - 0.5));",
    );
    assert_objective(&compiled, |x| {
        let roots = |of: f64| sum(1..6, |k| (k as f64 * of.max(0.0)).sqrt());
        sum(0..70, |i| sum(0..70, |j| roots(i.abs_diff(j) as f64 * x[i]).sin()) + roots(x[i] - 0.5))
    });
}

#[test]
fn many_single_constraints_with_sums_share_their_stages() {
    let rows: String = (0..300).map(|row| format!("c{row}: sum {{j in {row}..{row}+9}} x[j]^2 <= 1;")).collect();
    let compiled = compile(&format!("var x {{0..309}}; minimize f: 0; {rows}"));
    let x = scattered(310);
    for (row, [_, value, _]) in compiled.rows(&x).into_iter().enumerate() {
        assert_close(value, sum(row..row + 10, |j| x[j] * x[j]));
    }
    assert!(compiled.program.graph.stages.len() < 20);
}

#[test]
fn products_and_extremes_of_variables_have_gradients() {
    for n in [3, 9, 37] {
        let compiled = compile(&format!(
            "param n := {n}; var x {{0..n-1}};
             minimize f: prod {{i in 0..n-1}} (x[i] + 0.5) + sum {{i in 0..5}} max {{j in 0..n-1}} sin(i + j) * x[j]
                + sum {{i in 0..n-1}} prod {{j in 0..i-1}} x[j];"
        ));
        assert_objective(&compiled, |x| {
            let largest = |i: usize| (0..n).map(|j| ((i + j) as f64).sin() * x[j]).fold(f64::MIN, f64::max);
            x.iter().map(|x| x + 0.5).product::<f64>() + sum(0..6, largest) + sum(0..n, |i| x[..i].iter().product())
        });
    }
}

#[test]
fn defined_variables_are_substituted() {
    let compiled = compile(
        "var x {0..29}; var mean = sum {i in 0..29} x[i] / 30; var d {i in 0..29} = x[i] - mean;
         var tail {i in 0..29} = sum {j in i..29} d[j]; var run {i in 0..29} = if i = 0 then x[0] else sin(run[i-1]) + x[i];
         minimize f: sum {i in 1..29} (d[i] * d[i-1] + tail[i]^2 + run[i]) + sum {i in 0..29, j in 0..29} d[i]^2 * d[j]^2;",
    );
    assert_objective(&compiled, |x| {
        let d = |i: usize| x[i] - sum(0..30, |i| x[i]) / 30.0;
        let run = |i: usize| x[1..=i].iter().fold(x[0], |run, x| run.sin() + x);
        sum(1..30, |i| d(i) * d(i - 1) + sum(i..30, d).powi(2) + run(i)) + sum(0..30, |i| d(i).powi(2)).powi(2)
    });
}

#[test]
fn written_out_models_become_a_few_rows() {
    let n = 600;
    let other = |i: usize| i * i % n;
    let mut text: String = (0..n).map(|i| format!("var x{i};\n")).collect();
    text += "minimize f: exp(x0 * x1)";
    for i in 0..n {
        write!(text, " + {i}.5 * (x{i} - 1) * (x{i} - 1) - sin(x{} + {i})", other(i)).unwrap();
    }
    for row in 0..30 {
        let inner: Vec<_> = (0..20).map(|k| format!("cos({k}.5 * x{})", other(row + k))).collect();
        write!(text, " + ({})^2", inner.join(" + ")).unwrap();
    }
    for i in 1..n {
        write!(text, ";\nc{i}: x{i} * x{} - {i} * x{} + 2 >= 0", other(i), i - 1).unwrap();
    }
    let compiled = compile(&text);
    assert_objective(&compiled, |x| {
        let squares = sum(0..30, |row| sum(0..20, |k| ((k as f64 + 0.5) * x[other(row + k)]).cos()).powi(2));
        (x[0] * x[1]).exp()
            + squares
            + sum(0..n, |i| (i as f64 + 0.5) * (x[i] - 1.0).powi(2) - (x[other(i)] + i as f64).sin())
    });
    let x = scattered(n);
    for (i, [lower, value, _]) in (1..).zip(compiled.rows(&x)) {
        assert_close(value - lower, x[i] * x[other(i)] - i as f64 * x[i - 1] + 2.0);
    }
    assert_eq!(compiled.program.constraint_count(), n - 1);
    assert!(compiled.program.graph.node_count() < 200, "{} nodes", compiled.program.graph.node_count());
}

#[test]
fn a_sum_of_a_hundred_thousand_terms_needs_no_stack() {
    let compiled = compile(&format!("var x; var y; minimize f: 0{};", " + x * y - x".repeat(50_000)));
    assert_eq!(compiled.evaluate(&[2.0, 3.0]), (200_000.0, vec![100_000.0; 2]));
}

#[test]
fn costly_constants_are_computed_once() {
    let compiled = compile("var x {1..50}; minimize f: sum {i in 1..50} exp(sin(i)) * x[i];");
    assert_objective(&compiled, |x| sum(0..50, |i| (i as f64 + 1.0).sin().exp() * x[i]));
    assert_eq!(compiled.program.graph.cost(&[compiled.program.terms[0].value]), 1);
}
