//! The handles that a builder gives out, and the arithmetic on them.

use std::ops::{Add, Div, Mul, Neg, Sub};

use super::arena::Arena;
use crate::error::ErrorKind;
use crate::model::fault::Span;
use crate::model::syntax::{Expr, ExprId, Operator, Symbol};
use crate::program::{Special, Unary};

/// A number in a [`Builder`](super::Builder)'s model. It combines with others, and with plain numbers, by `+`, `-`,
/// `*` and `/`.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Expression<'a> {
    pub(super) arena: &'a Arena,
    pub(super) id: ExprId,
}

/// Variables or data with `N` subscripts, in a [`Builder`](super::Builder)'s model.
#[derive(Clone, Copy, Debug)]
pub struct Array<'a, const N: usize> {
    pub(super) arena: &'a Arena,
    pub(super) name: Symbol,
}

/// An equality, an inequality or a range, for [`Builder::constrain`](super::Builder::constrain).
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
        fn expression_in(self, arena: &super::Arena) -> super::Expression<'_>;
    }
}

impl Arena {
    pub(super) fn push(&self, expr: Expr) -> Expression<'_> {
        Expression { arena: self, id: self.parts.borrow_mut().syntax.push(expr, Span::default()) }
    }

    pub(super) fn constant(&self, value: f64) -> Expression<'_> {
        self.push(Expr::Number(value))
    }

    pub(super) fn id(&self, operand: impl Operand) -> ExprId {
        operand.expression_in(self).id
    }
}

impl sealed::Operand for Expression<'_> {
    fn expression_in(self, arena: &Arena) -> Expression<'_> {
        if std::ptr::eq(self.arena, arena) {
            return Expression { arena, id: self.id };
        }
        arena.refuse(ErrorKind::Model, "an expression of one builder is used in another");
        arena.constant(f64::NAN)
    }
}

macro_rules! numbers {
    ($($number:ty),*) => {$(
        impl sealed::Operand for $number {
            fn expression_in(self, arena: &Arena) -> Expression<'_> {
                arena.constant(self as f64)
            }
        }
    )*};
}

numbers!(f64, i32, usize);

impl<'a, const N: usize> Array<'a, N> {
    /// The entry at some subscripts, which count from 0. They may be expressions of indices and data.
    pub fn at(self, subscripts: [impl Operand; N]) -> Expression<'a> {
        self.entry(&subscripts.map(|subscript| self.arena.id(subscript)))
    }

    pub(super) fn entry(self, subscripts: &[ExprId]) -> Expression<'a> {
        let subscripts = self.arena.parts.borrow_mut().syntax.push_list(subscripts);
        self.arena.push(Expr::Name(self.name, subscripts))
    }
}

macro_rules! functions {
    ($($name:ident $operation:ident $(($function:expr))? $meaning:literal,)*) => {$(
        #[doc = $meaning]
        pub fn $name(self) -> Self {
            self.arena.push(Expr::Unary(Unary::$operation $(($function))?, self.id))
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
        erf Special(Special::Erf) "The error function.",
        erfc Special(Special::Erfc) "`1 - erf(x)`, accurate for large `x`.",
        erfcx Special(Special::Erfcx) "`exp(x^2) erfc(x)`, which does not underflow.",
        gamma Special(Special::Gamma) "The gamma function.",
        lgamma Special(Special::LogGamma) "`log(abs(gamma(x)))`.",
        digamma Special(Special::Polygamma(0)) "The slope of `lgamma`.",
        trigamma Special(Special::Polygamma(1)) "The slope of `digamma`.",
        j0 Special(Special::BesselJ(0)) "The Bessel function of the first kind, of order 0.",
        j1 Special(Special::BesselJ(1)) "The Bessel function of the first kind, of order 1.",
        i0 Special(Special::BesselI(0)) "The modified Bessel function of the first kind, of order 0.",
        i1 Special(Special::BesselI(1)) "The modified Bessel function of the first kind, of order 1.",
        i0e Special(Special::ScaledBesselI(0)) "`exp(-abs(x)) i0(x)`, which does not overflow.",
        i1e Special(Special::ScaledBesselI(1)) "`exp(-abs(x)) i1(x)`, which does not overflow.",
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

    /// The real part of the Faddeeva function `w(z) = exp(-z^2) erfc(-iz)`, at `z = self + iy`.
    pub fn faddeeva_re(self, y: impl Operand) -> Self {
        self.binary(Operator::FaddeevaReal, y)
    }

    /// The imaginary part of the same.
    pub fn faddeeva_im(self, y: impl Operand) -> Self {
        self.binary(Operator::FaddeevaImaginary, y)
    }

    /// The Voigt profile of area 1: a Gaussian of deviation `sigma`, convolved with a Lorentzian of half width `gamma`.
    pub fn voigt(self, sigma: impl Operand, gamma: impl Operand) -> Self {
        let arguments = [self.id, self.arena.id(sigma), self.arena.id(gamma)];
        let profile = self.arena.parts.borrow_mut().syntax.voigt(arguments, Span::default());
        self.arena.push(profile)
    }

    /// `if self < other then .. else ..`. The side that is not taken may be undefined.
    pub fn if_less(self, other: impl Operand, then: impl Operand, otherwise: impl Operand) -> Self {
        let arena = self.arena;
        let condition = self.binary(Operator::Less, other);
        arena.push(Expr::If(condition.id, arena.id(then), arena.id(otherwise)))
    }

    /// `self <= upper`.
    pub fn at_most(self, upper: impl Operand) -> Relation<'a> {
        Relation { lower: None, body: self, upper: Some(self.arena.id(upper)) }
    }

    /// `self >= lower`.
    pub fn at_least(self, lower: impl Operand) -> Relation<'a> {
        Relation { lower: Some(self.arena.id(lower)), body: self, upper: None }
    }

    /// `self = other`.
    pub fn equals(self, other: impl Operand) -> Relation<'a> {
        let side = Some(self.arena.id(other));
        Relation { lower: side, body: self, upper: side }
    }

    /// `lower <= self <= upper`. The ends cannot depend on variables.
    pub fn between(self, lower: impl Operand, upper: impl Operand) -> Relation<'a> {
        Relation { lower: Some(self.arena.id(lower)), body: self, upper: Some(self.arena.id(upper)) }
    }

    fn binary(self, operator: Operator, other: impl Operand) -> Self {
        self.arena.push(Expr::Binary(operator, self.id, self.arena.id(other)))
    }
}

impl Neg for Expression<'_> {
    type Output = Self;

    fn neg(self) -> Self {
        self.arena.push(Expr::Unary(Unary::Negate, self.id))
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
                other.arena.constant(self.into()).$method(other)
            }
        }
    };
}

operators!(Add add Add, Sub sub Subtract, Mul mul Multiply, Div div Divide);
