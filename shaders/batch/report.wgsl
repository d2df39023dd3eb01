// Writes each attempt's record for the host. `summarise` is empty, unless the host is to do without an evaluation of
// its own (`summary.wgsl`).

@group(0) @binding(6) var<storage, read_write> records: array<real>;
@group(0) @binding(7) var<storage, read_write> summaries: array<real>;

// A variable on a bound is reported as far beyond it as can be, so that clamping puts it on the exact one.
fn write_record(status: u32) {
    let record = attempt * RECORD_LEN;
    for (var i = member(); i < count(N); i += TEAM) {
        let own = state(POINT + i);
        records[record + RECORD_POINT + i] = select(select(own, ABSENT, own >= upper(i)), -ABSENT, own <= lower(i));
    }
    if member() == 0u {
        records[record + RECORD_STATUS] = real(status);
        records[record + RECORD_STEPS] = state(STEPS);
        records[record + RECORD_EVALUATIONS] = state(EVALUATIONS);
    }
}

fn run(group: u32, lane: u32) {
    let team = join_team(group, lane);
    if team >= launch.count {
        return;
    }
    take_attempt(team);
    _ = summaries[0];
    write_record(statuses[attempt]);
    summarise(statuses[attempt]);
}
