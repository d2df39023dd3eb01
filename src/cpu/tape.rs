//! Compiles a stage to the instructions that run it a block of points at a time.
//!
//! One axis of the domain runs along the SIMD lanes. A value that does not depend on it is *uniform*, and takes one
//! vector instead of a block. Values are computed in the outermost loop that they can be, and registers are reused
//! so that a block's work stays in the L1 cache.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::stencil::Stencil;
use crate::program::{Access, Affine, ArrayId, Binary, Fold, Graph, Node, NodeId, Pairs, Reducer, Stage, Unary};
use crate::simd::{MAX_WIDTH, Rounding};

/// The room for registers, in f64: most of a 32 KiB cache.
const REGISTER_ROOM: usize = 3072;
/// What starting an instruction costs, in lanes of an addition.
const INSTRUCTION_COST: usize = 64;
/// A shorter block spends more on starting instructions than on running them, and a longer one gains nothing.
const MIN_BLOCK_LEN: usize = INSTRUCTION_COST;
const MAX_BLOCK_LEN: usize = 512;
/// What a lane costs that is moved alone, in additions: from a cache line that its neighbours share, and from its own.
const NEAR_LANE_COST: usize = 8;
const FAR_LANE_COST: usize = 16;
/// The f64 in a cache line.
const LINE_LEN: u32 = 8;
/// The length of block at which the choices of lane axis are compared.
const TYPICAL_BLOCK_LEN: usize = 256;
/// Costs are for so many points, which keeps them whole numbers.
const COSTED_POINTS: usize = 1024;

/// Arrays and tables go by their place in the routine's memory and in [`Tape::tables`].
#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Constant(f64),
    Index(Affine),
    /// Reads in place where it can, unless the stage writes the array.
    Load {
        array: usize,
        at: Affine,
        copy: bool,
    },
    Gather {
        array: usize,
        table: usize,
        at: Affine,
    },
    Unary(Unary),
    Binary(Binary),
    /// `a b + c`, `a b - c` and `c - a b`.
    MultiplyAdd,
    MultiplySubtract,
    SubtractProduct,
    Select,
    Guard {
        at: Affine,
        limit: u32,
        /// The operand's register has no other reader, so lanes are cleared there.
        in_place: bool,
    },
    Store {
        array: usize,
        at: Affine,
        add: bool,
    },
    /// Adds `a`, or `a b`, to the instruction's own register.
    Accumulate,
    AccumulateProduct,
    /// Reduces `a`, or sums `a b`, into the one vector of the instruction's own register.
    Reduce(Reducer),
    ReduceProduct,
}

#[derive(Clone, Copy, Debug)]
pub struct Instruction {
    pub operation: Operation,
    /// The numbers of the instructions whose values it reads.
    pub operands: [usize; 3],
    /// Where its register starts.
    pub register: usize,
    pub uniform: bool,
}

/// How the points of a domain are traversed.
#[derive(Clone, Debug)]
pub enum Traversal {
    /// Lanes are rows. A fold is an inner loop that accumulates in a register.
    Rows,
    /// Lanes run along a folded axis, and are summed for each row.
    AlongFold,
    /// Lanes run through the segments, whose starts these are.
    Segments(Arc<Vec<u32>>),
}

/// Where the sums of a folding stage go. `value` is the number of the instruction that holds them.
#[derive(Clone, Copy, Debug)]
pub struct Sink {
    pub value: usize,
    pub array: usize,
    pub at: Affine,
    pub add: bool,
}

