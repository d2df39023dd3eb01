//! Translates WGSL to the shader languages of Metal and Direct3D, as wgpu would on those systems.

use naga::back::{hlsl, msl};
use naga::valid::ModuleInfo;

/// Panics unless both translations succeed and keep the entry point.
pub fn check(module: &naga::Module, info: &ModuleInfo) {
    // The first versions with subgroup operations.
    let options = msl::Options { lang_version: (2, 1), ..msl::Options::default() };
    let (metal, translation) = msl::write_string(module, info, &options, &msl::PipelineOptions::default()).unwrap();
    assert!(metal.contains(translation.entry_point_names[0].as_ref().unwrap()));

    let options = hlsl::Options { shader_model: hlsl::ShaderModel::V6_0, ..hlsl::Options::default() };
    let mut direct3d = String::new();
    let pipeline = hlsl::PipelineOptions::default();
    let translation = hlsl::Writer::new(&mut direct3d, &options, &pipeline).write(module, info, None).unwrap();
    assert!(direct3d.contains(translation.entry_point_names[0].as_ref().unwrap()));
}
