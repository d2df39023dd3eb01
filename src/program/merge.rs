//! Makes one long axis of a stage's short last axis and the one before it, as of a picture's columns and colours.

use super::{Access, Affine, Fold, Graph, MAX_AXES, Node, Stage};

/// An axis of this length fills the vector lanes by itself.
const LONG_AXIS: usize = 64;

/// The same stage with one axis fewer among its rows, if the last is short and every index map runs on evenly from one
/// line of it to the next. The first axis is kept, as the steps of a product share it.
pub fn with_longer_rows(graph: &mut Graph, stage: &Stage) -> Option<Stage> {
    let last = short_axis(stage)?;
    let width = stage.extents[last];
    let len = Some(width * stage.extents[last - 1]).filter(|&len| len <= i32::MAX as usize)?;
    let merged = |at: Affine| {
        let mut strides = [0; MAX_AXES];
        let kept = (0..MAX_AXES).filter(|&axis| axis != last - 1);
        strides.iter_mut().zip(kept).for_each(|(stride, axis)| *stride = at.strides[axis]);
        (i64::from(at.strides[last - 1]) == width as i64 * i64::from(at.strides[last]))
            .then_some(Affine { strides, ..at })
    };
    // For 0 <= c < width, 0 <= j < limit holds just where 0 <= width * j + c < width * limit.
    let merged_guard = |at: Affine, limit: u32| {
        merged(at).zip(Some(limit)).or_else(|| {
            let at = Some(at).filter(|at| at.strides[last] == 0)?;
            merged(Affine::axis(last).plus_multiple(width as i64, at)?).zip(limit.checked_mul(width as u32))
        })
    };
    let roots = graph.try_rewrite(&stage.roots().collect::<Vec<_>>(), |graph, node| {
        let moved = match node {
            Node::Index(at) => merged(at).map(Node::Index),
            Node::Load(access) => merged(access.at).map(|at| Node::Load(Access { at, ..access })),
            Node::Guard { value, at, limit } => {
                merged_guard(at, limit).map(|(at, limit)| Node::Guard { value, at, limit })
            }
            _ => Some(node),
        };
        moved.map(|node| graph.build(node))
    })?;
    let mut longer = stage.clone();
    longer.extents.splice(last - 1..=last, [len]);
    longer.roots_mut().zip(roots).for_each(|(root, value)| *root = value);
    for output in &mut longer.outputs {
        output.at = merged(output.at)?;
    }
    Some(longer)
}

/// The last axis of a stage's rows, if it is short and at least the third.
pub fn short_axis(stage: &Stage) -> Option<usize> {
    let Fold::Axes(folded) = stage.fold else { return None };
    stage.extents.len().checked_sub(folded + 1).filter(|&last| last >= 2 && stage.extents[last] < LONG_AXIS)
}

#[cfg(test)]
mod tests {
    use super::with_longer_rows;
    use crate::program::{Affine, Graph, Node, Output, Source, Stage, run_pointwise};

    /// A picture of 4 x 5 x 3, whose columns are read at `first + direction * column`.
    fn shifted(first: i64, direction: i32, colours: usize) -> (Graph, Stage) {
        let mut graph = Graph::default();
        let picture = graph.known_array((1..=60).map(f64::from).collect::<Vec<_>>(), Source::Constant);
        let entry = graph.load(picture, Affine { offset: 3 * first, strides: [15, 3 * direction, 1, 0, 0, 0] });
        let at = Affine { offset: first, strides: [0, direction, 0, 0, 0, 0] };
        let value = graph.build(Node::Guard { value: entry, at, limit: 5 });
        let extents = [4, 5, colours];
        let output = Output::set(value, graph.array(20 * colours, Source::Variable), Affine::row_major(&extents));
        (graph, Stage::folding(&extents, 0, output))
    }

    #[test]
    fn columns_and_colours_are_merged_where_they_run_on_evenly() {
        for first in [-2, 0, 1] {
            let (mut graph, stage) = shifted(first, 1, 3);
            let longer = with_longer_rows(&mut graph, &stage).unwrap();
            assert_eq!(longer.extents, [4, 15]);
            let [before, after] = [&stage, &longer].map(|stage| {
                let mut arrays = Default::default();
                run_pointwise(&mut (), &graph, stage, &mut arrays);
                arrays
            });
            assert_eq!(before, after);
        }
        for (mut graph, stage) in [shifted(4, -1, 3), shifted(0, 1, 2)] {
            assert!(with_longer_rows(&mut graph, &stage).is_none());
        }
    }
}
