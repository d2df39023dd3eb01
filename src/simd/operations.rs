//! The vector form of each operation, for both of the CPU's interpreters.

use pulp::Simd;

use super::lanes::Lanes;
use super::special::Function;
use crate::program::{Binary, Unary};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rounding {
    /// Each operation as the standard library rounds it. Parameters decide sets and subscripts, so they need this.
    Exact,
    /// With fused multiply-adds and vector elementary functions.
    Fast,
}

/// An interpreter's loop over the operands of one instruction. A unary formula ignores the second.
///
/// The operation is matched outside this loop, so that each formula gets a loop of its own.
pub trait Elementwise<S: Simd> {
    fn by_vector(self, formula: impl Fn(Lanes<S>, Lanes<S>) -> Lanes<S>);
    fn by_lane(self, formula: &dyn Fn(f64, f64) -> f64);
}

/// A closure that is not inlined is compiled without the vector instructions.
macro_rules! vectorised {
    ($operands:ident, |$a:tt, $b:tt| $formula:expr) => {
        $operands.by_vector(
            #[inline(always)]
            |$a, $b| $formula,
        )
    };
}

#[inline(always)]
pub fn map_unary<S: Simd>(operation: Unary, rounding: Rounding, operands: impl Elementwise<S>) {
    use Unary::*;
    let is_fast = rounding == Rounding::Fast;
    match operation {
        Negate => vectorised!(operands, |a, _| -a),
        Square => vectorised!(operands, |a, _| a * a),
        Abs => vectorised!(operands, |a, _| a.abs()),
        Sign => vectorised!(operands, |a, _| a.above(0.0).select(1.0, a.below(0.0).select(-1.0, 0.0))),
        Floor => vectorised!(operands, |a, _| a.map(f64::floor)),
        Sqrt => vectorised!(operands, |a, _| a.sqrt()),
        Exp if is_fast => vectorised!(operands, |a, _| a.exp()),
        Log if is_fast => vectorised!(operands, |a, _| a.ln()),
        Expm1 if is_fast => vectorised!(operands, |a, _| a.exp_m1()),
        Log1p if is_fast => vectorised!(operands, |a, _| a.ln_1p()),
        Tanh if is_fast => vectorised!(operands, |a, _| a.tanh()),
        Sin if is_fast => vectorised!(operands, |a, _| a.sin()),
        Cos if is_fast => vectorised!(operands, |a, _| a.cos()),
        Special(function) if is_fast => vectorised!(operands, |a, _| Function::Special(function).of(a, a)),
        Exp | Expm1 | Log | Log1p | Log10 | Sin | Cos | Tan | Asin | Acos | Atan | Sinh | Cosh | Tanh | Asinh
        | Acosh | Atanh | Special(_) => operands.by_lane(&|a, _| operation.apply(a)),
    }
}

#[inline(always)]
pub fn map_binary<S: Simd>(operation: Binary, rounding: Rounding, operands: impl Elementwise<S>) {
    use Binary::*;
    match operation {
        Add => vectorised!(operands, |a, b| a + b),
        Subtract => vectorised!(operands, |a, b| a - b),
        Multiply => vectorised!(operands, |a, b| a * b),
        Divide => vectorised!(operands, |a, b| a / b),
        Min => vectorised!(operands, |a, b| b.equals(b).select(a.min(b), b)),
        Max => vectorised!(operands, |a, b| b.equals(b).select(a.max(b), b)),
        Less => vectorised!(operands, |a, b| a.below(b).select(1.0, 0.0)),
        LessOrEqual => vectorised!(operands, |a, b| a.at_most(b).select(1.0, 0.0)),
        Equal => vectorised!(operands, |a, b| a.equals(b).select(1.0, 0.0)),
        Power if rounding == Rounding::Fast => vectorised!(operands, |a, b| a.powf(b)),
        FaddeevaReal | FaddeevaImaginary if rounding == Rounding::Fast => {
            let function = Function::Faddeeva { part: usize::from(operation == FaddeevaImaginary) };
            vectorised!(operands, |a, b| function.of(a, b))
        }
        Power | Atan2 | FaddeevaReal | FaddeevaImaginary => operands.by_lane(&|a, b| operation.apply(a, b)),
    }
}
