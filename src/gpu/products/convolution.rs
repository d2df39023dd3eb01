//! Chooses how a convolution runs, by an operation count.

use super::direct::Geometry;
use super::fourier::Fourier;
use super::tiled::ProductKernel;
use crate::error::Result;
use crate::gpu::layout::Layout;
use crate::program::{ArrayId, Convolution, Graph, Source, Step, known_factors};

/// One part in so many of the direct sums is counted for the outputs that a transform leaves in doubt.
const DOUBTFUL_PART: usize = 4;

/// The direct sums, which need the least memory.
pub fn direct(
    graph: &mut Graph,
    layout: &mut Layout,
    convolution: &Convolution,
    output: ArrayId,
) -> Result<ProductKernel> {
    Geometry::new(convolution).every_output().kernel(graph, layout, output)
}

/// `steps` are those of the routine.
pub fn cheapest(
    graph: &mut Graph,
    layout: &mut Layout,
    steps: &[Step],
    convolution: &Convolution,
    output: ArrayId,
) -> Result<Vec<ProductKernel>> {
    // The factors follow the order of the axes, which must then be that of the shaders.
    let mut convolution = convolution.clone();
    convolution.axes.sort_by_key(|axis| std::cmp::Reverse(axis.signal_stride.abs()));
    let whole = Geometry::new(&convolution);
    let with_doubts = |fourier: &Fourier| fourier.cost().saturating_add(whole.cost() / DOUBTFUL_PART);
    let fourier = Fourier::best(&whole, layout.target.float).filter(|fourier| with_doubts(fourier) < whole.cost());

    // A plan outlives the values of its inputs, so only a constant kernel is separated.
    if graph.array_source(convolution.kernel.array) == Source::Constant
        && let Some(factors) = known_factors(graph, steps, &convolution)
    {
        let passes = whole.passes(graph, factors, output);
        let cost: usize = passes.iter().map(|(pass, _)| pass.cost()).sum();
        if cost < fourier.as_ref().map_or(whole.cost(), with_doubts) {
            return passes.iter().map(|(pass, written)| pass.every_output().kernel(graph, layout, *written)).collect();
        }
    }
    let Some(fourier) = fourier else { return Ok(vec![direct(graph, layout, &convolution, output)?]) };
    let mut kernels = fourier.kernels(graph, layout, output)?;
    kernels.push(whole.doubtful_outputs().kernel(graph, layout, output)?);
    Ok(kernels)
}
