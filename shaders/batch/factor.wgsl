// `L D L'` of a small symmetric matrix, without the active variables. `src/linalg/packed.rs` explains it.

var<private> in_active_set: array<bool, N>;
var<private> inverses: array<real, N>;
var<private> couplings: array<real, N>;
// The right-hand side, and then the solution.
var<private> solution: array<real, N>;

fn triangle(i: u32) -> u32 {
    return i * (i + 1u) / 2u;
}

// Replaces the lower triangle in `entry` by that of `L`.
fn factor() {
    var row: array<real, N>;
    for (var i = 0u; i < count(N); i++) {
        let diagonal = entry(triangle(i) + i);
        var pivot = diagonal;
        for (var j = 0u; j < i; j++) {
            var rest = entry(triangle(i) + j);
            for (var k = 0u; k < j; k++) {
                rest -= row[k] * entry(triangle(j) + k);
            }
            row[j] = rest;
            set_entry(triangle(i) + j, rest * couplings[j]);
            pivot -= rest * couplings[j] * rest;
        }
        let is_weak = abs(pivot) <= WEAK * abs(diagonal);
        let inverse = ONE / max(abs(select(pivot, diagonal, is_weak)), TINY);
        inverses[i] = select(inverse, ZERO, in_active_set[i]);
        couplings[i] = select(inverse, ZERO, in_active_set[i] | is_weak);
    }
}

// Returns the product of the right-hand side with the solution.
fn solve() -> real {
    var product = ZERO;
    for (var i = 0u; i < count(N); i++) {
        for (var j = 0u; j < i; j++) {
            solution[i] -= solution[j] * entry(triangle(i) + j);
        }
    }
    for (var i = 0u; i < count(N); i++) {
        let scaled = solution[i] * inverses[i];
        product += scaled * solution[i] * select(ONE, ONE / WEAK, couplings[i] == 0.0);
        solution[i] = scaled;
    }
    for (var i = count(N) - 1u; i > 0u; i--) {
        for (var j = 0u; j < i; j++) {
            solution[j] -= solution[i] * entry(triangle(i) + j);
        }
    }
    return product;
}
