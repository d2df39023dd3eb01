//! Ordered sets of tuples. A set is a product of ranges and lists, so a grid of any size takes no memory.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use crate::indices::Indices;
use crate::pattern::Pattern;

/// Up to this size, which is well below 2^53, whole numbers and their sums are exact in f64.
pub const MAX_WHOLE: f64 = 1e15;

/// By what share of a fractional step a member may be off. Without it, `0..0.3 by 0.1` would lose 0.3 to rounding.
const FRACTIONAL_STEP_TOLERANCE: f64 = 1e-9;

/// By what share of its step a range's members may be off.
pub fn range_tolerance(step: f64) -> f64 {
    if step.fract() == 0.0 { 0.0 } else { FRACTIONAL_STEP_TOLERANCE }
}

/// Distinct tuples, listed.
#[derive(Debug)]
pub struct TupleList {
    width: usize,
    components: Components,
    /// The rows in rising order.
    sorted: OnceLock<Vec<u32>>,
    /// The same by some of the columns only, for slices.
    sorted_by: Mutex<BTreeMap<Vec<usize>, Arc<Vec<u32>>>>,
}

#[derive(Debug)]
enum Components {
    Listed(Vec<f64>),
    /// The members of a product of two factors where a sparse matrix has entries, row by row. The matrix's own
    /// positions along each factor stand for them.
    Pattern {
        pattern: Arc<Pattern>,
        matrix: Arc<Set>,
        positions: [Indices; 2],
    },
}

fn compare(a: impl IntoIterator<Item = f64>, b: impl IntoIterator<Item = f64>) -> Ordering {
    // Adding 0 makes -0 and 0 the same member.
    let mut orders = a.into_iter().zip(b).map(|(a, b)| (a + 0.0).total_cmp(&(b + 0.0)));
    orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

impl TupleList {
    fn new(width: usize, components: Components) -> Self {
        Self { width, components, sorted: OnceLock::new(), sorted_by: Mutex::default() }
    }

    fn len(&self) -> usize {
        match &self.components {
            Components::Listed(components) => components.len() / self.width,
            Components::Pattern { pattern, .. } => pattern.len(),
        }
    }

    #[inline]
    pub fn component(&self, row: usize, column: usize) -> f64 {
        match &self.components {
            Components::Listed(components) => components[row * self.width + column],
            Components::Pattern { matrix, positions, .. } => {
                let position = positions[column].entries()[row];
                match &matrix.factors[column] {
                    SetFactor::Range { first, step, .. } => first + step * f64::from(position),
                    listed => listed.component(position as usize, 0),
                }
            }
        }
    }

    #[inline]
    pub fn row(&self, row: usize) -> impl Iterator<Item = f64> {
        (0..self.width).map(move |column| self.component(row, column))
    }

    /// Whether it was made from this very pattern.
    pub fn is_pattern(&self, pattern: &Arc<Pattern>) -> bool {
        matches!(&self.components, Components::Pattern { pattern: own, .. } if Arc::ptr_eq(own, pattern))
    }

    /// The factor that a column's components come from, and the position of each in it, if it is a sparse matrix's.
    pub fn positions(&self, column: usize) -> Option<(&SetFactor, &Indices)> {
        let Components::Pattern { matrix, positions, .. } = &self.components else { return None };
        Some((&matrix.factors[column], &positions[column]))
    }

    fn sorted(&self) -> &[u32] {
        self.sorted.get_or_init(|| {
            let mut rows: Vec<_> = (0..self.len() as u32).collect();
            rows.sort_by(|&a, &b| compare(self.row(a as usize), self.row(b as usize)));
            rows
        })
    }

    fn key(&self, row: u32, columns: &[usize]) -> impl Iterator<Item = f64> {
        columns.iter().map(move |&column| self.component(row as usize, column))
    }

    /// For finding the rows that have given components in some columns.
    pub fn slices<'a>(&'a self, columns: &'a [usize]) -> Slices<'a> {
        match &self.components {
            Components::Pattern { pattern, matrix, .. } if columns == [0] => Slices::Rows(pattern, &matrix.factors[0]),
            _ => Slices::Sorted { list: self, columns, sorted: self.sorted_by(columns) },
        }
    }

    /// The rows in the order of some columns. Rows that tie keep their order.
    fn sorted_by(&self, columns: &[usize]) -> Arc<Vec<u32>> {
        let mut known = self.sorted_by.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(rows) = known.get(columns) {
            return rows.clone();
        }
        let mut rows: Vec<_> = (0..self.len() as u32).collect();
        if let &[column] = columns {
            let keys = (0..self.len()).map(|row| self.component(row, column) + 0.0);
            if !keys.clone().is_sorted() {
                let keys: Vec<_> = keys.collect();
                rows.sort_by(|&a, &b| keys[a as usize].total_cmp(&keys[b as usize]));
            }
        } else {
            rows.sort_by(|&a, &b| compare(self.key(a, columns), self.key(b, columns)));
        }
        let rows = Arc::new(rows);
        known.insert(columns.to_vec(), rows.clone());
        rows
    }
}

/// The rows of a list, ranked so that those of one key are consecutive.
pub enum Slices<'a> {
    /// A sparse matrix's entries are by rows already.
    Rows(&'a Pattern, &'a SetFactor),
    Sorted {
        list: &'a TupleList,
        columns: &'a [usize],
        sorted: Arc<Vec<u32>>,
    },
}

