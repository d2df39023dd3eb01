//! The operations of a program, and the value of each. Their derivatives are in `derivative`.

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
    Less,
    LessOrEqual,
    Equal,
}

impl Unary {
    /// The operations that a model calls by name.
    pub const FUNCTIONS: [(&str, Self); 20] = [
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
        }
    }

    /// The rough cost, in additions. It decides between storing a value and computing it again.
    pub fn cost(self) -> usize {
        match self {
            Self::Negate | Self::Square | Self::Abs | Self::Sign | Self::Floor => 1,
            Self::Sqrt => 6,
            Self::Exp | Self::Log | Self::Sin | Self::Cos => 16,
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
