// Judges the trial point of each queued attempt, and chooses the next one.
// `src/method/lm/levenberg_marquardt.rs` is the same method, and gives the reasons.

var<private> steps: real;
var<private> damping: real;
var<private> growth: real;
var<private> idle_trials: real;
var<private> least_decrement: real;
var<private> is_corrected: bool;
// The values at the best point and at the trial point.
var<private> value: real;
var<private> trial_value: real;

fn load_point() {
    value = state(MODEL);
    for (var i = member(); i < count(N); i += TEAM) {
        x[i] = state(POINT + i);
        gradient[i] = state(MODEL + 1u + i);
        scales[i] = state(SCALES + i);
        moves[i] = state(TRIAL + i) - x[i];
    }
}

fn times_step(i: u32) -> real {
    var sum = ZERO;
    for (var j = 0u; j < count(N); j++) {
        sum += matrix[packed_at(i, j)] * moves[j];
    }
    return sum;
}

// Multiplies the step by the correction, and by the curvatures at both its ends, of which it leaves the second in
// `matrix`. Puts what the model missed of the change in the gradient in `solution`.
fn multiply_step() {
    if IS_FIT {
        load_matrix(CORRECTION);
    }
    for (var i = member(); i < count(N); i += TEAM) {
        corrected[i] = select(ZERO, times_step(i), IS_FIT);
    }
    load_matrix(CURVATURE);
    for (var i = member(); i < count(N); i += TEAM) {
        curved[i] = times_step(i);
        diagonals[i] = matrix[packed_at(i, i)];
    }
    load_matrix(FOUND + 1u + N);
    for (var i = member(); i < count(N); i += TEAM) {
        trial_gradient[i] = state(FOUND + 1u + i);
        let foreseen = 0.5 * (curved[i] + times_step(i)) + corrected[i];
        let miss = trial_gradient[i] - gradient[i] - foreseen;
        solution[i] = select(miss, ZERO, moves[i] == 0.0);
    }
}

// An attempt that needs an infinite derivative, even by an active variable, is left to the CPU.
fn found_is_finite() -> bool {
    for (var i = member(); i < count(N); i += TEAM) {
        var row_holds = is_finite(trial_gradient[i]);
        for (var j = 0u; j < count(N); j++) {
            row_holds &= is_finite(matrix[packed_at(i, j)]);
        }
        is_held[i] = u32(row_holds);
    }
    sync_states();
    var holds = is_finite(trial_value);
    for (var i = 0u; i < count(N); i++) {
        holds &= is_held[i] != 0u;
    }
    return holds;
}

fn move_to_trial(is_new: bool) {
    value = trial_value;
    if member() == 0u {
        set_state(MODEL, value);
        set_state(MODEL + OUTPUTS - 2u, state(FOUND + OUTPUTS - 2u));
        set_state(MODEL + OUTPUTS - 1u, state(FOUND + OUTPUTS - 1u));
    }
    for (var k = member(); k < count(TRIANGLE); k += TEAM) {
        set_state(CURVATURE + k, matrix[k]);
    }
    for (var i = member(); i < count(N); i += TEAM) {
        x[i] = state(TRIAL + i);
        gradient[i] = trial_gradient[i];
        diagonals[i] = matrix[packed_at(i, i)];
        let greatest = max(abs(diagonals[i]), select(FADING * scales[i], ZERO, is_new));
        scales[i] = select(abs(gradient[i]) / max(abs(x[i]), ONE), greatest, greatest > 0.0);
        set_state(POINT + i, x[i]);
        set_state(MODEL + 1u + i, gradient[i]);
        set_state(SCALES + i, scales[i]);
    }
}

// The rank-one update, where `solution` holds what the model missed of the change in the gradient. Or else 0.
fn learn_correction(is_settling: bool) {
    var overlap = ZERO;
    var miss_size = ZERO;
    var step_size = ZERO;
    for (var i = 0u; i < count(N); i++) {
        overlap += solution[i] * moves[i];
        miss_size += solution[i] / max(scales[i], TINY) * solution[i];
        step_size += moves[i] * scales[i] * moves[i];
    }
    let is_telling = abs(overlap) > max(1e-3 * sqrt(miss_size) * sqrt(step_size), TINY);
    for (var i = member(); i < count(N); i += TEAM) {
        let share = solution[i] / overlap;
        for (var j = 0u; j < count(N); j++) {
            if j <= i {
                let learnt = state(CORRECTION + triangle(i) + j) + select(ZERO, share * solution[j], is_telling);
                set_state(CORRECTION + triangle(i) + j, select(ZERO, learnt, is_settling));
            }
        }
    }
}

