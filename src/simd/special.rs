//! The special functions in SIMD lanes.
//!
//! They are long, so an interpreter calls them, and each instruction set has one copy.

use pulp::{Simd, WithSimd};

use super::lanes::{Lanes, MAX_WIDTH};
use crate::program::{Real, Special, faddeeva};

#[derive(Clone, Copy)]
pub enum Function {
    Special(Special),
    /// The real part of `w(a + ib)` is part 0.
    Faddeeva {
        part: usize,
    },
}

impl Function {
    #[inline(always)]
    pub fn of<S: Simd>(self, a: Lanes<S>, b: Lanes<S>) -> Lanes<S> {
        Lanes::load(a.simd(), &call(a.simd(), Call { function: self, operands: &[a.to_array(), b.to_array()] }))
    }
}

#[inline(never)]
fn call<S: Simd>(simd: S, call: Call) -> [f64; MAX_WIDTH] {
    simd.vectorize(call)
}

/// A closure would be reached through a shim that has no vector instructions.
struct Call<'a> {
    function: Function,
    operands: &'a [[f64; MAX_WIDTH]; 2],
}

impl WithSimd for Call<'_> {
    type Output = [f64; MAX_WIDTH];

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let a = Lanes::load(simd, &self.operands[0]);
        match self.function {
            Function::Special(function) => function.formula(a).to_array(),
            Function::Faddeeva { part } => faddeeva(a, Lanes::load(simd, &self.operands[1]))[part].to_array(),
        }
    }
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
