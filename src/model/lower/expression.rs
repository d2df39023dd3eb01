//! Lowers an expression to one node that has its value at every point of a frame.

use super::frame::{Column, Frame, Point, substitute_point};
use super::state::Lowering;
use crate::model::fault::{Outcome, Span, fault};
use crate::model::syntax::{Expr, ExprId, Operator, Symbol};
use crate::program::{Binary, Graph, Node, NodeId, Source, Unary};

/// An array is taken to hold strings if this many of its first entries are strings. Each operation asks, so it is few.
const STRING_SAMPLE_LEN: usize = 64;

impl Lowering<'_> {
    /// The value of an expression: a number, a truth value or the code of a string.
    pub fn number(&mut self, id: ExprId, frame: &Frame) -> Outcome<NodeId> {
        match self.syntax.expr(id) {
            Expr::Number(value) => Ok(self.graph.constant(value)),
            _ if self.syntax.is_shared(id) => {
                let frame = Frame { dynamic_mask: None, ..frame.clone() };
                self.memoized(id, &frame, |this| this.evaluate(id, &frame))
            }
            _ => self.deeper(self.syntax.span(id), |this| this.evaluate(id, frame)),
        }
    }

    /// Evaluates an expression that has many uses, unless it has been in the same frame.
    pub fn memoized(
        &mut self,
        id: ExprId,
        frame: &Frame,
        evaluate: impl FnOnce(&mut Self) -> Outcome<NodeId>,
    ) -> Outcome<NodeId> {
        let key = (id, frame.clone());
        if let Some(&value) = self.memo.get(&key) {
            return Ok(value);
        }
        let value = self.deeper(self.syntax.span(id), evaluate)?;
        self.memo.insert(key, value);
        Ok(value)
    }

    /// A value that decides a set or a subscript, and so must be known now.
    pub fn constant_number(&mut self, id: ExprId, frame: &Frame) -> Outcome<NodeId> {
        let node = self.number(id, frame)?;
        self.require_constant(node, self.syntax.span(id)).map(|()| node)
    }

    pub fn column(&mut self, id: ExprId, frame: &Frame) -> Outcome<Column> {
        let node = self.constant_number(id, frame)?;
        Ok(Column::of(&mut self.graph, frame, node))
    }

    /// Such a value that is the same at every point.
    pub fn scalar(&mut self, id: ExprId, frame: &Frame) -> Outcome<f64> {
        let node = self.constant_number(id, frame)?;
        Ok(self.value_at(node, &Point::default()))
    }

    /// A constant node at one point.
    pub fn value_at(&mut self, node: NodeId, point: &Point) -> f64 {
        let value = substitute_point(&mut self.graph, node, 0, point);
        self.graph.as_constant(value).unwrap_or(f64::NAN)
    }

    pub fn require_constant(&self, node: NodeId, span: Span) -> Outcome<()> {
        let cause = match self.graph.source(node) {
            Source::Constant => return Ok(()),
            Source::Variable => "a variable".to_owned(),
            Source::Input => {
                let mut arrays = self.graph.arrays_read(&[node]);
                self.graph.prune(&self.graph.stages, &mut arrays);
                let input =
                    self.states.iter().position(|state| state.input.is_some_and(|array| arrays.contains(&array)));
                format!("`{}`, whose value may change", input.map_or("an input", |entity| self.syntax.name(entity)))
            }
        };
        Err(fault(span, format!("this decides a set, a size or a subscript, so it cannot depend on {cause}")))
    }

    /// ` (with i = 1, j = 2)`, or nothing if there is no dummy.
    pub fn with_dummies(&mut self, frame: &Frame, point: &Point) -> String {
        let symbols = &self.syntax.symbols;
        let named = frame.dummies.iter().filter(|(name, _)| !symbols.text(*name).is_empty());
        let values: Vec<_> = named
            .map(|&(name, node)| format!("{} = {}", symbols.text(name), symbols.show(self.value_at(node, point))))
            .collect();
        if values.is_empty() { String::new() } else { format!(" (with {})", values.join(", ")) }
    }

    fn evaluate(&mut self, id: ExprId, frame: &Frame) -> Outcome<NodeId> {
        let syntax = self.syntax;
        let span = self.syntax.span(id);
        match syntax.expr(id) {
            Expr::Number(value) => Ok(self.graph.constant(value)),
            Expr::Dummy(name) => {
                frame.dummy(name).ok_or_else(|| fault(span, "an index is used outside its sum or its set"))
            }
            Expr::Name(name, subscripts) => self.reference(syntax.resolve(name, span)?, subscripts, frame, span),
            Expr::Unary(operation, a) => {
                let operand = self.number(a, frame)?;
                self.refuse_string(operand, a)?;
                Ok(self.graph.function(operation, operand))
            }
            Expr::Not(a) => self.number(a, frame).map(|a| not(&mut self.graph, a)),
            Expr::Binary(..) => self.chain(id, frame),
            Expr::If(condition, then, otherwise) => {
                let condition = self.number(condition, frame)?;
                let opposite = not(&mut self.graph, condition);
                let then = self.branch(then, condition, frame)?;
                let otherwise = self.branch(otherwise, opposite, frame)?;
                Ok(self.graph.select(condition, then, otherwise))
            }
            Expr::Reduce(operator, indexing, body) => self.reduce(operator, indexing, body, frame),
            Expr::Query(query, set, arguments) => self.query(query, set, syntax.list(arguments), frame, span),
            Expr::Piecewise { breakpoints, slopes, argument } => {
                self.piecewise([breakpoints, slopes], argument, frame, span)
            }
            Expr::Tuple(_) | Expr::Each(..) => Err(fault(span, "expected a number, found a tuple")),
            Expr::Range(..) | Expr::Members(_) | Expr::Indexing(_) | Expr::SetOf(..) | Expr::Sets(..) => {
                Err(fault(span, "expected a number, found a set"))
            }
        }
    }

    /// A chain such as `a + b - c` leans left and may be of any length, so it is followed by a loop.
    fn chain(&mut self, mut id: ExprId, frame: &Frame) -> Outcome<NodeId> {
        let mut links = Vec::new();
        while let Expr::Binary(operator, left, right) = self.syntax.expr(id)
            && (links.is_empty() || !self.syntax.is_shared(id))
        {
            links.push((operator, left, right));
            id = left;
        }
        let mut value = self.number(id, frame)?;
        for (operator, left, right) in links.into_iter().rev() {
            let other = match operator {
                Operator::And => self.branch(right, value, frame)?,
                Operator::Or => {
                    let undecided = not(&mut self.graph, value);
                    self.branch(right, undecided, frame)?
                }
                _ => self.number(right, frame)?,
            };
            if !matches!(operator, Operator::Equal | Operator::NotEqual) {
                self.refuse_string(value, left)?;
                self.refuse_string(other, right)?;
            }
            value = apply(&mut self.graph, operator, value, other);
        }
        Ok(value)
    }

    fn refuse_string(&self, node: NodeId, id: ExprId) -> Outcome<()> {
        let is_string = |value: &f64| Symbol::from_code(*value).is_some();
        let found = match self.graph.node(node) {
            Node::Constant(bits) => is_string(&f64::from_bits(bits)),
            Node::Load(access) => self
                .graph
                .values(access.array)
                .is_some_and(|values| values.iter().take(STRING_SAMPLE_LEN).all(is_string)),
            _ => false,
        };
        if found { Err(fault(self.syntax.span(id), "expected a number, found a string")) } else { Ok(()) }
    }

    /// An expression that is used only where `condition` holds.
    fn branch(&mut self, id: ExprId, condition: NodeId, frame: &Frame) -> Outcome<NodeId> {
        match self.graph.as_constant(condition) {
            Some(0.0) => return Ok(self.graph.constant(0.0)),
            Some(_) => return self.number(id, frame),
            None => {}
        }
        let mut masked = frame.clone();
        masked.narrow(&mut self.graph, condition);
        self.number(id, &masked).or_else(|mut fault| {
            fault.is_reached = fault.is_reached || masked.find(&mut self.graph, 0, |_| true).is_some();
            if fault.is_reached { Err(fault) } else { Ok(self.graph.constant(0.0)) }
        })
    }
}

