// What the passes over a level of a multigrid share. The geometry is a uniform, so one shader serves every level.

// Mirrors `Geometry` in `levels.rs`.
struct Geometry {
    shape: vec3<u32>,
    // Where the level starts in each field.
    first: u32,
    coarse_shape: vec3<u32>,
    coarse_first: u32,
    // The slices are the cells whose coordinate along `axis` is `phase`, modulo `period`.
    axis: u32,
    period: u32,
    phase: u32,
    // The invocations that have work.
    count: u32,
    factor: real,
}

@group(0) @binding(0) var<uniform> level: Geometry;

fn coordinates_of(cell: u32, shape: vec3<u32>) -> vec3<u32> {
    return vec3(cell % shape.x, cell / shape.x % shape.y, cell / (shape.x * shape.y));
}

fn cell_at(coordinates: vec3<u32>, shape: vec3<u32>) -> u32 {
    return (coordinates.z * shape.y + coordinates.y) * shape.x + coordinates.x;
}

fn is_in_slices(coordinates: vec3<u32>) -> bool {
    return coordinates[level.axis] % level.period == level.phase;
}

fn run(group: u32, lane: u32) {
    let cell = group * WORKGROUP + lane;
    if cell < level.count {
        visit(cell);
    }
}
