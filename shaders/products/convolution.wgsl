// A convolution along three axes, of which the first ones may have one entry. A workgroup sums one piece of the kernel
// for a tile of the output. It takes a block of taps at a time, and keeps all that those read in workgroup memory.
//
// The host prints the extents and strides, and `origin`, `left` (the signal), `right` (the kernel) and `store`.
// `every_output.wgsl` or `doubtful_outputs.wgsl` follows.

const REGION = TILE + BLOCK - 1u;

var<workgroup> region: array<real, REGION.x * REGION.y * REGION.z>;
var<workgroup> taps: array<real, BLOCK.x * BLOCK.y * BLOCK.z>;

struct Task {
    // The first output of the tile.
    corner: vec3<u32>,
    piece: u32,
    // Where the signal, the kernel and the piece's output start.
    start: vec3<u32>,
}

fn task_of(group: u32) -> Task {
    let piece = group / volume(TILES) % PIECES;
    return Task(TILE * point_of(group % volume(TILES), TILES), piece, origin(group / (volume(TILES) * PIECES), piece));
}

fn in_region(point: vec3<u32>) -> u32 {
    return (point.x * REGION.y + point.y) * REGION.z + point.z;
}

// The sums of four outputs, which start at `own` in the region. Each is split among `sharers` neighbouring lanes, a
// power of two, and this is one lane's part.
fn partial_sums(task: Task, lane: u32, own: vec4<u32>, sharers: u32) -> vec4<real> {
    let tap_step = min(sharers, BLOCK.z);
    let row_step = sharers / tap_step;
    let first_tap = lane % tap_step;
    let first_row = lane / tap_step % row_step;
    var sums = vec4(ZERO);
    for (var block = 0u; block < PIECE_BLOCKS; block++) {
        let first = BLOCK * point_of(task.piece * PIECE_BLOCKS + block, BLOCKS);
        for (var entry = lane; entry < volume(REGION); entry += WORKGROUP) {
            // A position before the signal wraps around to a large one.
            let at = FIRST + task.corner + first + point_of(entry, REGION);
            let value = select(ZERO, left(task.start.x + dot(at, SIGNAL_STRIDES)), all(at < SIGNAL_LENS));
            region[entry] = value;
            note_entry(block, value);
        }
        let lens = min(BLOCK, KERNEL_LENS - min(first, KERNEL_LENS));
        for (var entry = lane; entry < volume(lens); entry += WORKGROUP) {
            taps[entry] = right(task.start.y + dot(first + point_of(entry, lens), KERNEL_STRIDES));
        }
        workgroupBarrier();
        let row_count = select(0u, lens.x * lens.y, is_occupied(block));
        var part = vec4(ZERO);
        for (var row = first_row; row < row_count; row += row_step) {
            let row_start = own + in_region(vec3(row / lens.y, row % lens.y, 0u));
            for (var tap = first_tap; tap < lens.z; tap += tap_step) {
                let at = row_start + tap;
                part += taps[row * lens.z + tap] * vec4(region[at.x], region[at.y], region[at.z], region[at.w]);
            }
        }
        sums += part;
        workgroupBarrier();
    }
    return sums;
}
