//! Second opinions: naga with no device, Chromium's Tint, wgpu's GL back end, and the Vulkan validation layers.

use std::sync::Mutex;

use naga::valid::{Capabilities, ModuleInfo, ValidationFlags, Validator};
use wgpu::{Backends, Features, InstanceFlags};

use super::{chain, floats, newton, operations, products, stages, steps, user_objective};
use crate::backend::{Field, Formula};
use crate::gpu::levels::Kernel;
use crate::gpu::plan::{Command, Plan};
use crate::gpu::reduce::Job;
use crate::gpu::shader::{Shader, Target};
use crate::gpu::{Float, Gpu, Objective, adapter, bandwidth, step};
use crate::{Options, Precision, Verify};

fn shader_of(command: Command<Shader>) -> Option<Shader> {
    if let Command::Dispatch { shader, .. } = command { Some(shader) } else { None }
}

/// Each kind of pass and each formula, on three axes.
fn level_shaders(target: Target) -> Vec<Shader> {
    use Formula::{
        BoundaryShare, DiagonalShare, FinestInverse, Inverse, Presmooth, Residual, RowSum, Scale, ShiftedRowSum, Solve,
    };
    let plain = [
        RowSum,
        Scale,
        ShiftedRowSum,
        FinestInverse,
        Inverse,
        DiagonalShare,
        BoundaryShare,
        Presmooth,
        Residual,
        Solve,
    ];
    let others = [Formula::Positive(Field::Scratch), Formula::WeightShare(2), Formula::Sweep(0, Field::Solution)];
    let maps = plain.into_iter().chain(others).map(|formula| Kernel::Map(Field::Scratch, formula));
    let kernels = maps.chain([Kernel::Restrict, Kernel::Prolong, Kernel::Import, Kernel::Export, Kernel::Mark]);
    kernels.map(|kernel| kernel.shader(target, 3).0).collect()
}

/// The fixed kernels, and generated ones of every kind, both whole and split.
fn every_shader(float: Float, subgroups: bool) -> Vec<Shader> {
    let target = Target { subgroups, page_bytes: 1 << 15, ..Target::portable(float) };
    let routines = stages::cases(5000).map(|case| case.routine).into_iter();
    let routines = routines.chain([chain(10_000), operations::every_operation(10)]);
    let by_user = Objective::Wgsl { source: user_objective::CHAIN, data: &[1.0] }.plan(10, target);
    let plans = routines.map(|routine| Plan::new(&routine, &[], target)).chain([by_user]);
    let whole = Target { subgroups, ..Target::portable(float) };
    let products = products::cases().into_iter();
    let plans =
        plans.chain(products.flat_map(|(case, _)| [target, whole].map(|target| Plan::new(&case.routine, &[], target))));
    let generated = plans.flat_map(|plan| plan.unwrap().commands).filter_map(shader_of);
    let fixed =
        step::shaders(target).into_iter().chain(step::history_shaders(target, true)).chain(level_shaders(target));
    let in_pieces = Plan::new(&chain(100), &[], Target { submission_cost: 1, ..target }).unwrap().commands;
    let generated = generated.chain(in_pieces.into_iter().filter_map(shader_of)).chain([bandwidth::shader(target)]);
    generated.chain(fixed).chain(batch_shaders(target)).chain([Shader::receipt()]).collect()
}

/// For a sum of squares and for another objective, with few enough variables for one invocation and with more, and for
/// a linear fit.
fn batch_shaders(target: Target) -> Vec<Shader> {
    let shaders = |(len, loss, term)| {
        let text = format!(
            "param y; var x {{1..{len}}} >= 0, := exp(y);
            minimize f: sum {{i in 1..50}} {loss}(sum {{j in 1..{len}}} {term} - y)^2;"
        );
        let batch = crate::Batch::new(&crate::Model::parse(&text).unwrap(), &[("y", &[])]).unwrap();
        batch.shaders(target, &Options { precision: Precision::F32, verify: Verify::Sample, ..Options::default() })
    };
    let wave = "sin(i * x[j])";
    let cases = [(3, "", wave), (3, "cosh(x[1]) * ", wave), (10, "", wave), (10, "", "sin(i * j) * x[j]")];
    cases.into_iter().flat_map(shaders).collect()
}

fn validated(shader: &Shader, capabilities: Capabilities) -> (naga::Module, ModuleInfo) {
    let source = &shader.source;
    let module =
        naga::front::wgsl::parse_str(source).unwrap_or_else(|error| panic!("{}", error.emit_to_string(source)));
    let info = Validator::new(ValidationFlags::all(), capabilities).validate(&module);
    (module, info.unwrap_or_else(|error| panic!("{}", error.emit_to_string(source))))
}

