//! Compiles WGSL with Tint, which is stricter than naga, through WebGPU in a headless Chromium.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

const BROWSERS: [&str; 3] = ["chromium", "chromium-browser", "google-chrome"];
/// The page is ours and needs no network. Chromium's sandbox cannot start as root or in most containers.
const FLAGS: [&str; 10] = [
    "--headless",
    "--no-sandbox",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-dev-shm-usage",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--enable-unsafe-webgpu",
    "--use-webgpu-adapter=swiftshader",
    "--enable-logging=stderr",
];
const PATIENCE: Duration = Duration::from_secs(300);

/// Logs one line for each of `sources`, with its errors between two marks. naga refuses the directive that Tint needs.
const SCRIPT: &str = r#"
    const say = text => console.log(`<<<${text.replaceAll("\n", " ")}>>>`);
    (async () => {
        const adapter = await navigator.gpu.requestAdapter();
        const device = await adapter.requestDevice({requiredFeatures: ["subgroups"]});
        for (const source of sources) {
            const code = (source.includes("builtin(subgroup") ? "enable subgroups;" : "") + source;
            const {messages} = await device.createShaderModule({code}).getCompilationInfo();
            const errors = messages.filter(message => message.type == "error");
            say(errors.map(error => `line ${error.lineNum}: ${error.message}`).join("; "));
        }
    })().catch(error => sources.forEach(() => say(`${error}`)));
"#;

/// What Tint has against each source, which is nothing if it is valid.
pub fn errors(sources: &[&str]) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    let page = folder.path().join("page.html");
    let list = serde_json::to_string(sources).unwrap().replace("</", "<\\/");
    std::fs::write(&page, format!("<script>const sources = {list};{SCRIPT}</script>")).unwrap();
    let profile = format!("--user-data-dir={}", folder.path().display());
    let start = |name: &&str| {
        Command::new(name)
            .args(FLAGS)
            .arg(&profile)
            .arg(&page)
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .ok()
    };
    let mut browser = BROWSERS.iter().find_map(start).expect("this test needs Chromium");
    let log = BufReader::new(browser.stderr.take().unwrap());
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        let marked = |line: String| Some(line.split_once("<<<")?.1.split_once(">>>")?.0.to_owned());
        log.lines().map_while(Result::ok).filter_map(marked).try_for_each(|errors| sender.send(errors))
    });
    let errors: Vec<_> = sources.iter().map_while(|_| receiver.recv_timeout(PATIENCE).ok()).collect();
    // Its other processes end with this one.
    browser.kill().and_then(|()| browser.wait()).unwrap();
    assert_eq!(errors.len(), sources.len(), "Chromium did not compile every shader");
    errors
}
