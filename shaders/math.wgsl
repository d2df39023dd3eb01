// The operations of a program, in either precision, with the results that C gives at the edges of their domains.
//
// WGSL has no transcendentals in f64, promises few digits in f32, and leaves a domain error undefined. So these use
// only + - * / and sqrt, test the domain themselves, and make infinities and NaN from bits.

const ZERO: real = 0.0;
const ONE: real = 1.0;
const PI: real = 3.141592653589793;

fn with_sign(negative: bool, magnitude: real) -> real {
    return select(magnitude, -magnitude, negative);
}

// `a`, which IEEE arithmetic would have left not finite if `tainted`. Fast-math may have cancelled that away.
fn settle(a: real, tainted: bool) -> real {
    return select(a, not_a_number(), tainted & is_finite(a));
}

fn ordered(a: real, b: real) -> bool {
    return !(is_nan(a) | is_nan(b));
}

fn real_min(a: real, b: real) -> real {
    return select(not_a_number(), select(b, a, a < b), ordered(a, b));
}

fn real_max(a: real, b: real) -> real {
    return select(not_a_number(), select(b, a, a > b), ordered(a, b));
}

fn real_sign(a: real) -> real {
    return select(with_sign(a < 0.0, ONE), ZERO, (a == 0.0) | is_nan(a));
}

fn real_divide(a: real, b: real) -> real {
    let pole = select(with_sign(has_sign_bit(a) != has_sign_bit(b), infinity()), not_a_number(), a == 0.0);
    return select(not_a_number(), select(a / b, pole, b == 0.0), ordered(a, b));
}

fn real_sqrt(a: real) -> real {
    return select(select(a, sqrt(a), is_finite(a) & (a > 0.0)), not_a_number(), a < 0.0);
}

// The number 2^k (1 + fraction).
struct Exponential {
    k: i32,
    fraction: real,
}

// exp(high + low), for a sum of modest size that is not rounded first.
fn exponential(high: real, low: real) -> Exponential {
    let k = floor((high + low) * 1.4426950408889634 + 0.5);
    let r = opaque(high - k * LN_2.x) + opaque(low - k * LN_2.y);
    return Exponential(i32(k), opaque(r + r * r * exp_series(r)));
}

// In two steps, since 2^k itself may be out of range.
fn value_of(e: Exponential) -> real {
    let first = e.k >> 1u;
    return opaque((1.0 + e.fraction) * power_of_two(first)) * power_of_two(e.k - first);
}

fn real_exp(a: real) -> real {
    let value = value_of(exponential(clamp(a, VANISHING_LOG, LARGEST_LOG), ZERO));
    return select(select(value, infinity(), a > LARGEST_LOG), a, is_nan(a));
}

fn real_expm1(a: real) -> real {
    let e = exponential(clamp(a, -50.0, LARGEST_LOG), ZERO);
    let scale = power_of_two(min(e.k, 64));
    let value = select(scale * e.fraction + opaque(scale - 1.0), value_of(e), e.k > 64);
    return select(select(value, infinity(), a > LARGEST_LOG), a, is_nan(a));
}

// (k, f) such that a positive `a` is 2^k (1 + f), with 1 + f within a factor of sqrt(2) of 1.
fn near_one(a: real) -> vec2<real> {
    let shift = select(0, FRACTION_BITS, a < SMALLEST_NORMAL);
    let normal = a * power_of_two(shift);
    let m = significand(normal);
    let halve = m > 1.4142135623730951;
    return vec2(real(exponent(normal) - shift + i32(halve)), opaque(select(m, 0.5 * m, halve) - 1.0));
}

fn real_log(a: real) -> real {
    // log(1 + f) = 2 atanh(s), and 2 s = f - s f, which keeps the error of the division out of the leading term.
    let parts = near_one(a);
    let k = parts.x;
    let f = parts.y;
    let s = f / (2.0 + f);
    let z = s * s;
    let value = k * LN_2.x + opaque(f + opaque(k * LN_2.y - s * (f - 2.0 * z * odd_series(z))));
    let edge = select(select(a, not_a_number(), a < 0.0), -infinity(), (a == 0.0) & !is_nan(a));
    return select(edge, value, is_finite(a) & (a > 0.0));
}

