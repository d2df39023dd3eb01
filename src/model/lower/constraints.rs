//! Lowers the declared constraints to general constraints and tighter bounds.
//!
//! A row that is linear in one variable becomes a bound, and one that holds with no variable is dropped.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::frame::{Frame, Grid, IndexMap, Variables, substitute_point};
use super::group::{Piece, Pieces, weighted_sum, write_rows};
use super::limits::require_room;
use super::linear::{Form, forms};
use super::state::Lowering;
use super::values::patched;
use super::variables::{Bounds, Concatenation};
use crate::model::fault::{Outcome, fault};
use crate::model::names::Family;
use crate::model::syntax::{ExprId, Kind};
use crate::program::{
    Affine, ArrayId, Binary, Constraints, FullReduction, Graph, Node, NodeId, Output, Source, Stage, Unary,
};

/// How far a row with no free variable may miss its sides by rounding, relative to 1 or to its size.
const CONSTANT_ROW_TOLERANCE: f64 = 1e-12;

/// After this many declarations, the sums of a single row are written out, so that rows share stages.
const MAX_SEPARATE_BLOCKS: usize = 16;

/// The most terms that are written out for that reason.
const MAX_WRITTEN_TERMS: usize = 64;

/// The rows of one declaration: `sides[0] <= body <= sides[1]`, where only the body depends on the variables.
struct ConstraintBlock {
    entity: usize,
    grid: Grid,
    body: NodeId,
    sides: [NodeId; 2],
    /// The array and the offset of the forms of the rows, unless all are known to be general.
    forms: Option<(ArrayId, usize)>,
}

/// Bounds that constraints imply, on one side of the variables.
#[derive(Default)]
struct ImpliedBounds {
    known: Vec<(u32, f64)>,
    from_inputs: Vec<(usize, NodeId)>,
}

impl ImpliedBounds {
    fn tighten(self, graph: &mut Graph, mut array: ArrayId, tighter: Binary) -> ArrayId {
        let mut from_inputs = self.from_inputs;
        match graph.values(array).filter(|_| graph.array_source(array) == Source::Constant) {
            _ if self.known.is_empty() => {}
            Some(values) => {
                let mut values = values.to_vec();
                for (variable, bound) in self.known {
                    values[variable as usize] = tighter.apply(values[variable as usize], bound);
                }
                array = graph.known_array(Arc::new(values), Source::Constant);
            }
            None => from_inputs
                .extend(self.known.iter().map(|&(variable, bound)| (variable as usize, graph.constant(bound)))),
        }
        let mut entries = BTreeMap::new();
        for (variable, bound) in from_inputs {
            let entry = entries.entry(variable).or_insert_with(|| graph.load(array, Affine::constant(variable)));
            *entry = graph.binary(tighter, *entry, bound);
        }
        patched(graph, array, &entries)
    }
}

