//! The public collections, which run only where `BOXMIN_DATA` names their folder.

use std::path::PathBuf;

use super::Model;

fn folder(name: &str) -> Option<PathBuf> {
    std::env::var_os("BOXMIN_DATA").map(|data| PathBuf::from(data).join(name))
}

#[test]
fn cute_models_match_their_sizes_and_starts() {
    let Some(folder) = folder("cute") else { return };
    let (table, mut failures) = (std::fs::read_to_string(folder.join("reference.tsv")).unwrap(), Vec::new());
    for row in table.lines().skip(1) {
        let cells: Vec<_> = row.split('\t').collect();
        let [n, m, objective, norm] = [2, 3, 5, 6].map(|column| cells[column].parse::<f64>().unwrap());
        let t = std::time::Instant::now();
        let compiled = match Model::open(folder.join(cells[0]).with_extension("mod")).and_then(|model| model.lower(&[]))
        {
            Ok(compiled) => compiled,
            Err(error) if cells[0] == "batch" && error.to_string().contains("integer variables") => continue,
            Err(error) => {
                failures.push(error.to_string());
                continue;
            }
        };
        eprintln!(
            "TIME {:.3} {} nodes {} stages {} terms {} grad {}",
            t.elapsed().as_secs_f64(),
            cells[0],
            compiled.program.graph.node_count(),
            compiled.program.graph.stages.len(),
            compiled.program.terms.len(),
            compiled.program.gradient().stages.len()
        );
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
