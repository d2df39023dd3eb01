//! Smooths a noisy signal within [0, 1], with an objective written in WGSL.

use boxmin::{Device, Options, Problem};

const SOURCE: &str = "
fn term(i: u32) -> Term {
    let miss = x(i) - data(i);
    let rise = x(min(i + 1u, N - 1u)) - x(i);
    let fall = x(max(i, 1u) - 1u) - x(i);
    return Term(miss * miss + 50.0 * rise * rise, 2.0 * miss - 100.0 * (rise + fall));
}";

fn main() -> boxmin::Result<()> {
    let len = 10_000;
    let signal = (0..len).map(|i| (i as f64 / 500.0).sin() + 0.3 * (i as f64 * 2.4).sin()).collect();
    let mut problem = Problem::from_wgsl(vec![0.5; len], SOURCE, signal)?;
    problem.set_bounds(vec![0.0; len], vec![1.0; len])?;
    let mut options = Options::default();
    options.device = Device::Gpu;
    let solution = problem.solve(&options)?;
    println!("{}: objective {}, {} samples at 0", solution.status, solution.objective, solution.at_lower().count());
    Ok(())
}