impl Slices<'_> {
    pub fn ranks(&self, key: &[f64]) -> Range<usize> {
        match self {
            Self::Rows(pattern, rows) => rows.position(key, 0).map_or(0..0, |row| pattern.rows.positions(row)),
            Self::Sorted { list, columns, sorted } => {
                let order = |row: &u32| compare(list.key(*row, columns), key.iter().copied());
                let first = sorted.partition_point(|row| order(row).is_lt());
                let rest = &sorted[first..];
                // The end is near, so doubling finds it sooner than halving all the rest.
                let mut beyond = 1;
                while rest.get(beyond).is_some_and(|row| order(row).is_eq()) {
                    beyond *= 2;
                }
                first..first + rest[..beyond.min(rest.len())].partition_point(|row| order(row).is_eq())
            }
        }
    }

    /// The row of each rank, unless the two are the same.
    pub fn rows(&self) -> Option<&[u32]> {
        if let Self::Sorted { sorted, .. } = self { Some(sorted) } else { None }
    }
}

#[derive(Clone, Debug)]
pub enum SetFactor {
    Range { first: f64, step: f64, len: usize },
    Listed(Arc<TupleList>),
}

impl SetFactor {
    pub fn len(&self) -> usize {
        match self {
            Self::Range { len, .. } => *len,
            Self::Listed(list) => list.len(),
        }
    }

    pub fn width(&self) -> usize {
        match self {
            Self::Range { .. } => 1,
            Self::Listed(list) => list.width,
        }
    }

    #[inline]
    pub fn component(&self, position: usize, column: usize) -> f64 {
        match self {
            Self::Range { first, step, .. } => first + step * position as f64,
            Self::Listed(list) => list.component(position, column),
        }
    }

    /// Where a tuple is. A right `guess` saves the search.
    #[inline]
    pub fn position(&self, tuple: &[f64], guess: usize) -> Option<usize> {
        // The usual case takes no division.
        if let &Self::Range { first, step: 1.0, len } = self
            && let position = (tuple[0] - first) as u32
            && first + f64::from(position) == tuple[0]
        {
            return ((position as usize) < len).then_some(position as usize);
        }
        self.search(tuple, guess)
    }

    /// For two factors of width 1.
    fn lies_within(&self, other: &Self) -> bool {
        (0..self.len()).all(|position| other.position(&[self.component(position, 0)], position).is_some())
    }

    fn search(&self, tuple: &[f64], guess: usize) -> Option<usize> {
        match self {
            Self::Range { first, step, len } => {
                let position = ((tuple[0] - first) / step + 0.5) as usize;
                let distance = (self.component(position, 0) - tuple[0]).abs();
                (position < *len && distance <= range_tolerance(*step) * step.abs()).then_some(position)
            }
            Self::Listed(list) if guess < list.len() && list.row(guess).eq(tuple.iter().copied()) => Some(guess),
            Self::Listed(list) => {
                let sorted = list.sorted();
                let found = sorted.binary_search_by(|&row| compare(list.row(row as usize), tuple.iter().copied()));
                found.ok().map(|rank| sorted[rank] as usize)
            }
        }
    }
}

/// The product of some factors, in row-major order. With none, it holds the empty tuple: the index of a scalar.
#[derive(Clone, Debug, Default)]
pub struct Set {
    pub factors: Vec<SetFactor>,
}

impl Set {
    pub fn range(first: f64, step: f64, len: usize) -> Self {
        Self { factors: vec![SetFactor::Range { first, step, len }] }
    }