// Whether the trial point is better than the best one. Adjusts the damping and the correction. For a start, it only
// clears the correction.
fn consider(is_new: bool, is_sound: bool) -> bool {
    var slope = ZERO;
    var slope_after = ZERO;
    var plain = ZERO;
    var amendment = ZERO;
    var weight = ZERO;
    var is_plateau = false;
    for (var i = 0u; i < count(N); i++) {
        let step = moves[i];
        let diagonal = abs(diagonals[i]);
        slope += gradient[i] * step;
        slope_after += trial_gradient[i] * step;
        plain -= (gradient[i] + 0.5 * curved[i]) * step;
        amendment -= 0.5 * corrected[i] * step;
        weight += diagonal * x[i] * x[i];
        let is_leap = abs(step) > 2.0 * abs(x[i]);
        is_plateau |= is_leap & (abs(matrix[packed_at(i, i)]) < PLATEAU * diagonal);
    }
    let predicted = plain + select(ZERO, amendment, is_corrected);
    let noise = 4.0 * EPSILON * (64.0 * (abs(value) + CANCELLATION * weight) + sqrt(abs(value)) * sqrt(weight));
    let fall = value - trial_value;
    let gain = select(fall, -0.5 * (slope + slope_after), (abs(fall) <= noise) & (predicted <= 4.0 * noise));
    let is_telling = !is_new & is_sound & is_finite(predicted) & is_finite(gain);
    let is_better = is_telling & !(IS_FIT & is_plateau) & (predicted > 0.0) & (gain > SUFFICIENT * predicted);

    if IS_FIT {
        let is_settling = is_telling & (abs(gain) < SETTLING * abs(value));
        is_corrected = is_settling & (abs(gain - plain - amendment) < abs(gain - plain));
        learn_correction(is_settling);
    }
    idle_trials = select(idle_trials + 1.0, ZERO, is_new | (is_better & (fall > noise)));
    var change = select(growth, ONE, is_new);
    growth = select(2.0 * growth, real(2.0), is_new | is_better);
    if is_better {
        let ratio = gain / predicted;
        let excess = 2.0 * min(ratio, ONE) - 1.0;
        change = max(1.0 - excess * excess * excess, select(ONE / 3.0, real(0.1), abs(ratio - 1.0) < 0.05));
        steps += 1.0;
    }
    damping = min(max(damping * change, real(1e-20)), real(1e20));
    return is_better;
}

// The status at the best point, by a rule that is a little stricter than the CPU's.
fn assess(decrement: real) -> u32 {
    if is_finite(decrement) & (decrement < 0.8 * least_decrement) {
        idle_trials = ZERO;
        least_decrement = decrement;
    }
    let share = select(ROUNDING_SHARE, STEP_SHARE, decrement <= GAIN_SHARE * abs(value));
    var is_settled = true;
    var optimality = ZERO;
    var largest = ZERO;
    for (var i = 0u; i < count(N); i++) {
        is_settled &= abs(solution[i]) <= share * abs(x[i]);
        if HAS_TOL {
            let projected = min(max(-gradient[i], lower(i) - x[i]), upper(i) - x[i]);
            optimality = max(optimality, abs(projected));
        }
        largest = max(largest, abs(x[i]));
    }
    if ENDS_WITHIN_ERRORS {
        let error_share = select(AIMED_ERROR_SHARE, ERROR_SHARE, idle_trials >= 4.0);
        is_settled = decrement <= error_share * error_share * error_decrement(MODEL);
    }
    // The CPU has the range to tell whether the objective is unbounded.
    if (largest > HORIZON) | (value < -ABYSS) {
        return DECLINED;
    }
    if (HAS_TOL & (optimality <= TOL)) | (ENDS_SETTLED & is_settled & is_finite(decrement)) {
        return CONVERGED;
    }
    let is_spent = (steps >= MAX_STEPS) | (state(EVALUATIONS) >= MAX_EVALUATIONS);
    return select(RUNNING, STALLED, is_spent | (idle_trials >= PATIENCE));
}

