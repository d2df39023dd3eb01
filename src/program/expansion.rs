//! Expands a special function into elementary operations, for an [`Arithmetic`] that has no others, as a shader's.

use std::cell::RefCell;
use std::ops::{Add, Div, Mul, Neg, Sub};

use super::{Arithmetic, Binary, Real, Special, Unary, faddeeva};

pub fn expand_special<A: Arithmetic>(arithmetic: &mut A, function: Special, x: A::Number) -> A::Number {
    function.formula(Operand { arithmetic: &RefCell::new(arithmetic), number: x }).number
}

/// The real and the imaginary part of `w(x + iy)`.
pub fn expand_faddeeva<A: Arithmetic>(arithmetic: &mut A, x: A::Number, y: A::Number) -> [A::Number; 2] {
    let arithmetic = &RefCell::new(arithmetic);
    faddeeva(Operand { arithmetic, number: x }, Operand { arithmetic, number: y }).map(|part| part.number)
}

/// A number with ordinary operators.
struct Operand<'a, 'b, A: Arithmetic> {
    arithmetic: &'a RefCell<&'b mut A>,
    number: A::Number,
}

impl<A: Arithmetic> Clone for Operand<'_, '_, A> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<A: Arithmetic> Copy for Operand<'_, '_, A> {}

impl<A: Arithmetic> Operand<'_, '_, A> {
    fn unary(self, operation: Unary) -> Self {
        Self { number: self.arithmetic.borrow_mut().unary(operation, self.number), ..self }
    }

    fn binary(self, operation: Binary, other: Self) -> Self {
        Self { number: self.arithmetic.borrow_mut().binary(operation, self.number, other.number), ..self }
    }
}

macro_rules! operators {
    ($($trait:ident $method:ident $operation:ident),*) => {$(
        impl<A: Arithmetic> $trait for Operand<'_, '_, A> {
            type Output = Self;

            fn $method(self, other: Self) -> Self {
                self.binary(Binary::$operation, other)
            }
        }

        impl<A: Arithmetic> $trait<f64> for Operand<'_, '_, A> {
            type Output = Self;

            fn $method(self, other: f64) -> Self {
                self.binary(Binary::$operation, self.constant(other))
            }
        }
    )*};
}

operators!(Add add Add, Sub sub Subtract, Mul mul Multiply, Div div Divide);

impl<A: Arithmetic> Neg for Operand<'_, '_, A> {
    type Output = Self;

    fn neg(self) -> Self {
        self.unary(Unary::Negate)
    }
}

macro_rules! functions {
    ($($name:ident $operation:ident),*) => {$(
        fn $name(self) -> Self {
            self.unary(Unary::$operation)
        }
    )*};
}

impl<A: Arithmetic> Real for Operand<'_, '_, A> {
    functions!(abs Abs, floor Floor, sqrt Sqrt, exp Exp, ln Log, sin Sin, cos Cos);

    fn constant(self, value: f64) -> Self {
        Self { number: self.arithmetic.borrow_mut().constant(value), ..self }
    }

    fn if_below(self, limit: f64, then: Self, otherwise: Self) -> Self {
        let is_below = self.binary(Binary::Less, self.constant(limit));
        Self { number: self.arithmetic.borrow_mut().select(is_below.number, then.number, otherwise.number), ..self }
    }

    fn may_be_below(self, _: f64) -> bool {
        true
    }
}
