//! Stages in, and out the sparse matrix of their derivatives. The Jacobian of a gradient is the Hessian.
//!
//! Each stage also stores the partial derivative of each value by each load. Those are the weights of a graph whose
//! nodes are array entries, and a node's row of the Jacobian is the weighted sum of its sources' rows (Gustavson's
//! sparse product). The pattern is found once, and an update only redoes the arithmetic.

use pulp::Arch;
use rustc_hash::FxHashMap;

use super::links::Link;
use super::routine::{Argument, CpuRoutine};
use crate::error::Result;
use crate::indices::sort_by_target;
use crate::linalg::Rows;
use crate::program::{ArrayId, Fold, Graph, MAX_AXES, Routine, Source, Stage, for_each_point};
use crate::values::SharedValues;
use crate::workers::Workers;

pub struct Jacobian {
    /// Of the vectors `[x, output, weights]`.
    routine: CpuRoutine,
    output: Vec<f64>,
    weights: Vec<f64>,
    /// The edges into each node, as positions in `weights`; and the node that each weight comes from.
    edge_starts: Vec<u32>,
    edges: Vec<u32>,
    sources: Vec<u32>,
    /// The rows of all nodes: the variables first, and the output last.
    starts: Vec<usize>,
    columns: Vec<u32>,
    values: Vec<f64>,
    dense_row: Vec<f64>,
    work: usize,
}

impl Jacobian {
    /// The derivatives of the array `output` by the array `input`, which `stages` lead between. `None` if an update
    /// would take more than `budget` multiplications, as when a sum over all variables makes a Hessian dense.
    pub fn new(
        graph: &Graph,
        stages: &[Stage],
        input: ArrayId,
        output: ArrayId,
        budget: usize,
    ) -> Result<Option<Self>> {
        let mut graph = graph.clone();
        let budget = budget.min(u32::MAX as usize / 2);
        let stages = graph.prune(stages, &mut [output].into_iter().collect());
        let mut links = Vec::new();
        let mut weight_count = 0;
        for stage in &stages {
            let own = Link::all(&mut graph, stage);
            weight_count += own.len() * stage.point_count();
            if weight_count > budget {
                return Ok(None);
            }
            links.extend(own);
        }
        let weights = graph.array(weight_count, Source::Variable);
        let all_stages = [stages.clone(), Link::storing(&links, weights)].concat();
        let (first_nodes, node_count) = number_nodes(&graph, &stages, input, output);
        let (targets, sources) = connect(&graph, &links, &first_nodes, node_count);
        let (edge_starts, edges) = sort_by_target(targets, node_count + 1);
        let input_len = graph.len(input);
        let output_len = graph.len(output);
        let mut jacobian = Self {
            routine: CpuRoutine::new(&Routine::on_vectors(graph, all_stages, vec![input, output, weights]))?,
            output: vec![0.0; output_len],
            weights: vec![0.0; weight_count],
            edge_starts,
            edges,
            sources,
            starts: (0..=input_len).collect(),
            columns: (0..input_len as u32).collect(),
            values: Vec::new(),
            dense_row: vec![0.0; input_len],
            work: 0,
        };
        Ok(jacobian.find_pattern(node_count, budget).then_some(jacobian))
    }

    fn find_pattern(&mut self, node_count: usize, budget: usize) -> bool {
        let mut seen_by = vec![usize::MAX; self.dense_row.len()];
        for node in self.dense_row.len()..node_count {
            for &edge in &self.edges[self.edge_starts[node] as usize..self.edge_starts[node + 1] as usize] {
                let source = self.sources[edge as usize] as usize;
                self.work += self.starts[source + 1] - self.starts[source];
                for entry in self.starts[source]..self.starts[source + 1] {
                    let column = self.columns[entry];
                    if std::mem::replace(&mut seen_by[column as usize], node) != node {
                        self.columns.push(column);
                    }
                }
                if self.work > budget {
                    return false;
                }
            }
            self.columns[self.starts[node]..].sort_unstable();
            self.starts.push(self.columns.len());
        }
        self.values = vec![1.0; self.columns.len()];
        true
    }

