// Sums those outputs of a tile that `fourier.wgsl` has left at 0. The host prints `estimate`, which reads them.
//
// The fewer they are, the more lanes share each, so the work follows their number. Their order in the list may differ
// from run to run, but no sum depends on it.

// No block of taps is smaller.
const MAX_SHARERS = 64u;

// Where each doubtful output starts in the region.
var<workgroup> doubtful: array<u32, 4u * WORKGROUP>;
var<workgroup> listed: atomic<u32>;
var<workgroup> listed_in_all: u32;
// One more than the last block that read anything but zeros. The others are skipped.
var<workgroup> occupied: atomic<u32>;

fn note_entry(block: u32, value: real) {
    if value != ZERO || !is_finite(value) {
        atomicStore(&occupied, block + 1u);
    }
}

fn is_occupied(block: u32) -> bool {
    return atomicLoad(&occupied) == block + 1u;
}

fn run(group: u32, lane: u32) {
    let task = task_of(group);
    let estimates = origin(group / (volume(TILES) * PIECES), 0u).z;
    if lane == 0u {
        atomicStore(&listed, 0u);
        atomicStore(&occupied, 0u);
    }
    workgroupBarrier();

    // The places in the list of this lane's four outputs. That of a trusted one is past the end.
    var places = vec4(4u * WORKGROUP);
    for (var output = 0u; output < 4u; output++) {
        let point = point_of(lane + output * WORKGROUP, TILE);
        if group < GROUPS && all(task.corner + point < OUTPUT_LENS) {
            let index = dot(task.corner + point, OUTPUT_STRIDES);
            let value = estimate(estimates + index);
            if value == ZERO {
                let place = atomicAdd(&listed, 1u);
                doubtful[place] = in_region(point);
                places[output] = place;
            } else if PIECES > 1u {
                store(task.start.z + index, select(ZERO, value, task.piece == 0u));
            }
        }
    }
    workgroupBarrier();
    if lane == 0u {
        listed_in_all = atomicLoad(&listed);
    }
    let count = workgroupUniformLoad(&listed_in_all);
    if count == 0u {
        return;
    }

    let sharers = min(MAX_SHARERS, 1u << firstLeadingBit(4u * WORKGROUP / count));
    var own: vec4<u32>;
    for (var output = 0u; output < 4u; output++) {
        own[output] = doubtful[min((lane + output * WORKGROUP) / sharers, count - 1u)];
    }
    var parts = partial_sums(task, lane, own, sharers);
    for (var output = 0u; output < 4u; output++) {
        region[lane + output * WORKGROUP] = parts[output];
    }
    workgroupBarrier();

    for (var output = 0u; output < 4u; output++) {
        if places[output] < count {
            var sum = ZERO;
            for (var sharer = 0u; sharer < sharers; sharer++) {
                sum += region[places[output] * sharers + sharer];
            }
            store(task.start.z + dot(task.corner + point_of(lane + output * WORKGROUP, TILE), OUTPUT_STRIDES), sum);
        }
    }
}
