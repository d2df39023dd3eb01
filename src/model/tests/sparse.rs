//! Sparse matrices: their products, the memory that they take, and the Hessians that are assembled from them.

use pulp::Arch;

use super::structures::{check, check_compiled, kinds, run};
use super::{Compiled, Model, assert_close, assert_objective, compile, scattered};
use crate::cpu::{CpuRoutine, Workers, assemble_hessian};
use crate::data::Data;
use crate::program::{Product, Step, find_structures};

#[test]
fn sparse_products_are_found_and_a_symmetric_one_is_taken_once() {
    let pattern = "set E := {i in 1..300, j in 1..300: (i * j + i + j) mod 13 = 1}; var x {1..300};";
    let form = "sum {(i,j) in E} x[i] * K[i,j] * x[j]";
    for (entry, objective, count) in [
        ("sin(i + 2 * j)", "sum {i in 1..300} (sum {(i,j) in E} K[i,j] * x[j] - 1)^2", 2),
        ("sin(i + 2 * j)", "sum {j in 1..300} exp(sum {(i,j) in E} x[i] * K[i,j] / j)", 2),
        ("1", "sum {i in 1..300} (sum {(i,j) in E} x[j])^3", 2),
        ("sin(i + 2 * j)", form, 2),
        ("sin(i * j)", form, 1),
    ] {
        let text = format!("{pattern} param K {{(i,j) in E}} := {entry}; minimize f: {objective};");
        check(&text, &[("sparse product", count)]);
    }
}

#[test]
fn a_sparse_form_has_the_value_of_its_definition() {
    let compiled = compile(
        "set E := {i in 0..299, j in 0..299: (i * j + j) mod 13 = 1}; var x {0..299};
         minimize f: -3 * sum {(i,j) in E} x[j] * (i - 2 * j) * x[i];",
    );
    assert_eq!(kinds(&compiled), [("sparse product", 2)]);
    assert_objective(&compiled, |x| {
        let pairs = (0..300).flat_map(|i| (0..300).map(move |j| (i, j))).filter(|(i, j)| (i * j + j) % 13 == 1);
        pairs.map(|(i, j)| -3.0 * x[i] * x[j] * (i as f64 - 2.0 * j as f64)).sum()
    });
}

const MATRIX: &str = "param m; param n; set E within {1..m, 1..n}; param A {E}; var x {1..n};";
const LEAST_SQUARES: &str = "sum {i in 1..m} (sum {(i,j) in E} A[i,j] * x[j] - 1)^2";
const FORM: &str = "sum {(i,j) in E} x[i] * A[i,j] * x[j]";

/// A pattern that is symmetric where it is square, with some rows and columns empty.
fn entries([rows, columns]: [usize; 2], one_in: usize) -> impl Iterator<Item = (usize, usize, f64)> + Clone {
    let all = (0..rows).flat_map(move |i| (0..columns).map(move |j| (i, j)));
    let kept = all.filter(move |(i, j)| (i * j + i + j) % one_in == 1 && i % 50 > 0 && j % 50 > 0);
    kept.map(|(i, j)| (i, j, ((i * j) as f64).sin()))
}

fn bound(text: &str, shape: [usize; 2], one_in: usize, inputs: &[&str]) -> Compiled {
    let mut model = Model::parse(text).unwrap();
    model.set("A", Data::sparse(shape[0], shape[1], entries(shape, one_in)).unwrap()).unwrap();
    model.lower(inputs).unwrap()
}

#[test]
fn a_matrix_with_long_columns_or_a_symmetric_one_is_held_once() {
    for (objective, shape, one_in, inputs, expected) in [
        (LEAST_SQUARES, [9000, 130], 7, &[][..], &[false, true][..]),
        (LEAST_SQUARES, [900, 130], 7, &["A"], &[false, true]),
        (FORM, [400, 400], 31, &[], &[false]),
    ] {
        let compiled = bound(
            &format!("var c {{1..500}}; {MATRIX} var s {{1..m}}; minimize f: {objective};"),
            shape,
            one_in,
            inputs,
        );
        let gradient = compiled.program.gradient();
        run(&mut CpuRoutine::new(&gradient).unwrap(), &[&scattered(compiled.program.variable_count())], Arch::new(), 2);
        let (graph, steps) = find_structures(&gradient.graph, &gradient.stages);
        let sparse = |step| if let Step::Product(Product::Sparse(product), _) = step { Some(product) } else { None };
        let products: Vec<_> = steps.into_iter().filter_map(sparse).collect();
        assert!(products.iter().map(|product| product.is_transposed).eq(expected.iter().copied()), "{objective}");
        assert!(products.iter().all(|product| product.values == products[0].values));
        let roots: Vec<_> = gradient.stages.iter().flat_map(|stage| stage.roots()).collect();
        for table in graph.loads(&roots).filter_map(|load| load.table).map(|table| graph.indices(table)) {
            assert!(!table.is_written_out() || std::sync::Arc::ptr_eq(table.entries(), &products[0].columns));
        }
        check_compiled(&compiled, objective, &[("sparse product", expected.len())]);
    }
}

