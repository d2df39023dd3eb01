// Works out the cells of each attempt from its instance's parameters, as they are stored, and begins the attempt.
//
// The formulas may be as long as the data, so they come as instructions and not as code. Each has five numbers in
// `table`: what to do, the cell to set, and three operands. The host prints `operate`.

// Each parameter in turn, with room for `capacity` instances.
@group(0) @binding(6) var<storage> given: array<real>;
@group(0) @binding(7) var<storage> records: array<real>;

fn set_cell(k: u32, number: real) {
    cells[position(k, CELL_COUNT)] = number;
}

// False if the instance has a NaN.
fn run_instructions() -> bool {
    let instance = (launch.first_start + attempt) / launch.starts;
    var is_sound = true;
    for (var at = 5u * launch.first_instruction; at < 5u * launch.end_instruction; at += 5u) {
        let operation = table[at];
        let operands = vec3(table[at + 2u], table[at + 3u], table[at + 4u]);
        var value: real;
        if operation == GIVEN {
            value = given[operands.x * launch.capacity + instance * operands.y + operands.z];
            is_sound &= !is_nan(value);
        } else if operation == CONSTANT {
            value = constants[operands.x];
        } else {
            value = operate(operation, cell(operands.x), cell(operands.y), cell(operands.z));
        }
        set_cell(table[at + 1u], value);
    }
    return is_sound;
}

// No infinity may reach the method, since a compiler may assume that there is none.
fn finite_bound(bound: real) -> real {
    return select(with_sign(has_sign_bit(bound), ABSENT), min(max(bound, -ABSENT), ABSENT), is_finite(bound));
}

// False if the box or the start is beyond this device's numbers, or wrong.
fn begin_attempt() -> bool {
    let record = attempt * RECORD_LEN;
    var is_sound = true;
    for (var i = 0u; i < N + launch.zero; i++) {
        let own = records[record + RECORD_POINT + i];
        let start = select(own, cell(2u * N + i), is_nan(own));
        let low = finite_bound(lower(i));
        let high = finite_bound(upper(i));
        let trial = min(max(start, low), high);
        is_sound &= ordered(lower(i), upper(i)) & is_finite(start) & (low <= high) & (abs(trial) < ABSENT);
        set_cell(i, low);
        set_cell(N + i, high);
        set_state(TRIAL + i, trial);
    }
    set_state(STEPS, records[record + RECORD_STEPS]);
    set_state(EVALUATIONS, ZERO);
    set_state(DAMPING, select(FIRST_DAMPING, FINISHING_DAMPING, u32(records[record + RECORD_STATUS]) == CONVERGED));
    set_state(LEAST_DECREMENT, ONE / TINY);
    return is_sound;
}

fn run(group: u32, lane: u32) {
    let number = group * WORKGROUP + lane;
    if number >= launch.count {
        return;
    }
    take_attempt(number);
    var is_sound = run_instructions() & ((launch.first_instruction == 0u) | (statuses[attempt] == NEW));
    if launch.end_instruction == INSTRUCTION_COUNT {
        is_sound &= begin_attempt();
    }
    statuses[attempt] = select(DECLINED, NEW, is_sound);
}
