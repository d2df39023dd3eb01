//! Lowers a declared name with its subscripts to the node that reads it, and checks every subscript.

use std::sync::Arc;

use super::frame::{Column, Frame, Grid, IndexMap, Point, UNROLL_ALL, Variables};
use super::given::is_missing;
use super::group::array_of;
use super::limits::require_room;
use super::padding::Padding;
use super::sets::dummies_of;
use super::state::{Lowering, Phase, Stored};
use crate::indices::Indices;
use crate::model::fault::{Fault, Outcome, Span, data_fault, fault};
use crate::model::set::{MAX_WHOLE, Set, SetFactor};
use crate::model::syntax::{Expr, ExprId, Kind, List};
use crate::program::{Access, Affine, ArrayId, Node, NodeId};

/// A defined variable gets a stage of its own where each entry would be computed this many times.
const MAX_REUSE: usize = 4;

enum Lookup {
    Found(IndexMap),
    AbsentAt(Point),
}

impl Lowering<'_> {
    pub fn reference(&mut self, entity: usize, subscripts: List, frame: &Frame, span: Span) -> Outcome<NodeId> {
        let kind = &self.syntax.declarations[entity].kind;
        let name = self.syntax.name(entity);
        if matches!(kind, Kind::Set { .. } | Kind::Constraint { .. }) {
            return Err(fault(span, format!("expected a number, but `{name}` is {}", kind.noun())));
        }
        if !matches!(kind, Kind::Parameter { .. }) && frame.variables == Variables::Refused {
            return Err(fault(
                span,
                format!("`{name}` is {}; a parameter, a set or a bound cannot depend on it", kind.noun()),
            ));
        }
        let subscripts = self.subscripts(entity, subscripts, frame, span)?;
        if let Some(entry) = self.padded_entry(entity, &subscripts, frame, span)? {
            return Ok(entry);
        }
        let index_map = self.locate(entity, &subscripts, frame, span)?;
        match (kind, self.unknowns) {
            (Kind::Variable { .. }, Some(unknowns)) if frame.variables == Variables::Unknowns => {
                Ok(index_map.load(&mut self.graph, unknowns, self.states[entity].offset))
            }
            (Kind::Defined | Kind::Objective { .. }, _) => self.defined(entity, subscripts, index_map, frame, span),
            _ => self.read(entity, index_map, frame, span),
        }
    }

    pub fn subscripts(&mut self, entity: usize, list: List, frame: &Frame, span: Span) -> Outcome<Vec<NodeId>> {
        let written = self.syntax.list(list);
        let expected = self.syntax.subscript_count(entity);
        if written.len() != expected {
            let name = self.syntax.name(entity);
            let plural = if expected == 1 { "" } else { "s" };
            return Err(fault(
                span,
                format!("`{name}` takes {expected} subscript{plural}, and has {} here", written.len()),
            ));
        }
        written.iter().map(|&subscript| self.constant_number(subscript, frame)).collect()
    }

    /// The subscripts that a declaration has entries for.
    pub fn domain(&mut self, entity: usize, span: Span) -> Outcome<Arc<Set>> {
        self.note_reading(entity);
        let declaration = &self.syntax.declarations[entity];
        let Some(indexing) = declaration.indexing else { return Ok(self.scalar_domain.clone()) };
        if let Some(domain) = &self.states[entity].domain {
            return Ok(domain.clone());
        }
        let set = self.defining(entity, Phase::Domain, span, |this| this.index_set(indexing, &Frame::default()))?;
        require_room(set.len(), declaration.span)?;
        Ok(self.states[entity].domain.insert(Arc::new(set)).clone())
    }

    /// The position of some subscripts among a declaration's entries.
    pub fn locate(&mut self, entity: usize, subscripts: &[NodeId], frame: &Frame, span: Span) -> Outcome<IndexMap> {
        let domain = self.domain(entity, span)?;
        if domain.len() == 0 {
            let point = frame.find(&mut self.graph, 0, |_| true).unwrap_or_default();
            return Err(self.out_of_range(entity, &domain, subscripts, &point, span));
        }
        let mut index_map = IndexMap::default();
        for (factor, own) in domain.split(subscripts) {
            let within = match self.affine_position(factor, own[0], frame) {
                Some(at) => IndexMap { table: None, at },
                None => match self.look_up(factor, own, frame, span)? {
                    Lookup::Found(index_map) => index_map,
                    Lookup::AbsentAt(point) => return Err(self.out_of_range(entity, &domain, subscripts, &point, span)),
                },
            };
            if index_map.table.is_some() || within.table.is_some() {
                require_room(frame.grid(index_map.at.axes() | within.at.axes()).len(), span)?;
            }
            index_map = index_map.then(frame, factor.len(), within);
        }
        Ok(index_map)
    }

    /// The entry in a padded copy of an array, if that takes the place of a much longer table.
    fn padded_entry(
        &mut self,
        entity: usize,
        subscripts: &[NodeId],
        frame: &Frame,
        span: Span,
    ) -> Outcome<Option<NodeId>> {
        let domain = self.domain(entity, span)?;
        let Some(padding) = Padding::of(&self.graph, &domain, subscripts, frame) else { return Ok(None) };
        let declaration = &self.syntax.declarations[entity];
        let (array, offset) =
            match (&declaration.kind, self.unknowns.filter(|_| frame.variables == Variables::Unknowns)) {
                _ if declaration.is_recursive => return Ok(None),
                (Kind::Variable { .. }, Some(unknowns)) => (unknowns, self.states[entity].offset),
                (Kind::Defined, Some(_)) => (self.stage_defined(entity, span)?, 0),
                (Kind::Parameter { .. }, _) => match self.stored(entity, span)? {
                    Stored::Array(array) => (array, 0),
                    Stored::Uniform(value) => return Ok(Some(value)),
                    Stored::Incomplete(_) => return Ok(None),
                },
                _ => return Ok(None),
            };
        Ok(Some(padding.load(&mut self.graph, array, offset)))
    }

    fn affine_position(&self, factor: &SetFactor, subscript: NodeId, frame: &Frame) -> Option<Affine> {
        let &SetFactor::Range { first, step: 1.0, len } = factor else { return None };
        let at = self.graph.as_affine(subscript).filter(|_| first.fract() == 0.0 && first.abs() < MAX_WHOLE)?;
        let at = at.shifted(-first as i64);
        let (least, greatest) = at.range(&frame.extents);
        (least >= 0 && greatest < len as i64).then_some(at)
    }

    /// The position of a tuple at each point, or a point where it has none.
    fn look_up(&mut self, factor: &SetFactor, tuple: &[NodeId], frame: &Frame, span: Span) -> Outcome<Lookup> {
        const ABSENT: u32 = u32::MAX;
        let grid = frame.grid_of(&self.graph, tuple);
        require_room(grid.len(), span)?;
        if let (SetFactor::Listed(list), Some(known)) = (factor, self.list_rows.get(tuple))
            && Arc::ptr_eq(list, &known.list)
            && frame.extents.starts_with(&known.extents)
        {
            return Ok(Lookup::Found(known.rows.clone()));
        }
        if let Some(positions) = self.gathered_positions(factor, tuple, &grid) {
            return Ok(Lookup::Found(IndexMap::of(&grid, positions)));
        }
        let columns: Vec<_> = tuple.iter().map(|&node| grid.tabulate(&mut self.graph, node)).collect();
        let mut values = vec![0.0; tuple.len()];
        let mut guess = 0;
        let position = |number: usize| {
            values.iter_mut().zip(&columns).for_each(|(value, column)| *value = column[number]);
            let found = factor.position(&values, guess);
            guess = found.map_or(0, |position| position + 1);
            found.map_or(ABSENT, |position| position as u32)
        };
        let mut positions: Vec<_> = match factor {
            SetFactor::Range { .. } => {
                columns[0].iter().map(|&value| factor.position(&[value], 0).map_or(ABSENT, |at| at as u32)).collect()
            }
            SetFactor::Listed(_) => (0..grid.len()).map(position).collect(),
        };
        if positions.contains(&ABSENT) {
            if let Some(point) =
                frame.find(&mut self.graph, grid.at.axes(), |point| positions[grid.number(point)] == ABSENT)
            {
                return Ok(Lookup::AbsentAt(point));
            }
            // Any entry will do at a masked point. Its neighbour's is in the cache.
            let mut last = 0;
            for position in &mut positions {
                last = if *position == ABSENT { last } else { *position };
                *position = last;
            }
        }
        Ok(Lookup::Found(IndexMap::of(&grid, positions)))
    }

    /// The positions of a subscript that is gathered from a few values, such as the column of each entry of a sparse
    /// matrix. Only those values are looked up, and the table is shared if it holds the positions already.
    fn gathered_positions(&self, factor: &SetFactor, tuple: &[NodeId], grid: &Grid) -> Option<Indices> {
        let &[subscript] = tuple else { return None };
        let Node::Load(Access { array, table: None, at }) = self.graph.node(subscript) else { return None };
        let (source, entries) = self.graph.as_gathered(array)?;
        if at != grid.at || entries.len() != grid.len() {
            return None;
        }
        let position = |(guess, &value)| Some(factor.position(&[value], guess)? as u32);
        let positions: Vec<_> = self.graph.values(source)?.iter().enumerate().map(position).collect::<Option<_>>()?;
        let is_same = positions.iter().copied().eq(0..positions.len() as u32);
        Some(if is_same { entries.clone() } else { entries.map(|entry| positions[entry as usize]) })
    }

    fn out_of_range(
        &mut self,
        entity: usize,
        domain: &Set,
        subscripts: &[NodeId],
        point: &Point,
        span: Span,
    ) -> Box<Fault> {
        let values: Vec<_> = subscripts.iter().map(|&node| self.value_at(node, point)).collect();
        self.no_such_entry(entity, domain, &values, span)
    }

    pub fn no_such_entry(&self, entity: usize, domain: &Set, subscripts: &[f64], span: Span) -> Box<Fault> {
        let symbols = &self.syntax.symbols;
        let declaration = &self.syntax.declarations[entity];
        let range = |factor: &SetFactor| match *factor {
            SetFactor::Range { first, step: 1.0, len } => Some(format!("{first}..{}", first + len as f64 - 1.0)),
            _ => None,
        };
        let ranges = domain.factors.iter().map(range).collect::<Option<Vec<_>>>();
        let written = || self.syntax.sources.quote(self.syntax.indexing(declaration.indexing?).span);
        let set = ranges.map(|ranges| format!("{{{}}}", ranges.join(", "))).or_else(written).unwrap_or_default();
        let label = symbols.label(declaration.name, subscripts);
        let name = symbols.text(declaration.name);
        fault(span, format!("`{label}` is out of range: `{name}` is indexed over {set}"))
    }

    pub fn unvalued(&self, entity: usize, subscripts: &[f64], span: Span) -> Box<Fault> {
        let label = self.syntax.symbols.label(self.syntax.declarations[entity].name, subscripts);
        Box::new(Fault { unvalued: Some(entity), ..*data_fault(span, format!("`{label}` has no value")) })
    }

    /// Reads a parameter, or the start of a variable.
    fn read(&mut self, entity: usize, index_map: IndexMap, frame: &Frame, span: Span) -> Outcome<NodeId> {
        if index_map.at.axes() == 0
            && let Some(value) = self.single_entry(entity, index_map.position(&Point::default()), span)?
        {
            return Ok(value);
        }
        let array = match self.stored(entity, span)? {
            Stored::Uniform(value) => return Ok(value),
            Stored::Array(array) => return Ok(index_map.load(&mut self.graph, array, 0)),
            Stored::Incomplete(array) => array,
        };
        let values = self.graph.values(array).cloned().unwrap_or_default();
        let lacks = |point: &Point| values.get(index_map.position(point)).is_some_and(|&value| is_missing(value));
        if let Some(point) = frame.find(&mut self.graph, index_map.at.axes(), lacks) {
            let subscripts = self.domain(entity, span)?.member(index_map.position(&point));
            return Err(self.unvalued(entity, &subscripts, span));
        }
        Ok(index_map.load(&mut self.graph, array, 0))
    }

    fn defined(
        &mut self,
        entity: usize,
        subscripts: Vec<NodeId>,
        index_map: IndexMap,
        frame: &Frame,
        span: Span,
    ) -> Outcome<NodeId> {
        let declaration = &self.syntax.declarations[entity];
        let formula = declaration.formula.expect("a defined variable has a formula");
        let len = self.domain(entity, span)?.len();
        let grid = frame.grid_of(&self.graph, &subscripts);
        let is_staged = len > 1 && frame.variables == Variables::Unknowns && !declaration.is_recursive;
        if is_staged && ((grid.len() > 1 && frame.len() >= MAX_REUSE * len) || self.has_reduction(entity, formula)) {
            let array = self.stage_defined(entity, span)?;
            return Ok(index_map.load(&mut self.graph, array, 0));
        }
        // An entry that is the same at every point is shared with other frames.
        let varies = grid.len() > 1;
        let inner = Frame {
            extents: if varies { frame.extents.clone() } else { Vec::new() },
            dummies: dummies_of(self.syntax, entity).zip(subscripts).collect(),
            mask: frame.mask.filter(|_| varies),
            unroll: if declaration.is_recursive { UNROLL_ALL } else { 0 },
            ..Frame::reading(frame.variables)
        };
        self.memoized(formula, &inner, |this| {
            if varies && declaration.is_recursive {
                let array = this.recursive_entries(entity, frame.variables, span)?;
                return Ok(index_map.load(&mut this.graph, array, 0));
            }
            let phase = if varies { Phase::Values } else { Phase::Entry(index_map.position(&Point::default())) };
            this.defining(entity, phase, span, |this| this.number(formula, &inner))
        })
    }

    /// The array of a defined variable whose entries are defined by each other.
    fn recursive_entries(&mut self, entity: usize, variables: Variables, span: Span) -> Outcome<ArrayId> {
        let domain = self.domain(entity, span)?;
        let entry = |position| {
            let subscripts = domain.member(position).into_iter().map(|value| self.graph.constant(value)).collect();
            let index_map = IndexMap { table: None, at: Affine::constant(position) };
            self.defined(entity, subscripts, index_map, &Frame::reading(variables), span)
        };
        let entries: Vec<_> = (0..domain.len()).map(entry).collect::<Outcome<_>>()?;
        Ok(array_of(&mut self.graph, &entries))
    }

    fn has_reduction(&mut self, entity: usize, formula: ExprId) -> bool {
        let find = || self.syntax.contains(formula, |expr| matches!(expr, Expr::Reduce(..)));
        *self.states[entity].has_reduction.get_or_insert_with(find)
    }

    /// The array of all the entries of a defined variable.
    fn stage_defined(&mut self, entity: usize, span: Span) -> Outcome<ArrayId> {
        if let Some(Stored::Array(array)) = self.states[entity].stored {
            return Ok(array);
        }
        let frame = self.frame_of(entity, Variables::Unknowns)?.expect("an entry has been located");
        let formula = self.syntax.declarations[entity].formula.expect("a defined variable has a formula");
        let value = self.defining(entity, Phase::Values, span, |this| this.number(formula, &frame))?;
        let array = self.array_over(&frame, value);
        self.states[entity].stored = Some(Stored::Array(array));
        Ok(array)
    }

    /// The frame of all the entries of a declaration, if it has any.
    pub fn frame_of(&mut self, entity: usize, variables: Variables) -> Outcome<Option<Frame>> {
        let domain = self.domain(entity, self.syntax.declarations[entity].span)?;
        Ok((domain.len() > 0).then(|| Frame { variables, ..self.frame_over(&domain, dummies_of(self.syntax, entity)) }))
    }

    /// The array of a node at each point. One that the node merely reads in order is not copied.
    pub fn array_over(&mut self, frame: &Frame, value: NodeId) -> ArrayId {
        let grid = frame.whole();
        match self.graph.node(value) {
            Node::Load(access)
                if access.table.is_none() && access.at == grid.at && self.graph.len(access.array) == grid.len() =>
            {
                access.array
            }
            _ => grid.store(&mut self.graph, &[], value),
        }
    }

    /// The first point where a constant node has a value that `test` accepts.
    pub fn find_value(&mut self, frame: &Frame, node: NodeId, test: impl Fn(f64) -> bool) -> Option<Point> {
        let column = Column::of(&mut self.graph, frame, node);
        if !column.values.iter().any(|&value| test(value)) {
            return None;
        }
        frame.find(&mut self.graph, column.grid.at.axes(), |point| test(column.at(point)))
    }
}
