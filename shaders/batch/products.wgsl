// The sums of a workgroup's evaluation. Its members each compute one row of some columns, such as those of the
// Jacobian, and then each sum the products for some outputs.

var<workgroup> columns: array<real, COLUMNS_LEN>;

// The outputs belong to the same members throughout, so they need no barrier.
fn clear_outputs() {
    for (var k = member(); k < count(OUTPUTS); k += TEAM) {
        set_state(FOUND + k, ZERO);
    }
}

// The products of output `k` are those from `table[first + k]` to `table[first + k + 1]`. Each has the numbers
// of three columns, which lie `stride` apart. `row_count` is a multiple of 4.
fn add_products(first: u32, stride: u32, row_count: u32) {
    sync();
    for (var k = member(); k < count(OUTPUTS); k += TEAM) {
        var sums = vec4(ZERO);
        for (var at = table[first + k]; at < table[first + k + 1u]; at++) {
            let numbers = vec3(table[at]) >> (vec3(0u, 1u, 2u) * COLUMN_BITS);
            let starts = (numbers & vec3((1u << COLUMN_BITS) - 1u)) * stride;
            for (var row = 0u; row < count(row_count); row += 4u) {
                sums += four_rows(starts.x + row) * four_rows(starts.y + row) * four_rows(starts.z + row);
            }
        }
        set_state(FOUND + k, state(FOUND + k) + ((sums.x + sums.y) + (sums.z + sums.w)));
    }
    sync();
}

fn four_rows(first: u32) -> vec4<real> {
    return vec4(columns[first], columns[first + 1u], columns[first + 2u], columns[first + 3u]);
}
