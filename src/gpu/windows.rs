//! The entries that one dispatch touches in, its bindings and the WGSL that indexes them out.
//!
//! If the entries lie in more pages than a shader may bind, those of the least used pages are copied to one staging
//! page before the dispatch, and back after it.

use std::collections::BTreeMap;
use std::ops::Range;

use super::layout::{Layout, Page, Slice, Store};

/// Entries that a dispatch may read, or read and write.
pub struct Need {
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
    pub fn open(layout: &mut Layout, needs: &[Need], bindings: usize) -> Option<Self> {
        let mut by_store = BTreeMap::<_, Vec<_>>::new();
        needs.iter().for_each(|need| by_store.entry(need.store).or_default().push(need));
        let windows = by_store.into_iter().map(|(store, needs)| Window::new(layout, store, &needs)).collect();
        let mut new = Self { windows, pages: Vec::new(), before: Vec::new(), after: Vec::new() };

        // Tables come last, as if they were endless: the staging page holds reals.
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
                let home = (slice.page, slice.offset * entry_bytes);
                let away = (staging, end * entry_bytes);
                let byte_len = slice.entries.len() * entry_bytes;
                self.before.push(Transfer { from: home, to: away, byte_len });
                self.after.extend(window.written.then_some(Transfer { from: away, to: home, byte_len }));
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
            let reads = self.by_segment(window, |place| format!("return {place};"));
            code += &format!("\nfn {name}(i: u32) -> {entry} {{\n{reads}}}\n");
            if window.written {
                let writes = self.by_segment(window, |place| format!("{place} = value; return;"));
                code += &format!("\nfn set_{name}(i: u32, value: {entry}) {{\n{writes}}}\n");
            }
        }
        code
    }

    /// Finds the slice of entry `i`, and runs a statement on its place.
    fn by_segment(&self, window: &Window, statement: impl Fn(String) -> String) -> String {
        let line = |(number, Slice { entries, page, offset }): (usize, &Slice)| {
            let binding = self.pages.iter().take_while(|&bound| bound != page).count();
            let place = format!("page{binding}[{offset}u + min(i - {}u, {}u)]", entries.start, entries.len() - 1);
            match number + 1 < window.slices.len() {
                true => format!("    if i < {}u {{ {} }}\n", entries.end, statement(place)),
                false => format!("    {}\n", statement(place)),
            }
        };
        window.slices.iter().enumerate().map(line).collect()
    }
}

impl Window {
    fn new(layout: &Layout, store: Store, needs: &[&Need]) -> Self {
        let needed_part = |slice: &Slice| {
            let parts = needs.iter().filter_map(|need| slice.within(&need.entries)).map(|part| part.entries);
            slice.within(&parts.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))?)
        };
        let slices = layout.slices[&store].iter().filter_map(needed_part).collect();
        Self { store, slices, written: needs.iter().any(|need| need.written) }
    }

    fn touches(&self, page: Page) -> bool {
        self.slices.iter().any(|slice| slice.page == page)
    }

    fn entry_type(&self) -> &'static str {
        if matches!(self.store, Store::Table(_)) { "u32" } else { "real" }
    }
}