fn real_log1p(a: real) -> real {
    let sum = opaque(1.0 + a);
    let logarithm = real_log(sum);
    let lost = opaque(a - opaque(sum - 1.0));
    return select(logarithm, logarithm + lost / sum, is_finite(logarithm));
}

fn real_log10(a: real) -> real {
    return real_log(a) * 0.4342944819032518;
}

// log(a) as a short high part and a low one. A power multiplies its error by the exponent, so it needs more digits.
fn long_log(a: real) -> vec2<real> {
    let parts = near_one(a);
    let k = parts.x;
    let f = parts.y;
    let divisor = opaque(2.0 + f);
    let divisor_high = high_half(divisor);
    let divisor_low = opaque(f - opaque(divisor_high - 2.0));
    let s = f / divisor;
    let s_high = high_half(s);
    let s_low = (opaque(f - s_high * divisor_high) - s_high * divisor_low) / divisor;
    let z = s * s;
    let rest = opaque(2.0 * (s_low + s * z * odd_series(z)) + k * LN_2.y);
    let high = high_half(k * LN_2.x + 2.0 * s_high + rest);
    return vec2(high, opaque(opaque(opaque(k * LN_2.x - high) + 2.0 * s_high) + rest));
}

fn real_pow(a: real, b: real) -> real {
    // Past this cap, every base but 1 gives 0 or infinity.
    let y = clamp(b, -1e20, 1e20);
    let logarithm = long_log(abs(a));
    let y_high = high_half(y);
    let high = opaque(y_high * logarithm.x);
    let low = opaque(opaque(y - y_high) * logarithm.x + y * logarithm.y);
    let regular = is_finite(a) & (a != 0.0);
    let in_range = regular & (high + low >= VANISHING_LOG) & (high + low <= LARGEST_LOG);
    let extreme = select(ZERO, infinity(), (abs(a) > 1.0) == (y > 0.0));
    let magnitude = select(extreme, value_of(exponential(high, low)), in_range);

    let whole = floor(y) == y;
    let odd = whole & (floor(0.5 * y) != 0.5 * y);
    let defined = ordered(a, b) & (whole | !regular | (a > 0.0));
    let trivial = ((b == 0.0) & !is_nan(b)) | ((a == 1.0) & !is_nan(a));
    return select(select(not_a_number(), with_sign(odd & has_sign_bit(a), magnitude), defined), ONE, trivial);
}

// (sin(a), cos(a)). The reduction is Cody and Waite's, with the multiple of pi / 2 split too.
fn sin_and_cos(a: real) -> vec2<real> {
    let k = floor(a * 0.6366197723675814 + 0.5);
    let high = high_half(k);
    let low = opaque(k - high);
    var r = opaque(opaque(a - high * HALF_PI_PARTS.x) - low * HALF_PI_PARTS.x);
    r = opaque(opaque(r - high * HALF_PI_PARTS.y) - low * HALF_PI_PARTS.y);
    r = opaque(opaque(r - high * HALF_PI_PARTS.z) - low * HALF_PI_PARTS.z);
    r = opaque(r - k * HALF_PI_PARTS.w);
    let z = r * r;
    let first = vec2(r + r * z * sin_series(z), 1.0 + z * cos_series(z));
    let quadrant = u32(k - 4.0 * floor(0.25 * k));
    let turned = select(first, vec2(first.y, -first.x), (quadrant & 1u) != 0u);
    let meaningful = is_finite(a) & (abs(a) <= LARGEST_ANGLE);
    return select(vec2(not_a_number()), select(turned, -turned, quadrant >= 2u), meaningful);
}

fn real_sin(a: real) -> real {
    return sin_and_cos(a).x;
}

fn real_cos(a: real) -> real {
    return sin_and_cos(a).y;
}

