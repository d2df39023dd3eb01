//! Extends a frame by an index set, to all the combinations of their points.
//!
//! Ranges and whole lists become more axes, so subscripts stay affine. A ragged, sliced or filtered set flattens the
//! frame to one axis that lists the points, unless a sum covers enough of a dense domain to mask the rest.

use std::ops::Range;

use super::frame::{Column, Frame, Grid, IndexMap, Point};
use super::limits::{MAX_POINTS, MAX_PRODUCT_POINTS, require_points, require_room};
use super::state::{ListRows, Lowering};
use crate::indices::{Indices, Runs};
use crate::model::fault::{Outcome, Span, fault};
use crate::model::set::{Set, SetFactor, TupleList, range_tolerance};
use crate::model::syntax::{Expr, ExprId, IndexingId, Item, Slot, Symbol};
use crate::program::{Affine, ArrayId, Binary, Graph, MAX_AXES, Node, NodeId, Source};

/// A masked point costs less than a third of one that is read through tables.
const LEAST_DENSITY: f64 = 1.0 / 3.0;

/// Below this many points, tables cost nothing worth saving.
const LEAST_MASKED_POINTS: usize = 4096;

/// Above this many points, tables take too much memory, however sparse the set is.
const MAX_LISTED_POINTS: f64 = 6e7;

/// A condition is evaluated on about this many points at a time.
const FILTER_BLOCK: usize = 1 << 20;

/// A frame inside another. The points of each outer point are consecutive.
pub struct Nest {
    pub frame: Frame,
    /// Once flattened, where the listed points of each outer point start. Later axes multiply each of those points.
    listed: Option<Vec<u32>>,
    /// Where this is 0, a point is not in the index set.
    pub keep: Option<NodeId>,
    outer_len: usize,
    may_mask: bool,
    span: Span,
}

impl Nest {
    pub fn is_listed(&self) -> bool {
        self.listed.is_some()
    }

    /// Where the points of each outer point start, and where the last end.
    pub fn starts(&self) -> Vec<u32> {
        let first = |outer: usize| self.listed.as_ref().map_or(outer, |starts| starts[outer] as usize);
        let each = self.frame.len() / first(self.outer_len);
        (0..=self.outer_len).map(|outer| (first(outer) * each) as u32).collect()
    }

    /// Makes a rising list of `points` the frame. With `repeats`, point `k` comes at `repeats[k]..repeats[k + 1]`.
    /// Returns whether there are any.
    fn flatten(&mut self, graph: &mut Graph, points: &[u32], repeats: Option<&[u32]>) -> Outcome<bool> {
        if points.is_empty() {
            return Ok(false);
        }
        require_room(self.outer_len, self.span)?;
        let first = |point: usize| repeats.map_or(point as u32, |repeats| repeats[point]);
        let mut starts = self.starts();
        let mut before = 0;
        for start in &mut starts {
            before += points[before..].iter().take_while(|&&point| point < *start).count();
            *start = first(before);
        }
        let old = self.frame.whole();
        let new = Grid::new(vec![first(points.len()) as usize]);
        let repeats = repeats.map(|repeats| Indices::from(Runs::between(repeats)));
        for dummy in 0..self.frame.dummies.len() {
            let column = Column::of(graph, &self.frame, self.frame.dummies[dummy].1);
            if column.values.len() > 1 {
                let values = points.iter().map(|&point| column.at(&old.point(point as usize))).collect();
                self.frame.dummies[dummy].1 = match &repeats {
                    Some(repeats) => new.lift_entries(graph, values, repeats.clone()),
                    None => new.lift(graph, values),
                };
            }
        }
        self.frame.dynamic_mask.take_if(|dynamic_mask| graph.axes(*dynamic_mask) != 0);
        self.frame.extents.clear();
        self.frame.add_axis(new.len());
        self.listed = Some(starts);
        self.keep = None;
        self.frame.mask = None;
        Ok(true)
    }

    fn mask_with(&mut self, graph: &mut Graph, condition: NodeId) {
        self.keep = Some(self.keep.map_or(condition, |keep| graph.only_if(keep, condition)));
        self.frame.narrow(graph, condition);
    }

    fn is_worth_masking(&self, points: usize, density: f64) -> bool {
        self.may_mask
            && !self.is_listed()
            && (LEAST_MASKED_POINTS..=MAX_POINTS).contains(&points)
            && (density >= LEAST_DENSITY || density * points as f64 > MAX_LISTED_POINTS)
    }
}

