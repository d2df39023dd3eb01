//! Groups a dense or sparse product with the steps that can follow it a block of rows at a time.
//!
//! In `f(A x)` the product, the function and the product with the transpose all work row by row. Run on one block
//! after another, they read `A` from memory once, and what they pass to each other never leaves the cache.

use rustc_hash::FxHashMap;

use crate::program::{Affine, ArrayId, DenseProduct, Fold, Graph, Product, SparseProduct, Stage, Step};

/// How many of the steps after a product may join it. Looking at all would take quadratic time.
const STEPS_SEARCHED: usize = 32;
/// A product of matrices is split along its sum only if that is so many times longer than its sides.
const LONG_SUM: usize = 4;

/// How a step uses an array, as the rows go by.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// Row `r` keeps to the entries from `r` times this length, up to those of the next row.
    Row(usize),
    /// All rows add to all entries.
    Sum,
    /// The same for single entries.
    Reduction,
    Any,
}

#[derive(Clone, Copy)]
pub struct Use {
    pub array: ArrayId,
    pub is_write: bool,
    pub reach: Reach,
}

impl Use {
    fn conflicts_with(self, other: Self) -> bool {
        self.array == other.array && (self.is_write || other.is_write)
    }

    fn can_interleave_with(self, other: Self) -> bool {
        !self.conflicts_with(other)
            || (self.reach == other.reach && matches!(self.reach, Reach::Row(_) | Reach::Reduction))
    }
}

/// A step whose `axis` runs over the rows.
pub struct Member {
    pub step: Step,
    pub axis: usize,
    pub uses: Vec<Use>,
}

pub struct Group {
    pub row_count: usize,
    pub members: Vec<Member>,
    /// The scratch arrays that only this group uses, a row at a time. They need room for one block.
    pub private: Vec<ArrayId>,
}

pub enum Fused {
    Alone(Step),
    Group(Group),
}

/// Puts every dense or sparse product and every sum over pairs in a group. `arguments` are the arrays that the caller sees.
pub fn fuse(graph: &Graph, steps: Vec<Step>, arguments: &[ArrayId]) -> Vec<Fused> {
    if steps.iter().all(|step| matches!(step, Step::Map(_))) {
        return steps.into_iter().map(Fused::Alone).collect();
    }
    let mut use_counts = FxHashMap::<ArrayId, usize>::default();
    for array in steps.iter().flat_map(|step| any_uses(graph, step)).map(|used| used.array).chain(arguments.to_vec()) {
        *use_counts.entry(array).or_default() += 1;
    }
    let mut fused = Vec::new();
    let mut pending: Vec<_> = steps.into_iter().rev().collect();
    while let Some(step) = pending.pop() {
        let (axis, row_count) = match &step {
            Step::Product(Product::Dense(product), _) => {
                let axis = leading_axis(product);
                (axis, product.axes[axis].extent)
            }
            Step::Product(Product::Sparse(product), _) => (0, product.row_count()),
            Step::Pairs(pairs) => (0, pairs.stage.extents[0]),
            _ => {
                fused.push(Fused::Alone(step));
                continue;
            }
        };
        let mut group = Group::of(graph, step, axis, row_count);
        group.gather(graph, &mut pending, &mut fused);
        let count = |array| group.uses().filter(|used| used.array == array).count();
        let written = group.uses().map(|used| used.array).filter(|&array| group.writes_by_rows(array));
        group.private = written.filter(|array| count(*array) == use_counts[array]).collect();
        fused.push(Fused::Group(group));
    }
    fused
}

/// The axis along which the largest array lies in memory, so that a block of it is contiguous.
fn leading_axis(product: &DenseProduct) -> usize {
    let largest = (0..3).rev().max_by_key(|&which| product.len(which)).unwrap_or(0);
    let [rows, columns, inner] = [0, 1, 2].map(|axis| product.axes[axis].extent);
    let may_split =
        |&axis: &usize| axis != DenseProduct::INNER || columns == 1 || inner >= LONG_SUM * rows.max(columns);
    (0..product.axes.len()).filter(may_split).max_by_key(|&axis| product.axes[axis].strides[largest].abs()).unwrap_or(0)
}

impl Group {
    pub fn of(graph: &Graph, step: Step, axis: usize, row_count: usize) -> Self {
        Self { row_count, members: vec![Member::new(graph, step, axis)], private: Vec::new() }
    }

    /// Adds a step that is known to fit.
    pub fn push(&mut self, graph: &Graph, step: Step, axis: usize) {
        self.members.push(Member::new(graph, step, axis));
    }

    pub fn uses(&self) -> impl Iterator<Item = Use> {
        self.members.iter().flat_map(|member| member.uses.iter().copied())
    }

    /// Whether the group writes an array, and keeps to the same rows in every use of it.
    pub fn writes_by_rows(&self, array: ArrayId) -> bool {
        let uses = || self.uses().filter(|used| used.array == array);
        let write = uses().find(|used| used.is_write && matches!(used.reach, Reach::Row(_)));
        write.is_some_and(|write| uses().all(|used| used.reach == write.reach))
    }

