//! exp, log, sin, cos and pow in SIMD lanes, to about one unit in the last place, and their near kin to a few.
//!
//! Each reduces its argument and sums a Taylor series. Lanes outside the reduction's range go to the scalar function
//! one by one, so a lane's result never depends on its neighbours. The reductions need a fused multiply-add, which
//! every vector instruction set here has; without one the scalar functions do everything.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_PI, FRAC_PI_2, LN_2, LOG2_E};

use pulp::Simd;

use super::lanes::{Lanes, MAX_WIDTH, Mask};

/// 1.5 * 2^52. Adding it rounds to a whole number, which then stands in the low bits.
const ROUNDER: f64 = 6_755_399_441_055_744.0;
/// What the f64 constants leave out of ln 2 and of pi / 2.
const LN_2_REST: f64 = 2.319_046_813_846_299_6e-17;
const FRAC_PI_2_REST: [f64; 2] = [6.123_233_995_736_766e-17, -1.497_384_904_859_169_8e-33];

/// Beyond the first, exp(-x) is lost beside 1. Up to the second, exp(x) is far from overflow.
const SATURATED: f64 = 40.0;
const MODERATE: f64 = 700.0;

/// `sign^k / (first + step k)!` for k from 0.
const fn inverse_factorials<const N: usize>(first: usize, step: usize, sign: f64) -> [f64; N] {
    let mut terms = [0.0; N];
    let mut k = 0;
    let mut factor = 1;
    let mut factorial = 1.0;
    while k < N {
        while factor <= first + step * k {
            factorial *= factor as f64;
            factor += 1;
        }
        terms[k] = 1.0 / factorial;
        factorial *= sign;
        k += 1;
    }
    terms
}

/// (exp(r) - 1 - r) / r^2 in r, (r - sin r) / r^3 and (1 - cos r) / r^2 in r^2, and 2 (atanh(s) - s) / s^3 in s^2.
const EXP_SERIES: [f64; 12] = inverse_factorials(2, 1, 1.0);
const SIN_SERIES: [f64; 8] = inverse_factorials(3, 2, -1.0);
const COS_SERIES: [f64; 8] = inverse_factorials(2, 2, -1.0);
const LOG_SERIES: [f64; 10] = {
    let mut terms = [0.0; 10];
    let mut k = 0;
    while k < terms.len() {
        terms[k] = 2.0 / (2 * k + 3) as f64;
        k += 1;
    }
    terms
};

impl<S: Simd> Lanes<S> {
    #[inline(always)]
    pub fn exp(self) -> Self {
        if S::IS_SCALAR {
            return self.map(f64::exp);
        }
        self.exp_of_sum(self.constant(0.0))
    }

    #[inline(always)]
    pub fn ln(self) -> Self {
        if S::IS_SCALAR {
            return self.map(f64::ln);
        }
        self.ln_in_two_parts().0.mended(self.is_positive_normal(), self, self, |x, _| x.ln())
    }

    #[inline(always)]
    pub fn powf(self, exponent: Self) -> Self {
        if S::IS_SCALAR {
            return self.zip(exponent, f64::powf);
        }
        let (high, low) = self.ln_in_two_parts();
        let product = exponent * high;
        let rest = exponent.mul_add(low, exponent.mul_add(high, -product));
        // The logarithm's error is multiplied by the exponent, and whole exponents promise exact results.
        let moderate = exponent.abs().below(8.0) & !((exponent + ROUNDER) - ROUNDER).equals(exponent);
        product.exp_of_sum(rest).mended(self.is_positive_normal() & moderate, self, exponent, f64::powf)
    }

    #[inline(always)]
    pub fn sin(self) -> Self {
        self.sine_after(0.0, |x, _| x.sin())
    }

    #[inline(always)]
    pub fn cos(self) -> Self {
        self.sine_after(1.0, |x, _| x.cos())
    }

    /// exp(x) - 1 = 2^k (exp(r) - 1) + (2^k - 1), which cancels nothing for a small x, where k = 0.
    #[inline(always)]
    pub fn exp_m1(self) -> Self {
        if S::IS_SCALAR {
            return self.map(f64::exp_m1);
        }
        let (k, r) = self.clamp(-SATURATED, MODERATE).exp_reduced(self.constant(0.0));
        let scale = k.power_of_two();
        scale.mul_add(r, scale - 1.0).mended(self.below(MODERATE), self, self, |x, _| x.exp_m1())
    }

    /// ln(u) + (x - (u - 1)) / u with u = 1 + x, where the second term restores what that sum lost.
    #[inline(always)]
    pub fn ln_1p(self) -> Self {
        if S::IS_SCALAR {
            return self.map(f64::ln_1p);
        }
        let u = self + 1.0;
        let (high, low) = u.ln_in_two_parts();
        (high + (low + (self - (u - 1.0)) / u)).mended(u.is_positive_normal(), self, self, |x, _| x.ln_1p())
    }

    /// e / (e + 2) with e = exp(2x) - 1.
    #[inline(always)]
    pub fn tanh(self) -> Self {
        if S::IS_SCALAR {
            return self.map(f64::tanh);
        }
        let e = (self * 2.0).clamp(-SATURATED, SATURATED).exp_m1();
        (e / (e + 2.0)).mended(self.equals(self), self, self, |x, _| x.tanh())
    }

