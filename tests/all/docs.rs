//! The manual: its commands run, its links lead somewhere, and the files that a release wrote still open.

use std::path::{Path, PathBuf};

use crate::support::{Folder, Run, boxmin, command, own};

fn pages() -> Vec<PathBuf> {
    let files = std::fs::read_dir(own("docs")).unwrap().map(|entry| entry.unwrap().path());
    files.filter(|path| path.extension().is_some_and(|end| end == "md")).chain([own("README.md").into()]).collect()
}

/// A line that starts with `$ boxmin` needs nothing but `examples/` and what the lines above it wrote.
#[test]
fn the_commands_run() {
    let mut count = 0;
    for page in pages() {
        let folder = Folder::new();
        for line in std::fs::read_to_string(&page).unwrap().lines().filter_map(|line| line.strip_prefix("$ boxmin ")) {
            let words = line.split_whitespace().take_while(|&word| word != "#");
            let words: Vec<_> = words.map(|word| word.replace("examples/", &own("examples/"))).collect();
            let run = Run::of(command(&[]).args(words).current_dir(folder.path("")));
            assert_eq!(run.code, i32::from(line.contains("exit status 1")), "{line}: {run:?}");
            count += 1;
        }
    }
    assert!(count >= 4);
}

#[test]
fn the_links_lead_somewhere() {
    for page in pages() {
        let text = std::fs::read_to_string(&page).unwrap();
        let targets = text.split("](").skip(1).filter_map(|rest| rest.split([')', '#']).next());
        for target in targets.filter(|target| !target.contains("://")) {
            assert!(page.parent().unwrap_or(Path::new("")).join(target).exists(), "{}: {target}", page.display());
        }
    }
}

#[test]
fn the_model_in_the_readme_is_the_example() {
    let readme = std::fs::read_to_string(own("README.md")).unwrap();
    let folder = Folder::new();
    let text = readme.split("```text\n").nth(1).and_then(|rest| rest.split("```").next()).unwrap();
    let [shown, example] = [folder.file("shown.mod", text), own("examples/models/torsion.mod")]
        .map(|model| boxmin(&["solve", &model, "--set", "N=9", "--json"]).number("objective"));
    assert!((shown - example).abs() < 1e-14);
}

/// These files are never written again: each later version has to read them as they are.
#[test]
fn stored_solutions_of_format_1_open() {
    for (extension, tolerance) in [("npy", 0.0), ("csv", 0.0), ("json", 0.0), ("png", 1e-4)] {
        let start = own(&format!("tests/stored/format-1/solution.{extension}"));
        let run = boxmin(&["check", &own("tests/stored/format-1/model.mod"), "--start", &start, "--json"]);
        assert!((run.number("objective") - 0.25).abs() <= tolerance, "{run:?}");
    }
}

#[test]
fn stored_batches_of_format_1_open() {
    let stored = |name: &str| own(&format!("tests/stored/format-1/batch/{name}"));
    let model = stored("model.mod");
    let data = format!("y={}", stored("y.txt"));
    let converged_without_a_step = |more: &[&str]| {
        boxmin(&[&["solve", &model, "--batch", &data, "--max-iter", "0", "--json"], more].concat()).number("converged")
    };
    assert_eq!(converged_without_a_step(&[]), 1.0);
    for name in ["fits.npy", "fits.csv", "fits.json"] {
        assert_eq!(converged_without_a_step(&["--start", &stored(name)]), 2.0, "{name}");
    }
}
