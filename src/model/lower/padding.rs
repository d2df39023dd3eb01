//! Subscripts that leave their range only where a condition masks them, as in a convolution with zeros beyond the edges.
//!
//! Such a read would need a table with an entry for each point. From a copy with a margin of zeros, it is affine.

use super::frame::{Frame, submit};
use crate::model::set::{MAX_WHOLE, Set, SetFactor};
use crate::program::{Affine, ArrayId, Graph, MAX_AXES, NodeId, Output, Stage, inequalities_of};

/// The copy pays if each of its entries is read so many times.
const MIN_REUSE: usize = 4;

pub struct Padding {
    shape: Vec<usize>,
    padded_len: usize,
    /// Where the original's entries are in the copy, and what the frame reads there.
    inside: Affine,
    at: Affine,
}

impl Padding {
    /// `None` unless some subscript leaves its range, and one of the mask's inequalities rules that out.
    pub fn of(graph: &Graph, domain: &Set, subscripts: &[NodeId], frame: &Frame) -> Option<Self> {
        let mask = frame.mask.filter(|_| subscripts.len() <= MAX_AXES && domain.len() > 1)?;
        let mut positions = Vec::new();
        let mut padded_shape = Vec::new();
        let mut margins = Vec::new();
        let mut wanted = Vec::new();
        for (factor, &subscript) in domain.factors.iter().zip(subscripts) {
            let &SetFactor::Range { first, step: 1.0, len } = factor else { return None };
            let at = graph.as_affine(subscript).filter(|_| first.fract() == 0.0 && first.abs() < MAX_WHOLE)?;
            let at = at.shifted(-first as i64);
            let (least, greatest) = at.range(&frame.extents);
            if least < 0 {
                wanted.push(at);
            }
            if greatest >= len as i64 {
                wanted.push(Affine::constant(len - 1).plus_multiple(-1, at)?);
            }
            let margin = -least.min(0);
            positions.push(at.shifted(margin));
            padded_shape.push((margin + greatest.max(len as i64 - 1) + 1) as usize);
            margins.push(Affine::axis(margins.len()).shifted(margin));
        }
        let padded_len = padded_shape.iter().try_fold(1_usize, |len, &extent| len.checked_mul(extent))?;
        let points = frame.grid(positions.iter().fold(0, |axes, at| axes | at.axes())).len();
        if wanted.is_empty() || padded_len > (points / MIN_REUSE).min(i32::MAX as usize) {
            return None;
        }
        let known = inequalities_of(graph, mask)?;
        let follows =
            |wanted: &Affine| known.iter().any(|at| at.strides == wanted.strides && at.offset <= wanted.offset);
        let layout = Affine::row_major(&padded_shape);
        let [inside, at] = [layout.substituted(&margins)?, layout.substituted(&positions)?];
        (wanted.iter().all(follows) && !domain.shape().contains(&1)).then(|| Self {
            shape: domain.shape(),
            padded_len,
            inside,
            at,
        })
    }

    /// Copies the entries of `array` from `offset` on, and reads the copy.
    pub fn load(self, graph: &mut Graph, array: ArrayId, offset: usize) -> NodeId {
        let padded = graph.array(self.padded_len, graph.array_source(array));
        let zeros = Output::set(graph.constant(0.0), padded, Affine::axis(0));
        let entry = graph.load(array, Affine::row_major(&self.shape).shifted(offset as i64));
        let copy = Output { add: true, ..Output::set(entry, padded, self.inside) };
        submit(graph, vec![Stage::folding(&[self.padded_len], 0, zeros), Stage::folding(&self.shape, 0, copy)]);
        graph.load(padded, self.at)
    }
}
