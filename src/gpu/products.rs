//! Fits the kernels of `shaders/products/` to a product of matrices, a convolution or a sparse product.
//!
//! As in [`super::balance`], a long sum is cut into pieces, which go to a scratch array for a further stage to sum.

use std::sync::Arc;

use super::balance::{MAX_SUM_LEN, cut_rows};
use super::layout::{Layout, Store};
use super::shader::{Shader, WORKGROUP, constants};
use super::windows::{Footprint, Windows};
use crate::error::{Error, Result};
use crate::program::{
    Affine, ArrayId, Convolution, ConvolutionAxis, DenseAxis, DenseProduct, Fold, Graph, Output, Product, Source,
    SparseProduct, Stage, Start,
};

/// The side of a workgroup's square of a product of matrices, which gives each invocation eight outputs.
const TILE: usize = 32;
/// The length of the inner axis that is in workgroup memory at a time.
const SLAB: usize = 16;
/// A workgroup's outputs and taps in one, two and three dimensions. Each invocation has four outputs, and all that
/// they read fits the 16 KiB that WebGPU promises, in f64.
const CONVOLUTION_TILES: [[[usize; 3]; 2]; 3] =
    [[[1, 1, 512], [1, 1, 256]], [[1, 16, 32], [1, 16, 16]], [[8; 3], [4; 3]]];
/// The blocks of taps that one workgroup sums.
const PIECE_BLOCKS: usize = 16;
/// The entries of a sparse matrix that a workgroup multiplies.
const GROUP_ENTRIES: usize = 1024;

/// One dispatch.
pub struct ProductKernel {
    pub shader: Shader,
    pub windows: Windows,
    pub groups: usize,
    /// What sums the pieces, unless the kernel writes the output itself.
    pub rest: Option<Stage>,
}

/// A product with a vector reads each entry of its matrix once, which a stage does as well as any kernel.
pub fn has_kernel(product: &Product) -> bool {
    match product {
        Product::Dense(product) => product.axes[DenseProduct::COLUMNS].extent > 1,
        Product::Sparse(_) => true,
        Product::Convolution(convolution) => {
            convolution.is_wide() && convolution.convolved().count() <= CONVOLUTION_TILES.len()
        }
    }
}

pub fn multiplications(product: &Product) -> usize {
    match product {
        Product::Dense(product) => product.multiplications(),
        Product::Sparse(product) => product.columns.len(),
        Product::Convolution(convolution) => {
            convolution.axes.iter().map(|axis| axis.output_len * axis.kernel_len).product()
        }
    }
}

impl ProductKernel {
    /// Fails if the arrays lie in more pages than one shader can reach.
    pub fn new(graph: &mut Graph, layout: &mut Layout, product: &Product, output: ArrayId) -> Result<Self> {
        match product {
            Product::Dense(product) => dense(product).kernel(graph, layout, output),
            Product::Convolution(product) => convolution(product).kernel(graph, layout, output),
            Product::Sparse(product) => sparse(graph, layout, product, output),
        }
    }
}

/// A kernel in which each workgroup has one tile of the output, one piece of the sum, and one point of some `loops`.
struct Tiled {
    name: &'static str,
    code: String,
    operands: [Start; 2],
    tile_count: usize,
    piece_count: usize,
    loops: Vec<DenseAxis>,
}

/// Negative numbers wrap around, as they do in the shaders' sums.
fn vector(name: &str, entries: [isize; 3]) -> String {
    let [x, y, z] = entries.map(|entry| entry as u32);
    format!("const {name} = vec3({x}u, {y}u, {z}u);\n")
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
        include_str!("../../shaders/products/dense.wgsl"),
    ];
    Tiled {
        name: "dense product",
        code: code.concat(),
        operands: product.operands,
        tile_count: row_tiles * column_tiles,
        piece_count,
        loops: loops.to_vec(),
    }
}

fn convolution(Convolution { signal, kernel, axes, .. }: &Convolution) -> Tiled {
    let (mut convolved, separate): (Vec<ConvolutionAxis>, Vec<_>) = axes.iter().partition(|axis| axis.kernel_len > 1);
    convolved.sort_by_key(|axis| std::cmp::Reverse(axis.signal_stride.abs()));
    let [tile, block] = CONVOLUTION_TILES[convolved.len() - 1];
    let single = ConvolutionAxis { output_len: 1, kernel_len: 1, signal_len: 1, first: 0, ..convolved[0] };
    let axes: [_; 3] =
        std::array::from_fn(|axis| (axis + convolved.len()).checked_sub(3).map_or(single, |at| convolved[at]));
    let tiles = [0, 1, 2].map(|axis| axes[axis].output_len.div_ceil(tile[axis]));
    let blocks = [0, 1, 2].map(|axis| axes[axis].kernel_len.div_ceil(block[axis]));
    let block_count: usize = blocks.iter().product();
    let piece_count = block_count.div_ceil(PIECE_BLOCKS);
    let counts = |name, counts: [usize; 3]| vector(name, counts.map(|count| count as isize));
    let code = [
        &constants(&[("PIECE_BLOCKS", block_count.div_ceil(piece_count))]),
        &counts("TILE", tile),
        &counts("TILES", tiles),
        &counts("BLOCK", block),
        &counts("BLOCKS", blocks),
        &counts("OUTPUT_LENS", axes.map(|axis| axis.output_len)),
        &counts("KERNEL_LENS", axes.map(|axis| axis.kernel_len)),
        &counts("SIGNAL_LENS", axes.map(|axis| axis.signal_len)),
        &vector("FIRST", axes.map(|axis| axis.first as isize)),
        &vector("OUTPUT_STRIDES", axes.map(|axis| axis.output_stride)),
        &vector("KERNEL_STRIDES", axes.map(|axis| axis.kernel_stride)),
        &vector("SIGNAL_STRIDES", axes.map(|axis| axis.signal_stride)),
        include_str!("../../shaders/products/convolution.wgsl"),
    ];
    let as_loop = |axis: ConvolutionAxis| DenseAxis {
        extent: axis.output_len,
        strides: [axis.signal_stride, 0, axis.output_stride],
    };
    Tiled {
        name: "convolution",
        code: code.concat(),
        operands: [*signal, *kernel],
        tile_count: tiles.iter().product(),
        piece_count,
        loops: separate.into_iter().map(as_loop).collect(),
    }
}

