//! Splits the long sums of a stage, so that no invocation has much to do.
//!
//! One invocation sums one row. So a long sum is cut into pieces, which go to a scratch array, and a further stage
//! sums the pieces: a tree with [`MAX_SUM_LEN`] branches at each level, in a fixed order.

use crate::error::{Error, Result};
use crate::program::{
    Affine, ArrayId, Binary, Fold, FullReduction, Graph, MAX_AXES, Node, Output, Reducer, Source, Stage, TableId,
};

/// The most points that one invocation sums.
pub const MAX_SUM_LEN: usize = 64;

/// Appends the replacement of `stage` to `stages`. `results` is the array that goes to the host.
pub fn balance(graph: &mut Graph, stage: &Stage, results: ArrayId, stages: &mut Vec<Stage>) -> Result<()> {
    match stage.fold {
        Fold::Axes(0) if stage.point_count() == 1 => stages.push(without_reduction(graph, stage, results)),
        Fold::Axes(folded) => cut_axes(graph, stage.clone(), folded, stages)?,
        Fold::Segments(starts) => cut_segments(graph, stage.clone(), starts, stages),
    }
    Ok(())
}

/// The reduction of one point is an output, which needs no second dispatch.
fn without_reduction(graph: &mut Graph, stage: &Stage, results: ArrayId) -> Stage {
    let (reductions, direct): (Vec<FullReduction>, _) =
        stage.reductions.iter().partition(|reduction| reduction.array == results);
    let zero = graph.constant(0.0);
    let as_output = |FullReduction { value, reducer, array, index, add }| {
        let value = if reducer == Reducer::Max { graph.binary(Binary::Max, value, zero) } else { value };
        Output { value, array, at: Affine::constant(index), add }
    };
    let outputs = stage.outputs.iter().copied().chain(direct.into_iter().map(as_output)).collect();
    Stage { outputs, reductions, ..Stage::over(&vec![1; stage.extents.len().max(1)]) }
}

fn cut_axes(graph: &mut Graph, stage: Stage, folded: usize, stages: &mut Vec<Stage>) -> Result<()> {
    let rows = &stage.extents[..stage.extents.len() - folded];
    let row_count: usize = rows.iter().product();
    if stage.point_count() / row_count <= MAX_SUM_LEN {
        stages.push(stage);
        return Ok(());
    }
    // The levels between the first and the last see the pieces as a matrix, so they always have an axis to spare.
    let mut level = stage.clone();
    let mut level_folded = folded;
    loop {
        let first = first_level(graph, &level, level_folded).ok_or_else(too_long)?;
        let arrays: Vec<_> = first.outputs.iter().map(|output| output.array).collect();
        let piece_count = graph.len(arrays[0]) / row_count;
        stages.push(first);
        let is_last = piece_count <= MAX_SUM_LEN;
        let extents = if is_last { [rows, &[piece_count]].concat() } else { vec![row_count, piece_count] };
        let summed = |(&output, array)| Output { value: graph.load(array, Affine::row_major(&extents)), ..output };
        let outputs = stage.outputs.iter().zip(arrays).map(summed).collect();
        level = Stage { fold: Fold::Axes(1), outputs, ..Stage::over(&extents) };
        level_folded = 1;
        if is_last {
            stages.push(level);
            return Ok(());
        }
    }
}

/// A stage that sums only the innermost of the folded points, into new arrays in which each row's pieces are adjacent.
fn first_level(graph: &mut Graph, stage: &Stage, folded: usize) -> Option<Stage> {
    let old = &stage.extents;
    let inner_count = |axis: usize| old[axis + 1..].iter().product::<usize>();
    let cut = (old.len() - folded..old.len()).find(|&axis| inner_count(axis) <= MAX_SUM_LEN)?;
    let mut extents = old.clone();
    let mut values: Vec<_> = stage.roots().collect();
    if old.len() < MAX_AXES {
        // The axis becomes `piece + piece_count * step`, so that neighbouring invocations read neighbouring points.
        let piece_count = old[cut].div_ceil(MAX_SUM_LEN / inner_count(cut));
        let step_count = old[cut].div_ceil(piece_count);
        extents.splice(cut..=cut, [piece_count, step_count]);
        let mut axes: Vec<_> = (0..old.len()).map(|axis| Affine::axis(axis + usize::from(axis > cut))).collect();
        axes[cut] = axes[cut].plus_multiple(piece_count as i64, Affine::axis(cut + 1))?;
        for value in &mut values {
            *value = graph.substitute(*value, &axes)?;
            if piece_count * step_count > old[cut] {
                *value = graph.build(Node::Guard { value: *value, at: axes[cut], limit: old[cut].try_into().ok()? });
            }
        }
    }
    let pieces = &extents[..=cut];
    let len = pieces.iter().product::<usize>();
    i32::try_from(len).ok()?;
    let stored = |value| Output::set(value, graph.array(len, Source::Variable), Affine::row_major(pieces));
    let outputs = values.into_iter().map(stored).collect();
    Some(Stage { fold: Fold::Axes(extents.len() - pieces.len()), outputs, ..Stage::over(&extents) })
}

/// Where each piece starts, and the first piece of each row. `None` if no row is too long to be one piece.
pub fn cut_rows(starts: &[u32]) -> Option<[Vec<u32>; 2]> {
    if starts.windows(2).all(|segment| (segment[1] - segment[0]) as usize <= MAX_SUM_LEN) {
        return None;
    }
    let mut piece_starts = Vec::new();
    let mut first_pieces = vec![0];
    for segment in starts.windows(2) {
        piece_starts.extend((segment[0]..segment[1]).step_by(MAX_SUM_LEN));
        first_pieces.push(piece_starts.len() as u32);
    }
    piece_starts.extend(starts.last());
    Some([piece_starts, first_pieces])
}

fn cut_segments(graph: &mut Graph, stage: Stage, starts: TableId, stages: &mut Vec<Stage>) {
    let Some([piece_starts, first_pieces]) = cut_rows(graph.entries(starts)) else { return stages.push(stage) };
    let piece_count = piece_starts.len() - 1;
    let mut first = Stage { fold: Fold::Segments(graph.table(piece_starts)), ..Stage::over(&stage.extents) };
    let first_pieces = graph.table(first_pieces);
    let mut second = Stage { fold: Fold::Segments(first_pieces), ..Stage::over(&[piece_count]) };
    for output in stage.outputs {
        let pieces = graph.array(piece_count, Source::Variable);
        first.outputs.push(Output::set(output.value, pieces, Affine::axis(0)));
        second.outputs.push(Output { value: graph.load(pieces, Affine::axis(0)), ..output });
    }
    stages.push(first);
    cut_segments(graph, second, first_pieces, stages);
}

pub fn too_long() -> Error {
    Error::device("a sum in the model has too many terms for the GPU")
}
