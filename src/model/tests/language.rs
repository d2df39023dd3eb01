//! What each construct means.

use super::{Model, assert_close, compile};
use crate::files::Labels;

/// The value of an expression, after some statements.
#[track_caller]
fn value(statements: &str, expression: &str) -> f64 {
    let compiled = compile(&format!("var unused; {statements}; model; minimize f: {expression};"));
    compiled.evaluate(&compiled.projected_start()).0
}

#[track_caller]
fn assert_values(statements: &str, cases: &[(&str, f64)]) {
    for &(expression, expected) in cases {
        let found = value(statements, expression);
        assert!((found - expected).abs() < 1e-12, "{expression} is {found}, not {expected}");
    }
}

#[test]
fn operators_bind_as_in_ampl() {
    let cases = [
        ("-2^2", -4.0),
        ("2^3^2", 512.0),
        ("10^-2 * 3", 0.03),
        ("2**-1", 0.5),
        ("8 / 4 / 2", 1.0),
        ("1 - 2 - 3", -4.0),
        ("sum {i in 1..3} i * 2 + 1", 13.0),
        ("- sum {i in 1..3} i - 1", -7.0),
        ("if 1 > 2 then 3 else 4 + 5", 9.0),
        ("2 * if 1 < 2 then 3 else 4 + 5", 6.0),
        ("if 0 then 3", 0.0),
        ("5 less 7 + 1", 1.0),
        ("7 div 2", 3.0),
        ("-7 mod 3", -1.0),
        ("if 1 <= 2 <= 1 then 1 else 2", 2.0),
        ("if not 1 = 2 and 3 <> 4 || 0 then 1", 1.0),
        ("5. + .5 + 1D1 + 2.e-1 + 1d-1 /* c */", 15.8),
    ];
    assert_values("", &cases);
}

#[test]
fn functions_round_and_reduce() {
    let cases = [
        ("round(2.5) + round(-1.26, 1)", 1.7),
        ("trunc(-2.7) + ceil(2.1) + floor(-0.5)", 0.0),
        ("precision(12345.678, 3) + precision(0, 3)", 12300.0),
        ("max(1, 3, 2) - min(4, 2)", 1.0),
        ("prod {i in 1..11} i", 39_916_800.0),
        ("max {i in 1..100} -(i - 37)^2", 0.0),
        ("min {i in 1..99} 1 / i * 99", 1.0),
        ("prod {i in 1..0} 5 + sum {i in {}} 5", 1.0),
        ("if exists {i in 1..20} i * i = 49 then 1", 1.0),
        ("if forall {i in 1..20} i < 20 then 1", 0.0),
        ("sum {i in 1..30} max {j in 1..i} j", 465.0),
        ("atan2(1, 1) - atan(1)", 0.0),
        ("card(1..gamma(5)) + erf(0.3) + erfc(0.3)", 25.0),
        ("voigt(0.3, 0.7, 0.5)", 0.331_358_753_618_030_7),
        ("voigt(1, 0, 1) * 8 * atan(1) + voigt(0, 1, 0) * sqrt(8 * atan(1))", 2.0),
    ];
    assert_values("", &cases);
}

