//! Bessel functions of low whole order: by Miller's backward recurrence near 0, and by Hankel's expansion beyond.

use std::f64::consts::{FRAC_1_SQRT_2, PI};

use super::real::Real;

/// Where the two methods meet. The least term of Hankel's expansion is about `exp(-2x)`.
const REACH: f64 = 20.0;
/// The order from which the recurrence starts: there, J is below rounding for any x within reach.
const FIRST_ORDER: u8 = 52;
/// At the end of the reach, the next term is below rounding.
const HANKEL_TERMS: u8 = 24;

/// `J(order, x)`.
#[inline(always)]
pub fn bessel_j<R: Real>(order: u8, x: R) -> R {
    let size = x.abs();
    let [even, odd] = hankel(order, size, -1.0);
    // The phase is x - pi / 4, less a quarter turn for each order.
    let (sine, cosine) = (size.sin(), size.cos());
    let mut phase = [(cosine + sine) * FRAC_1_SQRT_2, (sine - cosine) * FRAC_1_SQRT_2];
    for _ in 0..order {
        phase = [phase[1], -phase[0]];
    }
    let far = (even * phase[0] - odd * phase[1]) / (size * (0.5 * PI)).sqrt();
    joined(order, x, -1.0, far)
}

/// `exp(-|x|) I(order, x)`.
#[inline(always)]
pub fn scaled_bessel_i<R: Real>(order: u8, x: R) -> R {
    let [even, odd] = hankel(order, x.abs(), 1.0);
    joined(order, x, 1.0, (even - odd) / (x.abs() * (2.0 * PI)).sqrt())
}

/// `I(order, x)`.
#[inline(always)]
pub fn bessel_i<R: Real>(order: u8, x: R) -> R {
    // In two factors, since the product is finite a little longer than exp(|x|).
    let root = (x.abs() * 0.5).exp();
    scaled_bessel_i(order, x) * root * root
}

/// The function everywhere, given its value at `|x|` beyond the reach. `sign` is -1 for J, and 1 for I.
#[inline(always)]
fn joined<R: Real>(order: u8, x: R, sign: f64, far: R) -> R {
    let size = x.abs();
    let value = if size.may_be_below(REACH) { size.if_below(REACH, miller(order, size, sign), far) } else { far };
    if order % 2 == 1 { x.if_below(0.0, -value, value) } else { value }
}

/// The recurrence runs on `f(k) = J(k) k! / (x / 2)^k`, which stays in range as x goes to 0.
///
/// It is normalised by `J(0) + 2 J(2) + 2 J(4) + ... = 1`, or by `I(0) + 2 I(1) + 2 I(2) + ... = exp(x)`.
#[inline(always)]
fn miller<R: Real>(order: u8, x: R, sign: f64) -> R {
    let half = x * 0.5;
    let square = half * half * sign;
    let mut above = x.constant(0.0);
    let mut own = x.constant(1.0);
    let mut sum = above;
    let mut wanted = own;
    for k in (1..=FIRST_ORDER).rev() {
        let counts = sign > 0.0 || k % 2 == 0;
        let step = half * (1.0 / f64::from(k));
        sum = if counts { sum + own } else { sum } * step;
        if k <= order {
            wanted = if k == order { own } else { wanted } * step;
        }
        (own, above) = (above.times_plus(square * (1.0 / (f64::from(k) * f64::from(k + 1))), own), own);
    }
    (if order == 0 { own } else { wanted }) / (own + sum * 2.0)
}

/// The sums of the even and of the odd terms of Hankel's expansion, which alternate if `sign` is -1.
#[inline(always)]
fn hankel<R: Real>(order: u8, x: R, sign: f64) -> [R; 2] {
    let inverse = x.reciprocal();
    let square = inverse * inverse * sign;
    let mut coefficients = [[1.0; HANKEL_TERMS as usize / 2]; 2];
    let mut coefficient = 1.0;
    for k in 1..HANKEL_TERMS {
        let odd = f64::from(2 * k - 1);
        coefficient *= (4.0 * f64::from(order) * f64::from(order) - odd * odd) * (0.125 / f64::from(k));
        coefficients[usize::from(k % 2)][usize::from(k / 2)] = coefficient;
    }
    [square.polynomial(&coefficients[0]), inverse * square.polynomial(&coefficients[1])]
}