#[derive(Clone, Debug)]
pub struct Tape {
    pub instructions: Vec<Instruction>,
    /// Instructions before the first run once, those before the second once per unit of work, and the rest in the
    /// innermost loop.
    pub levels: [usize; 2],
    pub traversal: Traversal,
    /// Takes the place of the innermost loop.
    pub stencil: Option<Stencil>,
    /// Along a fold, only the points where all of these are at least 0 are visited.
    pub inequalities: Vec<Affine>,
    /// With at least one axis.
    pub extents: Vec<usize>,
    pub lane_axis: usize,
    /// The other axes: those that index rows, and those summed over.
    pub outer_axes: Vec<usize>,
    pub inner_axes: Vec<usize>,
    pub block_len: usize,
    pub register_len: usize,
    pub tables: Vec<Arc<Vec<u32>>>,
    pub sinks: Vec<Sink>,
    pub reductions: Vec<(Reducer, Sink)>,
    pub rounding: Rounding,
    /// The rough cost of a point, in additions.
    pub cost: usize,
}

impl Tape {
    /// `place` gives each array's place in memory.
    pub fn new(graph: &Graph, stage: &Stage, rounding: Rounding, place: &mut dyn FnMut(ArrayId) -> usize) -> Self {
        Self::along(graph, stage, None, rounding, place)
    }

    /// The lanes run along the rows. The sums of the columns are added to, so each thread needs its own.
    pub fn of_pairs(graph: &Graph, pairs: &Pairs, place: &mut dyn FnMut(ArrayId) -> usize) -> Self {
        let tape = Self::along(graph, &pairs.stage, Some(1), Rounding::Fast, place);
        Self { inequalities: pairs.inequalities.clone(), ..tape }
    }

    /// With the lanes along the given axis, or else the cheapest.
    fn along(
        graph: &Graph,
        stage: &Stage,
        lane_axis: Option<usize>,
        rounding: Rounding,
        place: &mut dyn FnMut(ArrayId) -> usize,
    ) -> Self {
        let extents = if stage.extents.is_empty() { vec![1] } else { stage.extents.clone() };
        let roots: Vec<_> = stage.roots().collect();
        let nodes = graph.tape(&roots);
        let first_folded = if let Fold::Axes(folded) = stage.fold { extents.len() - folded } else { 1 };
        let cheapest = || (0..extents.len()).rev().min_by_key(|&axis| cost_along(graph, stage, &nodes, axis, &extents));
        let lane_axis = lane_axis.or_else(cheapest).unwrap_or(0);
        let others = |axes: std::ops::Range<usize>| axes.filter(|&axis| axis != lane_axis).collect();
        let mut tape = Self {
            instructions: Vec::new(),
            levels: [0; 2],
            traversal: match stage.fold {
                Fold::Segments(starts) => Traversal::Segments(graph.entries(starts).clone()),
                Fold::Axes(_) if lane_axis >= first_folded => Traversal::AlongFold,
                Fold::Axes(_) => Traversal::Rows,
            },
            stencil: None,
            inequalities: Vec::new(),
            outer_axes: others(0..first_folded),
            inner_axes: others(first_folded..extents.len()),
            extents,
            lane_axis,
            block_len: 0,
            register_len: 0,
            tables: Vec::new(),
            sinks: Vec::new(),
            reductions: Vec::new(),
            rounding,
            cost: nodes.iter().map(|&id| graph.node(id).cost().max(1)).sum(),
        };
        let mut uses = FxHashMap::<NodeId, usize>::default();
        for id in nodes.iter().flat_map(|&id| graph.node(id).operands()).chain(roots) {
            *uses.entry(id).or_default() += 1;
        }
        Emitter { graph, stage, place, uses, numbers: FxHashMap::default(), tape: &mut tape }.emit(nodes);
        if let (Traversal::Rows, Fold::Axes(1..), [output], Rounding::Fast) =
            (&tape.traversal, stage.fold, &stage.outputs[..], rounding)
        {
            tape.stencil = Stencil::of(graph, output.value, lane_axis, place);
        }
        tape.allocate_registers();
        tape
    }

