//! Compiles loops over rows to instructions on a memory of SIMD vectors, each lane of which belongs to one instance.
//!
//! A value with no axis has one cell. A value that differs by row has a register of [`BLOCK`] cells, so the cost of
//! interpreting an instruction is spread over that many rows, and all that a loop touches stays in the L1 cache.

use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use super::separable::{Separated, separate};
use crate::program::{ArrayId, Binary, Graph, Node, NodeId, RowLoops, Unary};

/// The rows that an instruction handles at a time.
pub const BLOCK: usize = 64;

/// The cells between two registers. With none, every other register would begin at the same place in its page, and
/// a load would wait for a store that only seems to overlap it.
const REGISTER_GAP: usize = 6;

/// The most dot products in one instruction. Each keeps two sums in registers, and AVX2 has sixteen.
pub const MAX_PARTNERS: usize = 6;

/// Row `r` of the block that begins at row `first` is in the cell `start + first * advance + r * step`.
#[derive(Clone, Copy, Default)]
pub struct Operand {
    pub start: usize,
    pub step: usize,
    pub advance: usize,
}

impl Operand {
    fn cell(start: usize) -> Self {
        Self { start, step: 0, advance: 0 }
    }

    fn register(start: usize) -> Self {
        Self { start, step: 1, advance: 0 }
    }

    fn column(start: usize) -> Self {
        Self { start, step: 1, advance: 1 }
    }
}

#[derive(Clone)]
pub enum Operation {
    Unary(Unary),
    Binary(Binary),
    MultiplyAdd,
    Select,
    /// Multiplies two cells, which are given for each row.
    TableProduct(Vec<[usize; 2]>),
    /// Adds the products of one operand with each of some partners, over all rows, to that partner's cell. All of
    /// them have the step 1.
    Dots(Vec<(Operand, usize)>),
}

#[derive(Clone)]
pub struct Instruction {
    pub operation: Operation,
    pub operands: [Operand; 3],
    pub to: Operand,
}

/// Instructions that run for so many rows.
pub struct Section {
    pub row_count: usize,
    pub instructions: Vec<Instruction>,
}

/// Every cell that an instruction reaches lies in `image`.
pub struct InstanceTape {
    /// The memory before the first run. The arguments come first.
    pub image: Vec<f64>,
    pub sections: Vec<Section>,
    /// The cells that must be 0 when a run begins.
    pub sums: Range<usize>,
    pub outputs: Vec<usize>,
}

impl InstanceTape {
    /// `arguments` are the arrays that the caller fills, each with its length.
    pub fn new(code: &RowLoops, arguments: &[(ArrayId, usize)]) -> Self {
        let RowLoops { mut graph, mut loops, .. } = code.clone();
        let separated: Vec<_> = loops.iter_mut().map(|rows| separate(&mut graph, rows)).collect();
        let graph = &graph;
        let mut builder =
            Builder { graph, image: Vec::new(), arrays: <_>::default(), places: <_>::default(), ones: None };
        let sum_count = loops.iter().map(|rows| rows.products.len()).sum();
        for &(array, len) in arguments.iter().chain([&(code.sums, sum_count)]) {
            let start = builder.allocate(len);
            builder.arrays.insert(array, start);
        }
        let sums = builder.image.len() - sum_count..builder.image.len();

        let mut sections = Vec::new();
        let mut next_sum = sums.start;
        let mut spare = Vec::new();
        for (rows, separated) in loops.iter().zip(&separated) {
            separated.iter().for_each(|product| builder.table_product(product, &mut sections));
            let nodes = graph.tape(rows.products.as_flattened());
            sections.push(builder.store(nodes.iter().copied().filter(|&id| graph.axes(id) == 0), 1));
            let instructions = builder.by_row(&nodes, &rows.products, next_sum, &mut spare);
            sections.push(Section { row_count: rows.row_count, instructions });
            next_sum += rows.products.len();
        }
        sections.push(builder.store(graph.tape(&code.outputs), 1));
        let outputs = code.outputs.iter().map(|output| builder.places[output].start).collect();
        Self { image: builder.image, sections, sums, outputs }
    }

    /// A tape with no loops, for so many rows of instances at once. Each cell becomes that many consecutive ones.
    pub fn repeated(mut self, row_count: usize) -> Self {
        for section in &mut self.sections {
            section.row_count = row_count;
            for Instruction { operands, to, .. } in &mut section.instructions {
                operands.iter_mut().chain([to]).for_each(|place| *place = Operand::column(place.start * row_count));
            }
        }
        self.outputs.iter_mut().for_each(|cell| *cell *= row_count);
        self.image = self.image.into_iter().flat_map(|value| std::iter::repeat_n(value, row_count)).collect();
        Self { sums: 0..0, ..self }
    }
}

