//! The steps of a routine, each compiled for the interpreter or for a kernel.

use pulp::Arch;

use super::products::{ConvolutionKernel, Fused, Pipeline, QuadraticKernel, SampledKernel, SparseByDenseKernel, fuse};
use super::sweep::Sweep;
use super::tape::Tape;
use crate::program::{ArrayId, Graph, Product, Step};
use crate::simd::Rounding;
use crate::workers::{Shared, Workers};

/// Arrays go by their place in the routine's memory.
pub enum CompiledStep {
    Map(Sweep),
    Data { sweep: Sweep, reads: Vec<usize>, writes: usize },
    Rows(Box<Pipeline>),
    Quadratic(Box<QuadraticKernel>),
    SparseByDense(Box<SparseByDenseKernel>),
    Sampled(Box<SampledKernel>),
    Convolution(Box<ConvolutionKernel>),
}

impl CompiledStep {
    /// `arguments` are the arrays that the caller sees, and `place` gives each array's place.
    pub fn all(
        graph: &Graph,
        steps: Vec<Step>,
        arguments: &[ArrayId],
        place: &mut dyn FnMut(ArrayId) -> usize,
    ) -> Vec<Self> {
        let compile = |fused| match fused {
            Fused::Group(group) => Self::Rows(Box::new(Pipeline::new(graph, &group, place))),
            Fused::Alone(step) => Self::new(graph, &step, place),
        };
        fuse(graph, steps, arguments).into_iter().map(compile).collect()
    }

    fn new(graph: &Graph, step: &Step, place: &mut dyn FnMut(ArrayId) -> usize) -> Self {
        match step {
            Step::Map(stage) => Self::Map(Sweep::new(Tape::new(graph, stage, Rounding::Fast, place))),
            Step::Data(stage) => Self::Data {
                sweep: Sweep::new(Tape::new(graph, stage, Rounding::Fast, place)),
                reads: step.arrays_read(graph).into_iter().map(&mut *place).collect(),
                writes: place(step.arrays_written()[0]),
            },
            Step::Quadratic(product, outputs) => {
                Self::Quadratic(Box::new(QuadraticKernel::new(graph, product, *outputs, place)))
            }
            Step::Product(Product::SparseByDense(product), output) => {
                Self::SparseByDense(Box::new(SparseByDenseKernel::new(product, *output, place)))
            }
            Step::Product(Product::Sampled(product), output) => {
                Self::Sampled(Box::new(SampledKernel::new(product, *output, place)))
            }
            Step::Product(Product::Convolution(convolution), output) => {
                Self::Convolution(Box::new(ConvolutionKernel::new(convolution, *output, place)))
            }
            Step::Product(Product::Dense(_) | Product::Sparse(_), _) | Step::Pairs(_) => {
                unreachable!("these are always in a group")
            }
        }
    }

    /// The place of the array that the step derives from data.
    pub fn derived_array(&self) -> Option<usize> {
        if let Self::Data { writes, .. } = self { Some(*writes) } else { None }
    }

    /// `changed` tells which arrays may differ from the last run. What the step keeps from the others stays valid.
    ///
    /// # Safety
    /// `memory` must be live, writable where the step writes, and used by nothing else meanwhile.
    pub unsafe fn run(&mut self, memory: &[Shared<f64>], changed: &mut [bool], arch: Arch, workers: Workers) {
        unsafe {
            match self {
                Self::Map(sweep) => sweep.run(memory, arch, workers),
                Self::Data { sweep, reads, writes } => {
                    changed[*writes] |= reads.iter().any(|&place| changed[place]);
                    if changed[*writes] {
                        sweep.run(memory, arch, workers);
                    }
                }
                Self::Rows(pipeline) => pipeline.run(memory, arch, workers),
                Self::Quadratic(kernel) => kernel.run(memory, changed, arch, workers),
                Self::SparseByDense(kernel) => kernel.run(memory, arch, workers),
                Self::Sampled(kernel) => kernel.run(memory, arch, workers),
                Self::Convolution(kernel) => kernel.run(memory, changed, arch, workers),
            }
        }
    }
}
