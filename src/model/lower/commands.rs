//! Runs the commands `let`, `fix`, `drop`, `check`, `for` and `if`, in order.

use super::frame::{Frame, IndexMap, Variables, substitute_point};
use super::given::{Given, MISSING};
use super::limits::require_room;
use super::sets::key;
use super::state::Lowering;
use crate::model::fault::{Outcome, Span, data_fault, fault};
use crate::model::syntax::{Command, Expr, ExprId, IndexingId, Kind};
use crate::program::Source;

impl Lowering<'_> {
    pub fn run(&mut self, commands: &[Command], frame: &Frame) -> Outcome<()> {
        commands.iter().try_for_each(|command| match *command {
            Command::Let { over, target, value } => self.assign(over, target, value, frame),
            Command::FixOrDrop { over, target, applies } => self.fix_or_drop(over, target, applies, frame),
            Command::Objective(target) => self.choose_objective(target, frame),
            Command::Check { over, condition } => self.check(over, condition, frame),
            Command::For(over, ref body) => self.for_each(Some(over), frame, |this, frame| this.run(body, frame)),
            Command::If(condition, ref then, ref otherwise) => {
                let taken = if self.scalar(condition, frame)? != 0.0 { then } else { otherwise };
                self.run(taken, frame)
            }
        })
    }

    fn frame_within(&mut self, over: Option<IndexingId>, outer: &Frame) -> Outcome<Option<Frame>> {
        let Some(over) = over else { return Ok(Some(outer.clone())) };
        let frame = self.enter(over, outer, false)?.map(|nest| nest.frame);
        require_room(frame.as_ref().map_or(0, Frame::len), self.syntax.indexing(over).span).map(|()| frame)
    }

    fn for_each(
        &mut self,
        over: Option<IndexingId>,
        outer: &Frame,
        mut step: impl FnMut(&mut Self, &Frame) -> Outcome<()>,
    ) -> Outcome<()> {
        let Some(frame) = self.frame_within(over, outer)? else { return Ok(()) };
        if let Some(over) = over {
            self.count_steps(frame.len(), self.syntax.indexing(over).span)?;
        }
        frame.whole().points().try_for_each(|point| {
            let single = frame.at_point(&mut self.graph, 0, &point);
            step(self, &single)
        })
    }

    fn entity_of(&self, target: ExprId) -> Outcome<(usize, Span)> {
        let span = self.syntax.span(target);
        match self.syntax.expr(target) {
            Expr::Name(name, _) => Ok((self.syntax.resolve(name, span)?, span)),
            _ => Err(fault(span, "an index cannot be changed")),
        }
    }

    fn index_map_of(&mut self, target: ExprId, frame: &Frame) -> Outcome<IndexMap> {
        let (entity, span) = self.entity_of(target)?;
        let Expr::Name(_, subscripts) = self.syntax.expr(target) else { unreachable!("the target has a declaration") };
        let subscripts = self.subscripts(entity, subscripts, frame, span)?;
        self.locate(entity, &subscripts, frame, span)
    }

    fn assign(&mut self, over: Option<IndexingId>, target: ExprId, value: ExprId, outer: &Frame) -> Outcome<()> {
        let (entity, span) = self.entity_of(target)?;
        match &self.syntax.declarations[entity].kind {
            // What the user binds overrides the model.
            Kind::Parameter { .. } if self.states[entity].binding.is_some() => Ok(()),
            Kind::Parameter { .. } | Kind::Variable { .. } => {
                let Some(frame) = self.frame_within(over, outer)? else { return Ok(()) };
                match self.assign_all(target, value, &frame) {
                    // Each entry may need one that the same command sets.
                    Err(fault) if fault.unvalued == Some(entity) => {
                        self.for_each(over, outer, |this, frame| this.assign_all(target, value, frame))
                    }
                    result => result,
                }
            }
            Kind::Set { .. } => self.for_each(over, outer, |this, frame| {
                let position = this.index_map_of(target, frame)?.position(&Default::default());
                let subscripts = this.domain(entity, span)?.member(position);
                let set = this.set(value, frame)?;
                this.states[entity].given_sets.insert(key(&subscripts), set);
                this.invalidate(entity);
                Ok(())
            }),
            kind => Err(fault(
                span,
                format!("`{}` is {}, and cannot be given a value", self.syntax.name(entity), kind.noun()),
            )),
        }
    }

    /// Evaluates at every point, then assigns.
    fn assign_all(&mut self, target: ExprId, value: ExprId, frame: &Frame) -> Outcome<()> {
        let (entity, span) = self.entity_of(target)?;
        let index_map = self.index_map_of(target, frame)?;
        let value = self.number(value, frame)?;
        let grid = frame.whole();
        let known = (self.graph.source(value) == Source::Constant).then(|| grid.tabulate(&mut self.graph, value));
        if self.given(entity, span)?.is_none() {
            self.states[entity].given = Some(Given::empty(self.domain(entity, span)?));
        }
        let given = self.states[entity].given.as_mut().expect("it was just made");
        let values = given.values.make_mut();
        for (number, point) in grid.points().enumerate() {
            let position = index_map.position(&point);
            values[position] = known.as_ref().map_or(0.0, |known| known[number]);
            match known {
                Some(_) => given.from_inputs.remove(&position),
                None => given.from_inputs.insert(position, substitute_point(&mut self.graph, value, 0, &point)),
            };
        }
        self.states[entity].is_edited = true;
        self.invalidate(entity);
        Ok(())
    }

    fn fix_or_drop(&mut self, over: Option<IndexingId>, target: ExprId, applies: bool, outer: &Frame) -> Outcome<()> {
        let (entity, span) = self.entity_of(target)?;
        let kind = &self.syntax.declarations[entity].kind;
        if !matches!(kind, Kind::Variable { .. } | Kind::Constraint { .. } | Kind::Objective { .. }) {
            let name = self.syntax.name(entity);
            return Err(fault(span, format!("`{name}` is {}, and cannot be fixed or dropped", kind.noun())));
        }
        let Some(frame) = self.frame_within(over, outer)? else { return Ok(()) };
        let is_whole = matches!(self.syntax.expr(target), Expr::Name(_, list) if self.syntax.list(list).is_empty());
        let index_map = (!is_whole).then(|| self.index_map_of(target, &frame)).transpose()?;
        let domain = self.domain(entity, span)?;
        let marks = &mut self.states[entity].fixed_or_dropped;
        let moved = marks.take().map_or_else(|| Given::empty(domain.clone()), |marks| marks.moved_to(domain.clone()));
        let values = marks.insert(moved).values.make_mut();
        let mark = if applies { 1.0 } else { MISSING };
        match index_map {
            Some(index_map) => frame.whole().points().for_each(|point| values[index_map.position(&point)] = mark),
            None => values.fill(mark),
        }
        Ok(())
    }

    /// For each entry, whether it is fixed or dropped. `None` if no command has touched the declaration.
    pub fn fixed_or_dropped(&mut self, entity: usize) -> Outcome<Option<Vec<bool>>> {
        let domain = self.domain(entity, self.syntax.declarations[entity].span)?;
        let marks = self.states[entity].fixed_or_dropped.clone().map(|marks| marks.moved_to(domain));
        Ok(marks.map(|marks| marks.values.iter().map(|&mark| mark == 1.0).collect()))
    }

    fn choose_objective(&mut self, target: ExprId, frame: &Frame) -> Outcome<()> {
        let (entity, span) = self.entity_of(target)?;
        if !matches!(self.syntax.declarations[entity].kind, Kind::Objective { .. }) {
            return Err(fault(span, format!("`{}` is not an objective", self.syntax.name(entity))));
        }
        let position = self.index_map_of(target, frame)?.position(&Default::default());
        self.chosen_objective = Some((entity, self.domain(entity, span)?.member(position)));
        Ok(())
    }

    fn check(&mut self, over: Option<IndexingId>, condition: ExprId, outer: &Frame) -> Outcome<()> {
        let Some(frame) = self.frame_within(over, &Frame { variables: Variables::Starts, ..outer.clone() })? else {
            return Ok(());
        };
        let holds = self.number(condition, &frame)?;
        self.skipped_check |= self.graph.source(holds) != Source::Constant;
        if self.graph.source(holds) == Source::Constant
            && let Some(point) = self.find_value(&frame, holds, |holds| holds == 0.0)
        {
            let message = format!("this check fails{}", self.with_dummies(&frame, &point));
            return Err(data_fault(self.syntax.span(condition), message));
        }
        Ok(())
    }
}
