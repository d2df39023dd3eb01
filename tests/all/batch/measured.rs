//! Measured decays and NIST's certified regressions. They are in the folder that `BOXMIN_DATA` names.

use std::path::Path;

use boxmin::{Batch, Device, Instances, Method, Model, Problem, Status};

use crate::support::{Folder, assert_known_failures, boxmin, data, on, own, table};

/// The decays, counted from 0, whose fit from the model's own start ends in a poorer minimum than the best known.
const POORER_FROM_ONE_START: &str = "11 36 53 55 68 79 85 93 94 131 134 135 136 142 152 153 195 197 200 232 233 241
    258 266 275 303 309 312 324 330 352 359 373 379 380 390 408 428 442 461 464 480 488";
const POORER_FROM_EIGHT_STARTS: &str = "53 135 461";

#[test]
#[ignore = "needs BOXMIN_DATA"]
fn measured_decays_converge_and_seldom_end_in_a_poorer_minimum() {
    let flim = data().join("flim");
    let folder = Folder::new();
    let reference = table(flim.join("reference.tsv"));
    let [t, y] = [("t", "time_ns.npy"), ("y", "signals.npy")]
        .map(|(name, file)| format!("{name}={}", flim.join(file).display()));
    let model = own("examples/models/decay.mod");
    let out = folder.path("fits.csv");
    let cases = [
        ("cpu", "1", POORER_FROM_ONE_START),
        ("gpu", "1", POORER_FROM_ONE_START),
        ("cpu", "8", POORER_FROM_EIGHT_STARTS),
    ];
    for (device, starts, known) in cases {
        let options = ["--device", device, "--starts", starts, "--out", &out, "--json"];
        let run = boxmin(&[&["solve", &model, "--data", &t, "--batch", &y], &options[..]].concat());
        assert!(run.number("instances") == 5105.0 && run.number("converged") == 5105.0, "{run:?}");
        let objectives =
            csv::Reader::from_path(&out).unwrap().into_records().map(|row| row.unwrap()[2].parse::<f64>().unwrap());
        let best = reference.iter().map(|row| row["best_objective"].parse::<f64>().unwrap());
        let poorer = objectives.zip(best).enumerate().filter(|&(_, (found, best))| found > best * (1.0 + 1e-6));
        assert_known_failures(&format!("{starts} starts on the {device}"), poorer.map(|(decay, _)| decay), known);
    }
}

/// A file of NIST's Statistical Reference Datasets.
struct Regression {
    /// It lacks `y`, and the starts `s`.
    model: Model,
    y: Vec<f64>,
    /// For each parameter: two starts, the certified value and its standard deviation.
    parameters: Vec<Vec<f64>>,
}

impl Regression {
    fn read(path: &Path) -> Self {
        let text = std::fs::read_to_string(path).unwrap();
        let numbers = |line: &str| line.split_whitespace().map(|word| word.parse().unwrap()).collect::<Vec<f64>>();
        let is_parameter = |line: &&str| line.trim_start().starts_with('b') && line.contains(" = ");
        let parameters: Vec<_> =
            text.lines().skip(40).filter(is_parameter).map(|line| numbers(line.split_once('=').unwrap().1)).collect();
        let rows: Vec<_> = text.lines().skip(60).map(numbers).filter(|row| !row.is_empty()).collect();

        let words: Vec<_> = text[text.find("Model:").unwrap()..].split_whitespace().collect();
        let first = words.windows(2).position(|pair| matches!(pair, ["y" | "log[y]", "="])).unwrap();
        let len = words[first..].windows(2).position(|pair| pair == ["+", "e"]).unwrap();
        let formula =
            words[first + 2..first + len].join(" ").replace('[', "(").replace(']', ")").replace("arctan", "atan");
        let formula = formula
            .replace("exp", "E")
            .replace("x1", "u[i]")
            .replace("x2", "v[i]")
            .replace('x', "u[i]")
            .replace('E', "exp");
        let observed = if words[first] == "y" { "y[i]" } else { "log(y[i])" };
        let variables: String = (1..=parameters.len()).map(|j| format!("var b{j} := s[{j}];")).collect();
        let mut model = Model::parse(&format!(
            "param m; param n; param pi := 4 * atan(1); param u {{1..m}}; param v {{1..m}}; param y {{1..m}};
             param s {{1..n}}; {variables} minimize misfit: sum {{i in 1..m}} ({formula} - {observed})^2;"
        ))
        .unwrap();
        let column = |column: usize| rows.iter().map(|row| row[column.min(row.len() - 1)]).collect::<Vec<_>>();
        model.set("u", column(1)).unwrap();
        model.set("v", column(2)).unwrap();
        Self { model, y: column(0), parameters }
    }

    fn column(&self, column: usize) -> Vec<f64> {
        self.parameters.iter().map(|row| row[column]).collect()
    }

    fn matches(&self, found: &[f64], column: usize, share: f64) -> bool {
        found.iter().zip(self.column(column)).all(|(found, certified)| (found / certified - 1.0).abs() <= share)
    }
}

#[test]
#[ignore = "needs BOXMIN_DATA"]
fn nist_regressions_reach_their_certified_values_alone_and_in_a_batch() {
    let nist = data().join("nist");
    let mut misses = [Vec::new(), Vec::new()];
    let mut count = 0;
    let mut options = on(Device::Cpu);
    options.method = Method::Lm;
    for path in std::fs::read_dir(nist).unwrap().map(|entry| entry.unwrap().path()) {
        let mut regression = Regression::read(&path);
        for start in 0..2 {
            regression.model.set("y", regression.y.clone()).unwrap();
            regression.model.set("s", regression.column(start)).unwrap();
            let single = Problem::new(&regression.model).unwrap().solve(&options).unwrap();
            let batch = Batch::new(&regression.model, &[("y", &[regression.y.len()])]).unwrap();
            let fits = batch.solve(&Instances::new(&[&regression.y]), &on(Device::Cpu)).unwrap();
            let results = [
                (single.status, single.x, single.standard_errors.unwrap()),
                (fits.status[0], fits.x, fits.standard_errors),
            ];
            for (misses, (status, x, errors)) in misses.iter_mut().zip(results) {
                // The residuals of Lanczos1 are at the level of rounding, and so is its sum of squares.
                let errors_match = regression.matches(&errors, 3, 1e-4) || path.ends_with("Lanczos1.dat");
                if !(status == Status::Converged && regression.matches(&x, 2, 1e-6) && errors_match) {
                    misses.push((path.clone(), start + 1));
                }
            }
            count += 1;
        }
    }
    assert!(count == 54 && misses.iter().all(Vec::is_empty), "{misses:?}");
}
