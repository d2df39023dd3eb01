//! An open device, which makes buffers and pipelines. Every failure of it is an error, and none a panic.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard, Once, OnceLock, PoisonError};

use rustc_hash::FxHashMap;
use wgpu::{Buffer, BufferUsages, ComputePipeline, ErrorFilter, Features};

use super::adapter::{self, Adapter};
use super::driver;
use super::float::Float;
use super::shader::{SUBMISSION_COST, Shader, Target};
use crate::error::{Error, Result};

/// Keeps byte offsets within a page inside an i32, which some drivers use for them.
const MAX_PAGE_BYTES: u64 = 1 << 30;

/// A long-lived process may solve any number of different models, so the cache starts afresh at this size.
const MAX_CACHED_PIPELINES: usize = 2048;

/// A binding must hold one entry of the largest type that a shader reads, `vec4<f64>`, even if it is never read.
pub(super) const MIN_BUFFER_BYTES: usize = 32;

/// GL rounds the size of a uniform block up to a multiple of this.
const UNIFORM_ALIGNMENT: usize = 16;

/// The process's device.
static OPEN: Mutex<Option<Gpu>> = Mutex::new(None);

/// A handle to a device. Clones share it.
#[derive(Clone)]
pub struct Gpu(Arc<Shared>);

struct Shared {
    adapter: Adapter,
    device: wgpu::Device,
    queue: wgpu::Queue,
    /// Whether its buffers take the host's memory.
    is_integrated: bool,
    submission_cost: usize,
    /// Why the device can no longer be used.
    loss: Arc<OnceLock<String>>,
    pipelines: Mutex<FxHashMap<String, ComputePipeline>>,
    requests: Mutex<Requests>,
    /// How many submissions run, and how many after them are silently dropped.
    #[cfg(test)]
    fault: Mutex<[usize; 2]>,
}

/// What all users of a device have asked of it, apart from dispatches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Requests {
    /// This includes those that were found in the cache.
    pub shaders: usize,
    pub buffers: usize,
    pub submissions: usize,
    pub bytes_uploaded: usize,
}

