//! Reads Matrix Market files. The coordinate form gives a sparse array, and the array form a dense one.

use std::path::Path;

use super::cursor::Cursor;
use super::source::{MAX_VALUES, file_error, line_error, quoted, value_count};
use super::text::{for_each_block, pieces_of};
use crate::data::Data;
use crate::error::Result;
use crate::pattern::Triplets;
use crate::workers::Workers;

const BANNER_WORDS: usize = 5;

/// What the first line declares.
#[derive(Clone, Copy)]
struct Banner {
    sparse: bool,
    /// Entries have a position and no value, and count as 1.
    pattern: bool,
    /// If only one triangle is stored, the factor that gives the other.
    mirror: Option<f64>,
}

/// What the banner and the line of sizes declare.
#[derive(Clone, Copy)]
struct Header {
    banner: Banner,
    shape: [usize; 2],
    /// The number of lines with an entry.
    count: usize,
}

/// Takes a file's text a block of lines at a time.
struct Reader<'a> {
    path: &'a Path,
    workers: Workers,
    banner: Option<Banner>,
    header: Option<Header>,
    line_count: usize,
    /// The array form has values alone.
    entries: Triplets,
    /// With those that the header did not promise, which are not kept.
    entry_count: usize,
}

pub(super) fn read_market(path: &Path, workers: Workers) -> Result<Data> {
    let entries = Triplets::default();
    let mut reader = Reader { path, workers, banner: None, header: None, line_count: 0, entries, entry_count: 0 };
    for_each_block(path, |text| reader.read(text))?;
    reader.finish()
}

impl Reader<'_> {
    fn read(&mut self, mut text: &str) -> Result<()> {
        while self.header.is_none() && !text.is_empty() {
            let (line, rest) = text.split_once('\n').unwrap_or((text, ""));
            text = rest;
            self.line_count += 1;
            match (line.trim(), self.banner) {
                ("", _) => {}
                (line, None) => {
                    self.banner =
                        Some(parse_banner(line).map_err(|cause| line_error(self.path, self.line_count, cause))?)
                }
                (line, Some(_)) if line.starts_with('%') => {}
                (line, Some(banner)) => self.header = Some(self.parse_sizes(banner, line)?),
            }
        }
        let Some(header) = self.header else { return Ok(()) };
        for piece in self.workers.map(pieces_of(text, 0), |piece| parse_lines(header, &text[piece])) {
            let (entries, line_count) = piece;
            self.line_count += line_count;
            let entries = entries.map_err(|cause| line_error(self.path, self.line_count + 1, cause))?;
            self.entry_count += entries.values.len();
            if self.entry_count <= header.count.min(MAX_VALUES) {
                self.entries.append(&entries);
            }
        }
        Ok(())
    }

    fn parse_sizes(&self, banner: Banner, line: &str) -> Result<Header> {
        let fault = |cause| line_error(self.path, self.line_count, cause);
        let sizes: Option<Vec<usize>> = line.split_whitespace().map(|word| word.parse().ok()).collect();
        let (shape @ [rows, columns], count) = match (sizes.as_deref(), banner.sparse) {
            (Some(&[rows, columns, count]), true) => ([rows, columns], Some(count)),
            (Some(&[rows, columns]), false) => ([rows, columns], None),
            (_, sparse) => {
                let expected = if sparse { "rows, columns and entries" } else { "rows and columns" };
                return Err(fault(format!("expected the counts of {expected}, found {}", quoted(line))));
            }
        };
        if rows.max(columns) > MAX_VALUES {
            return Err(fault(format!("{rows} x {columns} is over the limit of {MAX_VALUES} a side")));
        }
        if banner.mirror.is_some() && rows != columns {
            return Err(fault(format!("a {rows} x {columns} matrix cannot be symmetric")));
        }
        let count = match (count, banner.mirror) {
            (Some(count), _) => count,
            (None, None) => value_count(self.path, &shape)?,
            (None, Some(1.0)) => (value_count(self.path, &shape)? + rows) / 2,
            (None, Some(_)) => (value_count(self.path, &shape)? - rows) / 2,
        };
        Ok(Header { banner, shape, count })
    }

    fn finish(self) -> Result<Data> {
        let Self { path, banner, header, entries, entry_count, .. } = self;
        if banner.is_none() {
            parse_banner("").map_err(|cause| line_error(path, 1, cause))?;
        }
        let Header { banner, shape, count } =
            header.ok_or_else(|| file_error(path, "the file ends before the size of the matrix"))?;
        if entry_count != count {
            return Err(file_error(
                path,
                format!("the header promises {count} entries, but the file has {entry_count}"),
            ));
        }
        value_count(path, &[count])?;
        match (banner.sparse, banner.mirror) {
            (true, None) => Ok(Data::from_triplets(shape, entries)),
            (true, Some(factor)) => Ok(Data::from_triplets(shape, mirrored(path, entries, factor)?)),
            (false, mirror) => dense(shape, entries.values, mirror),
        }
    }
}

