//! Tables, stacks and models as people and their programs write them: each is read rightly, or the doubt is named.

use crate::support::{Folder, Run, command};

/// Its objective at the start is the sum of the values.
const VECTOR: &str = "param n; param y {1..n}; var x {1..n}; minimize f: sum {i in 1..n} (x[i]^2 + y[i]);";
const MATRIX: &str = "param m; param n; param y {1..m, 1..n}; var x {1..m, 1..n};
                      minimize f: sum {i in 1..m, j in 1..n} (x[i,j]^2 + y[i,j]);";
const LINE: &str = "param T; param t {1..T}; param y {1..T}; var a; var b;
                    minimize f: sum {i in 1..T} (a + b * t[i] - y[i])^2;";

/// Runs a command line in a folder, with `--json`.
fn run_in(folder: &Folder, line: &str) -> Run {
    Run::of(command(&["--json"]).args(line.split(' ')).current_dir(folder.path("")))
}

fn run_with(files: &[(&str, &str)], line: &str) -> Run {
    let folder = Folder::new();
    files.iter().for_each(|(name, text)| drop(folder.file(name, text)));
    run_in(&folder, line)
}

/// An empty `warning` stands for none.
#[track_caller]
fn assert_warns(run: &Run, warning: &str) {
    assert!(run.stderr.contains(warning) && run.stderr.is_empty() == warning.is_empty(), "{warning:?} in {run:?}");
}

#[test]
fn no_row_or_column_is_gained_or_lost_in_silence() {
    for (model, column, table, count, sum, warning) in [
        (VECTOR, "", "0\n101.5\n102.5\n", 3, 204.0, "`0` is read as a row of values"),
        (VECTOR, "", "0\n0.5\n1\n", 3, 1.5, ""),
        (VECTOR, "", "0\n2\n4\n", 3, 6.0, ""),
        (VECTOR, "", ",0\n0,1.5\n1,2.5\n", 2, 4.0, ""),
        (VECTOR, "", "y\n1\n\n2\n", 2, 3.0, "y.csv:3: the row is empty"),
        (VECTOR, "", "y\nfailed\n1\n2\n", 2, 3.0, "`failed` is taken for a heading"),
        (VECTOR, "", "y\nmg/l\n1\n2\n", 2, 3.0, ""),
        (VECTOR, ":y", "id,y\nA,\nB,1\nC,2\n", 2, 3.0, "y.csv:2: the row with `A` is left out"),
        (VECTOR, ":y", "id,y\n,[ms]\nB,1\nC,2\n", 2, 3.0, ""),
        (VECTOR, ":y", "sample,y\nA,1.5\nB,2.5\nC,4.5\nTotal,8.5\n", 3, 8.5, "from `Total` on are left out"),
        (VECTOR, ":y", "name,y\nrate,1\nlag,2\ntotal,70\n", 3, 73.0, "`total` is read as values"),
        (VECTOR, ":y", "id,y\nA,1\nB,2\nC,4\nИтого,7\n", 4, 14.0, "y.csv:5: the last row is the sum"),
        (MATRIX, "", "a,b,Total\n1.5,2.5,4\n3,4,7\n", 6, 22.0, "the column `Total` is read as values"),
        (MATRIX, "", "a,b,Unnamed: 0\n1.5,2.5,0\n3,4,1\n", 6, 12.0, "column 3 has no heading"),
        (MATRIX, "", "0,1\n1.5,2.5\n", 4, 5.0, "`0, 1` is read as a row of values"),
        (MATRIX, "", "\"a\" \"b\"\n\"1\" 1.5 2.5\n\"2\" 3.5 4.5\n", 4, 12.0, ""),
        (MATRIX, "", "a b\n1 1.5 2.5\n2 3.5 4.5\n", 6, 15.0, "may only name the rows"),
        (MATRIX, "", "Unnamed: 0,a,b\n0,1.5,2.5\n1,3.5,4.5\n", 4, 12.0, ""),
        (MATRIX, "", ",a,b\n3,1.5,2.5\n8,3.5,4.5\n", 4, 12.0, "the first column has no heading"),
        (MATRIX, "", "a,b,c\n1.5,2.5,\n3.5,4.5,\n", 4, 12.0, "the column `c` is empty"),
        (MATRIX, "", "a,b\n1.5,2.5\n,\n3.5,4.5\n", 4, 12.0, "y.csv:3: the row is empty"),
    ] {
        let run = run_with(&[("m.mod", model), ("y.csv", table)], &format!("check m.mod --data y=y.csv{column}"));
        assert_eq!((run.number("variables"), run.number("objective")), (f64::from(count), sum), "{table}");
        assert_warns(&run, warning);
    }
    run_with(&[("m.mod", VECTOR), ("y.csv", "y\nND\n2.5\n")], "check m.mod --data y=y.csv:y")
        .refuses(&["y.csv:2", "ND"]);
}

