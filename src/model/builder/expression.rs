//! The handles that a builder gives out, and the arithmetic on them.

use std::ops::{Add, Div, Mul, Neg, Sub};

use super::Builder;
use crate::error::ErrorKind;
use crate::model::syntax::{Expr, ExprId, Operator, Symbol};
use crate::program::Unary;

/// A number in a [`Builder`]'s model. It combines with others, and with plain numbers, by `+`, `-`, `*` and `/`.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Expression<'a> {
    pub(super) builder: &'a Builder,
    pub(super) id: ExprId,
}

/// Variables or data with `N` subscripts, in a [`Builder`]'s model.
#[derive(Clone, Copy, Debug)]
pub struct Array<'a, const N: usize> {
    pub(super) builder: &'a Builder,
    pub(super) name: Symbol,
}

/// An equality, an inequality or a range, for [`Builder::constrain`].
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Relation<'a> {
    pub(super) lower: Option<ExprId>,
    pub(super) body: Expression<'a>,
    pub(super) upper: Option<ExprId>,
}

/// An [`Expression`], or an `f64`, `i32` or `usize`.
pub trait Operand: sealed::Operand {}

impl<T: sealed::Operand> Operand for T {}

mod sealed {
    pub trait Operand {
        fn expression_in(self, builder: &super::Builder) -> super::Expression<'_>;
    }
}

impl sealed::Operand for Expression<'_> {
    fn expression_in(self, builder: &Builder) -> Expression<'_> {
        if std::ptr::eq(self.builder, builder) {
            return Expression { builder, id: self.id };
        }
        builder.refuse(ErrorKind::Model, "an expression of one builder is used in another");
        builder.constant(f64::NAN)
    }
}

macro_rules! numbers {
    ($($number:ty),*) => {$(
        impl sealed::Operand for $number {
            fn expression_in(self, builder: &Builder) -> Expression<'_> {
                builder.constant(self as f64)
            }
        }
    )*};
}

numbers!(f64, i32, usize);

impl<'a, const N: usize> Array<'a, N> {
    /// The entry at some subscripts, which count from 0. They may be expressions of indices and data.
    pub fn at(self, subscripts: [impl Operand; N]) -> Expression<'a> {
        self.entry(&subscripts.map(|subscript| self.builder.id(subscript)))
    }

    pub(super) fn entry(self, subscripts: &[ExprId]) -> Expression<'a> {
        let subscripts = self.builder.parts.borrow_mut().syntax.push_list(subscripts);
        self.builder.push(Expr::Name(self.name, subscripts))
    }
}

macro_rules! functions {
    ($($name:ident $operation:ident $meaning:literal,)*) => {$(
        #[doc = $meaning]
        pub fn $name(self) -> Self {
            self.builder.push(Expr::Unary(Unary::$operation, self.id))
        }
    )*};
}

/// The functions have the names that they have in a model's text.
impl<'a> Expression<'a> {
    functions! {
        abs Abs "The absolute value. Its slope at 0 is 0.",
        floor Floor "The greatest whole number that is not above this.",
        sqrt Sqrt "The square root.",
        exp Exp "The exponential.",
        expm1 Expm1 "`exp(x) - 1`, accurate near 0.",
        log Log "The natural logarithm.",
        log1p Log1p "`log(1 + x)`, accurate near 0.",
        log10 Log10 "The logarithm to base 10.",
        sin Sin "The sine.",
        cos Cos "The cosine.",
        tan Tan "The tangent.",
        asin Asin "The inverse sine.",
        acos Acos "The inverse cosine.",
        atan Atan "The inverse tangent.",
        sinh Sinh "The hyperbolic sine.",
        cosh Cosh "The hyperbolic cosine.",
        tanh Tanh "The hyperbolic tangent.",
        asinh Asinh "The inverse hyperbolic sine.",
        acosh Acosh "The inverse hyperbolic cosine.",
        atanh Atanh "The inverse hyperbolic tangent.",
    }

    /// This to a power. A negative base needs a whole exponent.
    pub fn pow(self, exponent: impl Operand) -> Self {
        self.binary(Operator::Power, exponent)
    }

    /// The lesser of the two.
    pub fn min(self, other: impl Operand) -> Self {
        self.binary(Operator::Min, other)
    }

    /// The greater of the two.
    pub fn max(self, other: impl Operand) -> Self {
        self.binary(Operator::Max, other)
    }

    /// The angle of the point `(x, self)`.
    pub fn atan2(self, x: impl Operand) -> Self {
        self.binary(Operator::Atan2, x)
    }

    /// `if self < other then .. else ..`. The side that is not taken may be undefined.
    pub fn if_less(self, other: impl Operand, then: impl Operand, otherwise: impl Operand) -> Self {
        let builder = self.builder;
        let condition = self.binary(Operator::Less, other);
        builder.push(Expr::If(condition.id, builder.id(then), builder.id(otherwise)))
    }

    /// `self <= upper`.
    pub fn at_most(self, upper: impl Operand) -> Relation<'a> {
        Relation { lower: None, body: self, upper: Some(self.builder.id(upper)) }
    }

    /// `self >= lower`.
    pub fn at_least(self, lower: impl Operand) -> Relation<'a> {
        Relation { lower: Some(self.builder.id(lower)), body: self, upper: None }
    }

    /// `self = other`.
    pub fn equals(self, other: impl Operand) -> Relation<'a> {
        let side = Some(self.builder.id(other));
        Relation { lower: side, body: self, upper: side }
    }

    /// `lower <= self <= upper`. The ends cannot depend on variables.
    pub fn between(self, lower: impl Operand, upper: impl Operand) -> Relation<'a> {
        Relation { lower: Some(self.builder.id(lower)), body: self, upper: Some(self.builder.id(upper)) }
    }

    fn binary(self, operator: Operator, other: impl Operand) -> Self {
        self.builder.push(Expr::Binary(operator, self.id, self.builder.id(other)))
    }
}

impl Neg for Expression<'_> {
    type Output = Self;

    fn neg(self) -> Self {
        self.builder.push(Expr::Unary(Unary::Negate, self.id))
    }
}

macro_rules! operators {
    ($($trait:ident $method:ident $operator:ident),*) => {$(
        impl<T: Operand> $trait<T> for Expression<'_> {
            type Output = Self;

            fn $method(self, other: T) -> Self {
                self.binary(Operator::$operator, other)
            }
        }

        operators!(f64: $trait $method);
        operators!(i32: $trait $method);
    )*};
    ($number:ty: $trait:ident $method:ident) => {
        impl<'a> $trait<Expression<'a>> for $number {
            type Output = Expression<'a>;

            fn $method(self, other: Expression<'a>) -> Expression<'a> {
                other.builder.constant(self.into()).$method(other)
            }
        }
    };
}

operators!(Add add Add, Sub sub Subtract, Mul mul Multiply, Div div Divide);
