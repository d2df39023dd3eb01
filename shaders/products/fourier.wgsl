// One sweep of a convolution by overlap-save. The sides of a tile are powers of two, so its transform along all axes
// is one round of butterflies for each bit of an entry's row-major number. A sweep does the rounds of some bits in
// workgroup memory. Forwards the bits go from high to low, and back from low to high, so nothing is ever reordered.
//
// Transform 0 is the kernel's. Each other has two tiles of the signal, as its real and imaginary parts.
//
// The host prints the extents and strides, what the sweep does, and the functions that reach the arrays.

alias complex = vec2<real>;

const LOCAL_LEN = 1u << (LOW_BITS + SWEPT_BITS);
const TILE_LEN = SIDES.x * SIDES.y * SIDES.z;
const TILE_GROUPS = TILE_LEN / LOCAL_LEN;
// The outputs of a tile.
const STEPS = SIDES - KERNEL_LENS + 1u;

var<workgroup> entries: array<complex, LOCAL_LEN>;
var<workgroup> least_trusted: real;

fn low_bits(number: u32, count: u32) -> u32 {
    return number & ((1u << count) - 1u);
}

// Where a workgroup's entry is among those of all transforms. Its number gives the lowest bits, so that neighbouring
// lanes read neighbours, and the swept bits. That of the workgroup gives the rest.
fn position(group: u32, entry: u32) -> u32 {
    const BETWEEN = FIRST_BIT - LOW_BITS;
    let below = low_bits(entry, LOW_BITS) | (low_bits(group, BETWEEN) << LOW_BITS);
    return below | ((entry >> LOW_BITS) << FIRST_BIT) | ((group >> BETWEEN) << (FIRST_BIT + SWEPT_BITS));
}

fn times(a: complex, b: complex) -> complex {
    return complex(a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x);
}

fn conjugate(a: complex) -> complex {
    return complex(a.x, -a.y);
}

fn stored(at: u32) -> complex {
    return complex(transforms(2u * at), transforms(2u * at + 1u));
}

// The round of one of the swept bits.
fn butterflies(group: u32, lane: u32, swept: u32, is_inverse: bool) {
    let bit = FIRST_BIT + swept;
    let local_bit = LOW_BITS + swept;
    let axis_start = select(select(0u, AXIS_BITS.y, bit >= AXIS_BITS.y), AXIS_BITS.x, bit >= AXIS_BITS.x);
    let level = bit - axis_start;
    for (var pair = lane; pair < LOCAL_LEN / 2u; pair += WORKGROUP) {
        let low = 2u * pair - low_bits(pair, local_bit);
        let high = low + (1u << local_bit);
        let root = (1u << level) + low_bits(position(group, low) >> axis_start, level);
        let twiddle = complex(twiddles(2u * root), twiddles(2u * root + 1u));
        let a = entries[low];
        if is_inverse {
            let b = times(entries[high], conjugate(twiddle));
            entries[low] = a + b;
            entries[high] = a - b;
        } else {
            let b = entries[high];
            entries[low] = a + b;
            entries[high] = times(a - b, twiddle);
        }
    }
    workgroupBarrier();
}

fn corner_of(tile: u32) -> vec3<u32> {
    return STEPS * point_of(tile % volume(TILES), TILES);
}

fn signal_entry(tile: u32, point: vec3<u32>) -> real {
    // A position before the signal wraps around to a large one.
    let at = FIRST + corner_of(tile) + point;
    let value = left(origin(tile / volume(TILES), 0u).x + dot(at, SIGNAL_STRIDES));
    return select(ZERO, value, tile < TILE_COUNT && all(at < SIGNAL_LENS));
}

// Fills the workgroup's entries from the kernel or the signal, and notes the sum or the greatest of their magnitudes.
fn gather(group: u32, lane: u32) {
    let transform = group / TILE_GROUPS;
    var size = vec4(ZERO);
    for (var entry = lane; entry < LOCAL_LEN; entry += WORKGROUP) {
        let point = point_of(position(group, entry) % TILE_LEN, SIDES);
        var value = complex(ZERO);
        if transform > 0u {
            value = complex(signal_entry(2u * transform - 2u, point), signal_entry(2u * transform - 1u, point));
        } else if all(point < KERNEL_LENS) {
            value.x = right(origin(0u, 0u).y + dot(point, KERNEL_STRIDES));
        }
        entries[entry] = value;
        size = merge(size, vec4(abs(value), ZERO, ZERO), transform > 0u);
    }
    size = across_workgroup(lane, size, transform > 0u);
    if lane == 0u {
        set_sizes(group, max(size.x, size.y));
    }
}

// Stores the outputs. The error of each is a few roundings of the largest that its transform could give. One that is
// not far above that, or not finite, is left at 0 for `doubtful_outputs.wgsl`.
fn scatter(group: u32, lane: u32) {
    let transform = group / TILE_GROUPS;
    var of_kernel = vec4(ZERO);
    var of_signal = vec4(LEAST_SIZE);
    for (var other = lane; other < TILE_GROUPS; other += WORKGROUP) {
        of_kernel.x += sizes(other);
        of_signal.x = max(of_signal.x, sizes(transform * TILE_GROUPS + other));
    }
    let weight = across_workgroup(lane, of_kernel, false).x;
    let largest = across_workgroup(lane, of_signal, true).x;
    if lane == 0u {
        least_trusted = DOUBTFUL * max(weight, LEAST_SIZE) * largest;
    }
    workgroupBarrier();
    for (var entry = lane; entry < LOCAL_LEN; entry += WORKGROUP) {
        let point = point_of(position(group, entry) % TILE_LEN, SIDES);
        var values = entries[entry] * (ONE / real(TILE_LEN));
        for (var part = 0u; part < 2u; part++) {
            let tile = 2u * transform - 2u + part;
            let at = corner_of(tile) + point;
            if tile < TILE_COUNT && all(point < STEPS) && all(at < OUTPUT_LENS) {
                let value = values[part];
                let is_trusted = is_finite(value) && abs(value) > least_trusted;
                store(origin(tile / volume(TILES), 0u).z + dot(at, OUTPUT_STRIDES), select(ZERO, value, is_trusted));
            }
        }
    }
}

fn run(number: u32, lane: u32) {
    if number >= GROUPS {
        return;
    }
    let group = SKIPPED_GROUPS + number;
    if GATHERS {
        gather(group, lane);
    } else {
        for (var entry = lane; entry < LOCAL_LEN; entry += WORKGROUP) {
            entries[entry] = stored(position(group, entry));
        }
    }
    workgroupBarrier();
    if GOES_FORWARD {
        for (var swept = SWEPT_BITS; swept > 0u; swept--) {
            butterflies(group, lane, swept - 1u, false);
        }
    }
    if GOES_FORWARD && GOES_BACK {
        for (var entry = lane; entry < LOCAL_LEN; entry += WORKGROUP) {
            entries[entry] = times(entries[entry], conjugate(stored(position(group, entry) % TILE_LEN)));
        }
        workgroupBarrier();
    }
    if GOES_BACK {
        for (var swept = 0u; swept < SWEPT_BITS; swept++) {
            butterflies(group, lane, swept, true);
        }
    }
    if SCATTERS {
        scatter(group, lane);
    } else {
        for (var entry = lane; entry < LOCAL_LEN; entry += WORKGROUP) {
            let at = position(group, entry);
            set_transforms(2u * at, entries[entry].x);
            set_transforms(2u * at + 1u, entries[entry].y);
        }
    }
}
