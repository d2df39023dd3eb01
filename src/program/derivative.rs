//! The derivative of each operation, written once for both directions of differentiation.

use super::{Binary, Graph, Node, NodeId, Source, Unary};

impl Graph {
    /// `seed` times the derivative of node `id` by its operand number `position`.
    pub(super) fn chain(&mut self, id: NodeId, position: usize, seed: NodeId) -> NodeId {
        let zero = self.constant(0.0);
        match self.node(id) {
            Node::Constant(_) | Node::Index(_) | Node::Load(_) => zero,
            Node::Select(condition, ..) => match position {
                0 => zero,
                1 => self.select(condition, seed, zero),
                _ => self.select(condition, zero, seed),
            },
            Node::Guard { at, limit, .. } => self.build(Node::Guard { value: seed, at, limit }),
            Node::Unary(operation, a) => {
                let slope = self.unary_slope(operation, a, id);
                self.product(seed, slope)
            }
            Node::Binary(operation, a, b) => {
                let slope = self.binary_slope(operation, a, b, id, position == 0);
                let product = self.product(seed, slope);
                // The side not taken gets exactly 0, even from the infinite seed of `sqrt(max(x, 0))`.
                if matches!(operation, Binary::Min | Binary::Max) { self.only_if(slope, product) } else { product }
            }
        }
    }

    /// `function` of `base`, for one whose derivatives are infinite at 0, such as a root.
    ///
    /// Where a factor of `base` is data and is 0, as in `(dose / k)^n` at no dose, the value does not vary with `base`.
    /// The chain rule would make that infinity times 0, so it gets a branch of its own.
    pub fn steep_at_zero(&mut self, base: NodeId, function: impl Fn(&mut Self, NodeId) -> NodeId) -> NodeId {
        const MAX_FACTORS: usize = 32;
        let mut value = function(self, base);
        let mut pending = vec![base];
        for _ in 0..if self.source(base) == Source::Variable { MAX_FACTORS } else { 0 } {
            let Some(factor) = pending.pop() else { break };
            match self.node(factor) {
                _ if self.source(factor) != Source::Variable => {
                    let zero = self.constant(0.0);
                    let at_zero = function(self, zero);
                    value = self.select(factor, value, at_zero);
                }
                Node::Binary(Binary::Multiply, a, b) => pending.extend([a, b]),
                Node::Binary(Binary::Divide, a, _) | Node::Unary(Unary::Negate | Unary::Square | Unary::Abs, a) => {
                    pending.push(a)
                }
                _ => {}
            }
        }
        value
    }

    /// The operands of `id` that depend on the variables, each with its position.
    pub(super) fn varying_operands(&self, id: NodeId) -> Vec<(usize, NodeId)> {
        self.node(id).operands().enumerate().filter(|&(_, operand)| self.source(operand) == Source::Variable).collect()
    }

    fn unary_slope(&mut self, operation: Unary, a: NodeId, result: NodeId) -> NodeId {
        let one = self.constant(1.0);
        // (a + 1)(1 - a) keeps its digits near |a| = 1, where 1 - a^2 loses them.
        let one_minus_square = |graph: &mut Self| {
            let above = graph.add(one, a);
            let below = graph.subtract(one, a);
            graph.multiply(above, below)
        };
        let one_plus_square = |graph: &mut Self, of: NodeId| {
            let square = graph.unary(Unary::Square, of);
            graph.add(one, square)
        };
        let (numerator, denominator) = match operation {
            Unary::Negate => return self.constant(-1.0),
            Unary::Square => return self.scale(2.0, a),
            Unary::Abs => return self.unary(Unary::Sign, a),
            Unary::Sign | Unary::Floor => return self.constant(0.0),
            Unary::Exp => return result,
            Unary::Expm1 => return self.unary(Unary::Exp, a),
            Unary::Sin => return self.unary(Unary::Cos, a),
            Unary::Tan => return one_plus_square(self, result),
            Unary::Sinh => return self.unary(Unary::Cosh, a),
            Unary::Cosh => return self.unary(Unary::Sinh, a),
            Unary::Cos => {
                let sine = self.unary(Unary::Sin, a);
                return self.scale(-1.0, sine);
            }
            Unary::Tanh => {
                let square = self.unary(Unary::Square, result);
                return self.subtract(one, square);
            }
            Unary::Sqrt => (0.5, result),
            Unary::Log => (1.0, a),
            Unary::Log1p => (1.0, self.add(one, a)),
            Unary::Log10 => (std::f64::consts::LOG10_E, a),
            Unary::Atan => (1.0, one_plus_square(self, a)),
            Unary::Atanh => (1.0, one_minus_square(self)),
            Unary::Asinh => (1.0, self.unary(Unary::Cosh, result)),
            Unary::Acosh => (1.0, self.unary(Unary::Sinh, result)),
            Unary::Asin | Unary::Acos => {
                let square = one_minus_square(self);
                (if operation == Unary::Asin { 1.0 } else { -1.0 }, self.unary(Unary::Sqrt, square))
            }
        };
        let reciprocal = self.divide(one, denominator);
        self.scale(numerator, reciprocal)
    }

