//! Recognises an objective that is the negative logarithm of a Poisson likelihood.
//!
//! A term is taken apart as a linear form, with data for its coefficients. Each logarithm in it must have a partner:
//! `exposure * mean - count * log(mean)`, or `exposure * exp(z) - count * z`. So the deviance, `xlogy`, weights and
//! separate sums all come to the same. Squares may be added, as for a prior.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Binary, Graph, Node, NodeId, Source, Term, Unary};

/// A sum with more parts than this is left whole, which keeps the work linear in the size of a term.
const MAX_PARTS: usize = 32;

/// An empty bin counts as expecting at least so many events. Its information, `1 / mean`, would otherwise grow without
/// limit where the objective has no curvature at all, and a short step would prove nothing.
const LEAST_EXPECTED: f64 = 1e-6;

/// A part of a term that is a function of one `inner` value.
#[derive(Clone, Copy)]
pub struct Link {
    pub inner: NodeId,
    /// The derivative by `inner`, and the expectation of the second derivative.
    pub slope: NodeId,
    pub information: NodeId,
}

pub struct Likelihood {
    /// The objective is this multiple of the negative log-likelihood, but for a constant. A deviance has 2.
    pub scale: f64,
    /// Terms over equal domains are joined.
    pub terms: Vec<(Term, Vec<Link>)>,
}

pub fn as_poisson(graph: &mut Graph, terms: &[Term]) -> Option<Likelihood> {
    let mut joined = Vec::<Term>::new();
    for term in terms {
        match joined.iter_mut().find(|other| other.extents == term.extents) {
            Some(other) => other.value = graph.add(other.value, term.value),
            None => joined.push(term.clone()),
        }
    }
    let parts: Vec<_> = joined.iter().map(|term| parts(graph, term.value)).collect::<Option<_>>()?;
    let mut scales = parts.iter().flatten().filter_map(Part::scale);
    let first = scales.next()?;
    let scale = if scales.all(|other| other == first) { first } else { 1.0 };
    let links = parts.iter().map(|parts| parts.iter().map(|part| part.link(graph, scale)).collect());
    Some(Likelihood { scale, terms: joined.into_iter().zip(links).collect() })
}

/// `factor * data`.
#[derive(Clone, Copy, PartialEq)]
struct Coefficient {
    factor: f64,
    data: NodeId,
    /// Whether it is 0 on a branch that is not taken, where what it multiplies may be NaN.
    is_in_branch: bool,
}

impl Coefficient {
    fn times(self, factor: f64) -> Self {
        Self { factor: self.factor * factor, ..self }
    }

    fn node(self, graph: &mut Graph) -> NodeId {
        graph.scale(self.factor, self.data)
    }

    /// The sum of two, or the choice between them, as `join` makes it. A common factor stays outside.
    fn joined(self, other: Self, graph: &mut Graph, join: impl Fn(&mut Graph, NodeId, NodeId) -> NodeId) -> Self {
        let factor = if self.factor.abs() == other.factor.abs() { self.factor } else { 1.0 };
        let [a, b] = [self, other].map(|side| graph.scale(side.factor / factor, side.data));
        Self { factor, data: join(graph, a, b), is_in_branch: self.is_in_branch || other.is_in_branch }
    }

    fn is_negative(self, graph: &Graph) -> bool {
        graph.as_constant(self.data).is_some_and(|data| data * self.factor < 0.0)
    }
}

/// What depends on the variables in a sum, each with its coefficient.
type LinearForm = Vec<(NodeId, Coefficient)>;

enum Part {
    /// `exposure * mean - count * log(mean)`.
    Mean {
        mean: NodeId,
        exposure: Coefficient,
        count: Coefficient,
    },
    /// `exposure * exp(exponent) - count * exponent`.
    Exponent {
        exponent: NodeId,
        exposure: Coefficient,
        count: Coefficient,
    },
    Square {
        residual: NodeId,
        weight: Coefficient,
    },
}

impl Part {
    fn scale(&self) -> Option<f64> {
        let (Self::Mean { exposure, count, .. } | Self::Exponent { exposure, count, .. }) = self else { return None };
        Some(if exposure.factor.abs() == count.factor.abs() { exposure.factor.abs() } else { 1.0 })
    }