impl Lowering<'_> {
    pub fn constraints(
        &mut self,
        unknowns: ArrayId,
        bounds: &mut Bounds,
    ) -> Outcome<(Option<Constraints>, Vec<Family>)> {
        let (blocks, form_stages) = self.blocks(unknowns)?;
        let forms =
            if form_stages.is_empty() { Default::default() } else { forms(&mut self.graph, unknowns, &form_stages) };
        let mut implied: [ImpliedBounds; 2] = Default::default();
        let mut general = Vec::new();
        let mut families = Vec::new();
        let mut count = 0;
        for block in blocks {
            let declaration = &self.syntax.declarations[block.entity];
            let forms = block.forms.map(|(array, offset)| &forms[&array][offset..][..block.grid.len()]);
            let kept = self.classify_rows(&block, forms, &mut implied)?;
            let len = kept.as_ref().map_or(block.grid.len(), Vec::len);
            if len > 0 {
                let set = self.domain(block.entity, declaration.span)?;
                families.push(Family { name: declaration.name, offset: count, set, kept });
                general.push(block);
                count += len;
                require_room(count, declaration.span)?;
            }
        }
        let [lower, upper] = implied;
        let lower = lower.tighten(&mut self.graph, bounds.lower, Binary::Max);
        let upper = upper.tighten(&mut self.graph, bounds.upper, Binary::Min);
        if [lower, upper] != [bounds.lower, bounds.upper] {
            [bounds.lower, bounds.upper] = uncrossed(&mut self.graph, [bounds.lower, bounds.upper], [lower, upper]);
        }
        Ok(((count > 0).then(|| write_constraints(&mut self.graph, &general, &families, count)), families))
    }

    /// The blocks, and stages that compute those whose form is in doubt.
    fn blocks(&mut self, unknowns: ArrayId) -> Outcome<(Vec<ConstraintBlock>, Vec<Stage>)> {
        let mut blocks = Vec::new();
        let mut form_stages = Vec::new();
        let mut scalars = Stage::over(&[]);
        let scalar_forms = self.graph.array(self.syntax.declarations.len(), Source::Variable);
        for (entity, declaration) in self.syntax.declarations.iter().enumerate() {
            let (&Kind::Constraint { lower, upper }, Some(body)) = (&declaration.kind, declaration.formula) else {
                continue;
            };
            let Some(mut frame) = self.frame_of(entity, Variables::Unknowns)? else { continue };
            if frame.len() == 1 && blocks.len() >= MAX_SEPARATE_BLOCKS {
                frame.unroll = MAX_WRITTEN_TERMS;
            }
            let (Pieces { weighted: pieces, .. }, sides) = self.relation(entity, body, [lower, upper], &frame)?;
            let body = weighted_sum(&mut self.graph, &pieces);
            let grid = frame.whole();
            let forms = if has_two_variables(&self.graph, unknowns, &pieces) {
                None
            } else if grid.len() == 1 {
                scalars.reductions.push(FullReduction::sum(body, scalar_forms, entity));
                Some((scalar_forms, entity))
            } else {
                let array = self.graph.array(grid.len(), Source::Variable);
                form_stages.push(Stage::folding(&grid.extents, 0, Output::set(body, array, grid.at)));
                Some((array, 0))
            };
            blocks.push(ConstraintBlock { entity, grid, body, sides, forms });
        }
        form_stages.extend(Some(scalars).filter(|stage| !stage.reductions.is_empty()));
        Ok((blocks, form_stages))
    }

    /// Moves all that depends on the variables into the body, and all else into the sides.
    fn relation(
        &mut self,
        entity: usize,
        body: ExprId,
        written: [Option<ExprId>; 2],
        frame: &Frame,
    ) -> Outcome<(Pieces, [NodeId; 2])> {
        let mut body = self.number(body, frame)?;
        let lower = self.side(written[0], f64::NEG_INFINITY, frame)?;
        let upper = if written == [written[0]; 2] { lower } else { self.side(written[1], f64::INFINITY, frame)? };
        let mut sides = [lower, upper];
        let one = self.graph.constant(1.0);
        if let Some(varying) = (0..2).find(|&side| self.graph.source(sides[side]) == Source::Variable) {
            if let [Some(lower), Some(upper)] = written
                && lower != upper
            {
                let span = self.syntax.span([lower, upper][varying]);
                return Err(fault(span, "the ends of a range cannot depend on a variable; write two constraints"));
            }
            // `0 <= f(x)` keeps the sign of `f`.
            if self.graph.source(body) == Source::Variable {
                body = self.graph.subtract(body, sides[varying]);
                sides = [0, 1].map(|side| if written[side].is_some() { self.graph.constant(0.0) } else { sides[side] });
            } else {
                let absent = [f64::NEG_INFINITY, f64::INFINITY].map(|side| self.graph.constant(side));
                let swapped = [0, 1].map(|side| if written[1 - side].is_some() { body } else { absent[side] });
                body = sides[varying];
                sides = swapped;
            }
        }
        let pieces = Pieces::of(&mut self.graph, one, body);
        for side in &mut sides {
            if !self.graph.as_constant(*side).is_some_and(f64::is_infinite) {
                let moved = self.graph.subtract(*side, pieces.constant);
                *side = self.without_nan(entity, frame, moved, "constant part")?;
            }
        }
        Ok((pieces, sides))
    }

    /// Records the rows that are bounds, and returns those that are general, unless all are.
    fn classify_rows(
        &mut self,
        block: &ConstraintBlock,
        forms: Option<&[Form]>,
        implied: &mut [ImpliedBounds; 2],
    ) -> Outcome<Option<Vec<u32>>> {
        let dropped = self.fixed_or_dropped(block.entity)?;
        if dropped.is_none() && forms.is_none_or(|forms| forms.iter().all(|&form| form == Form::General)) {
            return Ok(None);
        }
        let graph = &mut self.graph;
        let known =
            block.sides.map(|side| (graph.source(side) == Source::Constant).then(|| block.grid.tabulate(graph, side)));
        let mut kept = Vec::new();
        for row in (0..block.grid.len()).filter(|&row| dropped.as_ref().is_none_or(|dropped| !dropped[row])) {
            match (forms.map_or(Form::General, |forms| forms[row]), &known) {
                (Form::Linear { variable, slope, offset }, _) => {
                    for side in 0..2 {
                        let bounds = &mut implied[if slope > 0.0 { side } else { 1 - side }];
                        if let Some(known) = &known[side] {
                            bounds.known.push((variable, (known[row] - offset) / slope + 0.0));
                        } else {
                            let value = substitute_point(graph, block.sides[side], 0, &block.grid.point(row));
                            let offset = graph.constant(offset);
                            let slope = graph.constant(slope);
                            let moved = graph.subtract(value, offset);
                            bounds.from_inputs.push((variable as usize, graph.divide(moved, slope)));
                        }
                    }
                }
                (Form::Constant(value), [Some(lower), Some(upper)])
                    if (lower[row] - value).max(value - upper[row])
                        <= CONSTANT_ROW_TOLERANCE * value.abs().max(1.0) => {}
                _ => kept.push(row as u32),
            }
        }
        Ok((kept.len() < block.grid.len()).then_some(kept))
    }
}

