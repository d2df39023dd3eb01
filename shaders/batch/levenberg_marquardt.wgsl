// The step of one solve. `src/method/lm/levenberg_marquardt.rs` is the same method, and gives the reasons.

// The best point and the quadratic model there. The matrices stay in `states`, as they may be too large for registers.
var<private> x: array<real, N>;
var<private> value: real;
var<private> gradient: array<real, N>;
var<private> scales: array<real, N>;
var<private> trial: array<real, N>;

var<private> steps: real;
var<private> damping: real;
var<private> growth: real;
var<private> idle_trials: real;
var<private> least_decrement: real;
var<private> is_corrected: bool;

fn packed_at(i: u32, j: u32) -> u32 {
    return triangle(max(i, j)) + min(i, j);
}

fn curvature(i: u32, j: u32) -> real {
    return states[field(CURVATURE + packed_at(i, j))];
}

fn correction(i: u32, j: u32) -> real {
    if !IS_SQUARES {
        return ZERO;
    }
    return states[field(CORRECTION + packed_at(i, j))];
}

fn is_active(i: u32) -> bool {
    let is_pressed = ((x[i] <= lower(i)) & (gradient[i] > 0.0)) | ((x[i] >= upper(i)) & (gradient[i] < 0.0));
    return is_pressed | (lower(i) == upper(i));
}

// An attempt that needs an infinite derivative, even by an active variable, is left to the CPU.
fn found_is_finite() -> bool {
    var holds = true;
    for (var k = 0u; k < count(1u + N + TRIANGLE); k++) {
        holds &= is_finite(found(k));
    }
    return holds;
}

fn move_to_trial() {
    value = found(0);
    for (var k = 0u; k < count(TRIANGLE); k++) {
        states[field(CURVATURE + k)] = found(1u + N + k);
    }
    for (var i = 0u; i < count(N); i++) {
        x[i] = trial[i];
        gradient[i] = found(1u + i);
        let scale = max(abs(found(1u + N + triangle(i) + i)), FADING * scales[i]);
        scales[i] = select(abs(gradient[i]) / max(abs(x[i]), ONE), scale, scale > 0.0);
    }
}

fn forget_correction() {
    is_corrected = false;
    for (var k = 0u; k < count(select(0u, TRIANGLE, IS_SQUARES)); k++) {
        states[field(CORRECTION + k)] = ZERO;
    }
}

// Takes the start, which has been evaluated.
fn begin_attempt() {
    scales = array<real, N>();
    damping = FIRST_DAMPING;
    growth = 2.0;
    idle_trials = ZERO;
    least_decrement = ONE / TINY;
    forget_correction();
    move_to_trial();
}

// The rank-one update. `solution` holds what the model missed of the change in the gradient.
fn learn_correction() {
    var overlap = ZERO;
    var miss_size = ZERO;
    var step_size = ZERO;
    for (var i = 0u; i < count(N); i++) {
        let step = trial[i] - x[i];
        solution[i] = select(solution[i], ZERO, step == 0.0);
        overlap += solution[i] * step;
        miss_size += solution[i] / max(scales[i], TINY) * solution[i];
        step_size += step * scales[i] * step;
    }
    if abs(overlap) > max(1e-3 * sqrt(miss_size) * sqrt(step_size), TINY) {
        for (var i = 0u; i < count(N); i++) {
            for (var j = 0u; j <= i; j++) {
                states[field(CORRECTION + triangle(i) + j)] += solution[i] / overlap * solution[j];
            }
        }
    }
}

