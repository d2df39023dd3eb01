//! The special functions in SIMD lanes.
//!
//! They are long, so an interpreter calls them, and each instruction set has one copy.

use pulp::Simd;

use super::lanes::Lanes;
use crate::program::{Real, Special, faddeeva};

#[inline(never)]
pub fn special<S: Simd>(function: Special, x: Lanes<S>) -> Lanes<S> {
    x.simd().vectorize(
        #[inline(always)]
        || function.formula(x),
    )
}

/// The real and the imaginary part of `w(x + iy)`.
#[inline(never)]
pub fn faddeeva_parts<S: Simd>(x: Lanes<S>, y: Lanes<S>) -> [Lanes<S>; 2] {
    x.simd().vectorize(
        #[inline(always)]
        || faddeeva(x, y),
    )
}

macro_rules! inherent {
    ($($name:ident)*) => {$(
        #[inline(always)]
        fn $name(self) -> Self {
            Lanes::$name(self)
        }
    )*};
}

impl<S: Simd> Real for Lanes<S> {
    inherent!(abs sqrt exp ln sin cos);

    #[inline(always)]
    fn constant(self, value: f64) -> Self {
        Lanes::constant(self, value)
    }

    #[inline(always)]
    fn floor(self) -> Self {
        self.map(f64::floor)
    }

    #[inline(always)]
    fn if_below(self, limit: f64, then: Self, otherwise: Self) -> Self {
        self.below(limit).select(then, otherwise)
    }

    #[inline(always)]
    fn may_be_below(self, limit: f64) -> bool {
        self.below(limit).any()
    }

    #[inline(always)]
    fn times_plus(self, factor: Self, addend: Self) -> Self {
        self.mul_add(factor, addend)
    }
}
