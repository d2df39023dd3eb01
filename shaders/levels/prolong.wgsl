// A cell that is not left out adds the solution of the coarse cell that it is part of.

@group(0) @binding(1) var<storage, read> inverses: array<f32>;
@group(0) @binding(2) var<storage, read_write> solution: array<f32>;

fn visit(cell: u32) {
    if inverses[level.first + cell] > 0.0 {
        let coarse = cell_at(coordinates_of(cell, level.shape) / 2u, level.coarse_shape);
        solution[level.first + cell] += solution[level.coarse_first + coarse];
    }
}
