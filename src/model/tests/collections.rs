//! The public collections, in the folder that `BOXMIN_DATA` names.

use std::path::PathBuf;

use super::Model;

fn folder(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("BOXMIN_DATA").expect("BOXMIN_DATA names the folder of public collections"))
        .join(name)
}

#[test]
#[ignore = "needs BOXMIN_DATA"]
fn cute_models_match_their_sizes_and_starts() {
    let folder = folder("cute");
    let table = std::fs::read_to_string(folder.join("reference.tsv")).unwrap();
    let mut failures = Vec::new();
    for row in table.lines().skip(1) {
        let cells: Vec<_> = row.split('\t').collect();
        let [n, m, objective, norm] = [2, 3, 5, 6].map(|column| cells[column].parse::<f64>().unwrap());
        let compiled = match Model::open(folder.join(cells[0]).with_extension("mod")).and_then(|model| model.lower(&[]))
        {
            Ok(compiled) => compiled,
            Err(error) if cells[0] == "batch" && error.to_string().contains("integer variables") => continue,
            Err(error) => {
                failures.push(error.to_string());
                continue;
            }
        };
        let (value, gradient) = compiled.evaluate(&compiled.projected_start());
        let largest = gradient.iter().map(|slope| slope.abs()).max_by(f64::total_cmp).unwrap();
        let found = [gradient.len() as f64, compiled.program.constraint_count() as f64, value, largest];
        let expected = [n, m, objective, norm];
        let agrees = |(found, expected): (&f64, &f64)| {
            expected.is_nan() || (found - expected).abs() <= 1e-9 * expected.abs() + 1e-12
        };
        if !found.iter().zip(&expected).all(agrees) {
            failures.push(format!("{}: n, m, f and |g| are {found:?}, not {expected:?}", cells[0]));
        }
    }
    assert!(failures.is_empty(), "{} failures:\n{}", failures.len(), failures.join("\n"));
}

#[test]
#[ignore = "needs BOXMIN_DATA"]
fn matrix_files_keep_their_objectives() {
    for folder in ["netlib", "qps"].map(folder) {
        let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        for path in paths.filter(|path| path.extension().is_some_and(|extension| extension != "tsv")) {
            let mps = crate::files::read_mps(&path).unwrap();
            let compiled = Model::open(&path).unwrap().lower(&[]).unwrap();
            super::assert_objective(&compiled, |x| {
                let linear: f64 = mps.cost.iter().zip(x).map(|(cost, x)| cost * x).sum();
                mps.constant + linear + mps.quadratic.iter().map(|&(i, j, value)| value * x[i] * x[j]).sum::<f64>()
            });
            let x = super::scattered(mps.cost.len());
            let mut products = vec![0.0; mps.row_names.len()];
            mps.matrix.iter().for_each(|&(row, column, value)| products[row] += value * x[column]);
            for (index, found) in compiled.rows(&x).into_iter().enumerate() {
                let row =
                    mps.row_names.iter().position(|name| *name == compiled.names.constraint_label(index)).unwrap();
                assert_eq!([found[0], found[2]], [mps.row_lower[row], mps.row_upper[row]]);
                super::assert_close(found[1], products[row]);
            }
        }
    }
}
