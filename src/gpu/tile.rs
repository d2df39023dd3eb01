//! Divides the domain of a stage into tiles that each fit one dispatch.
//!
//! Nearly always the whole domain fits. It is halved when it touches more pages than a shader can reach.

use std::ops::Range;

use super::layout::{Layout, Store};
use super::windows::{Footprint, Windows};
use crate::error::{Error, Result};
use crate::program::{Access, Affine, Fold, Graph, Stage};

/// Each tile is a shader to compile, so past this the CPU is the better device.
const MAX_TILES: usize = 1024;
/// A shader numbers its rows in u32, with room for the spare invocations of the last workgroups.
const MAX_ROWS: usize = 1 << 31;

/// A range on each axis of a stage's domain. For a segmented sum, it is one range of rows.
pub struct Tile {
    pub ranges: Vec<Range<usize>>,
    pub row_count: usize,
    pub windows: Windows,
}

/// Tiles that cover the domain, in the order in which they must run.
pub fn tiles(graph: &Graph, stage: &Stage, layout: &mut Layout) -> Result<Vec<Tile>> {
    let loads: Vec<_> = graph.loads(&stage.roots().collect::<Vec<_>>()).collect();
    let arrays = loads.iter().map(|load| load.array).chain(stage.outputs.iter().map(|output| output.array));
    let tables = loads.iter().filter_map(|load| load.table).chain(stage.fold.table());
    arrays.map(Store::Array).chain(tables.map(Store::Table)).try_for_each(|store| layout.place(graph, store))?;

    let tiler = Tiler { graph, stage, loads };
    let bindings = layout.target.bindings - usize::from(!stage.reductions.is_empty());
    let extents =
        stage.fold.table().map_or_else(|| stage.extents.clone(), |starts| vec![graph.entries(starts).len() - 1]);
    let mut pending = vec![extents.into_iter().map(|extent| 0..extent).collect::<Vec<_>>()];
    let mut tiles = Vec::new();
    while let Some(ranges) = pending.pop() {
        let row_count = ranges[..row_axis_count(stage)].iter().map(Range::len).product();
        let footprints = tiler.footprints(&ranges, layout);
        match Windows::open(layout, &footprints, bindings).filter(|_| row_count <= MAX_ROWS) {
            Some(windows) => tiles.push(Tile { ranges, row_count, windows }),
            None => {
                let axis = tiler.widest_axis(&ranges).filter(|_| tiles.len() < MAX_TILES).ok_or_else(|| {
                    Error::device("the model reads too widely across arrays that are larger than the GPU can bind")
                })?;
                let mut first = ranges.clone();
                let mut second = ranges;
                first[axis].end -= first[axis].len() / 2;
                second[axis].start = first[axis].end;
                pending.extend([second, first]);
            }
        }
    }
    Ok(tiles)
}

/// How many of a tile's leading axes index rows. The others are summed.
pub fn row_axis_count(stage: &Stage) -> usize {
    match stage.fold {
        Fold::Axes(folded) => stage.extents.len() - folded,
        Fold::Segments(_) => 1,
    }
}

/// The least and the greatest value of a map over a box.
pub fn value_range(at: Affine, ranges: &[Range<usize>]) -> (i64, i64) {
    let corner = ranges.iter().zip(at.strides).map(|(range, stride)| range.start as i64 * i64::from(stride)).sum();
    at.shifted(corner).range(&ranges.iter().map(Range::len).collect::<Vec<_>>())
}

struct Tiler<'a> {
    graph: &'a Graph,
    stage: &'a Stage,
    loads: Vec<Access>,
}

impl Tiler<'_> {
    fn footprints(&self, ranges: &[Range<usize>], layout: &Layout) -> Vec<Footprint> {
        let read = |store, entries| Footprint { store, entries, written: false };
        let mut footprints = Vec::new();
        let mut points = ranges.to_vec();
        if let Fold::Segments(table) = self.stage.fold {
            let rows = &ranges[0];
            let starts = self.graph.entries(table);
            footprints.push(read(Store::Table(table), rows.start..rows.end + 1));
            points[0] = starts[rows.start] as usize..starts[rows.end] as usize;
        }
        for &Access { array, table, at } in &self.loads {
            let mut entries = 0..self.graph.len(array).max(1);
            if let Some(table) = table {
                let positions = entries_accessed(at, &points, self.graph.entries(table).len());
                if layout.slices[&Store::Array(array)].len() > 1 {
                    let targets = self.graph.entries(table)[positions.clone()].iter().map(|&target| target as usize);
                    entries = targets.clone().min().unwrap_or(0)..targets.max().unwrap_or(0) + 1;
                }
                footprints.push(read(Store::Table(table), positions));
            } else {
                entries = entries_accessed(at, &points, entries.end);
            }
            footprints.push(read(Store::Array(array), entries));
        }
        for output in &self.stage.outputs {
            let entries = entries_accessed(output.at, ranges, self.graph.len(output.array));
            footprints.push(Footprint { store: Store::Array(output.array), entries, written: true });
        }
        footprints
    }

    /// The axis along which the tile reaches over the most entries.
    fn widest_axis(&self, ranges: &[Range<usize>]) -> Option<usize> {
        // The halves of a sum add to the output in turn, so a stage that reads the output would see a partial sum.
        let reads_output = self.loads.iter().any(|load| self.stage.arrays_written().any(|array| array == load.array));
        let axis_count = if reads_output { row_axis_count(self.stage) } else { ranges.len() };
        let maps = || self.loads.iter().map(|load| load.at).chain(self.stage.outputs.iter().map(|output| output.at));
        let width = |&axis: &usize| {
            let strides: u128 = maps().map(|at| u128::from(at.strides[axis].unsigned_abs())).sum();
            (1 + strides) * (ranges[axis].len() as u128 - 1)
        };
        (0..axis_count).filter(|&axis| ranges[axis].len() > 1).max_by_key(width)
    }
}

/// The entries that a map reaches in a store. There is always one, so that a load that is never used can be printed.
fn entries_accessed(at: Affine, ranges: &[Range<usize>], len: usize) -> Range<usize> {
    let (least, greatest) = value_range(at, ranges);
    let inside = |index: i64| index.clamp(0, len.max(1) as i64 - 1) as usize;
    inside(least)..inside(greatest) + 1
}
