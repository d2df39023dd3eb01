// A sparse matrix times a vector, after Greathouse and Daga (2014). The host has cut long rows into pieces, and given
// each workgroup pieces with about equally many entries. Neighbouring invocations multiply neighbouring entries,
// whatever their rows, and then each sums one piece.
//
// The host prints `first_piece`, `piece_start`, `product` and `store`.

var<workgroup> products: array<real, GROUP_ENTRIES>;

fn run(number: u32, lane: u32) {
    let group = min(number, GROUPS);
    let pieces = vec2(first_piece(group), first_piece(min(group + 1u, GROUPS)));
    let entries = vec2(piece_start(pieces.x), piece_start(pieces.y));
    for (var entry = entries.x + lane; entry < entries.y; entry += WORKGROUP) {
        products[entry - entries.x] = product(entry);
    }
    workgroupBarrier();

    let piece = pieces.x + lane;
    if piece < pieces.y {
        let end = piece_start(piece + 1u) - entries.x;
        var sum = ZERO;
        for (var entry = piece_start(piece) - entries.x; entry < end; entry++) {
            sum += products[entry];
        }
        store(piece, sum);
    }
}
