//! Reads Matrix Market files. The coordinate form gives a sparse array, and the array form a dense one.

use std::path::Path;

use bytemuck::Pod;

use super::source::{MAX_VALUES, file_error, line_error, quoted, value_count};
use super::text::{parse_number, pieces_of};
use crate::data::Data;
use crate::error::Result;
use crate::workers::Workers;

const BANNER_WORDS: usize = 5;

/// What the first line declares.
struct Banner {
    sparse: bool,
    /// Entries have a position and no value, and count as 1.
    pattern: bool,
    /// If only one triangle is stored, the factor that gives the other.
    mirror: Option<f64>,
}

/// The lines that follow the sizes.
#[derive(Clone, Copy)]
struct Body<'a> {
    path: &'a Path,
    text: &'a str,
    start: usize,
    workers: Workers,
}

impl Body<'_> {
    /// What `parse` makes of each line but the empty ones and the comments, as two columns. Else the first fault.
    fn parse_lines<T: Pod + Send>(
        self,
        parse: impl Fn(&str) -> Result<(T, f64), String> + Sync,
    ) -> Result<(Vec<T>, Vec<f64>)> {
        // Each piece fills its own part of the columns, which has room for all its lines.
        let pieces = pieces_of(self.text, self.start);
        let rooms = self.workers.map(&pieces, |piece| most_entries(&self.text.as_bytes()[piece.clone()]));
        let room = rooms.iter().sum();
        let (mut keys, mut values) = (bytemuck::zeroed_vec::<T>(room), vec![0.0; room]);
        let mut rest = (&mut keys[..], &mut values[..]);
        let parts = rooms.iter().filter_map(|&room| rest.0.split_off_mut(..room).zip(rest.1.split_off_mut(..room)));
        let counts = self.workers.map(pieces.into_iter().zip(parts), |(piece, (keys, values))| {
            let mut count = 0;
            for line in self.text[piece].split('\n').map(str::trim) {
                if !line.is_empty() && !line.starts_with('%') {
                    (keys[count], values[count]) = parse(line).map_err(|cause| (offset_in(self.text, line), cause))?;
                    count += 1;
                }
            }
            Ok(count)
        });
        let (mut first, mut len) = (0, 0);
        for (count, room) in counts.into_iter().zip(rooms) {
            let count = count.map_err(|(offset, cause): (usize, String)| {
                line_error(self.path, self.text[..offset].matches('\n').count() + 1, cause)
            })?;
            if first > len {
                keys.copy_within(first..first + count, len);
                values.copy_within(first..first + count, len);
            }
            first += room;
            len += count;
        }
        keys.truncate(len);
        values.truncate(len);
        Ok((keys, values))
    }
}

/// The number of lines that are not empty.
fn most_entries(bytes: &[u8]) -> usize {
    let ends = bytes.iter().zip(&bytes[1..]).map(|(&last, &next)| u32::from((last != b'\n') & (next == b'\n')));
    ends.sum::<u32>() as usize + usize::from(bytes.last() != Some(&b'\n'))
}

/// Where a part of the text starts.
fn offset_in(text: &str, part: &str) -> usize {
    part.as_ptr().addr() - text.as_ptr().addr()
}