fn real_tan(a: real) -> real {
    let both = sin_and_cos(a);
    return real_divide(both.x, both.y);
}

fn real_atan2(y: real, x: real) -> real {
    let steep = abs(y) > abs(x);
    let short = select(abs(y), abs(x), steep);
    let long = select(abs(x), abs(y), steep);
    let t = select(select(ONE, ZERO, is_finite(short)), short / long, is_finite(long) & (long > 0.0));
    // atan(t) = atan(c) + atan(s), with c a multiple of 1/4 near t. Rounding c downwards avoids cancellation.
    let c = 0.25 * floor(4.0 * t + 0.35);
    let s = opaque(t - c) / (1.0 + t * c);
    let lower_half = select(ZERO, 0.24497866312686414, c > 0.0);
    let upper_half = select(select(0.25 * PI, 0.6435011087932844, c < 1.0), 0.4636476090008061, c < 0.75);
    let octant = select(lower_half, upper_half, c >= 0.5) + opaque(s - s * s * s * odd_series(-s * s));
    let quadrant = opaque(select(octant, 0.5 * PI - octant, steep));
    let half_turn = select(quadrant, PI - quadrant, has_sign_bit(x));
    return select(not_a_number(), with_sign(has_sign_bit(y), half_turn), ordered(x, y));
}

fn real_atan(a: real) -> real {
    return real_atan2(a, ONE);
}

// sqrt(1 - a^2), without its cancellation.
fn other_side(a: real) -> real {
    return real_sqrt(opaque(1.0 - a) * opaque(1.0 + a));
}

fn real_asin(a: real) -> real {
    return real_atan2(a, other_side(a));
}

fn real_acos(a: real) -> real {
    return real_atan2(other_side(a), a);
}

// exp(a) / 2 for a >= 0, which is finite a little longer than exp(a).
fn half_exp(a: real) -> real {
    let e = exponential(min(a, LARGEST_LOG + 1.0), ZERO);
    return select(value_of(Exponential(e.k - 1, e.fraction)), infinity(), a > LARGEST_LOG + LN_2.x);
}

fn real_sinh(a: real) -> real {
    let grown = real_expm1(abs(a));
    let magnitude = select(0.5 * (grown + grown / (grown + 1.0)), half_exp(abs(a)), abs(a) > 20.0);
    return select(with_sign(a < 0.0, magnitude), a, is_nan(a));
}

fn real_cosh(a: real) -> real {
    let half = half_exp(abs(a));
    return select(half + 0.25 / half, a, is_nan(a));
}

fn real_tanh(a: real) -> real {
    let grown = real_expm1(min(2.0 * abs(a), 40.0));
    return select(with_sign(a < 0.0, grown / (grown + 2.0)), a, is_nan(a));
}

// Past this, sqrt(a^2 + 1) and sqrt(a^2 - 1) both round to a.
const FAR_FROM_ONE: real = 1e9;

fn real_asinh(a: real) -> real {
    let t = abs(a);
    let far = t > FAR_FROM_ONE;
    let logarithm = real_log1p(select(t + t * t / (1.0 + sqrt(1.0 + t * t)), t - 1.0, far));
    return select(a, with_sign(a < 0.0, logarithm + select(ZERO, 0.6931471805599453, far)), is_finite(a));
}

fn real_acosh(a: real) -> real {
    let t = opaque(a - 1.0);
    let far = a > FAR_FROM_ONE;
    let logarithm = real_log1p(select(t + real_sqrt(t * (t + 2.0)), t, far));
    return select(logarithm + select(ZERO, 0.6931471805599453, far), not_a_number(), (a < 1.0) | is_nan(a));
}

fn real_atanh(a: real) -> real {
    let t = abs(a);
    let magnitude = 0.5 * real_log1p(real_divide(2.0 * t, opaque(1.0 - t)));
    return select(with_sign(a < 0.0, magnitude), not_a_number(), (t > 1.0) | is_nan(a));
}
