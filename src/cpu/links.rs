//! Stages as a weighted graph of array entries, whose paths add up to their Jacobian.

use crate::program::{Access, Affine, ArrayId, Graph, Node, NodeId, Output, Stage};

/// A load of a stage, where the value that it is part of goes, and the derivative of that value by the load.
#[derive(Clone, Copy)]
pub struct Link<'a> {
    pub stage: &'a Stage,
    pub from: Access,
    pub to: (ArrayId, Affine),
    pub partial: NodeId,
}

impl<'a> Link<'a> {
    pub fn all(graph: &mut Graph, stage: &'a Stage) -> Vec<Self> {
        let one = graph.constant(1.0);
        let outputs = stage.outputs.iter().map(|output| (output.array, output.at));
        let reductions = stage.reductions.iter().map(|reduction| (reduction.array, Affine::constant(reduction.index)));
        let mut links = Vec::new();
        for (root, to) in stage.roots().zip(outputs.chain(reductions)) {
            for (load, partial) in graph.partials(&[(root, one)]) {
                let Node::Load(from) = graph.node(load) else { continue };
                links.push(Self { stage, from, to, partial });
            }
        }
        links
    }

    /// The stages that put the partial derivatives of some links in `weights`, one link after another, each with its
    /// points in row-major order.
    pub fn storing(links: &[Self], weights: ArrayId) -> Vec<Stage> {
        let mut first = 0;
        let of_stage = |links: &[Self]| {
            let stage = links[0].stage;
            let extents = if stage.extents.is_empty() { &[1][..] } else { &stage.extents };
            let store = |link: &Self| {
                let at = Affine::row_major(extents).shifted(first);
                first += stage.point_count() as i64;
                Output::set(link.partial, weights, at)
            };
            Stage { outputs: links.iter().map(store).collect(), ..Stage::over(extents) }
        };
        links.chunk_by(|a, b| std::ptr::eq(a.stage, b.stage)).map(of_stage).collect()
    }
}
