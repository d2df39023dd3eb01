//! Dense products, in any order of indices: a matrix by a vector or by a matrix, once or for each of many.

use super::operand::{Start, View};
use crate::program::Affine;

/// In fewer multiplications than this, calling a kernel costs more than it saves.
const MIN_MULTIPLICATIONS: usize = 256;

/// One loop of a product, with its strides in the left operand, the right operand and the output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DenseAxis {
    pub extent: usize,
    pub strides: [isize; 3],
}

/// `output = sum of left * right`, where each axis that has no stride in the output is summed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DenseProduct {
    pub operands: [Start; 2],
    /// [`Self::ROWS`], [`Self::COLUMNS`] and [`Self::INNER`], which make a product of matrices, then loops around that.
    pub axes: Vec<DenseAxis>,
}

impl DenseProduct {
    pub const ROWS: usize = 0;
    /// Its extent is 1 if the right operand is a vector.
    pub const COLUMNS: usize = 1;
    pub const INNER: usize = 2;
    pub const MATRIX_AXES: usize = 3;

    pub(super) fn of(left: View, right: View, output: Affine, extents: &[usize]) -> Option<Self> {
        let axis = |axis: usize| DenseAxis {
            extent: extents[axis],
            strides: [left.stride(axis), right.stride(axis), output.strides[axis] as isize],
        };
        let mut loops: Vec<_> =
            (0..extents.len()).map(axis).filter(|axis| axis.extent > 1 && axis.strides != [0; 3]).collect();
        merge(&mut loops);
        let mut take_longest = |moves: [bool; 3]| {
            let matching = (0..loops.len()).filter(|&axis| loops[axis].strides.map(|stride| stride != 0) == moves);
            matching.max_by_key(|&axis| loops[axis].extent).map(|axis| loops.remove(axis))
        };
        let rows = take_longest([true, false, true])?;
        let columns = take_longest([false, true, true]).unwrap_or(DenseAxis { extent: 1, strides: [0; 3] });
        let inner = take_longest([true, true, false])?;
        let product =
            Self { operands: [left.start(), right.start()], axes: [&[rows, columns, inner], &loops[..]].concat() };
        (rows.extent * columns.extent * inner.extent >= MIN_MULTIPLICATIONS).then_some(product)
    }

    pub fn multiplications(&self) -> usize {
        self.axes.iter().map(|axis| axis.extent).product()
    }

    /// The number of entries of the left operand, the right operand or the output.
    pub fn len(&self, which: usize) -> usize {
        self.axes.iter().filter(|axis| axis.strides[which] != 0).map(|axis| axis.extent).product()
    }

    /// For a square matrix with contiguous rows or columns and a contiguous vector, the product with its transpose.
    pub fn transposed(&self) -> Option<Self> {
        let &[mut rows, columns, mut inner] = &self.axes[..] else { return None };
        let is_square = rows.extent == inner.extent && columns.extent == 1;
        let has_lines = rows.strides[0].min(inner.strides[0]) == 1;
        std::mem::swap(&mut rows.strides[0], &mut inner.strides[0]);
        (is_square && has_lines && inner.strides[1] == 1)
            .then(|| Self { operands: self.operands, axes: vec![rows, columns, inner] })
    }
}

/// Makes one loop of any two where the outer goes on just where the inner ends.
fn merge(loops: &mut Vec<DenseAxis>) {
    let continues =
        |outer: DenseAxis, inner: DenseAxis| outer.strides == inner.strides.map(|s| s * inner.extent as isize);
    loop {
        let mut pairs = (0..loops.len()).flat_map(|outer| (0..loops.len()).map(move |inner| (outer, inner)));
        let Some((outer, inner)) = pairs.find(|&(outer, inner)| continues(loops[outer], loops[inner])) else { return };
        loops[inner].extent *= loops[outer].extent;
        loops.remove(outer);
    }
}
