// One pass after the objective: the slopes and measures of a step, its pair, and every dot product with the history.
//
// Each invocation keeps `ITEMS` variables in registers while it goes through a block of slots. Each workgroup leaves
// one quad of partial results in each of these columns:
//   0         slope before, slope after, sum of the free gradient
//   1         optimality, norm of the free gradient, largest x (maxima)
//   2 + slot  s . y, y . y, s . gradient, y . gradient

@group(0) @binding(4) var<storage, read> old_x: array<real>;
@group(0) @binding(5) var<storage, read> old_gradient: array<real>;
@group(0) @binding(6) var<storage, read> new_x: array<real>;
@group(0) @binding(7) var<storage, read> new_gradient: array<real>;
@group(0) @binding(8) var<storage, read_write> history: array<vec2<f32>>;
@group(0) @binding(9) var<storage, read_write> partials: array<vec4<real>>;

// One variable's part in the results.
struct Contribution {
    sums: vec4<real>,
    maxima: vec4<real>,
    pair: vec2<f32>,
    free_gradient: real,
}

fn contribution_of(i: u32) -> Contribution {
    let bounds = bounds_of(i);
    let x = new_x[i];
    let g = new_gradient[i];
    let old_g = old_gradient[i];
    let s = x - old_x[i];
    let moved = x != old_x[i];
    // Every mask is a select: a variable that rests on a bound may have an infinite gradient, and 0 times that is NaN.
    let slopes = select(vec2<real>(), vec2(old_g, g) * s, moved);
    let y = select(g - old_g, ZERO, !moved & ((x == bounds.lower) | (x == bounds.upper)));
    let unit = unit_of(i);
    let free_gradient = select(g, ZERO, classify(x, g * unit * unit, bounds, parameters.threshold).anywhere);
    let gradient_norm = select(abs(g), ZERO, classify(x, g, bounds, ZERO).anywhere);
    let optimality = select(abs(clamp(-g, bounds.lower - x, bounds.upper - x)), ZERO, bounds.lower == bounds.upper);
    return Contribution(
        vec4(slopes, abs(free_gradient), ZERO),
        vec4(optimality, gradient_norm, abs(x), ZERO),
        vec2<f32>(vec2(parameters.s_scale * (s / unit), parameters.y_scale * (y * unit))),
        free_gradient * unit,
    );
}

fn store_partial(lane: u32, group: u32, column: u32, value: vec4<real>, is_max: bool, wanted: bool) {
    let merged = across_workgroup(lane, value, is_max);
    if lane == 0u && wanted {
        partials[column * chunk.all_groups + chunk.first_group + group] = merged;
    }
}

fn run(number: u32, lane: u32) {
    let group = number / parameters.block_count;
    let block = number % parameters.block_count;
    if group * ITEMS * WORKGROUP >= chunk.len {
        return;
    }
    let first = group * ITEMS * WORKGROUP + lane;
    let first_slot = block * BLOCK_SLOTS;
    let end_slot = min(first_slot + BLOCK_SLOTS, parameters.slot_count);

    var sums = vec4<real>();
    var maxima = vec4<real>();
    // The new y and the scaled free gradient.
    var factors = array<vec2<real>, ITEMS>();
    for (var item = 0u; item < ITEMS; item++) {
        let i = first + item * WORKGROUP;
        if i < chunk.len {
            let contribution = contribution_of(i);
            sums += contribution.sums;
            maxima = merge(maxima, contribution.maxima, true);
            factors[item] = vec2(real(contribution.pair.y), parameters.y_scale * contribution.free_gradient);
            if parameters.slot >= first_slot && parameters.slot < end_slot {
                history[parameters.slot * chunk.len + i] = contribution.pair;
            }
        }
    }
    store_partial(lane, group, 0u, sums, false, block == 0u);
    store_partial(lane, group, 1u, maxima, true, block == 0u);

    for (var slot = first_slot; slot < end_slot; slot++) {
        var products = vec4<real>();
        for (var item = 0u; item < ITEMS; item++) {
            let i = first + item * WORKGROUP;
            if i < chunk.len {
                products += vec2<real>(history[slot * chunk.len + i]).xyxy * factors[item].xxyy;
            }
        }
        store_partial(lane, group, 2u + slot, products, false, true);
    }
}
