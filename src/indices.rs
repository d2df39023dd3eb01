//! Lists of indices. One that follows from something shorter is written out only when its entries are asked for,
//! so a large sparse matrix is held once, however many tables speak of it.

use std::convert::identity;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

/// Cloning shares the list.
#[derive(Clone, Debug)]
pub enum Indices {
    Listed(Arc<Vec<u32>>),
    Runs(Arc<Runs>),
    Blocks(Arc<Blocks>),
    Reordered(Arc<Reordered>),
}

/// Indices by their runs of equal ones, such as the row of each entry of a sparse matrix.
#[derive(Debug, Default)]
pub struct Runs {
    indices: Vec<u32>,
    ends: Vec<u32>,
    entries: OnceLock<Arc<Vec<u32>>>,
}

/// For each of `firsts`, `len` indices that lie `stride` apart from it on, such as those of a matrix's row.
#[derive(Debug)]
pub struct Blocks {
    pub firsts: Indices,
    pub len: usize,
    pub stride: u32,
    entries: OnceLock<Arc<Vec<u32>>>,
}

/// The `original` indices in another order. `None` stands for 0, 1, 2 and so on.
#[derive(Debug)]
pub struct Reordered {
    pub order: Arc<Order>,
    pub original: Option<Indices>,
    entries: OnceLock<Arc<Vec<u32>>>,
}

/// A counting sort. The items with the target `first + t` go to `starts[t]..starts[t + 1]`, and keep their order.
#[derive(Debug)]
pub struct Order {
    pub targets: Indices,
    pub first: usize,
    pub starts: Arc<Vec<u32>>,
}

impl Indices {
    pub fn reordered(order: &Arc<Order>, original: Option<Self>) -> Self {
        Self::Reordered(Arc::new(Reordered { order: order.clone(), original, entries: OnceLock::new() }))
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Listed(entries) => entries.len(),
            Self::Runs(runs) => runs.len(),
            Self::Blocks(blocks) => blocks.firsts.len() * blocks.len,
            Self::Reordered(reordered) => reordered.order.targets.len(),
        }
    }

    /// Writes the entries out, and keeps them.
    #[inline]
    pub fn entries(&self) -> &Arc<Vec<u32>> {
        let kept = match self {
            Self::Listed(entries) => return entries,
            Self::Runs(runs) => &runs.entries,
            Self::Blocks(blocks) => &blocks.entries,
            Self::Reordered(reordered) => &reordered.entries,
        };
        kept.get_or_init(|| self.gather(identity).into())
    }

    /// Whether the entries take memory.
    #[cfg(test)]
    pub fn is_written_out(&self) -> bool {
        match self {
            Self::Listed(_) => true,
            Self::Runs(runs) => runs.entries.get().is_some(),
            Self::Blocks(blocks) => blocks.entries.get().is_some(),
            Self::Reordered(reordered) => reordered.entries.get().is_some(),
        }
    }

    /// One entry. Runs and blocks are not written out for this.
    pub fn get(&self, position: usize) -> u32 {
        match self {
            Self::Runs(runs) => runs.indices[runs.ends.partition_point(|&end| end as usize <= position)],
            Self::Blocks(blocks) => {
                blocks.firsts.get(position / blocks.len) + (position % blocks.len) as u32 * blocks.stride
            }
            _ => self.entries()[position],
        }
    }

    /// Visits the entries in order. Runs and blocks are not written out for this.
    pub fn for_each(&self, mut visit: impl FnMut(u32)) {
        match self {
            Self::Runs(runs) => runs.each().for_each(visit),
            Self::Blocks(blocks) => {
                blocks.firsts.entries().iter().for_each(|&first| blocks.block(first).for_each(&mut visit))
            }
            _ => self.entries().iter().copied().for_each(visit),
        }
    }

    /// The `value` of each index.
    pub fn gather<T: Copy + Default>(&self, value: impl Fn(u32) -> T) -> Vec<T> {
        let Self::Reordered(reordered) = self else {
            let mut values = Vec::with_capacity(self.len());
            self.for_each(|index| values.push(value(index)));
            return values;
        };
        match &reordered.original {
            None => reordered.order.apply((0..).map(value)),
            Some(Self::Listed(entries)) => reordered.order.apply(entries.iter().copied().map(value)),
            Some(original) => reordered.order.apply(original.gather(identity).into_iter().map(value)),
        }
    }

    /// Each index replaced by another. Runs stay runs.
    pub fn map(&self, replace: impl Fn(u32) -> u32) -> Self {
        match self {
            Self::Runs(runs) => runs.iter().map(|(index, run)| (replace(index), run.len())).collect::<Runs>().into(),
            _ => self.gather(replace).into(),
        }
    }

    /// From the least index to the greatest.
    pub fn span(&self) -> Range<usize> {
        let [mut least, mut greatest] = [u32::MAX, 0];
        self.for_each(|index| [least, greatest] = [least.min(index), greatest.max(index)]);
        least as usize..greatest as usize + 1
    }

    pub fn shifted(self, by: u32) -> Self {
        match self {
            _ if by == 0 => self,
            Self::Blocks(blocks) => {
                Self::Blocks(Blocks::new(blocks.firsts.clone().shifted(by), blocks.len, blocks.stride))
            }
            _ => self.map(|index| index + by),
        }
    }

    /// The indices as rising blocks of `len`, which is at least 2, if they are such.
    pub fn as_blocks(&self, len: usize) -> Option<Arc<Blocks>> {
        if let Self::Blocks(blocks) = self {
            return (blocks.len == len).then(|| blocks.clone());
        }
        let stride = self.get(1).checked_sub(self.get(0))?;
        let given = || self.entries().chunks(len);
        let is_even = |block: &[u32]| block.is_sorted_by(|&a, &b| b.checked_sub(a) == Some(stride));
        given().all(is_even).then(|| Blocks::new(given().map(|block| block[0]).collect::<Vec<_>>().into(), len, stride))
    }

    /// Where each index below `len` starts, and where the last ends, if the indices are in order and all below `len`.
    pub fn starts(&self, len: usize) -> Option<Vec<u32>> {
        match self {
            Self::Runs(runs) => runs.starts(len),
            _ => Some(self.entries()).filter(|entries| entries.is_sorted()).and_then(|all| Runs::of(all).starts(len)),
        }
    }
}

