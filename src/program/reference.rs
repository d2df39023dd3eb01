//! The meaning of a stage, one point at a time and in any arithmetic.
//!
//! In f64 this is the slow reference that the back ends are tested against. In other arithmetics it answers
//! questions about a program, such as which constraints are linear in one variable.

use rustc_hash::FxHashMap;

use super::{ArrayId, Binary, Fold, Graph, MAX_AXES, Node, Reducer, Stage, Unary, for_each_point};

/// Numbers, or things that stand for them.
pub trait Arithmetic {
    type Number: Copy;
    fn constant(&mut self, value: f64) -> Self::Number;
    /// An entry of a constant or an input.
    fn known(&mut self, _array: ArrayId, _index: usize, value: f64) -> Self::Number {
        self.constant(value)
    }
    fn unary(&mut self, operation: Unary, a: Self::Number) -> Self::Number;
    fn binary(&mut self, operation: Binary, a: Self::Number, b: Self::Number) -> Self::Number;
    fn select(&mut self, condition: Self::Number, then: Self::Number, otherwise: Self::Number) -> Self::Number;
}

/// Plain f64.
impl Arithmetic for () {
    type Number = f64;

    fn constant(&mut self, value: f64) -> f64 {
        value
    }

    fn unary(&mut self, operation: Unary, a: f64) -> f64 {
        operation.apply(a)
    }

    fn binary(&mut self, operation: Binary, a: f64, b: f64) -> f64 {
        operation.apply(a, b)
    }

    fn select(&mut self, condition: f64, then: f64, otherwise: f64) -> f64 {
        if condition != 0.0 { then } else { otherwise }
    }
}

/// Runs a stage. It reads `arrays`, or else the graph's values, and writes `arrays`.
pub fn run_pointwise<A: Arithmetic>(
    arithmetic: &mut A,
    graph: &Graph,
    stage: &Stage,
    arrays: &mut FxHashMap<ArrayId, Vec<A::Number>>,
) {
    let zero = arithmetic.constant(0.0);
    let roots: Vec<_> = stage.roots().collect();
    let tape = graph.tape(&roots);
    let slots: FxHashMap<_, _> = tape.iter().copied().zip(0_usize..).collect();
    let operands: Vec<Vec<_>> =
        tape.iter().map(|&id| graph.node(id).operands().map(|id| slots[&id]).collect()).collect();
    let mut values = vec![zero; tape.len()];

    // The points of each row are consecutive.
    let (kept, starts) = match stage.fold {
        Fold::Axes(folded) => (&stage.extents[..stage.extents.len() - folded], None),
        Fold::Segments(starts) => (&[][..], Some(graph.entries(starts))),
    };
    let row_count = starts.map_or(kept.iter().product(), |starts| starts.len() - 1);
    let mut rows = vec![vec![zero; row_count]; stage.outputs.len()];
    let mut reductions = vec![zero; stage.reductions.len()];
    let mut position = 0;
    let mut row = 0;
    for_each_point(&stage.extents, |point| {
        for (slot, (&id, operands)) in tape.iter().zip(&operands).enumerate() {
            let operand = |position: usize| values[operands[position]];
            values[slot] = match graph.node(id) {
                Node::Constant(bits) => arithmetic.constant(f64::from_bits(bits)),
                Node::Index(at) => arithmetic.constant(at.at(point) as f64),
                Node::Load(access) => {
                    let inside = |len: usize| access.at.at(point).clamp(0, len as i64 - 1) as usize;
                    let index = match access.table.map(|table| graph.entries(table)) {
                        Some(table) => table[inside(table.len())] as usize,
                        None => inside(graph.len(access.array)),
                    };
                    match (arrays.get(&access.array), graph.values(access.array)) {
                        (Some(array), _) => array[index],
                        (None, Some(known)) => arithmetic.known(access.array, index, known[index]),
                        (None, None) => unreachable!("a stage reads an array that nothing wrote"),
                    }
                }
                Node::Unary(operation, _) => arithmetic.unary(operation, operand(0)),
                Node::Binary(operation, ..) => arithmetic.binary(operation, operand(0), operand(1)),
                Node::Select(..) => arithmetic.select(operand(0), operand(1), operand(2)),
                Node::Guard { at, limit, .. } if (0..i64::from(limit)).contains(&at.at(point)) => operand(0),
                Node::Guard { .. } => zero,
            };
        }
        match starts {
            Some(starts) => row += starts[row + 1..].iter().take_while(|&&start| start as usize <= position).count(),
            None => row = position / (stage.point_count() / row_count),
        }
        position += 1;
        for (sums, output) in rows.iter_mut().zip(&stage.outputs) {
            sums[row] = arithmetic.binary(Binary::Add, sums[row], values[slots[&output.value]]);
        }
        for (so_far, reduction) in reductions.iter_mut().zip(&stage.reductions) {
            let operation = if reduction.reducer == Reducer::Sum { Binary::Add } else { Binary::Max };
            *so_far = arithmetic.binary(operation, *so_far, values[slots[&reduction.value]]);
        }
    });

    let mut write = |array: ArrayId, index: usize, add: bool, value: A::Number| {
        let entry = &mut arrays.entry(array).or_insert_with(|| vec![zero; graph.len(array)])[index];
        *entry = if add { arithmetic.binary(Binary::Add, *entry, value) } else { value };
    };
    let row_extents = if starts.is_some() { &[row_count] } else { kept };
    for (sums, output) in rows.iter().zip(&stage.outputs) {
        let mut row = 0;
        for_each_point(row_extents, |point: &[usize; MAX_AXES]| {
            write(output.array, output.at.at(point) as usize, output.add, sums[row]);
            row += 1;
        });
    }
    for (&value, reduction) in reductions.iter().zip(&stage.reductions) {
        write(reduction.array, reduction.index, reduction.add, value);
    }
}
