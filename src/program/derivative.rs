//! The derivative of each operation, written once for both directions of differentiation.

use rustc_hash::FxHashMap;

use super::flat::Flatness;
use super::{Binary, Graph, Node, NodeId, Source, Unary};

/// A derivative that is `value` where `condition` holds, and exactly 0 elsewhere, even if `value` is NaN there.
#[derive(Clone, Copy)]
struct Conditional {
    value: NodeId,
    condition: NodeId,
}

impl Graph {
    /// `seed` times the derivative of node `id` by its operand number `position`.
    pub(super) fn chain(&mut self, flatness: &Flatness, id: NodeId, position: usize, seed: NodeId) -> NodeId {
        let slope = self.slope(flatness, id, position);
        let product = self.product(seed, slope.value);
        self.masked(slope.condition, product)
    }

    fn slope(&mut self, flatness: &Flatness, id: NodeId, position: usize) -> Conditional {
        let zero = self.constant(0.0);
        let one = self.constant(1.0);
        let branch = |condition| Conditional { value: one, condition };
        let value = match (self.node(id), position) {
            (Node::Constant(_) | Node::Index(_) | Node::Load(_), _) | (Node::Select(..), 0) => zero,
            (Node::Select(condition, ..), 1) => return branch(condition),
            (Node::Select(condition, ..), _) => return branch(self.select(condition, zero, one)),
            (Node::Guard { at, limit, .. }, _) => return branch(self.build(Node::Guard { value: one, at, limit })),
            (Node::Unary(operation, a), _) => self.unary_slope(operation, a, id),
            (Node::Binary(operation, a, b), _) => self.binary_slope(operation, a, b, id, position == 0),
        };
        let condition = match self.node(id) {
            Node::Binary(Binary::Min | Binary::Max, ..) => value,
            _ => flatness.depends(self, id, position, value),
        };
        Conditional { value, condition }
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
            Unary::Special(function) => return self.special_slope(function, a, result),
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
            // x^0 has slope 0 at x = 0, and a power that is 0 has slope 0 in y; the formulas would give 0 times infinity.
            Binary::Power if by_first => {
                let lowered = self.subtract(b, one);
                let power = self.binary(Binary::Power, a, lowered);
                let slope = self.multiply(b, power);
                self.only_if(b, slope)
            }
            Binary::Power => {
                let log = self.unary(Unary::Log, a);
                let slope = self.multiply(result, log);
                let is_regular = self.both(a, result);
                self.only_if(is_regular, slope)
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
            // By the Cauchy-Riemann equations.
            Binary::FaddeevaReal | Binary::FaddeevaImaginary => {
                let [re, im] = self.faddeeva_slope(a, b);
                match (operation == Binary::FaddeevaReal, by_first) {
                    (true, true) | (false, false) => re,
                    (false, true) => im,
                    (true, false) => self.scale(-1.0, im),
                }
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

    pub(super) fn split_factor(&mut self, id: NodeId) -> (f64, NodeId) {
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
        let tape = self.tape(&roots);
        let flatness = Flatness::new(self, &tape);
        let always = self.constant(1.0);
        // A condition travels beside its adjoint and is applied last. Behind a branch that is not taken, slopes may be
        // NaN, as in `if x > 0 then x * log(x)`.
        let mut adjoints = FxHashMap::<NodeId, Vec<Conditional>>::default();
        for &(root, value) in seeds {
            self.accumulate(adjoints.entry(root).or_default(), Conditional { value, condition: always });
        }
        let mut partials = Vec::new();
        for id in tape.into_iter().rev() {
            let Some(parts) = adjoints.remove(&id).filter(|parts| !parts.is_empty()) else { continue };
            if matches!(self.node(id), Node::Load(_)) && self.source(id) == Source::Variable {
                partials.push((id, self.total(&parts)));
                continue;
            }
            let adjoint = self.merged(&parts);
            for (position, operand) in self.varying_operands(id) {
                let slope = self.slope(&flatness, id, position);
                let value = self.product(adjoint.value, slope.value);
                let condition = self.both(adjoint.condition, slope.condition);
                self.accumulate(adjoints.entry(operand).or_default(), Conditional { value, condition });
            }
        }
        partials.reverse();
        partials
    }

    fn accumulate(&mut self, parts: &mut Vec<Conditional>, part: Conditional) {
        match parts.last_mut() {
            _ if [part.value, part.condition].iter().any(|&id| self.as_constant(id) == Some(0.0)) => {}
            Some(last) if last.condition == part.condition => last.value = self.add(last.value, part.value),
            _ => parts.push(part),
        }
    }

    fn total(&mut self, parts: &[Conditional]) -> NodeId {
        let values: Vec<_> = parts.iter().map(|part| self.masked(part.condition, part.value)).collect();
        self.sum(values)
    }

    fn merged(&mut self, parts: &[Conditional]) -> Conditional {
        if let [only] = parts {
            return *only;
        }
        let condition = parts.iter().fold(self.constant(0.0), |any, part| self.either(any, part.condition));
        Conditional { value: self.total(parts), condition }
    }
}
