//! The Hessian at one point, a row at a time.
//!
//! A row is the sum over the paths that lead back from an entry of the gradient to the variables. Unlike a
//! [`Jacobian`](super::Jacobian), this keeps no edges and no rows on the way, so it needs little memory beside its
//! result and runs on all threads. It cannot update a matrix more cheaply than it made it.

use std::cmp::Reverse;
use std::sync::atomic::{AtomicUsize, Ordering};

use pulp::Arch;
use rustc_hash::FxHashMap;

use super::links::Link;
use super::routine::{Argument, CpuRoutine};
use crate::error::Result;
use crate::linalg::{Matrix, RowSums};
use crate::program::{Access, Affine, ArrayId, Binary, Fold, Graph, MAX_AXES, Node, NodeId, Routine, Source};
use crate::workers::Workers;

/// A row reports its steps whenever it has taken so many, so the short rows of a mesh share no count between threads.
const REPORTED_STEPS: usize = 256;

/// The Hessian at `x`, from the routine of the gradient. `None` if the paths have well over `budget` steps.
pub fn assemble_hessian(gradient: &Routine, x: &[f64], budget: usize, workers: Workers) -> Result<Option<Matrix>> {
    let [variables, output] = [0, 1].map(|argument| gradient.vectors[argument]);
    let stages = gradient.graph.prune(&gradient.stages, &mut [output].into_iter().collect());
    let mut graph = gradient.graph.clone();
    let links: Vec<_> = stages.iter().flat_map(|stage| Link::all(&mut graph, stage)).collect();
    let stored: Vec<_> = links.iter().copied().filter(|link| as_data(&graph, link.partial).is_none()).collect();
    let stored_len = stored.iter().map(|link| link.stage.point_count()).sum();
    if stored_len > budget {
        return Ok(None);
    }
    let mut weights = vec![0.0; stored_len];
    let array = graph.array(stored_len, Source::Variable);
    let storing = [stages.clone(), Link::storing(&stored, array)].concat();
    let storing = graph.prune(&storing, &mut [array].into_iter().collect());
    let vectors = [Argument::Read(x), Argument::Write(&mut weights)];
    let routine = Routine::on_vectors(graph.clone(), storing, vec![variables, array]);
    CpuRoutine::new(&routine)?.run(vectors, &[], &mut [], (Arch::new(), workers));

    let Some(paths) = Paths::new(&graph, &links, &weights, [variables, output]) else { return Ok(None) };
    let spent = AtomicUsize::new(0);
    let matrix = Matrix::summed(x.len(), x.len(), workers, |row, sums| {
        let mut walk = Walk { paths: &paths, sums, steps: 0, spent: &spent, budget };
        if spent.load(Ordering::Relaxed) <= budget {
            walk.follow(OUTPUT, row, 1.0);
        }
    });
    Ok((spent.into_inner() <= budget).then_some(matrix))
}

/// A partial derivative that needs no storage, as a factor times entries that are in memory.
fn as_data(graph: &Graph, partial: NodeId) -> Option<(f64, &[f64], Affine)> {
    match graph.node(partial) {
        Node::Constant(bits) => Some((f64::from_bits(bits), &[1.0], Affine::default())),
        Node::Load(Access { array, table: None, at }) => Some((1.0, graph.values(array)?, at)),
        Node::Binary(Binary::Multiply, factor, entry) if matches!(graph.node(entry), Node::Load(_)) => {
            let factor = graph.as_constant(factor)?;
            as_data(graph, entry).map(|(_, values, at)| (factor, values, at))
        }
        _ => None,
    }
}

/// The numbers of two arrays in [`Paths`].
const VARIABLES: usize = 0;
const OUTPUT: usize = 1;

/// A path is followed by recursion, and a mesh's Hessian has only a few arrays on each.
const MAX_DEPTH: usize = 64;

/// The edges into the entries of each array.
struct Paths<'a> {
    into: Vec<Vec<Edges<'a>>>,
}

/// A link, ready to be followed backwards.
struct Edges<'a> {
    /// The first entry that the stage writes, and the axes of its rows with their strides and extents, widest first.
    first: usize,
    row_axes: Vec<(usize, usize, usize)>,
    summed: Summed<'a>,
    source: usize,
    source_len: usize,
    table: Option<&'a [u32]>,
    from: Affine,
    weight: (f64, &'a [f64], Affine),
}

