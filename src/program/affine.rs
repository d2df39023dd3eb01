//! Index maps that take no memory.

/// The most axes that a domain may have. A deeper nest of index sets is flattened into a table.
pub const MAX_AXES: usize = 6;
/// An offset below this is exact as an f64, which is how an index becomes a value.
const MAX_OFFSET: i64 = 1 << 52;

/// The integer `offset + sum of strides[axis] * point[axis]`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Affine {
    pub offset: i64,
    pub strides: [i32; MAX_AXES],
}

impl Affine {
    pub fn constant(offset: usize) -> Self {
        Self { offset: offset as i64, ..Self::default() }
    }

    /// The coordinate along one axis.
    pub fn axis(axis: usize) -> Self {
        let mut map = Self::default();
        map.strides[axis] = 1;
        map
    }

    /// The position of a point in the row-major order of a domain.
    pub fn row_major(extents: &[usize]) -> Self {
        let mut map = Self::default();
        let mut stride = 1;
        for (axis, &extent) in extents.iter().enumerate().rev() {
            map.strides[axis] = if extent > 1 { stride as i32 } else { 0 };
            stride *= extent;
        }
        map
    }

    pub fn shifted(self, by: i64) -> Self {
        Self { offset: self.offset + by, ..self }
    }

    /// `self + factor * other`, unless that leaves the integers that a stride and an f64 hold exactly.
    pub fn plus_multiple(self, factor: i64, other: Self) -> Option<Self> {
        let mut sum = self;
        sum.offset = factor.checked_mul(other.offset)?.checked_add(self.offset).filter(|v| v.abs() < MAX_OFFSET)?;
        for (stride, other) in sum.strides.iter_mut().zip(other.strides) {
            *stride = factor.checked_mul(other.into())?.checked_add((*stride).into())?.try_into().ok()?;
        }
        Some(sum)
    }

    /// The same map over a new domain, in which old axis `k` has the coordinate `axes[k]`.
    pub fn substituted(self, axes: &[Affine]) -> Option<Self> {
        let start = Self { offset: self.offset, ..Self::default() };
        axes.iter().zip(self.strides).try_fold(start, |sum, (&axis, stride)| sum.plus_multiple(stride.into(), axis))
    }

    #[inline(always)]
    pub fn at(&self, point: &[usize; MAX_AXES]) -> i64 {
        (0..MAX_AXES).fold(self.offset, |sum, axis| sum + i64::from(self.strides[axis]) * point[axis] as i64)
    }

    /// The least and the greatest value over a domain that is not empty.
    pub fn range(&self, extents: &[usize]) -> (i64, i64) {
        extents.iter().zip(self.strides).fold((self.offset, self.offset), |(least, greatest), (&extent, stride)| {
            let span = i64::from(stride) * (extent as i64 - 1);
            (least + span.min(0), greatest + span.max(0))
        })
    }

    /// One bit for each axis that the map depends on.
    pub fn axes(&self) -> u8 {
        (0..MAX_AXES).filter(|&axis| self.strides[axis] != 0).fold(0, |bits, axis| bits | 1 << axis)
    }
}

/// Visits the points of a domain in row-major order. A domain with no axes has one point.
pub fn for_each_point(extents: &[usize], mut visit: impl FnMut(&[usize; MAX_AXES])) {
    let mut point = [0; MAX_AXES];
    for _ in 0..extents.iter().product::<usize>() {
        visit(&point);
        for (coordinate, &extent) in point.iter_mut().zip(extents).rev() {
            *coordinate += 1;
            if *coordinate < extent {
                break;
            }
            *coordinate = 0;
        }
    }
}
