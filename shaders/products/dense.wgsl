// A product of matrices. A workgroup sums one piece of the inner axis for a square tile of the output, a slab at a time
// through workgroup memory. So an operand's entry is read once for a tile, not once for each of its outputs.
//
// The host prints the extents, each axis's strides in the left operand, the right operand and the output, and
// `origin`, `left`, `right` and `store`.

// Each holds a slab along the inner axis, by rows of `TILE` entries.
var<workgroup> left_slab: array<real, TILE * SLAB>;
var<workgroup> right_slab: array<real, TILE * SLAB>;

// A position across the tile and one along the inner axis. Neighbouring lanes read neighbouring entries.
fn in_slab(entry: u32, lies_along_inner: bool) -> vec2<u32> {
    return select(vec2(entry % TILE, entry / TILE), vec2(entry / SLAB, entry % SLAB), lies_along_inner);
}

fn run(group: u32, lane: u32) {
    let corner = TILE * vec2(group / COLUMN_TILES % ROW_TILES, group % COLUMN_TILES);
    let piece = group / (COLUMN_TILES * ROW_TILES) % PIECES;
    let start = origin(group / (COLUMN_TILES * ROW_TILES * PIECES), piece);
    // An invocation has four columns of two rows.
    let row = lane / (TILE / 4u);
    let column = lane % (TILE / 4u) * 4u;
    var sums: array<vec4<real>, 2>;

    for (var slab = 0u; slab < SLABS; slab++) {
        let first = (piece * SLABS + slab) * SLAB;
        for (var entry = lane; entry < TILE * SLAB; entry += WORKGROUP) {
            let a = in_slab(entry, LEFT_LIES_ALONG_INNER != 0u);
            let i = vec2(corner.x, first) + a;
            let of_left = left(start.x + i.x * ROW_STRIDES.x + i.y * INNER_STRIDES.x);
            left_slab[a.y * TILE + a.x] = select(ZERO, of_left, i.x < ROWS && i.y < INNER);
            let b = in_slab(entry, RIGHT_LIES_ALONG_INNER != 0u);
            let j = vec2(corner.y, first) + b;
            let of_right = right(start.y + j.x * COLUMN_STRIDES.y + j.y * INNER_STRIDES.y);
            right_slab[b.y * TILE + b.x] = select(ZERO, of_right, j.x < COLUMNS && j.y < INNER);
        }
        workgroupBarrier();
        var upper = vec4(ZERO);
        var lower = vec4(ZERO);
        for (var k = 0u; k < TILE * SLAB; k += TILE) {
            let at = k + column;
            let entries = vec4(right_slab[at], right_slab[at + 1u], right_slab[at + 2u], right_slab[at + 3u]);
            upper += left_slab[k + row] * entries;
            lower += left_slab[k + row + TILE / 2u] * entries;
        }
        sums[0] += upper;
        sums[1] += lower;
        workgroupBarrier();
    }

    for (var output = 0u; output < 8u; output++) {
        let at = corner + vec2(row + output / 4u * (TILE / 2u), column + output % 4u);
        if group < GROUPS && at.x < ROWS && at.y < COLUMNS {
            store(start.z + at.x * ROW_STRIDES.z + at.y * COLUMN_STRIDES.z, sums[output / 4u][output % 4u]);
        }
    }
}
