//! Finds the adapters of this machine, and ranks them.

use wgpu::{Backends, DeviceType, Features, InstanceFlags};

use super::driver;
use super::shader::WORKGROUP;

/// The most storage buffers that a fixed kernel binds, which is WebGPU's default limit.
const NEEDED_BINDINGS: u32 = 8;

/// `workgroup_subgroups.wgsl` has room for the results of subgroups of this size.
const MIN_SUBGROUP_SIZE: u32 = 4;

/// A buffer that takes the device past this share of its memory budget is refused. Vulkan and Direct3D would page it.
const MEMORY_BUDGET_PERCENT: u8 = 95;

/// A shader reaches the bits of an f64 only through a u64.
pub(super) const F64_FEATURES: Features = Features::SHADER_F64.union(Features::SHADER_INT64);

/// A GPU, or a program that stands in for one, as reached through one graphics interface.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Adapter {
    /// The name that the driver gives. The environment variable `WGPU_ADAPTER_NAME` selects by a part of it.
    pub name: String,
    /// `vulkan`, `metal`, `dx12` or `gl`. The environment variable `WGPU_BACKEND` selects by it.
    pub backend: String,
    /// Whether the shaders run on the CPU, which is far slower than boxmin's own CPU code.
    pub is_software: bool,
    /// Whether shaders can work in f64.
    pub has_f64: bool,
    /// Whether reductions use subgroup operations.
    pub has_subgroups: bool,
    /// Whether kernels can be timed.
    pub has_timestamps: bool,
    /// The size of the largest buffer. Larger arrays are split.
    pub max_buffer_bytes: u64,
    /// The most of a buffer that a shader can bind at once. Larger arrays are split.
    pub max_binding_bytes: u64,
    /// How many storage buffers a shader can bind.
    pub max_bindings: u32,
}

impl Adapter {
    pub(super) fn new(info: &wgpu::AdapterInfo, features: Features, limits: &wgpu::Limits) -> Self {
        Self {
            name: info.name.clone(),
            backend: info.backend.to_string(),
            is_software: info.device_type == DeviceType::Cpu,
            has_f64: features.contains(F64_FEATURES),
            has_subgroups: features.contains(Features::SUBGROUP) && info.subgroup_min_size >= MIN_SUBGROUP_SIZE,
            has_timestamps: features.contains(Features::TIMESTAMP_QUERY),
            max_buffer_bytes: limits.max_buffer_size,
            max_binding_bytes: limits.max_storage_buffer_binding_size,
            max_bindings: limits.max_storage_buffers_per_shader_stage,
        }
    }
}

/// The adapters that can run boxmin's shaders, best first. With no driver the list is empty.
///
/// ```
/// for adapter in boxmin::adapters() {
///     println!("{} through {}", adapter.name, adapter.backend);
/// }
/// ```
pub fn adapters() -> Vec<Adapter> {
    all().iter().map(describe).collect()
}

/// Those on the interfaces that the environment allows, best first.
pub(super) fn all() -> Vec<wgpu::Adapter> {
    enumerate(Backends::all().with_env(), InstanceFlags::empty().with_env())
}

pub(super) fn describe(adapter: &wgpu::Adapter) -> Adapter {
    Adapter::new(&adapter.get_info(), adapter.features(), &adapter.limits())
}

/// The best adapter that the environment allows.
pub(super) fn best() -> Option<wgpu::Adapter> {
    let name = std::env::var("WGPU_ADAPTER_NAME").unwrap_or_default().to_lowercase();
    let best_of = |backends: Backends| {
        let found = enumerate(Backends::all().with_env() & backends, InstanceFlags::empty().with_env());
        found.into_iter().find(|adapter| adapter.get_info().name.to_lowercase().contains(&name))
    };
    // Starting GL is slow, and it is only of use where nothing else reaches the hardware.
    match best_of(!Backends::GL) {
        Some(adapter) if !is_software(&adapter) => Some(adapter),
        software => software.into_iter().chain(best_of(Backends::GL)).min_by_key(rank),
    }
}

pub(super) fn is_software(adapter: &wgpu::Adapter) -> bool {
    adapter.get_info().device_type == DeviceType::Cpu
}

pub(super) fn enumerate(backends: Backends, flags: InstanceFlags) -> Vec<wgpu::Adapter> {
    if driver::check_process().is_err() {
        return Vec::new();
    }
    #[cfg(target_os = "linux")]
    driver::silence_wayland();
    let descriptor = wgpu::InstanceDescriptor::new_without_display_handle_from_env();
    let memory_budget_thresholds =
        wgpu::MemoryBudgetThresholds { for_resource_creation: Some(MEMORY_BUDGET_PERCENT), for_device_loss: None };
    let instance =
        wgpu::Instance::new(wgpu::InstanceDescriptor { backends, flags, memory_budget_thresholds, ..descriptor });
    let mut found = pollster::block_on(instance.enumerate_adapters(backends));
    found.retain(|adapter| {
        let limits = adapter.limits();
        limits.max_storage_buffers_per_shader_stage >= NEEDED_BINDINGS
            && limits.max_compute_invocations_per_workgroup as usize >= WORKGROUP
    });
    found.sort_by_key(rank);
    found
}

/// Less is better.
fn rank(adapter: &wgpu::Adapter) -> impl Ord + use<> {
    let info = adapter.get_info();
    (
        is_software(adapter),
        info.backend == wgpu::Backend::Gl,
        info.device_type != DeviceType::DiscreteGpu,
        !adapter.features().contains(F64_FEATURES),
    )
}