    fn binary_slope(&mut self, operation: Binary, a: NodeId, b: NodeId, result: NodeId, by_first: bool) -> NodeId {
        let one = self.constant(1.0);
        let (own, other) = if by_first { (a, b) } else { (b, a) };
        match operation {
            Binary::Add => one,
            Binary::Subtract => self.constant(if by_first { 1.0 } else { -1.0 }),
            Binary::Multiply => other,
            Binary::Divide if by_first => self.divide(one, b),
            Binary::Divide => {
                let reciprocal = self.divide(one, b);
                let quotient = self.multiply(result, reciprocal);
                self.scale(-1.0, quotient)
            }
            // x^0 has slope 0 at x = 0, and 0^y has slope 0 in y; the formulas would give 0 times infinity.
            Binary::Power if by_first => {
                let lowered = self.subtract(b, one);
                let power = self.binary(Binary::Power, a, lowered);
                let slope = self.multiply(b, power);
                self.only_if(b, slope)
            }
            Binary::Power => {
                let log = self.unary(Unary::Log, a);
                let slope = self.multiply(result, log);
                self.only_if(a, slope)
            }
            // 1 for the side taken, and 1/2 each in a tie.
            Binary::Min | Binary::Max => {
                let (low, high) = if operation == Binary::Min { (own, other) } else { (other, own) };
                let taken = [Binary::Less, Binary::LessOrEqual].map(|test| self.binary(test, low, high));
                let twice = self.sum(taken);
                self.scale(0.5, twice)
            }
            Binary::Atan2 => {
                let squares = [a, b].map(|side| self.unary(Unary::Square, side));
                let radius_squared = self.sum(squares);
                let slope = self.divide(other, radius_squared);
                self.scale(if by_first { 1.0 } else { -1.0 }, slope)
            }
            Binary::Less | Binary::LessOrEqual | Binary::Equal => self.constant(0.0),
        }
    }

    /// `a * b` with the constant factors of both gathered in front, where those of a whole chain cancel or merge.
    fn product(&mut self, a: NodeId, b: NodeId) -> NodeId {
        let (first, a) = self.split_factor(a);
        let (second, b) = self.split_factor(b);
        let rest = self.multiply(a, b);
        self.scale(first * second, rest)
    }

    fn split_factor(&mut self, id: NodeId) -> (f64, NodeId) {
        match self.node(id) {
            Node::Constant(bits) => (f64::from_bits(bits), self.constant(1.0)),
            Node::Unary(Unary::Negate, rest) => (-1.0, rest),
            Node::Binary(Binary::Multiply, factor, rest) => {
                self.as_constant(factor).map_or((1.0, id), |factor| (factor, rest))
            }
            _ => (1.0, id),
        }
    }

    /// The derivatives of `sum of seed * root` by each varying load that the roots read, as `(load, derivative)`.
    pub fn partials(&mut self, seeds: &[(NodeId, NodeId)]) -> Vec<(NodeId, NodeId)> {
        let roots: Vec<_> = seeds.iter().map(|&(root, _)| root).collect();
        let mut adjoints = rustc_hash::FxHashMap::<NodeId, Adjoint>::default();
        for &(root, seed) in seeds {
            self.accumulate(adjoints.entry(root).or_default(), seed, false);
        }
        let mut partials = Vec::new();
        for id in self.tape(&roots).into_iter().rev() {
            let Some(Adjoint { value: Some(seed), gated }) = adjoints.remove(&id) else { continue };
            let node = self.node(id);
            if matches!(node, Node::Load(_)) && self.source(id) == Source::Variable {
                partials.push((id, seed));
            }
            let gates =
                matches!(node, Node::Select(..) | Node::Guard { .. } | Node::Binary(Binary::Min | Binary::Max, ..));
            let linear =
                matches!(node, Node::Unary(Unary::Negate, _) | Node::Binary(Binary::Add | Binary::Subtract, ..));
            for (position, operand) in self.varying_operands(id) {
                let mut contribution = self.chain(id, position, seed);
                if gated && !gates && !linear {
                    contribution = self.only_if(seed, contribution);
                }
                self.accumulate(adjoints.entry(operand).or_default(), contribution, gated || gates);
            }
        }
        partials.reverse();
        partials
    }

    fn accumulate(&mut self, adjoint: &mut Adjoint, contribution: NodeId, gated: bool) {
        if self.as_constant(contribution) != Some(0.0) {
            adjoint.gated = gated && (adjoint.gated || adjoint.value.is_none());
            adjoint.value = Some(adjoint.value.map_or(contribution, |sum| self.add(sum, contribution)));
        }
    }
}

#[derive(Default)]
struct Adjoint {
    value: Option<NodeId>,
    /// Every path here passes through a branch. Where none is taken the adjoint is 0 but slopes may be NaN, as in
    /// `if x > 0 then x * log(x)`, so products must keep the 0.
    gated: bool,
}
