// `map_reductions.wgsl` for a stage with so few rows that each can leave its own partial results. It needs no barrier.

@group(0) @binding(PARTIALS_BINDING) var<storage, read_write> partials: array<vec4<real>>;

var<private> reductions: array<vec4<real>, QUADS>;

fn run(group: u32, lane: u32) {
    let row = group * WORKGROUP + lane;
    if row < ROWS {
        visit(row);
        for (var quad = 0u; quad < QUADS; quad++) {
            partials[FIRST_PARTIAL + quad * QUAD_STRIDE + row] = reductions[quad];
        }
    }
}
