//! The numbers on which a special function is written: an f64, a SIMD vector, or a value in a shader.

use std::ops::{Add, Div, Mul, Neg, Sub};

/// The four operations, with a `T` on the right.
pub trait Field<T>:
    Sized + Add<T, Output = Self> + Sub<T, Output = Self> + Mul<T, Output = Self> + Div<T, Output = Self>
{
}

impl<R, T> Field<T> for R where R: Add<T, Output = R> + Sub<T, Output = R> + Mul<T, Output = R> + Div<T, Output = R> {}

/// A formula cannot branch on one of these. It computes both sides, and selects.
pub trait Real: Copy + Field<Self> + Field<f64> + Neg<Output = Self> {
    /// `value`, as a number of the same kind.
    fn constant(self, value: f64) -> Self;
    fn abs(self) -> Self;
    fn floor(self) -> Self;
    fn sqrt(self) -> Self;
    fn exp(self) -> Self;
    fn ln(self) -> Self;
    fn sin(self) -> Self;
    fn cos(self) -> Self;
    /// NaN is not below anything.
    fn if_below(self, limit: f64, then: Self, otherwise: Self) -> Self;
    /// False only if [`Self::if_below`] is sure to ignore `then`, which need not be computed.
    fn may_be_below(self, limit: f64) -> bool;

    /// `self * factor + addend`, in one rounding where that is as fast.
    #[inline(always)]
    fn times_plus(self, factor: Self, addend: Self) -> Self {
        self * factor + addend
    }

    #[inline(always)]
    fn reciprocal(self) -> Self {
        self.constant(1.0) / self
    }

    /// The polynomial with these coefficients, the constant first.
    #[inline(always)]
    fn polynomial(self, coefficients: &[f64]) -> Self {
        let last = coefficients.len() - 1;
        let mut sum = self.constant(coefficients[last]);
        for degree in (0..last).rev() {
            sum = sum.times_plus(self, self.constant(coefficients[degree]));
        }
        sum
    }
}

macro_rules! inherent {
    ($($name:ident)*) => {$(
        fn $name(self) -> Self {
            f64::$name(self)
        }
    )*};
}

impl Real for f64 {
    inherent!(abs floor sqrt exp ln sin cos);

    fn constant(self, value: f64) -> Self {
        value
    }

    fn if_below(self, limit: f64, then: Self, otherwise: Self) -> Self {
        if self < limit { then } else { otherwise }
    }

    fn may_be_below(self, limit: f64) -> bool {
        self < limit
    }
}