#[test]
fn a_missing_value_costs_only_its_own_instance() {
    for (middle, warning) in [("2.5,,4.5", ""), ("NA,1,2", ""), (",,", "an instance with no data")] {
        let table = format!("a,b,c\n1.5,2.5,3.5\n{middle}\n4.5,5.5,6.5\n");
        let run = run_with(&[("m.mod", VECTOR), ("y.csv", &table)], "solve m.mod --batch y=y.csv");
        assert_eq!(run.json()["message"], "2 of 3 instances converged; 1 invalid, the first being 1");
        assert_warns(&run, warning);
    }
}

/// The variables of each instance, with the shape of the array that `--out` writes.
fn fits(folder: &Folder, line: &str) -> (Vec<u64>, Vec<f64>) {
    let run = run_in(folder, &format!("solve {} {line} --out fits.npy", folder.file("line.mod", LINE)));
    assert_eq!(run.code, 0, "{run:?}");
    let array = npyz::NpyFile::new(std::fs::File::open(folder.path("fits.npy")).unwrap()).unwrap();
    (array.shape().to_vec(), array.into_vec::<f64>().unwrap().iter().map(|x| (x * 1e6).round() / 1e6).collect())
}

#[test]
fn each_curve_may_be_a_column() {
    let folder = Folder::new();
    folder.file("wide.csv", "time,1,2\n0,1.5,2\n1,2.5,4\n2,3.5,6\n");
    folder.file("y.csv", "A,B\n1.5,2\n2.5,4\n3.5,6\n");
    let expected = (vec![2, 2], vec![1.5, 1.0, 2.0, 2.0]);
    assert_eq!(fits(&folder, "--data t=wide.csv:time --batch y=wide.csv"), expected);
    assert_eq!(fits(&folder, "--data t=wide.csv:time --batch y=y.csv --batch-axis 0"), expected);
    run_in(&folder, "solve line.mod --data t=wide.csv:time --batch y=y.csv").refuses(&["3 instances", "--batch-axis"]);
}

#[test]
fn a_stack_has_an_instance_for_each_pixel_and_its_maps_are_starts() {
    let folder = Folder::new();
    folder.file("t.csv", "t\n0\n1\n2\n3\n");
    let header = "{'descr': '|u1', 'fortran_order': False, 'shape': (2, 3, 4)}\n";
    folder.file(
        "y.npy",
        [b"\x93NUMPY\x01\0", &[header.len() as u8, 0][..], header.as_bytes(), &Vec::from_iter(0..24)].concat(),
    );
    let lines = (0..6).flat_map(|pixel| [f64::from(4 * pixel), 1.0]).collect();
    assert_eq!(fits(&folder, "--data t=t.csv --batch y=y.npy --plot maps.svg"), (vec![2, 3, 2], lines));
    let picture = std::fs::read_to_string(folder.path("maps.svg")).unwrap();
    assert!([">a<", ">b<", ">20<", ">6 of 6 converged<"].iter().all(|text| picture.contains(text)));

    let solve = "solve line.mod --data t=t.csv --batch y=y.npy";
    assert_eq!(run_in(&folder, &format!("{solve} --out maps.tif")).code, 0);
    for start in ["fits.npy", "maps.tif"] {
        let run = run_in(&folder, &format!("{solve} --start {start} --tol 1e-5"));
        assert_eq!((run.code, run.number("iterations")), (0, 0.0), "{start}");
    }
    folder.file("w.txt", "1 2\n3 4\n5 6\n");
    folder.file("line.mod", format!("param w; {LINE}"));
    run_in(&folder, &format!("{solve} --batch w=w.txt")).refuses(&["w has 3 x 2 instances, but y has 2 x 3"]);
}

