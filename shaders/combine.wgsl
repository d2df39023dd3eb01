// The trial point along a combination of the gradient and the stored pairs. The direction is never stored.

struct Weights {
    s: real,
    y: real,
    // A whole number.
    slot: real,
}

@group(0) @binding(4) var<storage, read> old_x: array<real>;
@group(0) @binding(5) var<storage, read> old_gradient: array<real>;
@group(0) @binding(6) var<storage, read_write> new_x: array<real>;
// (s, y) of variable i is at `slot * chunk.len + i`.
@group(0) @binding(7) var<storage, read> history: array<vec2<f32>>;
@group(0) @binding(8) var<storage, read> weights: array<Weights>;

fn run(group: u32, lane: u32) {
    let i = group * WORKGROUP + lane;
    if i >= chunk.len {
        return;
    }
    let x = old_x[i];
    let unit = unit_of(i);
    let g = old_gradient[i] * unit * unit;
    let bounds = bounds_of(i);
    let activity = classify(x, g, bounds, parameters.direction_threshold);
    if activity.anywhere {
        let bound = select(bounds.lower, bounds.upper, activity.at_upper);
        new_x[i] = select(project(x, bound - x, bounds), bound, parameters.length >= 1.0);
        return;
    }
    var direction = parameters.gradient_weight * g;
    for (var k = 0u; k < parameters.pair_count; k++) {
        let weight = weights[k];
        let pair = vec2<real>(history[u32(weight.slot) * chunk.len + i]);
        direction += unit * (weight.s * pair.x + weight.y * pair.y);
    }
    // The projection is what zeroes a component that points out of the box.
    new_x[i] = project(x, direction, bounds);
}
