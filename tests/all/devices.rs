//! What the command tells of its devices.

use crate::support::{Folder, Run, command, own};

#[test]
fn the_check_passes_and_gives_each_figure() {
    let run = Run::of(command(&["devices", "--check", "--json"]).env("WGPU_BACKEND", "vulkan"));
    let check = &run.json()["adapters"][0]["check"];
    assert!(run.code == 0 && check["failure"].is_null(), "{run:?}");
    for path in ["/gradient_error_f32", "/bytes_per_second", "/solve/speed_up", "/batch/speed_up"] {
        assert!(check.pointer(path).and_then(|figure| figure.as_f64()).is_some_and(|figure| figure > 0.0), "{path}");
    }
}

#[test]
fn the_shaders_are_dumped_and_the_summary_names_the_arithmetic() {
    let folder = Folder::new();
    let model = own("examples/models/torsion.mod");
    let solve = |dump: &str| {
        Run::of(command(&["solve", &model, "--set", "N=20", "--device", "gpu"]).env("BOXMIN_DUMP_SHADERS", dump))
    };
    let run = solve(&folder.path("new/shaders"));
    assert!(run.code == 0 && run.stdout.contains("in f32 refined by the CPU's f64 gradients"), "{run:?}");
    let files = std::fs::read_dir(folder.path("new/shaders")).unwrap();
    let sources: Vec<_> = files.map(|file| std::fs::read_to_string(file.unwrap().path()).unwrap()).collect();
    assert!(sources.len() > 6 && sources.iter().all(|source| source.contains("@compute")));

    let run = solve(&folder.file("taken", ""));
    assert!(run.code == 0 && run.stderr.matches("cannot write the shaders").count() == 1, "{run:?}");
}

#[test]
#[cfg(target_os = "linux")]
fn a_driver_is_not_loaded_under_a_tight_memory_cap() {
    let script = "ulimit -v 700000; exec \"$0\" solve \"$1\" --set N=9 --device gpu";
    let arguments = ["-c", script, env!("CARGO_BIN_EXE_boxmin"), &own("examples/models/torsion.mod")];
    Run::of(std::process::Command::new("sh").args(arguments)).refuses(&["driver needs", "address space"]);
}
