//! A SIMD vector of f64 with ordinary operators, so that a kernel reads like its scalar formula.
//!
//! Everything here must be inlined into a function that `pulp` has compiled for the instruction set.

// An iterator adapter that the compiler leaves as a call costs more than the whole of one of these functions.
#![allow(clippy::needless_range_loop)]

use pulp::Simd;

/// The most lanes of any instruction set.
pub const MAX_WIDTH: usize = 8;

#[derive(Clone, Copy)]
pub struct Lanes<S: Simd> {
    simd: S,
    values: S::f64s,
}

/// A condition for each lane.
#[derive(Clone, Copy)]
pub struct Mask<S: Simd> {
    simd: S,
    bits: S::m64s,
}

/// [`Lanes`], or one number for all of them.
pub trait Broadcast<S: Simd>: Copy {
    fn broadcast(self, simd: S) -> S::f64s;
}

impl<S: Simd> Broadcast<S> for Lanes<S> {
    #[inline(always)]
    fn broadcast(self, _: S) -> S::f64s {
        self.values
    }
}

impl<S: Simd> Broadcast<S> for f64 {
    #[inline(always)]
    fn broadcast(self, simd: S) -> S::f64s {
        simd.splat_f64s(self)
    }
}

macro_rules! comparisons {
    ($($name:ident $instruction:ident),*) => {$(
        #[inline(always)]
        pub fn $name(self, other: impl Broadcast<S>) -> Mask<S> {
            Mask { simd: self.simd, bits: self.simd.$instruction(self.values, other.broadcast(self.simd)) }
        }
    )*};
}

impl<S: Simd> Lanes<S> {
    pub const WIDTH: usize = S::F64_LANES;

    #[inline(always)]
    fn with(self, values: S::f64s) -> Self {
        Self { simd: self.simd, values }
    }

    /// pulp does not inline its logic on floats, which is then compiled without the vector instructions.
    #[inline(always)]
    fn bits(self) -> S::u64s {
        bytemuck::cast(self.values)
    }

    #[inline(always)]
    fn with_bits(self, bits: S::u64s) -> Self {
        self.with(bytemuck::cast(bits))
    }

    #[inline(always)]
    pub fn splat(simd: S, value: f64) -> Self {
        Self { simd, values: simd.splat_f64s(value) }
    }

    #[inline(always)]
    pub fn simd(self) -> S {
        self.simd
    }

    /// `value` in every lane of a vector of this kind.
    #[inline(always)]
    pub fn constant(self, value: f64) -> Self {
        Self::splat(self.simd, value)
    }

    /// The compiler turns a simple `lane` back into one instruction.
    #[inline(always)]
    pub fn from_fn(simd: S, mut lane: impl FnMut(usize) -> f64) -> Self {
        let mut values = [0.0; MAX_WIDTH];
        for index in 0..Self::WIDTH {
            values[index] = lane(index);
        }
        Self::load(simd, &values)
    }

    /// The first `WIDTH` entries.
    #[inline(always)]
    pub fn load(simd: S, from: &[f64]) -> Self {
        let from = &from[..Self::WIDTH];
        // SAFETY: the slice has just been cut to that length.
        unsafe { Self::read(simd, from.as_ptr()) }
    }

    #[inline(always)]
    pub fn store(self, to: &mut [f64]) {
        let to = &mut to[..Self::WIDTH];
        // SAFETY: as in `load`.
        unsafe { self.write(to.as_mut_ptr()) }
    }

    /// # Safety
    /// `WIDTH` entries must be readable.
    #[inline(always)]
    pub unsafe fn read(simd: S, from: *const f64) -> Self {
        Self { simd, values: unsafe { (*from.cast::<Unaligned<S::f64s>>()).0 } }
    }

    /// # Safety
    /// `WIDTH` entries must be writable.
    #[inline(always)]
    pub unsafe fn write(self, to: *mut f64) {
        unsafe { *to.cast() = Unaligned(self.values) }
    }

    #[inline(always)]
    pub fn widen(simd: S, from: &[f32]) -> Self {
        let from = &from[..Self::WIDTH];
        Self::from_fn(simd, |lane| from[lane].into())
    }

    #[inline(always)]
    pub fn narrow(self, to: &mut [f32]) {
        let to = &mut to[..Self::WIDTH];
        let values = self.to_array();
        for lane in 0..Self::WIDTH {
            to[lane] = values[lane] as f32;
        }
    }

    /// The lanes of some vectors, end to end.
    #[inline(always)]
    pub fn numbers(vectors: &[Self]) -> &[f64] {
        const { assert!(size_of::<Self>() == Self::WIDTH * size_of::<f64>()) };
        // SAFETY: by its size, a vector holds nothing but its lanes.
        unsafe { std::slice::from_raw_parts(vectors.as_ptr().cast(), vectors.len() * Self::WIDTH) }
    }

    #[inline(always)]
    pub fn numbers_mut(vectors: &mut [Self]) -> &mut [f64] {
        let len = Self::numbers(vectors).len();
        // SAFETY: as in `numbers`.
        unsafe { std::slice::from_raw_parts_mut(vectors.as_mut_ptr().cast(), len) }
    }

    /// Copies values into one lane of consecutive vectors, as far as both go.
    #[inline(always)]
    pub fn set_lane(vectors: &mut [Self], lane: usize, values: &[f64]) {
        for (vector, &value) in Self::numbers_mut(vectors).chunks_exact_mut(Self::WIDTH).zip(values) {
            vector[lane] = value;
        }
    }

