//! The conjugate gradients of a large check, on a GPU that is at the checker's point.
//!
//! They would otherwise be most of what a long solve leaves to the CPU. The gradient and the equations are the CPU's
//! own, in f64, and so is every value that is compared. Only the direction is found on the GPU.

use crate::backend::{Backend, State, Vector, vectors};
use crate::cpu::CpuBackend;
use crate::derivatives::Derivatives;
use crate::error::Result;
use crate::linalg::{ConjugateGradients, Equilibration, HessianProduct, NewtonSystem, Truncation, largest};

/// A greater shift holds its variable still in any case, and may not fit f32.
const MAX_SHIFT: f64 = 1e30;

pub struct GpuProducts<'a> {
    backend: &'a mut dyn Backend,
    state: &'a mut State,
    hessian: HessianProduct,
    cg: ConjugateGradients,
    /// The GPU's copies of the check's vectors, and of the right-hand side.
    system: NewtonSystem,
    gradient: Vector,
}

impl<'a> GpuProducts<'a> {
    pub fn new(backend: &'a mut dyn Backend, state: &'a mut State, derivatives: &Derivatives) -> Result<Self> {
        let hessian = HessianProduct::new(backend, derivatives.hessian_product())?;
        let cg = ConjugateGradients::new(backend)?;
        let [scale, shift, direction, gradient] = vectors(backend)?;
        Ok(Self {
            backend,
            state,
            hessian,
            cg,
            system: NewtonSystem { scale, shift, direction, typical: 1.0 },
            gradient,
        })
    }

    /// Sets the scales of the CPU's `system` by so many rounds of equilibration.
    pub fn rescale(&mut self, cpu: &mut CpuBackend, system: &mut NewtonSystem, rounds: usize) -> Result<()> {
        let Self { backend, state, hessian, cg, system: own, .. } = self;
        backend.write(own.scale, cpu.values(system.scale))?;
        let equilibration = Equilibration::new(*backend, true)?;
        for _ in 0..rounds {
            system.typical = equilibration.rescale(*backend, state, hessian, own.scale, cg.vectors)?;
        }
        backend.read(own.scale, cpu.values_mut(system.scale))
    }

    /// Sets the direction of the CPU's `system`. False if the products met no positive curvature, as they also do where
    /// the Hessian is out of f32's range. The CPU then has to look for itself.
    pub fn solve(
        &mut self,
        cpu: &mut CpuBackend,
        (system, gradient): (NewtonSystem, Vector),
        truncation: Truncation,
    ) -> Result<bool> {
        let Self { backend, state, hessian, cg, .. } = self;
        let own = NewtonSystem { typical: system.typical, ..self.system };
        let shift = cpu.values(system.shift);
        let free = cpu.values(gradient).iter().zip(shift).map(|(&slope, &shift)| if shift < 0.0 { 0.0 } else { slope });
        // With this as its unit, no gradient is too small for f32.
        let size = largest(free.clone());
        if !size.is_normal() {
            return Ok(false);
        }
        backend.write(self.gradient, &free.map(|slope| slope / size).collect::<Vec<_>>())?;
        backend.write(own.shift, &shift.iter().map(|shift| shift.min(MAX_SHIFT)).collect::<Vec<_>>())?;
        backend.write(own.scale, cpu.values(system.scale))?;
        let end = cg.solve(*backend, state, hessian, None, (own, self.gradient), truncation)?;
        let direction = cpu.values_mut(system.direction);
        backend.read(own.direction, direction)?;
        direction.iter_mut().for_each(|entry| *entry *= size);
        // A product that is not a number ends them early, with a residual that says nothing.
        Ok(end.is_some_and(|end| end.products > 0 && !end.is_indefinite && end.is_finite))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cpu;
    use crate::gpu::{self, Float, Gpu, GpuBackend};

    /// The direction for a tiny gradient, where the Hessian is `curvature` times 2, 4, 6 and so on.
    fn direction(curvature: f64) -> Option<Vec<f64>> {
        let text = format!("var x {{1..9}}; minimize f: sum {{i in 1..9}} {curvature:e} * i * x[i]^2;");
        let derivatives = Derivatives::new(crate::Model::parse(&text).unwrap().lower(&[]).unwrap().program);
        let objective = derivatives.gradient().unwrap();
        let [lower, upper] = [-1.0, 1.0].map(|bound| std::sync::Arc::new(vec![bound; 9]));
        let cpu = &mut CpuBackend::new(cpu::Objective::Routine(objective), &lower, &upper).unwrap();
        let gpu = Gpu::open(true).unwrap().unwrap();
        let backend =
            &mut GpuBackend::new(&gpu, Float::F32, gpu::Objective::Routine(objective), &lower, &upper).unwrap();
        let state = &mut State::new(backend, None).unwrap();
        let [scale, shift, direction, gradient] = vectors(cpu).unwrap();
        cpu.values_mut(scale).fill(1.0);
        cpu.values_mut(shift)[..2].copy_from_slice(&[-1.0, 1e300]);
        cpu.values_mut(gradient).fill(1e-60);
        let mut system = NewtonSystem { scale, shift, direction, typical: 1.0 };
        let mut products = GpuProducts::new(backend, state, &derivatives).unwrap();
        products.rescale(cpu, &mut system, 2).unwrap();
        let is_solved = products.solve(cpu, (system, gradient), Truncation { forcing: 1e-5, products: 20 }).unwrap();
        is_solved.then(|| cpu.values(direction).to_vec())
    }

    #[test]
    fn the_gpu_gives_the_newton_step_or_leaves_it_to_the_cpu() {
        let found = direction(1.0).unwrap();
        assert!(found[0] == 0.0 && found[1].abs() < 1e-80, "{found:?}");
        assert!((2..9).all(|i| (found[i] * 2e60 * (i + 1) as f64 + 1.0).abs() < 1e-3), "{found:?}");
        assert_eq!([direction(-1.0), direction(1e-60)], [None, None]);
    }
}
