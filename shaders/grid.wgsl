// Where an invocation is in its dispatch. `WORKGROUP`, the size of a workgroup, is printed by the host.

// 0, but only at run time. See `opaque`.
var<private> hidden_zero: u32;

// Every entry point calls this first. It returns the workgroup's number. A long dispatch is folded into rows, so the
// number may be past the end of the work.
fn begin(place: Place) -> u32 {
    hidden_zero = place.workgroup.z;
    return place.workgroup.y * place.workgroup_counts.x + place.workgroup.x;
}

// The greater of each pair, or their sum.
fn merge(a: vec4<real>, b: vec4<real>, is_max: bool) -> vec4<real> {
    return select(a + b, select(a, b, b > a), is_max);
}
