//! The special functions. Each is written once, without branches, for scalars, SIMD lanes and shaders alike.
//!
//! Everything is inlined, since a call would be compiled without the vector instructions.

mod bessel;
mod error;
mod gamma;
mod real;
#[cfg(test)]
pub mod tests;

pub use error::faddeeva;
pub use real::Real;

/// A special function of one number. The derivative of a family with an order lies in the same family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Special {
    Erf,
    Erfc,
    /// `exp(x^2) erfc(x)`.
    Erfcx,
    Gamma,
    /// The logarithm of the size of gamma.
    LogGamma,
    /// The order 0 is the digamma function.
    Polygamma(u8),
    BesselJ(u8),
    BesselI(u8),
    /// `exp(-|x|) I(x)`.
    ScaledBesselI(u8),
}

impl Special {
    /// The C library's value where it has one, which is exact for factorials.
    pub fn apply(self, x: f64) -> f64 {
        match self {
            Self::Erf => libm::erf(x),
            Self::Erfc => libm::erfc(x),
            Self::Gamma => libm::tgamma(x),
            Self::LogGamma => libm::lgamma(x),
            _ => self.formula(x),
        }
    }

    #[inline(always)]
    pub fn formula<R: Real>(self, x: R) -> R {
        match self {
            Self::Erf => error::erf(x),
            Self::Erfc => error::erfc(x),
            Self::Erfcx => error::erfcx(x),
            Self::Gamma => gamma::gamma(x),
            Self::LogGamma => gamma::log_gamma(x),
            Self::Polygamma(order) => gamma::polygamma(order, x),
            Self::BesselJ(order) => bessel::bessel_j(order, x),
            Self::BesselI(order) => bessel::bessel_i(order, x),
            Self::ScaledBesselI(order) => bessel::scaled_bessel_i(order, x),
        }
    }
}
