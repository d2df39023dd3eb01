//! Starts inside the box, for a model that is not finite on the bounds where its variables begin by default.

use std::ops::Range;

use crate::bounds::Bounds;

/// The shares of the way to the middle of the box. The smaller ones suit a domain that ends before the box does, as
/// that of `log(1 - x - y)` does.
const SHARES: [f64; 3] = [1.0, 1e-3, 1e-8];

/// `start` with those `unstarted` variables that lie on a bound moved off it, less far each time. None if there are
/// no such variables.
pub fn inside(bounds: &Bounds, start: &[f64], unstarted: &[Range<usize>]) -> impl Iterator<Item = Vec<f64>> {
    SHARES.into_iter().map_while(move |share| {
        let projected = bounds.project(start);
        let mut x = projected.clone();
        for i in unstarted.iter().cloned().flatten() {
            if x[i] == bounds.lower[i] || x[i] == bounds.upper[i] {
                // Where the box is open or wide, the bound's own size or 1 stands in for the way to the middle.
                let way = (0.5 * (bounds.upper[i] - bounds.lower[i])).min(x[i].abs().max(1.0));
                x[i] = bounds.shifted(i, x[i], share * way);
            }
        }
        (x != projected).then_some(x)
    })
}
