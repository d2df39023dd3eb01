//! What the tests share: paths, reference tables, and running the command.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::process::Command;

use boxmin::{Device, Model, Options, Problem, Solution};
use serde_json::Value;

/// A path in this repository.
pub fn own(path: &str) -> String {
    format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))
}

/// The folder of public collections. A test that calls this is marked `#[ignore = "needs BOXMIN_DATA"]`.
pub fn data() -> PathBuf {
    std::env::var_os("BOXMIN_DATA").expect("BOXMIN_DATA names the folder of public collections").into()
}

/// Asserts that every problem that failed is in `known`, a list of names with spaces between them.
///
/// A listed problem may pass, since another instruction set rounds differently. It is then named in the test's output,
/// so that it can leave the list once it passes everywhere.
#[track_caller]
pub fn assert_known_failures(case: &str, failed: impl IntoIterator<Item = impl ToString>, known: &str) {
    let failed: BTreeSet<_> = failed.into_iter().map(|name| name.to_string()).collect();
    let known: BTreeSet<_> = known.split_whitespace().map(String::from).collect();
    println!("{case}: of the known failures, {:?} passed", &known - &failed);
    assert!(failed.is_subset(&known), "{case}: {:?} failed, and are not known to", &failed - &known);
}

/// The rows of a tab-separated file, by the names in its header.
pub fn table(path: impl AsRef<Path>) -> Vec<HashMap<String, String>> {
    let mut reader = csv::ReaderBuilder::new().delimiter(b'\t').flexible(true).from_path(path).unwrap();
    reader.deserialize().map(Result::unwrap).collect()
}

/// One of `examples/models`, with its size parameter set.
pub fn example(name: &str, size: f64) -> Model {
    let mut model = Model::open(own(&format!("examples/models/{name}.mod"))).unwrap();
    model.set("N", size).unwrap();
    model
}

pub fn on(device: Device) -> Options {
    let mut options = Options::default();
    options.device = device;
    options
}

pub fn solve(model: &Model, options: &Options) -> Solution {
    Problem::new(model).unwrap().solve(options).unwrap()
}

#[derive(Debug)]
pub struct Run {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self { code: output.status.code().unwrap(), stdout: text(output.stdout), stderr: text(output.stderr) }
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    pub fn number(&self, field: &str) -> f64 {
        self.json()[field].as_f64().unwrap_or_else(|| panic!("no {field}: {self:?}"))
    }

    /// Asserts a refusal whose message has all of `words`.
    #[track_caller]
    pub fn refuses(&self, words: &[&str]) {
        assert!(self.code == 2 && words.iter().all(|word| self.stderr.contains(word)), "{words:?} in {self:?}");
    }
}

pub fn command(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_boxmin"));
    command.args(arguments);
    command
}

pub fn boxmin(arguments: &[&str]) -> Run {
    Run::of(&mut command(arguments))
}

/// A folder that is removed when dropped.
pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }

    /// Writes a file, and returns its path.
    pub fn file(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        std::fs::write(self.path(name), content).unwrap();
        self.path(name)
    }
}
