//! Rosenbrock's function in a box, from a closure with its own gradient.

use boxmin::{Options, Problem};

fn main() -> boxmin::Result<()> {
    let mut problem = Problem::from_fn(vec![-1.2, 1.0], |x, gradient| {
        let miss = 1.0 - x[0];
        let bend = x[1] - x[0] * x[0];
        gradient[0] = -2.0 * miss - 400.0 * x[0] * bend;
        gradient[1] = 200.0 * bend;
        miss * miss + 100.0 * bend * bend
    });
    problem.set_bounds(vec![-2.0, -2.0], vec![0.5, 2.0])?;
    let solution = problem.solve(&Options::default())?;
    println!("{}: x = {:?}, multipliers {:?}", solution.status, solution.x, solution.multipliers);
    Ok(())
}
