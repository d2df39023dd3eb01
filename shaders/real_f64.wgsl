// What depends on the format of `real`, for f64. `real_f32.wgsl` declares the same names, and explains them.

alias real = f64;

const FRACTION_BITS = 52;
const EXPONENT_BIAS = 1023;
const SMALLEST_NORMAL: real = 2.2250738585072014e-308;
const LARGEST_LOG: real = 709.782712893384;
const VANISHING_LOG: real = -746.0;
const LARGEST_ANGLE: real = 562949953421312.0;

const LN_2 = vec2<real>(0.6931471805592082, 7.371002565167799e-13);
const HALF_PI_PARTS =
    vec4<real>(1.5707963109016418, 1.5893254712295857e-08, 6.123233601181349e-17, 3.9455541665632055e-24);

// The low word, then the high one.
fn bits_of(a: real) -> vec2<u32> {
    let bits = bitcast<u64>(a);
    return vec2(u32(bits), u32(bits >> 32u) ^ hidden_zero);
}

fn from_bits(low: u32, high: u32) -> real {
    return bitcast<real>(u64(low) | (u64(high ^ hidden_zero) << 32u));
}

fn opaque(a: real) -> real {
    return bitcast<real>(bitcast<u64>(a) ^ u64(hidden_zero));
}

fn infinity() -> real {
    return from_bits(0u, 0x7ff00000u);
}

fn not_a_number() -> real {
    return from_bits(0u, 0x7ff80000u);
}

fn is_finite(a: real) -> bool {
    return (bits_of(a).y & 0x7fffffffu) < 0x7ff00000u;
}

fn is_nan(a: real) -> bool {
    let bits = bits_of(a);
    return ((bits.y & 0x7fffffffu) | min(bits.x, 1u)) > 0x7ff00000u;
}

fn has_sign_bit(a: real) -> bool {
    return bits_of(a).y >= 0x80000000u;
}

fn high_half(a: real) -> real {
    let bits = bits_of(a);
    return from_bits(bits.x & 0xf8000000u, bits.y);
}

fn exponent(a: real) -> i32 {
    return i32(bits_of(a).y >> 20u) - EXPONENT_BIAS;
}

fn significand(a: real) -> real {
    let bits = bits_of(a);
    return from_bits(bits.x, (bits.y & 0x000fffffu) | 0x3ff00000u);
}

fn power_of_two(k: i32) -> real {
    return from_bits(0u, u32(k + EXPONENT_BIAS) << 20u);
}

fn exp_series(r: real) -> real {
    let tail = 1.0 / 40320 + r * (1.0 / 362880 + r * (1.0 / 3628800 + r * (1.0 / 39916800
        + r * (1.0 / 479001600 + r * (1.0 / 6227020800.0)))));
    return 1.0 / 2 + r * (1.0 / 6 + r * (1.0 / 24 + r * (1.0 / 120 + r * (1.0 / 720 + r * (1.0 / 5040 + r * tail)))));
}

fn odd_series(z: real) -> real {
    let tail = 1.0 / 13 + z * (1.0 / 15 + z * (1.0 / 17 + z * (1.0 / 19 + z * (1.0 / 21 + z * (1.0 / 23)))));
    return 1.0 / 3 + z * (1.0 / 5 + z * (1.0 / 7 + z * (1.0 / 9 + z * (1.0 / 11 + z * tail))));
}

fn sin_series(z: real) -> real {
    let tail = -1.0 / 39916800 + z * (1.0 / 6227020800.0 + z * (-1.0 / 1307674368000.0
        + z * (1.0 / 355687428096000.0)));
    return -1.0 / 6 + z * (1.0 / 120 + z * (-1.0 / 5040 + z * (1.0 / 362880 + z * tail)));
}

fn cos_series(z: real) -> real {
    let tail = 1.0 / 479001600 + z * (-1.0 / 87178291200.0 + z * (1.0 / 20922789888000.0
        + z * (-1.0 / 6402373705728000.0)));
    return -1.0 / 2 + z * (1.0 / 24 + z * (-1.0 / 720 + z * (1.0 / 40320 + z * (-1.0 / 3628800 + z * tail))));
}