    fn allocate_registers(&mut self) {
        let count = self.instructions.len();
        let level = |number: usize| self.levels.iter().filter(|&&end| number >= end).count();
        // A value that an inner loop or a sink reads is never freed.
        let mut last_use: Vec<_> = (0..count).collect();
        for sink in self.sinks.iter().chain(self.reductions.iter().map(|(_, sink)| sink)) {
            last_use[sink.value] = usize::MAX;
        }
        for (number, instruction) in self.instructions.iter().enumerate().rev() {
            // A guard that is on everywhere passes on its operand's register.
            let until =
                if matches!(instruction.operation, Operation::Guard { .. }) { last_use[number] } else { number };
            for operand in instruction.operands.into_iter().filter(|&operand| operand != number) {
                let until = if level(operand) < level(number) { usize::MAX } else { until };
                last_use[operand] = last_use[operand].max(until);
            }
        }
        let mut ends = vec![Vec::new(); count];
        let mut free = [Vec::new(), Vec::new()];
        let mut counts = [0, 0];
        for number in 0..count {
            let Instruction { operation, uniform, .. } = self.instructions[number];
            let short = usize::from(uniform || matches!(operation, Operation::Reduce(_) | Operation::ReduceProduct));
            let lasting = last_use[number] == usize::MAX;
            let register = if lasting { None } else { free[short].pop() }.unwrap_or_else(|| {
                counts[short] += 1;
                counts[short] - 1
            });
            self.instructions[number].register = 2 * register + short;
            if !lasting {
                ends[last_use[number]].push((short, register));
            }
            for &(short, register) in &ends[number] {
                free[short].push(register);
            }
        }
        // Blocks of equal length leave no short one at the end of a row, which is worth a quarter more room.
        let extent = self.extents[self.lane_axis];
        let longest = (REGISTER_ROOM / counts[0].max(1)).clamp(MIN_BLOCK_LEN, MAX_BLOCK_LEN);
        self.block_len = extent.div_ceil((extent / longest).max(1)).min(longest * 5 / 4).next_multiple_of(MAX_WIDTH);
        for instruction in &mut self.instructions {
            let register = instruction.register / 2;
            let short = instruction.register % 2 == 1;
            instruction.register =
                if short { register * MAX_WIDTH } else { counts[1] * MAX_WIDTH + register * self.block_len };
        }
        self.register_len = counts[1] * MAX_WIDTH + counts[0] * self.block_len;
    }
}

/// The rough cost of [`COSTED_POINTS`] points with the lanes along `axis`.
fn cost_along(graph: &Graph, stage: &Stage, nodes: &[NodeId], axis: usize, extents: &[usize]) -> usize {
    let access = |at: Affine| match at.strides[axis].unsigned_abs() {
        0 => 0,
        1 => 1,
        2..LINE_LEN => NEAR_LANE_COST,
        _ => FAR_LANE_COST,
    };
    let mut per_lane: usize = stage.outputs.iter().map(|output| access(output.at)).sum();
    for &id in nodes.iter().filter(|&&id| graph.axes(id) >> axis & 1 == 1) {
        per_lane += match graph.node(id) {
            Node::Load(Access { at, table, .. }) => access(at) + NEAR_LANE_COST * usize::from(table.is_some()),
            node => node.cost(),
        };
    }
    let lanes = extents[axis].min(TYPICAL_BLOCK_LEN);
    COSTED_POINTS * (INSTRUCTION_COST * (nodes.len() + 2) + per_lane * lanes.next_multiple_of(MAX_WIDTH)) / lanes
}

struct Emitter<'a> {
    graph: &'a Graph,
    stage: &'a Stage,
    place: &'a mut dyn FnMut(ArrayId) -> usize,
    uses: FxHashMap<NodeId, usize>,
    numbers: FxHashMap<NodeId, usize>,
    tape: &'a mut Tape,
}

