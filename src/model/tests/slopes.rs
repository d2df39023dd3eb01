//! Derivatives where the chain rule meets 0 times infinity, against those of an equal expression where it does not.

use std::sync::Arc;

use super::compile;
use crate::cpu::{self, Jacobian};
use crate::program::{FullReduction, Program, Source, Stage, Unary};

const DIRECTION: [f64; 2] = [0.3, -0.7];

/// At `a = 2` and `b = 3`: the gradient, the slope along a direction by forward differentiation, the Hessian times that
/// direction, and the sparse Hessian.
fn derivatives(formula: &str) -> Vec<f64> {
    let compiled = compile(&format!(
        "param dose {{i in 1..9}} := i - 1; var a; var b; minimize f: sum {{i in 1..9}} (({formula}) - 1)^2 + a * b;"
    ));
    let program = &compiled.program;
    let x = vec![2.0, 3.0];
    let mut found = compiled.evaluate(&x).1;
    found.push(slope_forwards(program, &x));
    found.extend(hessian_product(program, &x));

    let gradient = program.gradient();
    let hessian = Jacobian::new(&gradient.graph, &gradient.stages, program.variables, gradient.vectors[1], 10_000);
    let mut hessian = hessian.unwrap().unwrap();
    hessian.update(&x);
    found.extend((0..2).flat_map(|row| hessian.rows().row(row)).map(|(_, value)| value));
    found
}

fn hessian_product(program: &Program, x: &[f64]) -> Vec<f64> {
    let mut product = program.hessian_product();
    product.graph.set_values(product.vectors[0], Arc::new(x.to_vec()));
    product.graph.set_values(product.vectors[1], Arc::new(DIRECTION.to_vec()));
    cpu::evaluate(&mut product.graph, &product.stages);
    product.graph.values(product.vectors[2]).unwrap().to_vec()
}

fn slope_forwards(program: &Program, x: &[f64]) -> f64 {
    let mut graph = program.graph.clone();
    let values = graph.array(program.terms.len(), Source::Variable);
    let direction = graph.known_array(DIRECTION.to_vec(), Source::Constant);
    let mut tangents = [(program.variables, direction)].into_iter().collect();
    let mut stages = program.objective_stages();
    for (index, term) in program.terms.iter().enumerate() {
        let reductions = vec![FullReduction::sum(term.value, values, index)];
        stages.push(Stage { reductions, ..Stage::over(&term.extents) });
    }
    let stages: Vec<_> = stages.iter().map(|stage| graph.with_tangents(stage, &mut tangents)).collect();
    graph.set_values(program.variables, Arc::new(x.to_vec()));
    cpu::evaluate(&mut graph, &stages);
    graph.values(tangents[&values]).unwrap().iter().sum()
}

#[track_caller]
fn assert_same_derivatives(formula: &str, plain: &str) {
    let found = derivatives(formula);
    let expected = derivatives(plain);
    let is_close = |(found, expected): (&f64, &f64)| (found - expected).abs() <= 1e-10 * (1.0 + expected.abs());
    assert!(found.iter().zip(&expected).all(is_close), "{formula}: {found:?} is not {expected:?}");
}

#[test]
fn data_that_is_zero_or_infinite_leaves_the_slope_of_the_limit() {
    for (formula, limit) in [
        ("1 / (1 + (a / dose[i])^b)", "0"),
        ("1 / (1 + (dose[i] / a)^(b / 4))", "1"),
        ("1 / (1 + (dose[i] / a)^-b)", "0"),
        ("(a / dose[i])^-b", "0"),
        ("b / (1 + 10^(b * (a - log10(dose[i]))))", "0"),
        ("b * exp(-a / dose[i])", "0"),
        ("b * erf(a / dose[i])", "b"),
        ("b * atan(a / dose[i])", "b * 2 * atan(1)"),
        ("b + sqrt(1 - exp(-a * dose[i]))", "b"),
        ("sqrt((a * dose[i])^b)", "0"),
        ("b + dose[i] * sqrt(a - 2 + dose[i])", "b"),
    ] {
        assert_same_derivatives(formula, &format!("if i = 1 then {limit} else {formula}"));
    }
}

