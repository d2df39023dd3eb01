// A team of one invocation. Its loops have constant lengths, so they are unrolled and its arrays stay in registers.

const TEAM = 1u;

// The number of the team in its dispatch.
fn join_team(group: u32, lane: u32) -> u32 {
    return group * WORKGROUP + lane;
}

fn member() -> u32 {
    return 0u;
}

fn count(len: u32) -> u32 {
    return len;
}

fn sync() {}

fn sync_states() {}

fn agreed(holds: bool) -> bool {
    return holds;
}
