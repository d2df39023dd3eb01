//! Names the structures of a routine, for a user who wonders where the time goes.

use serde::Serialize;

use super::dense::DenseProduct;
use super::search::{MIN_POINTS, find_structures};
use super::step::{Product, Step, known_factors};
use crate::program::{Fold, Graph, Routine, Stage};

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Structure {
    pub kind: &'static str,
    pub size: String,
    /// How often a call of the routine runs it.
    pub count: usize,
}

impl Routine {
    /// The structures that the routine's large stages have, in the order in which they first run.
    pub fn structures(&self) -> Vec<Structure> {
        let (graph, steps) = find_structures(&self.graph, &self.stages);
        let mut structures: Vec<Structure> = Vec::new();
        for (kind, size) in steps.iter().filter_map(|step| describe(&graph, &steps, step)) {
            match structures.iter_mut().find(|earlier| earlier.kind == kind && earlier.size == size) {
                Some(earlier) => earlier.count += 1,
                None => structures.push(Structure { kind, size, count: 1 }),
            }
        }
        structures
    }
}

fn shape(extents: impl IntoIterator<Item = usize>) -> String {
    extents.into_iter().map(|extent| extent.to_string()).collect::<Vec<_>>().join(" x ")
}

fn describe(graph: &Graph, steps: &[Step], step: &Step) -> Option<(&'static str, String)> {
    Some(match step {
        Step::Data(_) => return None,
        Step::Map(stage) => return describe_stage(graph, stage),
        Step::Product(Product::Dense(product), _) => ("dense product", dense_size(product)),
        Step::Quadratic(product, _) => ("quadratic form", shape([product.axes[DenseProduct::ROWS].extent; 2])),
        Step::Product(Product::Sparse(product), _) => {
            let sides = shape(product.shape());
            ("sparse product", format!("{sides}, {} entries", product.columns.len()))
        }
        Step::Product(Product::SparseByDense(product), _) => {
            ("sparse product", format!("{} entries, by {} columns", product.targets.len(), product.row_len))
        }
        Step::Product(Product::Sampled(product), _) => {
            ("sampled product", format!("{} entries, of {} terms", product.entry_count(), product.row_len))
        }
        Step::Product(Product::Convolution(convolution), _) => {
            let outputs = shape(convolution.axes.iter().map(|axis| axis.output_len));
            let taps = shape(convolution.kernel_extents());
            let is_separable = convolution.is_outer_product || known_factors(graph, steps, convolution).is_some();
            ("convolution", format!("{outputs}, {taps} taps{}", if is_separable { ", separable" } else { "" }))
        }
        Step::Pairs(pairs) => (
            if pairs.inequalities.is_empty() { "all pairs" } else { "triangle of pairs" },
            shape(pairs.stage.extents.clone()),
        ),
    })
}

fn dense_size(product: &DenseProduct) -> String {
    let (matrix, loops) = product.axes.split_at(DenseProduct::MATRIX_AXES);
    let [rows, columns, inner] = [0, 1, 2].map(|axis| matrix[axis].extent);
    let right = if columns == 1 { "a vector".to_owned() } else { shape([inner, columns]) };
    match loops.iter().map(|axis| axis.extent).product() {
        1 => format!("{rows} x {inner} by {right}"),
        count => format!("{count} of {rows} x {inner} by {right}"),
    }
}

fn describe_stage(graph: &Graph, stage: &Stage) -> Option<(&'static str, String)> {
    let has_table = graph.loads(&stage.roots().collect::<Vec<_>>()).any(|access| access.table.is_some());
    let kind = match (stage.fold, has_table) {
        (Fold::Axes(0), false) => "map",
        (Fold::Axes(0), true) => "map through an index table",
        (Fold::Axes(_), false) => "general sum",
        _ => "sum through an index table",
    };
    (stage.point_count() >= MIN_POINTS)
        .then(|| (kind, shape(stage.extents.iter().copied().filter(|&extent| extent > 1))))
}