impl Tiled {
    fn kernel(self, graph: &mut Graph, layout: &mut Layout, output: ArrayId) -> Result<ProductKernel> {
        let Self { name, code, operands: [left, right], tile_count, piece_count, loops } = self;
        let len = graph.len(output);
        // Each piece has a whole copy of the output, and so has each point of a loop that is summed over.
        let mut copies = piece_count;
        let mut origin = format!("vec3({}u, {}u, piece * {len}u)", left.offset, right.offset);
        let mut point_count = 1;
        for DenseAxis { extent, mut strides } in loops {
            if strides[2] == 0 {
                strides[2] = (copies * len) as isize;
                copies *= extent;
            }
            let [x, y, z] = strides.map(|stride| stride as u32);
            origin += &format!(" + number / {point_count}u % {extent}u * vec3({x}u, {y}u, {z}u)");
            point_count *= extent;
        }
        let target = if copies == 1 { output } else { graph.array(copies * len, Source::Variable) };
        let windows = open(graph, layout, &[left.array, right.array].map(Store::Array), target)?;
        let rest = (copies > 1).then(|| {
            let piece = graph.load(target, Affine { strides: [1, len as i32, 0, 0, 0, 0], offset: 0 });
            Stage::folding(&[len, copies], 1, Output::set(piece, output, Affine::axis(0)))
        });
        let groups = tile_count * piece_count * point_count;
        let code = [
            bindings(&windows, target),
            reader(&windows, "left", Store::Array(left.array)),
            reader(&windows, "right", Store::Array(right.array)),
            format!("fn origin(number: u32, piece: u32) -> vec3<u32> {{ return {origin}; }}\n"),
            constants(&[("GROUPS", groups), ("PIECES", piece_count)]),
            code,
        ];
        Ok(ProductKernel { shader: layout.target.shader(name, &code.concat()), windows, groups, rest })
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
    let windows = open(graph, layout, &read, target)?;
    let factor = product.values.map_or_else(String::new, |Start { array, offset }| {
        format!("{}({offset}u + entry) * ", windows.name(Store::Array(array)))
    });
    let entry = format!("{factor}{}({}(entry))", windows.name(vector), windows.name(columns));
    let code = [
        &bindings(&windows, target),
        &reader(&windows, "first_piece", first_pieces),
        &reader(&windows, "piece_start", piece_starts),
        &format!("fn product(entry: u32) -> real {{ return {entry}; }}\n"),
        &constants(&[("GROUPS", groups), ("GROUP_ENTRIES", GROUP_ENTRIES)]),
        include_str!("../../shaders/products/sparse.wgsl"),
    ];
    Ok(ProductKernel { shader: layout.target.shader("sparse product", &code.concat()), windows, groups, rest })
}

/// Windows onto the whole of each store.
fn open(graph: &Graph, layout: &mut Layout, read: &[Store], written: ArrayId) -> Result<Windows> {
    let mut footprints = Vec::new();
    for (store, written) in read.iter().map(|&store| (store, false)).chain([(Store::Array(written), true)]) {
        layout.place(graph, store)?;
        footprints.push(Footprint { store, entries: 0..usize::MAX, written });
    }
    let bindings = layout.target.bindings;
    Windows::open(layout, &footprints, bindings)
        .ok_or_else(|| Error::device("a product is larger than the GPU can bind"))
}

/// The declarations of the windows, and `store`.
fn bindings(windows: &Windows, written: ArrayId) -> String {
    let name = windows.name(Store::Array(written));
    format!("{}\nfn store(i: u32, value: real) {{ set_{name}(i, value); }}\n", windows.declarations())
}

fn reader(windows: &Windows, name: &str, store: Store) -> String {
    let entry = if matches!(store, Store::Table(_)) { "u32" } else { "real" };
    format!("fn {name}(i: u32) -> {entry} {{ return {}(i); }}\n", windows.name(store))
}
