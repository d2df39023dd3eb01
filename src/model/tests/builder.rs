//! Models that are written in Rust.

use super::assert_objective;
use crate::files::Labels;
use crate::model::Builder;

#[test]
fn a_built_model_has_its_objective_bounds_and_constraints() {
    let model = Builder::new();
    let weight = model.parameter("weight", 2.0);
    let top = model.data("top", [6], (1..7).map(f64::from).collect());
    let x = model.variables("x", [6], |[i]| (-1.0, top.at([i]), 2 * i));
    let shift = model.variable("shift", 0, 1, 0.5);
    let pairs = model.sum(0..6, |i| model.sum(i + 1..model.constant(6.0), |j| (x.at([i]) - x.at([j]) / 2.0).exp()));
    model.minimize(weight * pairs - model.sum(0..6, |i| i.if_less(1, shift.log(), x.at([i - 1]).pow(3))));
    model.constrain_each("step", [5], |[i]| x.at([i + 1]).at_least(x.at([i])));
    model.constrain("pin", shift.equals(0.25));

    let mut compiled = model.build().unwrap().lower(&["weight"]).unwrap();
    compiled.rebind(&[("weight", 3.0.into())], &mut None).unwrap();
    assert_objective(&compiled, |x| {
        let pairs: f64 = (0..6).flat_map(|i| (i + 1..6).map(move |j| (x[i] - x[j] / 2.0).exp())).sum();
        3.0 * pairs - x[6].ln() - x[..5].iter().map(|x| x.powi(3)).sum::<f64>()
    });
    assert_eq!(compiled.projected_start(), [0.0, 2.0, 3.0, 4.0, 5.0, 6.0, 0.25]);
    assert_eq!(compiled.rows(&compiled.projected_start())[0], [0.0, 2.0, f64::INFINITY]);
    assert_eq!([compiled.names.label(5), compiled.names.constraint_label(4)], ["x[5]", "step[4]"]);
}

#[test]
fn an_expression_that_is_used_twice_is_lowered_once() {
    let model = Builder::new();
    let x = model.variable("x", 0.0, 1.0, 0.5);
    model.minimize((0..500).fold(x, |value, _| 0.5 * value + value.cos()));
    assert_objective(&model.build().unwrap().lower(&[]).unwrap(), |x| (0..500).fold(x[0], |v, _| 0.5 * v + v.cos()));
}

#[test]
fn mistakes_are_errors() {
    let refusal = |write: &dyn Fn(&Builder)| {
        let model = Builder::new();
        let x = model.variables("x", [3], |_| (0.0, 1.0, 0.0));
        model.minimize(model.sum(0..3, |i| x.at([i + 1])));
        write(&model);
        model.build().and_then(|model| model.lower(&[])).unwrap_err().to_string()
    };
    assert_eq!(refusal(&|_| ()), "`x[3]` is out of range: `x` is indexed over {0..2}");
    assert_eq!(refusal(&|model| _ = model.parameter("x", 1.0)), "`x` is already declared, as a variable");
    assert_eq!(refusal(&|model| model.maximize(model.constant(1.0))), "the model already has an objective");
    assert!(refusal(&|model| _ = model.data("d", [2], vec![1.0])).starts_with("`d`: 1 values"));
    assert!(refusal(&|model| _ = model.constant(1.0) + Builder::new().constant(1.0)).contains("used in another"));
}
