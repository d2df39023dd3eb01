//! NumPy's NPY files. Any real element type is read, as f64 in row-major order. Little-endian f64 is written.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use npyz::{DType, Endianness, NpyHeader, Order, TypeChar};

use super::element::{Element, NumberKind};
use super::source::{file_error, map, open, unreadable, value_count};
use crate::data::Data;
use crate::error::Result;
use crate::values::SharedValues;

const MAGIC: &[u8] = b"\x93NUMPY";

const WRITTEN_VERSION: &[u8] = &[1, 0];

/// NumPy's own limit.
const MAX_HEADER_BYTES: usize = 10_000;

/// NumPy starts the values at a multiple of this.
const HEADER_ALIGNMENT: usize = 64;

/// An open NPY file whose length agrees with its header.
pub(super) struct NpyFile {
    path: PathBuf,
    file: File,
    shape: Vec<usize>,
    row_major: bool,
    element: Element,
    body_offset: u64,
}

impl NpyFile {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let (file, byte_len) = open(path)?;
        Self::within(path, file, 0..byte_len)
    }

    /// Opens the array that takes up some of the `bytes` of a file.
    pub(super) fn within(path: &Path, mut file: File, bytes: Range<u64>) -> Result<Self> {
        let mut head = Vec::new();
        let sought = file.seek(SeekFrom::Start(bytes.start));
        let read = sought.and_then(|_| (&file).take(MAX_HEADER_BYTES as u64).read_to_end(&mut head));
        read.map_err(|error| unreadable(path, &error))?;
        let (header, header_len) = parse_header(&head).map_err(|cause| file_error(path, cause))?;
        let body_offset = bytes.start + header_len;
        let element = element_of(&header.dtype()).ok_or_else(|| {
            let descr = header.dtype().descr();
            file_error(
                path,
                format!("the elements have type {descr}; save booleans, integers or floats of up to 64 bits"),
            )
        })?;
        let promised = u128::from(header.len()) * element.byte_len as u128;
        let present = bytes.end.saturating_sub(body_offset);
        if promised != u128::from(present) {
            let shape = header.shape();
            return Err(file_error(
                path,
                format!("shape {shape:?} needs {promised} bytes, but the file has {present}"),
            ));
        }
        let shape: Vec<usize> = header.shape().iter().map(|&extent| extent as usize).collect();
        let row_major = header.order() == Order::C || shape.iter().filter(|&&extent| extent > 1).count() <= 1;
        Ok(Self { path: path.to_owned(), file, shape, row_major, element, body_offset })
    }

    pub(super) fn shape(&self) -> &[usize] {
        &self.shape
    }

    pub(super) fn is_row_major(&self) -> bool {
        self.row_major
    }

    /// Appends a range of the elements, in the order in which they are stored.
    pub(super) fn read(&self, elements: Range<usize>, into: &mut Vec<f64>) -> Result<()> {
        self.element.read(&self.file, self.body_offset, elements, into).map_err(|error| unreadable(&self.path, &error))
    }

    /// The values where they lie, if the file is large and has them as memory would.
    fn mapped(&self) -> Option<SharedValues> {
        let start = self.body_offset as usize;
        let map = (self.row_major && self.element.is_native_f64).then(|| map(&self.file))??;
        bytemuck::try_cast_slice::<u8, f64>(map.get(start..)?).ok()?;
        Some(SharedValues::Mapped { map: Arc::new(map), start })
    }

    pub(super) fn into_data(self) -> Result<Data> {
        let count = value_count(&self.path, &self.shape)?;
        if let Some(values) = self.mapped().filter(|values| values.len() == count) {
            return Ok(Data { shape: self.shape, values, pattern: None });
        }
        let mut values = Vec::new();
        self.read(0..count, &mut values)?;
        Data::dense(&self.shape, if self.row_major { values } else { to_row_major(&values, &self.shape) })
    }
}