    fn link(&self, graph: &mut Graph, scale: f64) -> Link {
        let masked = |graph: &mut Graph, inner, [first, second]: [Coefficient; 2]| {
            let is_used = graph.either(first.data, second.data);
            if first.is_in_branch { graph.only_if(is_used, inner) } else { inner }
        };
        match *self {
            Self::Mean { mean, exposure, count } => {
                let inner = masked(graph, mean, [exposure, count]);
                let [one, least] = [1.0, LEAST_EXPECTED * scale].map(|value| graph.constant(value));
                let has_events = count.data;
                let [exposure, count] = [exposure, count].map(|side| side.node(graph));
                let expected = graph.multiply(exposure, inner);
                let expected = graph.binary(Binary::Max, expected, least);
                let numerator = graph.select(has_events, one, exposure);
                let denominator = graph.select(has_events, inner, expected);
                let reciprocal = graph.divide(numerator, denominator);
                let ratio = graph.multiply(count, reciprocal);
                Link {
                    inner,
                    slope: graph.subtract(exposure, ratio),
                    information: graph.multiply(exposure, reciprocal),
                }
            }
            Self::Exponent { exponent, exposure, count } => {
                let inner = masked(graph, exponent, [exposure, count]);
                let mean = graph.unary(Unary::Exp, inner);
                let [exposure, count] = [exposure, count].map(|side| side.node(graph));
                let information = graph.multiply(exposure, mean);
                Link { inner, slope: graph.subtract(information, count), information }
            }
            Self::Square { residual, weight } => {
                let inner = masked(graph, residual, [weight; 2]);
                let information = weight.times(2.0).node(graph);
                Link { inner, slope: graph.multiply(information, inner), information }
            }
        }
    }
}

/// `None` if anything else in the term depends on the variables.
fn parts(graph: &mut Graph, value: NodeId) -> Option<Vec<Part>> {
    // A mean is a sum itself, and has to be found whole.
    let mut wholes = Vec::new();
    for (leaf, _) in linear_form(graph, value, &FxHashSet::default()) {
        match graph.node(leaf) {
            Node::Unary(Unary::Log, argument) => wholes.extend(means(graph, argument).into_iter().map(|(id, _)| id)),
            Node::Unary(Unary::Exp, exponent) => wholes.push(exponent),
            _ => {}
        }
    }
    let pieces = wholes.iter().flat_map(|&whole| summands(graph, whole)).map(|(id, _)| id);
    let leaves = pieces.chain(wholes.iter().copied()).collect();
    let mut form = linear_form(graph, value, &leaves);

    let mut parts = Vec::new();
    while let Some((argument, of_log)) = take_call(graph, &mut form, Unary::Log) {
        let with_partner = |(mean, power)| Some((mean, power, take(graph, &mut form, mean)?));
        let (mean, power, exposure): (_, f64, _) = means(graph, argument).into_iter().find_map(with_partner)?;
        parts.push(Part::Mean { mean, exposure, count: of_log.times(-power) });
    }
    while let Some((exponent, exposure)) = take_call(graph, &mut form, Unary::Exp) {
        parts.push(Part::Exponent { exponent, exposure, count: take(graph, &mut form, exponent)?.times(-1.0) });
    }
    while let Some((residual, weight)) = take_call(graph, &mut form, Unary::Square) {
        parts.push(Part::Square { residual, weight });
    }
    let curves_down = |part: &Part| {
        let (Part::Mean { exposure: weight, .. }
        | Part::Exponent { exposure: weight, .. }
        | Part::Square { weight, .. }) = part;
        weight.is_negative(graph)
    };
    (form.is_empty() && !parts.iter().any(curves_down)).then_some(parts)
}

fn varies(graph: &Graph, id: NodeId) -> bool {
    graph.source(id) == Source::Variable
}

/// `value` as a sum, which takes no node among `leaves` apart.
fn linear_form(graph: &mut Graph, value: NodeId, leaves: &FxHashSet<NodeId>) -> LinearForm {
    let [zero, one] = [0.0, 1.0].map(|value| graph.constant(value));
    let mut forms = FxHashMap::<NodeId, LinearForm>::default();
    for id in graph.tape(&[value]) {
        let of = |operand| forms[&operand].as_slice();
        let form = match graph.node(id) {
            _ if !varies(graph, id) => Some(Vec::new()),
            _ if leaves.contains(&id) => None,
            Node::Select(condition, a, b) if !varies(graph, condition) => {
                let absent = |other| Coefficient { data: zero, is_in_branch: true, ..other };
                Some(merged([of(a), of(b)], |then, otherwise| {
                    let [then, otherwise] = [then.or(otherwise.map(absent))?, otherwise.or(then.map(absent))?];
                    Some(then.joined(otherwise, graph, |graph, a, b| graph.select(condition, a, b)))
                }))
            }
            _ => graph.linear_operands(id).map(|operands| {
                operands.into_iter().fold(Vec::new(), |sum, (operand, slope)| {
                    let part = multiplied(graph, of(operand), slope);
                    merged([&sum, &part], |a, b| a.zip(b).map(|(a, b)| a.joined(b, graph, Graph::add)).or(a).or(b))
                })
            }),
        };
        let whole = || vec![(id, Coefficient { factor: 1.0, data: one, is_in_branch: false })];
        forms.insert(id, form.filter(|form| form.len() <= MAX_PARTS).unwrap_or_else(whole));
    }
    forms.remove(&value).unwrap_or_default()
}

