//! Where the arrays of a routine lie in device memory.
//!
//! Memory comes in *pages*: buffers that are small enough to bind whole. A long array spans several pages, and short
//! ones share a page, so that a stage can read any number of them through one binding.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::shader::Target;
use crate::error::{Error, Result};
use crate::program::{ArrayId, Graph, TableId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Page {
    /// One that belongs to the routine.
    Own(usize),
    /// One of the vector that a call binds at a position of its arguments.
    Argument { position: usize, page: usize },
}

/// Something that a shader indexes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Store {
    /// Of reals.
    Array(ArrayId),
    /// Of u32.
    Table(TableId),
}

/// Consecutive entries of a store that lie in one page.
#[derive(Clone, Debug)]
pub struct Slice {
    pub entries: Range<usize>,
    pub page: Page,
    /// Where the first lies in the page, counted in entries.
    pub offset: usize,
}

impl Slice {
    /// The part that overlaps `entries`, if any does.
    pub fn within(&self, entries: &Range<usize>) -> Option<Self> {
        let entries = self.entries.start.max(entries.start)..self.entries.end.min(entries.end);
        let offset = self.offset + entries.start - self.entries.start;
        (!entries.is_empty()).then_some(Self { entries, page: self.page, offset })
    }
}

/// Stores share a page only with their own kind, so that constants are bound read-only.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum PageKind {
    Constant,
    Scratch,
    Table,
}

pub struct Layout {
    pub target: Target,
    /// The size in bytes of each of the routine's own pages.
    pub pages: Vec<usize>,
    pub slices: FxHashMap<Store, Vec<Slice>>,
    /// The page of each kind that is being filled.
    filling: FxHashMap<PageKind, usize>,
    staging: Option<Page>,
}

impl Layout {
    pub fn new(target: Target, graph: &Graph, arguments: &[ArrayId]) -> Self {
        let pages_of = |(position, &array): (usize, &ArrayId)| {
            let slice = |(page, entries)| Slice { entries, page: Page::Argument { position, page }, offset: 0 };
            (Store::Array(array), ranges(graph.len(array), target.page_len()).enumerate().map(slice).collect())
        };
        let slices = arguments.iter().enumerate().map(pages_of).collect();
        Self { target, pages: Vec::new(), slices, filling: FxHashMap::default(), staging: None }
    }

    pub fn entry_bytes(&self, store: Store) -> usize {
        match store {
            Store::Array(_) => self.target.float.byte_len(),
            Store::Table(_) => size_of::<u32>(),
        }
    }

    /// Finds room for a store, unless it has some.
    pub fn place(&mut self, graph: &Graph, store: Store) -> Result<()> {
        let (kind, len) = match store {
            Store::Array(array) if graph.values(array).is_some() => (PageKind::Constant, graph.len(array)),
            Store::Array(array) => (PageKind::Scratch, graph.len(array)),
            Store::Table(table) => (PageKind::Table, graph.entries(table).len()),
        };
        if i32::try_from(len).is_err() {
            return Err(Error::device(format!("an array of {len} entries is too long for a shader to index")));
        }
        if !self.slices.contains_key(&store) {
            if let Store::Array(array) = store {
                graph.values(array).map_or(Ok(()), |values| self.target.float.check(values))?;
            }
            let entry_bytes = self.entry_bytes(store);
            let parts = ranges(len.max(1), self.target.page_bytes / entry_bytes);
            let slices = parts.map(|entries| self.append(kind, entries, entry_bytes)).collect();
            self.slices.insert(store, slices);
        }
        Ok(())
    }

    fn append(&mut self, kind: PageKind, entries: Range<usize>, entry_bytes: usize) -> Slice {
        let byte_len = entries.len() * entry_bytes;
        let has_room = |page: &usize| self.pages[*page] + byte_len <= self.target.page_bytes;
        let page = self.filling.get(&kind).copied().filter(has_room).unwrap_or(self.pages.len());
        if page == self.pages.len() {
            self.pages.push(0);
        }
        if byte_len < self.target.page_bytes {
            self.filling.insert(kind, page);
        }
        let offset = self.pages[page] / entry_bytes;
        self.pages[page] += byte_len;
        Slice { entries, page: Page::Own(page), offset }
    }

    /// A page that no store shares.
    pub fn page(&mut self, byte_len: usize) -> Page {
        self.pages.push(byte_len);
        Page::Own(self.pages.len() - 1)
    }

    /// Makes one of the routine's own pages at least so large.
    pub fn grow(&mut self, page: Page, byte_len: usize) {
        if let Page::Own(page) = page {
            self.pages[page] = self.pages[page].max(byte_len);
        }
    }

    /// The page that a dispatch reaches entries through when it has no binding left for their own.
    pub fn staging(&mut self, byte_len: usize) -> Page {
        let page = self.staging.unwrap_or_else(|| self.page(0));
        self.grow(page, byte_len);
        *self.staging.insert(page)
    }
}

/// `0..len` in consecutive ranges of at most `longest`.
pub fn ranges(len: usize, longest: usize) -> impl Iterator<Item = Range<usize>> {
    (0..len).step_by(longest).map(move |start| start..len.min(start + longest))
}
