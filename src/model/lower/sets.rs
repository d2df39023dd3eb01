//! Evaluates expressions that stand for sets, and the functions of sets.

use std::sync::Arc;

use super::frame::{Column, Frame, Grid, Variables};
use super::limits::require_room;
use super::nest::range_len;
use super::state::{Lowering, Phase};
use crate::model::fault::{Outcome, Span, data_fault, fault};
use crate::model::set::Set;
use crate::model::syntax::{Expr, ExprId, IndexingId, Kind, MAX_DIMENSION, Query, SetOperator, Slot, Symbol, Syntax};
use crate::program::{Binary, Node, NodeId, Unary};

impl Lowering<'_> {
    /// The axes that the dummies in an expression depend on.
    pub fn axes_of(&self, id: ExprId, frame: &Frame) -> u8 {
        let mut axes = 0;
        if !frame.extents.is_empty() {
            self.syntax.walk(id, |expr| {
                if let Expr::Dummy(name) = expr {
                    axes |= frame.dummy(name).map_or(0, |value| self.graph.axes(value));
                }
            });
        }
        axes
    }

    pub fn require_width(&self, set: &Set, width: usize, id: ExprId) -> Outcome<()> {
        if set.width() == width || set.len() == 0 {
            return Ok(());
        }
        Err(fault(self.syntax.span(id), format!("this set has dimension {}, where {width} is needed", set.width())))
    }

    /// A set that is the same at every point of the frame.
    pub fn set(&mut self, id: ExprId, frame: &Frame) -> Outcome<Arc<Set>> {
        if !frame.extents.is_empty() {
            let first_point = frame.at_point(&mut self.graph, 0, &Default::default());
            return self.set(id, &first_point);
        }
        self.deeper(self.syntax.span(id), |this| this.evaluate_set(id, frame))
    }

    /// The set at each point of a grid, or `None` where the frame's mask is off.
    pub fn sets(&mut self, id: ExprId, frame: &Frame) -> Outcome<(Grid, Vec<Option<Arc<Set>>>)> {
        let axes = self.axes_of(id, frame);
        let mask = frame.mask.filter(|_| axes != 0).map(|mask| Column::of(&mut self.graph, frame, mask));
        let grid = frame.grid(axes | mask.as_ref().map_or(0, |mask| mask.grid.at.axes()));
        self.count_steps(grid.len(), self.syntax.span(id))?;
        let mut sets = Vec::new();
        for point in grid.points() {
            let is_used = mask.as_ref().is_none_or(|mask| mask.at(&point) != 0.0);
            let single = frame.at_point(&mut self.graph, 0, &point);
            sets.push(is_used.then(|| self.set(id, &single)).transpose()?);
        }
        Ok((grid, sets))
    }

    fn evaluate_set(&mut self, id: ExprId, frame: &Frame) -> Outcome<Arc<Set>> {
        let syntax = self.syntax;
        let span = self.syntax.span(id);
        let set = match syntax.expr(id) {
            Expr::Name(name, subscripts) => {
                let entity = syntax.resolve(name, span)?;
                let kind = &syntax.declarations[entity].kind;
                if !matches!(kind, Kind::Set { .. }) {
                    let name = syntax.name(entity);
                    let noun = kind.noun();
                    return Err(fault(span, format!("`{name}` is {noun}, where a set such as `1..n` is needed")));
                }
                let subscripts = self.subscripts(entity, subscripts, frame, span)?;
                let position = self.locate(entity, &subscripts, frame, span)?.position(&Default::default());
                return self.named_set(entity, position, span);
            }
            Expr::Range(first, last, step) => {
                let first = self.scalar(first, frame)?;
                let last = self.scalar(last, frame)?;
                let step = self.scalar(step, frame)?;
                Set::range(first, step, range_len(last - first, step, span)?)
            }
            Expr::Members(members) => {
                let width = syntax.dimension(id);
                let mut components = Vec::new();
                for member in syntax.list(members) {
                    if syntax.components(member).len() != width {
                        return Err(fault(
                            syntax.span(*member),
                            format!("the members of this set have dimension {width}"),
                        ));
                    }
                    for &component in syntax.components(member) {
                        components.push(self.scalar(component, frame)?);
                    }
                }
                Set::of(width, components)
            }
            Expr::Indexing(indexing) => self.index_set(indexing, frame)?,
            Expr::SetOf(indexing, member) => {
                let member = syntax.components(&member);
                let mut components = Vec::new();
                if let Some(nest) = self.enter(indexing, frame, false)? {
                    let nodes: Outcome<Vec<_>> =
                        member.iter().map(|&part| self.constant_number(part, &nest.frame)).collect();
                    components = self.interleave(&nest.frame, &nodes?, span)?;
                }
                Set::of(member.len(), components)
            }
            Expr::Sets(SetOperator::Union, ..) => self.union(id, frame)?,
            Expr::Sets(operator, a, b) => self.combine(operator, a, b, frame)?,
            Expr::If(condition, then, otherwise) => {
                let taken = if self.scalar(condition, frame)? != 0.0 { then } else { otherwise };
                return self.set(taken, frame);
            }
            _ => return Err(fault(span, "expected a set, such as `1..n`")),
        };
        Ok(Arc::new(set))
    }

    /// The tuple of `nodes` at each point.
    fn interleave(&mut self, frame: &Frame, nodes: &[NodeId], span: Span) -> Outcome<Vec<f64>> {
        require_room(frame.len() * nodes.len(), span)?;
        let columns: Vec<_> = nodes.iter().map(|&node| Column::of(&mut self.graph, frame, node)).collect();
        Ok(frame.whole().points().flat_map(|point| columns.iter().map(move |column| column.at(&point))).collect())
    }

    /// The values that the dummies of an index set take, in a frame of one point.
    pub fn index_set(&mut self, id: IndexingId, frame: &Frame) -> Outcome<Set> {
        let indexing = self.syntax.indexing(id);
        let mut inner = frame.clone();
        // Give the dummies a value that varies, to see whether any set depends on them.
        let varying = self.graph.build(Node::Index(inner.add_axis(2)));
        inner.dummies.extend(indexing.dummies().map(|dummy| (dummy, varying)));
        let is_product = indexing.items.iter().flat_map(|item| &item.slots).all(|slot| matches!(slot, Slot::Free(_)))
            && indexing.items.iter().skip(1).all(|item| self.axes_of(item.set, &inner) == 0);
        let width = indexing.dummies().count();
        if is_product && indexing.condition.is_none() {
            let mut product = Set::default();
            for item in &indexing.items {
                let set = self.set(item.set, frame)?;
                self.require_width(&set, item.slots.len(), item.set)?;
                let fitting =
                    if set.width() == item.slots.len() { &*set } else { &Set::of(item.slots.len(), Vec::new()) };
                product.factors.extend(fitting.factors.iter().cloned());
            }
            return Ok(product);
        }
        Ok(match self.enter(id, frame, false)? {
            Some(_) if width == 0 => Set::default(),
            Some(nest) => {
                let nodes: Vec<_> = nest.frame.dummies[frame.dummies.len()..].iter().map(|dummy| dummy.1).collect();
                Set::of_distinct(width, self.interleave(&nest.frame, &nodes, indexing.span)?)
            }
            None => Set::of(width.max(1), Vec::new()),
        })
    }

    /// A whole chain of unions at once, which keeps a long one linear.
    fn union(&mut self, mut id: ExprId, frame: &Frame) -> Outcome<Set> {
        let width = self.syntax.dimension(id);
        let mut parts = Vec::new();
        let mut components = Vec::new();
        while let Expr::Sets(SetOperator::Union, left, right) = self.syntax.expr(id) {
            parts.push(right);
            id = left;
        }
        for part in std::iter::once(id).chain(parts.into_iter().rev()) {
            let set = self.set(part, frame)?;
            self.require_width(&set, width, part)?;
            require_room(set.len().saturating_mul(width).saturating_add(components.len()), self.syntax.span(part))?;
            set.write_members(&mut components, |_| true);
        }
        Ok(Set::of(width, components))
    }

    fn combine(&mut self, operator: SetOperator, a: ExprId, b: ExprId, frame: &Frame) -> Outcome<Set> {
        let first = self.set(a, frame)?;
        let second = self.set(b, frame)?;
        if operator == SetOperator::Product {
            let product = Set { factors: [&first.factors[..], &second.factors].concat() };
            return match product.width() {
                0..=MAX_DIMENSION => Ok(product),
                _ => Err(fault(self.syntax.span(b), "this product has too many dimensions")),
            };
        }
        let width = if first.len() == 0 { second.width() } else { first.width() }.max(1);
        self.require_width(&first, width, a)?;
        self.require_width(&second, width, b)?;
        let mut components = Vec::new();
        require_room(first.len().saturating_mul(width), self.syntax.span(a))?;
        first.write_members(&mut components, |member| {
            second.position(member).is_some() == (operator == SetOperator::Intersection)
        });
        if operator == SetOperator::SymmetricDifference {
            require_room(second.len().saturating_mul(width), self.syntax.span(b))?;
            second.write_members(&mut components, |member| first.position(member).is_none());
        }
        Ok(Set::of_distinct(width, components))
    }

    /// The set at one position of a declared set, or collection of sets.
    fn named_set(&mut self, entity: usize, position: usize, span: Span) -> Outcome<Arc<Set>> {
        if let Some(set) = self.states[entity].sets.get(&position) {
            return Ok(set.clone());
        }
        let set = self
            .defining(entity, Phase::Entry(position), span, |this| this.evaluate_named_set(entity, position, span))?;
        self.states[entity].sets.insert(position, set.clone());
        Ok(set)
    }

    fn evaluate_named_set(&mut self, entity: usize, position: usize, span: Span) -> Outcome<Arc<Set>> {
        let declaration = &self.syntax.declarations[entity];
        let Kind::Set { dimension, within, .. } = declaration.kind else { unreachable!("the caller found a set") };
        let subscripts = self.domain(entity, span)?.member(position);
        let frame = self.frame_at(entity, &subscripts, Variables::Refused);
        let given = self.states[entity].given_sets.get(&key(&subscripts)).cloned();
        let set = match (given, declaration.formula) {
            (Some(set), _) => set,
            (None, Some(formula)) => self.set(formula, &frame)?,
            (None, None) => return Err(self.unvalued(entity, &subscripts, span)),
        };
        let name = || self.syntax.symbols.label(declaration.name, &subscripts);
        if set.len() == 0 {
            return Ok(Arc::new(Set::of(dimension, Vec::new())));
        } else if set.width() != dimension {
            let message = format!("`{}` has dimension {dimension}, and its members have {}", name(), set.width());
            return Err(fault(declaration.span, message));
        }
        if let Some(within) = within {
            let name = name();
            let superset = self.set(within, &frame)?;
            require_room(set.len(), declaration.span)?;
            if let Some(member) = set.first_outside(&superset) {
                let member = self.syntax.symbols.show_all(&member);
                return Err(data_fault(
                    self.syntax.span(within),
                    format!("({member}) is in `{name}`, but not in this set"),
                ));
            }
        }
        Ok(set)
    }

    /// Records the sets that data sections list.
    pub fn read_set_data(&mut self) -> Outcome<()> {
        for (declaration, state) in self.syntax.declarations.iter().zip(&mut self.states) {
            let Kind::Set { dimension, .. } = declaration.kind else { continue };
            for entries in &declaration.data {
                let set = Arc::new(Set::of(dimension, entries.values.clone()));
                if state.given_sets.insert(key(&entries.keys), set).is_some() {
                    let name = self.syntax.symbols.label(declaration.name, &entries.keys);
                    return Err(data_fault(entries.span, format!("`{name}` is given data twice")));
                }
            }
        }
        Ok(())
    }

    pub fn query(
        &mut self,
        query: Query,
        set: ExprId,
        arguments: &[ExprId],
        frame: &Frame,
        span: Span,
    ) -> Outcome<NodeId> {
        if let (Query::Contains, &[value], Expr::Range(first, last, step)) = (query, arguments, self.syntax.expr(set))
            && matches!(self.syntax.expr(step), Expr::Number(1.0))
        {
            let value = self.number(value, frame)?;
            let first = self.number(first, frame)?;
            let last = self.number(last, frame)?;
            let distance = self.graph.subtract(value, first);
            let whole = self.graph.unary(Unary::Floor, distance);
            let tests = [
                (Binary::LessOrEqual, first, value),
                (Binary::LessOrEqual, value, last),
                (Binary::Equal, whole, distance),
            ];
            let [a, b, c] = tests.map(|(test, left, right)| self.graph.binary(test, left, right));
            let both = self.graph.multiply(a, b);
            return Ok(self.graph.multiply(both, c));
        }
        let columns: Vec<_> = arguments.iter().map(|&argument| self.column(argument, frame)).collect::<Outcome<_>>()?;
        let (set_grid, sets) = self.sets(set, frame)?;
        let grid = frame.grid(columns.iter().fold(set_grid.at.axes(), |axes, column| axes | column.grid.at.axes()));
        require_room(grid.len(), span)?;
        let mut answers = Vec::with_capacity(grid.len());
        let mut values = Vec::new();
        for point in grid.points() {
            values.clear();
            values.extend(columns.iter().map(|column| column.at(&point)));
            let Some(members) = &sets[set_grid.number(&point)] else {
                answers.push(0.0);
                continue;
            };
            if query != Query::Count {
                self.require_width(members, if query == Query::Contains { values.len() } else { 1 }, set)?;
            }
            answers.push(answer(query, members, &values).unwrap_or(f64::NAN));
        }
        if answers.iter().any(|answer| answer.is_nan())
            && let Some(point) =
                frame.find(&mut self.graph, grid.at.axes(), |point| answers[grid.number(point)].is_nan())
        {
            return Err(fault(span, format!("the set has no such member{}", self.with_dummies(frame, &point))));
        }
        Ok(grid.lift(&mut self.graph, answers))
    }

    /// The frame of one entry of a declaration.
    pub fn frame_at(&mut self, entity: usize, subscripts: &[f64], variables: Variables) -> Frame {
        let values = subscripts.iter().map(|&value| self.graph.constant(value));
        Frame { dummies: dummies_of(self.syntax, entity).zip(values).collect(), ..Frame::reading(variables) }
    }
}

pub fn dummies_of(syntax: &Syntax, entity: usize) -> impl Iterator<Item = Symbol> {
    syntax.declarations[entity].indexing.into_iter().flat_map(|indexing| syntax.indexing(indexing).dummies())
}

/// Subscripts in a form that can be hashed.
pub fn key(subscripts: &[f64]) -> Vec<u64> {
    subscripts.iter().map(|value| (value + 0.0).to_bits()).collect()
}

fn answer(query: Query, set: &Set, arguments: &[f64]) -> Option<f64> {
    let len = set.len() as f64;
    let member = |position: f64| {
        (position.fract() == 0.0 && (0.0..len).contains(&position)).then(|| set.member(position as usize)[0])
    };
    match query {
        Query::Contains => Some(u8::from(set.position(arguments).is_some()).into()),
        Query::Count => Some(len),
        Query::Ordinal { strict } => {
            set.position(arguments).map(|position| position as f64 + 1.0).or((!strict).then_some(0.0))
        }
        Query::Member => member(arguments[0] - 1.0),
        Query::Last => member(len - 1.0),
        Query::Next { wraps } => {
            let position = set.position(&arguments[..1])? as f64 + arguments[1];
            member(if wraps { position.rem_euclid(len) } else { position })
        }
    }
}
