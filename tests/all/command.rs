//! The command: its output, its files, its exit status, and how it ends.

use crate::support::{Folder, Run, boxmin, command, own};

const FIT: &str = "param n; param y {1..n}; param weight default 1; var x {1..n} >= 0;
                   minimize misfit: sum {i in 1..n} weight * (x[i] - y[i])^2;";

/// Runs the command where neither Vulkan nor GL has a driver.
fn without_adapter(arguments: &[&str]) -> Run {
    let hidden = ["VK_ICD_FILENAMES", "VK_DRIVER_FILES"].map(|name| (name, "none.json"));
    Run::of(command(arguments).envs(hidden).env("WGPU_BACKEND", "vulkan"))
}

#[test]
fn json_has_every_field_and_is_alone_on_standard_output() {
    let model = own("examples/models/torsion.mod");
    let run = boxmin(&["solve", &model, "--set", "N=20", "--device", "gpu", "--method", "lbfgs", "--json"]);
    let json = run.json();
    assert_eq!((run.code, run.stdout.lines().count()), (0, 1));
    for (field, value) in [("status", "converged"), ("method", "lbfgs"), ("device", "gpu"), ("precision", "f64")] {
        assert_eq!(json[field], value);
    }
    assert_eq!((run.number("variables"), run.number("constraints"), run.number("infeasibility")), (484.0, 0.0, 0.0));
    let numbers = "objective optimality iterations evaluations seconds/setup seconds/solve gpu/iterations \
                   gpu/dispatches gpu/readbacks gpu/bytes_read_back";
    assert!(numbers.split(' ').all(|path| json.pointer(&format!("/{path}")).unwrap().is_number()));
    assert!(json["message"].is_string() && json["gpu"]["adapter"].is_string());
}

#[test]
fn check_reports_the_projected_start() {
    let run = boxmin(&["check", &own("tests/cases/all_fixed.mod"), "--json"]);
    let found = ["variables", "constraints", "objective", "gradient_norm"].map(|field| run.number(field));
    assert_eq!((run.code, found), (0, [3.0, 0.0, 9.0, 5.0]));
}

#[test]
fn check_names_the_structures() {
    let folder = Folder::new();
    let model =
        folder.file("form.mod", "var x {1..90}; minimize f: sum {i in 1..90, j in 1..90} x[j] * cos(i - j) * x[i];");
    let structures = &boxmin(&["check", &model, "--json"]).json()["structures"];
    assert_eq!(*structures, serde_json::json!([{"kind": "quadratic form", "size": "90 x 90", "count": 1}]));
    assert!(boxmin(&["check", &model]).stdout.contains("structures     quadratic form: 90 x 90\n"));
}

#[test]
fn with_no_adapter_auto_solves_and_gpu_is_refused() {
    let model = own("examples/models/chain.mod");
    let run = without_adapter(&["solve", &model, "--set", "N=120000", "--tol", "1e-2", "--json"]);
    assert_eq!((run.code, &run.json()["device"], run.json()["gpu"].is_null()), (0, &"cpu".into(), true));
    without_adapter(&["solve", &model, "--set", "N=10", "--device", "gpu"]).refuses(&["no GPU adapter"]);
    assert!(without_adapter(&["devices"]).stdout.contains("no adapter"));
    assert!(boxmin(&["devices", "--json"]).json()["adapters"][0]["has_f64"].is_boolean());
}

#[test]
fn every_form_of_output_is_a_start() {
    let folder = Folder::new();
    let model = own("examples/models/torsion.mod");
    for name in ["x.npy", "x.csv", "x.json"] {
        let path = folder.path(name);
        let solve = ["solve", &model, "--set", "N=12", "--json"];
        let cut = boxmin(&[&solve[..], &["--max-iter", "2", "--method", "lbfgs", "--out", &path]].concat());
        assert_eq!((cut.code, &cut.json()["status"]), (1, &"iteration_limit".into()));
        let there = boxmin(&["check", &model, "--set", "N=12", "--json", "--start", &path]);
        assert_eq!(there.number("objective"), cut.number("objective"));
        assert_eq!(boxmin(&[&solve[..], &["--start", &path, "--out", &path]].concat()).code, 0);
        assert_eq!(boxmin(&[&solve[..], &["--start", &path]].concat()).number("iterations"), 0.0);
    }
}

#[test]
fn a_column_is_picked_by_name() {
    let folder = Folder::new();
    let model = folder.file("fit.mod", FIT);
    let data = folder.file("runs.csv", "time;level\n1;2,5\n2;-1,5\n");
    let out = folder.path("x.csv");
    assert_eq!(boxmin(&["solve", &model, "--data", &format!("y={data}:level"), "--out", &out]).code, 0);
    let written = std::fs::read_to_string(out).unwrap();
    assert!(written.starts_with("name,value,lower,upper,multiplier\n") && written.contains("x[2]\",0.0,0.0,inf,3.0"));
}

#[test]
fn a_line_that_may_hold_data_is_not_skipped_silently() {
    let folder = Folder::new();
    for (text, column, warning) in
        [("id,y\n#1,5\nc,7\n", ":y", "a.csv:2: rows like"), ("about 5\n7\n", "", "a.csv:1: this line")]
    {
        let data = format!("y={}{column}", folder.file("a.csv", text));
        let run = boxmin(&["check", &folder.file("fit.mod", FIT), "--data", &data, "--json"]);
        assert!(run.number("objective") == 49.0 && run.stderr.contains(warning), "{run:?}");
    }
}

