// A reduction across a workgroup, as a tree in workgroup memory. `workgroup_subgroups.wgsl` is the faster twin.

struct Place {
    @builtin(workgroup_id) workgroup: vec3<u32>,
    @builtin(num_workgroups) workgroup_counts: vec3<u32>,
    @builtin(local_invocation_index) lane: u32,
}

const BRANCHES = 8u;

var<workgroup> tree: array<vec4<real>, WORKGROUP>;

// Four sums or four maxima at once, in a fixed order. Every lane calls this, and lane 0 gets the answer.
fn across_workgroup(place: Place, value: vec4<real>, is_max: bool) -> vec4<real> {
    const WIDTH = WORKGROUP / BRANCHES;
    var merged = value;
    tree[place.lane] = value;
    workgroupBarrier();
    if place.lane < WIDTH {
        for (var branch = 1u; branch < BRANCHES; branch++) {
            merged = merge(merged, tree[place.lane + branch * WIDTH], is_max);
        }
        tree[place.lane] = merged;
    }
    workgroupBarrier();
    if place.lane == 0u {
        for (var lane = 1u; lane < WIDTH; lane++) {
            merged = merge(merged, tree[lane], is_max);
        }
    }
    workgroupBarrier();
    return merged;
}
