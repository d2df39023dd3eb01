//! `--batch` and `--starts`, with their files.

use serde_json::{Value, json};

use super::assert_close;
use crate::support::{Folder, Run, boxmin};

const LINE: &str = "param n; param y {1..n}; param cap default 9;
    var c {1..2} <= cap;
    minimize misfit: sum {i in 1..n} (c[1] + c[2] * i - y[i])^2;";

/// Fits three lines, of which the second has bad data.
fn lines(folder: &Folder, more: &[&str]) -> Run {
    let model = folder.file("line.mod", LINE);
    let y = folder.file("y.csv", "2,4,3,6\n1,nan,3,4\n1,4,5,9\n");
    boxmin(&[&["solve", &model, "--batch", &format!("y={y}"), "--json"], more].concat())
}

fn rows(path: &str) -> Vec<Vec<String>> {
    let mut reader = csv::ReaderBuilder::new().has_headers(false).from_path(path).unwrap();
    reader.deserialize().map(Result::unwrap).collect()
}

fn numbers(cells: &[String]) -> Vec<f64> {
    cells.iter().map(|cell| cell.parse().unwrap()).collect()
}

#[test]
fn every_output_has_a_row_for_each_instance() {
    let folder = Folder::new();
    let [csv, npy, stored] = ["fits.csv", "fits.npy", "fits.json"].map(|name| folder.path(name));
    for out in [&csv, &npy, &stored] {
        let run = lines(&folder, &["--out", out]);
        let fields = ["status", "instances", "converged", "variables", "method", "device", "gpu", "objective"];
        assert_eq!(
            json!(fields.map(|field| run.json()[field].clone())),
            json!(["invalid", 3, 2, 2, "lm", "cpu", null, null])
        );
        assert_eq!(run.code, 1);
    }
    let rows = rows(&csv);
    assert_eq!(
        rows[0].join(" "),
        "instance status objective iterations c[1] c[2] c[1]_stderr c[2]_stderr singular on_bound"
    );
    assert_eq!(rows[2].join(" "), "1 invalid NaN 0 NaN NaN NaN NaN 0 0");
    assert_close(&numbers(&rows[1][4..8]), &[1.0, 1.1, 2.025_f64.sqrt(), 0.27_f64.sqrt()], 1e-7);

    let array = npyz::NpyFile::new(std::fs::File::open(&npy).unwrap()).unwrap();
    assert_eq!(array.shape(), [3, 2]);
    assert_eq!(array.into_vec::<f64>().unwrap()[4..], numbers(&rows[3][4..6]));

    let stored: Value = serde_json::from_str(&std::fs::read_to_string(&stored).unwrap()).unwrap();
    assert_eq!((&stored["converged"], &stored["results"][1]["x"]), (&json!(2), &json!([null, null])));
    let covariance: Vec<f64> = serde_json::from_value(stored["results"][0]["covariance"].clone()).unwrap();
    assert_close(&covariance, &[2.025, -0.675, -0.675, 0.27], 1e-9);
}

#[test]
fn a_batch_carries_on_from_any_of_its_outputs() {
    let folder = Folder::new();
    for name in ["fits.csv", "fits.npy", "fits.json"] {
        let out = folder.path(name);
        assert!(lines(&folder, &["--out", &out]).number("iterations") > 0.0);
        // A run that is cut short must not lose the starts that it was given.
        let cut = lines(&folder, &["--start", &out, "--out", &out, "--time-limit", "0"]);
        assert_eq!((cut.code, &cut.json()["status"], cut.number("instances")), (1, &json!("time_limit"), 3.0));
        let again = lines(&folder, &["--start", &out]);
        assert_eq!((again.number("converged"), again.number("iterations")), (2.0, 0.0), "{name}");
    }
    let point = folder.file("point.csv", "name,value\nc[2],5\n");
    let out = folder.path("start.csv");
    lines(&folder, &["--start", &point, "--max-iter", "0", "--out", &out]);
    assert_eq!(rows(&out)[3][1..6].join(" "), "iteration_limit 273.0 0 0.0 5.0");
}

#[test]
fn a_second_parameter_comes_from_a_column() {
    let folder = Folder::new();
    let caps = folder.file("caps.csv", "name,cap\na,9\nb,9\nc,2\n");
    let out = folder.path("fits.csv");
    lines(&folder, &["--batch", &format!("cap={caps}:cap"), "--out", &out]);
    let rows = rows(&out);
    assert_eq!([&rows[1][9], &rows[3][9], &rows[3][5]], ["0", "1", "2.0"]);
}

#[test]
fn chunks_of_a_long_batch_arrive_in_order() {
    let folder = Folder::new();
    let model = folder.file("mean.mod", "param y; var x {1..40}; minimize f: sum {i in 1..40} (x[i] - y)^2;");
    let y = folder.file("y.txt", (1..=3000).map(|y| format!("{y}\n")).collect::<String>());
    let out = folder.path("x.csv");
    assert_eq!(boxmin(&["solve", &model, "--batch", &format!("y={y}"), "--out", &out]).code, 0);
    let rows = rows(&out);
    assert_eq!(rows.len(), 3001);
    for (instance, row) in rows[1..].iter().enumerate() {
        assert_eq!(row[0], instance.to_string());
        assert_close(&numbers(&row[43..44]), &[instance as f64 + 1.0], 1e-12);
    }
}

#[test]
fn mistakes_in_a_batch_are_refused_before_it_runs() {
    let folder = Folder::new();
    let two = folder.file("two.txt", "1\n2\n");
    lines(&folder, &["--batch", &format!("cap={two}")]).refuses(&["cap has 2 instances, but y has 3"]);
    lines(&folder, &["--data", &format!("y={two}")]).refuses(&["y is given a value twice"]);
    lines(&folder, &["--out", &folder.path("fits.png")]).refuses(&[".npy, .csv or .json"]);
    lines(&folder, &["--out", &folder.path("missing/fits.csv")]).refuses(&["folder does not exist"]);
    let short = folder.file("short.csv", "instance,status,c[1],c[2]\n0,converged,1,2\n");
    lines(&folder, &["--start", &short]).refuses(&["has 1 instances, but the batch has 3"]);
    lines(&folder, &["--batch", &format!("n={}", folder.file("n.txt", "4\n4\n4\n"))]).refuses(&["n"]);
}

#[test]
fn a_single_problem_takes_starts_and_lm_says_what_it_needs() {
    let folder = Folder::new();
    let model = folder.file("wells.mod", "var x >= -2, <= 2, := 1; maximize f: -(x^2 - 1)^2 - 0.1 * x;");
    assert!(boxmin(&["solve", &model, "--json"]).number("objective") < 0.0);
    assert!(boxmin(&["solve", &model, "--json", "--starts", "8"]).number("objective") > 0.1);
    boxmin(&["solve", &model, "--method", "lm"]).refuses(&["sum of squares"]);
    let signed = folder.file("signed.mod", "var x <= 1, >= 0; minimize f: sum {i in 1..9} (i - 3) * (x - i)^2;");
    boxmin(&["solve", &signed, "--method", "lm"]).refuses(&["negative weight"]);
}