    /// The multiplications in an update.
    pub fn work(&self) -> usize {
        self.work
    }

    pub fn set_input(&mut self, array: ArrayId, values: &SharedValues) {
        self.routine.set_input(array, values);
    }

    /// Takes the inputs that the program's graph now has.
    pub fn set_inputs(&mut self, graph: &Graph) {
        self.routine.set_inputs(graph);
    }

    /// Evaluates the output and its derivatives at `x`.
    pub fn update(&mut self, x: &[f64]) {
        let vectors = [Argument::Read(x), Argument::Write(&mut self.output), Argument::Write(&mut self.weights)];
        self.routine.run(vectors, &[], &mut [], (Arch::new(), Workers::ONE));
        for node in self.dense_row.len()..self.starts.len() - 1 {
            for &edge in &self.edges[self.edge_starts[node] as usize..self.edge_starts[node + 1] as usize] {
                let weight = self.weights[edge as usize];
                let source = self.sources[edge as usize] as usize;
                // The weight of a branch that is not taken is 0, whatever lies behind it.
                if weight != 0.0 {
                    let entries = self.starts[source]..self.starts[source + 1];
                    for (&column, value) in self.columns[entries.clone()].iter().zip(&self.values[entries]) {
                        self.dense_row[column as usize] += weight * value;
                    }
                }
            }
            for entry in self.starts[node]..self.starts[node + 1] {
                self.values[entry] = std::mem::take(&mut self.dense_row[self.columns[entry] as usize]);
            }
        }
    }

    /// The derivatives at the latest update. The pattern never changes, and holds before the first. `starts` does
    /// not begin at 0.
    pub fn rows(&self) -> Rows<'_> {
        let starts = &self.starts[self.starts.len() - 1 - self.output.len()..];
        Rows { starts, columns: &self.columns, values: &self.values }
    }
}

/// The first node of each array, and the number of nodes. In the order of last writes, edges only point forwards.
fn number_nodes(
    graph: &Graph,
    stages: &[Stage],
    input: ArrayId,
    output: ArrayId,
) -> (FxHashMap<ArrayId, usize>, usize) {
    let last_writes: FxHashMap<_, _> = stages.iter().flat_map(Stage::arrays_written).zip(0_usize..).collect();
    let mut between: Vec<_> = last_writes.keys().copied().filter(|&array| array != output).collect();
    between.sort_unstable_by_key(|array| last_writes[array]);
    let mut first_nodes = FxHashMap::default();
    let mut count = 0;
    for array in [input].into_iter().chain(between).chain([output]) {
        first_nodes.insert(array, count);
        count += graph.len(array);
    }
    (first_nodes, count)
}

/// The node that each weight leads to, and the one that it comes from. A load outside its array leads `nowhere`.
fn connect(
    graph: &Graph,
    links: &[Link],
    first_nodes: &FxHashMap<ArrayId, usize>,
    nowhere: usize,
) -> (Vec<u32>, Vec<u32>) {
    let mut targets = Vec::new();
    let mut sources = Vec::new();
    for &Link { stage, from, to: (array, at), .. } in links {
        let table = from.table.map(|table| graph.entries(table));
        let segments = if let Fold::Segments(starts) = stage.fold { Some(graph.entries(starts)) } else { None };
        let first_source = first_nodes.get(&from.array);
        let first_target = first_nodes[&array];
        let mut row = [0; MAX_AXES];
        for_each_point(&stage.extents, |point| {
            match segments {
                Some(starts) => {
                    row[0] += starts[row[0] + 1..].iter().take_while(|&&at| at as usize <= point[0]).count()
                }
                None => row = *point,
            }
            let position = usize::try_from(from.at.at(point)).ok();
            let entry = position.and_then(|at| table.map_or(Some(at), |table| Some(*table.get(at)? as usize)));
            let source = entry.filter(|&entry| entry < graph.len(from.array)).zip(first_source);
            targets.push(source.map_or(nowhere, |_| first_target + at.at(&row) as usize) as u32);
            sources.push(source.map_or(0, |(entry, first)| first + entry) as u32);
        });
    }
    (targets, sources)
}
