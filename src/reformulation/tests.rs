//! Which kinks are rewritten, into how much, and that the smooth program has the values of the original.

use super::Reformulation;
use super::stages::{Stages, values_at};
use crate::bounds::Bounds;
use crate::model::Model;
use crate::program::{Program, degrees};

const DECLARATIONS: &str = "var x {1..20}; var y; param d {i in 1..20} := sin(i); \
    var r {i in 1..20} = x[i] + y - d[i]; var z {i in 1..20} = sum {j in 1..20} cos(i * j) * x[j];";

fn compile(statements: &str) -> Program {
    Model::parse(&format!("{DECLARATIONS} {statements}")).and_then(|model| model.lower(&[])).unwrap().program
}

fn reformulate(program: &Program) -> Option<Reformulation> {
    Reformulation::new(program, &Bounds::of_variables(program))
}

/// The objective, then the constraints.
fn values(program: &Program, x: &[f64]) -> Vec<f64> {
    let Stages { mut graph, list, variables, objective, .. } = Stages::of(program, &Bounds::of_variables(program));
    graph.stages = list;
    let arrays = [objective].into_iter().chain(program.constraints.map(|rows| rows.values));
    arrays.flat_map(|array| values_at(&graph, variables, x, array).to_vec()).collect()
}

/// Checks the maps at some points of the box, and returns the numbers of new variables and of new constraints.
#[track_caller]
fn added(statements: &str) -> [usize; 2] {
    let program = compile(statements);
    let reformulation = reformulate(&program).expect(statements);
    let smooth = &reformulation.smooth_program(&program);
    let own_rows = program.constraint_count();
    let mut random = fastrand::Rng::with_seed(0);
    for _ in 0..3 {
        let x: Vec<_> = (0..program.variable_count()).map(|_| 4.0 * random.f64() - 2.0).collect();
        let x = Bounds::of_variables(&program).project(&x);
        let z = reformulation.lifted(&x).unwrap();
        assert_eq!(reformulation.original(&z), x, "{statements}");
        assert_eq!(Bounds::of_variables(smooth).project(&z), z, "{statements}");
        let found = values(smooth, &z);
        for (found, expected) in found.iter().zip(values(&program, &x)) {
            assert!((found - expected).abs() < 1e-11, "{statements}: {found} is not {expected}");
        }
        let sides = Bounds::of_constraints(smooth);
        assert!((own_rows..sides.len()).all(|row| sides.excess(row, found[1 + row]).abs() < 1e-12), "{statements}");
    }
    let (objective_degree, row_degree) = degrees(smooth);
    assert!(objective_degree <= 2 && row_degree <= 1, "{statements} keeps a kink");
    [smooth.variable_count() - program.variable_count(), smooth.constraint_count() - own_rows]
}

#[test]
fn a_kink_in_one_variable_needs_only_bounds() {
    assert_eq!(added("minimize f: sum {i in 1..20} (z[i]^2 + abs(x[i]));"), [20, 0]);
    assert_eq!(added("maximize f: sum {i in 1..20} min(2 * x[i] - d[i], d[i] - x[i] / 3);"), [20, 0]);
    assert_eq!(added("minimize f: sum {i in 1..20} (max(x[i] - d[i], 0) + 3 * max(d[i] - x[i], 0));"), [20, 0]);
    assert_eq!(added("minimize f: sum {i in 1..20} abs((i mod 2) * x[i] - 1);"), [10, 0]);
    assert_eq!(added("minimize f: max(y - Infinity, 0) + abs(x[1]);"), [1, 0]);
}

#[test]
fn a_kink_outside_the_bounds_needs_nothing() {
    assert_eq!(added("minimize f: abs(y) + abs(x[1] - 1); s.t. low: y >= 0; s.t. high: x[1] <= 0.5;"), [0, 0]);
}

#[test]
fn a_variable_is_split_only_once() {
    assert_eq!(added("minimize f: sum {i in 1..20} abs(y - d[i]);"), [1 + 2 * 19, 19]);
}

#[test]
fn any_other_kink_takes_one_constraint_for_each_operand_that_varies() {
    assert_eq!(added("minimize f: sum {i in 1..20} abs(z[i] - d[i]);"), [40, 20]);
    assert_eq!(added("minimize f: sum {i in 1..20} max(d[i], r[i]);"), [20, 20]);
    assert_eq!(added("minimize f: sum {i in 1..20, j in 1..20} d[j]^2 * max(r[i], z[i]);"), [20, 40]);
    assert_eq!(added("minimize f: sum {i in 1..20} max(0, d[i]) * abs(r[i]);"), [22, 11]);
}

#[test]
fn a_maximum_over_a_set_takes_one_variable() {
    assert_eq!(added("minimize f: max {i in 1..19} r[i];"), [1, 19]);
    assert_eq!(added("maximize f: min(7, y, min {i in 1..20} min(r[i], z[i]));"), [1, 41]);
    assert_eq!(added("minimize f: sum {i in 1..6} max {j in 1..20: j mod i = 0} r[j];"), [6, 20 + 10 + 6 + 5 + 4 + 3]);
}

#[test]
fn a_running_maximum_takes_constraints_in_proportion_to_its_length() {
    let peak = "var peak {i in 1..20} = if i = 1 then r[1] else max(peak[i-1], r[i]);";
    assert_eq!(added(&format!("{peak} minimize f: sum {{i in 1..20}} peak[i];")), [19, 38]);
}

