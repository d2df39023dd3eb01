// A vector that is 1 in some slices, and 0 elsewhere.

@group(0) @binding(1) var<storage, read_write> values: array<real>;

fn visit(cell: u32) {
    values[cell] = select(real(0), real(1), is_in_slices(coordinates_of(cell, level.shape)));
}
