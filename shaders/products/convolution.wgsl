// A convolution along three axes, of which the first ones may have one entry. A workgroup sums one piece of the kernel
// for a tile of the output. It takes a block of taps at a time, and keeps all that those read in workgroup memory.
//
// The host prints the extents and strides, and `origin`, `left` (the signal), `right` (the kernel) and `store`.

const REGION = TILE + BLOCK - 1u;

var<workgroup> region: array<real, REGION.x * REGION.y * REGION.z>;
var<workgroup> taps: array<real, BLOCK.x * BLOCK.y * BLOCK.z>;

fn point_of(number: u32, extents: vec3<u32>) -> vec3<u32> {
    return vec3(number / (extents.y * extents.z), number / extents.z % extents.y, number % extents.z);
}

fn volume(extents: vec3<u32>) -> u32 {
    return extents.x * extents.y * extents.z;
}

fn in_region(point: vec3<u32>) -> u32 {
    return (point.x * REGION.y + point.y) * REGION.z + point.z;
}

fn run(group: u32, lane: u32) {
    let corner = TILE * point_of(group % volume(TILES), TILES);
    let piece = group / volume(TILES) % PIECES;
    let start = origin(group / (volume(TILES) * PIECES), piece);
    // An invocation has four outputs.
    var own: vec4<u32>;
    for (var output = 0u; output < 4u; output++) {
        own[output] = in_region(point_of(lane + output * WORKGROUP, TILE));
    }
    var sums = vec4(ZERO);

    for (var block = 0u; block < PIECE_BLOCKS; block++) {
        let first = BLOCK * point_of(piece * PIECE_BLOCKS + block, BLOCKS);
        for (var entry = lane; entry < volume(REGION); entry += WORKGROUP) {
            // A position before the signal wraps around to a large one.
            let at = FIRST + corner + first + point_of(entry, REGION);
            region[entry] = select(ZERO, left(start.x + dot(at, SIGNAL_STRIDES)), all(at < SIGNAL_LENS));
        }
        let lens = min(BLOCK, KERNEL_LENS - min(first, KERNEL_LENS));
        for (var entry = lane; entry < volume(lens); entry += WORKGROUP) {
            taps[entry] = right(start.y + dot(first + point_of(entry, lens), KERNEL_STRIDES));
        }
        workgroupBarrier();
        var part = vec4(ZERO);
        for (var row = 0u; row < lens.x * lens.y; row++) {
            let row_start = own + in_region(vec3(row / lens.y, row % lens.y, 0u));
            for (var tap = 0u; tap < lens.z; tap++) {
                let at = row_start + tap;
                part += taps[row * lens.z + tap] * vec4(region[at.x], region[at.y], region[at.z], region[at.w]);
            }
        }
        sums += part;
        workgroupBarrier();
    }

    for (var output = 0u; output < 4u; output++) {
        let at = corner + point_of(lane + output * WORKGROUP, TILE);
        if group < GROUPS && all(at < OUTPUT_LENS) {
            store(start.z + dot(at, OUTPUT_STRIDES), sums[output]);
        }
    }
}