pub fn not(graph: &mut Graph, a: NodeId) -> NodeId {
    let zero = graph.constant(0.0);
    graph.binary(Binary::Equal, a, zero)
}

/// An operator of the language, in the operations of a program.
pub fn apply(graph: &mut Graph, operator: Operator, a: NodeId, b: NodeId) -> NodeId {
    match operator {
        Operator::Add => graph.add(a, b),
        Operator::Subtract => graph.subtract(a, b),
        Operator::Multiply => match graph.node(a) {
            // Generated models write a square as `0.5 * r * r`.
            Node::Binary(Binary::Multiply, factor, rest) if rest == b && graph.source(factor) < graph.source(b) => {
                let square = graph.unary(Unary::Square, b);
                graph.multiply(factor, square)
            }
            _ => graph.multiply(a, b),
        },
        Operator::Divide => graph.divide(a, b),
        Operator::Power => graph.binary(Binary::Power, a, b),
        Operator::Min => graph.binary(Binary::Min, a, b),
        Operator::Max => graph.binary(Binary::Max, a, b),
        Operator::Atan2 => graph.binary(Binary::Atan2, a, b),
        Operator::FaddeevaReal => graph.binary(Binary::FaddeevaReal, a, b),
        Operator::FaddeevaImaginary => graph.binary(Binary::FaddeevaImaginary, a, b),
        Operator::Less => graph.binary(Binary::Less, a, b),
        Operator::LessOrEqual => graph.binary(Binary::LessOrEqual, a, b),
        Operator::Greater => graph.binary(Binary::Less, b, a),
        Operator::GreaterOrEqual => graph.binary(Binary::LessOrEqual, b, a),
        Operator::Equal => graph.binary(Binary::Equal, a, b),
        Operator::NotEqual => {
            let equal = graph.binary(Binary::Equal, a, b);
            not(graph, equal)
        }
        Operator::And | Operator::Or => {
            let one = graph.constant(1.0);
            let second = graph.only_if(b, one);
            if operator == Operator::And { graph.only_if(a, second) } else { graph.select(a, one, second) }
        }
        Operator::Excess => {
            let difference = graph.subtract(a, b);
            let zero = graph.constant(0.0);
            graph.binary(Binary::Max, difference, zero)
        }
        Operator::Quotient => {
            let quotient = graph.divide(a, b);
            toward_zero(graph, quotient, 0.0)
        }
        Operator::Remainder => {
            let quotient = apply(graph, Operator::Quotient, a, b);
            let multiple = graph.multiply(quotient, b);
            graph.subtract(a, multiple)
        }
        Operator::Round | Operator::Truncate => {
            let ten = graph.constant(10.0);
            let scale = graph.binary(Binary::Power, ten, b);
            let scaled = graph.multiply(a, scale);
            let whole = toward_zero(graph, scaled, if operator == Operator::Round { 0.5 } else { 0.0 });
            graph.divide(whole, scale)
        }
        Operator::Precision => {
            let exponent = [Unary::Abs, Unary::Log10, Unary::Floor].into_iter().fold(a, |a, next| graph.unary(next, a));
            let one = graph.constant(1.0);
            let leading = graph.add(exponent, one);
            let places = graph.subtract(b, leading);
            let rounded = apply(graph, Operator::Round, a, places);
            graph.only_if(a, rounded)
        }
    }
}

/// `sign(a) * floor(|a| + bias)`.
fn toward_zero(graph: &mut Graph, a: NodeId, bias: f64) -> NodeId {
    let sign = graph.unary(Unary::Sign, a);
    let size = graph.unary(Unary::Abs, a);
    let bias = graph.constant(bias);
    let biased = graph.add(size, bias);
    let whole = graph.unary(Unary::Floor, biased);
    graph.multiply(sign, whole)
}
