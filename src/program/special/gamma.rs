//! The gamma function and its relatives, from Stirling's series at a shifted argument, and by reflection below 0.

use std::f64::consts::PI;

use super::real::Real;

/// From here on, the first term that the series leave out is below rounding.
const SHIFT: usize = 10;

/// B2, B4 and so on.
const BERNOULLI: [f64; 8] =
    [1.0 / 6.0, -1.0 / 30.0, 1.0 / 42.0, -1.0 / 30.0, 5.0 / 66.0, -691.0 / 2730.0, 7.0 / 6.0, -3617.0 / 510.0];

/// (ln(2 pi) - 1) / 2.
const STIRLING_CONSTANT: f64 = 0.418_938_533_204_672_7;

#[inline(always)]
pub fn gamma<R: Real>(x: R) -> R {
    let (logarithm, divisor) = of_size(x);
    let value = logarithm.exp() / divisor;
    if !x.may_be_below(0.0) {
        return value;
    }
    // gamma(x) gamma(-x) = -pi / (x sin(pi x)).
    let whole = nearest_whole(x);
    let parity = (whole * 0.5).floor() * 4.0 - whole * 2.0 + 1.0;
    x.if_below(0.0, (-logarithm).exp() * (divisor / x) * -PI / (angle_from_whole(x).sin() * parity), value)
}

/// ln |gamma(x)|.
#[inline(always)]
pub fn log_gamma<R: Real>(x: R) -> R {
    let (logarithm, divisor) = of_size(x);
    let value = logarithm - divisor.ln();
    if !x.may_be_below(0.0) {
        return value;
    }
    x.if_below(0.0, (divisor / x * -PI).ln() - angle_from_whole(x).sin().abs().ln() - logarithm, value)
}

/// `gamma(|x|)`, as `exp(logarithm) / divisor`.
#[inline(always)]
fn of_size<R: Real>(x: R) -> (R, R) {
    let size = x.abs();
    let mut rising = size;
    for step in 1..SHIFT {
        rising = rising * (size + step as f64);
    }
    let y = size.if_below(SHIFT as f64, size + SHIFT as f64, size);
    let inverse = y.reciprocal();
    let series = inverse * (inverse * inverse).polynomial(&stirling_series(-1));
    ((y - 0.5) * (y.ln() - 1.0) + (series + STIRLING_CONSTANT), size.if_below(SHIFT as f64, rising, x.constant(1.0)))
}

/// The derivative of this order of the digamma function. Below 0, it is NaN past the third.
#[inline(always)]
pub fn polygamma<R: Real>(order: u8, x: R) -> R {
    let n = i32::from(order);
    let start = x.if_below(0.0, -x + 1.0, x);
    let y = start + SHIFT as f64;
    let inverse = y.reciprocal();
    let scale = factorial(n);
    let series = (inverse * inverse).polynomial(&stirling_series(n));
    let mut sum = power(inverse, n + 1) * (inverse * series + 0.5 * scale);
    for step in (0..SHIFT).rev() {
        sum = sum + power((start + step as f64).reciprocal(), n + 1) * scale;
    }
    sum = sum + if n == 0 { -y.ln() } else { power(inverse, n) * factorial(n - 1) };
    let value = if n % 2 == 0 { -sum } else { sum };
    if !x.may_be_below(0.0) {
        return value;
    }
    // digamma(x) = digamma(1 - x) - pi cot(pi x).
    let angle = angle_from_whole(x);
    let cotangent = angle.cos() / angle.sin();
    let square = cotangent * cotangent;
    let derivative = match order {
        0 => cotangent,
        1 => -(square + 1.0),
        2 => (square + 1.0) * cotangent * 2.0,
        3 => (square + 1.0) * (square * -6.0 - 2.0),
        _ => x.constant(f64::NAN),
    };
    x.if_below(0.0, -sum - derivative * PI.powi(n + 1), value)
}

/// `B(2k) (2k + order - 1)! / (2k)!` for k from 1. The order -1 is the logarithm of gamma.
#[inline(always)]
fn stirling_series(order: i32) -> [f64; BERNOULLI.len()] {
    let mut terms = BERNOULLI;
    for (term, k) in terms.iter_mut().zip(1..) {
        *term *= match order {
            -1 => 1.0 / f64::from(2 * k * (2 * k - 1)),
            _ => (0..order).map(|step| f64::from(2 * k + step)).product::<f64>() * (1.0 / f64::from(2 * k)),
        };
    }
    terms
}

/// pi times the distance from the nearest whole number, which is exactly 0 at a pole.
#[inline(always)]
fn angle_from_whole<R: Real>(x: R) -> R {
    (x - nearest_whole(x)) * PI
}

#[inline(always)]
fn nearest_whole<R: Real>(x: R) -> R {
    let below = x.floor();
    (x - below).if_below(0.5, below, below + 1.0)
}

fn factorial(n: i32) -> f64 {
    (1..=n).map(f64::from).product()
}

#[inline(always)]
fn power<R: Real>(base: R, exponent: i32) -> R {
    let mut power = base;
    for _ in 1..exponent {
        power = power * base;
    }
    power
}