fn parse_banner(line: &str) -> Result<Banner, String> {
    let lowercase = line.to_ascii_lowercase();
    let words: Vec<&str> = lowercase.trim_start_matches('%').split_whitespace().take(BANNER_WORDS + 1).collect();
    let ["matrixmarket", "matrix", form @ ("coordinate" | "array"), field, symmetry] = words[..] else {
        return Err(format!("expected a line like `%%MatrixMarket matrix array real general`, found {}", quoted(line)));
    };
    let sparse = form == "coordinate";
    let pattern = match field {
        "real" | "double" | "integer" | "unsigned-integer" => false,
        "pattern" if sparse => true,
        _ => return Err(format!("{} {form} matrices are not supported; save a real one", quoted(field))),
    };
    let mirror = match symmetry {
        "general" => None,
        "symmetric" | "hermitian" => Some(1.0),
        "skew-symmetric" => Some(-1.0),
        _ => return Err(format!("{} is not `general`, `symmetric` or `skew-symmetric`", quoted(symmetry))),
    };
    Ok(Banner { sparse, pattern, mirror })
}

/// The entries of some lines or the first fault, and the number of lines before the place where it stopped.
fn parse_lines(header: Header, text: &str) -> (Result<Triplets, String>, usize) {
    let mut entries = Triplets::default();
    let mut cursor = Cursor::new(text);
    while cursor.next_line(b'%') {
        if let Err(cause) = parse_entry(header, &mut cursor, &mut entries) {
            return (Err(cause), cursor.line_count());
        }
    }
    (Ok(entries), cursor.line_count())
}

#[inline]
fn parse_entry(
    Header { banner, shape, .. }: Header,
    cursor: &mut Cursor,
    entries: &mut Triplets,
) -> Result<(), String> {
    let start = *cursor;
    let expected = |what: &str| format!("expected {what}, found {}", quoted(start.rest_of_line()));
    if !banner.sparse {
        // One number a line: several would suggest rows, while the format lists columns.
        entries.values.push(cursor.last_number().ok_or_else(|| expected("one number"))?);
        return Ok(());
    }
    let position = cursor.count().zip(cursor.count());
    let value = if banner.pattern { cursor.is_at_line_end().then_some(1.0) } else { cursor.last_number() };
    let Some(((row, column), value)) = position.zip(value) else {
        return Err(expected(if banner.pattern { "a row and a column" } else { "a row, a column and a number" }));
    };
    let [rows, columns] = shape;
    if !(1..=rows).contains(&row) || !(1..=columns).contains(&column) {
        return Err(format!("entry ({row}, {column}) is outside the {rows} x {columns} matrix, which counts from 1"));
    }
    if banner.mirror == Some(-1.0) && row == column && value != 0.0 {
        return Err(format!("a skew-symmetric matrix cannot have {value} on its diagonal"));
    }
    entries.push([row as u32 - 1, column as u32 - 1], value);
    Ok(())
}

/// The entries of one triangle, and those of the other, which are `factor` times them.
fn mirrored(path: &Path, mut entries: Triplets, factor: f64) -> Result<Triplets> {
    let positions = || entries.rows.iter().zip(&entries.columns).map(|(&i, &j)| [i, j]);
    let mut above: Vec<_> = positions().filter(|[i, j]| i < j).map(|[i, j]| [j, i]).collect();
    above.sort_unstable();
    if let Some([i, j]) = positions().find(|position| above.binary_search(position).is_ok()) {
        let [i, j] = [i + 1, j + 1];
        let cause = format!("a symmetric file lists one triangle, but this has both ({j}, {i}) and ({i}, {j})");
        return Err(file_error(path, cause));
    }
    for entry in 0..entries.values.len() {
        let [i, j] = [entries.rows[entry], entries.columns[entry]];
        if i != j {
            entries.push([j, i], factor * entries.values[entry]);
        }
    }
    Ok(entries)
}