/// The header at the start of `head`, and its length. `npyz` trusts lengths, nesting and extents, so they are checked.
fn parse_header(head: &[u8]) -> Result<(NpyHeader, u64), String> {
    // The magic is followed by two bytes of version, and the length of the text in two bytes or, from version 2, four.
    let (text_start, text_len) = match head.strip_prefix(MAGIC) {
        Some(&[1, _, a, b, ..]) => (10, usize::from(u16::from_le_bytes([a, b]))),
        Some(&[_, _, a, b, c, d, ..]) => (12, u32::from_le_bytes([a, b, c, d]) as usize),
        _ => return Err("this is not an NPY file, as `numpy.save` writes it".into()),
    };
    let text = head[text_start..].get(..text_len).ok_or("the NPY header is cut short or too long")?;
    let text = String::from_utf8_lossy(text);
    // A plain header opens two brackets: its dictionary and its shape.
    if text.matches(['{', '(', '[']).count() > 2 {
        return Err("the elements are records; save one field as a plain array".into());
    }
    let mut numbers = text.split(|c: char| !c.is_ascii_digit()).filter(|digits| !digits.is_empty());
    if numbers.try_fold(1_usize, |product, digits| product.checked_mul(digits.parse::<usize>().ok()?.max(1))).is_none()
    {
        return Err("the NPY header promises more values than any file can hold".into());
    }
    let header = NpyHeader::from_reader(head).map_err(|_| "the NPY header is damaged")?;
    Ok((header, (text_start + text_len) as u64))
}

fn to_row_major(column_major: &[f64], shape: &[usize]) -> Vec<f64> {
    // An axis of extent 1 changes no position, and would only lengthen the carry below.
    let shape: Vec<usize> = shape.iter().copied().filter(|&extent| extent != 1).collect();
    let strides: Vec<usize> = (0..shape.len()).map(|axis| shape[..axis].iter().product()).collect();
    let mut index = vec![0; shape.len()];
    let mut position = 0;
    let mut values = Vec::with_capacity(column_major.len());
    for _ in 0..column_major.len() {
        values.push(column_major[position]);
        for axis in (0..shape.len()).rev() {
            index[axis] += 1;
            position += strides[axis];
            if index[axis] < shape[axis] {
                break;
            }
            index[axis] = 0;
            position -= strides[axis] * shape[axis];
        }
    }
    values
}

fn element_of(dtype: &DType) -> Option<Element> {
    let DType::Plain(plain) = dtype else { return None };
    let kind = match plain.type_char() {
        TypeChar::Bool | TypeChar::Uint => NumberKind::Unsigned,
        TypeChar::Int => NumberKind::Signed,
        TypeChar::Float => NumberKind::Float,
        _ => NumberKind::Other,
    };
    Element::new(kind, plain.num_bytes()?, plain.endianness() == Endianness::Big)
}

/// Writes a one-dimensional array.
pub(super) fn write_vector(out: &mut impl Write, values: &[f64]) -> io::Result<()> {
    write_header(out, &[values.len()])?;
    write_values(out, values)
}

pub(super) fn write_header(out: &mut impl Write, shape: &[usize]) -> io::Result<()> {
    let extents = shape.iter().map(usize::to_string).collect::<Vec<_>>().join(", ");
    let comma = if shape.len() == 1 { "," } else { "" };
    let text = format!("{{'descr': '<f8', 'fortran_order': False, 'shape': ({extents}{comma}), }}");
    let prefix_len = MAGIC.len() + WRITTEN_VERSION.len() + size_of::<u16>();
    let text_len = (prefix_len + text.len() + 1).next_multiple_of(HEADER_ALIGNMENT) - prefix_len;
    out.write_all(&[MAGIC, WRITTEN_VERSION, &(text_len as u16).to_le_bytes()].concat())?;
    writeln!(out, "{text:0$}", text_len - 1)
}