#[test]
fn a_bound_matrix_may_be_sliced_and_read_in_any_way() {
    let shape = [700, 130];
    type Term = fn(usize, usize, f64, &[f64]) -> f64;
    let cases: [(&str, Term); 5] = [
        ("sum {i in 1..m} i * sum {(i,j) in E} A[i,j] * x[j] * j", |i, j, a, x| (i * j) as f64 * a * x[j - 1]),
        ("sum {j in 1..n} x[j] * sum {(i,j) in E} A[i,j] / i", |i, j, a, x| a * x[j - 1] / i as f64),
        ("sum {i in 3..m by 2} sum {(i,j) in E} A[i,j] * x[j-1]", |i, j, a, x| (i % 2) as f64 * a * x[j - 2]),
        ("sum {i in m..1 by -1, (i,j) in E: j < i} x[j]^2 * A[i,j]", |i, j, a, x| {
            f64::from(j < i) * a * x[j - 1].powi(2)
        }),
        ("sum {i in 0..m+5, (i,j) in E, k in 1..5} k * x[n+1-j]", |_, j, _, x| 15.0 * x[130 - j]),
    ];
    for (objective, term) in cases {
        let compiled = bound(&format!("{MATRIX} minimize f: {objective};"), shape, 7, &[]);
        assert_objective(&compiled, |x| entries(shape, 7).map(|(i, j, a)| term(i + 1, j + 1, a, x)).sum());
    }
    let shifted =
        "var c; set E within {0..699, 11..140}; param A {E}; var x {0..150}; param w {i in 0..699} := 1 / (1 + i);
        minimize f: sum {i in 0..699} log(1 + exp(c + sum {(i,j) in E} w[i] * A[i,j] * x[j]));";
    check_compiled(&bound(shifted, shape, 7, &[]), shifted, &[("sparse product", 2)]);
}

#[test]
fn an_assembled_hessian_has_the_products_with_unit_vectors_as_its_rows() {
    let corners = "param a {t in 1..90} := 1 + t * 7 mod 40; param b {t in 1..90} := 1 + t * t mod 40; var x {1..40};";
    let grid = "var x {1..6, 1..7}; var c;";
    for compiled in [
        bound(&format!("{MATRIX} minimize f: {FORM};"), [400, 400], 31, &[]),
        bound(&format!("{MATRIX} minimize f: {LEAST_SQUARES};"), [900, 130], 7, &["A"]),
        compile(&format!("{corners} minimize f: sum {{t in 1..90}} sqrt(1 + (x[a[t]] - 2 * x[b[t]])^2);")),
        compile(&format!(
            "{corners} var d {{t in 1..90}} = sum {{k in 1..9}} x[1 + a[t] * k mod 40]^2; minimize f: sum {{t in 2..90}} d[t] * d[t-1];"
        )),
        compile(&format!(
            "{grid} minimize f: sum {{i in 2..6, j in 1..6}} (if x[i,j] > 0.5 then log(x[i,j] - 0.5) * x[8-i,j+1] * c);"
        )),
        compile(&format!(
            "{grid} minimize f: sum {{i in 1..4, j in 1..3}} exp(sum {{p in 0..2, q in 0..4}} x[i+p,j+q] / (1 + p + q) / 9);"
        )),
    ] {
        let len = compiled.program.variable_count();
        let x = scattered(len);
        let hessian =
            assemble_hessian(&compiled.program.gradient(), &x, usize::MAX, Workers::new(Some(2))).unwrap().unwrap();
        let product = &mut CpuRoutine::new(&compiled.program.hessian_product()).unwrap();
        for row in 0..len {
            let unit: Vec<_> = (0..len).map(|column| f64::from(column == row)).collect();
            let mut found = vec![0.0; len];
            hessian.row(row).for_each(|(column, value)| found[column] = value);
            found.into_iter().zip(run(product, &[&x, &unit], Arch::new(), 1)).for_each(|(a, b)| assert_close(a, b));
        }
    }
}

#[test]
fn a_dense_hessian_is_not_assembled() {
    let compiled = compile("var x {1..3000}; minimize f: (sum {i in 1..3000} x[i])^2;");
    assert!(
        assemble_hessian(&compiled.program.gradient(), &scattered(3000), 3_000_000, Workers::ONE).unwrap().is_none()
    );
}

