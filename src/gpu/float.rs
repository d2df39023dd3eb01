//! A device's precision, and the encoding of numbers in it as bytes and as literals.

use crate::error::{Error, Result};

/// The type `real` of the shaders.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Float {
    F32,
    F64,
}

impl Float {
    pub fn byte_len(self) -> usize {
        match self {
            Self::F32 => 4,
            Self::F64 => 8,
        }
    }

    pub fn epsilon(self) -> f64 {
        match self {
            Self::F32 => f32::EPSILON.into(),
            Self::F64 => f64::EPSILON,
        }
    }

    pub fn largest(self) -> f64 {
        match self {
            Self::F32 => f32::MAX.into(),
            Self::F64 => f64::MAX,
        }
    }

    pub fn smallest_normal(self) -> f64 {
        match self {
            Self::F32 => f32::MIN_POSITIVE.into(),
            Self::F64 => f64::MIN_POSITIVE,
        }
    }

    /// What stands for an infinite bound. The width of a box is then still finite.
    pub fn absent_bound(self) -> f64 {
        self.largest() / 2.0
    }

    /// The nearest number of this type. A finite value stays finite.
    #[inline]
    pub fn round(self, value: f64) -> f64 {
        match self {
            Self::F32 if value.is_finite() => f64::from(value.clamp(-self.largest(), self.largest()) as f32),
            _ => value,
        }
    }

    /// Refuses data that would overflow. `f64::MAX` passes, since it only ever stands for "the largest number".
    pub fn check(self, values: &[f64]) -> Result<()> {
        match values.iter().find(|value| value.abs() > self.largest() && value.abs() < f64::MAX) {
            Some(&value) => Err(self.too_large(value)),
            None => Ok(()),
        }
    }

    pub fn too_large(self, value: f64) -> Error {
        Error::device(format!("the problem holds the number {value:e}, which is too large for {self} on the GPU"))
    }

    pub fn encode(self, values: impl IntoIterator<Item = f64>) -> Vec<u8> {
        let values = values.into_iter();
        match self {
            Self::F32 => bytemuck::cast_slice(&values.map(|value| self.round(value) as f32).collect::<Vec<_>>()).into(),
            Self::F64 => bytemuck::cast_slice(&values.collect::<Vec<_>>()).into(),
        }
    }

    /// One of the two chained parts is empty. So `extend` and `for_each` run a plain loop, with no test of the type.
    pub fn decode(self, bytes: &[u8]) -> impl Iterator<Item = f64> {
        let (narrow, wide) = bytes.split_at(if self == Self::F32 { bytes.len() } else { 0 });
        let narrow = narrow.as_chunks().0.iter().map(|&bytes| f64::from(f32::from_le_bytes(bytes)));
        narrow.chain(wide.as_chunks().0.iter().map(|&bytes| f64::from_le_bytes(bytes)))
    }

    /// The line that a shader must start with.
    pub fn directives(self) -> &'static str {
        match self {
            Self::F32 => "",
            Self::F64 => "enable wgpu_f64;",
        }
    }

    /// Declares finite constants of type `real`.
    pub fn constants(self, values: &[(&str, f64)]) -> String {
        values.iter().map(|&(name, value)| format!("const {name} = {};\n", self.literal(value))).collect()
    }

    /// A WGSL expression of type `real`.
    pub fn literal(self, value: f64) -> String {
        match value {
            f64::INFINITY => "infinity()".into(),
            f64::NEG_INFINITY => "-infinity()".into(),
            _ if value.is_nan() => "not_a_number()".into(),
            _ => format!("real({:?})", self.round(value)),
        }
    }
}

impl std::fmt::Display for Float {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(if *self == Self::F32 { "f32" } else { "f64" })
    }
}
