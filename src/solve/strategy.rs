//! The one place where a problem's structure and the options decide its device and its methods.

use crate::constrained::{ConstrainedSolver, Factorization};
use crate::derivatives::SmallModel;
use crate::error::{Error, Result};
use crate::gpu::Gpu;
use crate::options::{Device, Method, Options, Precision};

/// Below this many variables the CPU finishes an iteration before a GPU has answered.
const GPU_WORTHY: usize = 100_000;
/// One variable of a large problem, over its whole solve, is as much work as so many operations in each of the dozen
/// evaluations of a small one.
const VARIABLE_COST: usize = 2000;
/// The multiplications in a factorisation from which the augmented Lagrangian is tried first.
const COSTLY: f64 = 5e9;

pub enum Structure<'a> {
    Closure,
    Wgsl,
    /// A model with bounds alone.
    Bounded {
        variable_count: usize,
    },
    Constrained {
        variable_count: usize,
        solver: &'a mut ConstrainedSolver,
    },
    /// So many solves of a model whose instances each fit in a SIMD lane.
    Small {
        model: &'a SmallModel,
        solves: usize,
    },
}

pub struct Strategy {
    /// `None` for the CPU.
    pub gpu: Option<Gpu>,
    /// Those that may run, the main one first. `Auto` leaves the box methods to take turns (see `method/auto.rs`).
    pub methods: Vec<Method>,
}

pub fn choose(structure: Structure, options: &Options) -> Result<Strategy> {
    let mut methods = vec![options.method];
    // The work of an iteration, in variables of a large problem.
    let size = match structure {
        Structure::Closure if options.device == Device::Gpu => {
            return Err(Error::options("a closure runs on the CPU; for a GPU, write a model or a WGSL function"));
        }
        Structure::Closure => return Ok(Strategy { gpu: None, methods }),
        Structure::Wgsl => {
            let needed = || Error::device("a WGSL objective needs a GPU; the device gpu takes a software adapter");
            return Ok(Strategy { gpu: Some(open_gpu(options, usize::MAX)?.ok_or_else(needed)?), methods });
        }
        Structure::Bounded { variable_count } => variable_count,
        Structure::Constrained { variable_count, solver } => {
            methods = constrained_methods(solver, options)?;
            // Where Newton steps are affordable, they beat any GPU.
            if methods[0] == Method::AugmentedLagrangian { variable_count } else { 0 }
        }
        Structure::Small { model, solves } => {
            methods = vec![if model.is_squares { Method::Lm } else { Method::Newton }];
            solves.saturating_mul(model.cost()) / VARIABLE_COST
        }
    };
    Ok(Strategy { gpu: open_gpu(options, size)?, methods })
}

/// Whether the options let the instances of a small model be solved whole, each in a lane.
pub fn allows_lanes(model: &SmallModel, options: &Options) -> bool {
    options.method == Method::Auto || (options.method == Method::Lm && model.is_squares)
}

fn constrained_methods(solver: &mut ConstrainedSolver, options: &Options) -> Result<Vec<Method>> {
    let method = options.method;
    let wants_gpu = options.device == Device::Gpu;
    if matches!(method, Method::Wsm | Method::InteriorPoint) {
        if wants_gpu {
            return Err(Error::options(format!("the method {method} runs on the CPU; penalty runs on either device")));
        }
        return match solver.factorization()? {
            Some(Factorization { has_hessian, .. }) if has_hessian || method == Method::Wsm => Ok(vec![method]),
            _ => {
                Err(Error::options(format!("the problem is too large and dense for the method {method}; use penalty")))
            }
        };
    }
    // A precision that is given by name keeps the whole solve on the GPU.
    let may_factorize =
        matches!(method, Method::Auto | Method::Penalty) && (!wants_gpu || options.precision == Precision::Auto);
    let factorization = if may_factorize { solver.factorization()? } else { None };
    let Some(Factorization { has_hessian: true, work }) = factorization else {
        return Ok(vec![Method::AugmentedLagrangian]);
    };
    let first = (wants_gpu || work > COSTLY).then_some(Method::AugmentedLagrangian);
    let last = (method == Method::Auto).then_some(Method::Wsm);
    Ok(first.into_iter().chain([Method::InteriorPoint]).chain(last).collect())
}

#[cfg(test)]
thread_local! {
    /// Takes the place of the shared GPU, for the solves of one test.
    pub static OWN_GPU: std::cell::RefCell<Option<Gpu>> = const { std::cell::RefCell::new(None) };
}

fn open_gpu(options: &Options, size: usize) -> Result<Option<Gpu>> {
    #[cfg(test)]
    if let Some(gpu) = OWN_GPU.with_borrow(Clone::clone) {
        return Ok(Some(gpu));
    }
    let lacks_f64 = |gpu: &Gpu| options.precision == Precision::F64 && !gpu.adapter().has_f64;
    let gpu = match options.device {
        Device::Cpu => None,
        Device::Auto if size < GPU_WORTHY => None,
        Device::Auto => Gpu::open(false).unwrap_or_else(|error| {
            log::warn!("{error}; solving on the CPU");
            None
        }),
        Device::Gpu => {
            let missing = || Error::device("no GPU adapter was found; `boxmin devices` lists what there is");
            let gpu = Gpu::open(true)?.ok_or_else(missing)?;
            let name = &gpu.adapter().name;
            if lacks_f64(&gpu) {
                return Err(Error::device(format!("{name} has no f64; the precision auto finishes on the CPU")));
            }
            if gpu.adapter().is_software {
                // A batch comes here for each instance.
                static WARNING: std::sync::Once = std::sync::Once::new();
                WARNING.call_once(|| {
                    log::warn!("{name} is a software adapter: it gives a GPU's results, but not its speed")
                });
            }
            Some(gpu)
        }
    };
    let gpu = gpu.filter(|gpu| !lacks_f64(gpu));
    if gpu.is_none() && options.precision == Precision::F32 {
        log::warn!("the precision f32 is for a GPU; this solve runs on the CPU, in f64");
    }
    Ok(gpu)
}