#[test]
fn sets_combine_and_answer_questions() {
    let sets = "set A := 1..10; set B := {4, 2, 12, 4}; set C circular := {'a', \"b\", 'c'};
        set P := {i in A, j in A: j = 2 * i}; set J {i in A} := {j in A: j < i};
        set U {i in 1..3} := if i = 1 then {1} else U[i-1] union {i * i}";
    let cases = [
        ("card(A union B) + card(A inter B) / 10", 11.2),
        ("card(A diff B) + card(A symdiff B) / 10", 8.9),
        ("card(A cross B)", 30.0),
        ("sum {i in 10..1 by -3} i", 22.0),
        ("card(0..0.3 by 0.1)", 4.0),
        ("sum {(i, j) in P} j", 30.0),
        ("sum {i in A} sum {(i, j) in P} i * j", 110.0),
        ("sum {(i, 6) in P} i", 3.0),
        ("sum {i in A, j in J[i]} 1", 45.0),
        ("sum {i in A} card(J[i])", 45.0),
        ("card(setof {i in A} i mod 3)", 3.0),
        ("sum {i in A: i not in B} 1", 8.0),
        ("sum {i in A, j in A: (i, j) in P} 1", 5.0),
        ("sum {i in U[3]} i", 14.0),
        ("first(B) + last(B) + member(2, B)", 18.0),
        ("sum {i in B} i * ord(i)", 44.0),
        ("ord0(5, B)", 0.0),
        ("sum {i in B: ord(i) > 1} prev(i)", 6.0),
        ("sum {c in C: next(c) = 'a'} ord(c)", 3.0),
        ("if {2, 4} within A and B not within A then 1", 1.0),
        ("sum {if 1 > 2} 1 + sum {if 1 < 2} 2", 2.0),
        ("sum {a in 1..2, b in 1..2, c in 1..2, d in 1..2, e in 1..2, g in 1..2, h in 1..2, k in 1..3} a * k", 1152.0),
    ];
    assert_values(sets, &cases);
}

#[test]
fn parameters_recur_and_default() {
    let parameters = "param F {i in 0..30} := if i < 2 then i else F[i-1] + F[i-2];
        param back {i in 1..5000} := if i = 5000 then 0 else back[i+1] + 1;
        param total {i in 1..20} := 1 + sum {j in 1..i-1} total[j];
        param d {i in 1..9} default 10 * i; param diff, > 1 integer, := 2; param prod = 3;
        param shifted {i in 1..9} := if i > 1 && d[i-1] > 0 then d[i-1];
        data; param d := 2 5";
    let cases = [
        ("F[30]", 832_040.0),
        ("back[1]", 4999.0),
        ("total[20]", 524_288.0),
        ("d[1] + d[2]", 15.0),
        ("diff * prod", 6.0),
        ("sum {i in 1..9} shifted[i]", 345.0),
    ];
    assert_values(parameters, &cases);
}

#[test]
fn computed_subscripts_find_their_entries() {
    let parameters = "param p {i in 1..60000} := i; param q {t in 0.7..3 by 0.1} := 1";
    let cases = [
        ("sum {i in 0..10} p[3^i]", 88_573.0),
        ("sum {i in 0..4, b in 6..11} p[b^i]", 43634.0),
        ("sum {i in 1..200} p[sqrt(i * i)] + sum {i in 1..49} p[49 * i / 49]", 21_325.0),
        ("sum {i in 0..15} p[1 + floor(log10(10^i))] + sum {i in 1..9} p[2 + (-1)^i]", 153.0),
        ("sum {t in 0.7..2.9 by 0.1} q[t + 0.1] + q[1]", 24.0),
    ];
    assert_values(parameters, &cases);
}

#[test]
fn data_sections_take_every_layout() {
    let data = "set S; set T; set P dimen 2; set Q within S cross S; set K {1..2}; param name symbolic;
        param a {S, 1..2}; param b {S, 1..2} default 0; param c {1..2, 1..2, 1..2} default 0;
        param u {T}; param v {T}; param w {P};
        data;
        set S := north 'south-east'; set P := (1, 2) (3, *) 4 5; set K[1] := 7, 8; set K[2] := ;
        set Q : north south-east := north - + south-east + +;
        param name := north;
        param a : 1 := north 1 south-east 3 : 2 := north 2 south-east -4e0;
        param b (tr) : north south-east := 1 5 . 2 7 8;
        param c := [*, *, 2] : 1 2 := 1 1 2 2 3 4 [2, 1, *] 1 9;
        param : T : u v := 10 1 2 20 3 .;
        param w default 1 := 3 4 6";
    let cases = [
        ("a[name, 2] + a['south-east', 2]", -2.0),
        ("b['north', 2] + b['south-east', 1]", 7.0),
        ("c[2, 1, 2] * 10 + c[2, 1, 1] + c[1, 1, 1]", 39.0),
        ("sum {t in T} t * u[t] + v[10]", 72.0),
        ("sum {(i, j) in P} w[i, j]", 8.0),
        ("card(Q) + card(K[1]) + card(K[2])", 5.0),
    ];
    assert_values(data, &cases);
}