    /// exp(x) = 2^k exp(r), with |r| <= ln(2) / 2.
    #[inline(always)]
    fn exp_of_sum(self, rest: Self) -> Self {
        let (k, near_zero) = self.clamp(-746.0, 710.0).exp_reduced(rest);
        let near_one = near_zero + 1.0;
        // 2^k goes in as two factors, so that overflow and gradual underflow happen in the last product.
        let half = k.mul_add(0.5, ROUNDER) - ROUNDER;
        near_one * half.power_of_two() * (k - half).power_of_two()
    }

    /// k and exp(r) - 1.
    #[inline(always)]
    fn exp_reduced(self, rest: Self) -> (Self, Self) {
        let k = self.mul_add(LOG2_E, ROUNDER) - ROUNDER;
        let r = k.mul_add(-LN_2, self) + k.mul_add(-LN_2_REST, rest);
        (k, (r * r).mul_add(r.series(&EXP_SERIES), r))
    }

    #[inline(always)]
    fn power_of_two(self) -> Self {
        (self + (ROUNDER + 1023.0)).map_bits(|bits| bits << 52)
    }

    /// With x = 2^k (1 + f) and s = f / (2 + f), ln x = k ln 2 + 2 atanh(s). Returns it rounded, and the rest.
    #[inline(always)]
    fn ln_in_two_parts(self) -> (Self, Self) {
        const LEAST: u64 = FRAC_1_SQRT_2.to_bits();
        let shifted = self.map_bits(|bits| bits.wrapping_add(1.0_f64.to_bits() - LEAST));
        let k = shifted.map_bits(|bits| bits >> 52 | ROUNDER.to_bits()) - (ROUNDER + 1023.0);
        let f = shifted.map_bits(|bits| (bits & ((1 << 52) - 1)).wrapping_add(LEAST)) - 1.0;
        let s = f / (f + 2.0);
        // f - s (2 + f) is what the division lost, and 1 / (2 + f) = (1 - s) / 2.
        let lost = (-s).mul_add(f, s.mul_add(-2.0, f));
        let square = s * s;
        let small = (s * square).mul_add(square.series(&LOG_SERIES), (-s).mul_add(lost, lost));
        let whole = k * LN_2;
        let high = s.mul_add(2.0, whole);
        let low = s.mul_add(2.0, whole - high) + k.mul_add(LN_2_REST, k.mul_add(LN_2, -whole)) + small;
        let sum = high + low;
        (sum, (high - sum) + low)
    }

    /// sin(x + quarter_turns pi / 2), from x = k pi / 2 + r.
    #[inline(always)]
    fn sine_after(self, quarter_turns: f64, scalar: fn(f64, f64) -> f64) -> Self {
        if S::IS_SCALAR {
            return self.zip(self, scalar);
        }
        let rounded = self.mul_add(FRAC_2_PI, ROUNDER);
        let k = rounded - ROUNDER;
        let r = k.mul_add(-FRAC_PI_2_REST[1], k.mul_add(-FRAC_PI_2_REST[0], k.mul_add(-FRAC_PI_2, self)));
        let square = r * r;
        let sine = (-r * square).mul_add(square.series(&SIN_SERIES), r);
        let cosine = (-square).mul_add(square.series(&COS_SERIES), 1.0);
        let quadrant = rounded + quarter_turns;
        let even = quadrant.map_bits(|bits| (bits & 1) << 62).equals(0.0);
        let value = even.select(sine, cosine).xor(quadrant.map_bits(|bits| (bits & 2) << 62));
        value.mended(self.abs().below(1e9), self, self, scalar)
    }

    /// Even and odd terms are two chains of multiply-adds, which the processor runs side by side.
    #[inline(always)]
    fn series<const N: usize>(self, terms: &[f64; N]) -> Self {
        let square = self * self;
        let mut even = self.constant(terms[N - 2]);
        let mut odd = self.constant(terms[N - 1]);
        for pair in (0..N / 2 - 1).rev() {
            even = even.mul_add(square, terms[2 * pair]);
            odd = odd.mul_add(square, terms[2 * pair + 1]);
        }
        odd.mul_add(self, even)
    }

    #[inline(always)]
    fn is_positive_normal(self) -> Mask<S> {
        self.at_least(f64::MIN_POSITIVE) & self.below(f64::INFINITY)
    }

    /// Replaces the lanes that are not `sound` by `scalar(a, b)`.
    #[inline(always)]
    fn mended(self, sound: Mask<S>, a: Self, b: Self, scalar: fn(f64, f64) -> f64) -> Self {
        if !(!sound).any() {
            return self;
        }
        let mut values = self.to_array();
        mend(&mut values[..Self::WIDTH], [sound.select(1.0, 0.0).to_array(), a.to_array(), b.to_array()], scalar);
        Self::load(self.simd(), &values)
    }
}

#[cold]
#[inline(never)]
fn mend(values: &mut [f64], [sound, a, b]: [[f64; MAX_WIDTH]; 3], scalar: fn(f64, f64) -> f64) {
    for (lane, value) in values.iter_mut().enumerate().filter(|&(lane, _)| sound[lane] == 0.0) {
        *value = scalar(a[lane], b[lane]);
    }
}
