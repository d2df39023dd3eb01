//! Writes operations as straight-line WGSL.
//!
//! [`Writer`] is an [`Arithmetic`], so it can print one point of a stage, or a whole small program unrolled.
//!
//! Fast-math may cancel an infinity or a NaN away, as in `v - v`. So beside each value goes a *taint*: a bool that is
//! set where a library function or a load gave a value that is not finite. Sums and products pass it on, exactly as
//! IEEE arithmetic would, and a branch not taken drops it. Where the value is used in any other way, `settle` makes
//! sure that a tainted one is still not finite.

use std::fmt::Display;

use super::float::Float;
use crate::error::Result;
use crate::program::{Arithmetic, Binary, Unary, expand_faddeeva, expand_special};

/// A `let` of type `real`. It displays as its name.
#[derive(Clone, Copy, Debug)]
pub struct Number {
    id: usize,
    /// The `let` that holds the taint, unless the value cannot be tainted.
    taint: Option<usize>,
    /// Whether the taint was read from the value's own bits, so that the two cannot disagree.
    settled: bool,
    constant: Option<f64>,
}

impl Display for Number {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "v{}", self.id)
    }
}

/// Statements under construction. They declare names of the forms `v7` and `t7`.
pub struct Writer {
    float: Float,
    code: String,
    depth: usize,
    count: usize,
    /// Fails once a constant has been too large for the precision.
    status: Result<()>,
}

impl Writer {
    pub fn new(float: Float) -> Self {
        Self { float, code: String::new(), depth: 1, count: 0, status: Ok(()) }
    }

    pub fn line(&mut self, statement: impl Display) {
        self.code += &format!("{:indent$}{statement}\n", "", indent = 4 * self.depth);
    }

    /// Starts a block, such as a loop.
    pub fn open(&mut self, header: impl Display) {
        self.line(format_args!("{header} {{"));
        self.depth += 1;
    }

    pub fn close(&mut self) {
        self.depth -= 1;
        self.line("}");
    }

    pub fn finish(self) -> Result<String> {
        self.status.map(|()| self.code)
    }

    /// The value of an expression that is always finite.
    pub fn finite(&mut self, expression: impl Display) -> Number {
        self.count += 1;
        let id = self.count;
        self.line(format_args!("let v{id} = {expression};"));
        Number { id, taint: None, settled: true, constant: None }
    }

    /// The value of an expression whose bits tell whether it is finite.
    pub fn tested(&mut self, expression: impl Display) -> Number {
        let number = self.finite(expression);
        Number { settled: true, ..self.tainted(number, format_args!("!is_finite({number})")) }
    }

    /// The expression to store, or to pass to anything but this writer.
    pub fn settled(&self, number: Number) -> String {
        match number.taint {
            Some(taint) if !number.settled => format!("settle({number}, t{taint})"),
            _ => number.to_string(),
        }
    }

    /// `then` where a WGSL condition holds, else `otherwise`.
    pub fn branch(&mut self, condition: impl Display, then: Number, otherwise: Number) -> Number {
        let number = self.finite(format_args!("select({otherwise}, {then}, {condition})"));
        if then.taint.is_none() && otherwise.taint.is_none() {
            return number;
        }
        let [then, otherwise] = [then, otherwise].map(|side| side.taint.map_or("false".into(), |id| format!("t{id}")));
        self.tainted(number, format_args!("select({otherwise}, {then}, {condition})"))
    }

    fn tainted(&mut self, number: Number, taint: impl Display) -> Number {
        self.line(format_args!("let t{} = {taint};", number.id));
        Number { taint: Some(number.id), settled: false, ..number }
    }

    /// An operation whose result is never finite unless both operands are.
    fn passing_taint(&mut self, expression: impl Display, a: Number, b: Number) -> Number {
        let number = self.finite(expression);
        match (a.taint, b.taint) {
            (Some(a), Some(b)) if a != b => self.tainted(number, format_args!("t{a} | t{b}")),
            (a, b) => Number { taint: a.or(b), settled: false, ..number },
        }
    }

