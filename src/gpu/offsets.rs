//! Points as offsets from a centre, at which the CPU has given the value and the gradient in f64.
//!
//! Near a solution the terms of a gradient cancel, and f32 leaves only their rounding. But the *change* of the gradient
//! along a step `s` is the Hessian at the step's midpoint times `s`, up to terms in `s^3`, and f32 has that to full
//! relative accuracy. The change of the value follows from the slopes at both ends. So a method goes on as if in f64,
//! until the errors of its steps add up and the CPU gives a new centre.

use rustc_hash::FxHashMap;

use super::float::Float;
use crate::backend::{Backend, Loaded, Point, Vector, vectors};
use crate::error::Result;
use crate::program::{Kernel, Routine};

/// What offsets need on the device. They stay until its vectors are recycled.
#[derive(Clone, Copy)]
pub struct OffsetKernels {
    /// The centre, rounded, and the bounds as the device had them before it had offsets.
    pub centre: Vector,
    pub bounds: [Vector; 2],
    /// Zeros, and the gradient at the centre.
    pub origin: Point,
    /// Where the Hessian is taken, and the step that it multiplies.
    pub position: Vector,
    step: Vector,
    hessian: Loaded,
    locate: Loaded,
    accumulate: Loaded,
}

impl OffsetKernels {
    pub fn new(backend: &mut dyn Backend, hessian: &Routine) -> Result<Self> {
        let [centre, lower, upper, position, step] = vectors(backend)?;
        Ok(Self {
            centre,
            bounds: [lower, upper],
            origin: backend.point()?,
            position,
            step,
            hessian: backend.load(hessian)?,
            locate: backend.load(&locate(backend.len()))?,
            accumulate: backend.load(&accumulate(backend.len()))?,
        })
    }

    /// Sets `position` to the midpoint of two offsets, and `step` to their difference.
    pub fn locate(self, backend: &mut dyn Backend, from: Vector, to: Vector) -> Result<()> {
        let Self { centre, bounds: [lower, upper], position, step, .. } = self;
        backend.run(self.locate, &[centre, lower, upper, from, to, position, step], &[], &mut [])
    }

    /// Sets the gradient at `to` from that at `from`.
    pub fn differentiate(self, backend: &mut dyn Backend, from: Point, to: Point) -> Result<()> {
        self.locate(backend, from.x, to.x)?;
        backend.run(self.hessian, &[self.position, self.step, to.gradient], &[], &mut [])?;
        backend.run(self.accumulate, &[from.gradient, self.step, to.gradient], &[], &mut [])
    }
}

fn locate(len: usize) -> Routine {
    let kernel = Kernel::new(len);
    let [centre, lower, upper, from, to, position, step] = kernel.vectors();
    kernel.set(position, (centre + 0.5 * (from + to)).clamp(lower, upper));
    kernel.set(step, to - from);
    kernel.finish()
}

fn accumulate(len: usize) -> Routine {
    let kernel = Kernel::new(len);
    let [old, step, change] = kernel.vectors();
    // A variable that rests on a bound may have no second derivative there.
    let counts = change.abs().below(f64::INFINITY) | !step.equals(0.0);
    kernel.set(change, old + counts.select(change, 0.0));
    kernel.finish()
}

/// The host's side of the offsets.
pub struct Offsets {
    pub kernels: OffsetKernels,
    pub centre: Vec<f64>,
    /// The value at the offset that each vector was last evaluated at.
    pub values: FxHashMap<Vector, f64>,
    /// The offset that `position` was last set to, if it has not changed since.
    pub located: Option<Vector>,
}

/// A bound as an offset from `centre`, in f32. It is 0 where the centre is on the bound.
#[inline]
pub fn offset_of_bound(bound: f64, centre: f64) -> f64 {
    let absent = Float::F32.absent_bound();
    f64::from((bound - centre).clamp(-absent, absent) as f32)
}

/// The point of the exact box at an offset from `centre`. An offset that is on a rounded bound gives the exact one.
#[inline]
pub fn point_at(offset: f64, centre: f64, [lower, upper]: [f64; 2]) -> f64 {
    match offset {
        0.0 => centre,
        _ if lower.is_finite() && offset <= offset_of_bound(lower, centre) => lower,
        _ if upper.is_finite() && offset >= offset_of_bound(upper, centre) => upper,
        _ => (centre + offset).max(lower).min(upper),
    }
}
