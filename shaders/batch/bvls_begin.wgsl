// Begins each new attempt at the point of its box that is nearest to 0, with no variable free.

fn run(group: u32, lane: u32) {
    if join_team(group, lane) >= launch.count {
        return;
    }
    take_attempt(launch.queue[group]);
    if statuses[attempt] != NEW {
        return;
    }
    for (var i = member(); i < count(N); i += TEAM) {
        var sum = ZERO;
        for (var row = 0u; row < count(ROW_COUNT); row++) {
            sum += constants[MATRIX + row * N + i] * cell(3u * N + row);
        }
        for (var k = 0u; k < count(N); k++) {
            set_state(INVERSE + k * N + i, ZERO);
        }
        set_state(PROJECTION + i, sum);
        set_state(IS_FREE + i, ZERO);
        set_state(TRIAL + i, scaled(min(max(ZERO, lower(i)), upper(i)), i));
    }
    if member() == 0u {
        set_state(IS_LEAST, ONE);
    }
}
