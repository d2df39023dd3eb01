//! The formulas against the C library and against mpmath, and the measure of accuracy that both back ends meet.

use super::{Special, faddeeva};

/// The error that is allowed, in roundings of the value and of the argument.
const UNITS: f64 = 64.0;

/// Whether `found` is the function's value, but for [`UNITS`] roundings of size `epsilon`, and numbers below `smallest`.
pub fn is_accurate(function: Special, x: f64, found: f64, epsilon: f64, smallest: f64) -> bool {
    let expected = match function {
        Special::BesselJ(order) if x.is_finite() => libm::jn(order.into(), x),
        _ => function.apply(x),
    };
    let nudge = 1e-9;
    let sensitivity = match function {
        // Far out, a nudge is many periods.
        Special::BesselJ(_) if x.abs() > 1.0 => x.abs().sqrt(),
        _ => ((function.apply(x * (1.0 - nudge)) - function.apply(x)) / nudge).abs(),
    };
    // The logarithm is as accurate as gamma itself.
    let size = if function == Special::LogGamma { expected.abs().max(1.0) } else { expected.abs() };
    is_near(found, expected, UNITS * epsilon * (size + sensitivity.max(0.0)) + smallest, smallest)
}

/// The same for the real part of `w(x + iy)`, which is part 0, or the imaginary one. Errors are relative to `|w|`.
pub fn is_accurate_part(part: usize, [x, y]: [f64; 2], found: f64, epsilon: f64, smallest: f64) -> bool {
    let w = faddeeva(x, y);
    let growth = if y < 0.0 { (y * y - x * x).exp() * (x * x + y * y) } else { 0.0 };
    let allowed = UNITS * epsilon * (w[0].hypot(w[1]) + growth.max(0.0)) + smallest;
    // Where the phase of exp(-z^2) is lost, so is the value.
    (y < 0.0 && (x * y).abs() * epsilon > 0.01) || growth * smallest > 1.0 || is_near(found, w[part], allowed, smallest)
}

/// A pole may be infinite or NaN, and so may what is nearly out of range.
fn is_near(found: f64, expected: f64, allowed: f64, smallest: f64) -> bool {
    match found.is_finite() {
        true => expected.is_finite() && (found - expected).abs() <= allowed,
        false => expected.is_nan() || expected.abs() * smallest > 1.0,
    }
}

#[test]
fn the_formulas_agree_with_the_c_library() {
    let random = &mut fastrand::Rng::with_seed(1);
    let functions = [Special::Erf, Special::Erfc, Special::Gamma, Special::LogGamma];
    for function in functions.into_iter().chain((0..4).map(Special::BesselJ)) {
        for _ in 0..5000 {
            let signed = 2.0 * random.f64() - 1.0;
            for x in [3.0 * signed, 30.0 * signed, signed * 10_f64.powf(12.0 * random.f64() - 8.0)] {
                let found = function.formula(x);
                assert!(
                    is_accurate(function, x, found, f64::EPSILON, f64::MIN_POSITIVE),
                    "{function:?}({x}) = {found}"
                );
            }
        }
    }
}

#[test]
fn the_other_formulas_agree_with_mpmath() {
    let points = [-7.25, -0.375, 1e-5, 1.5, 19.5, 20.5, 600.0];
    #[rustfmt::skip]
    let values = [
        (Special::Erfcx, [1.3447256865019581e23, 1.61612865628106, 0.9999887163083283, 0.3215854164543175,
            0.028894903811938218, 0.02748881515193487, 0.0009403146665906291]),
        (Special::Polygamma(0), [5.189977214956288, 1.2139579020901001, -100000.57719921567, 0.03648997397857652,
            2.944554343425595, 2.9958363947076467, 6.396096090401396]),
        (Special::Polygamma(1), [19.61035453929327, 10.512294284151519, 10000000001.644909, 0.9348022005446793,
            0.05261944121365593, 0.04998959242996099, 0.001668056327160065]),
        (Special::BesselI(0), [212.5583411627976, 1.0354664501283921, 1.000000000025, 1.646723189772891,
            26760525.339838766, 70922869.83431701, 6.1463054039368444e258]),
        (Special::ScaledBesselI(1), [-0.14011851895630761, -0.1311452872523613, 4.999950000312499e-6,
            0.21903938742092569, 0.08857608609431485, 0.08647411349408725, 0.016276565868339667]),
    ];
    for (function, values) in values {
        for (x, expected) in points.into_iter().zip(values) {
            let found = function.apply(x);
            assert!((found / expected - 1.0).abs() < 2e-14, "{function:?}({x}) = {found}, not {expected}");
        }
    }
    for [x, y, re, im] in [
        [0.0, 0.0, 1.0, 0.0],
        [0.001, 0.001, 0.9988716223354113, 0.0011263806715998664],
        [1.5, 0.25, 0.16577409675550211, 0.4061884824018252],
        [-4.0, 0.0, 1.1253517471925912e-7, -0.14595358990015278],
        [6.0, 0.001, 1.6375340027605324e-5, 0.09539620611327662],
        [-3.0, 9.0, 0.056230777049874434, -0.018540057956101225],
        [2000.0, 5.0, 7.05232836189645e-7, 0.0002820930639529887],
        [1.0, -2.0, -26.476058778199207, -30.30857111674331],
        [-5.0, -0.5, -0.011900325512477153, -0.11397271859768673],
        [f64::INFINITY, 1.0, 0.0, 0.0],
    ] {
        let w = faddeeva(x, y);
        assert!((w[0] - re).hypot(w[1] - im) <= 4e-15 * re.hypot(im), "w({x}, {y}) = {w:?}");
    }
}