fn multiplied(graph: &mut Graph, form: &[(NodeId, Coefficient)], by: NodeId) -> LinearForm {
    let (factor, data) = graph.split_factor(by);
    let scaled = |&(leaf, own): &(_, Coefficient)| {
        (leaf, Coefficient { data: graph.multiply(data, own.data), ..own.times(factor) })
    };
    form.iter().map(scaled).collect()
}

/// Each leaf of either form, with what `join` makes of its coefficients.
fn merged(
    [first, second]: [&[(NodeId, Coefficient)]; 2],
    mut join: impl FnMut(Option<Coefficient>, Option<Coefficient>) -> Option<Coefficient>,
) -> LinearForm {
    let leaves = first.iter().chain(second.iter().filter(|(leaf, _)| coefficient(first, *leaf).is_none()));
    leaves.filter_map(|&(leaf, _)| Some((leaf, join(coefficient(first, leaf), coefficient(second, leaf))?))).collect()
}

fn coefficient(form: &[(NodeId, Coefficient)], leaf: NodeId) -> Option<Coefficient> {
    form.iter().find(|(other, _)| *other == leaf).map(|&(_, coefficient)| coefficient)
}

/// The values whose power 1 or -1 the argument of a logarithm is, but for a factor of data. The outermost is first.
fn means(graph: &Graph, argument: NodeId) -> Vec<(NodeId, f64)> {
    let inward = |&(id, power): &(NodeId, f64)| match graph.node(id) {
        Node::Binary(Binary::Multiply | Binary::Divide, a, b) if !varies(graph, b) => Some((a, power)),
        Node::Binary(Binary::Multiply, a, b) if !varies(graph, a) => Some((b, power)),
        Node::Binary(Binary::Divide, a, b) if !varies(graph, a) => Some((b, -power)),
        _ => None,
    };
    std::iter::successors(Some((argument, 1.0)), inward).collect()
}

/// What a sum adds and subtracts that depends on the variables, each with its sign.
fn summands(graph: &Graph, sum: NodeId) -> Vec<(NodeId, f64)> {
    let mut found = Vec::new();
    let mut pending = vec![(sum, 1.0)];
    while let Some((id, sign)) = pending.pop() {
        match graph.node(id) {
            _ if !varies(graph, id) => {}
            _ if found.len() + pending.len() > MAX_PARTS => return vec![(sum, 1.0)],
            Node::Binary(Binary::Add, a, b) => pending.extend([(a, sign), (b, sign)]),
            Node::Binary(Binary::Subtract, a, b) => pending.extend([(a, sign), (b, -sign)]),
            Node::Unary(Unary::Negate, a) => pending.push((a, -sign)),
            _ => found.push((id, sign)),
        }
    }
    found
}

/// Removes a multiple of `whole` from a form, which may have it in one piece or by its summands.
fn take(graph: &Graph, form: &mut LinearForm, whole: NodeId) -> Option<Coefficient> {
    [vec![(whole, 1.0)], summands(graph, whole)].into_iter().find_map(|pieces| {
        let found: Vec<_> =
            pieces.iter().map(|&(id, sign)| Some(coefficient(form, id)?.times(sign))).collect::<Option<_>>()?;
        let is_piece = |leaf: &NodeId| pieces.iter().any(|(id, _)| id == leaf);
        let are_distinct = form.iter().filter(|(leaf, _)| is_piece(leaf)).count() == pieces.len();
        let common = *found.first().filter(|first| are_distinct && found.iter().all(|other| other == *first))?;
        form.retain(|(leaf, _)| !is_piece(leaf));
        Some(common)
    })
}

/// Removes a call of a function from a form. Returns its argument and its coefficient.
fn take_call(graph: &Graph, form: &mut LinearForm, function: Unary) -> Option<(NodeId, Coefficient)> {
    let (position, argument) = form.iter().enumerate().find_map(|(position, &(leaf, _))| match graph.node(leaf) {
        Node::Unary(operation, argument) if operation == function => Some((position, argument)),
        _ => None,
    })?;
    Some((argument, form.remove(position).1))
}
