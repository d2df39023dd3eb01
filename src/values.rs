//! Numbers that many owners read: on the heap, or where they lie in a file that is mapped into memory.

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
}

impl SharedValues {
    /// Whether both are clones of one value, which tells at no cost that they are equal.
    pub fn is_shared_with(&self, other: &Self) -> bool {
        std::ptr::eq::<[f64]>(&**self, &**other)
    }

    /// Copies only what is mapped.
    pub fn on_heap(&self) -> Arc<Vec<f64>> {
        match self {
            Self::Heap(values) => values.clone(),
            Self::Mapped { .. } => Arc::new(self.to_vec()),
        }
    }

    /// Copies the numbers first, unless this is their only owner.
    pub fn make_mut(&mut self) -> &mut [f64] {
        match self {
            Self::Heap(values) => Arc::make_mut(values).as_mut_slice(),
            Self::Mapped { .. } => {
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
