// Where an invocation is in its dispatch. `WORKGROUP`, the size of a workgroup, is printed by the host.
//
// A kernel is `fn run(group: u32, lane: u32)`, which the entry point in `workgroup_*.wgsl` calls. Built-ins are direct
// arguments there: in a struct, they translate wrongly to HLSL, and Tint no longer sees that `group` is uniform.

// 0, but only at run time. See `opaque`.
var<private> hidden_zero: u32;

// The host makes this a uniform if it cuts the dispatch into pieces.
const FIRST_GROUP = 0u;

// The workgroup's number. A long dispatch is folded into rows, so it may be past the end of the work.
fn begin(workgroup: vec3<u32>, workgroup_counts: vec3<u32>) -> u32 {
    hidden_zero = workgroup.z;
    return FIRST_GROUP + workgroup.y * workgroup_counts.x + workgroup.x;
}

// The greater of each pair, or their sum.
fn merge(a: vec4<real>, b: vec4<real>, is_max: bool) -> vec4<real> {
    return select(a + b, select(a, b, b > a), is_max);
}