/// The array whose columns are `stored`, or their parts on and below the diagonal.
fn dense(shape @ [rows, columns]: [usize; 2], stored: Vec<f64>, mirror: Option<f64>) -> Result<Data> {
    let first_row = |j: usize| mirror.map_or(0, |factor| j + usize::from(factor != 1.0));
    let positions = (0..columns).flat_map(|j| (first_row(j)..rows).map(move |i| (i, j)));
    let mut values = vec![0.0; rows * columns];
    for (value, (i, j)) in stored.into_iter().zip(positions) {
        values[i * columns + j] = value;
        if let Some(factor) = mirror {
            values[j * columns + i] = factor * value;
        }
    }
    // The format writes a vector as a matrix of one column.
    Data::dense(if columns == 1 { &shape[..1] } else { &shape }, values)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::testing::{Sample, assert_refused, gzip};
    use crate::files::text::BLOCK_BYTES;

    fn parse(text: &str) -> Result<Data> {
        read(format!("%%MatrixMarket matrix {text}"))
    }

    fn read(bytes: impl AsRef<[u8]>) -> Result<Data> {
        read_market(&Sample::new("a.mtx", bytes), Workers::new(Some(2)))
    }

    #[test]
    fn every_encoding_and_line_end_gives_the_same_matrix() {
        let text = "%%MatrixMarket matrix coordinate real general\n% größe\n2 2 2\n2 1 \u{2212}3\n1\u{a0}2 1.5 \n";
        for bytes in [
            text.into(),
            format!("\u{feff}{text}").into_bytes(),
            text.replace('\n', "\r").into_bytes(),
            text.replace(|c: char| !c.is_ascii(), " ").replace("  3", " -3").replace('\n', "\r\n").into_bytes(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            gzip(text.as_bytes()),
        ] {
            assert_eq!(read(&bytes).unwrap(), Data::sparse(2, 2, [(1, 0, -3.0), (0, 1, 1.5)]).unwrap(), "{bytes:?}");
        }
    }

    #[test]
    fn coordinate_files_are_sparse_and_keep_their_zeros() {
        for (text, entries) in [
            ("coordinate real general\n% note\n\n2 2 2\n2 1 0\n1 2 1.5", &[(0, 1, 1.5), (1, 0, 0.0)][..]),
            ("coordinate integer symmetric\n2 2 2\n1 1 3\n2 1 4", &[(0, 0, 3.0), (0, 1, 4.0), (1, 0, 4.0)]),
            ("coordinate real skew-symmetric\n2 2 1\n2 1 4", &[(0, 1, -4.0), (1, 0, 4.0)]),
            ("Coordinate Pattern Symmetric\n2 2 1\n1 2", &[(0, 1, 1.0), (1, 0, 1.0)]),
        ] {
            assert_eq!(parse(text).unwrap(), Data::sparse(2, 2, entries.iter().copied()).unwrap(), "{text}");
        }
    }

    #[test]
    fn array_files_are_dense_and_list_columns() {
        for (text, shape, values) in [
            ("array real general\n2 3\n1\n4\n2\n5\n3\n6", &[2, 3][..], &[1.0, 2.0, 3.0, 4.0, 5.0, 6.0][..]),
            ("array real general\n2 1\n1\n2", &[2], &[1.0, 2.0]),
            ("array real symmetric\n2 2\n1\n2\n3", &[2, 2], &[1.0, 2.0, 2.0, 3.0]),
            ("array real skew-symmetric\n2 2\n2", &[2, 2], &[0.0, -2.0, 2.0, 0.0]),
        ] {
            assert_eq!(parse(text).unwrap(), Data::dense(shape, values.to_vec()).unwrap(), "{text}");
        }
    }

    #[test]
    fn a_long_file_is_read_in_blocks_in_any_order() {
        let count = BLOCK_BYTES as usize / 12;
        let mut entries: Vec<_> = (0..count).map(|at| (at % 997, at / 997, at as f64 / 8.0)).collect();
        let body: String = entries.iter().map(|(i, j, x)| format!("{} {} {x}\n", i + 1, j + 1)).collect();
        let read = |last: &str| parse(&format!("coordinate real general\n997 999 {}\n{body}{last}", count + 1));
        let data = read("% the first again\n +1\t1  2D0 ").unwrap();
        entries[0].2 += 2.0;
        entries.sort_by_key(|&(i, j, _)| (i, j));
        let pattern = data.pattern.unwrap();
        assert!(pattern.positions().zip(data.values.iter()).map(|([i, j], &x)| (i, j, x)).eq(entries));
        assert_refused(read("1 1000 1"), &format!("a.mtx:{}: entry (1, 1000) is outside", count + 3));
    }

    #[test]
    fn faults_are_named_with_their_place() {
        for (text, cause) in [
            ("coordinate complex general\n1 1 1\n1 1 1 1", "a.mtx:1: `complex`"),
            ("coordinate real general\n2 2 1\n0 1 1", "a.mtx:3: entry (0, 1) is outside"),
            ("coordinate real general\n2 2 1\n18446744073709551617 1 1", "a.mtx:3: expected a row"),
            ("coordinate real general\n2 2 1\n1 1-5", "a.mtx:3: expected a row"),
            ("coordinate real general\n2 2 1\n1 1 1,5", "a.mtx:3: expected a row, a column and a number"),
            ("coordinate real general\n2 2 9000000000000\n1 1 1", "promises 9000000000000 entries"),
            ("coordinate real general\n9000000000000 2 0", "over the limit"),
            ("coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1", "both (1, 2) and (2, 1)"),
            ("array real general\n1000000 1000000\n1", "over the limit"),
            ("array real general\n10000 10000\n1", "but the file has 1"),
            ("array real symmetric\n2 3\n1", "cannot be symmetric"),
        ] {
            assert_refused(parse(text), cause);
        }
    }
}
