//! The bindings of one dispatch, and the WGSL functions that index its arrays through them.
//!
//! If the entries lie in more pages than a shader may bind, those of the least used pages are copied to one staging
//! page before the dispatch, and back after it.

use std::collections::BTreeMap;
use std::ops::Range;

use super::layout::{Layout, Page, Slice, Store};

/// Entries that a dispatch may read, or read and write.
pub struct Footprint {
    pub store: Store,
    pub entries: Range<usize>,
    pub written: bool,
}

/// A copy between two pages, in bytes.
#[derive(Clone, Copy)]
pub struct Transfer {
    pub from: (Page, usize),
    pub to: (Page, usize),
    pub byte_len: usize,
}

/// The part of a store that a dispatch sees.
struct Window {
    store: Store,
    /// In order, with at most one for each page of the store.
    slices: Vec<Slice>,
    written: bool,
}

pub struct Windows {
    /// In order of store.
    windows: Vec<Window>,
    /// What to bind, from binding 0 on.
    pub pages: Vec<Page>,
    pub before: Vec<Transfer>,
    pub after: Vec<Transfer>,
}

impl Windows {
    /// `None` if `bindings` are too few even with staging.
    pub fn open(layout: &mut Layout, footprints: &[Footprint], bindings: usize) -> Option<Self> {
        let mut by_store = BTreeMap::<_, Vec<_>>::new();
        footprints.iter().for_each(|footprint| by_store.entry(footprint.store).or_default().push(footprint));
        let windows = by_store.into_iter().map(|(store, footprints)| Window::new(layout, store, &footprints)).collect();
        let mut new = Self { windows, pages: Vec::new(), before: Vec::new(), after: Vec::new() };

        // The staging page holds only reals, so a table counts as too long to be staged.
        let mut usage = BTreeMap::<Page, usize>::new();
        for Window { store, slices, .. } in &new.windows {
            for Slice { page, entries, .. } in slices {
                let len = usage.entry(*page).or_default();
                *len = if matches!(store, Store::Table(_)) { usize::MAX } else { *len + entries.len() };
            }
        }
        new.pages = usage.keys().copied().collect();
        if new.pages.len() > bindings {
            new.pages.sort_by_key(|page| usage[page]);
            let staged: Vec<_> = new.pages.drain(..=new.pages.len() - bindings).collect();
            let len = staged.iter().fold(0, |len, page| usage[page].saturating_add(len));
            if len > layout.target.page_len() {
                return None;
            }
            let entry_bytes = layout.target.float.byte_len();
            new.stage(&staged, layout.staging(len * entry_bytes), entry_bytes);
        }
        Some(new)
    }

    fn stage(&mut self, staged: &[Page], staging: Page, entry_bytes: usize) {
        self.pages.push(staging);
        let mut end = 0;
        for window in &mut self.windows {
            for slice in window.slices.iter_mut().filter(|slice| staged.contains(&slice.page)) {
                let original = (slice.page, slice.offset * entry_bytes);
                let copy = (staging, end * entry_bytes);
                let byte_len = slice.entries.len() * entry_bytes;
                self.before.push(Transfer { from: original, to: copy, byte_len });
                self.after.extend(window.written.then_some(Transfer { from: copy, to: original, byte_len }));
                slice.page = staging;
                slice.offset = end;
                end += slice.entries.len();
            }
        }
    }

    /// The name of the function that reads an entry. With `set_` in front, it is that of the one that writes it.
    pub fn name(&self, store: Store) -> String {
        let number = self.windows.partition_point(|window| window.store < store);
        format!("{}{number}", if matches!(store, Store::Table(_)) { "table" } else { "array" })
    }

    /// The bindings and the functions. An index outside the window reads some entry inside it.
    pub fn declarations(&self) -> String {
        let mut code = String::new();
        for (binding, &page) in self.pages.iter().enumerate() {
            let users: Vec<_> = self.windows.iter().filter(|window| window.touches(page)).collect();
            let access = if users.iter().any(|window| window.written) { "read_write" } else { "read" };
            let entry = users[0].entry_type();
            code += &format!("@group(0) @binding({binding}) var<storage, {access}> page{binding}: array<{entry}>;\n");
        }
        for window in &self.windows {
            let name = self.name(window.store);
            let entry = window.entry_type();
            let reads = self.by_slice(window, |element| format!("return {element};"));
            code += &format!("\nfn {name}(i: u32) -> {entry} {{\n{reads}}}\n");
            if window.written {
                let writes = self.by_slice(window, |element| format!("{element} = value; return;"));
                code += &format!("\nfn set_{name}(i: u32, value: {entry}) {{\n{writes}}}\n");
            }
        }
        code
    }

    /// Finds the slice of entry `i`, and runs a statement on its element of a page.
    fn by_slice(&self, window: &Window, statement: impl Fn(String) -> String) -> String {
        let line = |(number, Slice { entries, page, offset }): (usize, &Slice)| {
            let binding = self.pages.iter().take_while(|&bound| bound != page).count();
            let element = format!("page{binding}[{offset}u + min(i - {}u, {}u)]", entries.start, entries.len() - 1);
            match number + 1 < window.slices.len() {
                true => format!("    if i < {}u {{ {} }}\n", entries.end, statement(element)),
                false => format!("    {}\n", statement(element)),
            }
        };
        window.slices.iter().enumerate().map(line).collect()
    }
}

impl Window {
    fn new(layout: &Layout, store: Store, footprints: &[&Footprint]) -> Self {
        let needed_part = |slice: &Slice| {
            let parts =
                footprints.iter().filter_map(|footprint| slice.within(&footprint.entries)).map(|part| part.entries);
            slice.within(&parts.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))?)
        };
        let slices = layout.slices[&store].iter().filter_map(needed_part).collect();
        Self { store, slices, written: footprints.iter().any(|footprint| footprint.written) }
    }

    fn touches(&self, page: Page) -> bool {
        self.slices.iter().any(|slice| slice.page == page)
    }

    fn entry_type(&self) -> &'static str {
        if matches!(self.store, Store::Table(_)) { "u32" } else { "real" }
    }
}
