//! The back ends that stay on a GPU between the solves of one problem.

use crate::backend::State;
use crate::bounds::Bounds;
use crate::error::Result;
use crate::gpu::{self, Float, Gpu, GpuBackend};

/// A back end that takes more bytes than this does not share the device with one of the other precision.
const MAX_SHARED_BYTES: u64 = 256 << 20;

pub struct Resident {
    pub backend: GpuBackend,
    float: Float,
    /// Those that the device has.
    bounds: Bounds,
    byte_len: u64,
}

#[derive(Default)]
pub struct Residents(Vec<Resident>);

impl Residents {
    /// A back end with these bounds and the objective's present inputs. It is kept again only if it is given back.
    pub fn take(
        &mut self,
        gpu: &Gpu,
        float: Float,
        objective: gpu::Objective,
        bounds: &Bounds,
        history: usize,
    ) -> Result<Resident> {
        self.0.retain(|kept| {
            kept.backend.gpu().is_same(gpu) && (kept.float == float || kept.byte_len <= MAX_SHARED_BYTES)
        });
        let Some(position) = self.0.iter().position(|kept| kept.float == float) else {
            return Resident::new(gpu, float, objective, bounds, history);
        };
        let mut resident = self.0.swap_remove(position);
        resident.backend.recycle_vectors()?;
        if !resident.bounds.is_shared_with(bounds) {
            resident.backend.set_bounds(&bounds.lower, &bounds.upper)?;
            resident.bounds = bounds.clone();
        }
        if let gpu::Objective::Routine(routine) = objective {
            resident.backend.set_inputs(&routine.graph)?;
        }
        Ok(resident)
    }

    pub fn give_back(&mut self, resident: Resident) {
        self.0.push(resident);
    }
}

impl Resident {
    fn new(gpu: &Gpu, float: Float, objective: gpu::Objective, bounds: &Bounds, history: usize) -> Result<Self> {
        let byte_len = gpu::bytes_needed(float, objective, bounds.len(), State::VECTOR_COUNT, history + 1);
        log::info!("solving on {} in {float:?}, with about {} MiB", gpu.adapter().name, byte_len >> 20);
        gpu.require(byte_len)?;
        let mut backend = GpuBackend::new(gpu, float, objective, &bounds.lower, &bounds.upper)?;
        if std::env::var_os("BOXMIN_TIME_KERNELS").is_some() {
            backend.time_kernels()?;
        }
        Ok(Self { backend, float, bounds: bounds.clone(), byte_len })
    }
}
