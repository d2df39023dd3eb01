//! Writes the smooth program that an analysis describes.

use super::analysis::{Analysis, Link, LinkBlock};
use super::dependence::Kink;
use super::stages::{Site, Stages};
use super::variables::Combination;
use crate::bounds::Bounds;
use crate::model::{Grid, IndexMap, write_rows};
use crate::program::{Access, ArrayId, Constraints, Graph, Node, NodeId, Program, Source, Term};

impl Link {
    /// What the constraint adds to the operand.
    fn combination(self) -> Combination {
        let second = if self.kink == Kink::Abs { (1.0, self.variable + 1) } else { (0.0, self.variable) };
        Combination { constant: 0.0, terms: [(-1.0, self.variable), second] }
    }

    fn sides(self) -> [f64; 2] {
        match self.kink {
            Kink::Abs => [0.0, 0.0],
            Kink::Max => [f64::NEG_INFINITY, 0.0],
            Kink::Min => [0.0, f64::INFINITY],
        }
    }
}

impl Analysis {
    /// The links in the order of their constraints.
    pub fn links(&self) -> impl Iterator<Item = Link> {
        self.blocks.iter().flat_map(|block| block.links.iter().map(|&(_, link)| link))
    }

    /// The lower and the upper sides of the smooth program's constraints.
    pub fn sides(&self, original: &Program) -> [Vec<f64>; 2] {
        let own = Bounds::of_constraints(original);
        [(own.lower, 0), (own.upper, 1)]
            .map(|(own, side)| own.iter().copied().chain(self.links().map(|link| link.sides()[side])).collect())
    }

    /// The original graph with one more array, of the operand of each link.
    pub fn operands(&self, stages: &Stages) -> (Graph, ArrayId) {
        let mut graph = stages.graph.clone();
        let array = graph.array(self.links().count(), Source::Variable);
        let nodes: Vec<_> = self.blocks.iter().map(|block| block.site.node).collect();
        let mut writer = LinkWriter { graph: &mut graph, array, offset: 0, variables: None };
        writer.write(stages, &self.blocks, &nodes);
        (graph, array)
    }

    /// Its start is 0.
    pub fn smooth_program(&self, stages: &Stages, original: &Program) -> Program {
        let mut graph = stages.graph.clone();
        graph.stages.clear();
        let variables = graph.array(self.variables.len(), Source::Variable);
        let is_split = self.variables.has_split();
        if is_split {
            let grid = Grid::new(vec![original.variable_count()]);
            let joined = combine(&mut graph, &grid, variables, &self.variables.originals());
            grid.write(&mut graph, &[], joined, original.variables, 0);
        }
        let row_count = original.constraint_count() + self.links().count();
        let rows = graph.array(row_count, Source::Variable);
        let moved = |array: ArrayId| match original.constraints {
            Some(old) if array == old.values => rows,
            _ if array == original.variables && !is_split => variables,
            _ => array,
        };

        let mut terms = Vec::new();
        let mut operands: Vec<_> = self.blocks.iter().map(|block| block.site.node).collect();
        let mut blocks_of_stage = vec![Vec::new(); stages.list.len()];
        self.blocks.iter().enumerate().for_each(|(number, block)| blocks_of_stage[block.site.stage].push(number));
        for (number, (stage, blocks)) in stages.list.iter().zip(blocks_of_stage).enumerate() {
            let roots: Vec<_> = stage.roots().chain(blocks.iter().map(|&block| operands[block])).collect();
            let smooth = graph.rewrite(&roots, |graph, old, node| {
                let site = Site { stage: number, node: old };
                match (self.replacements.get(&site), node) {
                    (Some(replacements), _) => {
                        let entries: Vec<_> = replacements.iter().map(|&it| self.variables.combination(it)).collect();
                        combine(graph, &stages.grid(site), variables, &entries)
                    }
                    (None, Node::Load(access)) => {
                        graph.build(Node::Load(Access { array: moved(access.array), ..access }))
                    }
                    (None, _) => graph.build(node),
                }
            });
            let (values, linked) = smooth.split_at(roots.len() - blocks.len());
            blocks.iter().zip(linked).for_each(|(&block, &node)| operands[block] = node);
            let mut stage = stage.clone();
            stage.roots_mut().zip(values).for_each(|(root, &value)| *root = value);
            stage.outputs.iter_mut().for_each(|output| output.array = moved(output.array));
            stage.reductions.iter_mut().for_each(|reduction| reduction.array = moved(reduction.array));
            if stage.arrays_written().any(|array| array == stages.objective) {
                terms.push(Term { extents: stage.extents, value: values[0] });
            } else {
                graph.stages.push(stage);
            }
        }
        let offset = original.constraint_count();
        let mut writer = LinkWriter { graph: &mut graph, array: rows, offset, variables: Some(variables) };
        writer.write(stages, &self.blocks, &operands);

        let [lower, upper] = self.sides(original).map(|side| graph.known_array(side, Source::Input));
        let mut constant = |values: Vec<f64>| graph.known_array(values, Source::Constant);
        let constraints = (row_count > 0).then_some(Constraints { values: rows, lower, upper });
        let [lower, upper] = [&self.variables.lower, &self.variables.upper].map(|side| constant(side.clone()));
        let start = constant(vec![0.0; self.variables.len()]);
        let mut program = Program { graph, variables, terms, lower, upper, start, constraints };
        program.release_unused(&[]);
        program
    }
}

