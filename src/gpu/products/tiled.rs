//! What the kernels for products share: their bindings, and the loops and pieces around a tile.

use crate::error::{Error, Result};
use crate::gpu::layout::{Layout, Store};
use crate::gpu::shader::{Shader, constants};
use crate::gpu::windows::{Footprint, Windows};
use crate::program::{Affine, ArrayId, DenseAxis, Graph, Output, Source, Stage, Start};

/// One dispatch.
pub struct ProductKernel {
    pub shader: Shader,
    pub windows: Windows,
    pub groups: usize,
    /// The most work that it can have, in terms of a sum.
    pub cost: usize,
    /// What sums the pieces, unless the kernel writes the output itself.
    pub rest: Option<Stage>,
}

/// A kernel in which each workgroup has one tile of the output, one piece of the sum, and one point of some `loops`.
pub struct Tiled {
    pub name: &'static str,
    pub code: String,
    pub operands: [Start; 2],
    pub tile_count: usize,
    pub piece_count: usize,
    pub loops: Vec<DenseAxis>,
    pub cost: usize,
    /// Whether the code reads what the output holds beforehand, as `estimate`.
    pub reads_output: bool,
}

impl Tiled {
    pub fn kernel(self, graph: &mut Graph, layout: &mut Layout, output: ArrayId) -> Result<ProductKernel> {
        let Self { name, code, operands, tile_count, piece_count, mut loops, cost, reads_output } = self;
        let len = graph.len(output);
        // Each piece has a whole copy of the output, and so has each point of a loop that is summed over.
        let mut copies = piece_count;
        for DenseAxis { extent, strides } in loops.iter_mut().filter(|axis| axis.strides[2] == 0) {
            strides[2] = (copies * len) as isize;
            copies *= *extent;
        }
        let target = if copies == 1 { output } else { graph.array(copies * len, Source::Variable) };
        let mut read = vec![("left", operands[0].array), ("right", operands[1].array)];
        read.extend(reads_output.then_some(("estimate", output)));
        let stores: Vec<_> = read.iter().map(|&(_, array)| Store::Array(array)).collect();
        let windows = open(graph, layout, &stores, &[target])?;
        let rest = (copies > 1).then(|| {
            let piece = graph.load(target, Affine { strides: [1, len as i32, 0, 0, 0, 0], offset: 0 });
            Stage::folding(&[len, copies], 1, Output::set(piece, output, Affine::axis(0)))
        });
        let groups = tile_count * piece_count * loops.iter().map(|axis| axis.extent).product::<usize>();
        let code = [
            windows.declarations(),
            read.into_iter().map(|(name, array)| reader(&windows, name, Store::Array(array))).collect(),
            writer(&windows, "store", target),
            origin(operands, len, &loops),
            constants(&[("GROUPS", groups), ("PIECES", piece_count)]),
            code,
        ];
        Ok(ProductKernel { shader: layout.target.shader(name, &code.concat()), windows, groups, cost, rest })
    }
}

/// The function that gives where the operands and a piece's output start, at a point of the loops.
pub fn origin([left, right]: [Start; 2], piece_len: usize, loops: &[DenseAxis]) -> String {
    let mut origin = format!("vec3({}u, {}u, piece * {piece_len}u)", left.offset, right.offset);
    let mut point_count = 1;
    for DenseAxis { extent, strides } in loops {
        let [x, y, z] = strides.map(|stride| stride as u32);
        origin += &format!(" + number / {point_count}u % {extent}u * vec3({x}u, {y}u, {z}u)");
        point_count *= extent;
    }
    format!("fn origin(number: u32, piece: u32) -> vec3<u32> {{ return {origin}; }}\n")
}

/// Negative numbers wrap around, as they do in the shaders' sums.
pub fn vector(name: &str, entries: [isize; 3]) -> String {
    let [x, y, z] = entries.map(|entry| entry as u32);
    format!("const {name} = vec3({x}u, {y}u, {z}u);\n")
}

pub fn counts(name: &str, counts: [usize; 3]) -> String {
    vector(name, counts.map(|count| count as isize))
}

/// Windows onto the whole of each store.
pub fn open(graph: &Graph, layout: &mut Layout, read: &[Store], written: &[ArrayId]) -> Result<Windows> {
    let written = written.iter().map(|&array| (Store::Array(array), true));
    let mut footprints = Vec::new();
    for (store, written) in read.iter().map(|&store| (store, false)).chain(written) {
        layout.place(graph, store)?;
        footprints.push(Footprint { store, entries: 0..usize::MAX, written });
    }
    let bindings = layout.target.bindings;
    Windows::open(layout, &footprints, bindings)
        .ok_or_else(|| Error::device("a product is larger than the GPU can bind"))
}

pub fn reader(windows: &Windows, name: &str, store: Store) -> String {
    let entry = if matches!(store, Store::Table(_)) { "u32" } else { "real" };
    format!("fn {name}(i: u32) -> {entry} {{ return {}(i); }}\n", windows.name(store))
}

pub fn writer(windows: &Windows, name: &str, array: ArrayId) -> String {
    format!("fn {name}(i: u32, value: real) {{ set_{}(i, value); }}\n", windows.name(Store::Array(array)))
}
