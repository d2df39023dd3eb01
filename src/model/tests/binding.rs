//! Bound arrays, and inputs that are replaced after lowering.

use super::{Model, assert_objective};
use crate::data::Data;

const SPARSE: &str = "param m integer >= 1; param n integer; set E within {1..m, 0..n-1}; param A {E}; param b {1..m};
    var x {0..n-1}; minimize f: sum {i in 1..m} (sum {(i, j) in E} A[i, j] * x[j] - b[i])^2;";

fn with(text: &str, data: impl IntoIterator<Item = (&'static str, Data)>) -> Model {
    let mut model = Model::parse(text).unwrap();
    data.into_iter().for_each(|(name, data)| model.set(name, data).unwrap());
    model
}

fn refusal(model: &Model, inputs: &[&str]) -> String {
    model.lower(inputs).unwrap_err().to_string()
}

fn sparse() -> Data {
    Data::sparse(3, 2, [(0, 1, 2.0), (2, 0, 3.0), (2, 1, 4.0)]).unwrap()
}

#[test]
fn sparse_and_dense_matrices_fit_sparse_and_dense_parameters() {
    let dense_model = "param m; param n; set I := 1..m; param A {I, 1..n}; param b {I};
        var x {1..n}; minimize f: sum {i in I} (sum {j in 1..n} A[i, j] * x[j] - b[i])^2;";
    for text in [SPARSE, dense_model] {
        for matrix in [sparse(), Data::dense(&[3, 2], vec![0.0, 2.0, 0.0, 0.0, 3.0, 4.0]).unwrap()] {
            let column = Data::dense(&[3, 1], vec![1.0, 2.0, 3.0]).unwrap();
            let compiled = with(text, [("A", matrix), ("b", column)]).lower(&[]).unwrap();
            assert_objective(&compiled, |x| (2.0 * x[1] - 1.0).powi(2) + 4.0 + (3.0 * x[0] + 4.0 * x[1] - 3.0).powi(2));
        }
    }
}

#[test]
fn a_set_value_overrides_definitions_data_and_commands() {
    let text = "param a := 1; param b; param c; var x; minimize f: a + b + c; data; param b := 1; let c := 1;";
    let model = with(text, [("a", 10.0.into()), ("b", 20.0.into()), ("c", 30.0.into())]);
    assert_eq!(model.lower(&[]).unwrap().evaluate(&[0.0]).0, 60.0);
}

#[test]
fn data_that_does_not_fit_is_named() {
    let short = with(SPARSE, [("A", sparse()), ("b", vec![1.0; 2].into())]);
    assert!(
        refusal(&short, &[]).contains("`b` is a vector of length 3 in the model, but its data is a vector of length 2")
    );
    let flat = with(SPARSE, [("A", vec![1.0; 6].into())]);
    assert!(refusal(&flat, &[]).contains("`A` is an array with 2 subscripts in the model, but its data is a vector"));
    let wide = with(SPARSE, [("n", 5.0.into()), ("A", sparse())]);
    assert!(refusal(&wide, &[]).contains("shape 3 x 5 in the model, but its data is an array of shape 3 x 2"));
    let holed = with(SPARSE, [("A", sparse()), ("b", vec![1.0, f64::NAN, 1.0].into())]);
    assert!(refusal(&holed, &[]).contains("the data for `b[2]` is NaN"));
    assert!(holed.lower(&["b"]).is_ok());
    assert!(refusal(&with(SPARSE, [("m", 0.5.into())]), &[]).contains("`m` is 0.5, but is declared `integer`"));

    let mut model = Model::parse("param weight; var x; minimize f: x;").unwrap();
    assert_eq!(
        model.set("wieght", 1.0).unwrap_err().to_string(),
        "the model has no parameter `wieght`; did you mean `weight`?"
    );
    assert_eq!(model.set("x", 1.0).unwrap_err().to_string(), "`x` is a variable, not a parameter");
}

#[test]
fn rebinding_an_input_equals_lowering_again() {
    let text = "param T; param y {1..T}; param w; param peak := max {k in 1..T} y[k];
        param run {k in 1..T} := if k = 1 then y[1] else run[k-1] + y[k]; param late {k in 1..T} default w * k;
        var a <= peak, := peak / 2; var x {k in 1..T} >= -y[k]; var held;
        minimize f: w * sum {k in 1..T: y[k] > 0.3} (a * log(y[k]) + late[k] * x[k] - run[k])^2;
        s.t. cap {k in 1..T}: 2 * x[k] <= y[k] + w; s.t. floor: a >= 0; s.t. pair {k in 2..T}: x[k] + a >= run[k];
        let x[2] := peak; let late[3] := 7; fix held := w;";
    let data = |seed: usize| [("y", super::scattered(seed)[..20].to_vec().into()), ("w", (seed as f64).into())];
    let mut rebound = with(text, data(20)).lower(&["y", "w"]).unwrap();
    assert_eq!([&rebound.inputs[0].shape[..], &rebound.inputs[1].shape], [&[20][..], &[]]);
    rebound.rebind(&data(30), &mut None).unwrap();
    let fresh = with(text, data(30)).lower(&[]).unwrap();
    let x = super::scattered(22);
    let [found, expected] = [&rebound, &fresh].map(|compiled| {
        let program = &compiled.program;
        let (value, gradient) = compiled.evaluate(&x);
        let arrays = [program.lower, program.upper, program.start].map(|array| compiled.values(array));
        [vec![value], gradient, arrays.concat(), compiled.rows(&x).concat()].concat()
    });
    assert_eq!(found.len(), expected.len());
    found.into_iter().zip(expected).filter(|(a, b)| a != b).for_each(|(a, b)| super::assert_close(a, b));
    assert!(rebound.rebind(&[("y", vec![1.0; 3].into())], &mut None).unwrap_err().to_string().contains("length 20"));
}

#[test]
fn an_input_cannot_decide_structure() {
    let model = with("param n; param m := n + 1; var x {1..m}; minimize f: x[1];", [("n", 3.0.into())]);
    assert!(refusal(&model, &["n"]).contains("cannot depend on `n`"));
}

#[test]
fn an_explanation_reads_the_present_inputs() {
    let mut compiled = with(SPARSE, [("A", sparse()), ("b", vec![1.0; 3].into())]).lower(&["A", "b"]).unwrap();
    compiled.rebind(&[("A", Data::sparse(3, 2, [(2, 0, f64::NAN)]).unwrap())], &mut None).unwrap();
    assert!(compiled.explain_not_finite(&[1.0, 1.0]).contains("`A[i, j]` is NaN (with i = 3, j = 0)"));
}