/// Writes one value for each link to consecutive entries of an array.
struct LinkWriter<'a> {
    graph: &'a mut Graph,
    array: ArrayId,
    offset: usize,
    /// The smooth problem's variables, to write constraints. Without them, the operands alone are written.
    variables: Option<ArrayId>,
}

impl LinkWriter<'_> {
    /// `operands` has a node for each block.
    fn write(&mut self, stages: &Stages, blocks: &[LinkBlock], operands: &[NodeId]) {
        // Consecutive single rows are written together, so that those of one shape share a stage.
        let mut singles = Vec::new();
        for (block, &operand) in blocks.iter().zip(operands) {
            let (grid, mut value) = self.gathered(stages.grid(block.site), block, operand);
            if let Some(variables) = self.variables {
                let entries: Vec<_> = block.links.iter().map(|(_, link)| link.combination()).collect();
                let added = combine(self.graph, &grid, variables, &entries);
                value = self.graph.add(value, added);
            }
            if grid.len() == 1 {
                singles.push(value);
            } else {
                write_rows(self.graph, &singles, self.array, self.offset - singles.len());
                singles.clear();
                grid.write(self.graph, &[], value, self.array, self.offset);
            }
            self.offset += grid.len();
        }
        write_rows(self.graph, &singles, self.array, self.offset - singles.len());
    }

    /// A grid with one point for each link, and the operand over it.
    fn gathered(&mut self, grid: Grid, block: &LinkBlock, operand: NodeId) -> (Grid, NodeId) {
        let entries: Vec<_> = block.links.iter().map(|&(entry, _)| entry as u32).collect();
        if entries.iter().copied().eq(0..grid.len() as u32) {
            return (grid, operand);
        }
        // An entry with no link may be undefined, and its slope must not meet its adjoint of 0.
        let mut is_linked = vec![0.0; grid.len()];
        entries.iter().for_each(|&entry| is_linked[entry as usize] = 1.0);
        let is_linked = grid.lift(self.graph, is_linked);
        let masked = self.graph.only_if(is_linked, operand);
        let stored = self.graph.array(grid.len(), Source::Variable);
        grid.write(self.graph, &[], masked, stored, 0);
        let rows = Grid::new(vec![entries.len()]);
        let value = IndexMap::of(&rows, entries).load(self.graph, stored, 0);
        (rows, value)
    }
}

/// The node that is one combination of the variables at each point of a grid.
fn combine(graph: &mut Graph, grid: &Grid, variables: ArrayId, entries: &[Combination]) -> NodeId {
    let [first, second] = [0, 1].map(|term| {
        let factor = grid.lift(graph, entries.iter().map(|entry| entry.terms[term].0).collect());
        let positions: Vec<_> = entries.iter().map(|entry| entry.terms[term].1).collect();
        let variable = IndexMap::of(grid, positions).load(graph, variables, 0);
        graph.multiply(factor, variable)
    });
    // Where the second term and the constant cancel, the first keeps all its digits.
    let constant = grid.lift(graph, entries.iter().map(|entry| entry.constant + 0.0).collect());
    graph.sum([second, constant, first])
}
