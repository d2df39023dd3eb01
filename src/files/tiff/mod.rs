//! TIFF images and stacks: read as arrays of their stored numbers, and written as ImageJ's stacks of floats.

mod axes;
mod page;
mod read;
#[cfg(test)]
pub(super) mod tests;
mod write;

pub(super) use self::read::TiffFile;
pub(super) use self::write::TiffStack;