impl Emitter<'_> {
    fn emit(mut self, mut nodes: Vec<NodeId>) {
        let graph = self.graph;
        let stage = self.stage;
        // What the stage overwrites is copied first. Then each value can be stored as soon as it is known.
        let written: FxHashSet<_> = stage.arrays_written().collect();
        let is_overwritten = |id| matches!(graph.node(id), Node::Load(access) if written.contains(&access.array));
        nodes.sort_by_key(|&id| (self.level(id), !is_overwritten(id)));

        // A product goes into the sum that reads it. Outputs are numbered before reductions.
        let mut readers = FxHashMap::<NodeId, Vec<usize>>::default();
        let mut fused: FxHashSet<_> = nodes.iter().filter_map(|&id| Some(self.multiply_add(id)?.1)).collect();
        for (number, root) in stage.roots().enumerate() {
            readers.entry(root).or_default().push(number);
            let is_summed = match number.checked_sub(stage.outputs.len()) {
                Some(reduction) => stage.reductions[reduction].reducer == Reducer::Sum,
                None => matches!(stage.fold, Fold::Axes(1..)) && !self.is_stored_by_lane(stage.outputs[number].at),
            };
            if is_summed && self.factors(root, 2).is_some() {
                fused.insert(root);
            }
        }

        let mut waiting = Vec::new();
        for id in nodes {
            let level = self.level(id);
            if !fused.contains(&id) {
                let number = self.compute(id, is_overwritten(id));
                self.numbers.insert(id, number);
            }
            self.tape.levels[level.min(2)..].fill(self.tape.instructions.len());
            for &number in readers.get(&id).into_iter().flatten() {
                if level == 2 && !is_overwritten(id) { self.consume(number, id) } else { waiting.push((number, id)) }
            }
        }
        for (number, id) in waiting {
            self.consume(number, id);
        }
    }

    fn level(&self, id: NodeId) -> usize {
        let Tape { inner_axes, lane_axis, traversal, .. } = &*self.tape;
        let axes = self.graph.axes(id);
        let varies_within_unit = match traversal {
            Traversal::Rows if inner_axes.is_empty() => true,
            Traversal::Rows => inner_axes.iter().any(|axis| axes >> axis & 1 == 1),
            _ => inner_axes.iter().chain([lane_axis]).any(|axis| axes >> axis & 1 == 1),
        };
        if axes == 0 { 0 } else { 1 + usize::from(varies_within_unit) }
    }

    fn is_uniform(&self, id: NodeId) -> bool {
        self.graph.axes(id) >> self.tape.lane_axis & 1 == 0
    }

    /// Whether `id` is computed into a register of its own for `reader` alone.
    fn is_disposable(&self, id: NodeId, reader: NodeId) -> bool {
        let is_computed = match self.tape.instructions[self.numbers[&id]].operation {
            Operation::Load { .. } => false,
            Operation::Guard { in_place, .. } => in_place,
            _ => true,
        };
        is_computed && self.uses[&id] == 1 && self.level(id) == self.level(reader)
    }

    fn any_factors(&self, id: NodeId) -> Option<[NodeId; 2]> {
        match self.graph.node(id) {
            Node::Binary(Binary::Multiply, a, b) => Some([a, b]),
            Node::Unary(Unary::Square, a) => Some([a, a]),
            _ => None,
        }
    }

    /// The factors of a product that one reader, on `level`, may absorb.
    fn factors(&self, id: NodeId, level: usize) -> Option<[NodeId; 2]> {
        let is_free = self.tape.rounding == Rounding::Fast && self.uses[&id] == 1 && self.level(id) == level;
        self.any_factors(id).filter(|_| is_free)
    }

    /// The node as an operation on a product and a third value.
    fn multiply_add(&self, id: NodeId) -> Option<(Operation, NodeId, NodeId)> {
        let absorbs = |product| self.factors(product, self.level(id)).is_some();
        match self.graph.node(id) {
            Node::Binary(Binary::Add, a, b) if absorbs(b) => Some((Operation::MultiplyAdd, b, a)),
            Node::Binary(Binary::Add, a, b) if absorbs(a) => Some((Operation::MultiplyAdd, a, b)),
            // Two equal products must cancel exactly, or `sqrt(x^2 - y^2)` could be NaN at x = y.
            Node::Binary(Binary::Subtract, a, b) if self.any_factors(a).and(self.any_factors(b)).is_some() => None,
            Node::Binary(Binary::Subtract, a, b) if absorbs(b) => Some((Operation::SubtractProduct, b, a)),
            Node::Binary(Binary::Subtract, a, b) if absorbs(a) => Some((Operation::MultiplySubtract, a, b)),
            _ => None,
        }
    }

    fn compute(&mut self, id: NodeId, copy: bool) -> usize {
        let uniform = self.is_uniform(id);
        if let Some((operation, product, other)) = self.multiply_add(id) {
            return self.push(operation, self.any_factors(product).into_iter().flatten().chain([other]), uniform);
        }
        let node = self.graph.node(id);
        let operation = match node {
            Node::Constant(bits) => Operation::Constant(f64::from_bits(bits)),
            Node::Index(at) => Operation::Index(at),
            Node::Load(Access { array, table: None, at }) => Operation::Load { array: (self.place)(array), at, copy },
            Node::Load(Access { array, table: Some(table), at }) => {
                self.tape.tables.push(self.graph.entries(table).clone());
                Operation::Gather { array: (self.place)(array), table: self.tape.tables.len() - 1, at }
            }
            Node::Unary(operation, _) => Operation::Unary(operation),
            Node::Binary(operation, ..) => Operation::Binary(operation),
            Node::Select(..) => Operation::Select,
            Node::Guard { value, at, limit } => Operation::Guard { at, limit, in_place: self.is_disposable(value, id) },
        };
        self.push(operation, node.operands(), uniform)
    }

    /// Whether every point goes straight to memory: with no fold, or as part of the sum of a column.
    fn is_stored_by_lane(&self, at: Affine) -> bool {
        let is_column = matches!(self.tape.traversal, Traversal::AlongFold) && at.strides[self.tape.lane_axis] != 0;
        is_column || self.stage.fold == Fold::Axes(0)
    }

    /// Hands the value of `id` to the stage's root of that number.
    fn consume(&mut self, number: usize, id: NodeId) {
        let Some(&output) = self.stage.outputs.get(number) else {
            let reduction = self.stage.reductions[number - self.stage.outputs.len()];
            let value = self.push_sum(id, Operation::Reduce(reduction.reducer), Operation::ReduceProduct);
            let array = (self.place)(reduction.array);
            let at = Affine::constant(reduction.index);
            return self.tape.reductions.push((reduction.reducer, Sink { value, array, at, add: reduction.add }));
        };
        let array = (self.place)(output.array);
        let at = output.at;
        let add = output.add;
        if self.is_stored_by_lane(at) {
            self.push(Operation::Store { array, at, add }, [id], true);
            return;
        }
        let value = match self.tape.traversal {
            Traversal::Rows => self.push_sum(id, Operation::Accumulate, Operation::AccumulateProduct),
            Traversal::AlongFold => self.push_sum(id, Operation::Reduce(Reducer::Sum), Operation::ReduceProduct),
            Traversal::Segments(_) => self.numbers[&id],
        };
        self.tape.sinks.push(Sink { value, array, at, add });
    }

    fn push_sum(&mut self, id: NodeId, of_value: Operation, of_product: Operation) -> usize {
        match self.any_factors(id).filter(|_| !self.numbers.contains_key(&id)) {
            Some(factors) => self.push(of_product, factors, false),
            None => self.push(of_value, [id], false),
        }
    }

    fn push(&mut self, operation: Operation, operands: impl IntoIterator<Item = NodeId>, uniform: bool) -> usize {
        let number = self.tape.instructions.len();
        let mut instruction = Instruction { operation, operands: [number; 3], register: 0, uniform };
        instruction.operands.iter_mut().zip(operands).for_each(|(operand, id)| *operand = self.numbers[&id]);
        self.tape.instructions.push(instruction);
        number
    }
}