    /// Takes in those of the next steps that fit. One that does not runs before the group if it can, and else after.
    fn gather(&mut self, graph: &Graph, pending: &mut Vec<Step>, before: &mut Vec<Fused>) {
        let mut after = Vec::new();
        let mut uses_after: Vec<Use> = Vec::new();
        for _ in 0..STEPS_SEARCHED {
            let Some(step) = pending.pop() else { break };
            let uses = any_uses(graph, &step);
            let conflicts = |other: Use| uses.iter().any(|used| used.conflicts_with(other));
            if !uses_after.iter().copied().any(conflicts) {
                if let Some(member) = self.admit(graph, &step) {
                    self.members.push(member);
                    continue;
                }
                if matches!(step, Step::Map(_) | Step::Data(_)) && !self.uses().any(conflicts) {
                    before.push(Fused::Alone(step));
                    continue;
                }
            }
            uses_after.extend(uses);
            after.push(step);
        }
        pending.extend(after.into_iter().rev());
    }

    /// The step as a member, if it shares the rows of some array with the group and needs no others from it.
    fn admit(&self, graph: &Graph, step: &Step) -> Option<Member> {
        let extents = match step {
            Step::Product(Product::Dense(product), _) => product.axes.iter().map(|axis| axis.extent).collect(),
            Step::Product(Product::Sparse(product), _) => vec![product.row_count()],
            Step::Map(stage) if matches!(stage.fold, Fold::Axes(_)) => stage.extents.iter().copied().take(1).collect(),
            _ => Vec::new(),
        };
        let axes = (0..extents.len()).filter(|&axis| extents[axis] == self.row_count);
        axes.map(|axis| Member::new(graph, step.clone(), axis)).find(|member| {
            let pairs = || member.uses.iter().flat_map(|&own| self.uses().map(move |other| (own, other)));
            let shares_rows = |(own, other): (Use, Use)| {
                own.array == other.array && own.reach == other.reach && matches!(own.reach, Reach::Row(_))
            };
            pairs().all(|(own, other)| own.can_interleave_with(other)) && pairs().any(shares_rows)
        })
    }
}

impl Member {
    fn new(graph: &Graph, step: Step, axis: usize) -> Self {
        let uses = match &step {
            Step::Product(Product::Dense(product), output) => product_uses(product, *output, axis),
            Step::Product(Product::Sparse(product), output) => sparse_uses(product, *output),
            Step::Map(stage) => stage_uses(graph, stage, None),
            Step::Pairs(pairs) => stage_uses(graph, &pairs.stage, Some(pairs.column_sums)),
            _ => unreachable!("only maps, pairs and products of matrices run by rows"),
        };
        Self { step, axis, uses }
    }
}

fn any_uses(graph: &Graph, step: &Step) -> Vec<Use> {
    let read = step.arrays_read(graph).into_iter().map(|array| (array, false));
    let written = step.arrays_written().into_iter().map(|array| (array, true));
    read.chain(written).map(|(array, is_write)| Use { array, is_write, reach: Reach::Any }).collect()
}

/// `least..=greatest` are the entries of row 0.
fn reach(stride: i64, (least, greatest): (i64, i64)) -> Reach {
    if least >= 0 && greatest < stride { Reach::Row(stride as usize) } else { Reach::Any }
}

fn product_uses(product: &DenseProduct, output: ArrayId, axis: usize) -> Vec<Use> {
    let [left, right] = product.operands;
    let arrays = [(left.array, left.offset), (right.array, right.offset), (output, 0)];
    let use_of = |(which, (array, offset)): (usize, (ArrayId, usize))| {
        let others = product.axes.iter().enumerate().filter(|&(other, _)| other != axis);
        let spans = others.map(|(_, other)| other.strides[which] as i64 * (other.extent as i64 - 1));
        let range =
            spans.fold((offset as i64, offset as i64), |(low, high), span| (low + span.min(0), high + span.max(0)));
        let stride = product.axes[axis].strides[which] as i64;
        let is_write = which == 2;
        Use { array, is_write, reach: if is_write && stride == 0 { Reach::Sum } else { reach(stride, range) } }
    };
    arrays.into_iter().enumerate().map(use_of).collect()
}

fn sparse_uses(product: &SparseProduct, output: ArrayId) -> Vec<Use> {
    let [read, written] = if product.is_transposed { [Reach::Row(1), Reach::Sum] } else { [Reach::Any, Reach::Row(1)] };
    let values = product.values.map(|values| Use { array: values.array, is_write: false, reach: Reach::Any });
    let vector = Use { array: product.vector, is_write: false, reach: read };
    [vector, Use { array: output, is_write: true, reach: written }].into_iter().chain(values).collect()
}

fn stage_uses(graph: &Graph, stage: &Stage, column_sums: Option<ArrayId>) -> Vec<Use> {
    let first_row = [&[1], &stage.extents[1..]].concat();
    let reach_of = |at: Affine| reach(at.strides[0].into(), at.range(&first_row));
    let roots: Vec<_> = stage.roots().collect();
    let read = graph.loads(&roots).map(|access| Use {
        array: access.array,
        is_write: false,
        reach: if access.table.is_some() { Reach::Any } else { reach_of(access.at) },
    });
    let written = stage.outputs.iter().map(|output| Use {
        array: output.array,
        is_write: true,
        reach: if Some(output.array) == column_sums { Reach::Sum } else { reach_of(output.at) },
    });
    let reduced = stage.reductions.iter().map(|sum| Use { array: sum.array, is_write: true, reach: Reach::Reduction });
    read.chain(written).chain(reduced).collect()
}
