//! Batches, `lm` and `--starts`.

mod command;
mod devices;
mod library;
mod linear;
mod measured;

use boxmin::{Batch, BatchSolution, Instances, Model, Options, Status};

use crate::support::own;

const SIDE: usize = 7;
const PIXELS: usize = SIDE * SIDE;

/// `spot.mod` for photon counts: the negative Poisson log-likelihood.
const LIKELIHOOD: &str = "
    param S; param z {0..S-1, 0..S-1};
    var height >= 0, := max {i in 0..S-1, j in 0..S-1} z[i,j];
    var column >= 0, <= S - 1, := (S - 1) / 2;
    var row >= 0, <= S - 1, := (S - 1) / 2;
    var width >= 0.3, <= S, := 1;
    var background >= 0.01, := 5;
    var mean {i in 0..S-1, j in 0..S-1} = height * exp(-((j - column)^2 + (i - row)^2) / (2 * width^2)) + background;
    minimize surprise: sum {i in 0..S-1, j in 0..S-1} (mean[i,j] - z[i,j] * log(mean[i,j]));";

fn spot_models() -> [Model; 2] {
    [Model::open(own("examples/models/spot.mod")).unwrap(), Model::parse(LIKELIHOOD).unwrap()]
}

fn spot_batch(model: &Model) -> Batch {
    Batch::new(model, &[("z", &[SIDE, SIDE])]).unwrap()
}

/// Noisy spots. Every third has no background, so that its fit is likely to end on a bound.
fn spots(count: usize) -> Vec<f64> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut counts = Vec::new();
    for spot in 0..count {
        let [height, column, row, width] = [[100.0, 400.0], [2.0, 2.0], [2.0, 2.0], [0.8, 0.7]]
            .map(|[least, span]: [f64; 2]| least + span * random.f64());
        for pixel in 0..PIXELS {
            let squared = ((pixel % SIDE) as f64 - column).powi(2) + ((pixel / SIDE) as f64 - row).powi(2);
            let mean = height * (-squared / (2.0 * width * width)).exp() + (spot % 3 * 5) as f64;
            counts.push((mean + 3.5 * mean.sqrt() * (random.f64() - 0.5)).round().max(0.0));
        }
    }
    counts
}

fn solve(batch: &Batch, data: &[f64], options: &Options) -> BatchSolution {
    batch.solve(&Instances::new(&[data]), options).unwrap()
}

#[track_caller]
fn assert_converged(fits: &BatchSolution) {
    assert!(fits.status.iter().all(|&status| status == Status::Converged), "{:?}", fits.status);
}

/// Asserts that each value is the expected one, to within a share of it.
#[track_caller]
fn assert_close(found: &[f64], expected: &[f64], share: f64) {
    assert_eq!(found.len(), expected.len());
    for (position, (found, expected)) in found.iter().zip(expected).enumerate() {
        let is_close = found == expected || (found - expected).abs() <= share * expected.abs().min(f64::MAX);
        assert!(is_close, "entry {position} is {found:e}, not {expected:e}");
    }
}