struct Builder<'a> {
    graph: &'a Graph,
    image: Vec<f64>,
    arrays: FxHashMap<ArrayId, usize>,
    places: FxHashMap<NodeId, Operand>,
    /// A register of ones, which makes a plain sum a dot product.
    ones: Option<usize>,
}

impl Builder<'_> {
    fn allocate(&mut self, len: usize) -> usize {
        self.image.resize(self.image.len() + len, 0.0);
        self.image.len() - len
    }

    /// Gives a constant or a load its place, which needs no instruction. False for any other node.
    fn place_leaf(&mut self, id: NodeId) -> bool {
        let place = match self.graph.node(id) {
            Node::Constant(bits) => {
                self.image.push(f64::from_bits(bits));
                Operand::cell(self.image.len() - 1)
            }
            Node::Load(access) => {
                let first = *self.arrays.entry(access.array).or_insert_with(|| {
                    let values = self.graph.values(access.array).expect("an array is an argument or a constant");
                    self.image.extend_from_slice(values);
                    self.image.len() - values.len()
                });
                let start = first + access.at.offset as usize;
                if access.at.axes() == 0 { Operand::cell(start) } else { Operand::column(start) }
            }
            _ => return false,
        };
        self.places.insert(id, place);
        true
    }

    fn instruction(&self, operation: Operation, operands: &[NodeId], to: Operand) -> Instruction {
        let place = |position| operands.get(position).map_or_else(Operand::default, |id| self.places[id]);
        Instruction { operation, operands: std::array::from_fn(place), to }
    }

    /// Computes those of some nodes that have not been computed yet, and keeps all their rows.
    fn store(&mut self, nodes: impl IntoIterator<Item = NodeId>, row_count: usize) -> Section {
        let mut instructions = Vec::new();
        for id in nodes {
            if !self.places.contains_key(&id) && !self.place_leaf(id) {
                let node = self.graph.node(id);
                let start = self.allocate(row_count);
                let to = if self.graph.axes(id) == 0 { Operand::cell(start) } else { Operand::column(start) };
                instructions.push(self.instruction(operation_of(node), &node.operands().collect::<Vec<_>>(), to));
                self.places.insert(id, to);
            }
        }
        Section { row_count, instructions }
    }

    fn table_product(&mut self, Separated { array, tables }: &Separated, sections: &mut Vec<Section>) {
        let graph = self.graph;
        let [first, second] = tables.each_ref().map(|table| {
            let (shared, by_row): (Vec<_>, Vec<_>) =
                graph.tape(&[table.value]).into_iter().partition(|&id| graph.axes(id) == 0);
            sections.extend([self.store(shared, 1), self.store(by_row, table.len)]);
            let Operand { start, step, .. } = self.places[&table.value];
            table.positions.iter().map(move |position| start + position * step)
        });
        let cells: Vec<_> = first.zip(second).map(|(a, b)| [a, b]).collect();
        let row_count = cells.len();
        let start = self.allocate(row_count);
        self.arrays.insert(*array, start);
        let instruction = self.instruction(Operation::TableProduct(cells), &[], Operand::column(start));
        sections.push(Section { row_count, instructions: vec![instruction] });
    }

    /// Sums products, each into its cell. Those that begin with the same column share its loads.
    fn dots(&mut self, products: &[([NodeId; 2], usize)], instructions: &mut Vec<Instruction>) {
        for same_column in products.chunk_by(|(a, _), (b, _)| a[0] == b[0]) {
            for together in same_column.chunks(same_column.len().div_ceil(same_column.len().div_ceil(MAX_PARTNERS))) {
                let partners = together.iter().map(|&([_, partner], sum)| (self.dot_operand(partner), sum)).collect();
                let operands = [self.dot_operand(together[0].0[0]); 3];
                instructions.push(Instruction { operation: Operation::Dots(partners), operands, to: <_>::default() });
            }
        }
    }

    fn dot_operand(&mut self, id: NodeId) -> Operand {
        match self.graph.as_constant(id) {
            Some(1.0) => Operand::register(*self.ones.get_or_insert_with(|| {
                self.image.extend([1.0; BLOCK]);
                self.image.len() - BLOCK
            })),
            _ => {
                assert_ne!(self.graph.axes(id), 0, "a column has an axis, or is 1");
                self.places[&id]
            }
        }
    }

    /// The body of a loop. A product is summed as soon as it can be, and a register is `spare` after its last use.
    fn by_row(
        &mut self,
        nodes: &[NodeId],
        products: &[[NodeId; 2]],
        first_sum: usize,
        spare: &mut Vec<usize>,
    ) -> Vec<Instruction> {
        let graph = self.graph;
        let columns = || products.as_flattened().iter().copied();
        let uses = count_uses(nodes.iter().flat_map(|&id| graph.node(id).operands()).chain(columns()));
        let computed: Vec<_> =
            nodes.iter().copied().filter(|&id| graph.axes(id) != 0 && !self.place_leaf(id)).collect();
        let mut selections: Vec<_> = computed.iter().map(|&id| select_instruction(graph, id, &uses)).collect();
        let fused: FxHashSet<_> = selections.iter().filter_map(|selection| selection.absorbs).collect();
        selections.retain(|selection| !fused.contains(&selection.id));
        // A square that is absorbed uses its operand twice.
        let mut uses =
            count_uses(selections.iter().flat_map(|selection| &selection.operands).copied().chain(columns()));
        let ranks: FxHashMap<_, _> = selections.iter().map(|selection| selection.id).zip(1..).collect();
        let mut ready = vec![Vec::new(); selections.len() + 1];
        let rank = |id: NodeId| ranks.get(&id).copied().unwrap_or(0);
        for (&[a, b], sum) in products.iter().zip(first_sum..) {
            let columns = if (rank(a), a) >= (rank(b), b) { [a, b] } else { [b, a] };
            ready[rank(columns[0])].push((columns, sum));
        }
        ready[0].sort_unstable();

        let mut instructions = Vec::new();
        for (rank, ready) in ready.iter().enumerate() {
            let selection = rank.checked_sub(1).map(|number| &selections[number]);
            if let Some(selection) = selection {
                let to = Operand::register(spare.pop().unwrap_or_else(|| self.allocate(BLOCK + REGISTER_GAP)));
                instructions.push(self.instruction(selection.operation.clone(), &selection.operands, to));
                self.places.insert(selection.id, to);
            }
            self.dots(ready, &mut instructions);
            let operands = selection.into_iter().flat_map(|selection| &selection.operands);
            for id in operands.chain(ready.iter().flat_map(|(columns, _)| columns)).filter(|id| ranks.contains_key(id))
            {
                if *uses.entry(*id).and_modify(|count| *count -= 1).or_default() == 0 {
                    spare.push(self.places[id].start);
                }
            }
        }
        instructions
    }
}

