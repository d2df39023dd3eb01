// Sums every output of a tile, four in each invocation.

fn note_entry(block: u32, value: real) {}

fn is_occupied(block: u32) -> bool {
    return true;
}

fn run(group: u32, lane: u32) {
    let task = task_of(group);
    var own: vec4<u32>;
    for (var output = 0u; output < 4u; output++) {
        own[output] = in_region(point_of(lane + output * WORKGROUP, TILE));
    }
    var sums = partial_sums(task, lane, own, 1u);
    for (var output = 0u; output < 4u; output++) {
        let at = task.corner + point_of(lane + output * WORKGROUP, TILE);
        if group < GROUPS && all(at < OUTPUT_LENS) {
            store(task.start.z + dot(at, OUTPUT_STRIDES), sums[output]);
        }
    }
}
