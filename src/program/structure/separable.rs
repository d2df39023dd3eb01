//! Finds the factors of a kernel that is an outer product, such as a Gaussian or a box.

/// The relative error that one tap may have. That of `exp(-t)` is a few roundings times `t`, which is at most 745.
const TAP_TOLERANCE: f64 = 4096.0 * f64::EPSILON;
/// The same for all taps together, as a share of the sum of their magnitudes.
const TOTAL_TOLERANCE: f64 = 32.0 * f64::EPSILON;

/// A kernel for each of two or more axes, if their outer product is the row-major `taps` but for rounding.
///
/// Each tap is held to its own size, however small. So it keeps its sign, and a 0 stays 0.
pub fn separate(taps: &[f64], extents: &[usize]) -> Option<Vec<Vec<f64>>> {
    let (&width, leading) = extents.split_last().filter(|(_, leading)| !leading.is_empty())?;
    let (at, &pivot) = taps.iter().enumerate().max_by_key(|(_, tap)| tap.abs().to_bits())?;
    // The factors are the lines through the largest tap, and all but the last are divided by it.
    let line = |axis: usize| {
        let stride: usize = extents[axis + 1..].iter().product();
        taps[at - at / stride % extents[axis] * stride..].iter().step_by(stride).take(extents[axis])
    };
    let divisor = if pivot == 0.0 { 1.0 } else { pivot };
    let mut factors: Vec<Vec<_>> =
        (0..leading.len()).map(|axis| line(axis).map(|tap| tap / divisor).collect()).collect();
    let last: Vec<_> = line(leading.len()).copied().collect();
    let outer = |left: Vec<f64>, right: &Vec<f64>| left.iter().flat_map(|a| right.iter().map(move |b| a * b)).collect();
    let underflow = f64::MIN_POSITIVE * pivot.abs().max(1.0);
    let mut total_error = 0.0;
    let mut weight = 0.0;
    for (row, scale) in taps.chunks_exact(width).zip(factors.iter().fold(vec![1.0], outer)) {
        for (tap, factor) in row.iter().zip(&last) {
            let error = (tap - scale * factor).abs();
            if !(tap.is_finite() && error <= TAP_TOLERANCE * tap.abs() + underflow) {
                return None;
            }
            total_error += error;
            weight += tap.abs();
        }
    }
    factors.push(last);
    (total_error <= TOTAL_TOLERANCE * weight).then_some(factors)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_separable(tap: impl Fn(f64, f64) -> f64) -> bool {
        let taps: Vec<_> =
            (-40..=40).flat_map(|p| (-30..=30).map(move |q| (p, q))).map(|(p, q)| tap(p.into(), q.into())).collect();
        separate(&taps, &[81, 61]).is_some()
    }

    #[test]
    fn rounding_and_underflow_leave_a_kernel_separable() {
        for sigma in [0.3, 0.9, 1.7, 25.0] {
            assert!(is_separable(|p, q| 1e9 * (-(p * p + 0.7 * q * q) / (2.0 * sigma * sigma)).exp()), "{sigma}");
        }
        assert!(is_separable(|p, q| -p * q.cos()));
        assert!(is_separable(|_, _| 0.0));
    }

    #[test]
    fn a_kernel_is_not_separable_if_any_tap_or_all_together_are_off() {
        let bell = |p: f64, q: f64| (-(p * p + q * q) / 9.0).exp();
        assert!(!is_separable(|p, q| bell(p, q) + 1e-30));
        assert!(!is_separable(|p, q| if p.hypot(q) < 30.0 { bell(p, q) } else { 0.0 }));
        assert!(!is_separable(|p, q| bell(p, q) * (1.0 + 1e-13 * (p * q).sin())));
        for odd in [f64::NAN, f64::INFINITY] {
            assert!(!is_separable(|p, q| if (p, q) == (1.0, 2.0) { odd } else { bell(p, q) }));
        }
    }
}
