//! A matrix with contiguous rows, times a vector from either side. Four rows go by together, which shares the loads of
//! the vector among them and keeps four streams from memory open.

// An iterator adapter that the compiler leaves as a call would be compiled without the vector instructions.
#![allow(clippy::needless_range_loop)]

use pulp::Simd;

use crate::simd::Lanes;

pub const GROUP: usize = 4;

#[derive(Clone, Copy)]
pub struct Matrix {
    pub start: *const f64,
    pub row_stride: isize,
    pub row_count: usize,
    pub width: usize,
}

impl Matrix {
    #[inline(always)]
    pub fn row(self, row: usize) -> *const f64 {
        self.start.wrapping_offset(row as isize * self.row_stride)
    }

    #[inline(always)]
    pub fn group(self, first: usize) -> [*const f64; GROUP] {
        [self.row(first), self.row(first + 1), self.row(first + 2), self.row(first + 3)]
    }
}

/// A vector with a stride.
#[derive(Clone, Copy)]
pub struct Strided(pub *mut f64, pub isize);

impl Strided {
    #[inline(always)]
    fn entry(self, index: usize) -> *mut f64 {
        self.0.wrapping_offset(index as isize * self.1)
    }
}

/// `y = A x`, or `+=`.
///
/// # Safety
/// The matrix and `x` must be readable, and `y` writable.
#[inline(always)]
pub unsafe fn multiply<S: Simd>(simd: S, matrix: Matrix, x: *const f64, y: Strided, add: bool) {
    let mut row = 0;
    unsafe {
        while row + GROUP <= matrix.row_count {
            let sums = dots(simd, matrix.group(row), x, matrix.width);
            for sum in sums {
                *y.entry(row) = if add { *y.entry(row) + sum } else { sum };
                row += 1;
            }
        }
        for row in row..matrix.row_count {
            let [sum] = dots(simd, [matrix.row(row)], x, matrix.width);
            *y.entry(row) = if add { *y.entry(row) + sum } else { sum };
        }
    }
}

/// `y += A' x`. A row whose factor is 0 is not read.
///
/// # Safety
/// As for [`multiply`].
#[inline(always)]
pub unsafe fn add_transposed<S: Simd>(simd: S, matrix: Matrix, x: Strided, y: *mut f64) {
    let mut rows = [matrix.start; GROUP];
    let mut factors = [0.0; GROUP];
    let mut count = 0;
    unsafe {
        for row in 0..matrix.row_count {
            rows[count] = matrix.row(row);
            factors[count] = *x.entry(row);
            count += usize::from(factors[count] != 0.0);
            if count == GROUP {
                add_rows(simd, rows, factors, y, matrix.width);
                count = 0;
            }
        }
        for member in 0..count {
            add_rows(simd, [rows[member]], [factors[member]], y, matrix.width);
        }
    }
}

/// The product of each row with `x`.
///
/// # Safety
/// Each must have `len` entries.
#[inline(always)]
pub unsafe fn dots<S: Simd, const N: usize>(simd: S, rows: [*const f64; N], x: *const f64, len: usize) -> [f64; N] {
    let width = Lanes::<S>::WIDTH;
    let mut even = [Lanes::splat(simd, 0.0); N];
    let mut odd = even;
    let mut totals = [0.0; N];
    let mut at = 0;
    unsafe {
        while at + 2 * width <= len {
            let first = Lanes::read(simd, x.add(at));
            let second = Lanes::read(simd, x.add(at + width));
            for row in 0..N {
                even[row] = Lanes::read(simd, rows[row].add(at)).mul_add(first, even[row]);
                odd[row] = Lanes::read(simd, rows[row].add(at + width)).mul_add(second, odd[row]);
            }
            at += 2 * width;
        }
        if at + width <= len {
            let first = Lanes::read(simd, x.add(at));
            for row in 0..N {
                even[row] = Lanes::read(simd, rows[row].add(at)).mul_add(first, even[row]);
            }
            at += width;
        }
        for row in 0..N {
            totals[row] = (even[row] + odd[row]).sum();
            for at in at..len {
                totals[row] += *rows[row].add(at) * *x.add(at);
            }
        }
    }
    totals
}

#[inline(always)]
unsafe fn add_rows<S: Simd, const N: usize>(
    simd: S,
    rows: [*const f64; N],
    factors: [f64; N],
    y: *mut f64,
    len: usize,
) {
    let width = Lanes::<S>::WIDTH;
    let mut at = 0;
    unsafe {
        while at + width <= len {
            let mut sum = Lanes::read(simd, y.add(at));
            for row in 0..N {
                sum = Lanes::read(simd, rows[row].add(at)).mul_add(factors[row], sum);
            }
            sum.write(y.add(at));
            at += width;
        }
        for at in at..len {
            for row in 0..N {
                *y.add(at) += *rows[row].add(at) * factors[row];
            }
        }
    }
}

/// Adds to `y = A x` all that comes from some rows of the lower triangle of a symmetric matrix, each entry read once.
///
/// # Safety
/// As for [`multiply`].
#[inline(always)]
pub unsafe fn add_symmetric<S: Simd>(
    simd: S,
    matrix: Matrix,
    rows: std::ops::Range<usize>,
    x: *const f64,
    y: *mut f64,
) {
    let mut first = rows.start;
    unsafe {
        while first + GROUP <= rows.end {
            add_symmetric_rows(simd, matrix.group(first), first, x, y);
            first += GROUP;
        }
        for row in first..rows.end {
            add_symmetric_rows(simd, [matrix.row(row)], row, x, y);
        }
    }
}

#[inline(always)]
unsafe fn add_symmetric_rows<S: Simd, const N: usize>(
    simd: S,
    rows: [*const f64; N],
    first: usize,
    x: *const f64,
    y: *mut f64,
) {
    let width = Lanes::<S>::WIDTH;
    let mut sums = [Lanes::splat(simd, 0.0); N];
    let mut at = 0;
    unsafe {
        let factors = *x.add(first).cast::<[f64; N]>();
        while at + width <= first {
            let entries = Lanes::read(simd, x.add(at));
            let mut above = Lanes::read(simd, y.add(at));
            for row in 0..N {
                let values = Lanes::read(simd, rows[row].add(at));
                sums[row] = values.mul_add(entries, sums[row]);
                above = values.mul_add(factors[row], above);
            }
            above.write(y.add(at));
            at += width;
        }
        for row in 0..N {
            let mut sum = sums[row].sum();
            for column in at..first {
                *y.add(column) += *rows[row].add(column) * factors[row];
            }
            for column in at..first + N {
                sum += *rows[row].add(column) * *x.add(column);
            }
            *y.add(first + row) += sum;
        }
    }
}