// Solves for the free variables, allowing for the moves of the active ones. Returns the decrement.
fn solve_for_step(is_damped: bool) -> real {
    sync();
    for (var k = member(); k < count(TRIANGLE); k += TEAM) {
        matrix[k] = state(CURVATURE + k);
        if IS_FIT {
            matrix[k] += select(ZERO, state(CORRECTION + k), is_damped & is_corrected);
        }
    }
    sync();
    for (var i = member(); i < count(N); i += TEAM) {
        solution[i] = gradient[i];
        for (var j = 0u; j < count(N); j++) {
            solution[i] += select(ZERO, matrix[packed_at(i, j)] * moves[j], is_held[j] != 0u);
        }
        matrix[packed_at(i, i)] += select(ZERO, damping * scales[i], is_damped);
    }
    factor();
    return solve();
}

// Moves the free variables of the trial point. True if it had to stop any short, which are then held.
fn advance() -> bool {
    for (var i = member(); i < count(N); i += TEAM) {
        let newton = solution[i];
        let bound = cell(select(N, 0u, newton > 0.0) + i);
        // An absent bound is a huge number, which must not be squared.
        let room = bound - x[i];
        let diagonal = diagonals[i];
        let is_far = (diagonal > 0.0) & (abs(room) > sqrt(NEGLIGIBLE * abs(value) / max(diagonal, TINY)));
        let limit = select(bound, x[i] + APPROACH * room, (steps < CAUTIOUS_STEPS) & is_far);
        let is_free = (is_held[i] == 0u) & is_finite(newton);
        let is_stopped = is_free & (abs(newton) > abs(limit - x[i]));
        if is_free {
            let reached = select(x[i] - newton, limit, is_stopped);
            let trial = select(min(reached, bound), max(reached, bound), newton > 0.0);
            set_state(TRIAL + i, trial);
            moves[i] = trial - x[i];
        }
        is_held[i] |= 2u * u32(is_stopped);
    }
    sync();
    var any_stopped = false;
    for (var i = 0u; i < count(N); i++) {
        any_stopped |= is_held[i] > 1u;
    }
    return any_stopped;
}

// Takes the trial point if it is better, and returns the new status.
fn take_turn(is_new: bool) -> u32 {
    trial_value = state(FOUND);
    load_point();
    multiply_step();
    let is_sound = found_is_finite();
    if agreed(is_new & !is_sound) {
        return DECLINED;
    }
    let is_better = consider(is_new, is_sound);
    sync_states();
    if is_new | is_better {
        move_to_trial(is_new);
    }
    sync_states();
    for (var i = member(); i < count(N); i += TEAM) {
        let box = vec2(lower(i), upper(i));
        let is_pressed = select(x[i] >= box.y, x[i] <= box.x, gradient[i] > 0.0);
        is_held[i] = u32((is_pressed & (gradient[i] != 0.0)) | (box.x == box.y));
        moves[i] = ZERO;
        set_state(TRIAL + i, x[i]);
    }
    // The first solve is undamped, for the stopping rule. A third allows for the variables that the second stopped.
    var status = RUNNING;
    for (var turn = 0u; turn < 3u + launch.zero; turn++) {
        let decrement = solve_for_step(turn > 0u);
        var goes_on: bool;
        if turn == 0u {
            status = assess(decrement);
            goes_on = status == RUNNING;
        } else {
            goes_on = advance();
        }
        if !agreed(goes_on) {
            break;
        }
    }
    return status;
}

fn run(group: u32, lane: u32) {
    let team = join_team(group, lane);
    if team >= launch.count {
        return;
    }
    take_attempt(launch.queue[team]);
    let before = statuses[attempt];
    if agreed(before > RUNNING) {
        return;
    }
    steps = state(STEPS);
    damping = state(DAMPING);
    growth = state(GROWTH);
    idle_trials = state(IDLE_TRIALS);
    least_decrement = state(LEAST_DECREMENT);
    is_corrected = state(IS_CORRECTED) != 0.0;
    let status = take_turn(before == NEW);
    sync_states();
    if member() == 0u {
        statuses[attempt] = status;
        set_state(STEPS, steps);
        set_state(EVALUATIONS, state(EVALUATIONS) + 1.0);
        set_state(DAMPING, damping);
        set_state(GROWTH, growth);
        set_state(IDLE_TRIALS, idle_trials);
        set_state(LEAST_DECREMENT, least_decrement);
        set_state(IS_CORRECTED, select(ZERO, ONE, is_corrected));
    }
}
