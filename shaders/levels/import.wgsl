// A multiple of a vector, into some slices of a field.

@group(0) @binding(1) var<storage, read> values: array<real>;
@group(0) @binding(2) var<storage, read_write> field: array<f32>;

fn visit(cell: u32) {
    if is_in_slices(coordinates_of(cell, level.shape)) {
        field[level.first + cell] = f32(level.factor * values[cell]);
    }
}
