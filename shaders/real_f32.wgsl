// What depends on the format of `real`, for f32. `real_f64.wgsl` declares the same names.

alias real = f32;

const FRACTION_BITS = 23;
const EXPONENT_BIAS = 127;
const SMALLEST_NORMAL: real = 1.1754943508222875e-38;
// The logarithms of the largest number, and of one that rounds to 0.
const LARGEST_LOG: real = 88.72283;
const VANISHING_LOG: real = -104.0;
// Past this, neighbouring angles are an eighth of a radian apart.
const LARGEST_ANGLE: real = 1048576.0;

// Sums of parts. All but the last are short enough that their products with whole numbers are exact.
const LN_2 = vec2<real>(0.693115234375, 3.1946184945309415e-05);
const HALF_PI_PARTS = vec4<real>(1.5703125, 0.0004837512969970703, 7.549533620476723e-08, 2.563344151594519e-12);

// The bits pass through `hidden_zero`, so that the compiler can assume nothing about them.
fn bits_of(a: real) -> u32 {
    return bitcast<u32>(a) ^ hidden_zero;
}

fn from_bits(bits: u32) -> real {
    return bitcast<real>(bits ^ hidden_zero);
}

// `a`, rounded here and now: fast-math cannot reorder a sum across this.
fn opaque(a: real) -> real {
    return bitcast<real>(bits_of(a));
}

fn infinity() -> real {
    return from_bits(0x7f800000u);
}

fn not_a_number() -> real {
    return from_bits(0x7fc00000u);
}

fn is_finite(a: real) -> bool {
    return (bits_of(a) & 0x7fffffffu) < 0x7f800000u;
}

fn is_nan(a: real) -> bool {
    return (bits_of(a) & 0x7fffffffu) > 0x7f800000u;
}

fn has_sign_bit(a: real) -> bool {
    return bits_of(a) >= 0x80000000u;
}

// `a` cut to half of its digits, so that the product of two such is exact.
fn high_half(a: real) -> real {
    return from_bits(bits_of(a) & 0xfffff000u);
}

// A positive normal `a` is `significand(a) * 2^exponent(a)`, with the significand in [1, 2).
fn exponent(a: real) -> i32 {
    return i32(bits_of(a) >> 23u) - EXPONENT_BIAS;
}

fn significand(a: real) -> real {
    return from_bits((bits_of(a) & 0x007fffffu) | 0x3f800000u);
}

fn power_of_two(k: i32) -> real {
    return from_bits(u32(k + EXPONENT_BIAS) << 23u);
}

// The rest are Taylor series, cut where the next term is below rounding.

// (exp(r) - 1 - r) / r^2, for |r| <= ln(2) / 2.
fn exp_series(r: real) -> real {
    return 1.0 / 2 + r * (1.0 / 6 + r * (1.0 / 24 + r * (1.0 / 120 + r * (1.0 / 720 + r * (1.0 / 5040)))));
}

// (atanh(s) - s) / s^3 at z = s^2, and (s - atan(s)) / s^3 at z = -s^2, for |z| <= 0.03.
fn odd_series(z: real) -> real {
    return 1.0 / 3 + z * (1.0 / 5 + z * (1.0 / 7 + z * (1.0 / 9 + z * (1.0 / 11))));
}

// (sin(r) - r) / r^3 at z = r^2, for |r| <= 0.9.
fn sin_series(z: real) -> real {
    return -1.0 / 6 + z * (1.0 / 120 + z * (-1.0 / 5040 + z * (1.0 / 362880)));
}

// (cos(r) - 1) / r^2 at z = r^2, for |r| <= 0.9.
fn cos_series(z: real) -> real {
    return -1.0 / 2 + z * (1.0 / 24 + z * (-1.0 / 720 + z * (1.0 / 40320 + z * (-1.0 / 3628800))));
}
