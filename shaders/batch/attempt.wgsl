// What every kernel of a batch shares. An *attempt* is the solve of one instance from one start, and it belongs to a
// *team*: one invocation (`invocation.wgsl`) or a whole workgroup (`workgroup.wgsl`).

struct Launch {
    // The attempts in the queue, or in all for a kernel that takes every one.
    count: u32,
    // 0, which the compiler cannot know.
    zero: u32,
    // Five fields for `setup.wgsl`.
    capacity: u32,
    starts: u32,
    first_start: u32,
    first_instruction: u32,
    end_instruction: u32,
    // The attempts to work on.
    queue: array<u32>,
}

// A driver may compile a shader anew for the values in a uniform buffer, so this is none.
@group(0) @binding(0) var<storage> launch: Launch;
@group(0) @binding(1) var<storage, read_write> statuses: array<u32>;
// The bounds, the start and the data of each attempt, and the scratch space of its setup.
@group(0) @binding(2) var<storage, read_write> cells: array<real>;
@group(0) @binding(3) var<storage, read_write> states: array<real>;
// What all attempts share. The setup has its own.
@group(0) @binding(4) var<storage> constants: array<real>;
@group(0) @binding(5) var<storage> table: array<u32>;

// The fields of a state.
const STEPS = 0u;
const EVALUATIONS = 1u;
const DAMPING = 2u;
const GROWTH = 3u;
const IDLE_TRIALS = 4u;
const LEAST_DECREMENT = 5u;
const IS_CORRECTED = 6u;
const POINT = 7u;
const TRIAL = POINT + N;
const METHOD_FIELDS = TRIAL + N;

var<private> attempt: u32;

fn take_attempt(number: u32) {
    attempt = number;
    // Every kernel keeps these bindings, whether it needs them or not.
    _ = cells[0];
    _ = constants[0];
    _ = table[0];
}

// TILE attempts are interleaved, so that neighbouring invocations read neighbouring entries.
fn position(k: u32, len: u32) -> u32 {
    return (attempt / TILE * len + k) * TILE + attempt % TILE;
}

fn state(k: u32) -> real {
    return states[position(k, STATE_LEN)];
}

fn set_state(k: u32, number: real) {
    states[position(k, STATE_LEN)] = number;
}

fn cell(k: u32) -> real {
    return cells[position(k, CELL_COUNT)];
}

fn lower(i: u32) -> real {
    return cell(i);
}

fn upper(i: u32) -> real {
    return cell(N + i);
}