/// Tightened bounds that cross only by rounding, as `3 * x <= 0.3` makes those of an `x` fixed at 0.1, become one
/// value within the declared bounds.
fn uncrossed(graph: &mut Graph, declared: [ArrayId; 2], tightened: [ArrayId; 2]) -> [ArrayId; 2] {
    let grid = Grid::new(vec![graph.len(declared[0])]);
    let [declared_lower, declared_upper] = declared.map(|array| graph.load(array, grid.at));
    let [lower, upper] = tightened.map(|array| graph.load(array, grid.at));
    let one = graph.constant(1.0);
    let magnitude = graph.unary(Unary::Abs, lower);
    let size = graph.binary(Binary::Max, magnitude, one);
    let allowed = graph.scale(CONSTANT_ROW_TOLERANCE, size);
    let excess = graph.subtract(lower, upper);
    let crosses = graph.binary(Binary::Less, upper, lower);
    let is_slight = graph.binary(Binary::Less, excess, allowed);
    let is_rounding = graph.only_if(crosses, is_slight);
    let meeting = graph.binary(Binary::Max, declared_lower, upper);
    let capped = graph.binary(Binary::Min, declared_upper, meeting);
    [(meeting, lower), (capped, upper)].map(|(met, own)| {
        let bound = graph.select(is_rounding, met, own);
        grid.store(graph, &[], bound)
    })
}

/// Whether every row surely holds two different variables. This spares most large constraints a look at each row.
fn has_two_variables(graph: &Graph, unknowns: ArrayId, pieces: &[Piece]) -> bool {
    let mut maps = pieces.iter().filter_map(|&Piece { weight, node }| match graph.node(node) {
        Node::Load(access)
            if access.array == unknowns && access.table.is_none() && graph.as_constant(weight).is_some() =>
        {
            Some(access.at)
        }
        _ => None,
    });
    maps.next().is_some_and(|first| maps.any(|other| other.strides == first.strides))
}

fn write_constraints(graph: &mut Graph, blocks: &[ConstraintBlock], families: &[Family], count: usize) -> Constraints {
    let values = graph.array(count, Source::Variable);
    let mut sides: [Concatenation; 2] = Default::default();
    // Consecutive constraints of one row are written together.
    let mut scalars = Vec::new();
    for (block, family) in blocks.iter().zip(families) {
        let mut grid = block.grid.clone();
        let mut nodes = [block.sides[0], block.sides[1], block.body];
        if let Some(kept) = &family.kept {
            grid = Grid::new(vec![kept.len()]);
            nodes = nodes.map(|node| {
                let all = block.grid.store(graph, &[], node);
                IndexMap::of(&grid, kept.clone()).load(graph, all, 0)
            });
        }
        if grid.len() == 1 {
            scalars.push(nodes[2]);
        } else {
            write_rows(graph, &scalars, values, family.offset - scalars.len());
            scalars.clear();
            grid.write(graph, &[], nodes[2], values, family.offset);
        }
        sides.iter_mut().zip(nodes).for_each(|(parts, side)| parts.push(grid.clone(), side));
    }
    write_rows(graph, &scalars, values, count - scalars.len());
    let [lower, upper] = sides.map(|parts| parts.finish(graph));
    Constraints { values, lower, upper }
}