    /// The set of some tuples that are known to be distinct.
    pub fn of_distinct(width: usize, components: Vec<f64>) -> Self {
        let counts_up = |first: f64| {
            first.abs() < MAX_WHOLE && components.iter().zip(0_u32..).all(|(&v, k)| v == first + f64::from(k))
        };
        match components.first() {
            Some(&first) if width == 1 && counts_up(first) => Self::range(first, 1.0, components.len()),
            _ => Self::listed(width, Components::Listed(components)),
        }
    }

    /// The members of a product of two factors of width 1 where a sparse matrix of that shape has entries.
    pub fn of_pattern(pattern: Arc<Pattern>, matrix: Arc<Self>) -> Self {
        Self::listed(2, Components::Pattern { positions: [0, 1].map(|axis| pattern.along(axis)), pattern, matrix })
    }

    fn listed(width: usize, components: Components) -> Self {
        Self { factors: vec![SetFactor::Listed(Arc::new(TupleList::new(width, components)))] }
    }

    /// The set of some tuples, each where it first occurs.
    pub fn of(width: usize, components: Vec<f64>) -> Self {
        let list = TupleList::new(width, Components::Listed(components));
        let mut repeated = vec![false; list.len()];
        for pair in list.sorted().windows(2) {
            repeated[pair[1] as usize] = compare(list.row(pair[0] as usize), list.row(pair[1] as usize)).is_eq();
        }
        let rows = (0..list.len()).filter(|&row| !repeated[row]);
        Self::of_distinct(width, rows.flat_map(|row| list.row(row)).collect())
    }

    /// The number of members, or `usize::MAX` if that is more.
    pub fn len(&self) -> usize {
        self.factors.iter().fold(1, |len, factor| factor.len().saturating_mul(len))
    }

    pub fn width(&self) -> usize {
        self.factors.iter().map(SetFactor::width).sum()
    }

    /// The member of a product of two factors of width 1.
    #[inline]
    pub fn pair(&self, [row, column]: [usize; 2]) -> [f64; 2] {
        [self.factors[0].component(row, 0), self.factors[1].component(column, 0)]
    }

    pub fn shape(&self) -> Vec<usize> {
        self.factors.iter().map(SetFactor::len).collect()
    }

    /// Each factor with its share of a tuple.
    pub fn split<'a, T>(&'a self, mut tuple: &'a [T]) -> impl Iterator<Item = (&'a SetFactor, &'a [T])> {
        self.factors.iter().map(move |factor| {
            let (own, rest) = tuple.split_at(factor.width());
            tuple = rest;
            (factor, own)
        })
    }

    pub fn position(&self, tuple: &[f64]) -> Option<usize> {
        if tuple.len() != self.width() {
            return None;
        }
        self.split(tuple).try_fold(0_usize, |position, (factor, own)| {
            Some(position.saturating_mul(factor.len()).saturating_add(factor.position(own, 0)?))
        })
    }

    /// Appends the components of a member to `components`.
    pub fn write_member(&self, mut position: usize, components: &mut Vec<f64>) {
        let start = components.len();
        for factor in self.factors.iter().rev() {
            components
                .extend((0..factor.width()).rev().map(|column| factor.component(position % factor.len(), column)));
            position /= factor.len();
        }
        components[start..].reverse();
    }

    pub fn member(&self, position: usize) -> Vec<f64> {
        let mut member = Vec::new();
        self.write_member(position, &mut member);
        member
    }

    /// The first member that `other` lacks.
    pub fn first_outside(&self, other: &Self) -> Option<Vec<f64>> {
        if let [SetFactor::Listed(list)] = &self.factors[..]
            && other.factors.len() == list.width
            && other.width() == list.width
        {
            if let Components::Pattern { matrix, .. } = &list.components
                && matrix.factors.iter().zip(&other.factors).all(|(own, other)| own.lies_within(other))
            {
                return None;
            }
            let is_outside = |&row: &usize| {
                list.row(row).zip(&other.factors).any(|(own, factor)| factor.position(&[own], 0).is_none())
            };
            return (0..list.len()).find(is_outside).map(|row| list.row(row).collect());
        }
        (0..self.len()).map(|position| self.member(position)).find(|member| other.position(member).is_none())
    }

    /// Appends the members that `keep` accepts to `components`.
    pub fn write_members(&self, components: &mut Vec<f64>, keep: impl Fn(&[f64]) -> bool) {
        for position in 0..self.len() {
            let start = components.len();
            self.write_member(position, components);
            if !keep(&components[start..]) {
                components.truncate(start);
            }
        }
    }
}
