//! Prints one tile of a stage as the WGSL function `visit(row)`. No name from a model appears in it.

use std::cmp::Reverse;
use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use super::float::Float;
use super::layout::Store;
use super::reduce::QUAD;
use super::tile::{Tile, row_axis_count};
use super::writer::{Number, Writer};
use crate::error::Result;
use crate::program::{Access, Affine, Arithmetic, ArrayId, Fold, Graph, Node, NodeId, Reducer, Stage};

/// Beyond this stride, each invocation reads a cache line of its own.
const UNCOALESCED_STRIDE: u32 = 32;

pub struct Printer<'a> {
    pub graph: &'a Graph,
    pub stage: &'a Stage,
    pub float: Float,
    /// The arrays that hold only finite numbers.
    pub finite: &'a FxHashSet<ArrayId>,
    /// The position of each reduction in the quads of `reductions`.
    pub positions: &'a [usize],
}

impl Printer<'_> {
    /// The coordinate of axis k is called `ck`.
    pub fn visit(&self, tile: &Tile) -> Result<String> {
        let mut code = Writer::new(self.float);
        let tape = self.graph.tape(&self.stage.roots().collect::<Vec<_>>());
        let (rows, folded) = tile.ranges.split_at(row_axis_count(self.stage));
        self.coordinates(&mut code, rows, &tape);
        let mut loops: Vec<_> = (folded.iter().zip(rows.len()..))
            .map(|(Range { start, end }, axis)| format!("for (var c{axis} = {start}u; c{axis} < {end}u; c{axis}++)"))
            .collect();
        if let Fold::Segments(starts) = self.stage.fold {
            let starts = tile.windows.name(Store::Table(starts));
            code.line(format_args!("let segment = vec2({starts}(c0), {starts}(c0 + 1u));"));
            loops.push("for (var c0 = segment.x; c0 < segment.y; c0++)".into());
        }
        let values = match loops.is_empty() {
            true => self.point(&mut code, tile, &tape),
            false => self.sums(&mut code, tile, &tape, &loops),
        };

        let (output_values, reduced_values) = values.split_at(self.stage.outputs.len());
        let continues_a_sum = folded.iter().any(|range| range.start > 0);
        for (output, value) in self.stage.outputs.iter().zip(output_values) {
            let array = tile.windows.name(Store::Array(output.array));
            let at = index(output.at);
            let old = if output.add || continues_a_sum { format!("{array}({at}) + ") } else { String::new() };
            code.line(format_args!("set_{array}({at}, {old}{value});"));
        }
        for ((reduction, value), position) in self.stage.reductions.iter().zip(reduced_values).zip(self.positions) {
            let so_far = format!("reductions[{}][{}]", position / QUAD, position % QUAD);
            match reduction.reducer {
                Reducer::Sum => code.line(format_args!("{so_far} += {value};")),
                Reducer::Max => code.line(format_args!("{so_far} = max({so_far}, {value});")),
            }
        }
        Ok(format!("fn visit(row: u32) {{\n{}}}\n", code.finish()?))
    }

    /// Neighbouring invocations differ on the axis along which the stage's accesses lie closest together.
    fn coordinates(&self, code: &mut Writer, rows: &[Range<usize>], tape: &[NodeId]) {
        let loads = tape.iter().filter_map(|&id| match self.graph.node(id) {
            Node::Load(access) => Some(access.at),
            _ => None,
        });
        let maps: Vec<_> = loads.chain(self.stage.outputs.iter().map(|output| output.at)).collect();
        let scatter = |axis: usize| -> u32 {
            maps.iter().map(|at| at.strides[axis].unsigned_abs().min(UNCOALESCED_STRIDE)).sum()
        };
        let mut axes: Vec<_> = (0..rows.len()).collect();
        axes.sort_by_key(|&axis| (scatter(axis), Reverse(axis)));
        let mut stride = 1;
        for (order, &axis) in axes.iter().enumerate() {
            let start = rows[axis].start;
            let len = rows[axis].len();
            let wrap = if order + 1 < axes.len() { format!(" % {len}u") } else { String::new() };
            code.line(format_args!("let c{axis} = {start}u + row / {stride}u{wrap};"));
            stride *= len;
        }
    }

    /// The values of the outputs, summed over some loops.
    fn sums(&self, code: &mut Writer, tile: &Tile, tape: &[NodeId], loops: &[String]) -> Vec<String> {
        let sums: Vec<_> = (0..self.stage.outputs.len()).map(|output| format!("sum{output}")).collect();
        sums.iter().for_each(|sum| code.line(format_args!("var {sum} = ZERO;")));
        loops.iter().for_each(|header| code.open(header));
        for (sum, value) in sums.iter().zip(self.point(code, tile, tape)) {
            code.line(format_args!("{sum} += {value};"));
        }
        loops.iter().for_each(|_| code.close());
        sums
    }

    /// The values of the stage's roots at one point. Every load comes before any store, and so gets the old value.
    fn point(&self, code: &mut Writer, tile: &Tile, tape: &[NodeId]) -> Vec<String> {
        let mut values = FxHashMap::<NodeId, Number>::default();
        for &id in tape {
            let value = match self.graph.node(id) {
                Node::Constant(bits) => code.constant(f64::from_bits(bits)),
                Node::Index(at) => code.finite(self.index_as_real(at)),
                Node::Load(access) if self.finite.contains(&access.array) => code.finite(load(tile, access)),
                Node::Load(access) => code.tested(load(tile, access)),
                Node::Unary(operation, a) => code.unary(operation, values[&a]),
                Node::Binary(operation, a, b) => code.binary(operation, values[&a], values[&b]),
                Node::Select(condition, a, b) => code.select(values[&condition], values[&a], values[&b]),
                Node::Guard { value, at, limit } => {
                    let zero = code.constant(0.0);
                    code.branch(format_args!("({}) < {limit}u", index(at)), values[&value], zero)
                }
            };
            values.insert(id, value);
        }
        self.stage.roots().map(|root| code.settled(values[&root])).collect()
    }

    fn index_as_real(&self, at: Affine) -> String {
        let (least, greatest) = at.range(&self.stage.extents);
        if i32::try_from(least).is_ok() && i32::try_from(greatest).is_ok() {
            return format!("real(bitcast<i32>({}))", index(at));
        }
        let term = |(axis, stride): (usize, i32)| format!(" + {} * real(c{axis})", self.float.literal(stride.into()));
        self.float.literal(at.offset as f64) + &strides(at).map(term).collect::<String>()
    }
}

fn load(tile: &Tile, Access { array, table, at }: Access) -> String {
    let array = tile.windows.name(Store::Array(array));
    match table {
        Some(table) => format!("{array}({}({}))", tile.windows.name(Store::Table(table)), index(at)),
        None => format!("{array}({})", index(at)),
    }
}

fn strides(at: Affine) -> impl Iterator<Item = (usize, i32)> {
    at.strides.into_iter().enumerate().filter(|&(_, stride)| stride != 0)
}

/// A map in u32, which wraps around: a negative value is a large one, and fails a test against a limit.
fn index(at: Affine) -> String {
    let term = |(axis, stride): (usize, i32)| {
        format!(" {} {}u * c{axis}", if stride < 0 { '-' } else { '+' }, stride.unsigned_abs())
    };
    format!("{}u{}", at.offset as u32, strides(at).map(term).collect::<String>())
}
