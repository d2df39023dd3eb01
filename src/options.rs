//! The settings of a solve.

use std::time::Duration;

use serde::Serialize;

use crate::choice::names;
use crate::error::{Error, Result};

const MAX_HISTORY: usize = 1000;

/// How to minimise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(into = "String")]
#[non_exhaustive]
pub enum Method {
    /// Chooses from the problem's structure and from its progress.
    #[default]
    Auto,
    /// Limited-memory BFGS on the variables that are not active at a bound.
    Lbfgs,
    /// The subspace L-BFGS method of Wei, Wu and Yuan.
    PasLbfgs,
    /// The quasi-Newton active-set method of Sun, Fang and He (2010).
    Qnas,
    /// The active-set truncated Newton method of Cheng, Chen and Li (2014).
    Newton,
    /// Conjugate gradients within a face, after Friedlander and Martínez (1989).
    Face,
    /// Projected Levenberg-Marquardt, for a sum of squares or a Poisson likelihood in a few variables.
    Lm,
    /// The working-set method of Zhong and Zhou, whose iterates satisfy general constraints.
    Wsm,
    /// For general constraints: [`Self::InteriorPoint`] where a factorisation is affordable, and else
    /// [`Self::AugmentedLagrangian`].
    Penalty,
    /// A primal-dual interior-point method for general constraints, on the CPU.
    InteriorPoint,
    /// The method of multipliers for general constraints, with a box method for each subproblem, on either device.
    AugmentedLagrangian,
    /// Bounded-variable least squares, for a batch of linear fits that share their matrix.
    Bvls,
}

names!(Method, "method": Auto "auto", Lbfgs "lbfgs", PasLbfgs "pas-lbfgs", Qnas "qnas",
    Newton "newton", Face "face", Lm "lm", Wsm "wsm", Penalty "penalty", InteriorPoint "interior-point",
    AugmentedLagrangian "augmented-lagrangian", Bvls "bvls");

impl Method {
    /// Whether it is a method for general constraints, and not one for the box.
    pub(crate) fn handles_constraints(self) -> bool {
        matches!(self, Self::Wsm | Self::Penalty | Self::InteriorPoint | Self::AugmentedLagrangian)
    }
}

/// The secant condition of [`Method::PasLbfgs`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Secant {
    /// The paper's, which also uses the objective's values.
    #[default]
    Modified,
    /// The change of the gradient alone.
    Plain,
}

names!(Secant, "secant": Modified "modified", Plain "plain");

/// How [`Method::Qnas`] estimates the active set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Identification {
    /// By a multiplier function.
    #[default]
    Multiplier,
    /// By the gradient.
    Gradient,
}

names!(Identification, "identification": Multiplier "multiplier", Gradient "gradient");

/// Where to solve.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(into = "String")]
#[non_exhaustive]
pub enum Device {
    /// The CPU, until a hardware GPU proves faster on a large problem.
    #[default]
    Auto,
    /// The CPU's vector units and threads.
    Cpu,
    /// The best adapter, even a software one. It is an error if there is none.
    Gpu,
}

names!(Device, "device": Auto "auto", Cpu "cpu", Gpu "gpu");

/// The arithmetic of a GPU. The CPU always works in f64.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(into = "String")]
#[non_exhaustive]
pub enum Precision {
    /// f32, refined to the accuracy of f64 by a few gradients from the CPU. If that stalls, f64 on the GPU or the CPU.
    #[default]
    Auto,
    /// f32 alone, which often stalls short of the default stopping rule. A fit in a batch converges once its
    /// remaining step is far below its standard errors.
    F32,
    /// f64 alone.
    F64,
}

names!(Precision, "precision": Auto "auto", F32 "f32", F64 "f64");

/// Which of a GPU's results for a batch the CPU checks in f64.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verify {
    /// Every instance.
    #[default]
    All,
    /// A seeded sample, and those that the GPU is not sure of. If one of the sample fails, every instance.
    Sample,
}

names!(Verify, "verify": All "all", Sample "sample");

/// The settings of a solve. Start from the default, and change its fields.
///
/// ```
/// let mut options = boxmin::Options::default();
/// options.tol = Some(1e-8);
/// options.method = "lbfgs".parse()?;
/// # Ok::<(), boxmin::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Options {
    /// Default: [`Method::Auto`].
    pub method: Method,
    /// Default: [`Device::Auto`].
    pub device: Device,
    /// Default: [`Precision::Auto`].
    pub precision: Precision,
    /// Default: [`Verify::All`].
    pub verify: Verify,
    /// Stop once `max |P(x - g) - x|` is at most this, where `P` projects onto the box. Default: none, which selects
    /// a rule that does not depend on units (see `docs/stopping.md`).
    pub tol: Option<f64>,
    /// Stop after so many iterations. Default: 100,000.
    pub max_iter: u64,
    /// Stop after so long. Default: none.
    pub time_limit: Option<Duration>,
    /// The number of CPU threads, which never changes the result. Default: none, for one on each core.
    pub threads: Option<usize>,
    /// The number of pairs that limited-memory methods keep, at up to 8 bytes a variable each. Default: 10.
    pub history: usize,
    /// Default: [`Secant::Modified`].
    pub secant: Secant,
    /// Default: [`Identification::Multiplier`].
    pub identification: Identification,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            method: Method::Auto,
            device: Device::Auto,
            precision: Precision::Auto,
            verify: Verify::All,
            tol: None,
            max_iter: 100_000,
            time_limit: None,
            threads: None,
            history: 10,
            secant: Secant::Modified,
            identification: Identification::Multiplier,
        }
    }
}

impl Options {
    pub(crate) fn validate(&self) -> Result<()> {
        if let Some(tol) = self.tol.filter(|tol| !(tol.is_finite() && *tol >= 0.0)) {
            return Err(Error::options(format!("tol must be finite and not negative, but is {tol}")));
        }
        if self.threads == Some(0) {
            return Err(Error::options("threads must be at least 1"));
        }
        if !(1..=MAX_HISTORY).contains(&self.history) {
            return Err(Error::options(format!("history must be from 1 to {MAX_HISTORY}, but is {}", self.history)));
        }
        Ok(())
    }
}
