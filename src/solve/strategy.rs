//! The one place where a problem's structure and the options decide its device and its methods.

use crate::bounded::Placement;
use crate::constrained::{ConstrainedSolver, Factorization};
use crate::error::{Error, Result};
use crate::gpu::{Candidate, Gpu};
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
    /// So many solves that each fit in a SIMD lane or a thread, with the work of an evaluation in each.
    Small {
        solves: usize,
        cost: usize,
    },
}

pub struct Strategy {
    /// The GPU that was asked for. With `None`, the solve starts on the CPU.
    pub gpu: Option<Gpu>,
    /// For the device `auto`, if the problem is large enough that a GPU is worth trying.
    pub candidate: Option<Candidate>,
    /// Those that may run, the main one first. `Auto` leaves the box methods to take turns (see `method/auto.rs`).
    pub methods: Vec<Method>,
}

impl Strategy {
    pub fn placement(&self) -> Placement {
        let either = || self.candidate.clone().map_or(Placement::Cpu, Placement::Either);
        self.gpu.clone().map_or_else(either, Placement::Gpu)
    }
}

pub fn choose(structure: Structure, options: &Options) -> Result<Strategy> {
    let mut methods = vec![options.method];
    // The work of an iteration, in variables of a large problem.
    let size = match structure {
        Structure::Closure if options.device == Device::Gpu => {
            return Err(Error::options("a closure runs on the CPU; for a GPU, write a model or a WGSL function"));
        }
        Structure::Closure => return Ok(Strategy { gpu: None, candidate: None, methods }),
        Structure::Wgsl => {
            let needed = || Error::device("a WGSL objective needs a GPU; the device gpu takes a software adapter");
            let gpu = named_gpu(options)?.or_else(|| candidate(options, usize::MAX)?.open()).ok_or_else(needed)?;
            return Ok(Strategy { gpu: Some(gpu), candidate: None, methods });
        }
        Structure::Bounded { variable_count } => variable_count,
        Structure::Constrained { variable_count, solver } => {
            methods = constrained_methods(solver, options)?;
            // Where Newton steps are affordable, they beat any GPU.
            if methods[0] == Method::AugmentedLagrangian { variable_count } else { 0 }
        }
        Structure::Small { solves, cost } => solves.saturating_mul(cost) / VARIABLE_COST,
    };
    let mut gpu = named_gpu(options)?;
    let mut candidate = candidate(options, size).filter(|_| gpu.is_none());
    // Only a GPU has f32, so there is nothing to compare it with.
    if options.precision == Precision::F32 {
        gpu = gpu.or_else(|| candidate.take()?.open());
        if gpu.is_none() {
            log::warn!("the precision f32 is for a GPU; this solve runs on the CPU, in f64");
        }
    }
    Ok(Strategy { gpu, candidate, methods })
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
    /// The same for the GPU that `auto` tries beside the CPU, whatever the size of the problem.
    pub static OWN_CANDIDATE: std::cell::RefCell<Option<Gpu>> = const { std::cell::RefCell::new(None) };
}

fn candidate(options: &Options, size: usize) -> Option<Candidate> {
    #[cfg(test)]
    if let own @ Some(_) = OWN_CANDIDATE.with_borrow(Clone::clone) {
        return Some(Candidate { needs_f64: false, own });
    }
    (options.device == Device::Auto && size >= GPU_WORTHY).then(|| Candidate::new(options.precision == Precision::F64))
}

fn named_gpu(options: &Options) -> Result<Option<Gpu>> {
    #[cfg(test)]
    if let Some(gpu) = OWN_GPU.with_borrow(Clone::clone) {
        return Ok(Some(gpu));
    }
    if options.device != Device::Gpu {
        return Ok(None);
    }
    let missing = || Error::device("no GPU adapter was found; `boxmin devices` lists what there is");
    let gpu = Gpu::open(true)?.ok_or_else(missing)?;
    let name = &gpu.adapter().name;
    if options.precision == Precision::F64 && !gpu.adapter().has_f64 {
        return Err(Error::device(format!("{name} has no f64; the precision auto reaches f64 answers without it")));
    }
    if gpu.adapter().is_software {
        // A batch comes here for each instance.
        static WARNING: std::sync::Once = std::sync::Once::new();
        WARNING.call_once(|| log::warn!("{name} is a software adapter: it gives a GPU's results, but not its speed"));
    }
    Ok(Some(gpu))
}