/// Locks a mutex whose contents stay valid through a panic.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Gpu {
    /// The process's device, on the best adapter. It is opened on first use, and again after a loss.
    pub fn open(allow_software: bool) -> Result<Option<Self>> {
        static ONLY_SOFTWARE: OnceLock<()> = OnceLock::new();
        if !allow_software && ONLY_SOFTWARE.get().is_some() {
            return Ok(None);
        }
        driver::check_process()?;
        let mut open = lock(&OPEN);
        open.take_if(|gpu| gpu.0.loss.get().is_some());
        if open.is_none() {
            driver::check_room()?;
            let best = adapter::best();
            if best.as_ref().is_none_or(adapter::is_software) {
                ONLY_SOFTWARE.get_or_init(|| ());
            }
            let allowed = best.filter(|adapter| allow_software || !adapter::is_software(adapter));
            *open = allowed.map(|adapter| Self::on(&adapter, adapter.features(), adapter.limits())).transpose()?;
        }
        Ok(open.clone().filter(|gpu| allow_software || !gpu.adapter().is_software))
    }

    /// Opens each adapter in turn, and makes it the process's device until the next.
    pub fn open_each() -> impl Iterator<Item = (Adapter, Result<Self>)> {
        adapter::all().into_iter().map(|adapter| {
            let gpu = Self::on(&adapter, adapter.features(), adapter.limits());
            *lock(&OPEN) = gpu.clone().ok();
            (adapter::describe(&adapter), gpu)
        })
    }

    /// A new device that is held to these limits, and uses no more than these features.
    pub(super) fn on(adapter: &wgpu::Adapter, features: Features, limits: wgpu::Limits) -> Result<Self> {
        let features = features & (adapter::F64_FEATURES | Features::SUBGROUP | Features::TIMESTAMP_QUERY);
        let description = Adapter::new(&adapter.get_info(), features, &limits);
        let request = wgpu::DeviceDescriptor { required_features: features, required_limits: limits, ..<_>::default() };
        let (device, queue) = pollster::block_on(adapter.request_device(&request))
            .map_err(|error| Error::device(format!("cannot open the GPU \"{}\": {error}", description.name)))?;
        let loss = Arc::new(OnceLock::new());
        let on_loss = Arc::clone(&loss);
        let on_error = Arc::clone(&loss);
        device.set_device_lost_callback(move |reason, message| {
            on_loss.get_or_init(|| if message.is_empty() { format!("{reason:?}").to_lowercase() } else { message });
        });
        // The default handler panics.
        device.on_uncaptured_error(Arc::new(move |error: wgpu::Error| {
            on_error.get_or_init(|| error.to_string());
        }));
        Ok(Self(Arc::new(Shared {
            adapter: description,
            device,
            queue,
            is_integrated: adapter.get_info().device_type != wgpu::DeviceType::DiscreteGpu,
            submission_cost: SUBMISSION_COST,
            loss,
            pipelines: Mutex::default(),
            requests: Mutex::default(),
            #[cfg(test)]
            fault: Mutex::default(),
        })))
    }

    pub fn adapter(&self) -> &Adapter {
        &self.0.adapter
    }

    pub(super) fn device(&self) -> &wgpu::Device {
        &self.0.device
    }

    pub(super) fn queue(&self) -> &wgpu::Queue {
        &self.0.queue
    }

    pub(super) fn submit(&self, encoder: wgpu::CommandEncoder) -> Option<wgpu::SubmissionIndex> {
        self.count(|requests| requests.submissions += 1);
        #[cfg(test)]
        match &mut *lock(&self.0.fault) {
            [0, 0] => {}
            [0, dropped] => {
                *dropped -= 1;
                return self.queue().submit([]);
            }
            [sound, _] => *sound -= 1,
        }
        self.queue().submit([encoder.finish()])
    }

    pub(super) fn count(&self, change: impl FnOnce(&mut Requests)) {
        change(&mut lock(&self.0.requests));
    }

    pub(super) fn submission_cost(&self) -> usize {
        self.0.submission_cost
    }

    /// Refuses so many more bytes if they would come out of the host's memory, and it lacks them. A card's own memory
    /// is left to wgpu's budget.
    pub fn require(&self, byte_len: u64) -> Result<()> {
        if self.0.is_integrated { crate::memory::require(byte_len) } else { Ok(()) }
    }

    /// Whether both are handles to one device.
    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// What shaders for this device may assume.
    pub fn target(&self, float: Float) -> Result<Target> {
        let adapter = self.adapter();
        if float == Float::F64 && !adapter.has_f64 {
            return Err(Error::device(format!("the GPU \"{}\" has no f64 through {}", adapter.name, adapter.backend)));
        }
        let page_bytes = 1 << adapter.max_buffer_bytes.min(adapter.max_binding_bytes).min(MAX_PAGE_BYTES).ilog2();
        Ok(Target {
            float,
            subgroups: adapter.has_subgroups,
            page_bytes,
            bindings: adapter.max_bindings as usize,
            submission_cost: self.0.submission_cost,
        })
    }

    /// Runs calls to wgpu, and turns their errors and the loss of the device into an error.
    pub(super) fn guarded<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.check_not_lost()?;
        let filters = [ErrorFilter::Internal, ErrorFilter::Validation, ErrorFilter::OutOfMemory];
        let scopes = filters.map(|filter| self.device().push_error_scope(filter));
        // wgpu panics if the device is lost during a wait.
        let outcome = catch_unwind(AssertUnwindSafe(work));
        let errors: Vec<_> = scopes.into_iter().rev().filter_map(|scope| pollster::block_on(scope.pop())).collect();
        let outcome = outcome.unwrap_or_else(|panic| {
            let reason = panic.downcast_ref::<String>().map_or("the driver failed", String::as_str);
            Err(self.lose(reason))
        });
        self.check_not_lost()?;
        match errors.first() {
            Some(wgpu::Error::OutOfMemory { .. }) => Err(Error::device("the GPU is out of memory")),
            Some(error) => Err(Error::device(format!("the GPU refused the work: {error}"))),
            None => outcome,
        }
    }

    /// Gives the device up, and returns the error that every later call gets.
    pub(super) fn lose(&self, reason: &str) -> Error {
        Error::device(format!("the GPU was lost: {}", self.0.loss.get_or_init(|| reason.into())))
    }

    pub fn is_lost(&self) -> bool {
        self.check_not_lost().is_err()
    }

    fn check_not_lost(&self) -> Result<()> {
        driver::check_process()?;
        self.0.loss.get().map_or(Ok(()), |reason| Err(self.lose(reason)))
    }

    /// A buffer of zeros.
    pub(super) fn buffer(&self, byte_len: usize, usage: BufferUsages) -> Result<Buffer> {
        let size = byte_len.max(MIN_BUFFER_BYTES) as u64;
        self.require(size)?;
        self.count(|requests| requests.buffers += 1);
        let descriptor = wgpu::BufferDescriptor { label: None, size, usage, mapped_at_creation: false };
        self.guarded(|| Ok(self.device().create_buffer(&descriptor)))
    }

    /// A buffer of zeros that shaders bind.
    pub fn storage(&self, byte_len: usize) -> Result<Buffer> {
        let limit = self.adapter().max_binding_bytes.min(self.adapter().max_buffer_bytes);
        if byte_len as u64 > limit {
            return Err(Error::device(format!("a buffer of {byte_len} bytes is past the GPU's limit of {limit}")));
        }
        self.buffer(byte_len, BufferUsages::STORAGE | BufferUsages::COPY_SRC | BufferUsages::COPY_DST)
    }

    pub fn uniform(&self, byte_len: usize) -> Result<Buffer> {
        self.buffer(byte_len.next_multiple_of(UNIFORM_ALIGNMENT), BufferUsages::UNIFORM | BufferUsages::COPY_DST)
    }

    /// Compiles a shader, or finds it in the cache.
    pub fn compile(&self, shader: &Shader) -> Result<Pipeline> {
        self.count(|requests| requests.shaders += 1);
        let cached = lock(&self.0.pipelines).get(&shader.source).cloned();
        if cached.is_none()
            && let Some(folder) = std::env::var_os("BOXMIN_DUMP_SHADERS").filter(|folder| !folder.is_empty())
            && let Err(error) = shader.dump(folder.as_ref())
        {
            static WARNING: Once = Once::new();
            WARNING.call_once(|| log::warn!("cannot write the shaders to {}: {error}", folder.display()));
        }
        // wgpu leaves the reason out of a parsing error.
        let explain = |error| match naga::front::wgsl::parse_str(&shader.source) {
            Ok(_) => error,
            Err(reason) => Error::device(format!("a shader is invalid: {}", reason.emit_to_string(&shader.source))),
        };
        let inner = cached.map_or_else(|| self.guarded(|| Ok(self.create_pipeline(shader))).map_err(explain), Ok)?;
        let mut pipelines = lock(&self.0.pipelines);
        if pipelines.len() >= MAX_CACHED_PIPELINES {
            pipelines.clear();
        }
        pipelines.insert(shader.source.clone(), inner.clone());
        Ok(Pipeline { name: shader.name.as_str().into(), inner })
    }

    fn create_pipeline(&self, shader: &Shader) -> ComputePipeline {
        let label = Some(shader.name.as_str());
        let descriptor =
            wgpu::ShaderModuleDescriptor { label, source: wgpu::ShaderSource::Wgsl((&shader.source).into()) };
        // The counter that wgpu adds to a loop hinders unrolling, without which arrays cannot stay in registers.
        let checks = wgpu::ShaderRuntimeChecks {
            force_loop_bounding: !shader.loops_end,
            ..wgpu::ShaderRuntimeChecks::checked()
        };
        // SAFETY: the one check that is left out guards against endless loops, and only where there are none.
        let module = unsafe { self.device().create_shader_module_trusted(descriptor, checks) };
        self.device().create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label,
            layout: None,
            module: &module,
            entry_point: None,
            compilation_options: wgpu::PipelineCompilationOptions {
                zero_initialize_workgroup_memory: false,
                ..<_>::default()
            },
            cache: None,
        })
    }
}

