//! The limited-memory inverse Hessian, as small matrices of dot products. The pairs themselves stay on the device.
//!
//! A stored pair never changes, so each product is taken once, and the two-loop recursion runs on coefficients.
//! Everything is in the units in which the pairs are stored: `S = s_scale s`, `Y = y_scale y`.

use crate::backend::{Backend, Products, Record, Trial, Weights};
use crate::error::Result;

pub struct InverseHessian {
    /// The slots of the pairs, oldest first.
    order: Vec<usize>,
    capacity: usize,
    /// By slot. `s_dot_y[i][j]` is known where pair `i` is not newer than pair `j`.
    s_dot_y: Vec<Vec<f64>>,
    y_dot_y: Vec<Vec<f64>>,
    /// `s_scale` and `y_scale` of each slot.
    scales: Vec<[f64; 2]>,
    /// The latest step's products: for the pairs in `order`, and perhaps for one that was skipped.
    products: Vec<Products>,
    /// The scales of the latest step.
    s_scale: f64,
    y_scale: f64,
    weights: Vec<Weights>,
    /// The multiple of the identity that the pairs correct.
    pub gamma: f64,
    /// Each `y_scale` is a power of two over this. If it follows the objective's units, then rounding does not.
    pub gradient_unit: f64,
}

impl InverseHessian {
    pub fn new(backend: &mut dyn Backend, capacity: usize) -> Result<Self> {
        // One more slot takes the trial step, while its direction still reads all the others.
        let slots = capacity + 1;
        backend.reserve_history(slots)?;
        Ok(Self {
            order: Vec::with_capacity(slots),
            capacity,
            s_dot_y: vec![vec![0.0; slots]; slots],
            y_dot_y: vec![vec![0.0; slots]; slots],
            scales: vec![[1.0; 2]; slots],
            products: Vec::with_capacity(slots),
            s_scale: 1.0,
            y_scale: 1.0,
            weights: Vec::with_capacity(slots),
            gamma: 1.0,
            gradient_unit: 1.0,
        })
    }

    /// The slot and the two scales of each pair, oldest first.
    #[cfg(feature = "python")]
    pub fn pairs(&self) -> Vec<(usize, [f64; 2])> {
        self.order.iter().map(|&slot| (slot, self.scales[slot])).collect()
    }

    pub fn clear(&mut self) {
        self.order.clear();
    }

    /// The weights of the pairs in `-H g`, in which the free gradient `g` has the weight `-gamma`, and the record
    /// for the step along it. `gradient_size` is the largest magnitude in `g`.
    pub fn plan(&mut self, gradient_size: f64) -> (&[Weights], Record<'_>) {
        self.two_loops();
        let slot = (0..=self.capacity).find(|slot| !self.order.contains(slot)).unwrap_or_default();
        if self.order.len() == self.capacity {
            self.order.remove(0);
        }
        self.products.clear();
        self.products.extend(self.order.iter().chain([&slot]).map(|&slot| Products { slot, ..Products::default() }));
        // Powers of two change no digit.
        let reciprocal = |size: f64| (-size.log2().round().clamp(-1000.0, 1000.0)).exp2();
        self.s_scale = reciprocal(self.gamma * gradient_size);
        self.y_scale = reciprocal(gradient_size / self.gradient_unit) / self.gradient_unit;
        (&self.weights, Record { slot, s_scale: self.s_scale, y_scale: self.y_scale, products: &mut self.products })
    }

    /// With `q = g - sum alpha_j Y_j`, the product is `H g = gamma q + sum delta_j S_j`.
    fn two_loops(&mut self) {
        let Self { s_dot_y, y_dot_y, products, weights, gamma, .. } = self;
        weights.clear();
        weights.extend(self.order.iter().map(|&slot| Weights { slot, s: 0.0, y: 0.0 }));
        // Until the last loop, `y` holds alpha and `s` holds delta.
        for i in (0..weights.len()).rev() {
            let row = &s_dot_y[weights[i].slot];
            let newer: f64 = weights[i + 1..].iter().map(|pair| pair.y * row[pair.slot]).sum();
            weights[i].y = (products[i].s_dot_gradient - newer) / row[weights[i].slot];
        }
        for i in 0..weights.len() {
            let slot = weights[i].slot;
            let all: f64 = weights.iter().map(|pair| pair.y * y_dot_y[slot][pair.slot]).sum();
            let older: f64 = weights[..i].iter().map(|pair| pair.s * s_dot_y[pair.slot][slot]).sum();
            let y_dot_product = *gamma * (products[i].y_dot_gradient - all) + older;
            let [s_scale, y_scale] = self.scales[slot];
            weights[i].s = y_scale / s_scale * weights[i].y - y_dot_product / s_dot_y[slot][slot];
        }
        for pair in weights {
            pair.s = -pair.s / self.y_scale;
            pair.y = *gamma * pair.y / self.y_scale;
        }
    }

    /// Keeps the recorded step as the newest pair, if its curvature is positive. Returns whether it did.
    pub fn admit(&mut self, trial: &Trial) -> bool {
        let Some(&Products { slot, s_dot_y, y_dot_y, .. }) = self.products.last() else { return false };
        let ratio = self.y_scale / self.s_scale;
        let gamma = ratio * (s_dot_y / y_dot_y);
        let is_curved = s_dot_y / self.s_scale / self.y_scale > -1e-12 * trial.slope_before;
        if !(is_curved && gamma.is_normal() && gamma > 0.0) {
            return false;
        }
        for other in &self.products {
            self.s_dot_y[other.slot][slot] = other.s_dot_y;
            self.y_dot_y[other.slot][slot] = other.y_dot_y;
            self.y_dot_y[slot][other.slot] = other.y_dot_y;
        }
        self.scales[slot] = [self.s_scale, self.y_scale];
        self.gamma = gamma;
        self.order.push(slot);
        true
    }
}