#[test]
fn products_of_a_sparse_matrix_with_dense_ones_are_found_in_any_layout() {
    let dense = "var U {1..m, 1..R}; var V {1..n, 1..R}; var H {1..R, 1..n}; param w {i in 1..m} := cos(i);";
    let by_dense = [("sparse product", 2)];
    let sampled = [("sampled product", 1), ("sparse product", 2)];
    for (columns, objective, expected) in [
        (31, "sum {i in 1..m, k in 1..R} (sum {(i,j) in E} A[i,j] * V[j,k] - k)^2", &by_dense[..]),
        (2, "sum {k in 1..R, i in 1..m} cos(i * k + sum {(i,j) in E} -H[k,j] * exp(w[i]) / (2 + A[i,j]))", &by_dense),
        (5, "sum {j in 2..n, k in 2..R} (sum {(i,j) in E: i > j} U[i,k] - H[k,j])^2", &by_dense),
        (11, "sum {(i,j) in E} (sum {k in 1..R} U[i,k] * V[j,k] - A[i,j])^2", &sampled),
        (6, "sum {(i,j) in E} exp(-A[i,j] * sum {k in 1..R} H[k,j] * w[i] * U[i,k])", &sampled),
    ] {
        let text = format!("{MATRIX} param R := {columns}; {dense} minimize f: {objective};");
        let compiled = bound(&text, [310, 130], 7, &[]);
        let gradient = compiled.program.gradient();
        run(&mut CpuRoutine::new(&gradient).unwrap(), &[&scattered(compiled.program.variable_count())], Arch::new(), 2);
        let roots: Vec<_> = gradient.stages.iter().flat_map(|stage| stage.roots()).collect();
        let tables =
            gradient.graph.loads(&roots).filter_map(|load| load.table).map(|table| gradient.graph.indices(table));
        let entry_count = entries([310, 130], 7).count();
        assert!(tables.filter(|table| table.len() > entry_count).all(|table| !table.is_written_out()), "{objective}");
        check_compiled(&compiled, objective, expected);
    }
}

#[test]
fn sums_of_picked_rows_have_the_value_of_their_definition() {
    type Term = fn(usize, usize, f64, &dyn Fn(usize, usize) -> f64) -> f64;
    let cases: [(&str, Term); 4] = [
        ("sum {i in 1..m, k in 1..6} k * i * sum {(i,j) in E} A[i,j] * X[j,k]", |i, j, a, x| {
            (1..=6).map(|k| (k * i) as f64 * a * x(j, k)).sum()
        }),
        ("sum {k in 1..6, i in 1..m} X[1,k] * sum {(i,j) in E} X[j,7-k] / j", |_, j, _, x| {
            (1..=6).map(|k| x(1, k) * x(j, 7 - k) / j as f64).sum()
        }),
        ("sum {k in 1..6, i in 1..m} sum {(i,j) in E} X[j,k] * A[i,j]", |_, j, a, x| {
            (1..=6).map(|k| a * x(j, k)).sum()
        }),
        ("sum {(i,j) in E} (sum {k in 1..5} X[j,k] * X[1 + i mod n,k+1])^2", |i, j, _, x| {
            (1..=5).map(|k| x(j, k) * x(1 + i % 130, k + 1)).sum::<f64>().powi(2)
        }),
    ];
    for (objective, term) in cases {
        let compiled = bound(&format!("{MATRIX} var X {{1..n, 1..6}}; minimize f: {objective};"), [310, 130], 7, &[]);
        assert_objective(&compiled, |x| {
            let x = |j: usize, k: usize| x[130 + 6 * (j - 1) + k - 1];
            entries([310, 130], 7).map(|(i, j, a)| term(i + 1, j + 1, a, &x)).sum()
        });
    }
}

#[test]
fn few_pairs_among_many_rows_share_one_sum() {
    let compiled = compile(
        "param a {e in 1..600} := e * e mod 9000; param b {e in 1..600} := e * e * e mod 9000; var X {0..9000, 0..7};
         minimize f: sum {e in 1..600} cos(sum {k in 0..7} X[a[e],k] * X[b[e],k]);",
    );
    assert_eq!(kinds(&compiled), [("sampled product", 1), ("sparse product", 1)]);
}

#[test]
fn picked_rows_that_overlap_are_summed_through_tables() {
    check(
        "param a {e in 1..900} := e * e mod 50; param b {e in 1..900} := e mod 7; var x {0..60}; var W {0..6, 0..7};
         minimize f: sum {e in 1..900} cos(sum {k in 0..7} x[a[e]+k] * W[b[e],k]);",
        &[("sampled product", 1), ("sparse product", 1), ("sum through an index table", 1)],
    );
}
