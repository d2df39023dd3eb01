// `L D L'` of a small symmetric matrix, without the active variables. `src/linalg/packed.rs` explains it.
// For one invocation, the host writes out the loops of this file. See `src/gpu/instances/unroll.rs`.

// Copies a lower triangle from the state.
fn load_matrix(first: u32) {
    sync();
    for (var k = member(); k < count(TRIANGLE); k += TEAM) {
        matrix[k] = state(first + k);
    }
    sync();
}

// The team must have written `matrix` and `is_held`.
fn factor() {
    sync();
    for (var j = 0u; j < count(N); j++) {
        for (var i = j + member(); i < count(N); i += TEAM) {
            let row = i * (i + 1u) / 2u;
            var rest = matrix[row + j];
            for (var k = 0u; k < j; k++) {
                rest -= matrix[j * (j + 1u) / 2u + k] * couplings[k] * matrix[row + k];
            }
            if i == j {
                let is_weak = abs(rest) <= WEAK * abs(matrix[row + j]);
                let inverse = ONE / max(abs(select(rest, matrix[row + j], is_weak)), TINY);
                inverses[j] = select(inverse, ZERO, is_held[j] != 0u);
                couplings[j] = select(inverses[j], ZERO, is_weak);
            }
            matrix[row + j] = rest;
        }
        sync();
    }
}

// Returns the product of the right-hand side with the solution.
fn solve() -> real {
    var product = ZERO;
    sync();
    for (var j = 0u; j < count(N); j++) {
        let known = solution[j];
        product += known * inverses[j] * known * select(ONE, ONE / WEAK, couplings[j] == 0.0);
        for (var i = j + 1u + member(); i < count(N); i += TEAM) {
            solution[i] -= known * couplings[j] * matrix[i * (i + 1u) / 2u + j];
        }
        sync();
    }
    for (var i = member(); i < count(N); i += TEAM) {
        solution[i] *= inverses[i];
    }
    sync();
    for (var j = 0u; j < count(N); j++) {
        let row = N - 1u - j;
        for (var i = j + 1u + member(); i < count(N); i += TEAM) {
            let column = N - 1u - i;
            solution[column] -= matrix[row * (row + 1u) / 2u + column] * couplings[column] * solution[row];
        }
        sync();
    }
    return product;
}