#[test]
fn naga_validates_every_shader_with_no_device() {
    for (float, needed) in
        [(Float::F32, Capabilities::empty()), (Float::F64, Capabilities::FLOAT64 | Capabilities::SHADER_INT64)]
    {
        for (subgroups, also_needed) in [(false, Capabilities::empty()), (true, Capabilities::SUBGROUP)] {
            every_shader(float, subgroups).iter().for_each(|shader| drop(validated(shader, needed | also_needed)));
        }
    }
}

#[test]
fn naga_translates_every_f32_shader_to_msl_and_hlsl() {
    for shader in [false, true].into_iter().flat_map(|subgroups| every_shader(Float::F32, subgroups)) {
        let (module, info) = validated(&shader, Capabilities::SUBGROUP);
        super::translate::check(&module, &info);
    }
}

#[test]
fn tint_accepts_every_f32_shader_and_refuses_a_barrier_that_some_lanes_skip() {
    let shaders: Vec<_> = [false, true].into_iter().flat_map(|subgroups| every_shader(Float::F32, subgroups)).collect();
    let faulty = Target::portable(Float::F32)
        .shader("", "fn run(group: u32, lane: u32) { if lane > 0u { workgroupBarrier(); } }");
    let sources: Vec<_> = shaders.iter().chain([&faulty]).map(|shader| shader.source.as_str()).collect();
    let errors = super::tint::errors(&sources);
    for (shader, errors) in shaders.iter().zip(&errors) {
        assert!(errors.is_empty(), "{}: {errors}\n{}", shader.name, shader.source);
    }
    assert!(errors[shaders.len()].contains("uniform"), "{}", errors[shaders.len()]);
}

#[test]
fn a_job_has_the_same_size_in_the_shader_and_on_the_host() {
    let (module, _) = validated(&crate::gpu::reduce::shader(Target::portable(Float::F32)), Capabilities::empty());
    let (_, job) = module.types.iter().find(|(_, of)| of.name.as_deref() == Some("Job")).unwrap();
    assert_eq!(job.inner.size(module.to_ctx()) as usize, size_of::<Job>());
}

/// A device with WebGPU's default limits, as far as the adapter has them.
fn open(backends: Backends, flags: InstanceFlags, features: Features) -> Gpu {
    let adapter = adapter::enumerate(backends, flags).into_iter().next();
    let adapter = adapter.unwrap_or_else(|| panic!("this test needs an adapter on {backends:?}, such as Mesa's"));
    let limits = wgpu::Limits::defaults().or_worse_values_from(&adapter.limits());
    Gpu::on(&adapter, adapter.features() & features, limits).unwrap()
}

fn cross_check(gpu: &Gpu, float: Float) {
    operations::check_accuracy(gpu, float);
    operations::check_undefined_values(gpu, float);
    stages::check_every_kind(gpu, float, 5000);
    products::cases().into_iter().for_each(|(case, _)| case.check(gpu, float));
    steps::check_steps(gpu, float, 1025);
    steps::check_infinite_slopes(gpu, float);
    newton::check_cycle(gpu, float, [9, 6, 5]);
    user_objective::check_chain(gpu, float, 129);
}

#[test]
#[cfg(target_os = "linux")]
fn the_cross_checks_pass_on_gl() {
    cross_check(&open(Backends::GL, InstanceFlags::empty(), Features::empty()), Float::F32);
}

/// Keeps what wgpu's Vulkan back end logs about validation.
struct Complaints(Mutex<Vec<String>>);

impl log::Log for Complaints {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        metadata.target().starts_with("wgpu_hal::vulkan")
    }

    fn log(&self, record: &log::Record) {
        let message = record.args().to_string();
        if self.enabled(record.metadata()) && message.starts_with("VALIDATION") {
            self.0.lock().unwrap().push(message);
        }
    }

    fn flush(&self) {}
}

#[test]
#[cfg(target_os = "linux")]
fn the_cross_checks_pass_under_the_vulkan_validation_layers() {
    static COMPLAINTS: Complaints = Complaints(Mutex::new(Vec::new()));
    log::set_logger(&COMPLAINTS).unwrap();
    log::set_max_level(log::LevelFilter::Warn);
    // Messages reach the log only with one of two debugging flags. The other one tags SPIR-V in a way that makes
    // older layers give up on it.
    let gpu = open(Backends::VULKAN, InstanceFlags::VALIDATION | InstanceFlags::DEBUG_PRINTF, Features::all());
    // wgpu carries on without the layers if they are missing.
    let libraries = std::fs::read_to_string("/proc/self/maps").unwrap();
    assert!(libraries.contains("VkLayer_khronos_validation"), "this test needs the Vulkan validation layers");
    floats(&gpu).into_iter().for_each(|float| cross_check(&gpu, float));
    steps::check_timing(&gpu);
    drop(gpu);
    let complaints = COMPLAINTS.0.lock().unwrap().join("\n");
    assert!(complaints.is_empty(), "{complaints}");
}
