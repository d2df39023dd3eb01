// The entry point, and a reduction across a workgroup, as a tree in workgroup memory.
// `workgroup_subgroups.wgsl` is the faster twin.

@compute @workgroup_size(WORKGROUP)
fn main(
    @builtin(workgroup_id) workgroup: vec3<u32>,
    @builtin(num_workgroups) workgroup_counts: vec3<u32>,
    @builtin(local_invocation_index) lane: u32,
) {
    run(begin(workgroup, workgroup_counts), lane);
}

const BRANCHES = 8u;

var<workgroup> tree: array<vec4<real>, WORKGROUP>;

// Four sums or four maxima at once, in a fixed order. Every lane calls this, and lane 0 gets the answer.
fn across_workgroup(lane: u32, value: vec4<real>, is_max: bool) -> vec4<real> {
    const WIDTH = WORKGROUP / BRANCHES;
    var merged = value;
    tree[lane] = value;
    workgroupBarrier();
    if lane < WIDTH {
        for (var branch = 1u; branch < BRANCHES; branch++) {
            merged = merge(merged, tree[lane + branch * WIDTH], is_max);
        }
        tree[lane] = merged;
    }
    workgroupBarrier();
    if lane == 0u {
        for (var lane = 1u; lane < WIDTH; lane++) {
            merged = merge(merged, tree[lane], is_max);
        }
    }
    workgroupBarrier();
    return merged;
}