// Moves to the trial point if it is better, and adjusts the damping.
fn consider() {
    var slope = ZERO;
    var slope_after = ZERO;
    var plain = ZERO;
    var amendment = ZERO;
    var weight = ZERO;
    var is_plateau = false;
    for (var i = 0u; i < count(N); i++) {
        var before = ZERO;
        var after = ZERO;
        var corrected = ZERO;
        for (var j = 0u; j < count(N); j++) {
            before += curvature(i, j) * (trial[j] - x[j]);
            after += found(1u + N + packed_at(i, j)) * (trial[j] - x[j]);
            corrected += correction(i, j) * (trial[j] - x[j]);
        }
        let step = trial[i] - x[i];
        let diagonal = abs(curvature(i, i));
        solution[i] = found(1u + i) - gradient[i] - 0.5 * (before + after) - corrected;
        slope += gradient[i] * step;
        slope_after += found(1u + i) * step;
        plain -= (gradient[i] + 0.5 * before) * step;
        amendment -= 0.5 * corrected * step;
        weight += diagonal * x[i] * x[i];
        is_plateau |= (abs(found(1u + N + packed_at(i, i))) < PLATEAU * diagonal) & (abs(step) > 2.0 * abs(x[i]));
    }
    let predicted = plain + select(ZERO, amendment, is_corrected);
    let noise = 4.0 * EPSILON * (64.0 * abs(value) + sqrt(abs(value)) * sqrt(weight));
    let fall = value - found(0);
    let gain = select(fall, -0.5 * (slope + slope_after), (abs(fall) <= noise) & (predicted <= 4.0 * noise));
    let is_sound = found_is_finite() & is_finite(predicted) & is_finite(gain);
    let is_better = is_sound & !(IS_SQUARES & is_plateau) & (predicted > 0.0) & (gain > SUFFICIENT * predicted);

    if IS_SQUARES & is_sound & (abs(gain) < SETTLING * abs(value)) {
        is_corrected = abs(gain - plain - amendment) < abs(gain - plain);
        learn_correction();
    } else {
        forget_correction();
    }
    idle_trials = select(idle_trials + 1.0, ZERO, is_better & (fall > noise));
    var change = growth;
    growth *= 2.0;
    if is_better {
        let ratio = gain / predicted;
        let excess = 2.0 * min(ratio, ONE) - 1.0;
        change = max(1.0 - excess * excess * excess, select(ONE / 3.0, real(0.1), abs(ratio - 1.0) < 0.05));
        growth = 2.0;
        steps += 1.0;
        move_to_trial();
    }
    damping = min(max(damping * change, real(1e-20)), real(1e20));
}

// Whether the best point is as good as this device is asked to make it. The CPU has the last word.
fn has_converged() -> bool {
    for (var i = 0u; i < count(N); i++) {
        in_active_set[i] = is_active(i);
        solution[i] = gradient[i];
    }
    for (var k = 0u; k < count(TRIANGLE); k++) {
        set_entry(k, states[field(CURVATURE + k)]);
    }
    factor();
    let decrement = solve();
    if is_finite(decrement) & (decrement < 0.8 * least_decrement) {
        idle_trials = ZERO;
        least_decrement = decrement;
    }
    let share = select(ROUNDING_SHARE, STEP_SHARE, decrement <= GAIN_SHARE * abs(value));
    var is_settled = is_finite(decrement);
    var optimality = ZERO;
    for (var i = 0u; i < count(N); i++) {
        is_settled &= abs(solution[i]) <= share * abs(x[i]);
        optimality = max(optimality, abs(min(max(-gradient[i], lower(i) - x[i]), upper(i) - x[i])));
    }
    return (HAS_TOL & (optimality <= TOL)) | (ENDS_SETTLED & is_settled);
}

// Steps the free variables, allowing for the moves of the active ones. True if it had to stop any short.
fn advance() -> bool {
    for (var i = 0u; i < count(N); i++) {
        solution[i] = gradient[i];
        for (var j = 0u; j < count(N); j++) {
            let sum = curvature(i, j) + select(ZERO, correction(i, j), is_corrected);
            set_entry(packed_at(i, j), sum + select(ZERO, damping * scales[i], i == j));
            solution[i] += select(ZERO, sum * (trial[j] - x[j]), in_active_set[j]);
        }
    }
    factor();
    solve();
    var any_stopped = false;
    for (var i = 0u; i < count(N); i++) {
        let bound = select(upper(i), lower(i), solution[i] > 0.0);
        // An absent bound is a huge number, which must not be squared.
        let room = bound - x[i];
        let diagonal = curvature(i, i);
        let is_far = (diagonal > 0.0) & (abs(room) > sqrt(NEGLIGIBLE * abs(value) / max(diagonal, TINY)));
        let limit = select(bound, x[i] + APPROACH * room, (steps < CAUTIOUS_STEPS) & is_far);
        if !in_active_set[i] & is_finite(solution[i]) {
            in_active_set[i] = abs(solution[i]) > abs(limit - x[i]);
            trial[i] = min(max(select(x[i] - solution[i], limit, in_active_set[i]), lower(i)), upper(i));
            any_stopped |= in_active_set[i];
        }
    }
    return any_stopped;
}

// Moves the trial point away from the best one.
fn propose() {
    for (var i = 0u; i < count(N); i++) {
        in_active_set[i] = is_active(i);
    }
    for (var turn = 0u; turn < 2u; turn++) {
        if !advance() {
            break;
        }
    }
}
