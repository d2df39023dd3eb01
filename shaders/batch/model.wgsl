// The quadratic models in the state of an attempt of Levenberg-Marquardt.

const TRIANGLE = N * (N + 1u) / 2u;
// The value, the gradient, the lower triangle of the curvature, and the two parts of the misfit.
const OUTPUTS = 1u + N + TRIANGLE + 2u;

// MODEL has the outputs at the best point, and FOUND those at the trial point.
const SCALES = METHOD_FIELDS;
const MODEL = SCALES + N;
const CURVATURE = MODEL + 1u + N;
const FOUND = MODEL + OUTPUTS;
const CORRECTION = FOUND + OUTPUTS;
const_assert CORRECTION + TRIANGLE == STATE_LEN;

fn triangle(i: u32) -> u32 {
    return i * (i + 1u) / 2u;
}

fn packed_at(i: u32, j: u32) -> u32 {
    return triangle(max(i, j)) + min(i, j);
}

// The decrement of a step that is as long as a standard error. See `error_decrement` in `levenberg_marquardt.rs`.
fn error_decrement(outputs: u32) -> real {
    if IS_SQUARES {
        return 2.0 * state(outputs + OUTPUTS - 2u) / max(state(outputs + OUTPUTS - 1u), ONE);
    }
    return min(LIKELIHOOD_SCALE, OBJECTIVE_SHARE * abs(state(outputs)));
}
