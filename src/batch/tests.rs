//! Batches on a GPU of the test's own, which can be lost, be small, or be tried by `auto`.

use std::ops::ControlFlow;

use super::*;
use crate::error::ErrorKind;
use crate::gpu::Gpu;
use crate::options::Device;
use crate::solve::strategy::{OWN_CANDIDATE, OWN_GPU};
use crate::termination::Status;

fn root_batch() -> Batch {
    Batch::new(&Model::parse("param y; var x >= 0, := 1; minimize f: (x^2 - y)^2;").unwrap(), &[("y", &[])]).unwrap()
}

/// The square roots of 1 to 1000.
fn roots(scheduler: &mut Scheduler) -> Result<BatchSolution> {
    let y: Vec<_> = (1..=1000).map(f64::from).collect();
    let results = scheduler.solve(&Instances::new(&[&y]), &mut |_| ControlFlow::Continue(()))?;
    assert_eq!(results.status, [Status::Converged; 1000]);
    assert!(results.x.iter().zip(&y).all(|(x, y)| (x / y.sqrt() - 1.0).abs() < 1e-12));
    Ok(results)
}

/// Three parts on one device. `harm` is done to it before the part with the number `harmed`.
fn parts_on(gpu: &Gpu, harmed: usize, harm: impl Fn(&Gpu)) -> Vec<Result<BatchSolution>> {
    OWN_GPU.set(Some(gpu.clone()));
    let batch = root_batch();
    let mut scheduler = batch.scheduler(&Options { device: Device::Gpu, ..Options::default() }, 3000, 1).unwrap();
    OWN_GPU.set(None);
    let solve = |part| {
        if part == harmed {
            harm(gpu);
        }
        roots(&mut scheduler)
    };
    (0..3).map(solve).collect()
}

fn instances_on_gpu(parts: Vec<Result<BatchSolution>>) -> Vec<usize> {
    parts.into_iter().map(|part| part.unwrap().gpu_instances).collect()
}

#[test]
fn a_batch_whose_gpu_is_lost_finishes_on_the_cpu() {
    assert_eq!(instances_on_gpu(parts_on(&Gpu::open_private(), 1, Gpu::destroy)), [1000, 0, 0]);
    assert_eq!(parts_on(&Gpu::open_private(), 0, Gpu::destroy)[0].as_ref().unwrap_err().kind(), ErrorKind::Device);
}

#[test]
fn a_batch_whose_gpu_drops_work_finishes_on_the_cpu() {
    assert_eq!(instances_on_gpu(parts_on(&Gpu::open_private(), 1, |gpu| gpu.drop_work(2, 1))), [1000, 0, 0]);
}

#[test]
fn a_batch_larger_than_a_binding_gives_the_same_bits() {
    let [split, whole] =
        [Gpu::open_with_small_limits(), Gpu::open_private()].map(|gpu| parts_on(&gpu, 0, |_| ()).remove(0).unwrap());
    assert_eq!((split.x, split.iterations), (whole.x, whole.iterations));
    assert!(split.gpu.unwrap().dispatches > whole.gpu.unwrap().dispatches);
}

#[test]
fn auto_begins_on_the_cpu_and_then_gives_the_gpu_a_share() {
    OWN_CANDIDATE.set(Some(Gpu::open_private()));
    let batch = root_batch();
    let mut scheduler = batch.scheduler(&Options::default(), usize::MAX, 1).unwrap();
    let mut on_gpu = (0..10_000).map(|_| {
        std::thread::sleep(std::time::Duration::from_millis(20));
        roots(&mut scheduler).unwrap().gpu_instances
    });
    assert_eq!(on_gpu.next(), Some(0));
    assert!(on_gpu.any(|count| count > 0));
}
