//! Logarithms of exponentials, such as `log(1 + exp(z))`, in a form whose value and derivatives never overflow.

use std::f64::consts::LN_2;

use super::{Binary, Graph, Node, NodeId, Source, Unary};

/// How many operations may lie between a logarithm and an exponential. Each sum among them costs a logarithm.
const MAX_DEPTH: usize = 6;

impl Graph {
    /// A function that a model calls, of `a`.
    pub fn function(&mut self, operation: Unary, a: NodeId) -> NodeId {
        let logarithm = match operation {
            _ if self.source(a) != Source::Variable => None,
            Unary::Log => self.logarithm(a, MAX_DEPTH),
            Unary::Log1p => self.logarithm(a, MAX_DEPTH).map(|exponent| {
                let zero = self.constant(0.0);
                self.log_of_sum(zero, exponent)
            }),
            _ => None,
        };
        logarithm.unwrap_or_else(|| self.unary(operation, a))
    }

    /// The logarithm of a node that is made of exponentials and positive numbers.
    fn logarithm(&mut self, id: NodeId, depth: usize) -> Option<NodeId> {
        match self.node(id) {
            Node::Constant(bits) if f64::from_bits(bits) > 0.0 => Some(self.unary(Unary::Log, id)),
            Node::Unary(Unary::Exp, exponent) => Some(exponent),
            Node::Unary(Unary::Cosh, a) => {
                let negated = self.unary(Unary::Negate, a);
                let of_twice = self.log_of_sum(a, negated);
                let of_two = self.constant(LN_2);
                Some(self.subtract(of_twice, of_two))
            }
            Node::Binary(operation @ (Binary::Add | Binary::Multiply | Binary::Divide), a, b) if depth > 0 => {
                let a = self.logarithm(a, depth - 1)?;
                let b = self.logarithm(b, depth - 1)?;
                Some(match operation {
                    Binary::Add => self.log_of_sum(a, b),
                    Binary::Multiply => self.add(a, b),
                    _ => self.subtract(a, b),
                })
            }
            _ => None,
        }
    }

    /// `log(exp(a) + exp(b))`, as `high + log(1 + exp(low - high))`. Each branch is the whole function, so unlike the
    /// form with `max` and `abs` this has its true derivatives at `a = b`.
    fn log_of_sum(&mut self, a: NodeId, b: NodeId) -> NodeId {
        let is_b_higher = self.binary(Binary::Less, a, b);
        let high = self.select(is_b_higher, b, a);
        let low = self.select(is_b_higher, a, b);
        let difference = self.subtract(low, high);
        let ratio = self.unary(Unary::Exp, difference);
        let rest = self.unary(Unary::Log1p, ratio);
        self.add(high, rest)
    }
}
