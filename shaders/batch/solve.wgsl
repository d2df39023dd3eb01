// Takes each queued attempt a few evaluations further, in one invocation. Its state stays in a buffer for the next
// dispatch. The host prints the constants and `evaluate`, which sets `found` from `trial`.

struct Launch {
    queue_len: u32,
    // The attempts that `states` has room for.
    capacity: u32,
}

@group(0) @binding(0) var<uniform> launch: Launch;
// The attempts to work on.
@group(0) @binding(1) var<storage> queue: array<u32>;
@group(0) @binding(2) var<storage> constants: array<real>;
// In both of these, neighbouring attempts have neighbouring entries.
@group(0) @binding(3) var<storage> all_instance_data: array<real>;
@group(0) @binding(4) var<storage, read_write> states: array<real>;

// The fields of a state, after those that the host knows: STATUS, STEPS, EVALUATIONS and POINT.
const VALUE = POINT + N;
const DAMPING = VALUE + 1u;
const GROWTH = VALUE + 2u;
const IDLE_TRIALS = VALUE + 3u;
const LEAST_DECREMENT = VALUE + 4u;
const IS_CORRECTED = VALUE + 5u;
const GRADIENT = VALUE + 6u;
const SCALES = GRADIENT + N;
const CURVATURE = SCALES + N;
const CORRECTION = CURVATURE + TRIANGLE;
const SCRATCH = CORRECTION + TRIANGLE;
const SCRATCH_LEN = 1u + N + 2u * TRIANGLE;
const_assert SCRATCH + select(SCRATCH_LEN, 0u, UNROLLS) == STATE_LEN;

var<private> attempt: u32;
// The scratch space is in registers if loops are unrolled, and else a part of the state.
var<private> registers: array<real, select(1u, SCRATCH_LEN, UNROLLS)>;

// The length of a loop, hidden from the compiler unless it is to unroll the loop.
fn count(len: u32) -> u32 {
    return select(len + hidden_zero, len, UNROLLS);
}

fn field(number: u32) -> u32 {
    return number * launch.capacity + attempt;
}

fn scratch(k: u32) -> real {
    if UNROLLS {
        return registers[k];
    }
    return states[field(SCRATCH + k)];
}

fn set_scratch(k: u32, number: real) {
    if UNROLLS {
        registers[k] = number;
    } else {
        states[field(SCRATCH + k)] = number;
    }
}

// What `evaluate` finds at the trial point: the value, the gradient and the lower triangle of the curvature.
fn found(k: u32) -> real {
    return scratch(TRIANGLE + k);
}

fn set_found(k: u32, number: real) {
    set_scratch(TRIANGLE + k, number);
}

fn clear_found() {
    for (var k = 0u; k < count(1u + N + TRIANGLE); k++) {
        set_found(k, ZERO);
    }
}

// The lower triangle of the matrix that is being factored.
fn entry(k: u32) -> real {
    return scratch(k);
}

fn set_entry(k: u32, number: real) {
    set_scratch(k, number);
}

fn instance_data(k: u32) -> real {
    return all_instance_data[(attempt / TILE * DATA_LEN + k) * TILE + attempt % TILE];
}

fn lower(i: u32) -> real {
    return instance_data(i);
}

fn upper(i: u32) -> real {
    return instance_data(N + i);
}

fn load_state() {
    steps = states[field(STEPS)];
    value = states[field(VALUE)];
    damping = states[field(DAMPING)];
    growth = states[field(GROWTH)];
    idle_trials = states[field(IDLE_TRIALS)];
    least_decrement = states[field(LEAST_DECREMENT)];
    is_corrected = states[field(IS_CORRECTED)] != 0.0;
    for (var i = 0u; i < count(N); i++) {
        x[i] = states[field(POINT + i)];
        gradient[i] = states[field(GRADIENT + i)];
        scales[i] = states[field(SCALES + i)];
    }
}

fn store_state() {
    states[field(STEPS)] = steps;
    states[field(VALUE)] = value;
    states[field(DAMPING)] = damping;
    states[field(GROWTH)] = growth;
    states[field(IDLE_TRIALS)] = idle_trials;
    states[field(LEAST_DECREMENT)] = least_decrement;
    states[field(IS_CORRECTED)] = select(ZERO, ONE, is_corrected);
    for (var i = 0u; i < count(N); i++) {
        states[field(POINT + i)] = x[i];
        states[field(GRADIENT + i)] = gradient[i];
        states[field(SCALES + i)] = scales[i];
    }
}

// One evaluation. Returns the new status.
fn take_turn(is_new: bool) -> u32 {
    trial = x;
    if !is_new {
        propose();
    }
    evaluate();
    if !is_new {
        consider();
    } else if found_is_finite() {
        begin_attempt();
    } else {
        return DECLINED;
    }
    let converged = has_converged();
    var largest = ZERO;
    for (var i = 0u; i < count(N); i++) {
        largest = max(largest, abs(x[i]));
    }
    // The CPU has the range to tell whether the objective is unbounded.
    if (largest > HORIZON) | (value < -ABYSS) {
        return DECLINED;
    }
    return select(select(RUNNING, STALLED, (idle_trials >= PATIENCE) | (steps >= MAX_STEPS)), CONVERGED, converged);
}

fn run(group: u32, lane: u32) {
    let position = group * WORKGROUP + lane;
    if position >= launch.queue_len {
        return;
    }
    attempt = queue[position];
    // A model may have no constants, and the binding has to stay.
    _ = constants[0];
    load_state();
    var status = u32(states[field(STATUS)]);
    var turns = 0u;
    for (; (turns < TURNS) & (status <= RUNNING); turns++) {
        status = take_turn(status == NEW);
    }
    states[field(STATUS)] = real(status);
    states[field(EVALUATIONS)] += real(turns);
    store_state();
}