impl From<Arc<Vec<u32>>> for Indices {
    fn from(entries: Arc<Vec<u32>>) -> Self {
        Self::Listed(entries)
    }
}

impl From<Vec<u32>> for Indices {
    fn from(entries: Vec<u32>) -> Self {
        Self::Listed(entries.into())
    }
}

impl From<Runs> for Indices {
    fn from(runs: Runs) -> Self {
        Self::Runs(runs.into())
    }
}

impl Runs {
    pub fn of(indices: &[u32]) -> Self {
        indices.chunk_by(|a, b| a == b).map(|run| (run[0], run.len())).collect()
    }

    /// Each index `i` at the positions `starts[i]..starts[i + 1]`.
    pub fn between(starts: &[u32]) -> Self {
        (0..).zip(starts.windows(2).map(|ends| (ends[1] - ends[0]) as usize)).collect()
    }

    pub fn len(&self) -> usize {
        self.ends.last().map_or(0, |&end| end as usize)
    }

    fn run(&self, number: usize) -> Range<usize> {
        number.checked_sub(1).map_or(0, |before| self.ends[before] as usize)..self.ends[number] as usize
    }

    /// Each run's index and positions.
    pub fn iter(&self) -> impl Iterator<Item = (u32, Range<usize>)> {
        self.indices.iter().enumerate().map(|(number, &index)| (index, self.run(number)))
    }

    /// The index at each position.
    pub fn each(&self) -> impl Iterator<Item = u32> {
        self.iter().flat_map(|(index, run)| std::iter::repeat_n(index, run.len()))
    }

    /// The positions of an index, among runs whose indices rise.
    pub fn positions(&self, index: usize) -> Range<usize> {
        self.indices.binary_search_by_key(&index, |&own| own as usize).map_or(0..0, |number| self.run(number))
    }

