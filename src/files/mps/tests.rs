use std::path::Path;

use super::{Mps, parse_mps, read_mps};
use crate::error::Result;
use crate::files::testing::{Sample, assert_refused, gzip};

const INFINITY: f64 = f64::INFINITY;

const FREE: &str = "\
* A comment
NAME example
ROWS
 N cost
 L most
 G least
 E same
 N unused
COLUMNS
 x cost 1 most 2
 x same -1.5e0 unused 9
 y cost -3 least 4
RHS
 rhs cost -7 most 10
 rhs least 1 same 2
BOUNDS
 UP bounds x 5
ENDATA
";

/// The same program, with spaces in its names, none given to its sets, and that of a column left blank.
const FIXED: &str = "\
NAME          example
ROWS
 N  the cost
 L  at most
 G  at least
 E  same
COLUMNS
    x 1       the cost            1.   at most             2.
              same              -1.5
    y 1       the cost           -3.   at least            4.
RHS
              the cost           -7.   at most            10.
              at least            1.   same                2.
BOUNDS
 UP           x 1                 5.
ENDATA
";

fn parse(text: &str) -> Result<Mps> {
    parse_mps(Path::new("test.mps"), text)
}

/// The example with more lines before `place`.
fn with(lines: &str, place: &str) -> Result<Mps> {
    parse(&FREE.replacen(place, &format!("{lines}\n{place}"), 1))
}

fn names(names: &[&str]) -> Vec<String> {
    names.iter().map(|&name| name.into()).collect()
}

fn example() -> Mps {
    Mps {
        maximize: false,
        constant: 7.0,
        cost: vec![1.0, -3.0],
        quadratic: Vec::new(),
        matrix: vec![(0, 0, 2.0), (1, 1, 4.0), (2, 0, -1.5)],
        row_lower: vec![-INFINITY, 1.0, 2.0],
        row_upper: vec![10.0, INFINITY, 2.0],
        lower: vec![0.0; 2],
        upper: vec![5.0, INFINITY],
        row_names: names(&["most", "least", "same"]),
        column_names: names(&["x", "y"]),
    }
}

#[test]
fn free_and_fixed_form_give_the_same_program() {
    assert_eq!(parse(FREE).unwrap(), example());
    let row_names = names(&["at most", "at least", "same"]);
    let column_names = names(&["x 1", "y 1"]);
    assert_eq!(parse(FIXED).unwrap(), Mps { row_names, column_names, ..example() });
}

#[test]
fn layout_and_compression_change_nothing() {
    let texts =
        [FREE.replace('\n', "\r\n"), FREE.replace(' ', "\t"), FREE.replace("\n ", "\n"), format!("\u{feff}{FREE}")];
    for text in texts {
        assert_eq!(read_mps(&Sample::new("plain.mps", &text)).unwrap(), example(), "{text}");
        assert_eq!(read_mps(&Sample::new("packed.mps.gz", gzip(text.as_bytes()))).unwrap(), example(), "{text}");
    }
}

#[test]
fn a_range_extends_each_kind_of_row() {
    let cases = [
        ("most 4", 0, [6.0, 10.0]),
        ("most -4", 0, [6.0, 10.0]),
        ("least 4", 1, [1.0, 5.0]),
        ("least -4", 1, [1.0, 5.0]),
        ("same 4", 2, [2.0, 6.0]),
        ("same -4", 2, [-2.0, 2.0]),
        ("same -1e30", 2, [-INFINITY, 2.0]),
    ];
    for (range, row, sides) in cases {
        let mps = with(&format!("RANGES\n ranges {range}"), "BOUNDS").unwrap();
        assert_eq!([mps.row_lower[row], mps.row_upper[row]], sides, "{range}");
    }
}

#[test]
fn every_continuous_bound_is_read() {
    let cases = [
        (" LO bounds y -2", [-2.0, INFINITY]),
        (" UP bounds y 3", [0.0, 3.0]),
        (" UP bounds y 0", [0.0, 0.0]),
        (" UP bounds y -3", [-INFINITY, -3.0]),
        (" UP bounds y -3\n LO bounds y -4", [-4.0, -3.0]),
        (" UP bounds y 1e30", [0.0, INFINITY]),
        (" LO bounds y -Inf", [-INFINITY, INFINITY]),
        (" FX bounds y 2.5", [2.5, 2.5]),
        (" FR bounds y", [-INFINITY, INFINITY]),
        (" FR y", [-INFINITY, INFINITY]),
        (" MI bounds y 0", [-INFINITY, INFINITY]),
        (" UP bounds y 3\n MI bounds y", [-INFINITY, 3.0]),
        (" UP bounds y 3\n PL bounds y", [0.0, INFINITY]),
        (" UP other y 3", [0.0, INFINITY]),
    ];
    for (lines, bounds) in cases {
        let mps = with(lines, "ENDATA").unwrap();
        assert_eq!([mps.lower[1], mps.upper[1]], bounds, "{lines}");
    }
}

