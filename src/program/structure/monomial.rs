//! Expands what a stage sums into products of factors.

use rustc_hash::{FxHashMap, FxHashSet};

use super::inequality;
use crate::program::{Access, Affine, ArrayId, Binary, Graph, Node, NodeId, Source, Unary};

/// The most nodes that an expansion visits, which bounds its depth.
const MAX_VISITS: usize = 256;
/// Each monomial takes a pass over its operands, so a longer sum is left to run in one pass.
const MAX_MONOMIALS: usize = 16;

/// `coefficient` times the factors, where all inequalities and conditions hold, and 0 elsewhere.
#[derive(Clone)]
pub struct Monomial {
    pub coefficient: f64,
    pub factors: Vec<NodeId>,
    pub inequalities: Vec<Affine>,
    /// These depend on no summed axis.
    pub conditions: Vec<NodeId>,
}

impl Monomial {
    fn of(coefficient: f64, factors: Vec<NodeId>) -> Self {
        Self { coefficient, factors, inequalities: Vec::new(), conditions: Vec::new() }
    }

    fn times(&self, other: &Self) -> Self {
        Self {
            coefficient: self.coefficient * other.coefficient,
            factors: [self.factors.as_slice(), &other.factors].concat(),
            inequalities: [self.inequalities.as_slice(), &other.inequalities].concat(),
            conditions: [self.conditions.as_slice(), &other.conditions].concat(),
        }
    }
}

/// An array that holds `factor` times the entries of `source` from `offset` on.
#[derive(Clone, Copy)]
pub struct Multiple {
    pub factor: f64,
    pub source: ArrayId,
    pub offset: i64,
}

/// What is known of the arrays where a sum is taken.
#[derive(Default)]
pub struct ArrayFacts {
    pub multiples: FxHashMap<ArrayId, Multiple>,
    /// Those that earlier steps have written. Any other that varies is an argument of the routine.
    pub computed: FxHashSet<ArrayId>,
}

pub struct Expansion<'a> {
    graph: &'a mut Graph,
    facts: &'a ArrayFacts,
    /// One bit for each axis that is summed over.
    summed: u8,
    /// The axes of the whole expression.
    axes: u8,
    visits: usize,
}

impl<'a> Expansion<'a> {
    /// The monomials whose sum is `value`. They read the source of a multiple, so that equal products look equal.
    pub fn of(graph: &'a mut Graph, facts: &'a ArrayFacts, summed: u8, value: NodeId) -> Option<Vec<Monomial>> {
        Self { axes: graph.axes(value), graph, facts, summed, visits: 0 }.expand(value)
    }

    fn expand(&mut self, id: NodeId) -> Option<Vec<Monomial>> {
        self.visits += 1;
        if self.visits > MAX_VISITS {
            return None;
        }
        let one = Monomial::of(1.0, Vec::new());
        let minus_one = Monomial::of(-1.0, Vec::new());
        let whole = Monomial::of(1.0, vec![id]);
        match self.graph.node(id) {
            Node::Constant(bits) if f64::from_bits(bits) == 0.0 => Some(Vec::new()),
            Node::Constant(bits) => Some(vec![Monomial::of(f64::from_bits(bits), Vec::new())]),
            _ if self.graph.axes(id) & self.summed == 0 => Some(vec![whole]),
            Node::Load(access) => Some(vec![self.through_multiple(access).unwrap_or(whole)]),
            Node::Unary(Unary::Negate, a) => self.expand_times(a, &[minus_one]),
            Node::Binary(Binary::Multiply, a, b) => {
                let right = self.expand(b)?;
                self.expand_times(a, &right)
            }
            Node::Binary(Binary::Divide, a, b) => {
                let unit = self.graph.constant(1.0);
                let reciprocal = self.graph.divide(unit, b);
                self.expand_times(a, &[Monomial::of(1.0, vec![reciprocal])])
            }
            Node::Binary(operation @ (Binary::Add | Binary::Subtract), a, b) if self.stand_apart([a, b]) => {
                let mut sum = self.expand(a)?;
                sum.extend(self.expand_times(b, &[if operation == Binary::Add { one } else { minus_one }])?);
                (sum.len() <= MAX_MONOMIALS).then_some(sum)
            }
            Node::Guard { value, at, limit } => {
                self.expand_times(value, &[Monomial { inequalities: inequality::of_guard(at, limit)?.to_vec(), ..one }])
            }
            Node::Select(condition, value, otherwise) if self.graph.as_constant(otherwise) == Some(0.0) => {
                if self.graph.axes(condition) & self.summed == 0 {
                    return self.expand_times(value, &[Monomial { conditions: vec![condition], ..one }]);
                }
                match inequality::of_conjunction(self.graph, condition) {
                    Some(inequalities) => self.expand_times(value, &[Monomial { inequalities, ..one }]),
                    None => Some(vec![self.masked(condition, value).unwrap_or(whole)]),
                }
            }
            _ => Some(vec![whole]),
        }
    }

    fn expand_times(&mut self, id: NodeId, right: &[Monomial]) -> Option<Vec<Monomial>> {
        let left = self.expand(id)?;
        let products = left.iter().flat_map(|left| right.iter().map(|right| left.times(right)));
        (left.len() * right.len() <= MAX_MONOMIALS).then(|| products.collect())
    }

    /// Whether the sides of a sum may be products themselves. A plain difference stays whole, since summing its
    /// sides apart would lose the digits that cancel.
    fn stand_apart(&self, sides: [NodeId; 2]) -> bool {
        sides.into_iter().all(|side| {
            self.graph.axes(side) == self.axes
                && self.graph.source(side) == Source::Variable
                && !matches!(self.graph.node(side), Node::Load(_))
        })
    }

    /// A product that is 0 where `condition` fails, with the condition moved onto the factors that have no other axes.
    /// The rest are then multiplied by 0, so they must be finite.
    fn masked(&mut self, condition: NodeId, value: NodeId) -> Option<Monomial> {
        let [mut monomial] = <[Monomial; 1]>::try_from(self.expand(value)?).ok()?;
        let axes = self.graph.axes(condition);
        let masked: Vec<_> = monomial.factors.extract_if(.., |id| self.graph.axes(*id) & !axes == 0).collect();
        if !monomial.factors.iter().all(|&id| self.is_finite(id)) {
            return None;
        }
        let product = masked.into_iter().reduce(|product, factor| self.graph.multiply(product, factor))?;
        monomial.factors.push(self.graph.only_if(condition, product));
        Some(monomial)
    }

    fn is_finite(&self, id: NodeId) -> bool {
        let Node::Load(Access { array, .. }) = self.graph.node(id) else { return false };
        match self.graph.array_source(array) {
            Source::Constant => {
                self.graph.values(array).is_some_and(|all| all.find(|value| !value.is_finite()).is_none())
            }
            Source::Input => false,
            Source::Variable => !self.facts.computed.contains(&array),
        }
    }

    fn through_multiple(&mut self, access: Access) -> Option<Monomial> {
        let Multiple { factor, source, offset } = *self.facts.multiples.get(&access.array)?;
        // A table holds whole positions, which an offset cannot move.
        if access.table.is_some() && offset != 0 {
            return None;
        }
        let load = self.graph.build(Node::Load(Access { array: source, at: access.at.shifted(offset), ..access }));
        Some(Monomial::of(factor, vec![load]))
    }
}