#[test]
fn a_root_of_a_clipped_value_has_no_slope() {
    assert_same_derivatives("b * sqrt(max(a - i + 0.5, 0))", "if i <= 2 then b * sqrt(a - i + 0.5)");
    assert_same_derivatives("(b * max(a - i + 0.5, 0))^(1 / b)", "if i <= 2 then (b * (a - i + 0.5))^(1 / b)");
    assert_same_derivatives("b * acos(min(i / a / 2.2, 1))", "if i <= 4 then b * acos(i / a / 2.2)");
    assert_same_derivatives("b * sqrt(if i < a then a - i)", "if i = 1 then b * sqrt(a - i)");
}

#[test]
fn an_overflow_in_a_flat_tail_has_no_slope() {
    // The exponents pass where the slopes underflow, where the tangents overflow, and where the values do.
    for z in ["(177 * dose[i] + a - 2)", "(a * 45 * dose[i]^2 + b - 3)"] {
        let near = |formula: &str| format!("if i = 1 then {}", formula.replace('z', z));
        for formula in ["b / (1 + exp(z))", "b * exp(-exp(z))", "b / cosh(z)^2", "b / expm1(z + 1)"] {
            assert_same_derivatives(&formula.replace('z', z), &near(formula));
        }
        for (formula, tail) in [
            ("log(1 + exp(z))", "z"),
            ("log1p(exp(z))", "z"),
            ("log(cosh(z))", "z - log(2)"),
            ("log(exp(z) + exp(-z) + 2)", "z"),
            ("log(1 / (1 + exp(z)))", "-z"),
        ] {
            // A square hides the exponentials from the logarithm.
            let plain = near(&formula.replace("exp(z)", "exp(z / 2)^2").replace("cosh(z)", "sqrt(cosh(z)^2)"));
            assert_same_derivatives(&formula.replace('z', z), &format!("{plain} else {}", tail.replace('z', z)));
        }
    }
}

#[test]
fn a_zero_that_a_variable_passes_through_hides_no_slope() {
    for formula in ["sqrt(a - 2)^2", "sqrt(a - 2) * sqrt(b - 3)", "1 / (1 + exp(b) / (a - 2))"] {
        let slope = derivatives(formula)[0];
        assert!(slope.is_nan(), "{formula}: {slope}");
    }
}

#[test]
fn a_residual_of_zero_behind_a_branch_keeps_its_curvature() {
    assert_same_derivatives("if a > 0 then a * b - 5 else 0", "a * b - 5");
    assert_same_derivatives("max(exp(a * b - 6), 0)", "exp(a * b - 6)");
}

#[test]
fn the_special_functions_have_the_slopes_and_curvatures_of_their_differences() {
    let names = Unary::FUNCTIONS.iter().filter(|(_, operation)| matches!(operation, Unary::Special(_)));
    let of_two = ["faddeeva_re(z, b - 2.5)", "faddeeva_im(z, b * 9)", "faddeeva_re(z, -b / 4)", "voigt(z, a, b / 2)"];
    for formula in names.map(|(name, _)| format!("{name}(z)")).chain(of_two.map(String::from)) {
        for z in ["a * b / 7", "-a * b / 2.6", "a * b * 4", "a * b * 11"] {
            let model = compile(&format!("var a; var b; minimize f: {};", formula.replace('z', z)));
            let at = |step: f64| model.evaluate(&[2.0 + step * DIRECTION[0], 3.0 + step * DIRECTION[1]]);
            let step = 1e-6;
            let [(below, lower), (value, gradient), (above, upper)] = [-step, 0.0, step].map(at);
            let slope = gradient[0] * DIRECTION[0] + gradient[1] * DIRECTION[1];
            let is_close = |found: f64, difference: f64| {
                (found - difference / (2.0 * step)).abs() <= 1e-6 * (found.abs() + value.abs()) + 1e-100
            };
            assert!(is_close(slope, above - below), "the slope of {formula} at {z}");
            let product = hessian_product(&model.program, &[2.0, 3.0]);
            assert!((0..2).all(|i| is_close(product[i], upper[i] - lower[i])), "the curvature of {formula} at {z}");
        }
    }
}

#[test]
fn a_voigt_profile_with_no_gaussian_width_has_the_derivatives_of_a_lorentzian() {
    let lorentzian = "b / (4 * atan(1)) / ((dose[i] - a)^2 + b^2)";
    assert_same_derivatives("voigt(dose[i] - a, 0, b)", lorentzian);
    assert_same_derivatives("voigt(dose[i] - a, 1e-6, b)", lorentzian);
}
