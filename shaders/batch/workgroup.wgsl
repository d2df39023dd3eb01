// A team that is a whole workgroup. Its members share out the rows of a matrix, and each works out every scalar.

const TEAM = WORKGROUP;

var<workgroup> verdict: u32;
var<private> own_lane: u32;

// The number of the team in its dispatch.
fn join_team(group: u32, lane: u32) -> u32 {
    own_lane = lane;
    return group;
}

fn member() -> u32 {
    return own_lane;
}

// The length of a loop, hidden from the compiler so that it does not unroll the loop.
fn count(len: u32) -> u32 {
    return len + launch.zero;
}

// Waits for all members, and for what they have written to their arrays.
fn sync() {
    workgroupBarrier();
}

// The same, and for what they have written to `states`.
fn sync_states() {
    storageBarrier();
    workgroupBarrier();
}

// A condition that all members have found, in a form that allows a barrier to depend on it.
fn agreed(holds: bool) -> bool {
    if own_lane == 0u {
        verdict = u32(holds);
    }
    return workgroupUniformLoad(&verdict) != 0u;
}
