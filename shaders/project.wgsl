// The trial point along a stored direction.

@group(0) @binding(4) var<storage, read> old_x: array<real>;
@group(0) @binding(5) var<storage, read> direction: array<real>;
@group(0) @binding(6) var<storage, read_write> new_x: array<real>;

fn run(group: u32, lane: u32) {
    let i = group * WORKGROUP + lane;
    if i < chunk.len {
        new_x[i] = project(old_x[i], direction[i], bounds_of(i));
    }
}
