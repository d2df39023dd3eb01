// Calls a user's `fn term(i: u32) -> Term` for one variable, as the `visit` of `map_reductions.wgsl`.

struct Term {
    // This variable's share of the objective.
    value: real,
    // The derivative of the whole objective by this variable.
    gradient: real,
}

fn visit(row: u32) {
    let i = FIRST_ROW + row;
    let result: Term = term(i);
    reductions[0].x += result.value;
    set_gradient(i, result.gradient);
    // The bindings that a shader takes are those that it mentions.
    _ = x(0u);
    _ = data(0u);
}
