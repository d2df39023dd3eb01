//! The names by which a method knows its vectors on a device.

/// A vector on the device, with one entry per variable unless it was made shorter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Vector(pub usize);

impl Vector {
    /// The bounds, which are only read. On a GPU an absent bound is a huge finite number, since shaders may not see
    /// infinities: compare with a bound or subtract it, but do not multiply it.
    pub const LOWER: Self = Self(0);
    pub const UPPER: Self = Self(1);
}

/// A point of the box and the gradient there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point {
    pub x: Vector,
    pub gradient: Vector,
}
