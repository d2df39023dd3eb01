// The entry point of a stage with no reductions. The host prints `ROWS` and `fn visit(row)`.

@compute @workgroup_size(WORKGROUP)
fn main(place: Place) {
    let row = begin(place) * WORKGROUP + place.lane;
    if row < ROWS {
        visit(row);
    }
}
