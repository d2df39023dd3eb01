//! How often each array would be computed, if none were stored.

use rustc_hash::FxHashSet;

use super::operation::{Kind, Operation};

/// For each operation, the number of its entries that are read in all, on the way to the `roots`.
///
/// Operations that work entry by entry end up in one expression, where a shared operand is computed once. So readers
/// count apart only if they belong to different expressions.
pub fn entries_read(operations: &[Operation], roots: &[usize]) -> Vec<usize> {
    let mut reads = vec![0_usize; operations.len()];
    // The last operation of each expression that holds an array.
    let mut holders = vec![FxHashSet::default(); operations.len()];
    for &root in roots {
        reads[root] += operations[root].len();
        holders[root].insert(root);
    }
    for (number, operation) in operations.iter().enumerate().rev() {
        let own = std::mem::take(&mut holders[number]);
        let holder = match own.iter().next() {
            None => continue,
            Some(&only) if own.len() == 1 && operation.kind.is_entrywise() => only,
            Some(_) => number,
        };
        for &operand in &operation.operands {
            let is_rearranged = matches!(operation.kind, Kind::View(_) | Kind::Gather(_));
            if holders[operand].insert(holder) {
                let read = if is_rearranged { operation.len() } else { operations[operand].len() };
                reads[operand] = reads[operand].saturating_add(read);
            }
        }
    }
    reads
}
