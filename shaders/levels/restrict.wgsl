// A coarse cell sums the shares of the cells that it joins.

@group(0) @binding(1) var<storage, read> shares: array<f32>;
@group(0) @binding(2) var<storage, read_write> sums: array<f32>;

fn visit(cell: u32) {
    let corner = 2u * coordinates_of(cell, level.coarse_shape);
    var sum = 0.0;
    for (var member = 0u; member < 8u; member++) {
        let joined = corner + vec3(member & 1u, (member >> 1u) & 1u, member >> 2u);
        if all(joined < level.shape) && is_in_slices(joined) {
            sum += shares[level.first + cell_at(joined, level.shape)];
        }
    }
    sums[level.coarse_first + cell] = sum;
}