/// One column of a list, with an entry for each of its rows.
fn column_array(graph: &mut Graph, list: &TupleList, column: usize, len: usize) -> ArrayId {
    match list.positions(column).filter(|(factor, _)| factor.len() <= len) {
        Some((factor, positions)) => {
            let members: Vec<_> = (0..factor.len()).map(|position| factor.component(position, 0)).collect();
            let members = graph.known_array(members, Source::Constant);
            graph.gathered_array(members, positions.clone())
        }
        None => {
            let values: Vec<_> = (0..len).map(|row| list.component(row, column)).collect();
            graph.known_array(values, Source::Constant)
        }
    }
}

/// The components of a factor's member, as expressions of its `position`.
pub fn components(graph: &mut Graph, factor: &SetFactor, position: Affine) -> Vec<NodeId> {
    let component = |column| match *factor {
        _ if position.axes() == 0 => graph.constant(factor.component(position.offset as usize, column)),
        SetFactor::Range { first, step, .. } => {
            let first = graph.constant(first);
            stepped(graph, first, step, position)
        }
        SetFactor::Listed(ref list) => {
            let array = column_array(graph, list, column, factor.len());
            graph.load(array, position)
        }
    };
    (0..factor.width()).map(component).collect()
}

fn stepped(graph: &mut Graph, first: NodeId, step: f64, position: Affine) -> NodeId {
    let position = graph.build(Node::Index(position));
    let distance = graph.scale(step, position);
    graph.add(first, distance)
}

/// The affine node, or the two that it is the `extreme` of, each with its least and greatest value over a domain.
fn affine_parts(graph: &Graph, id: NodeId, extreme: Binary, extents: &[usize]) -> Option<Vec<(NodeId, (i64, i64))>> {
    let parts = match graph.node(id) {
        Node::Binary(operation, a, b) if operation == extreme => vec![a, b],
        _ => vec![id],
    };
    parts.into_iter().map(|part| Some((part, graph.as_affine(part)?.range(extents)))).collect()
}

/// The number of members of a range that spans `distance`.
pub fn range_len(distance: f64, step: f64, span: Span) -> Outcome<usize> {
    let steps = distance / step + range_tolerance(step);
    if step == 0.0 || steps.is_nan() {
        return Err(fault(span, "a range needs numbers for its ends, and a step that is not 0"));
    }
    Ok((steps.floor() + 1.0) as usize)
}

