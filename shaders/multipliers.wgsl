// Turns a gradient into the multipliers of the bounds.

@group(0) @binding(4) var<storage, read> x: array<real>;
@group(0) @binding(5) var<storage, read_write> gradient: array<real>;

fn run(group: u32, lane: u32) {
    let i = group * WORKGROUP + lane;
    if i < chunk.len {
        let is_active = classify(x[i], gradient[i], bounds_of(i), parameters.threshold).anywhere;
        gradient[i] = select(ZERO, gradient[i], is_active);
    }
}
