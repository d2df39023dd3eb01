//! The structure of a supernodal factor, with its supernodes cut into panels of a bounded width.

use std::ops::Range;

use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::cholesky::supernodal::SymbolicSupernodalCholesky;

/// The most columns in a panel. It suits the matrix kernels' registers, and a power of two would crowd the cache's sets.
pub const PANEL_WIDTH: usize = 120;

/// Adjacent columns of a supernode, from the diagonal down. They are a dense matrix within the factor's values.
pub struct Panel {
    pub width: usize,
    /// A span of [`Panels::rows`]. The first `width` of these rows are also the panel's columns.
    rows: Range<usize>,
    /// The place of the first pivot among the values, and the distance between columns.
    pub offset: usize,
    pub stride: usize,
    /// The earlier panels that have rows among this one's columns, in order.
    pub updates: Vec<Update>,
    /// In the elimination tree, where the source of every update is a descendant.
    pub parent: Option<usize>,
    pub child_count: usize,
}

impl Panel {
    pub fn height(&self) -> usize {
        self.rows.len()
    }
}

pub struct Update {
    pub source: usize,
    /// Those of the source's rows that are columns of the target, counted from the source's first.
    pub shared: Range<usize>,
}

pub struct Panels {
    pub list: Vec<Panel>,
    pub column_count: usize,
    rows: Vec<u32>,
    /// The place of each entry of the matrix among the factor's values.
    pub places: Vec<u32>,
}

impl Panels {
    /// `upper` is the matrix's pattern, and `position` gives each of its rows' place in the order of elimination.
    pub fn new(
        supernodes: &SymbolicSupernodalCholesky<usize>,
        upper: SymbolicSparseColMatRef<usize>,
        position: impl Fn(usize) -> usize,
    ) -> Self {
        assert!(u32::try_from(supernodes.len_val()).is_ok(), "a factor's places fit in 32 bits");
        let column_count = upper.ncols();
        let places = Vec::with_capacity(upper.compute_nnz());
        let mut panels = Self { list: Vec::new(), column_count, rows: Vec::new(), places };
        let mut owners = Vec::with_capacity(column_count);
        for number in 0..supernodes.n_supernodes() {
            let columns = supernodes.supernode_begin()[number]..supernodes.supernode_end()[number];
            let top = panels.rows.len();
            let below = supernodes.supernode(number).pattern().iter().copied();
            panels.rows.extend(columns.clone().chain(below).map(|row| row as u32));
            let stride = panels.rows.len() - top;
            for first in (0..columns.len()).step_by(PANEL_WIDTH) {
                let width = PANEL_WIDTH.min(columns.len() - first);
                let offset = supernodes.col_ptr_for_val()[number] + first * (stride + 1);
                let rows = top + first..top + stride;
                owners.extend(std::iter::repeat_n(panels.list.len(), width));
                let updates = Vec::new();
                panels.list.push(Panel { width, rows, offset, stride, updates, parent: None, child_count: 0 });
            }
        }
        panels.link(&owners);
        for column in 0..column_count {
            for row in upper.row_idx_of_col(column) {
                let [i, j] = [position(row), position(column)];
                let place = panels.place(&panels.list[owners[i.min(j)]], i.max(j), i.min(j));
                panels.places.push(place as u32);
            }
        }
        panels
    }

    /// In ascending order.
    pub fn rows(&self, panel: &Panel) -> &[u32] {
        &self.rows[panel.rows.clone()]
    }

    /// About the multiplications in a factorisation.
    pub fn work(&self) -> usize {
        self.list.iter().map(|panel| panel.width * panel.height().pow(2) / 2).sum()
    }

    /// Finds the updates and the tree. `owners` has the panel of each column.
    fn link(&mut self, owners: &[usize]) {
        for source in 0..self.list.len() {
            let width = self.list[source].width;
            let below = &self.rows[self.list[source].rows.clone()][width..];
            let mut first = width;
            for shared in below.chunk_by(|&a, &b| owners[a as usize] == owners[b as usize]) {
                let target = owners[shared[0] as usize];
                if first == width {
                    self.list[source].parent = Some(target);
                    self.list[target].child_count += 1;
                }
                self.list[target].updates.push(Update { source, shared: first..first + shared.len() });
                first += shared.len();
            }
        }
    }

    fn place(&self, panel: &Panel, row: usize, column: usize) -> usize {
        let rows = self.rows(panel);
        let first = rows[0] as usize;
        // The rows within the supernode are consecutive, and a dense matrix has no others.
        let is_consecutive = rows.get(row - first) == Some(&(row as u32));
        let down = if is_consecutive { row - first } else { rows.partition_point(|&other| (other as usize) < row) };
        panel.offset + (column - first) * panel.stride + down
    }
}
