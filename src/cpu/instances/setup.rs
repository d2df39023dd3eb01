//! Works out the data of instances from their parameters.

use pulp::{Arch, Simd, WithSimd};

use super::machine::InstanceMachine;
use super::tape::InstanceTape;
use crate::program::{Node, RowLoops, Setup};
use crate::simd::Lanes;

/// An instruction takes so many vectors of instances, to spread the cost of interpreting it.
const MAX_ROWS: usize = 16;

/// It takes fewer if the machine's memory would be longer than this, and so leave the cache.
const MAX_CELLS: usize = 1 << 12;

/// Most entries are constants or copies of a parameter. The rest are computed in the SIMD lanes.
pub struct InstanceSetup {
    /// The entries, of which the constants are filled in.
    template: Vec<f64>,
    given_lens: Vec<usize>,
    copies: Vec<Copy>,
    /// The values that the tape reads, each to its argument.
    arguments: Vec<Copy>,
    tape: InstanceTape,
    row_count: usize,
    /// The entry for each output of the tape.
    computed: Vec<usize>,
}

/// `len` consecutive values of a parameter, and the place for the first.
struct Copy {
    parameter: usize,
    first: usize,
    len: usize,
    to: usize,
}

impl InstanceSetup {
    /// For the first `len` entries.
    pub fn new(setup: &Setup, len: usize) -> Self {
        let graph = &setup.graph;
        let mut template = vec![0.0; len];
        let mut copies = Vec::new();
        let mut computed = Vec::new();
        for (entry, &id) in setup.entries[..len].iter().enumerate() {
            match graph.node(id) {
                Node::Constant(bits) => template[entry] = f64::from_bits(bits),
                Node::Load(access) => add_copy(&mut copies, setup.locate(access.at.offset as usize), entry),
                _ => computed.push(entry),
            }
        }
        let outputs: Vec<_> = computed.iter().map(|&entry| setup.entries[entry]).collect();
        let mut read: Vec<_> = graph.loads(&outputs).map(|access| access.at.offset as usize).collect();
        read.sort_unstable();
        let mut arguments = Vec::new();
        read.into_iter().for_each(|position| add_copy(&mut arguments, setup.locate(position), position));
        let code = RowLoops::without_loops(graph.clone(), outputs);
        let tape = InstanceTape::new(&code, &[(setup.given, graph.len(setup.given))]);
        let row_count = (MAX_CELLS / tape.image.len().max(1)).clamp(1, MAX_ROWS);
        let given_lens = setup.given_lens.clone();
        Self { template, given_lens, copies, arguments, tape: tape.repeated(row_count), row_count, computed }
    }

    /// The entries of some instances, one after another. `given` has each parameter's values for all instances.
    pub fn compute(&self, given: &[&[f64]], instances: &[usize]) -> Vec<f64> {
        let mut entries = self.template.repeat(instances.len());
        for (entries, &instance) in entries.chunks_mut(self.template.len()).zip(instances) {
            for copy in &self.copies {
                entries[copy.to..][..copy.len].copy_from_slice(self.source(copy, given, instance));
            }
        }
        if !self.computed.is_empty() {
            Arch::new().dispatch(Computation { setup: self, given, instances, entries: &mut entries });
        }
        entries
    }

    #[inline(always)]
    fn source<'a>(&self, copy: &Copy, given: &[&'a [f64]], instance: usize) -> &'a [f64] {
        &given[copy.parameter][instance * self.given_lens[copy.parameter] + copy.first..][..copy.len]
    }
}

fn add_copy(copies: &mut Vec<Copy>, (parameter, first): (usize, usize), to: usize) {
    match copies.last_mut() {
        Some(last) if (last.parameter, last.first + last.len, last.to + last.len) == (parameter, first, to) => {
            last.len += 1;
        }
        _ => copies.push(Copy { parameter, first, len: 1, to }),
    }
}

struct Computation<'a> {
    setup: &'a InstanceSetup,
    given: &'a [&'a [f64]],
    instances: &'a [usize],
    entries: &'a mut [f64],
}

impl WithSimd for Computation<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { setup, given, instances, entries } = self;
        let InstanceSetup { tape, template, .. } = setup;
        let mut machine = InstanceMachine::new(simd, tape);
        let together = setup.row_count * Lanes::<S>::WIDTH;
        for (instances, entries) in instances.chunks(together).zip(entries.chunks_mut(together * template.len())) {
            let numbers = Lanes::numbers_mut(machine.arguments());
            for (lane, &instance) in instances.iter().enumerate() {
                for copy in &setup.arguments {
                    let cells = numbers[copy.to * together..].chunks_exact_mut(together);
                    cells.zip(setup.source(copy, given, instance)).for_each(|(cell, &value)| cell[lane] = value);
                }
            }
            machine.run();
            let numbers = Lanes::numbers(machine.arguments());
            for (&cell, &entry) in tape.outputs.iter().zip(&setup.computed) {
                let values = &numbers[cell * Lanes::<S>::WIDTH..];
                entries
                    .chunks_exact_mut(template.len())
                    .zip(values)
                    .for_each(|(entries, &value)| entries[entry] = value);
            }
        }
    }
}