#[test]
fn a_solution_is_drawn_in_colour_with_its_active_bounds() {
    let folder = Folder::new();
    let model = crate::support::own("examples/models/torsion.mod");
    assert_eq!(run_in(&folder, &format!("solve {model} --set N=30 --plot bar.png")).code, 0);
    let file = std::io::BufReader::new(std::fs::File::open(folder.path("bar.png")).unwrap());
    let mut reader = png::Decoder::new(file).read_info().unwrap();
    let mut bytes = vec![0; reader.output_buffer_size().unwrap()];
    let width = reader.next_frame(&mut bytes).unwrap().width as usize;
    let [centre, near_edge] = [256, 30].map(|column| &bytes[3 * (278 * width + column)..][..3]);
    assert!(centre[2] > 4 * centre[0] && near_edge[0] / 4 > near_edge[2], "{centre:?} {near_edge:?}");
}

#[test]
fn models_are_solved_as_people_write_them() {
    for (model, objective) in [
        ("var x; minimize f: (x - 1)^2; solve; quit;\ns.t. old_idea: x >= 3; 'notes", 0.0),
        ("var x; var y; minimize f: x^2 + y^2; need 'least total': x + y >= 2;", 2.0),
        ("var x in [1, 2]; minimize f: x^2;", 1.0),
        ("var x := 1; var y := 1; s.t. circle: x^2 + y^2 = 1; s.t. parabola: y = x^2;", 0.0),
        ("var x; s.t. only_a_bound: 2 * x >= 3;", 0.0),
        ("var x; var y; minimize f: <<1, 2; 1, 3, 9>> x + <<1; 2, 4>> y; s.t. need: x + y >= 3.5;", 8.0),
    ] {
        let run = run_with(&[("m.mod", model)], "solve m.mod");
        assert!(run.code == 0 && (run.number("objective") - objective).abs() < 1e-6, "{model}: {run:?}");
    }
    let apart = "var x; var y; s.t. high: x + y >= 2; s.t. low: x + y <= 1;";
    assert_eq!(run_with(&[("m.mod", apart)], "solve m.mod").json()["status"], "infeasible");
}

#[test]
fn a_named_data_file_has_to_be_given_and_counts_where_it_is_named() {
    let model =
        "reset; param cap; var x >= 0, <= cap; maximize gain: 3 * x; data ../in/plant-1.dat; let cap := 2 * cap;";
    let files = [("plant.mod", model), ("plant-1.dat", "param cap := 1; let cap := cap + 1;")];
    assert_eq!(run_with(&files, "solve plant.mod plant-1.dat").number("objective"), 12.0);
    run_with(&files, "solve plant.mod").refuses(&["plant.mod:1:", "give `../in/plant-1.dat`"]);
}

#[test]
fn what_an_mps_file_says_outside_its_sections_is_warned_of() {
    let plan = "NAME PLAN\nROWS\n N COST\n L LIM\nCOLUMNS\n X COST 1 LIM 1\nRHS\n RHS LIM 4\nENDATA\n";
    for (text, objective, warning) in [
        (format!("{plan}NAME PLAN\nQUADOBJ\n X X 2\nENDATA\n"), 0.0, "m.mps:11: `QUADOBJ` comes after ENDATA"),
        (format!("*SENSE:Maximize\n{plan}"), 0.0, "only a comment, so the objective is minimised"),
        (format!("*SENSE:Maximize\n{}", plan.replace("ROWS", "OBJSENSE MAX\nROWS")), 4.0, ""),
        (format!("*SENSE:Minimize\n{plan}some notes\n"), 0.0, ""),
    ] {
        let run = run_with(&[("m.mps", &text)], "solve m.mps");
        assert_eq!(run.number("objective"), objective);
        assert_warns(&run, warning);
    }
}
