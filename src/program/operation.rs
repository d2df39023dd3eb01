//! The operations of a program, and the value of each. Their derivatives are in `derivative`.

use super::special::{Special, faddeeva};

/// The cost of a special function, which a shader spells out.
const SPECIAL_COST: usize = 300;

/// An operation on one number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Unary {
    Negate,
    Square,
    Abs,
    /// -1, 0 or 1.
    Sign,
    Floor,
    Sqrt,
    Exp,
    Expm1,
    Log,
    Log1p,
    Log10,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    Sinh,
    Cosh,
    Tanh,
    Asinh,
    Acosh,
    Atanh,
    Special(Special),
}

/// An operation on two numbers. A comparison gives 1 or 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Binary {
    Add,
    Subtract,
    Multiply,
    Divide,
    /// C's `pow`: a negative base needs a whole exponent.
    Power,
    /// Passes NaN on, as does `Max`, so that an undefined term is never hidden.
    Min,
    Max,
    Atan2,
    /// The parts of the Faddeeva function at `a + ib`.
    FaddeevaReal,
    FaddeevaImaginary,
    Less,
    LessOrEqual,
    Equal,
}

impl Unary {
    /// The operations that a model calls by name.
    pub const FUNCTIONS: [(&str, Self); 33] = [
        ("abs", Self::Abs),
        ("floor", Self::Floor),
        ("sqrt", Self::Sqrt),
        ("exp", Self::Exp),
        ("expm1", Self::Expm1),
        ("log", Self::Log),
        ("log1p", Self::Log1p),
        ("log10", Self::Log10),
        ("sin", Self::Sin),
        ("cos", Self::Cos),
        ("tan", Self::Tan),
        ("asin", Self::Asin),
        ("acos", Self::Acos),
        ("atan", Self::Atan),
        ("sinh", Self::Sinh),
        ("cosh", Self::Cosh),
        ("tanh", Self::Tanh),
        ("asinh", Self::Asinh),
        ("acosh", Self::Acosh),
        ("atanh", Self::Atanh),
        ("erf", Self::Special(Special::Erf)),
        ("erfc", Self::Special(Special::Erfc)),
        ("erfcx", Self::Special(Special::Erfcx)),
        ("gamma", Self::Special(Special::Gamma)),
        ("lgamma", Self::Special(Special::LogGamma)),
        ("digamma", Self::Special(Special::Polygamma(0))),
        ("trigamma", Self::Special(Special::Polygamma(1))),
        ("j0", Self::Special(Special::BesselJ(0))),
        ("j1", Self::Special(Special::BesselJ(1))),
        ("i0", Self::Special(Special::BesselI(0))),
        ("i1", Self::Special(Special::BesselI(1))),
        ("i0e", Self::Special(Special::ScaledBesselI(0))),
        ("i1e", Self::Special(Special::ScaledBesselI(1))),
    ];

    #[inline(always)]
    pub fn apply(self, a: f64) -> f64 {
        match self {
            Self::Negate => -a,
            Self::Square => a * a,
            Self::Abs => a.abs(),
            Self::Sign => f64::from(u8::from(a > 0.0)) - f64::from(u8::from(a < 0.0)),
            Self::Floor => a.floor(),
            Self::Sqrt => a.sqrt(),
            Self::Exp => a.exp(),
            Self::Expm1 => a.exp_m1(),
            Self::Log => a.ln(),
            Self::Log1p => a.ln_1p(),
            Self::Log10 => a.log10(),
            Self::Sin => a.sin(),
            Self::Cos => a.cos(),
            Self::Tan => a.tan(),
            Self::Asin => a.asin(),
            Self::Acos => a.acos(),
            Self::Atan => a.atan(),
            Self::Sinh => a.sinh(),
            Self::Cosh => a.cosh(),
            Self::Tanh => a.tanh(),
            Self::Asinh => libm::asinh(a),
            // libm gives a number for some large negative arguments.
            Self::Acosh if a < 1.0 => f64::NAN,
            Self::Acosh => libm::acosh(a),
            Self::Atanh => libm::atanh(a),
            Self::Special(function) => function.apply(a),
        }
    }

    /// The rough cost, in additions. It decides between storing a value and computing it again.
    pub fn cost(self) -> usize {
        match self {
            Self::Negate | Self::Square | Self::Abs | Self::Sign | Self::Floor => 1,
            Self::Sqrt => 6,
            Self::Exp | Self::Log | Self::Sin | Self::Cos => 16,
            Self::Expm1 | Self::Log1p | Self::Tanh => 20,
            Self::Special(_) => SPECIAL_COST,
            _ => 100,
        }
    }
}

impl Binary {
    #[inline(always)]
    pub fn apply(self, a: f64, b: f64) -> f64 {
        let first_if = |first: bool| if first | a.is_nan() { a } else { b };
        match self {
            Self::Add => a + b,
            Self::Subtract => a - b,
            Self::Multiply => a * b,
            Self::Divide => a / b,
            Self::Power => a.powf(b),
            Self::Min => first_if(a < b),
            Self::Max => first_if(a > b),
            Self::Atan2 => a.atan2(b),
            Self::FaddeevaReal => faddeeva(a, b)[0],
            Self::FaddeevaImaginary => faddeeva(a, b)[1],
            Self::Less => f64::from(u8::from(a < b)),
            Self::LessOrEqual => f64::from(u8::from(a <= b)),
            Self::Equal => f64::from(u8::from(a == b)),
        }
    }

    /// See [`Unary::cost`].
    pub fn cost(self) -> usize {
        match self {
            Self::Divide => 4,
            Self::Power => 50,
            Self::Atan2 => 100,
            Self::FaddeevaReal | Self::FaddeevaImaginary => SPECIAL_COST,
            _ => 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Unary;

    #[test]
    fn acosh_is_undefined_below_one() {
        assert!([0.5, -1.0, -709521.0625, -60156356.0, -1e300].iter().all(|&a| Unary::Acosh.apply(a).is_nan()));
    }
}
