//! The error functions, all from Weideman's (1994) rational form of the Faddeeva function `w(z) = exp(-z^2) erfc(-iz)`.
//!
//! In the upper half plane, `w(z) = 2 p(Z) d^2 + d / sqrt(pi)`, with `d = 1 / (L - iz)` and `Z = 2 L d - 1`.

use std::f64::consts::FRAC_2_SQRT_PI;

use super::real::Real;

const L: f64 = 5.0;

/// Those of `p`: the Fourier coefficients of `(L^2 + t^2) exp(-t^2)` in `2 atan(t / L)`, from the first on.
#[rustfmt::skip]
const WEIDEMAN: [f64; 38] = [
    2.71428396891465, 2.416879026845074, 1.9890076396674243, 1.5094521582269185,
    1.0527152315862502, 0.6713541612479371, 0.38873029935029707, 0.2022513927899657,
    0.09307036342772869, 0.03690514139458183, 0.01200403917857181, 0.0028379954888527715,
    0.00026505328751793384, -0.00014093138635476923, -7.995847342768109e-5, -1.5320991592456267e-5,
    3.0249371448644552e-6, 2.601437170468199e-6, 4.241084968675529e-7, -1.865853393594469e-7,
    -9.738402061532511e-8, 8.196746339609738e-10, 1.260095771786911e-8, 2.2842095589501813e-9,
    -1.3093174843962542e-9, -5.171233940902199e-10, 1.1546085210401108e-10, 8.887814591429618e-11,
    -8.002633000287965e-12, -1.4180756280838148e-11, 2.2217031867885026e-13, 2.2514671707985924e-12,
    5.938650976031722e-14, -3.670781096324315e-13, -1.5168135301024233e-14, 6.218264567015578e-14,
    1.8593054227499867e-15, -1.0920137269514241e-14,
];

/// Below this `1 - erfc(x)` cancels, and erf is its Taylor series.
const TAYLOR_REACH: f64 = 0.5;

/// erf(x) / x in x^2.
const TAYLOR: [f64; 12] = {
    let mut terms = [0.0; 12];
    let mut numerator = FRAC_2_SQRT_PI;
    let mut k = 0;
    while k < terms.len() {
        terms[k] = numerator / (2 * k + 1) as f64;
        k += 1;
        numerator /= -(k as f64);
    }
    terms
};

#[inline(always)]
pub fn erf<R: Real>(x: R) -> R {
    let rest = erfc_of_size(x);
    let far = x.if_below(0.0, rest - 1.0, -rest + 1.0);
    x.abs().if_below(TAYLOR_REACH, x * (x * x).polynomial(&TAYLOR), far)
}

#[inline(always)]
pub fn erfc<R: Real>(x: R) -> R {
    let rest = erfc_of_size(x);
    x.if_below(0.0, -rest + 2.0, rest)
}

#[inline(always)]
pub fn erfcx<R: Real>(x: R) -> R {
    let value = erfcx_of_size(x);
    if x.may_be_below(0.0) { x.if_below(0.0, (x * x).exp() * 2.0 - value, value) } else { value }
}

#[inline(always)]
fn erfc_of_size<R: Real>(x: R) -> R {
    (-x * x).exp() * erfcx_of_size(x)
}

/// `erfcx(|x|) = w(i |x|)`.
#[inline(always)]
fn erfcx_of_size<R: Real>(x: R) -> R {
    let d = (x.abs() + L).reciprocal();
    let p = (d * (2.0 * L) - 1.0).polynomial(&WEIDEMAN);
    d * (p * d * 2.0 + 0.5 * FRAC_2_SQRT_PI)
}

/// The real and the imaginary part of `w(x + iy)`.
#[inline(always)]
pub fn faddeeva<R: Real>(x: R, y: R) -> [R; 2] {
    // w(-z) for y < 0. Dividing by the sum of the sides first keeps their squares in range.
    let sides = [y.abs() + L, y.if_below(0.0, -x, x)];
    let scale = (sides[0] + x.abs()).reciprocal();
    let unit = [sides[0] * scale, sides[1] * scale];
    let factor = scale / (unit[0] * unit[0] + unit[1] * unit[1]);
    let d = [unit[0] * factor, unit[1] * factor];
    let d = [scale.if_below(VANISHED, scale, d[0]), scale.if_below(VANISHED, scale, d[1])];
    let inner = product(d, at_complex(&WEIDEMAN, [d[0] * (2.0 * L) - 1.0, d[1] * (2.0 * L)]));
    let w = product(d, [inner[0] * 2.0 + 0.5 * FRAC_2_SQRT_PI, inner[1] * 2.0]);
    if !y.may_be_below(0.0) {
        return w;
    }
    // w(z) = 2 exp(-z^2) - w(-z).
    let size = ((y - x) * (y + x)).exp() * 2.0;
    let angle = size.if_below(VANISHED, size, x * y * -2.0);
    [y.if_below(0.0, size * angle.cos() - w[0], w[0]), y.if_below(0.0, size * angle.sin() - w[1], w[1])]
}

/// A factor below this is 0 or as good as 0, in f32 too. What it multiplies may then be undefined.
const VANISHED: f64 = 1e-37;

#[inline(always)]
fn product<R: Real>(a: [R; 2], b: [R; 2]) -> [R; 2] {
    [a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]]
}

/// A real polynomial at a complex point, by Knuth's recurrence, which takes half the products of Horner's.
#[inline(always)]
fn at_complex<R: Real>(coefficients: &[f64], [re, im]: [R; 2]) -> [R; 2] {
    let twice = re * 2.0;
    let minus_norm = -(re * re + im * im);
    let mut last = re.constant(coefficients[coefficients.len() - 1]);
    let mut before = re.constant(0.0);
    for degree in (1..coefficients.len() - 1).rev() {
        (last, before) =
            (last.times_plus(twice, before.times_plus(minus_norm, re.constant(coefficients[degree]))), last);
    }
    [last * re + before * minus_norm + coefficients[0], last * im]
}
