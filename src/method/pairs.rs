//! The latest steps `s` and changes of the gradient `y`, as a basis on the device and as coefficients on the host.
//!
//! `pas-lbfgs` and `qnas` restrict their pairs to a set of variables that changes with every step, so they cannot keep
//! old dot products as `lbfgs` does. One pass takes them all afresh, and the quasi-Newton algebra runs on the host.

use crate::backend::State;
use crate::backend::{Backend, Vector};
use crate::backend::{Pass, vectors};
use crate::error::Result;
use crate::program::{Kernel, Value};

/// As in Wei, Wu and Yuan. A pass takes a number of dot products that grows with the square of this.
const MAX_PAIRS: usize = 5;
/// The vectors in the basis. Slot `k` has its `s` at `2 k` and its `y` at `2 k + 1`.
pub const RANK: usize = 2 * MAX_PAIRS;
/// The results of [`Basis::measure`].
pub const PRODUCT_COUNT: usize = RANK * (RANK + 3) / 2;

/// A vector in the span of the basis.
pub type Coefficients = [f64; RANK];

pub struct Pairs {
    basis: [Vector; RANK],
    /// The slots in use, oldest first.
    order: Vec<usize>,
    capacity: usize,
    store: Pass,
}

impl Pairs {
    pub fn new(backend: &mut dyn Backend, capacity: usize) -> Result<Self> {
        let store = Pass::new(backend, |kernel, new| {
            let [old_x, old_gradient, s, y] = kernel.vectors();
            let step = new.x - old_x;
            let change = new.gradient - old_gradient;
            kernel.set(s, step);
            // A slope may be infinite on a bound.
            kernel.set(y, (!new.is_fixed() & change.abs().below(f64::INFINITY)).select(change, 0.0));
            kernel.sum(step * step);
        })?;
        Ok(Self { basis: vectors(backend)?, order: Vec::new(), capacity: capacity.min(MAX_PAIRS), store })
    }

    /// Keeps the step that the state has just taken. Returns its slot and `s . s`.
    pub fn push(&mut self, backend: &mut dyn Backend, state: &State) -> Result<(usize, f64)> {
        let unused = (0..self.capacity).find(|slot| !self.order.contains(slot));
        let slot = unused.unwrap_or_else(|| self.order.remove(0));
        self.order.push(slot);
        let vectors = [state.trial.x, state.trial.gradient, self.basis[2 * slot], self.basis[2 * slot + 1]];
        let [square] = self.store.run(backend, state.current, &vectors, &[])?;
        Ok((slot, square))
    }

    /// Drops every pair. False if there was none.
    pub fn clear(&mut self) -> bool {
        self.order.drain(..).count() > 0
    }

    /// The slots in use, oldest first.
    pub fn slots(&self) -> &[usize] {
        &self.order
    }

    /// The arguments of a pass that takes a [`Basis`] and then `others`.
    pub fn arguments(&self, others: &[Vector]) -> Vec<Vector> {
        [&self.basis, others].concat()
    }
}

/// The basis within a kernel.
pub struct Basis<'k> {
    kernel: &'k Kernel,
    vectors: [Value<'k>; RANK],
}

impl<'k> Basis<'k> {
    pub fn new(kernel: &'k Kernel) -> Self {
        Self { kernel, vectors: kernel.vectors() }
    }

    /// The vector whose [`Coefficients`] are the kernel's next scalars.
    pub fn combination(&self) -> Value<'k> {
        let weighted = self.kernel.scalars::<RANK>().into_iter().zip(self.vectors);
        weighted.fold(self.kernel.constant(0.0), |sum, (weight, vector)| sum + weight * vector)
    }

    /// Makes the kernel's next results the [`Products`] of the basis with itself on a set, and with `other`.
    pub fn measure(&self, is_member: Value<'k>, other: Value<'k>) {
        for (i, &vector) in self.vectors.iter().enumerate() {
            self.kernel.sum(vector * other);
            self.vectors[..=i].iter().for_each(|&second| self.kernel.sum(is_member.select(vector, 0.0) * second));
        }
    }
}

#[derive(Default)]
pub struct Products {
    pub gram: [Coefficients; RANK],
    pub with_other: Coefficients,
}

impl Products {
    pub fn new(results: &[f64]) -> Self {
        let mut products = Self::default();
        for i in 0..RANK {
            let row = &results[i * (i + 3) / 2..];
            products.with_other[i] = row[0];
            for j in 0..=i {
                products.gram[i][j] = row[j + 1];
                products.gram[j][i] = row[j + 1];
            }
        }
        products
    }

    /// The dot product of two vectors of the span.
    pub fn inner(&self, a: &Coefficients, b: &Coefficients) -> f64 {
        dot(a, &times(&self.gram, b))
    }
}

/// The `s` and `y` of a slot.
pub fn pair(slot: usize) -> [Coefficients; 2] {
    [2 * slot, 2 * slot + 1].map(|place| std::array::from_fn(|i| f64::from(u8::from(i == place))))
}

pub fn dot(a: &Coefficients, b: &Coefficients) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

pub fn times(matrix: &[Coefficients; RANK], vector: &Coefficients) -> Coefficients {
    matrix.each_ref().map(|row| dot(row, vector))
}

/// `a + factor * b`.
pub fn plus(a: &Coefficients, factor: f64, b: &Coefficients) -> Coefficients {
    std::array::from_fn(|i| a[i] + factor * b[i])
}
