// The entry point, and a reduction across a workgroup, by subgroup operations.
// `workgroup_tree.wgsl` is the portable twin.

var<private> own_subgroup: u32;
var<private> subgroup_count: u32;
var<private> leads_subgroup: bool;

@compute @workgroup_size(WORKGROUP)
fn main(
    @builtin(workgroup_id) workgroup: vec3<u32>,
    @builtin(num_workgroups) workgroup_counts: vec3<u32>,
    @builtin(local_invocation_index) lane: u32,
    @builtin(subgroup_id) subgroup: u32,
    @builtin(num_subgroups) subgroups: u32,
    @builtin(subgroup_invocation_id) lane_in_subgroup: u32,
) {
    own_subgroup = subgroup;
    subgroup_count = subgroups;
    leads_subgroup = lane_in_subgroup == 0u;
    run(begin(workgroup, workgroup_counts), lane);
}

// A subgroup has at least 4 lanes.
var<workgroup> by_subgroup: array<vec4<real>, WORKGROUP / 4u>;

// Four sums or four maxima at once, in a fixed order. Every lane calls this, and lane 0 gets the answer.
fn across_workgroup(lane: u32, value: vec4<real>, is_max: bool) -> vec4<real> {
    var merged: vec4<real>;
    if is_max {
        merged = subgroupMax(value);
    } else {
        merged = subgroupAdd(value);
    }
    if leads_subgroup {
        by_subgroup[own_subgroup] = merged;
    }
    workgroupBarrier();
    if lane == 0u {
        merged = by_subgroup[0];
        for (var subgroup = 1u; subgroup < subgroup_count; subgroup++) {
            merged = merge(merged, by_subgroup[subgroup], is_max);
        }
    }
    workgroupBarrier();
    return merged;
}
