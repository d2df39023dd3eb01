//! Reads Matrix Market files. The coordinate form gives a sparse array, and the array form a dense one.

use std::path::Path;

use super::source::{MAX_VALUES, file_error, line_error, quoted, value_count};
use super::text::parse_number;
use crate::data::Data;
use crate::error::Result;

const BANNER_WORDS: usize = 5;

/// What the first line declares.
struct Banner {
    sparse: bool,
    /// Entries have a position and no value, and count as 1.
    pattern: bool,
    /// If only one triangle is stored, the factor that gives the other.
    mirror: Option<f64>,
}

/// A line's number and its text.
type Line<'a> = (usize, &'a str);

pub(super) fn parse_market(path: &Path, text: &str) -> Result<Data> {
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
    match entry_count {
        Some(entry_count) => parse_coordinates(path, &banner, shape, entry_count, lines),
        None => parse_array(path, banner.mirror, shape, lines),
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

fn parse_coordinates<'a>(
    path: &Path,
    banner: &Banner,
    shape: [usize; 2],
    entry_count: usize,
    lines: impl Iterator<Item = Line<'a>>,
) -> Result<Data> {
    let mut entries = Vec::new();
    for (number, line) in lines {
        entries.push(parse_entry(banner, shape, line).map_err(|cause| line_error(path, number, cause))?);
    }
    check_count(path, entry_count, entries.len())?;
    if let Some(factor) = banner.mirror {
        let mut mirrored: Vec<_> =
            entries.iter().filter(|(i, j, _)| i != j).map(|&(i, j, x)| (j, i, factor * x)).collect();
        mirrored.sort_by_key(|&(i, j, _)| (i, j));
        let is_mirrored = |i, j| mirrored.binary_search_by_key(&(i, j), |&(i, j, _)| (i, j)).is_ok();
        if let Some((i, j)) = entries.iter().find(|&&(i, j, _)| is_mirrored(i, j)).map(|(i, j, _)| (i + 1, j + 1)) {
            let cause = format!("a symmetric file lists one triangle, but this has both ({i}, {j}) and ({j}, {i})");
            return Err(file_error(path, cause));
        }
        entries.append(&mut mirrored);
    }
    Data::sparse(shape[0], shape[1], entries)
}

fn parse_entry(banner: &Banner, [rows, columns]: [usize; 2], line: &str) -> Result<(usize, usize, f64), String> {
    let mut words = line.split_whitespace();
    let mut index = || words.next()?.parse::<usize>().ok();
    let row = index();
    let column = index();
    let value = if banner.pattern { Some(1.0) } else { words.next().and_then(parse_number) };
    let (Some(row), Some(column), Some(value), None) = (row, column, value, words.next()) else {
        let expected = if banner.pattern { "a row and a column" } else { "a row, a column and a number" };
        return Err(format!("expected {expected}, found {}", quoted(line)));
    };
    if !(1..=rows).contains(&row) || !(1..=columns).contains(&column) {
        return Err(format!("entry ({row}, {column}) is outside the {rows} x {columns} matrix, which counts from 1"));
    }
    if banner.mirror == Some(-1.0) && row == column && value != 0.0 {
        return Err(format!("a skew-symmetric matrix cannot have {value} on its diagonal"));
    }
    Ok((row - 1, column - 1, value))
}

fn parse_array<'a>(
    path: &Path,
    mirror: Option<f64>,
    shape: [usize; 2],
    lines: impl Iterator<Item = Line<'a>>,
) -> Result<Data> {
    let [rows, columns] = shape;
    let count = value_count(path, &shape)?;
    // One number a line: several would suggest rows, while the format lists columns.
    let parse = |(number, line): Line| {
        parse_number(line)
            .ok_or_else(|| line_error(path, number, format!("expected one number, found {}", quoted(line))))
    };
    let stored = lines.map(parse).collect::<Result<Vec<f64>>>()?;
    let (stored_count, below_diagonal) = match mirror {
        None => (count, None),
        Some(1.0) => ((count + rows) / 2, Some(0)),
        Some(_) => ((count - rows) / 2, Some(1)),
    };
    check_count(path, stored_count, stored.len())?;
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

    fn parse(text: &str) -> Result<Data> {
        parse_market(Path::new("a.mtx"), &format!("%%MatrixMarket matrix {text}"))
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
    fn faults_are_named_with_their_place() {
        for (text, cause) in [
            ("coordinate complex general\n1 1 1\n1 1 1 1", "a.mtx:1: `complex`"),
            ("coordinate real general\n2 2 1\n0 1 1", "a.mtx:3: entry (0, 1) is outside"),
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
