//! Numbers that many owners read: on the heap, in a file that is mapped into memory, or in a NumPy array.

use std::panic::RefUnwindSafe;
use std::sync::Arc;

use memmap2::Mmap;

/// A scan takes so many values at a time with no branch, which lets it run in vector lanes.
const SCAN_BLOCK: usize = 512;

/// Cloning shares the numbers.
#[derive(Clone)]
pub enum SharedValues {
    Heap(Arc<Vec<f64>>),
    /// From the byte `start`, which is a multiple of 8, to the end.
    Mapped {
        map: Arc<Mmap>,
        start: usize,
    },
    #[cfg_attr(not(feature = "python"), allow(dead_code))]
    Borrowed(Loan),
}

/// Numbers in the memory of an `owner`.
#[derive(Clone)]
pub struct Loan {
    /// They live as long as the owner does, and never leave this struct with a longer lifetime.
    values: &'static [f64],
    _owner: Arc<dyn Send + Sync + RefUnwindSafe>,
}

impl SharedValues {
    /// # Safety
    /// `values` must stay where they are for as long as `owner` lives.
    #[cfg(feature = "python")]
    pub unsafe fn borrowed(owner: impl Send + Sync + 'static, values: &[f64]) -> Self {
        // SAFETY: the owner is kept beside them.
        let values = unsafe { std::slice::from_raw_parts(values.as_ptr(), values.len()) };
        Self::Borrowed(Loan { values, _owner: Arc::new(std::panic::AssertUnwindSafe(owner)) })
    }

    /// Whether both are clones of one value, which tells at no cost that they are equal.
    pub fn is_shared_with(&self, other: &Self) -> bool {
        std::ptr::eq::<[f64]>(&**self, &**other)
    }

    /// Copies only what is not there already.
    pub fn on_heap(&self) -> Arc<Vec<f64>> {
        match self {
            Self::Heap(values) => values.clone(),
            _ => Arc::new(self.to_vec()),
        }
    }

    /// Copies the numbers first, unless this is their only owner.
    pub fn make_mut(&mut self) -> &mut [f64] {
        match self {
            Self::Heap(values) => Arc::make_mut(values).as_mut_slice(),
            _ => {
                *self = Self::Heap(self.on_heap());
                self.make_mut()
            }
        }
    }

    /// The position of the first value that passes `test`.
    pub fn find(&self, test: impl Fn(f64) -> bool) -> Option<usize> {
        let has_one = |block: &[f64]| block.iter().fold(false, |found, &value| found | test(value));
        let first = SCAN_BLOCK * self.chunks(SCAN_BLOCK).position(has_one)?;
        Some(first + self[first..].iter().position(|&value| test(value))?)
    }
}

impl std::ops::Deref for SharedValues {
    type Target = [f64];

    #[inline]
    fn deref(&self) -> &[f64] {
        match self {
            Self::Heap(values) => values,
            Self::Mapped { map, start } => bytemuck::cast_slice(&map[*start..]),
            Self::Borrowed(loan) => loan.values,
        }
    }
}

impl Default for SharedValues {
    fn default() -> Self {
        Self::Heap(Arc::default())
    }
}

impl From<Vec<f64>> for SharedValues {
    fn from(values: Vec<f64>) -> Self {
        Self::Heap(Arc::new(values))
    }
}

impl From<Arc<Vec<f64>>> for SharedValues {
    fn from(values: Arc<Vec<f64>>) -> Self {
        Self::Heap(values)
    }
}

impl PartialEq for SharedValues {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl std::fmt::Debug for SharedValues {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        (**self).fmt(formatter)
    }
}
