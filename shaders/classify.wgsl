// What the kernels of a step share: their parameters, the bounds, and which of them are active.
//
// A dispatch covers one chunk of the variables, and every vector is bound to just that range. The host prints
// `unit_of`: the thresholds, the weights and the history are those of the variables divided by their units.

// Mirrors `Parameters` in `step.rs`.
struct Parameters {
    length: real,
    direction_threshold: real,
    gradient_weight: real,
    threshold: real,
    s_scale: real,
    y_scale: real,
    pair_count: u32,
    // The slot to record in. Products are taken with the slots below `slot_count`, which is 0 if none is recorded.
    slot: u32,
    slot_count: u32,
    block_count: u32,
}

struct Chunk {
    len: u32,
    // Among the measuring workgroups of all chunks.
    first_group: u32,
    all_groups: u32,
}

@group(0) @binding(0) var<uniform> parameters: Parameters;
@group(0) @binding(1) var<uniform> chunk: Chunk;
@group(0) @binding(2) var<storage, read> lower: array<real>;
@group(0) @binding(3) var<storage, read> upper: array<real>;

struct Bounds {
    lower: real,
    upper: real,
}

fn bounds_of(i: u32) -> Bounds {
    return Bounds(lower[i], upper[i]);
}

struct Active {
    at_lower: bool,
    at_upper: bool,
    // At either, or fixed.
    anywhere: bool,
}

// An absent bound is `ABSENT`, and is never active. An infinite gradient makes a bound active, and NaN does not.
fn classify(x: real, g: real, bounds: Bounds, threshold: real) -> Active {
    let margin = select(ZERO, threshold * g, threshold > 0.0);
    let at_lower = !is_nan(g) & (g > 0.0) & (bounds.lower != -ABSENT) & (x <= bounds.lower + margin);
    let at_upper = !is_nan(g) & (g < 0.0) & (bounds.upper != ABSENT) & (x >= bounds.upper + margin);
    return Active(at_lower, at_upper, at_lower | at_upper | (bounds.lower == bounds.upper));
}

// P(x + length * direction). A step that overflows or is undefined leaves its variable where it is.
fn project(x: real, direction: real, bounds: Bounds) -> real {
    let moved = x + parameters.length * direction;
    let projected = clamp(moved, bounds.lower, bounds.upper);
    return select(projected, x, is_nan(moved) | (abs(projected) >= ABSENT));
}
