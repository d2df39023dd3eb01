//! Cuts the output of a convolution into tiles, and finds the rows of the arrays that each reads and writes.

use crate::program::{Affine, Convolution, MAX_AXES, for_each_point};

pub type Point = [usize; MAX_AXES];

/// A tile is row-major, and holds all that its outputs read. Each output takes the place of the first that it reads.
pub struct Tiling {
    pub convolution: Convolution,
    /// The extents of a tile.
    pub sides: Vec<usize>,
    /// The first output of each tile.
    pub tiles: Vec<Point>,
}

/// A box of entries that lies both in a tile and in an array, as rows that are contiguous in the tile.
pub struct Rows {
    pub width: usize,
    /// The distance in the array between neighbours in a row.
    pub stride: isize,
    extents: Point,
    rank: usize,
    in_tile: Affine,
    in_array: Affine,
}

impl Tiling {
    pub fn new(convolution: Convolution, sides: Vec<usize>) -> Self {
        let axes = &convolution.axes;
        let steps: Vec<_> = axes.iter().zip(&sides).map(|(axis, side)| side - axis.kernel_len + 1).collect();
        let counts: Vec<_> = axes.iter().zip(&steps).map(|(axis, &step)| axis.output_len.div_ceil(step)).collect();
        let mut tiles = Vec::new();
        for_each_point(&counts, |point| {
            tiles.push(std::array::from_fn(|axis| point[axis] * steps.get(axis).unwrap_or(&0)));
        });
        Self { convolution, sides, tiles }
    }

    pub fn tile_len(&self) -> usize {
        self.sides.iter().product()
    }

    /// Where each tap reads in a tile, from its output's place, with the taps in row-major order.
    pub fn tap_offsets(&self) -> Vec<usize> {
        let in_tile = Affine::row_major(&self.sides);
        let mut offsets = Vec::new();
        for_each_point(&self.convolution.kernel_extents(), |tap| offsets.push(in_tile.at(tap) as usize));
        offsets
    }

    /// The extents of the outputs of the tile that starts at `first`.
    pub fn output_extents(&self, first: &Point) -> Point {
        let mut extents = Point::default();
        for (number, axis) in self.convolution.axes.iter().enumerate() {
            extents[number] = (self.sides[number] - axis.kernel_len + 1).min(axis.output_len - first[number]);
        }
        extents
    }

    /// The part of that tile which lies inside the signal. The rest counts as 0.
    pub fn signal_rows(&self, first: &Point) -> Rows {
        let mut extents = Point::default();
        let mut in_tile = Affine::row_major(&self.sides);
        let mut in_array = Affine::constant(self.convolution.signal.offset);
        for (number, axis) in self.convolution.axes.iter().enumerate() {
            let origin = axis.first + first[number] as i64;
            let inside = origin.max(0)..(axis.signal_len as i64).min(origin + self.sides[number] as i64);
            extents[number] = (inside.end - inside.start).max(0) as usize;
            in_tile.offset += (inside.start - origin) * i64::from(in_tile.strides[number]);
            in_array.offset += inside.start * axis.signal_stride as i64;
            in_array.strides[number] = axis.signal_stride as i32;
        }
        self.rows(extents, in_tile, in_array)
    }

    pub fn output_rows(&self, first: &Point) -> Rows {
        let mut in_array = Affine::default();
        for (stride, axis) in in_array.strides.iter_mut().zip(&self.convolution.axes) {
            *stride = axis.output_stride as i32;
        }
        self.rows(self.output_extents(first), Affine::row_major(&self.sides), in_array.shifted(in_array.at(first)))
    }

    /// A row takes in each axis that goes on where it ends, as a picture's pixels do after their colours.
    fn rows(&self, extents: Point, in_tile: Affine, in_array: Affine) -> Rows {
        let mut rank = self.sides.len() - 1;
        let mut width = extents[rank];
        let stride = in_array.strides[rank] as isize;
        while let Some(axis) = rank.checked_sub(1)
            && in_tile.strides[axis] as usize == width
            && in_array.strides[axis] as isize == width as isize * stride
        {
            width *= extents[axis];
            rank = axis;
        }
        Rows { width, stride, extents, rank, in_tile, in_array }
    }
}

impl Rows {
    pub fn len(&self) -> usize {
        self.width * self.extents[..self.rank].iter().product::<usize>()
    }

    /// Visits the start of each row in the tile and in the array.
    pub fn for_each(&self, mut visit: impl FnMut(usize, usize)) {
        if self.width > 0 {
            for_each_point(&self.extents[..self.rank], |row| {
                visit(self.in_tile.at(row) as usize, self.in_array.at(row) as usize);
            });
        }
    }

    /// Where an entry of the row that starts at `start` is in the array.
    #[inline(always)]
    pub fn entry(&self, start: usize, column: usize) -> usize {
        start.wrapping_add(column.wrapping_mul(self.stride as usize))
    }
}
