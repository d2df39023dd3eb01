// Finds the outputs at the trial point of each queued attempt. The host prints `evaluate`.

fn trial(i: u32) -> real {
    return state(TRIAL + i);
}

fn run(group: u32, lane: u32) {
    let team = join_team(group, lane);
    if team >= launch.count {
        return;
    }
    take_attempt(launch.queue[team]);
    if agreed(statuses[attempt] <= RUNNING) {
        evaluate();
    }
}
