//! Compiles loops over rows to instructions on a memory of SIMD vectors, each lane of which belongs to one instance.
//!
//! A value with no axis has one cell. A value that differs by row has a register of [`BLOCK`] cells, so the cost of
//! interpreting an instruction is spread over that many rows, and all that a loop touches stays in the L1 cache.

use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::program::{ArrayId, Binary, Graph, Node, NodeId, RowLoops, Unary};

/// The rows that an instruction handles at a time.
pub const BLOCK: usize = 64;

/// Row `r` of the block that begins at row `first` is in the cell `start + first * advance + r * step`.
#[derive(Clone, Copy, Default)]
pub struct Operand {
    pub start: usize,
    pub step: usize,
    pub advance: usize,
}

#[derive(Clone, Copy)]
pub enum Operation {
    Unary(Unary),
    Binary(Binary),
    MultiplyAdd,
    Select,
    /// Adds the products of two operands, over all rows, to one cell.
    Dot,
}

#[derive(Clone, Copy)]
pub struct Instruction {
    pub operation: Operation,
    pub operands: [Operand; 3],
    pub to: usize,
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
        let RowLoops { graph, loops, .. } = code;
        let mut builder = Builder { graph, image: Vec::new(), arrays: <_>::default(), places: <_>::default() };
        let sum_count = loops.iter().map(|rows| rows.products.len()).sum();
        for &(array, len) in arguments.iter().chain([&(code.sums, sum_count)]) {
            let start = builder.allocate(len);
            builder.arrays.insert(array, start);
        }
        let sums = builder.image.len() - sum_count..builder.image.len();

        let mut sections = Vec::new();
        let mut next_sum = sums.start;
        let mut spare = Vec::new();
        for rows in loops {
            let nodes = graph.tape(rows.products.as_flattened());
            sections.push(builder.once(nodes.iter().copied().filter(|&id| graph.axes(id) == 0)));
            let instructions = builder.by_row(&nodes, &rows.products, next_sum, &mut spare);
            sections.push(Section { row_count: rows.row_count, instructions });
            next_sum += rows.products.len();
        }
        sections.push(builder.once(graph.tape(&code.outputs)));
        let outputs = code.outputs.iter().map(|output| builder.places[output].start).collect();
        Self { image: builder.image, sections, sums, outputs }
    }
}

struct Builder<'a> {
    graph: &'a Graph,
    image: Vec<f64>,
    arrays: FxHashMap<ArrayId, usize>,
    places: FxHashMap<NodeId, Operand>,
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
                Operand { start: self.image.len() - 1, ..Operand::default() }
            }
            Node::Load(access) => {
                let first = *self.arrays.entry(access.array).or_insert_with(|| {
                    let values = self.graph.values(access.array).expect("an array is an argument or a constant");
                    self.image.extend_from_slice(values);
                    self.image.len() - values.len()
                });
                let step = usize::from(access.at.axes() != 0);
                Operand { start: first + access.at.offset as usize, step, advance: step }
            }
            _ => return false,
        };
        self.places.insert(id, place);
        true
    }

    fn instruction(&self, operation: Operation, operands: &[NodeId], to: usize) -> Instruction {
        let place = |position| operands.get(position).map_or_else(Operand::default, |id| self.places[id]);
        Instruction { operation, operands: std::array::from_fn(place), to }
    }

    /// Computes those of some nodes with no axis that have not been computed yet.
    fn once(&mut self, nodes: impl IntoIterator<Item = NodeId>) -> Section {
        let mut instructions = Vec::new();
        for id in nodes {
            if !self.places.contains_key(&id) && !self.place_leaf(id) {
                let node = self.graph.node(id);
                let to = self.allocate(1);
                instructions.push(self.instruction(operation_of(node), &node.operands().collect::<Vec<_>>(), to));
                self.places.insert(id, Operand { start: to, ..Operand::default() });
            }
        }
        Section { row_count: 1, instructions }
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
        let mut uses = FxHashMap::<NodeId, usize>::default();
        for id in nodes.iter().flat_map(|&id| graph.node(id).operands()).chain(products.as_flattened().iter().copied())
        {
            *uses.entry(id).or_default() += 1;
        }
        let computed: Vec<_> =
            nodes.iter().copied().filter(|&id| graph.axes(id) != 0 && !self.place_leaf(id)).collect();
        let mut selections: Vec<_> = computed.iter().map(|&id| select_instruction(graph, id, &uses)).collect();
        let fused: FxHashSet<_> = selections.iter().filter_map(|selection| selection.absorbs).collect();
        selections.retain(|selection| !fused.contains(&selection.id));
        let ranks: FxHashMap<_, _> = selections.iter().map(|selection| selection.id).zip(1..).collect();
        let mut ready = vec![Vec::new(); selections.len() + 1];
        for (columns, sum) in products.iter().zip(first_sum..) {
            ready[columns.iter().filter_map(|id| ranks.get(id)).max().map_or(0, |&rank| rank)].push((columns, sum));
        }

        let mut instructions = Vec::new();
        for (rank, ready) in ready.iter().enumerate() {
            let selection = rank.checked_sub(1).map(|number| &selections[number]);
            if let Some(selection) = selection {
                let to = spare.pop().unwrap_or_else(|| self.allocate(BLOCK));
                instructions.push(self.instruction(selection.operation, &selection.operands, to));
                self.places.insert(selection.id, Operand { start: to, step: 1, advance: 0 });
            }
            instructions.extend(ready.iter().map(|&(columns, sum)| self.instruction(Operation::Dot, columns, sum)));
            let operands = selection.into_iter().flat_map(|selection| &selection.operands);
            for id in operands.chain(ready.iter().flat_map(|&(columns, _)| columns)).filter(|id| ranks.contains_key(id))
            {
                if *uses.entry(*id).and_modify(|count| *count -= 1).or_default() == 0 {
                    spare.push(self.places[id].start);
                }
            }
        }
        instructions
    }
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