#[test]
fn mistakes_are_refused_in_the_users_own_names() {
    let folder = Folder::new();
    let model = folder.file("fit.mod", FIT);
    let data = format!("y={}", folder.file("y.txt", "1 2 3"));
    let with = |more: &[&str]| boxmin(&[&["solve", &model, "--data", &data], more].concat());
    with(&["--set", "wieght=2"]).refuses(&["wieght", "weight"]);
    with(&["--set", "weight=heavy"]).refuses(&["weight", "heavy", "not a number"]);
    with(&["--set", "n=4"]).refuses(&["y", "3", "4"]);
    with(&["--set", "y=1"]).refuses(&["y", "twice"]);
    with(&["--tol", "-1"]).refuses(&["tol"]);
    with(&["--time-limit", "nan"]).refuses(&["seconds"]);
    let table = folder.file("y.csv", "1\n2\n");
    boxmin(&["solve", &model, "--data", &format!("y={table}"), "--out", &table]).refuses(&["an input", "y.csv"]);
    boxmin(&["solve", &model, &table]).refuses(&["--data"]);
    with(&["--method", "bfgs"]).refuses(&["lbfgs"]);
    with(&["--out", "x.xlsx"]).refuses(&["x.xlsx", ".npy"]);
    with(&["--out", &folder.path("x.png")]).refuses(&["two-dimensional"]);
    with(&["--start", &folder.file("start.txt", "1 2")]).refuses(&["start.txt", "2 values", "3 variables"]);
    boxmin(&["solve", &model, "--data", &data.replacen("y=", "yy=", 1)]).refuses(&["yy", "y"]);
    boxmin(&["solve", &folder.path("absent.mod")]).refuses(&["absent.mod"]);
    boxmin(&["solve", &own("tests/cases/crossed_bounds.mod")]).refuses(&["x[3]", "3", "2.5"]);
    boxmin(&["solve", &own("tests/cases/nan_start.mod")]).refuses(&["not finite", "log"]);
}

#[test]
fn an_unwritable_output_is_found_before_the_solve() {
    let out = Folder::new().path("absent/x.npy");
    let run = boxmin(&["solve", &own("examples/models/chain.mod"), "--set", "N=10", "--out", &out]);
    run.refuses(&["x.npy"]);
    assert_eq!(run.stdout, "");
}

/// Far more iterations than a test has time for.
const ENDLESS: &str = "param N := 200000; var x {1..N}; minimize f: (x[1] - 1)^2 + sum {i in 2..N} (x[i] - x[i-1])^2;";

#[test]
fn a_time_limit_keeps_the_best_point() {
    let folder = Folder::new();
    let model = folder.file("slow.mod", ENDLESS);
    let out = folder.path("x.npy");
    let run = boxmin(&["solve", &model, "--method", "lbfgs", "--time-limit", "0.3", "--out", &out, "--json"]);
    assert_eq!((run.code, &run.json()["status"]), (1, &"time_limit".into()));
    assert_eq!(boxmin(&["check", &model, "--start", &out, "--json"]).number("objective"), run.number("objective"));
}

/// Runs some shell `commands` and then a long solve, which gets `signals` once it has made the draft of `x.npy`.
#[cfg(unix)]
fn signalled(folder: &Folder, commands: &str, arguments: &str, signals: &str) -> Run {
    folder.file("slow.mod", ENDLESS);
    let script = format!(
        "(until [ -e .boxmin-*.part ] || ! kill -0 $$; do sleep 0.05; done; for s in {signals}; do kill -$s $$; done) &
         {commands} exec \"$0\" solve slow.mod --method lbfgs --out x.npy --json {arguments}"
    );
    let shell = ["-c", &script, env!("CARGO_BIN_EXE_boxmin")];
    Run::of(std::process::Command::new("sh").args(shell).current_dir(folder.path("")))
}

#[cfg(unix)]
#[test]
fn a_signal_keeps_the_best_point_and_leaves_no_draft() {
    for (signals, device) in [("INT", "gpu"), ("TERM", "cpu"), ("HUP TERM TERM", "cpu")] {
        let folder = Folder::new();
        let run = signalled(&folder, "", &format!("--device {device} --time-limit 60"), signals);
        assert_eq!((run.code, &run.json()["status"]), (1, &"interrupted".into()));
        let there = boxmin(&["check", &folder.path("slow.mod"), "--start", &folder.path("x.npy"), "--json"]);
        assert_eq!(there.number("objective"), run.number("objective"));
        assert_eq!(std::fs::read_dir(folder.path("")).unwrap().count(), 2);
    }
}

#[cfg(unix)]
#[test]
fn under_nohup_a_hangup_is_ignored() {
    let run = signalled(&Folder::new(), "trap '' HUP;", "--time-limit 1", "HUP");
    assert_eq!(run.json()["status"], "time_limit");
}

#[cfg(target_os = "linux")]
#[test]
fn a_failed_write_is_status_2_and_costs_no_other_output() {
    let folder = Folder::new();
    let model = folder.file("x.mod", "var x; minimize f: (x - 1)^2;");
    let out = folder.path("x.csv");
    for arguments in [&["solve", &model, "--json", "--out", &out][..], &["check", &model], &["--help"]] {
        let full = std::fs::File::create("/dev/full").unwrap();
        Run::of(command(arguments).stdout(full)).refuses(&["standard output", "No space"]);
    }
    let written = std::fs::read(&out).unwrap();
    let limited =
        ["-c", "ulimit -f 0; exec \"$@\"", "sh", env!("CARGO_BIN_EXE_boxmin"), "solve", &model, "--out", &out];
    Run::of(std::process::Command::new("sh").args(limited)).refuses(&["x.csv", "too large"]);
    assert_eq!((std::fs::read(&out).unwrap(), std::fs::read_dir(folder.path("")).unwrap().count()), (written, 2));
}
