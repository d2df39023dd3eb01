//! The limits on a model's size, which turn a runaway into an error before it exhausts time or memory.

use crate::model::fault::{Outcome, Span, fault};

/// The most entries of anything that is held in memory: variables, constraints, a parameter, a listed set.
const MAX_ENTRIES: usize = 1 << 28;

/// The most points of a sum together with the index sets around it.
pub const MAX_POINTS: usize = i32::MAX as usize;

/// The same for a product of arrays, for which nothing is ever stored by the point.
pub const MAX_PRODUCT_POINTS: usize = 1 << 38;

/// How deeply expressions may nest, counting the definitions that they use.
pub const MAX_DEPTH: usize = 100_000;

/// The most expressions that are evaluated one at a time, in loops, recursions and written-out text.
pub const MAX_STEPS: usize = 30_000_000;

/// The most distinct operations and constants that those may make.
pub const MAX_NODES: usize = 10_000_000;

/// A shorter array takes at most 32 MiB, so the system is not asked whether it has the memory.
const LEAST_CHECKED_LEN: usize = 1 << 22;

/// A model needs about this many arrays of any size that it mentions.
const ARRAYS_PER_SIZE: usize = 4;

pub fn require_points(count: usize, limit: usize, span: Span) -> Outcome<()> {
    if count > limit {
        let limits = format!("{MAX_POINTS} points, or {MAX_PRODUCT_POINTS} for a product of arrays");
        return Err(fault(span, format!("this index set is over the limit of {limits}")));
    }
    Ok(())
}

/// Refuses an array that is over the limit, or that the system has no memory for.
pub fn require_room(len: usize, span: Span) -> Outcome<()> {
    if len > MAX_ENTRIES {
        let count = if len == usize::MAX { "too many".to_owned() } else { len.to_string() };
        return Err(fault(span, format!("this has {count} entries, over the limit of {MAX_ENTRIES}")));
    }
    // Reserving touches no page.
    if len > LEAST_CHECKED_LEN && Vec::<[f64; ARRAYS_PER_SIZE]>::new().try_reserve_exact(len).is_err() {
        return Err(fault(span, format!("there is not enough memory for these {len} entries")));
    }
    Ok(())
}
