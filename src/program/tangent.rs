//! Forward differentiation of stages. The tangent of the gradient is the product with the Hessian.

use rustc_hash::{FxHashMap, FxHashSet};

use super::flat::Flatness;
use super::{Access, ArrayId, FullReduction, Graph, Node, NodeId, Output, Program, Routine, Source, Stage};

impl Program {
    /// The routine of the vectors `[x, v, product]` that sets `product` to the Hessian at `x` times `v`.
    #[cfg(test)]
    pub fn hessian_product(&self) -> Routine {
        self.hessian_product_from(self.gradient())
    }

    /// The same, given [`Self::gradient`].
    pub fn hessian_product_from(&self, Routine { mut graph, stages, vectors, .. }: Routine) -> Routine {
        let direction = graph.array(self.variable_count(), Source::Variable);
        let mut tangents = FxHashMap::from_iter([(self.variables, direction)]);
        let stages: Vec<_> = stages.iter().map(|stage| graph.with_tangents(stage, &mut tangents)).collect();
        let product = graph.tangent_array(vectors[1], &mut tangents);
        let stages = graph.prune(&stages, &mut FxHashSet::from_iter([product]));
        Routine::on_vectors(graph, stages, vec![self.variables, direction, product])
    }
}

impl Graph {
    /// The stage that also writes the tangent of each of its values. `tangents` maps arrays to their tangents.
    pub fn with_tangents(&mut self, stage: &Stage, tangents: &mut FxHashMap<ArrayId, ArrayId>) -> Stage {
        let roots: Vec<_> = stage.roots().collect();
        let mut slopes = FxHashMap::<NodeId, NodeId>::default();
        let tape = self.tape(&roots);
        let flatness = Flatness::new(self, &tape);
        for id in tape {
            let slope = match self.node(id) {
                Node::Load(access) if tangents.contains_key(&access.array) => {
                    self.build(Node::Load(Access { array: tangents[&access.array], ..access }))
                }
                _ => {
                    let operands = self.varying_operands(id).into_iter();
                    let parts: Vec<_> = operands
                        .map(|(position, operand)| self.chain(&flatness, id, position, slopes[&operand]))
                        .collect();
                    self.sum(parts)
                }
            };
            slopes.insert(id, slope);
        }
        let mut both = stage.clone();
        for &output in &stage.outputs {
            both.outputs.push(Output {
                value: slopes[&output.value],
                array: self.tangent_array(output.array, tangents),
                ..output
            });
        }
        for &reduction in &stage.reductions {
            both.reductions.push(FullReduction {
                value: slopes[&reduction.value],
                array: self.tangent_array(reduction.array, tangents),
                ..reduction
            });
        }
        both
    }

    fn tangent_array(&mut self, array: ArrayId, tangents: &mut FxHashMap<ArrayId, ArrayId>) -> ArrayId {
        *tangents.entry(array).or_insert_with(|| self.array(self.len(array), Source::Variable))
    }
}