/// The points that one entry sums.
enum Summed<'a> {
    /// The first summed axis, and the extents from there on.
    Axes(usize, &'a [usize]),
    Segments(&'a [u32]),
}

impl<'a> Paths<'a> {
    /// `None` if the paths are too long, or an output cannot be traced back to its point by division.
    fn new(graph: &'a Graph, links: &[Link<'a>], mut stored: &'a [f64], ends: [ArrayId; 2]) -> Option<Self> {
        let mut numbers: FxHashMap<_, _> = ends.into_iter().zip([VARIABLES, OUTPUT]).collect();
        let mut paths = Self { into: vec![Vec::new(), Vec::new()] };
        let mut depths = vec![0; 2];
        for &Link { stage, from, to: (array, at), partial } in links {
            let weight = as_data(graph, partial)
                .or_else(|| Some((1.0, stored.split_off(..stage.point_count())?, Affine::row_major(&stage.extents))))?;
            let Some(&source) = numbers.get(&from.array).filter(|_| from.array != array) else { continue };
            let (row_extents, summed) = match stage.fold {
                Fold::Segments(starts) => {
                    (vec![graph.entries(starts).len() - 1], Summed::Segments(graph.entries(starts)))
                }
                Fold::Axes(folded) => {
                    let kept = if at.axes() == 0 { 0 } else { stage.extents.len() - folded };
                    (stage.extents[..kept].to_vec(), Summed::Axes(kept, &stage.extents[kept..]))
                }
            };
            let edges = Edges {
                first: at.offset as usize,
                row_axes: row_axes(at, &row_extents)?,
                summed,
                source,
                source_len: graph.len(from.array),
                table: from.table.map(|table| &graph.entries(table)[..]),
                from: from.at,
                weight,
            };
            let target = *numbers.entry(array).or_insert(paths.into.len());
            paths.into.resize_with(numbers.len(), Vec::new);
            depths.resize(numbers.len(), 0);
            depths[target] = depths[target].max(depths[source] + 1);
            paths.into[target].push(edges);
        }
        (depths[OUTPUT] <= MAX_DEPTH).then_some(paths)
    }
}

/// See [`Edges::row_axes`]. `None` unless each stride is longer than all that the shorter ones span.
fn row_axes(at: Affine, extents: &[usize]) -> Option<Vec<(usize, usize, usize)>> {
    let long = (0..extents.len()).filter(|&axis| extents[axis] > 1);
    let axis = |axis: usize| Some((axis, at.strides[axis].try_into().ok()?, extents[axis]));
    let mut axes: Vec<(_, usize, _)> = long.map(axis).collect::<Option<_>>()?;
    axes.sort_by_key(|&(_, stride, _)| Reverse(stride));
    let widen =
        |span: usize, &(_, stride, extent): &(_, usize, usize)| (stride > span).then(|| span + stride * (extent - 1));
    axes.iter().rev().try_fold(0, widen).map(|_| axes)
}

impl Edges<'_> {
    /// The row of the stage that writes an entry, if one does.
    #[inline]
    fn row_of(&self, entry: usize) -> Option<[usize; MAX_AXES]> {
        let mut rest = entry.checked_sub(self.first)?;
        let mut point = [0; MAX_AXES];
        for &(axis, stride, extent) in &self.row_axes {
            point[axis] = Some(if stride == 1 { rest } else { rest / stride }).filter(|&index| index < extent)?;
            rest -= point[axis] * stride;
        }
        (rest == 0).then_some(point)
    }
}

/// The summing of one row.
struct Walk<'a> {
    paths: &'a Paths<'a>,
    sums: &'a mut RowSums,
    steps: usize,
    spent: &'a AtomicUsize,
    budget: usize,
}

impl Walk<'_> {
    /// Adds `factor` times the derivatives of an array's entry. `None` once the budget is spent.
    fn follow(&mut self, array: usize, entry: usize, factor: f64) -> Option<()> {
        for edges in &self.paths.into[array] {
            self.steps += 1;
            let Some(mut point) = edges.row_of(entry) else { continue };
            match edges.summed {
                Summed::Segments(starts) => {
                    let row = std::mem::take(&mut point[0]);
                    self.cross(edges, &point, (0, starts[row] as usize..starts[row + 1] as usize), factor)?;
                }
                Summed::Axes(_, []) => self.cross(edges, &point, (0, 0..1), factor)?,
                Summed::Axes(first, [outer @ .., last]) => {
                    for mut number in 0..outer.iter().product() {
                        for (axis, extent) in outer.iter().enumerate() {
                            point[first + axis] = number % extent;
                            number /= extent;
                        }
                        self.cross(edges, &point, (first + outer.len(), 0..*last), factor)?;
                    }
                }
            }
        }
        Some(())
    }

    /// Follows the edges of the points that lie some distances from `point` along an axis.
    #[inline]
    fn cross(
        &mut self,
        edges: &Edges,
        point: &[usize; MAX_AXES],
        (axis, distances): (usize, std::ops::Range<usize>),
        factor: f64,
    ) -> Option<()> {
        let (scale, weights, weight_at) = edges.weight;
        let [position, weight] = [edges.from, weight_at].map(|at| {
            let first = at.at(point);
            move |distance: usize| (first + i64::from(at.strides[axis]) * distance as i64) as usize
        });
        self.steps += distances.len();
        for distance in distances {
            let entry =
                edges.table.map_or(Some(position(distance)), |table| Some(*table.get(position(distance))? as usize));
            // A load may leave its array where a guard drops it. The weight of a branch that is not taken is 0, whatever
            // lies behind it.
            let weight = weights.get(weight(distance)).filter(|&&weight| weight != 0.0);
            let Some((entry, weight)) = entry.filter(|&entry| entry < edges.source_len).zip(weight) else { continue };
            match edges.source {
                VARIABLES => self.sums.add(entry, factor * scale * weight),
                source => self.follow(source, entry, factor * scale * weight)?,
            }
        }
        if self.steps < REPORTED_STEPS {
            return Some(());
        }
        let steps = std::mem::take(&mut self.steps);
        (self.spent.fetch_add(steps, Ordering::Relaxed) + steps <= self.budget).then_some(())
    }
}