#[test]
fn written_out_kinks_are_rewritten_too() {
    let terms: Vec<_> = (0..300).map(|k| format!("abs(x[{}] - {k}.5 * y)", 1 + k % 20)).collect();
    assert_eq!(added(&format!("minimize f: {};", terms.join(" + "))), [600, 300]);
    let rows = terms.iter().enumerate().map(|(k, term)| format!("s.t. c{k}: {term} <= 1; s.t. e{k}: y + x[1] = {k};"));
    assert_eq!(added(&format!("minimize f: y; {}", rows.collect::<String>())), [600, 300]);
}

#[test]
fn a_kink_that_is_written_as_a_branch_or_a_root_is_rewritten_too() {
    let fit = "sum {j in 1..20} cos(i * j) * x[j]";
    for term in [
        "if r[i] > 0 then r[i] else -r[i]",
        "if 0 <= z[i] then d[i]^2 * z[i] else -z[i] / 3",
        "if d[i] * z[i] < 1 then 1 - d[i] * z[i]",
        "if z[i] >= r[i] then z[i] else r[i]",
        "r[i] * (0.3 - (if r[i] < 0 then 1 else 0))",
        "r[i] * (if r[i] > 0 then 1 else if r[i] < 0 then -1 else 0)",
        &format!("if {fit} > d[i] then {fit} - d[i] else d[i] - {fit}"),
    ] {
        assert_eq!(added(&format!("minimize f: sum {{i in 1..20}} ({term});")), [20, 20], "{term}");
    }
    let edges = "{i in 1..6, j in 1..20: j mod (i * i + 3) = 0}";
    let difference = "if x[i] > x[j] then x[i] - x[j] else x[j] - x[i]";
    assert_eq!(added(&format!("set E := {edges}; minimize f: sum {{(i, j) in E}} ({difference});")), [9, 9]);
    assert_eq!(added("minimize f: sum {i in 1..20} (if x[i] > 0 then x[i] else -x[i]) + sqrt(y^2);"), [21, 0]);
}

#[test]
fn a_branch_that_jumps_stays() {
    for term in [
        "if r[i] > 0 then r[i] + 1 else -r[i]",
        "if r[i] > 0 then r[i] + (if i = 7 then 1e-9) else -r[i]",
        "if r[i] > 0 then r[i] else if r[i] < 0 then -r[i] else 1",
        "if r[i] > 0 then z[i] else -z[i]",
    ] {
        assert!(reformulate(&compile(&format!("minimize f: sum {{i in 1..20}} ({term});"))).is_none(), "{term}");
    }
}

#[test]
fn a_rising_function_of_a_sum_and_a_positive_scale_keep_a_kink_convex() {
    let norm = "sum {i in 1..20} abs(r[i])";
    for objective in ["log(#)", "sqrt(#)", "(#)^2", "# / (2 * s) + log(s)", "exp(-y) * # + y", "s * #"] {
        let program = compile(&format!("var s >= 0.1; minimize f: {};", objective.replace('#', norm)));
        assert_eq!(reformulate(&program).expect(objective).analysis.links().count(), 20);
    }
    for objective in ["-log(#)", "(# - 1)^2", "# / y", "-s * #", "max(y, 0)^2", "sum {i in 1..20} abs(r[i])^3"] {
        let program = compile(&format!("var s >= 0.1; minimize f: {};", objective.replace('#', norm)));
        assert!(reformulate(&program).is_none(), "{objective}");
    }
}

#[test]
fn a_constraint_is_rewritten_on_its_convex_side() {
    assert_eq!(added("minimize f: y; s.t. c: sum {i in 1..20} abs(x[i]) <= y;"), [20, 0]);
    assert_eq!(added("minimize f: y; s.t. c {i in 1..20}: min(r[i], z[i]) >= d[i];"), [20, 40]);
}

#[test]
fn what_is_not_convex_or_is_smooth_already_stays() {
    for statements in [
        "maximize f: abs(y);",
        "minimize f: sum {i in 1..20} d[i] * abs(r[i]);",
        "minimize f: sum {i in 1..20} min(abs(r[i]), 1);",
        "minimize f: x[1] * abs(y);",
        "minimize f: sum {i in 1..20} max(0, r[i])^2;",
        "minimize f: sum {i in 1..20} (if abs(r[i]) < 1 then r[i]^2 else 2 * abs(r[i]) - 1);",
        "minimize f: y; s.t. c: abs(r[1]) >= 1;",
        "minimize f: y; s.t. c: abs(r[1]) = y;",
    ] {
        assert!(reformulate(&compile(statements)).is_none(), "{statements}");
    }
}

#[test]
fn more_kinks_than_memory_can_hold_stay() {
    let pairs = "var u {1..30000}; minimize f: sum {i in 1..30000, j in 1..30000} abs(u[i] - u[j]);";
    assert!(reformulate(&compile(pairs)).is_none());
}

#[test]
fn kinks_that_cancel_stay_and_others_beside_them_do_not() {
    let softplus = "sum {i in 1..20} (max(-z[i], 0) + log(1 + exp(-abs(z[i]))))";
    let huber = "sum {i in 1..20} (min(abs(r[i]), 1)^2 + 2 * max(abs(r[i]) - 1, 0))";
    for smooth in [softplus, huber] {
        assert!(reformulate(&compile(&format!("minimize f: {smooth};"))).is_none(), "{smooth}");
        let lasso = reformulate(&compile(&format!("minimize f: {smooth} + sum {{i in 1..20}} abs(x[i]);"))).unwrap();
        assert_eq!([lasso.bounds().len(), lasso.analysis.links().count()], [41, 0]);
    }
}