impl Lowering<'_> {
    /// The frame inside an index set, or `None` if it has no points. Only a sum `may_mask` points.
    pub fn enter(&mut self, indexing: IndexingId, outer: &Frame, may_mask: bool) -> Outcome<Option<Nest>> {
        let indexing = self.syntax.indexing(indexing);
        let frame = outer.clone();
        let outer_len = outer.len();
        let span = indexing.span;
        let mut nest = Nest { frame, listed: None, keep: None, outer_len, may_mask, span };
        for item in &indexing.items {
            if !self.add_item(&mut nest, item)? {
                return Ok(None);
            }
        }
        // A segmented sum needs its points along one axis.
        if nest.is_listed() && outer_len > 1 && nest.frame.extents.len() > 1 && !self.restrict(&mut nest, None)? {
            return Ok(None);
        }
        let Some(condition) = indexing.condition else { return Ok(Some(nest)) };
        let test = self.number(condition, &nest.frame)?;
        if may_mask && self.graph.source(test) == Source::Input {
            nest.mask_with(&mut self.graph, test);
            return Ok(Some(nest));
        }
        self.require_constant(test, self.syntax.span(condition))?;
        Ok(self.filter(&mut nest, test)?.then_some(nest))
    }

    /// The frame over the members of a set that is not empty.
    pub fn frame_over(&mut self, set: &Set, dummies: impl Iterator<Item = Symbol>) -> Frame {
        let mut frame = Frame::default();
        let mut values = Vec::new();
        if set.factors.len() <= MAX_AXES {
            for factor in &set.factors {
                values.extend(components(&mut self.graph, factor, frame.add_axis(factor.len())));
            }
        } else {
            let mut members = Vec::new();
            set.write_members(&mut members, |_| true);
            let table = Set::of_distinct(set.width(), members);
            values = components(&mut self.graph, &table.factors[0], frame.add_axis(set.len()));
        }
        frame.dummies = dummies.zip(values).collect();
        frame
    }

    /// Adds one item of an index set. Like the functions below, it returns whether any point is left.
    fn add_item(&mut self, nest: &mut Nest, item: &Item) -> Outcome<bool> {
        if nest.frame.extents.len() == MAX_AXES && !self.restrict(nest, None)? {
            return Ok(false);
        }
        if self.axes_of(item.set, &nest.frame) != 0 {
            return match (self.syntax.expr(item.set), &item.slots[..]) {
                (Expr::Range(first, last, step), &[Slot::Free(dummy)]) if self.axes_of(step, &nest.frame) == 0 => {
                    self.add_range(nest, dummy, [first, last, step])
                }
                _ => self.add_sets(nest, item),
            };
        }
        let set = self.set(item.set, &nest.frame)?;
        if set.len() == 0 {
            return Ok(false);
        }
        self.require_width(&set, item.slots.len(), item.set)?;
        for (factor, slots) in set.split(&item.slots) {
            if !self.add_factor(nest, factor, slots)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn add_axis(&mut self, nest: &mut Nest, extent: usize) -> Outcome<Affine> {
        let may_be_product = nest.may_mask && !nest.is_listed() && nest.frame.mask.is_none();
        let limit = if may_be_product { MAX_PRODUCT_POINTS } else { MAX_POINTS };
        require_points(nest.frame.len().saturating_mul(extent), limit, nest.span)?;
        Ok(nest.frame.add_axis(extent))
    }

    fn add_factor(&mut self, nest: &mut Nest, factor: &SetFactor, slots: &[Slot]) -> Outcome<bool> {
        let (fixed_columns, keys) = self.fixed_slots(slots, &nest.frame)?;
        if keys.is_empty() {
            if nest.frame.extents.len() == MAX_AXES && !self.restrict(nest, None)? {
                return Ok(false);
            }
            let position = self.add_axis(nest, factor.len())?;
            let values = components(&mut self.graph, factor, position);
            nest.frame.dummies.extend(free_slots(slots).map(|(column, dummy)| (dummy, values[column])));
            if let SetFactor::Listed(list) = factor {
                let rows = IndexMap { table: None, at: position };
                self.list_rows
                    .insert(values, ListRows { list: list.clone(), extents: nest.frame.extents.clone(), rows });
            }
            return Ok(true);
        }
        let SetFactor::Listed(list) = factor else {
            let grid = &keys[0].grid;
            let found = keys[0].values.iter().map(|&key| u8::from(factor.position(&[key], 0).is_some()).into());
            let found = grid.lift(&mut self.graph, found.collect());
            return self.filter(nest, found);
        };
        let slices = list.slices(&fixed_columns);
        let mut key = Vec::new();
        let mut ranks: Vec<Range<usize>> = Vec::new();
        let mut total = 0;
        let is_left = self.repeat_points(nest, slots.len(), |point| {
            key.clear();
            key.extend(keys.iter().map(|column| column.at(point)));
            let slice = slices.ranks(&key);
            total += slice.len();
            match ranks.last_mut() {
                _ if slice.is_empty() => {}
                Some(last) if last.end == slice.start => last.end = slice.end,
                _ => ranks.push(slice),
            }
            Ok(total)
        })?;
        if !is_left {
            return Ok(false);
        }
        let grid = nest.frame.whole();
        // The slices of all of a matrix's rows are its entries in order, which takes no list.
        let is_whole = slices.rows().is_none() && ranks.len() == 1 && total == factor.len();
        let row_of = |rank: usize| slices.rows().map_or(rank as u32, |rows| rows[rank]);
        let rows: Option<Vec<_>> = (!is_whole).then(|| ranks.into_iter().flatten().map(row_of).collect());
        let mut tuple = Vec::new();
        for (column, slot) in slots.iter().enumerate() {
            tuple.push(match (*slot, &rows) {
                (Slot::Fixed(value), _) => self.constant_number(value, &nest.frame)?,
                (Slot::Free(_), Some(rows)) => {
                    grid.lift(&mut self.graph, rows.iter().map(|&row| list.component(row as usize, column)).collect())
                }
                (Slot::Free(_), None) => {
                    let array = column_array(&mut self.graph, list, column, total);
                    self.graph.load(array, grid.at)
                }
            });
        }
        nest.frame.dummies.extend(free_slots(slots).map(|(column, dummy)| (dummy, tuple[column])));
        let rows = rows.map_or(IndexMap { table: None, at: grid.at }, |rows| IndexMap::of(&grid, rows));
        self.list_rows.insert(tuple, ListRows { list: list.clone(), extents: grid.extents, rows });
        Ok(true)
    }

    fn fixed_slots(&mut self, slots: &[Slot], frame: &Frame) -> Outcome<(Vec<usize>, Vec<Column>)> {
        let fixed = slots.iter().enumerate().filter_map(|(column, slot)| match *slot {
            Slot::Fixed(value) => Some((column, value)),
            Slot::Free(_) => None,
        });
        fixed.map(|(column, value)| Ok((column, self.column(value, frame)?))).collect()
    }

    /// A range whose ends depend on the point.
    fn add_range(&mut self, nest: &mut Nest, dummy: Symbol, [first, last, step]: [ExprId; 3]) -> Outcome<bool> {
        let first = self.constant_number(first, &nest.frame)?;
        let last = self.constant_number(last, &nest.frame)?;
        let step = self.scalar(step, &nest.frame)?;
        let span = nest.span;
        let distance = self.graph.subtract(last, first);
        if let Some(distance) = self.graph.as_constant(distance) {
            let len = range_len(distance, step, span)?;
            if len > 0 {
                let position = self.add_axis(nest, len)?;
                nest.frame.dummies.push((dummy, stepped(&mut self.graph, first, step, position)));
            }
            return Ok(len > 0);
        }
        if step == 1.0 && self.add_masked_range(nest, dummy, [first, last], distance).is_some() {
            return Ok(true);
        }
        let [first, distance] = [first, distance].map(|node| Column::of(&mut self.graph, &nest.frame, node));
        let lens = distance.values.iter().map(|&distance| range_len(distance, step, span).unwrap_or(0));
        let total = lens.fold(0, usize::saturating_add).saturating_mul(nest.frame.len() / distance.values.len());
        require_room(total, span)?;
        self.expand(nest, &[Slot::Free(dummy)], |point, members| {
            let first = first.at(point);
            members.extend((0..range_len(distance.at(point), step, span)?).map(|k| first + step * k as f64));
            Ok(())
        })
    }

    /// Adds an axis that covers the range at every point, if the ends are affine, or the `max` and `min` of such, and
    /// enough of the axis is in the range.
    fn add_masked_range(&mut self, nest: &mut Nest, dummy: Symbol, ends: [NodeId; 2], distance: NodeId) -> Option<()> {
        let extents = &nest.frame.extents;
        let firsts = affine_parts(&self.graph, ends[0], Binary::Max, extents)?;
        let lasts = affine_parts(&self.graph, ends[1], Binary::Min, extents)?;
        let least = firsts.iter().map(|(_, (least, _))| *least).max()?;
        let greatest = lasts.iter().map(|(_, (_, greatest))| *greatest).min()?;
        let width = (greatest - least + 1).max(0) as usize;
        let points = nest.frame.len().saturating_mul(width);
        if !nest.is_worth_masking(points, 1.0) {
            return None;
        }
        let mean_len = match (&firsts[..], &lasts[..]) {
            ([(_, first)], [(_, last)]) => (last.0 + last.1 - first.0 - first.1) as f64 / 2.0 + 1.0,
            _ => {
                let distances = Column::of(&mut self.graph, &nest.frame, distance).values;
                distances.iter().map(|distance| (distance + 1.0).max(0.0)).sum::<f64>() / distances.len() as f64
            }
        };
        if !nest.is_worth_masking(points, mean_len / width as f64) {
            return None;
        }
        let value = self.graph.build(Node::Index(nest.frame.add_axis(width).shifted(least)));
        nest.frame.dummies.push((dummy, value));
        let lows = firsts.into_iter().filter(|(_, range)| range.1 > least).map(|(first, _)| [first, value]);
        let highs = lasts.into_iter().filter(|(_, range)| range.0 < greatest).map(|(last, _)| [value, last]);
        for [low, high] in lows.chain(highs) {
            let inside = self.graph.binary(Binary::LessOrEqual, low, high);
            nest.mask_with(&mut self.graph, inside);
        }
        Some(())
    }

    /// Any other set that depends on the point.
    fn add_sets(&mut self, nest: &mut Nest, item: &Item) -> Outcome<bool> {
        let (grid, sets) = self.sets(item.set, &nest.frame)?;
        for set in sets.iter().flatten() {
            self.require_width(set, item.slots.len(), item.set)?;
        }
        let (columns, keys) = self.fixed_slots(&item.slots, &nest.frame)?;
        let span = nest.span;
        self.expand(nest, &item.slots, |point, members| {
            if let Some(set) = &sets[grid.number(point)] {
                require_room(set.len(), span)?;
                set.write_members(members, |member| {
                    columns.iter().zip(&keys).all(|(&k, key)| member[k] == key.at(point))
                });
            }
            Ok(())
        })
    }

    /// Lists the points of the frame, once for each member that `list` appends for them.
    fn expand(
        &mut self,
        nest: &mut Nest,
        slots: &[Slot],
        mut list: impl FnMut(&Point, &mut Vec<f64>) -> Outcome<()>,
    ) -> Outcome<bool> {
        let mut members = Vec::new();
        let list = |point: &Point| list(point, &mut members).map(|()| members.len() / slots.len());
        if !self.repeat_points(nest, slots.len(), list)? {
            return Ok(false);
        }
        for (column, dummy) in free_slots(slots) {
            let values = members.iter().skip(column).step_by(slots.len()).copied().collect();
            nest.frame.dummies.push((dummy, nest.frame.whole().lift(&mut self.graph, values)));
        }
        Ok(true)
    }

    /// Lists the points of the frame, each as often as it raises a `total` of tuples of some `width`.
    fn repeat_points(
        &mut self,
        nest: &mut Nest,
        width: usize,
        mut total: impl FnMut(&Point) -> Outcome<usize>,
    ) -> Outcome<bool> {
        require_room(nest.frame.len(), nest.span)?;
        let mask = nest.frame.mask.map(|mask| Column::of(&mut self.graph, &nest.frame, mask));
        let mut points = Vec::new();
        let mut repeats = vec![0];
        let mut checked = 0;
        for (point, number) in nest.frame.whole().points().zip(0..) {
            if mask.as_ref().is_none_or(|mask| mask.at(&point) != 0.0) {
                let total = total(&point)?;
                if total > checked {
                    require_room(total * width, nest.span)?;
                    checked = 2 * total;
                }
                if total as u32 > repeats[points.len()] {
                    points.push(number);
                    repeats.push(total as u32);
                }
            }
        }
        nest.flatten(&mut self.graph, &points, Some(&repeats))
    }

    fn filter(&mut self, nest: &mut Nest, test: NodeId) -> Outcome<bool> {
        if let Some(value) = self.graph.as_constant(test) {
            return Ok(value != 0.0);
        }
        if nest.is_worth_masking(nest.frame.len(), 1.0) {
            let grid = nest.frame.grid(self.graph.axes(test));
            let one = self.graph.constant(1.0);
            let counted = self.graph.only_if(test, one);
            let count = Grid::new(Vec::new()).store(&mut self.graph, &grid.extents, counted);
            let density = self.graph.take_values(count).map_or(0.0, |count| count[0]) / grid.len() as f64;
            if nest.is_worth_masking(nest.frame.len(), density) {
                nest.mask_with(&mut self.graph, test);
                return Ok(true);
            }
        }
        self.restrict(nest, Some(test))
    }

    /// Lists the points that pass the mask and `test`.
    fn restrict(&mut self, nest: &mut Nest, test: Option<NodeId>) -> Outcome<bool> {
        let test = test.unwrap_or_else(|| self.graph.constant(1.0));
        let test = nest.frame.mask.map_or(test, |mask| self.graph.only_if(mask, test));
        let extents = &nest.frame.extents;
        require_points(nest.frame.len(), MAX_POINTS, nest.span)?;
        let mut points = Vec::new();
        let row_len = nest.frame.len() / extents[0];
        require_room(row_len, nest.span)?;
        let list_count = nest.frame.dummies.iter().filter(|&&(_, value)| self.graph.axes(value) != 0).count().max(1);
        let block_rows = FILTER_BLOCK.div_ceil(row_len);
        for row in (0..extents[0]).step_by(block_rows) {
            let block = Grid::new([&[block_rows.min(extents[0] - row)], &extents[1..]].concat());
            let mut axes: [_; MAX_AXES] = std::array::from_fn(Affine::axis);
            axes[0] = if block.extents[0] > 1 { axes[0].shifted(row as i64) } else { Affine::constant(row) };
            let moved = self.graph.substitute(test, &axes).expect("a shift makes no stride larger");
            let passes = block.tabulate(&mut self.graph, moved);
            let numbered = passes.iter().zip((row * row_len) as u32..);
            points.extend(numbered.filter_map(|(&passes, point)| (passes != 0.0).then_some(point)));
            require_room(points.len() * list_count, nest.span)?;
        }
        let is_unchanged = points.len() == nest.frame.len() && nest.frame.extents.len() == 1;
        Ok(is_unchanged || nest.flatten(&mut self.graph, &points, None)?)
    }
}

fn free_slots(slots: &[Slot]) -> impl Iterator<Item = (usize, Symbol)> {
    slots.iter().enumerate().filter_map(|(column, slot)| match *slot {
        Slot::Free(dummy) => Some((column, dummy)),
        Slot::Fixed(_) => None,
    })
}
