// The entry point of a stage with reductions. Each workgroup leaves partial results, which `reduce.wgsl` merges.
//
// The host prints the constants and `fn visit(row)`, which adds to `reductions`. Reductions go in quads: first
// `SUM_QUADS` of sums, then maxima. Workgroup g leaves quad q at `FIRST_PARTIAL + q * QUAD_STRIDE + g`.

@group(0) @binding(PARTIALS_BINDING) var<storage, read_write> partials: array<vec4<real>>;

var<private> reductions: array<vec4<real>, QUADS>;

fn run(group: u32, lane: u32) {
    if group >= GROUPS {
        return;
    }
    for (var item = 0u; item < ITEMS; item++) {
        let row = (group * ITEMS + item) * WORKGROUP + lane;
        if row < ROWS {
            visit(row);
        }
    }
    for (var quad = 0u; quad < QUADS; quad++) {
        let merged = across_workgroup(lane, reductions[quad], quad >= SUM_QUADS);
        if lane == 0u {
            partials[FIRST_PARTIAL + quad * QUAD_STRIDE + group] = merged;
        }
    }
}
