//! Rounds the bounds to a device's precision, and converts points between the exact box and the rounded one.

use super::float::Float;
use crate::error::Result;

/// The bounds of one variable, exact and as rounded for the device.
#[derive(Clone, Copy)]
pub struct Interval {
    lower: f64,
    upper: f64,
    pub device_lower: f64,
    pub device_upper: f64,
    float: Float,
}

impl Interval {
    /// Bounds are rounded inward, so that the device evaluates no point outside the box. Where that would leave no
    /// room they are rounded outward, so that a variable is fixed on the device only if it is fixed.
    pub fn new(float: Float, lower: f64, upper: f64) -> Self {
        let absent = float.absent_bound();
        let least = lower.max(-absent);
        let greatest = upper.min(absent);
        let (device_lower, device_upper) = match float {
            Float::F64 => (least, greatest),
            Float::F32 if lower == upper => (float.round(lower), float.round(lower)),
            Float::F32 if round_up(least) < -round_up(-greatest) => (round_up(least), -round_up(-greatest)),
            Float::F32 => (-round_up(-least), round_up(greatest)),
        };
        // Adding 0 turns -0 into 0, so that a reciprocal at the bound has the right sign.
        Self { lower, upper, device_lower: device_lower + 0.0, device_upper: device_upper + 0.0, float }
    }

    /// Refuses a box that lies beyond the device's numbers.
    pub fn check(self) -> Result<()> {
        let nearest = 0_f64.max(self.lower).min(self.upper);
        if nearest.abs() < self.float.absent_bound() { Ok(()) } else { Err(self.float.too_large(nearest)) }
    }

    pub fn to_device(self, x: f64) -> f64 {
        match x {
            _ if x <= self.lower => self.device_lower,
            _ if x >= self.upper => self.device_upper,
            _ => self.float.round(x).max(self.device_lower).min(self.device_upper),
        }
    }

    pub fn to_host(self, x: f64) -> f64 {
        match x {
            _ if x.abs() >= self.float.absent_bound() => x.max(self.lower).min(self.upper),
            _ if x <= self.device_lower => self.lower,
            _ if x >= self.device_upper => self.upper,
            _ => x.max(self.lower).min(self.upper),
        }
    }
}

/// The least f32 that is at least `value` and that a GPU does not flush to 0.
fn round_up(value: f64) -> f64 {
    let nearest = value as f32;
    let above = if f64::from(nearest) < value { nearest.next_up() } else { nearest };
    match above {
        _ if !above.is_subnormal() => above.into(),
        0.0.. => f32::MIN_POSITIVE.into(),
        _ => 0.0,
    }
}
