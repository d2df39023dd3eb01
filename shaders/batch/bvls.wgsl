// Takes each queued attempt through a few pivots of bounded-variable least squares, in one workgroup.
//
// A pivot is a rank-one change of an inverse, in which every entry is independent of the others. Each step comes from a
// fresh gradient, so it also mends the rounding of the steps before. Where the Gram matrix has too few digits the
// attempt stalls, and the CPU goes on with its triangle. A member owns the same columns of the inverse throughout.

var<workgroup> x: array<real, N>;
var<workgroup> gradient: array<real, N>;
var<workgroup> vector: array<real, N>;
var<workgroup> is_free: array<u32, N>;

var<private> steps: real;
var<private> is_least: bool;

fn box(i: u32) -> vec2<real> {
    return vec2(scaled(lower(i), i), scaled(upper(i), i));
}

// Leaves in `vector` how fast each held variable would gain, or 0 if that is rounding or it has no room.
fn compute_gradient() {
    sync();
    for (var i = member(); i < count(N); i += TEAM) {
        var slope = -state(PROJECTION + i);
        var terms = abs(slope);
        for (var k = 0u; k < count(N); k++) {
            let term = constants[GRAM + k * N + i] * x[k];
            slope += term;
            terms += abs(term);
        }
        let has_room = select(x[i] < box(i).y, x[i] > box(i).x, slope > 0.0);
        gradient[i] = slope;
        vector[i] = select(ZERO, abs(slope), has_room & (is_free[i] == 0u) & (abs(slope) > 8.0 * EPSILON * terms));
    }
    sync();
}

// The position of the greatest entry of `vector`, or N if none is positive.
fn greatest() -> u32 {
    var best = N;
    var size = ZERO;
    for (var i = 0u; i < count(N); i++) {
        best = select(best, i, vector[i] > size);
        size = max(size, vector[i]);
    }
    sync();
    return best;
}

// Adds `factor vector vector'` to the inverse, and clears what belongs to held variables.
fn update_inverse(factor: real) {
    sync();
    for (var i = member(); i < count(N); i += TEAM) {
        for (var k = 0u; k < count(N); k++) {
            if vector[k] != 0.0 {
                let entry = state(INVERSE + k * N + i) + factor * (vector[k] * vector[i]);
                set_state(INVERSE + k * N + i, select(ZERO, entry, (is_free[i] & is_free[k]) != 0u));
            }
        }
    }
    sync();
}

// False if the variable's column depends on the free ones, as far as the Gram matrix can tell.
fn free(variable: u32) -> bool {
    let column = GRAM + variable * N;
    for (var i = member(); i < count(N); i += TEAM) {
        var sum = select(ZERO, -ONE, i == variable);
        for (var k = 0u; k < count(N); k++) {
            if is_free[k] != 0u {
                sum += state(INVERSE + k * N + i) * constants[column + k];
            }
        }
        vector[i] = sum;
    }
    sync();
    var pivot = ZERO;
    for (var k = 0u; k < count(N); k++) {
        pivot -= vector[k] * constants[column + k];
    }
    if member() == 0u {
        is_free[variable] = 1u;
    }
    update_inverse(ONE / max(pivot, TINY));
    return pivot > LEAST_PIVOT;
}

fn hold(variable: u32) {
    for (var i = member(); i < count(N); i += TEAM) {
        vector[i] = state(INVERSE + variable * N + i);
        is_free[i] &= u32(i != variable);
    }
    sync();
    update_inverse(-ONE / max(vector[variable], TINY));
}

// Moves the free variables towards their best values. Returns the one that stops them at its bound, or else N.
fn advance() -> u32 {
    var moves: array<real, (N + TEAM - 1u) / TEAM>;
    for (var i = member(); i < count(N); i += TEAM) {
        var step = ZERO;
        for (var k = 0u; k < count(N); k++) {
            if is_free[k] != 0u {
                step -= state(INVERSE + k * N + i) * gradient[k];
            }
        }
        // The further the step overshoots a bound, the sooner that is met.
        let room = abs(select(box(i).x, box(i).y, step > 0.0) - x[i]);
        vector[i] = select(ZERO, abs(step) / (abs(step) + room), abs(step) > room);
        moves[i / TEAM] = step;
    }
    sync();
    let blocked = greatest();
    let overshoot = vector[min(blocked, N - 1u)];
    let share = select(ONE, (1.0 - overshoot) / max(overshoot, TINY), blocked < N);
    for (var i = member(); i < count(N); i += TEAM) {
        let bound = select(box(i).x, box(i).y, moves[i / TEAM] > 0.0);
        x[i] = select(min(max(x[i] + share * moves[i / TEAM], box(i).x), box(i).y), bound, i == blocked);
    }
    return blocked;
}

fn take_turn() -> u32 {
    compute_gradient();
    let chosen = select(N, greatest(), is_least);
    let is_last = is_least & (chosen == N);
    if agreed(chosen < N) {
        if agreed(!free(chosen) | (steps >= MAX_STEPS)) {
            return STALLED;
        }
        steps += 1.0;
    }
    let blocked = advance();
    is_least = blocked == N;
    if agreed(!is_least) {
        hold(blocked);
    }
    return select(RUNNING, CONVERGED, is_last & is_least);
}

fn run(group: u32, lane: u32) {
    if join_team(group, lane) >= launch.count {
        return;
    }
    take_attempt(launch.queue[group]);
    if agreed(statuses[attempt] > RUNNING) {
        return;
    }
    steps = state(STEPS);
    is_least = state(IS_LEAST) != 0.0;
    for (var i = member(); i < count(N); i += TEAM) {
        x[i] = state(TRIAL + i);
        is_free[i] = u32(state(IS_FREE + i));
    }
    var status = RUNNING;
    for (var turn = 0u; turn < count(PIVOTS); turn++) {
        status = take_turn();
        if agreed(status != RUNNING) {
            break;
        }
    }
    sync_states();
    for (var i = member(); i < count(N); i += TEAM) {
        set_state(TRIAL + i, x[i]);
        set_state(IS_FREE + i, real(is_free[i]));
        let unscaled = select(x[i] / constants[i], upper(i), x[i] >= box(i).y);
        set_state(POINT + i, select(unscaled, lower(i), x[i] <= box(i).x));
    }
    if member() == 0u {
        statuses[attempt] = status;
        set_state(STEPS, steps);
        set_state(EVALUATIONS, state(EVALUATIONS) + 1.0);
        set_state(IS_LEAST, select(ZERO, ONE, is_least));
    }
}