#[test]
fn commands_run_in_order_and_refresh_what_depends_on_them() {
    let commands = "param n default 2; param p {1..n} default 1; param total := sum {i in 1..n} p[i]; param seen;
        param q {1..4}; set S default {};
        let p[2] := 5; let seen := total; let n := 4;
        for {i in 3..n} { let p[i] := 2 * p[i-1]; if p[i] > 10 then let S := S union {i}; else { printf \"a;b\"; } }
        let q[1] := 1; let {i in 2..4} q[i] := q[i-1] + 1; check {i in 1..n}: p[i] > 0;
        option solver 'x;y'; solve; display p; let n := 1";
    assert_values(commands, &[("seen", 6.0), ("total", 36.0), ("first(S)", 4.0), ("q[4]", 4.0)]);
}

#[test]
fn variables_keep_their_order_bounds_and_starts() {
    let compiled = compile(
        "set S := {'a', 'b'}; var x {i in 0..1, S} >= i, := 3; var y <= 2 >= -2; var none {1..0}; var z {1..3} := y + 1;
         minimize f: y; data; var y := 0.5; let x[1, 'a'] := 2 * y; fix z[1]; fix {i in 2..3} z[i] := i; unfix z[3];",
    );
    let program = &compiled.program;
    let infinity = f64::INFINITY;
    assert_eq!(compiled.values(program.start), [3.0, 3.0, 1.0, 3.0, 0.5, 1.5, 2.0, 3.0]);
    assert_eq!(compiled.values(program.lower), [0.0, 0.0, 1.0, 1.0, -2.0, 1.5, 2.0, -infinity]);
    assert_eq!(compiled.values(program.upper)[3..], [infinity, 2.0, 1.5, 2.0, infinity]);
    assert_eq!([2, 4, 5].map(|index| compiled.names.label(index)), ["x[1,'a']", "y", "z[1]"]);
    let shapes: Vec<_> = compiled.names.blocks().into_iter().map(|block| block.shape).collect();
    assert_eq!(shapes, [vec![2, 2], vec![], vec![0], vec![3]]);
}

#[test]
fn rows_of_one_variable_are_bounds_and_true_ones_are_dropped() {
    let compiled = compile(
        "var x {1..6} := 1; maximize f: x[1]; minimize second: 0;
         s.t. mixed {i in 1..6}: sum {j in 1..6: j < i} -2 * x[j] >= -8;
         subj to never: 1 >= 2;
         range: 5 >= x[2] / 2 + 1 >= 0;
         subject to flipped: 3 <= x[3] * x[4];
         gone {i in 1..2}: x[i]^2 = x[5];
         drop gone[1];",
    );
    let infinity = f64::INFINITY;
    assert!(compiled.maximize);
    assert_eq!(compiled.values(compiled.program.upper)[..3], [4.0, 8.0, infinity]);
    assert_eq!(compiled.values(compiled.program.lower)[..2], [-infinity, -2.0]);
    let labels: Vec<_> = (0..7).map(|row| compiled.names.constraint_label(row)).collect();
    assert_eq!(labels, ["mixed[3]", "mixed[4]", "mixed[5]", "mixed[6]", "never", "flipped", "gone[2]"]);
    let rows = compiled.rows(&[1.0, 2.0, 3.0, 4.0, 5.0, 6.0]);
    assert_eq!(rows[3..], [[-8.0, -30.0, infinity], [1.0, 0.0, infinity], [3.0, 12.0, infinity], [0.0, -1.0, 0.0]]);
}

#[test]
fn a_data_file_follows_the_model_and_a_bad_one_changes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let [good, bad] = ["good.dat", "bad.dat"].map(|name| folder.path().join(name));
    std::fs::write(&good, "param n := 3;\nlet x := n;\nend;\nanything").unwrap();
    std::fs::write(&bad, "param n := 4;\nparam m := 1;").unwrap();
    let mut model = Model::parse("param n; var x; minimize f: n * x; solve;").unwrap();
    assert!(model.read_dat(&bad).unwrap_err().to_string().contains("bad.dat:2:7: `m` is not declared"));
    model.read_dat(&good).unwrap();
    let compiled = model.lower(&[]).unwrap();
    assert_close(compiled.evaluate(&compiled.projected_start()).0, 9.0);
}

#[test]
fn the_examples_in_the_manual_run() {
    let blocks =
        include_str!("../../../docs/model-language.md").split("```").filter_map(|block| block.strip_prefix("ampl"));
    let [fit, data] = blocks.collect::<Vec<_>>()[..] else { panic!("the manual has two examples") };
    let mut model = Model::parse(fit).unwrap();
    model.set("t", vec![0.0, 1.0]).unwrap();
    model.set("y", vec![2.0, 1.0]).unwrap();
    assert_eq!(model.lower(&[]).unwrap().evaluate(&[2.0, 0.0]).0, 1.0);

    let declarations = "param n; set CITY; set ROAD dimen 2; set SITE; param weight {1..n}; param cost {CITY, 1..n};
        param flow {CITY, 1..1}; param load {1..2, 1..2, 1..1}; param east {SITE}; param north {SITE}; var x {1..n};";
    let total = "card(ROAD) + weight[2] + cost['La Paz', 2] + flow['La Paz', 1] + load[1, 2, 1] + north['b']";
    assert_values(&format!("{declarations}{data}"), &[(total, 24.0)]);
}

#[test]
fn a_matrix_file_is_a_model() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("small.qps");
    let text = "NAME small\nROWS\n N cost\n L x\n G single\nCOLUMNS\n x cost 1 x 2\n y x 3 single 2\nRHS\n rhs x 6 single 1\n\
        QUADOBJ\n x x 4\n x y 1\nENDATA\n";
    std::fs::write(&path, text).unwrap();
    let compiled = Model::open(path).unwrap().lower(&[]).unwrap();
    assert_eq!(compiled.evaluate(&[2.0, 5.0]), (20.0, vec![14.0, 2.0]));
    assert_eq!(compiled.rows(&[2.0, 5.0]), [[f64::NEG_INFINITY, 19.0, 6.0]]);
    assert_eq!(compiled.values(compiled.program.lower), [0.0, 0.5]);
}