pub(super) fn parse_market(path: &Path, text: &str, workers: Workers) -> Result<Data> {
    let mut lines = (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty());
    let (number, first) = lines.next().unwrap_or((1, ""));
    let banner = parse_banner(first).map_err(|cause| line_error(path, number, cause))?;
    let mut lines = lines.filter(|(_, line)| !line.starts_with('%'));
    let (number, line) = lines.next().ok_or_else(|| file_error(path, "the file ends before the size of the matrix"))?;
    let sizes: Option<Vec<usize>> = line.split_whitespace().map(|word| word.parse().ok()).collect();
    let (shape, entry_count) = match (sizes.as_deref(), banner.sparse) {
        (Some(&[rows, columns, entry_count]), true) => ([rows, columns], Some(entry_count)),
        (Some(&[rows, columns]), false) => ([rows, columns], None),
        (_, sparse) => {
            let expected = if sparse { "rows, columns and entries" } else { "rows and columns" };
            return Err(line_error(path, number, format!("expected the counts of {expected}, found {}", quoted(line))));
        }
    };
    let [rows, columns] = shape;
    if rows.max(columns) > MAX_VALUES {
        return Err(line_error(path, number, format!("{rows} x {columns} is over the limit of {MAX_VALUES} a side")));
    }
    if banner.mirror.is_some() && rows != columns {
        return Err(line_error(path, number, format!("a {rows} x {columns} matrix cannot be symmetric")));
    }
    let body = Body { path, text, start: offset_in(text, line) + line.len(), workers };
    match entry_count {
        Some(entry_count) => parse_coordinates(body, &banner, shape, entry_count),
        None => parse_array(body, banner.mirror, shape),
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

fn parse_coordinates(body: Body, banner: &Banner, shape: [usize; 2], entry_count: usize) -> Result<Data> {
    let (mut positions, mut values) = body.parse_lines(|line| parse_entry(banner, shape, line))?;
    check_count(body.path, entry_count, values.len())?;
    if let Some(factor) = banner.mirror {
        let mut above: Vec<_> = positions.iter().filter(|[i, j]| i < j).map(|&[i, j]| [j, i]).collect();
        above.sort_unstable();
        if let Some([i, j]) = positions.iter().find(|position| above.binary_search(position).is_ok()) {
            let [i, j] = [i + 1, j + 1];
            let cause = format!("a symmetric file lists one triangle, but this has both ({j}, {i}) and ({i}, {j})");
            return Err(file_error(body.path, cause));
        }
        for entry in 0..entry_count {
            let [i, j] = positions[entry];
            if i != j {
                positions.push([j, i]);
                values.push(factor * values[entry]);
            }
        }
    }
    Ok(Data::from_entries(shape, positions, values))
}

/// The count that a line opens with, and what follows the blanks after it.
fn split_index(line: &str) -> Option<(usize, &str)> {
    let line = line.strip_prefix('+').unwrap_or(line);
    let mut index = 0_u64;
    let mut len = 0;
    while let Some(&digit @ b'0'..=b'9') = line.as_bytes().get(len) {
        index = index.wrapping_mul(10).wrapping_add(u64::from(digit - b'0'));
        len += 1;
    }
    // So few digits cannot have wrapped around.
    let index = if len <= u64::MAX.ilog10() as usize { index.try_into().ok()? } else { line[..len].parse().ok()? };
    let rest = match line.as_bytes()[len..] {
        [b' ', b'!'..=b'~', ..] => &line[len + 1..],
        _ => line[len..].trim_start(),
    };
    (len > 0 && (rest.is_empty() || len + rest.len() < line.len())).then_some((index, rest))
}

fn parse_entry(banner: &Banner, [rows, columns]: [usize; 2], line: &str) -> Result<([u32; 2], f64), String> {
    let entry = split_index(line).and_then(|(row, rest)| {
        let (column, rest) = split_index(rest)?;
        Some((row, column, if banner.pattern { rest.is_empty().then_some(1.0) } else { parse_number(rest) }?))
    });
    let Some((row, column, value)) = entry else {
        let expected = if banner.pattern { "a row and a column" } else { "a row, a column and a number" };
        return Err(format!("expected {expected}, found {}", quoted(line)));
    };
    if !(1..=rows).contains(&row) || !(1..=columns).contains(&column) {
        return Err(format!("entry ({row}, {column}) is outside the {rows} x {columns} matrix, which counts from 1"));
    }
    if banner.mirror == Some(-1.0) && row == column && value != 0.0 {
        return Err(format!("a skew-symmetric matrix cannot have {value} on its diagonal"));
    }
    Ok(([row as u32 - 1, column as u32 - 1], value))
}

fn parse_array(body: Body, mirror: Option<f64>, shape: [usize; 2]) -> Result<Data> {
    let [rows, columns] = shape;
    let count = value_count(body.path, &shape)?;
    // One number a line: several would suggest rows, while the format lists columns.
    let number = |line: &str| parse_number(line).ok_or_else(|| format!("expected one number, found {}", quoted(line)));
    let (_, stored) = body.parse_lines(|line| Ok(((), number(line)?)))?;
    let (stored_count, below_diagonal) = match mirror {
        None => (count, None),
        Some(1.0) => ((count + rows) / 2, Some(0)),
        Some(_) => ((count - rows) / 2, Some(1)),
    };
    check_count(body.path, stored_count, stored.len())?;
    let positions = (0..columns).flat_map(|j| (below_diagonal.map_or(0, |gap| j + gap)..rows).map(move |i| (i, j)));
    let mut values = vec![0.0; count];
    for (value, (i, j)) in stored.into_iter().zip(positions) {
        values[i * columns + j] = value;
        if let Some(factor) = mirror {
            values[j * columns + i] = factor * value;
        }
    }
    // The format writes a vector as a matrix of one column.
    Data::dense(if columns == 1 { &shape[..1] } else { &shape }, values)
}

fn check_count(path: &Path, promised: usize, present: usize) -> Result<()> {
    if promised == present {
        return Ok(());
    }
    Err(file_error(path, format!("the header promises {promised} entries, but the file has {present}")))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::testing::assert_refused;
    use crate::files::text::PIECE_BYTES;

    fn parse(text: &str) -> Result<Data> {
        parse_market(Path::new("a.mtx"), &format!("%%MatrixMarket matrix {text}"), Workers::new(Some(2)))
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
    fn a_long_file_is_read_in_pieces_in_any_order() {
        let count = PIECE_BYTES / 4;
        let mut entries: Vec<_> = (0..count).map(|at| (at % 997, at / 997, at as f64 / 8.0)).collect();
        let body: String = entries.iter().map(|(i, j, x)| format!("{} {} {x}\n", i + 1, j + 1)).collect();
        let read = |last: &str| parse(&format!("coordinate real general\n997 999 {}\n{body}{last}", count + 1));
        let data = read("% the first again\n +1\t1  2D0 ").unwrap();
        entries[0].2 += 2.0;
        entries.sort_by_key(|&(i, j, _)| (i, j));
        assert!(
            data.positions
                .unwrap()
                .iter()
                .zip(data.values.iter())
                .map(|(&[i, j], &x)| (i as usize, j as usize, x))
                .eq(entries)
        );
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
