// A multiple of a field, into a vector.

@group(0) @binding(1) var<storage, read> field: array<f32>;
@group(0) @binding(2) var<storage, read_write> values: array<real>;

fn visit(cell: u32) {
    values[cell] = level.factor * real(field[level.first + cell]);
}
