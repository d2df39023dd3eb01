//! Fits the kernels of `shaders/products/` to a product of matrices, a convolution or a sparse product.
//!
//! A [`convolution`] may take several dispatches. As in [`super::balance`], a long sum is cut into pieces,
//! which go to a scratch array for a further stage to sum.

mod convolution;
mod direct;
mod fourier;
mod tiled;

use std::sync::Arc;

pub use tiled::ProductKernel;
use tiled::{Tiled, open, reader, vector, writer};

use super::balance::{MAX_SUM_LEN, cut_rows};
use super::layout::{Layout, Store};
use super::shader::{WORKGROUP, constants};
use crate::error::Result;
use crate::program::{
    Affine, ArrayId, DenseAxis, DenseProduct, Fold, Graph, Output, Product, Source, SparseProduct, Stage, Start, Step,
};

/// The side of a workgroup's square of a product of matrices, which gives each invocation eight outputs.
const TILE: usize = 32;
/// The length of the inner axis that is in workgroup memory at a time.
const SLAB: usize = 16;
/// The entries of a sparse matrix that a workgroup multiplies.
const GROUP_ENTRIES: usize = 1024;

/// Which kernels a plan may use. Each needs fewer bindings than the one before.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kernels {
    All,
    /// Convolutions are summed whole and directly, with no arrays in between.
    Direct,
    None,
}

/// A product with a vector reads each entry of its matrix once, which a stage does as well as any kernel.
pub fn has_kernel(product: &Product) -> bool {
    match product {
        Product::Dense(product) => product.axes[DenseProduct::COLUMNS].extent > 1,
        Product::Sparse(_) => true,
        Product::SparseByDense(_) | Product::Sampled(_) => false,
        Product::Convolution(convolution) => {
            convolution.is_wide() && convolution.convolved().count() <= direct::MAX_DIMENSIONS
        }
    }
}

/// The dispatches of a product among `steps`. Fails if its arrays lie in more pages than one shader can reach.
pub fn dispatches(
    graph: &mut Graph,
    layout: &mut Layout,
    steps: &[Step],
    product: &Product,
    output: ArrayId,
    kernels: Kernels,
) -> Result<Vec<ProductKernel>> {
    Ok(match product {
        Product::Dense(product) => vec![dense(product).kernel(graph, layout, output)?],
        Product::Sparse(product) => vec![sparse(graph, layout, product, output)?],
        Product::SparseByDense(_) | Product::Sampled(_) => unreachable!("these have no kernel"),
        Product::Convolution(product) if kernels == Kernels::All => {
            convolution::cheapest(graph, layout, steps, product, output)?
        }
        Product::Convolution(product) => vec![convolution::direct(graph, layout, product, output)?],
    })
}

fn dense(product: &DenseProduct) -> Tiled {
    let (matrix, loops) = product.axes.split_at(DenseProduct::MATRIX_AXES);
    let [rows, columns, inner] =
        [DenseProduct::ROWS, DenseProduct::COLUMNS, DenseProduct::INNER].map(|axis| matrix[axis]);
    let [row_tiles, column_tiles] = [rows, columns].map(|axis| axis.extent.div_ceil(TILE));
    let piece_count = inner.extent.div_ceil(SLAB * MAX_SUM_LEN);
    let lies_along_inner = |other: DenseAxis, which: usize| inner.strides[which].abs() < other.strides[which].abs();
    let code = [
        &constants(&[
            ("TILE", TILE),
            ("SLAB", SLAB),
            ("SLABS", inner.extent.div_ceil(SLAB * piece_count)),
            ("ROWS", rows.extent),
            ("COLUMNS", columns.extent),
            ("INNER", inner.extent),
            ("ROW_TILES", row_tiles),
            ("COLUMN_TILES", column_tiles),
            ("LEFT_LIES_ALONG_INNER", lies_along_inner(rows, 0).into()),
            ("RIGHT_LIES_ALONG_INNER", lies_along_inner(columns, 1).into()),
        ]),
        &vector("ROW_STRIDES", rows.strides),
        &vector("COLUMN_STRIDES", columns.strides),
        &vector("INNER_STRIDES", inner.strides),
        include_str!("../../../shaders/products/dense.wgsl"),
    ];
    Tiled {
        name: "dense product",
        code: code.concat(),
        operands: product.operands,
        tile_count: row_tiles * column_tiles,
        piece_count,
        loops: loops.to_vec(),
        cost: product.multiplications(),
        reads_output: false,
    }
}

fn sparse(graph: &mut Graph, layout: &mut Layout, product: &SparseProduct, output: ArrayId) -> Result<ProductKernel> {
    let (piece_starts, target, rest) = match cut_rows(&product.starts) {
        None => (product.starts.clone(), output, None),
        Some([piece_starts, first_pieces]) => {
            let count = piece_starts.len() - 1;
            let pieces = graph.array(count, Source::Variable);
            let outputs = vec![Output::set(graph.load(pieces, Affine::axis(0)), output, Affine::axis(0))];
            let rest = Stage { fold: Fold::Segments(graph.table(first_pieces)), outputs, ..Stage::over(&[count]) };
            (piece_starts.into(), pieces, Some(rest))
        }
    };
    let mut first_pieces = vec![0];
    let mut first = 0;
    while let [start, ends @ ..] = &piece_starts[first..]
        && !ends.is_empty()
    {
        first += ends.iter().take(WORKGROUP).take_while(|&end| (end - start) as usize <= GROUP_ENTRIES).count();
        first_pieces.push(first as u32);
    }
    let groups = first_pieces.len() - 1;
    let [first_pieces, piece_starts, columns] = [first_pieces.into(), piece_starts, product.columns.clone()]
        .map(|table: Arc<_>| Store::Table(graph.table(table)));
    let vector = Store::Array(product.vector);
    let values = product.values.map(|start| Store::Array(start.array));
    let read: Vec<_> = [first_pieces, piece_starts, columns, vector].into_iter().chain(values).collect();
    let windows = open(graph, layout, &read, &[target])?;
    let factor = product.values.map_or_else(String::new, |Start { array, offset }| {
        format!("{}({offset}u + entry) * ", windows.name(Store::Array(array)))
    });
    let entry = format!("{factor}{}({}(entry))", windows.name(vector), windows.name(columns));
    let code = [
        &windows.declarations(),
        &writer(&windows, "store", target),
        &reader(&windows, "first_piece", first_pieces),
        &reader(&windows, "piece_start", piece_starts),
        &format!("fn product(entry: u32) -> real {{ return {entry}; }}\n"),
        &constants(&[("GROUPS", groups), ("GROUP_ENTRIES", GROUP_ENTRIES)]),
        include_str!("../../../shaders/products/sparse.wgsl"),
    ];
    let shader = layout.target.shader("sparse product", &code.concat());
    Ok(ProductKernel { shader, windows, groups, cost: product.columns.len(), rest })
}