#[test]
fn the_objective_can_be_maximised_and_named() {
    for (lines, maximize) in [("OBJSENSE\n MAX", true), ("OBJSENSE MAXIMIZE", true), ("OBJSENSE\nmin", false)] {
        assert_eq!(with(lines, "ROWS").unwrap(), Mps { maximize, ..example() }, "{lines}");
    }
    assert_eq!(with("OBJNAME\n unused", "ROWS").unwrap().cost, [9.0, 0.0]);
}

#[test]
fn a_triangle_and_a_square_give_the_same_quadratic() {
    let sections = ["QUADOBJ\n x x 4\n x y 3", "QSECTION cost\n x x 4\n y x 3", "QMATRIX\n x x 4\n x y 3\n y x 3"];
    for lines in sections {
        assert_eq!(with(lines, "ENDATA").unwrap().quadratic, [(0, 0, 2.0), (0, 1, 3.0)], "{lines}");
    }
}

#[test]
fn what_is_not_continuous_is_refused() {
    assert_refused(with(" m 'MARKER' 'INTORG'", " y cost"), "integer variables");
    for kind in ["BV", "LI", "UI"] {
        assert_refused(with(&format!(" {kind} bounds y 1"), "ENDATA"), "integer variable");
    }
    assert_refused(with(" SC bounds y 1", "ENDATA"), "semi-continuous");
    assert_refused(with("SOS", "ENDATA"), "not supported");
    assert_refused(with("QCMATRIX most", "ENDATA"), "not supported");
}

#[test]
fn a_fault_is_named_with_its_line() {
    assert_refused(with(" y mots 1", "RHS"), "test.mps:13");
    assert_refused(with(" y mots 1", "RHS"), "is not listed in ROWS");
    assert_refused(with(" y most 1,5", "RHS"), "is not a number");
    assert_refused(with(" y least 5", "RHS"), "already on line 12");
    assert_refused(with(" L most", "COLUMNS"), "listed twice");
    assert_refused(with(" UP bounds y", "ENDATA"), "test.mps:18");
    assert_refused(with("QMATRIX\n x y 3", "ENDATA"), "one triangle");
    assert_refused(parse(&FREE.replace("ENDATA", "")), "cut short");
    assert_refused(parse(&FIXED.replace("-1.5", "-1x5")), "test.mps:9");
}

#[test]
fn a_damaged_file_is_refused_or_consistent() {
    let mut random = fastrand::Rng::with_seed(5);
    let words = ["\n", " ", "é", "$", "-", "1e999", "nan", "\nRANGES\n", "\nQUADOBJ\n", "\nROWS\n", " x ", " cost "];
    let mut accepted = 0;
    for round in 0..4000 {
        let mut text: Vec<_> = [FREE, FIXED][round % 2].chars().collect();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..text.len());
            let end = (at + random.usize(..6)).min(text.len());
            text.splice(at..end, words[random.usize(..words.len())].chars());
        }
        let Ok(mps) = parse(&String::from_iter(text)) else { continue };
        accepted += 1;
        let rows = mps.row_names.len();
        let columns = mps.column_names.len();
        assert_eq!([mps.cost.len(), mps.lower.len(), mps.upper.len()], [columns; 3]);
        assert_eq!([mps.row_lower.len(), mps.row_upper.len()], [rows; 2]);
        assert!(mps.matrix.iter().all(|&(i, j, value)| i < rows && j < columns && value.is_finite()));
        assert!([mps.lower, mps.upper, mps.row_lower, mps.row_upper].concat().iter().all(|limit| !limit.is_nan()));
    }
    assert!(accepted > 100);
}

#[test]
#[ignore = "needs BOXMIN_DATA"]
fn the_collections_have_their_published_sizes() {
    let data = std::env::var_os("BOXMIN_DATA").expect("BOXMIN_DATA names the folder of public collections");
    for (folder, extension) in [("netlib", "mps"), ("qps", "qps")] {
        let folder = Path::new(&data).join(folder);
        for line in std::fs::read_to_string(folder.join("reference.tsv")).unwrap().lines().skip(1) {
            let cells: Vec<_> = line.split('\t').collect();
            let mps = read_mps(&folder.join(cells[0]).with_extension(extension)).unwrap();
            assert_eq!([mps.row_names.len(), mps.column_names.len()].map(|len| len.to_string()), cells[1..3], "{line}");
            assert_eq!(mps.quadratic.is_empty(), extension == "mps", "{line}");
        }
    }
}
