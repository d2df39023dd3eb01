// Finds the outputs at the trial point of each queued attempt. The host prints `evaluate`.

@group(0) @binding(4) var<storage> constants: array<real>;
// For a workgroup: the products that make up each output. See `products.wgsl`.
@group(0) @binding(5) var<storage> products: array<u32>;

fn trial(i: u32) -> real {
    return state(TRIAL + i);
}

fn run(group: u32, lane: u32) {
    let team = join_team(group, lane);
    if team >= launch.count {
        return;
    }
    take_attempt(launch.queue[team]);
    _ = constants[0];
    _ = products[0];
    if agreed(statuses[attempt] <= RUNNING) {
        evaluate();
    }
}
