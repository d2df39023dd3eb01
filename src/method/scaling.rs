//! A unit for each variable in which the Hessian's rows are about equally large. `lbfgs` starts from a multiple of
//! the identity, so with no such units it spends its steps on learning them.

use super::stepper::{Setting, made};
use crate::backend::{Backend, Pass, State, Vector, vectors};
use crate::error::Result;
use crate::linalg::{Equilibration, HessianProduct, PROBE_COUNT};
use crate::program::{Unary, Value};

/// The rounds of equilibration. If the Hessian is dense, each finds only half of the difference that is left.
const ROUNDS: usize = 4;
/// The products that scaling takes.
pub const SCALING_PRODUCTS: usize = ROUNDS * PROBE_COUNT;
/// The standard deviation of the logarithm of a product's entries from which units pay. Chance alone gives up to 1.1.
const LEAST_SPREAD: f64 = 1.3;
/// Rows within this factor of the typical one count as equal to it.
const SAME_SCALE: f64 = 1.5;
/// The greatest unit and the inverse of the least, which keeps the stored pairs in the range of f32.
const GREATEST_UNIT: f64 = 1e8;

#[derive(Clone, Copy)]
pub struct Scaling {
    pub units: Vector,
    /// About the diagonal of the Hessian in those units.
    pub curvature: f64,
}

/// The unit of a variable whose scale is less than the typical one by `ratio`. Up to a factor `same`, it is 1.
pub fn unit(ratio: Value<'_>, same: f64) -> Value<'_> {
    (ratio / ratio.clamp(1.0 / same, same)).apply(Unary::Sqrt).clamp(1.0 / GREATEST_UNIT, GREATEST_UNIT)
}

/// The Hessian's product with random signs.
pub struct RandomProduct {
    hessian: HessianProduct,
    signs: Vector,
}

impl RandomProduct {
    /// On the CPU, a difference of gradients gives a product with nothing to compile. f32 is too coarse for one.
    pub fn new(backend: &mut dyn Backend, setting: Setting) -> Result<Self> {
        let exact = if setting.on_cpu { None } else { setting.derivatives.hessian_product() };
        Ok(Self { hessian: HessianProduct::new(backend, exact)?, signs: backend.vector()? })
    }

    /// The signs, which the caller may change before it multiplies.
    pub fn draw(&self, backend: &mut dyn Backend) -> Result<Vector> {
        let mut generator = fastrand::Rng::with_seed(0);
        let values: Vec<_> = (0..backend.len()).map(|_| if generator.bool() { 1.0 } else { -1.0 }).collect();
        backend.write(self.signs, &values).map(|()| self.signs)
    }

    pub fn multiply(&self, backend: &mut dyn Backend, state: &mut State) -> Result<Vector> {
        self.hessian.times(backend, state, self.signs)
    }
}

/// Finds units by equilibration, at any number of points.
pub struct Scaler {
    first_look: RandomProduct,
    /// Made once the variables are seen to differ.
    equilibrator: Option<Equilibrator>,
}

struct Equilibrator {
    hessian: HessianProduct,
    equilibration: Equilibration,
    set_units: Pass,
    vectors: [Vector; 2],
}

impl Scaler {
    pub fn new(backend: &mut dyn Backend, setting: Setting) -> Result<Self> {
        Ok(Self { first_look: RandomProduct::new(backend, setting)?, equilibrator: None })
    }

    /// `None` if the variables have much the same scale as they are. `curvature` stands for any that is not found.
    pub fn find(
        &mut self,
        backend: &mut dyn Backend,
        state: &mut State,
        setting: Setting,
        mut curvature: f64,
    ) -> Result<Option<Scaling>> {
        if self.equilibrator.is_none() && self.spread(backend, state)? < LEAST_SPREAD {
            return Ok(None);
        }
        let Equilibrator { hessian, equilibration, set_units, vectors: [scale, units] } =
            made(&mut self.equilibrator, || Equilibrator::new(backend, setting))?;
        backend.write(*scale, &vec![curvature; backend.len()])?;
        for _ in 0..ROUNDS {
            curvature = equilibration.rescale(backend, state, hessian, *scale, [self.first_look.signs, *units])?;
        }
        let [] = set_units.run(backend, state.current, &[*scale, *units], &[curvature])?;
        Ok(Some(Scaling { units: *units, curvature }))
    }

    /// How much the rows of the Hessian differ, by its product with random signs.
    fn spread(&self, backend: &mut dyn Backend, state: &mut State) -> Result<f64> {
        self.first_look.draw(backend)?;
        let product = self.first_look.multiply(backend, state)?;
        let mut values = vec![0.0; backend.len()];
        backend.read(product, &mut values)?;
        values.retain(|value| value.is_normal());
        values.iter_mut().for_each(|value| *value = value.abs().ln());
        let count = values.len().max(1) as f64;
        let mean = values.iter().sum::<f64>() / count;
        Ok((values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / count).sqrt())
    }
}

impl Equilibrator {
    fn new(backend: &mut dyn Backend, setting: Setting) -> Result<Self> {
        let set_units = Pass::new(backend, |kernel, coordinate| {
            let [scale, units] = kernel.vectors();
            let [typical] = kernel.scalars();
            kernel.set(units, unit(coordinate.is_fixed().select(1.0, typical / scale), SAME_SCALE));
        })?;
        Ok(Self {
            hessian: HessianProduct::new(backend, setting.derivatives.hessian_product())?,
            equilibration: Equilibration::new(backend, false)?,
            set_units,
            vectors: vectors(backend)?,
        })
    }
}
