//! Translates WGSL to the shader languages of Metal and Direct3D, as wgpu would on those systems.

use naga::back::{hlsl, msl};
use naga::valid::{ModuleInfo, ValidationFlags, Validator};
use naga::{Binding, BuiltIn, TypeInner};

/// Panics unless both translations succeed and keep the entry point.
pub fn check(module: &naga::Module, info: &ModuleInfo) {
    // The first versions with subgroup operations.
    let options = msl::Options { lang_version: (2, 1), ..msl::Options::default() };
    let (metal, translation) = msl::write_string(module, info, &options, &msl::PipelineOptions::default()).unwrap();
    assert!(metal.contains(translation.entry_point_names[0].as_ref().unwrap()));

    let options = hlsl::Options {
        shader_model: hlsl::ShaderModel::V6_0,
        special_constants_binding: Some(<_>::default()),
        ..hlsl::Options::default()
    };
    let mut direct3d = String::new();
    let pipeline = hlsl::PipelineOptions::default();
    let translation = hlsl::Writer::new(&mut direct3d, &options, &pipeline).write(module, info, None).unwrap();
    assert!(direct3d.contains(translation.entry_point_names[0].as_ref().unwrap()));
    check_built_ins(module, &direct3d);
}

/// HLSL has no semantic for these built-ins, so naga has to compute them. It overlooks those in a struct that is passed
/// on, and the count of workgroups then silently becomes `SV_GroupID`.
fn check_built_ins(module: &naga::Module, direct3d: &str) {
    let arguments = module.entry_points[0].function.arguments.iter().map(|argument| &argument.binding);
    let members = module.types.iter().flat_map(|(_, of)| match &of.inner {
        TypeInner::Struct { members, .. } => members.as_slice(),
        _ => &[],
    });
    for binding in arguments.chain(members.map(|member| &member.binding)) {
        let expected = match binding {
            Some(Binding::BuiltIn(BuiltIn::NumWorkGroups)) => "uint3(_NagaConstants.first_vertex",
            Some(Binding::BuiltIn(BuiltIn::SubgroupInvocationId)) => "WaveGetLaneIndex()",
            Some(Binding::BuiltIn(BuiltIn::SubgroupId | BuiltIn::NumSubgroups)) => "WaveGetLaneCount()",
            _ => continue,
        };
        assert!(direct3d.contains(expected), "the HLSL lacks {expected}:\n{direct3d}");
    }
}

#[test]
#[should_panic(expected = "the HLSL lacks")]
fn a_built_in_within_a_struct_is_caught() {
    let source = "struct Place { @builtin(num_workgroups) counts: vec3<u32> }
        @group(0) @binding(0) var<storage, read_write> count: u32;
        fn note(place: Place) { count = place.counts.x; }
        @compute @workgroup_size(1) fn main(place: Place) { note(place); }";
    let module = naga::front::wgsl::parse_str(source).unwrap();
    check(&module, &Validator::new(ValidationFlags::all(), <_>::default()).validate(&module).unwrap());
}