/// A compiled shader, with the name that it is timed under.
#[derive(Clone)]
pub struct Pipeline {
    pub name: Arc<str>,
    pub inner: ComputePipeline,
}

#[cfg(test)]
impl Gpu {
    /// A device that no other test shares.
    pub fn open_private() -> Self {
        Self::open_with(Features::all(), |limits| limits)
    }

    /// A private device with WebGPU's default limits.
    pub fn open_with_default_limits() -> Self {
        Self::open_with(Features::all(), |_| wgpu::Limits::defaults())
    }

    /// A private device with no subgroups, on which 10,000 variables already need split arrays and folded dispatches.
    pub fn open_with_small_limits() -> Self {
        Self::open_with(!Features::SUBGROUP, |_| wgpu::Limits {
            max_storage_buffer_binding_size: 1 << 15,
            max_buffer_size: 1 << 15,
            max_compute_workgroups_per_dimension: 31,
            ..wgpu::Limits::defaults()
        })
    }

    /// A private device with no f64, like most laptops'.
    pub fn open_without_f64() -> Self {
        Self::open_with(!adapter::F64_FEATURES, |limits| limits)
    }

    /// A private device whose watchdog allows so little work in a submission.
    pub fn open_with_submission_cost(cost: usize) -> Self {
        let mut gpu = Self::open_private();
        Arc::get_mut(&mut gpu.0).unwrap().submission_cost = cost;
        gpu
    }

    fn open_with(features: Features, limits: impl FnOnce(wgpu::Limits) -> wgpu::Limits) -> Self {
        let adapter = adapter::best().expect("the GPU tests need an adapter, such as Mesa's software Vulkan");
        Self::on(&adapter, adapter.features() & features, limits(adapter.limits())).unwrap()
    }

    /// The requests since this was last called.
    pub fn take_requests(&self) -> Requests {
        std::mem::take(&mut lock(&self.0.requests))
    }

    /// After `sound` more submissions, drops `count` of them and reports them complete, as Metal does after a fault.
    pub fn drop_work(&self, sound: usize, count: usize) {
        *lock(&self.0.fault) = [sound, count];
    }

    /// Loses the device, as a driver reset would.
    pub fn destroy(&self) {
        self.device().destroy();
    }
}
