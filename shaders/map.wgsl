// The entry point of a stage with no reductions. The host prints `ROWS` and `fn visit(row)`.

fn run(group: u32, lane: u32) {
    let row = group * WORKGROUP + lane;
    if row < ROWS {
        visit(row);
    }
}