    fn call(&mut self, function: &str, a: Number, b: Number) -> Number {
        self.tested(format_args!("real_{function}({}, {})", self.settled(a), self.settled(b)))
    }

    fn compare(&mut self, relation: &str, a: Number, b: Number) -> Number {
        let ordered = format!("ordered({}, {})", self.settled(a), self.settled(b));
        self.finite(format_args!("select(ZERO, ONE, ({a} {relation} {b}) & {ordered})"))
    }
}

impl Arithmetic for Writer {
    type Number = Number;

    fn constant(&mut self, value: f64) -> Number {
        if let Err(error) = self.float.check(&[value]) {
            self.status = Err(error);
        }
        let literal = self.float.literal(value);
        match value.is_finite() {
            true => Number { constant: Some(self.float.round(value)), ..self.finite(literal) },
            false => self.tested(literal),
        }
    }

    fn unary(&mut self, operation: Unary, a: Number) -> Number {
        let function = match operation {
            Unary::Negate => return self.passing_taint(format_args!("-{a}"), a, a),
            Unary::Square => return self.passing_taint(format_args!("{a} * {a}"), a, a),
            Unary::Abs => return self.passing_taint(format_args!("abs({a})"), a, a),
            Unary::Floor => return self.passing_taint(format_args!("floor({a})"), a, a),
            Unary::Sign => return self.finite(format_args!("real_sign({})", self.settled(a))),
            // Spelt out in place, so that other shaders do not carry them.
            Unary::Special(function) => {
                let value = expand_special(self, function, a);
                return self.tested(self.settled(value));
            }
            Unary::Sqrt => "sqrt",
            Unary::Exp => "exp",
            Unary::Expm1 => "expm1",
            Unary::Log => "log",
            Unary::Log1p => "log1p",
            Unary::Log10 => "log10",
            Unary::Sin => "sin",
            Unary::Cos => "cos",
            Unary::Tan => "tan",
            Unary::Asin => "asin",
            Unary::Acos => "acos",
            Unary::Atan => "atan",
            Unary::Sinh => "sinh",
            Unary::Cosh => "cosh",
            Unary::Tanh => "tanh",
            Unary::Asinh => "asinh",
            Unary::Acosh => "acosh",
            Unary::Atanh => "atanh",
        };
        self.tested(format_args!("real_{function}({})", self.settled(a)))
    }

    fn binary(&mut self, operation: Binary, a: Number, b: Number) -> Number {
        match operation {
            Binary::Add => self.passing_taint(format_args!("{a} + {b}"), a, b),
            Binary::Subtract => self.passing_taint(format_args!("{a} - {b}"), a, b),
            Binary::Multiply => self.passing_taint(format_args!("{a} * {b}"), a, b),
            Binary::Divide if b.constant.is_some_and(|b| b != 0.0) => {
                self.passing_taint(format_args!("{a} / {b}"), a, b)
            }
            Binary::Divide => self.call("divide", a, b),
            Binary::Power => self.call("pow", a, b),
            Binary::Min => self.call("min", a, b),
            Binary::Max => self.call("max", a, b),
            Binary::Atan2 => self.call("atan2", a, b),
            Binary::FaddeevaReal | Binary::FaddeevaImaginary => {
                let value = expand_faddeeva(self, a, b)[usize::from(operation == Binary::FaddeevaImaginary)];
                self.tested(self.settled(value))
            }
            Binary::Less => self.compare("<", a, b),
            Binary::LessOrEqual => self.compare("<=", a, b),
            Binary::Equal => self.compare("==", a, b),
        }
    }

    fn select(&mut self, condition: Number, then: Number, otherwise: Number) -> Number {
        match condition.taint {
            Some(taint) => self.branch(format_args!("({condition} != 0.0) | t{taint}"), then, otherwise),
            None => self.branch(format_args!("{condition} != 0.0"), then, otherwise),
        }
    }
}