    fn starts(&self, len: usize) -> Option<Vec<u32>> {
        if !self.indices.is_sorted() || self.indices.last().is_some_and(|&last| last as usize >= len) {
            return None;
        }
        let mut starts = Vec::with_capacity(len + 1);
        self.iter().for_each(|(index, run)| starts.resize(index as usize + 1, run.start as u32));
        starts.resize(len + 1, self.len() as u32);
        Some(starts)
    }
}

/// From indices, each with the length of its run.
impl FromIterator<(u32, usize)> for Runs {
    fn from_iter<I: IntoIterator<Item = (u32, usize)>>(given: I) -> Self {
        let mut runs = Self::default();
        for (index, len) in given.into_iter().filter(|&(_, len)| len > 0) {
            runs.ends.push((runs.len() + len) as u32);
            runs.indices.push(index);
        }
        runs
    }
}

impl PartialEq for Runs {
    fn eq(&self, other: &Self) -> bool {
        self.indices == other.indices && self.ends == other.ends
    }
}

impl Blocks {
    pub fn new(firsts: Indices, len: usize, stride: u32) -> Arc<Self> {
        Arc::new(Self { firsts, len, stride, entries: OnceLock::new() })
    }

    pub fn block(&self, first: u32) -> impl Iterator<Item = u32> {
        (0..self.len as u32).map(move |within| first + within * self.stride)
    }
}

impl Order {
    /// Every target lies in `span`.
    pub fn new(targets: Indices, span: Range<usize>) -> Self {
        let mut starts = vec![0_u32; span.len() + 1];
        targets.for_each(|target| starts[target as usize - span.start + 1] += 1);
        (0..span.len()).for_each(|target| starts[target + 1] += starts[target]);
        Self { targets, first: span.start, starts: starts.into() }
    }

    /// Sorts one item for each target.
    pub fn apply<T: Copy + Default>(&self, items: impl IntoIterator<Item = T>) -> Vec<T> {
        let mut next = self.starts.to_vec();
        let mut sorted = vec![T::default(); self.targets.len()];
        let mut items = items.into_iter();
        self.targets.for_each(|target| {
            let next = &mut next[target as usize - self.first];
            sorted[*next as usize] = items.next().unwrap_or_default();
            *next += 1;
        });
        sorted
    }
}

/// A counting sort: `order[starts[t]..starts[t + 1]]` are the positions of `targets` that hold `t`, in order.
pub fn sort_by_target(targets: Vec<u32>, len: usize) -> (Vec<u32>, Vec<u32>) {
    let order = Order::new(targets.into(), 0..len);
    let positions = order.apply(0..);
    (Arc::unwrap_or_clone(order.starts), positions)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_are_read_and_mapped_without_being_written_out() {
        let rows = Indices::from(Runs::between(&[0, 0, 2, 2, 3, 6, 6]));
        assert_eq!([0, 1, 2, 3, 5].map(|position| rows.get(position)), [1, 1, 3, 4, 4]);
        assert_eq!(rows.starts(6).unwrap(), [0, 0, 2, 2, 3, 6, 6]);
        assert_eq!(rows.starts(4), None);
        assert_eq!(rows.map(|row| 9 - row).starts(10), None);
        assert_eq!(rows.map(|row| row / 3).starts(2).unwrap(), [0, 2, 6]);
        assert!(!rows.is_written_out());
        assert_eq!(**rows.entries(), [1, 1, 3, 4, 4, 4]);
    }

    #[test]
    fn reordering_the_rows_of_entries_by_their_columns_transposes_a_pattern() {
        let order = Arc::new(Order::new(vec![2, 0, 2, 0, 3].into(), 0..4));
        assert_eq!(*order.starts, [0, 2, 2, 4, 5]);
        let rows = vec![0, 1, 1, 2, 2];
        for original in [Runs::of(&rows).into(), rows.into()] {
            assert_eq!(**Indices::reordered(&order, Some(original)).entries(), [1, 2, 0, 1, 2]);
        }
        assert_eq!(**Indices::reordered(&order, None).entries(), [1, 3, 0, 2, 4]);
    }
}