fn count_uses(operands: impl Iterator<Item = NodeId>) -> FxHashMap<NodeId, usize> {
    let mut uses = FxHashMap::default();
    operands.for_each(|id| *uses.entry(id).or_default() += 1);
    uses
}

/// How a node is computed.
struct Selection {
    id: NodeId,
    operation: Operation,
    operands: Vec<NodeId>,
    /// A product that only this sum uses, and that so needs no instruction of its own.
    absorbs: Option<NodeId>,
}

fn select_instruction(graph: &Graph, id: NodeId, uses: &FxHashMap<NodeId, usize>) -> Selection {
    let node = graph.node(id);
    if let Node::Binary(Binary::Add, first, second) = node {
        for (product, addend) in [(first, second), (second, first)] {
            let operands = match graph.node(product) {
                _ if uses[&product] > 1 || graph.axes(product) == 0 => continue,
                Node::Binary(Binary::Multiply, a, b) => vec![a, b, addend],
                Node::Unary(Unary::Square, a) => vec![a, a, addend],
                _ => continue,
            };
            return Selection { id, operation: Operation::MultiplyAdd, operands, absorbs: Some(product) };
        }
    }
    Selection { id, operation: operation_of(node), operands: node.operands().collect(), absorbs: None }
}

fn operation_of(node: Node) -> Operation {
    match node {
        Node::Unary(operation, _) => Operation::Unary(operation),
        Node::Binary(operation, ..) => Operation::Binary(operation),
        Node::Select(..) => Operation::Select,
        Node::Constant(_) | Node::Load(_) => unreachable!("a leaf needs no instruction"),
        Node::Index(_) | Node::Guard { .. } => unreachable!("unrolling leaves no index and no guard"),
    }
}
