//! The objectives whose curvature comes from first derivatives alone: least squares and Poisson likelihoods.

use super::poisson::{Link, as_poisson};
use super::squares::{Evaluate, Square, Squares, as_squares};
use super::{Graph, NodeId, Term};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Estimator {
    /// The curvature is `2 J'WJ`.
    LeastSquares,
    /// The objective is `scale` times a negative log-likelihood, and the curvature that multiple of Fisher's
    /// information, `J' diag(1 / mean) J`.
    Poisson { scale: f64 },
}

impl Estimator {
    /// The curvature is this multiple of the inverse of the unscaled covariance.
    pub fn scale(self) -> f64 {
        match self {
            Self::LeastSquares => 2.0,
            Self::Poisson { scale } => scale,
        }
    }
}

pub struct Fit {
    pub estimator: Estimator,
    pub terms: Vec<FitTerm>,
}

/// The sum over a domain of some squares and a `rest`, which depends on the variables through its `links` alone.
pub struct FitTerm {
    pub extents: Vec<usize>,
    pub squares: Vec<Square>,
    pub rest: NodeId,
    pub links: Vec<Link>,
}

impl Fit {
    pub fn new(graph: &mut Graph, terms: &[Term], evaluate: Evaluate) -> Option<Self> {
        if let Some(squares) = as_squares(graph, terms, evaluate) {
            let of_squares = |(term, Squares { squares, rest }): (&Term, _)| FitTerm {
                extents: term.extents.clone(),
                squares,
                rest,
                links: Vec::new(),
            };
            let terms = terms.iter().zip(squares).map(of_squares).collect();
            return Some(Self { estimator: Estimator::LeastSquares, terms });
        }
        let likelihood = as_poisson(graph, terms)?;
        let of_links = |(Term { extents, value }, links)| FitTerm { extents, squares: Vec::new(), rest: value, links };
        let terms = likelihood.terms.into_iter().map(of_links).collect();
        Some(Self { estimator: Estimator::Poisson { scale: likelihood.scale }, terms })
    }
}

impl FitTerm {
    /// The squares whose `2 J'WJ` is the term's curvature.
    pub fn curvature_squares(&self, graph: &mut Graph) -> Vec<Square> {
        let of_link = |link: &Link| Square { weight: graph.scale(0.5, link.information), residual: link.inner };
        self.squares.iter().copied().chain(self.links.iter().map(of_link)).collect()
    }
}