#[test]
fn a_piecewise_linear_term_is_0_at_0_and_has_its_slopes() {
    let tables = "param n {i in 1..6} := i; param b {k in 1..5} := k; param s {k in 1..6} := 10 * k";
    let cases = [
        ("<<-1, 2; -3, 0.5, 4>> 3", 5.0),
        ("<<-1, 2; -3, 0.5, 4>> (-2) + 1", 3.5),
        ("<<1; 2, 5>> (3, 2)", 5.0),
        ("<<{k in 1..2} b[k]; 0, {k in 1..2} s[k]>> 2.5", 20.0),
        ("sum {i in 1..6} <<{k in 1..2} b[k]; {k in 1..3} s[k]>> i", 10.0 + 30.0 + 60.0 + 90.0 + 120.0 + 150.0),
        ("sum {i in 1..6} <<{k in 1..n[i]-1} b[k]; {k in 1..n[i]} s[k]>> 3", 30.0 + 50.0 + 4.0 * 60.0),
    ];
    assert_values(tables, &cases);
}

#[test]
fn an_interval_gives_bounds() {
    let compiled = compile(
        "param p in (0, 2] := 2; param q in (1..3) := 1; var a in [1, p]; var b {i in 1..2} in interval (-i, Infinity);
         var c >= 0.5, in (0, min(q, 3)) := 1; minimize f: a;",
    );
    assert_eq!(compiled.values(compiled.program.lower), [1.0, -1.0, -2.0, 0.5]);
    assert_eq!(compiled.values(compiled.program.upper), [2.0, f64::INFINITY, f64::INFINITY, 1.0]);
}