    /// The reverse of [`Self::set_lane`].
    #[inline(always)]
    pub fn get_lane(vectors: &[Self], lane: usize, values: &mut [f64]) {
        for (vector, value) in Self::numbers(vectors).chunks_exact(Self::WIDTH).zip(values) {
            *value = vector[lane];
        }
    }

    /// The lanes, then zeros.
    #[inline(always)]
    pub fn to_array(self) -> [f64; MAX_WIDTH] {
        let mut values = [0.0; MAX_WIDTH];
        self.store(&mut values);
        values
    }

    #[inline(always)]
    pub fn map(self, function: impl Fn(f64) -> f64) -> Self {
        let values = self.to_array();
        Self::from_fn(self.simd, |lane| function(values[lane]))
    }

    #[inline(always)]
    pub fn map_bits(self, function: impl Fn(u64) -> u64) -> Self {
        self.map(|value| f64::from_bits(function(value.to_bits())))
    }

    #[inline(always)]
    pub fn zip(self, other: Self, function: impl Fn(f64, f64) -> f64) -> Self {
        let first = self.to_array();
        let second = other.to_array();
        Self::from_fn(self.simd, |lane| function(first[lane], second[lane]))
    }

    /// `self * factor + addend`, in one rounding where the processor can.
    #[inline(always)]
    pub fn mul_add(self, factor: impl Broadcast<S>, addend: impl Broadcast<S>) -> Self {
        self.with(self.simd.mul_add_e_f64s(self.values, factor.broadcast(self.simd), addend.broadcast(self.simd)))
    }

    #[inline(always)]
    pub fn abs(self) -> Self {
        let magnitude = self.simd.splat_u64s(u64::MAX >> 1);
        self.with_bits(self.simd.and_u64s(self.bits(), magnitude))
    }

    #[inline(always)]
    pub fn sqrt(self) -> Self {
        self.with(self.simd.sqrt_f64s(self.values))
    }

    /// The greater of the two, or `self` if either is NaN.
    #[inline(always)]
    pub fn max(self, other: impl Broadcast<S>) -> Self {
        self.below(other).select(other, self)
    }

    /// The lesser of the two, or `self` if either is NaN.
    #[inline(always)]
    pub fn min(self, other: impl Broadcast<S>) -> Self {
        self.above(other).select(other, self)
    }

    /// In one instruction. If either is NaN, the result is either of them.
    #[inline(always)]
    pub fn quick_max(self, other: Self) -> Self {
        self.with(self.simd.max_f64s(self.values, other.values))
    }

    /// See [`Self::quick_max`].
    #[inline(always)]
    pub fn quick_min(self, other: Self) -> Self {
        self.with(self.simd.min_f64s(self.values, other.values))
    }

    #[inline(always)]
    pub fn clamp(self, lower: impl Broadcast<S>, upper: impl Broadcast<S>) -> Self {
        self.max(lower).min(upper)
    }

    /// Flips the bits that are set in `other`.
    #[inline(always)]
    pub fn xor(self, other: Self) -> Self {
        self.with_bits(self.simd.xor_u64s(self.bits(), other.bits()))
    }

    #[inline(always)]
    pub fn sum(self) -> f64 {
        self.simd.reduce_sum_f64s(self.values)
    }

    #[inline(always)]
    pub fn greatest(self) -> f64 {
        self.simd.reduce_max_f64s(self.values)
    }

    comparisons!(below less_than_f64s, at_most less_than_or_equal_f64s, equals equal_f64s);
    comparisons!(above greater_than_f64s, at_least greater_than_or_equal_f64s);
}

#[repr(C, packed)]
struct Unaligned<T>(T);

impl<S: Simd> Mask<S> {
    #[inline(always)]
    pub fn select(self, then: impl Broadcast<S>, otherwise: impl Broadcast<S>) -> Lanes<S> {
        let simd = self.simd;
        let then = Lanes { simd, values: then.broadcast(simd) };
        let otherwise = Lanes { simd, values: otherwise.broadcast(simd) };
        then.with_bits(simd.select_u64s(self.bits, then.bits(), otherwise.bits()))
    }

    #[inline(always)]
    pub fn any(self) -> bool {
        let (words, bytes) = bytemuck::bytes_of(&self.bits).as_chunks();
        let mut set = bytes.first().map_or(0, |&byte| u64::from(byte));
        for &word in words {
            set |= u64::from_ne_bytes(word);
        }
        set != 0
    }
}

macro_rules! arithmetic {
    ($($name:ident $method:ident $instruction:ident),*) => {$(
        impl<S: Simd, T: Broadcast<S>> std::ops::$name<T> for Lanes<S> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: T) -> Self {
                self.with(self.simd.$instruction(self.values, other.broadcast(self.simd)))
            }
        }
    )*};
}

arithmetic!(Add add add_f64s, Sub sub sub_f64s, Mul mul mul_f64s, Div div div_f64s);

impl<S: Simd> std::ops::Neg for Lanes<S> {
    type Output = Self;
    #[inline(always)]
    fn neg(self) -> Self {
        self.xor(self.constant(-0.0))
    }
}

macro_rules! logic {
    ($($name:ident $method:ident $instruction:ident),*) => {$(
        impl<S: Simd> std::ops::$name for Mask<S> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self { simd: self.simd, bits: self.simd.$instruction(self.bits, other.bits) }
            }
        }
    )*};
}

logic!(BitAnd bitand and_m64s, BitOr bitor or_m64s);

impl<S: Simd> std::ops::Not for Mask<S> {
    type Output = Self;
    #[inline(always)]
    fn not(self) -> Self {
        Self { simd: self.simd, bits: self.simd.not_m64s(self.bits) }
    }
}