pub(super) fn write_values(out: &mut impl Write, values: &[f64]) -> io::Result<()> {
    values.iter().try_for_each(|value| out.write_all(&value.to_le_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::testing::{Sample, assert_refused, npy};

    fn read(bytes: &[u8]) -> Result<Data> {
        NpyFile::open(&Sample::new("a.npy", bytes))?.into_data()
    }

    #[test]
    fn every_element_type_is_read_in_both_byte_orders() {
        let cases: [(&str, &[u8], f64); 13] = [
            ("b1", &[1], 1.0),
            ("u1", &[200], 200.0),
            ("i1", &[0xfe], -2.0),
            ("u2", &60_000_u16.to_le_bytes(), 6e4),
            ("i2", &(-300_i16).to_le_bytes(), -300.0),
            ("u4", &4_000_000_000_u32.to_le_bytes(), 4e9),
            ("i4", &(-70_000_i32).to_le_bytes(), -7e4),
            ("u8", &10_u64.pow(19).to_le_bytes(), 1e19),
            ("i8", &(-5_000_000_000_i64).to_le_bytes(), -5e9),
            ("f2", &[0x00, 0xc1], -2.5),
            ("f2", &[0x01, 0x00], 1.0 / 16_777_216.0),
            ("f4", &0.375_f32.to_le_bytes(), 0.375),
            ("f8", &0.1_f64.to_le_bytes(), 0.1),
        ];
        for (code, little, value) in cases {
            let big: Vec<u8> = little.iter().rev().copied().collect();
            assert_eq!(read(&npy(&format!("'<{code}'"), false, "()", little)).unwrap(), Data::from(value), "{code}");
            assert_eq!(read(&npy(&format!("'>{code}'"), false, "()", &big)).unwrap(), Data::from(value), "{code}");
        }
    }

    #[test]
    fn column_major_arrays_are_reordered() {
        let data = read(&npy("'|u1'", true, "(2, 3, 1, 2)", &[0, 6, 2, 8, 4, 10, 1, 7, 3, 9, 5, 11])).unwrap();
        assert_eq!(data, Data::dense(&[2, 3, 1, 2], (0..12).map(f64::from).collect()).unwrap());
    }

    #[test]
    fn a_large_array_is_mapped_if_it_lies_as_memory_would() {
        let values: Vec<_> = (0..600_000).map(f64::from).collect();
        let expected = Data::dense(&[1000, 600], values.clone()).unwrap();
        let transposed: Vec<_> = (0..600_000).map(|at| f64::from(at % 1000 * 600 + at / 1000)).collect();
        let body =
            |values: &[f64], bytes: fn(f64) -> [u8; 8]| values.iter().flat_map(|&x| bytes(x)).collect::<Vec<_>>();
        let mut aligned = Vec::new();
        write_header(&mut aligned, &[1000, 600]).and_then(|()| write_values(&mut aligned, &values)).unwrap();
        let mut shifted = aligned.clone();
        shifted[MAGIC.len() + WRITTEN_VERSION.len()] -= 1;
        shifted.remove(2 * HEADER_ALIGNMENT - 2);
        for (bytes, is_mapped) in [
            (aligned, true),
            (shifted, false),
            (npy("'>f8'", false, "(1000, 600)", &body(&values, f64::to_be_bytes)), false),
            (npy("'<f8'", true, "(1000, 600)", &body(&transposed, f64::to_le_bytes)), false),
        ] {
            let sample = Sample::new("a.npy", bytes);
            let mut data = NpyFile::open(&sample).unwrap().into_data().unwrap();
            assert!(data == expected);
            assert_eq!(matches!(data.values, SharedValues::Mapped { .. }), is_mapped);
            data.values.make_mut()[0] = 7.0;
            assert!(NpyFile::open(&sample).unwrap().into_data().unwrap() == expected);
        }
    }

    #[test]
    fn headers_that_do_not_describe_the_file_are_refused() {
        assert_refused(read(b"1,2,3\n"), "not an NPY file");
        assert_refused(read(b"\x93NUMPY\x02\x00\xff\xff\xff\xff{"), "cut short or too long");
        assert_refused(read(&npy("'<f8'", false, "(1000000, 1000000)", &[0; 8])), "but the file has 8");
        assert_refused(read(&npy("'<f8'", false, "(1,)", &[0; 16])), "but the file has 16");
        assert_refused(read(&npy("'<f8'", false, "(4294967296, 4294967296)", &[])), "more values than any file");
        assert_refused(read(&npy("'<c16'", false, "(1,)", &[0; 16])), "type '<c16'");
        assert_refused(read(&npy("'|O'", false, "(1,)", &[0; 8])), "type '|O'");
        assert_refused(read(&npy(&"[".repeat(5000), false, "(1,)", &[])), "records");
    }
}
