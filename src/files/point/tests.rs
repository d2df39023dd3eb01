use serde_json::json;

use super::{Block, Labels, Point, PointFormat, read_point, write_point};
use crate::files::AtomicFile;
use crate::files::testing::{Sample, assert_refused};

/// A scalar whose name a spreadsheet would run, and a 2 x 2 image.
pub(in crate::files) struct Names;

impl Labels for Names {
    fn len(&self) -> usize {
        5
    }

    fn label(&self, index: usize) -> String {
        ["=1+\"a\",b", "v[1,1]", "v[1,2]", "v[2,1]", "v[2,2]"][index].into()
    }

    fn blocks(&self) -> Vec<Block> {
        vec![
            Block { name: self.label(0), offset: 0, shape: vec![] },
            Block { name: "v".into(), offset: 1, shape: vec![2, 2] },
        ]
    }
}

pub(in crate::files) fn written(name: &str, x: &[f64]) -> Sample {
    let file = Sample::new(name, "");
    let point = Point { x, lower: &[f64::NEG_INFINITY; 5], upper: &[1e308; 5], multipliers: &[0.0; 5] };
    let format = PointFormat::of(&file, &Names).unwrap();
    write_point(AtomicFile::create(&file).unwrap(), format, &point, &Names, json!({"status": "converged"})).unwrap();
    file
}

fn read(file: &Sample) -> crate::error::Result<[f64; 5]> {
    let mut start = [9.0; 5];
    read_point(file, &Names, &mut start).map(|()| start)
}

#[test]
fn every_number_reads_back_to_the_same_bits() {
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..60 {
        let x = [0; 5].map(|_| f64::from_bits(random.u64(..) & !(1 << 52)));
        let name = ["x.npy", "x.csv", "x.json"][round % 3];
        assert_eq!(read(&written(name, &x)).unwrap(), x, "{name}");
    }
}

#[test]
fn an_image_reads_back_to_a_level_of_its_own_range() {
    let start = read(&written("x.png", &[0.0, -3.0, 7.0, 1.0, 2.0])).unwrap();
    assert!(
        start.iter().zip([9.0, -3.0, 7.0, 1.0, 2.0]).all(|(a, b)| (a - b).abs() <= 10.0 / 510.0 + 1e-12),
        "{start:?}"
    );
}

#[test]
fn a_name_stays_text_in_a_table() {
    let text = std::fs::read_to_string(&*written("x.csv", &[0.0; 5])).unwrap();
    assert!(text.contains("\n\"'=1+\"\"a\"\",b\",0.0,"), "{text}");
}

#[test]
fn a_table_may_give_some_variables_in_any_order() {
    let file = Sample::new("x.csv", "name;value\nv[2,2];0,5\nv[1,1];2\n");
    assert_eq!(read(&file).unwrap(), [9.0, 2.0, 9.0, 9.0, 0.5]);
}

#[test]
fn a_start_for_another_model_is_refused() {
    for (name, text, cause) in [
        ("x.csv", "name;value\nw[1,1];2\n", "no variable"),
        ("x.csv", "name;value\nv[1,1];2\nv[1,1];3\n", "twice"),
        ("x.txt", "1 2 3 4 nan", "cannot start at NaN"),
        ("x.json", r#"{"format": 2, "x": [1, 2, 3, 4, 5]}"#, "newer boxmin"),
        (
            "x.json",
            r#"{"x": [1, 2, 3, 4, 5], "layout": [{"name": "u", "offset": 0, "shape": [5]}]}"#,
            "where the model has",
        ),
    ] {
        assert_refused(read(&Sample::new(name, text)), cause);
    }
}
