//! Lowers a piecewise-linear term to a line and a hinge for each breakpoint.

use super::expression::apply;
use super::frame::Frame;
use super::group::array_of;
use super::state::Lowering;
use crate::model::fault::{Outcome, Span, fault};
use crate::model::syntax::{Expr, ExprId, List, Operator};
use crate::program::{Binary, Graph, NodeId, Source};

/// `s[0] x + sum (s[k+1] - s[k]) (max(x - b[k], 0) - max(-b[k], 0))`, which is 0 at 0. Where the slopes rise, each
/// hinge is a convex kink.
pub fn piecewise_linear(graph: &mut Graph, breakpoints: &[NodeId], slopes: &[NodeId], x: NodeId) -> NodeId {
    let zero = graph.constant(0.0);
    let mut sum = graph.multiply(slopes[0], x);
    for (&breakpoint, pair) in breakpoints.iter().zip(slopes.windows(2)) {
        let rise = graph.subtract(pair[1], pair[0]);
        let [hinge, at_zero] = [x, zero].map(|x| apply(graph, Operator::Excess, x, breakpoint));
        let [hinge, at_zero] = [hinge, at_zero].map(|value| graph.multiply(rise, value));
        sum = graph.add(sum, hinge);
        sum = graph.subtract(sum, at_zero);
    }
    sum
}

impl Lowering<'_> {
    /// `lists` are the breakpoints and the slopes.
    pub fn piecewise(&mut self, lists: [List; 2], argument: ExprId, frame: &Frame, span: Span) -> Outcome<NodeId> {
        let [breakpoints, slopes] = match [self.items(lists[0], frame)?, self.items(lists[1], frame)?] {
            [Some(breakpoints), Some(slopes)] => [breakpoints, slopes],
            _ => self.ragged_items(lists, frame, span)?,
        };
        self.check_items(&breakpoints, &slopes, frame, span)?;
        let x = self.number(argument, frame)?;
        Ok(piecewise_linear(&mut self.graph, &breakpoints, &slopes, x))
    }

    /// The values of a list, unless their number differs between the points of the frame.
    fn items(&mut self, list: List, frame: &Frame) -> Outcome<Option<Vec<NodeId>>> {
        let rank = frame.extents.len();
        let mut values = Vec::new();
        for &item in self.syntax.list(list) {
            let Expr::Each(indexing, value) = self.syntax.expr(item) else {
                values.push(self.number(item, frame)?);
                continue;
            };
            let Some(nest) = self.enter(indexing, frame, false)? else { continue };
            if nest.is_listed() && rank > 0 {
                return Ok(None);
            }
            let points = nest.frame.grid(u8::MAX << rank);
            self.count_steps(points.len(), self.syntax.span(item))?;
            for point in points.points() {
                let inner = nest.frame.at_point(&mut self.graph, rank, &point);
                values.push(self.number(value, &inner)?);
            }
        }
        Ok(Some(values))
    }

    /// Both lists, each as long as its longest. A shorter one repeats its last value, which adds no corner.
    fn ragged_items(&mut self, lists: [List; 2], frame: &Frame, span: Span) -> Outcome<[Vec<NodeId>; 2]> {
        let zero = self.graph.constant(0.0);
        let mut by_point = [Vec::new(), Vec::new()];
        self.count_steps(frame.len(), span)?;
        for point in frame.whole().points() {
            let single = frame.at_point(&mut self.graph, 0, &point);
            let mut own = [Vec::new(), vec![zero]];
            if frame.mask.is_none_or(|mask| self.value_at(mask, &point) != 0.0) {
                own = [self.items(lists[0], &single)?, self.items(lists[1], &single)?].map(Option::unwrap_or_default);
                self.check_items(&own[0], &own[1], &single, span)?;
            }
            by_point.iter_mut().zip(own).for_each(|(all, own)| all.push(own));
        }
        let longest = by_point[1].iter().map(Vec::len).max().unwrap_or(0);
        self.count_steps(longest * frame.len(), span)?;
        Ok(by_point.map(|lists| {
            let column = |k: usize| {
                let entries: Vec<_> = lists.iter().map(|own| *own.get(k).or(own.last()).unwrap_or(&zero)).collect();
                let array = array_of(&mut self.graph, &entries);
                self.graph.load(array, frame.whole().at)
            };
            (0..lists.iter().map(Vec::len).max().unwrap_or(0)).map(column).collect()
        }))
    }

    fn check_items(&mut self, breakpoints: &[NodeId], slopes: &[NodeId], frame: &Frame, span: Span) -> Outcome<()> {
        if slopes.len() != breakpoints.len() + 1 {
            let counts = format!("{} and {}", slopes.len(), breakpoints.len());
            return Err(fault(span, format!("there must be one slope more than breakpoints, but there are {counts}")));
        }
        if breakpoints.iter().chain(slopes).any(|&item| self.graph.source(item) == Source::Variable) {
            return Err(fault(span, "breakpoints and slopes cannot depend on a variable"));
        }
        for pair in breakpoints.windows(2) {
            let falls = self.graph.binary(Binary::Less, pair[1], pair[0]);
            if self.graph.source(falls) == Source::Constant
                && let Some(point) = self.find_value(frame, falls, |falls| falls != 0.0)
            {
                return Err(fault(span, format!("the breakpoints decrease{}", self.with_dummies(frame, &point))));
            }
        }
        Ok(())
    }
}
