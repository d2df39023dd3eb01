use crate::derivatives::Functions;
use crate::linalg::{Kkt, Matrix, Rows, largest, moved};
use crate::model::Model;
use crate::termination::KktCheck;

fn with_functions<T>(text: &str, work: impl FnOnce(&mut Functions) -> T) -> T {
    let program = Model::parse(text).unwrap().lower(&[]).unwrap().program;
    work(&mut Functions::new(&program).unwrap())
}

#[test]
fn only_polynomials_count_as_quadratic_programs() {
    let cases = [
        ("(x - y)^2 / 3 + x * y", "2 * x - y", true),
        ("(sum {i in 1..9} (i * x + y))^2", "x + y", true),
        ("x^3", "x + y", false),
        ("abs(x)", "x + y", false),
        ("if x > 0 then x else y", "x + y", false),
        ("x", "x * y", false),
        ("x", "x / y", false),
    ];
    for (objective, row, expected) in cases {
        let text = format!("var x; var y; minimize f: {objective}; s.t. c: {row} <= 1;");
        assert_eq!(with_functions(&text, |functions| functions.is_quadratic()), expected, "{text}");
    }
}

#[test]
fn each_kkt_condition_is_needed_in_any_units() {
    for (unit, tol) in [(1.0, Some(1e-6)), (1.0, None), (1e-12, None), (1e12, None)] {
        let text = format!("var x; var y; minimize f: {unit} * (x^2 + y^2); s.t. c: 2 <= x + y <= 4;");
        let passes = |x: [f64; 2], y: f64| {
            with_functions(&text, |functions| {
                KktCheck::new(tol, &[0.0; 2]).check(functions, &x, &[unit * y]).unwrap().passes()
            })
        };
        assert!(passes([1.0, 1.0], -2.0));
        assert!(!passes([0.9999, 0.9999], -1.9998), "infeasible");
        assert!(!passes([1.0001, 0.9999], -2.0), "not stationary");
        assert!(!passes([1.0001, 1.0001], -2.0002), "not complementary");
        assert!(!passes([2.0, 2.0], -4.0), "on the upper side with the sign of the lower");
    }
}

#[test]
fn a_huge_variable_excuses_no_other() {
    let text = "var x; var y; var z; minimize f: (z - 1)^2 - x; s.t. c: x - 3 * y + z = 1;";
    for (start, x) in [([0.0; 3], [3e25, 1e25, 1.0]), ([1e25; 3], [0.0, 0.0, 1.0])] {
        assert!(!with_functions(text, |functions| KktCheck::new(None, &start)
            .check(functions, &x, &[0.0])
            .unwrap()
            .passes()));
    }
}

#[test]
fn the_newton_equations_are_solved_only_towards_a_minimum() {
    let matrix = |starts: &[usize], values: &[f64]| {
        let mut matrix = Matrix::empty(starts.len() - 1);
        matrix.assign(Rows { starts, columns: &[0, 1], values }, |_, _, value| Some(value));
        matrix
    };
    // The Hessian is diag(3, -1), which is convex along the constraint x + y = s and not across it.
    let hessian = matrix(&[0, 1, 2], &[3.0, -1.0]);
    let jacobian = matrix(&[0, 2], &[1.0, 1.0]);
    let mut kkt = Kkt::new(&hessian, &jacobian).unwrap();
    assert!(!kkt.factorize([&hessian, &jacobian], 1.0, vec![0.0, 0.0, 1e-3], 1e-14));
    assert!(kkt.factorize([&hessian, &jacobian], 1.0, vec![0.0, 0.0, f64::INFINITY], 1e-14));
    let step = kkt.solve(&[7.0, 2.0, 0.0], &[1.0]);
    assert!(largest(moved(&[step.v, step.y].concat(), -1.0, &[2.0, -1.0, 0.0, 1.0])) < 1e-12);
}
