// The summary of an attempt: whether it can be relied on, the value, the two parts of the misfit, and the lower
// triangle of the inverse of the curvature.

// False unless the data determine every free variable, to digits that this precision has.
fn write_inverse(first: u32) -> bool {
    load_matrix(CURVATURE);
    for (var i = member(); i < count(N); i += TEAM) {
        is_held[i] = u32(lower(i) == upper(i));
        diagonals[i] = matrix[packed_at(i, i)];
    }
    factor();
    var is_regular = true;
    for (var j = 0u; j < N + launch.zero; j++) {
        sync();
        for (var i = member(); i < count(N); i += TEAM) {
            solution[i] = select(ZERO, ONE, i == j);
        }
        let inflation = solve() * state(CURVATURE + packed_at(j, j));
        is_regular &= is_finite(inflation) & (inflation < MAX_INFLATION);
        for (var i = member(); i < count(N); i += TEAM) {
            if i <= j {
                summaries[first + triangle(j) + i] = solution[i];
            }
        }
    }
    for (var i = 0u; i < count(N); i++) {
        is_regular &= (is_held[i] != 0u) | ((matrix[packed_at(i, i)] > 0.0) & (couplings[i] > 0.0));
    }
    return is_regular;
}

// Whether rounding is small beside the errors. A move by one rounding error has the decrement `EPSILON^2 weight`.
fn resolves_errors() -> bool {
    var weight = ZERO;
    for (var i = 0u; i < count(N); i++) {
        weight += abs(diagonals[i]) * state(POINT + i) * state(POINT + i);
    }
    return is_finite(weight) & (16.0 * EPSILON * sqrt(weight) < ERROR_SHARE * sqrt(error_decrement(MODEL)));
}

fn summarise(status: u32) {
    let summary = attempt * (SUMMARY_INVERSE + TRIANGLE);
    let is_regular = write_inverse(summary + SUMMARY_INVERSE);
    // A start that is stationary may be so by symmetry.
    let is_plain = (status == CONVERGED) & (state(STEPS) > 0.0) & is_regular & resolves_errors();
    if member() == 0u {
        summaries[summary] = select(ZERO, ONE, is_plain);
        summaries[summary + 1u] = state(MODEL);
        summaries[summary + 2u] = state(MODEL + OUTPUTS - 2u);
        summaries[summary + 3u] = state(MODEL + OUTPUTS - 1u);
    }
}
