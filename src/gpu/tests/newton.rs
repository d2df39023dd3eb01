//! Multigrid, conjugate gradients and offsets on the GPU, against the CPU.

use fastrand::Rng;

use super::{contents, floats, numbers, on_cpu, shared, vector_of};
use crate::backend::{Backend, Direction, Shape, State, Step};
use crate::gpu::{Float, Gpu, GpuBackend, Objective};
use crate::linalg::{
    ConjugateGradients, HessianProduct, Multigrid, NewtonSystem, Preconditioner, Truncation, dot, largest, moved,
};
use crate::program::Program;

/// A membrane whose stiffness varies with the place and with the point.
fn membrane([width, height, depth]: Shape) -> Program {
    let text = format!(
        "var v {{1..{depth}, 1..{height}, 1..{width}}};
        minimize f: sum {{k in 1..{depth}, j in 1..{height}, i in 2..{width}}} (2 + sin(i * j)) * (v[k,j,i] - v[k,j,i-1])^2
            + sum {{k in 1..{depth}, j in 2..{height}, i in 1..{width}}} cosh(v[k,j,i] - v[k,j-1,i])
            + sum {{k in 2..{depth}, j in 1..{height}, i in 1..{width}}} (v[k,j,i] - v[k-1,j,i])^2
            + sum {{k in 1..{depth}, j in 1..{height}, i in 1..{width}}} exp(v[k,j,i]) / 1000;"
    );
    crate::Model::parse(&text).unwrap().lower(&[]).unwrap().program
}

/// The equations at a random point, with every 17th variable left out.
struct Equations {
    state: State,
    hessian: HessianProduct,
    system: NewtonSystem,
    multigrid: Multigrid,
}

impl Equations {
    fn new(backend: &mut dyn Backend, program: &Program, shape: Shape) -> Self {
        let len = backend.len();
        let mut state = State::new(backend, None).unwrap();
        backend.write_point(state.current.x, &numbers(&mut Rng::with_seed(1), len)).unwrap();
        state.evaluate(backend).unwrap();
        let hessian = HessianProduct::new(backend, Some(&program.hessian_product())).unwrap();
        let shift: Vec<_> = (0..len).map(|i| if i % 17 == 0 { -1.0 } else { 0.015625 }).collect();
        let [scale, shift, direction] = [(); 3].map(|()| vector_of(backend, &shift));
        let mut system = NewtonSystem { scale, shift, direction, typical: 1.0 };
        let mut multigrid = Multigrid::new(backend, shape).unwrap().unwrap();
        multigrid.update(backend, &mut state, &hessian, &mut system).unwrap();
        multigrid.restrict(backend, system).unwrap();
        Self { state, hessian, system, multigrid }
    }

    fn cycle(&mut self, backend: &mut dyn Backend, seed: u64) -> [Vec<f64>; 2] {
        let residual = numbers(&mut Rng::with_seed(seed), backend.len());
        let vector = vector_of(backend, &residual);
        self.multigrid.apply(backend, vector, self.system.direction, 4.0).unwrap();
        [residual, contents(backend, self.system.direction)]
    }

    /// The products that a solve takes, and its direction.
    fn solve(
        &mut self,
        backend: &mut dyn Backend,
        cg: &mut ConjugateGradients,
        has_cycles: bool,
        forcing: f64,
    ) -> (usize, Vec<f64>) {
        let Self { state, hessian, system, multigrid } = self;
        let cycles = has_cycles.then_some(multigrid as &mut dyn Preconditioner);
        let equations = (*system, state.current.gradient);
        let end = cg.solve(backend, state, hessian, cycles, equations, Truncation { forcing, products: 500 });
        (end.unwrap().unwrap().products, contents(backend, system.direction))
    }
}

fn both(gpu: &Gpu, float: Float, program: &Program) -> (impl Backend + use<>, GpuBackend) {
    let [lower, upper] = [-2.0, 2.0].map(|bound| vec![bound; program.variable_count()]);
    let gradient = program.gradient();
    (
        on_cpu(&gradient, &lower, &upper),
        GpuBackend::new(gpu, float, Objective::Routine(&gradient), &lower, &upper).unwrap(),
    )
}

#[track_caller]
fn assert_near(found: &[f64], expected: &[f64], share: f64) {
    let error = largest(moved(found, -1.0, expected)) / largest(expected);
    assert!(error <= share, "{error}");
}

pub fn check_cycle(gpu: &Gpu, float: Float, shape: Shape) {
    let program = membrane(shape);
    let (cpu, gpu) = &mut both(gpu, float, &program);
    let mut equations = Equations::new(cpu, &program, shape);
    let [[first, expected], [second, other]] = [2, 3].map(|seed| equations.cycle(cpu, seed));
    assert!((dot(&first, &other) / dot(&second, &expected) - 1.0).abs() < 1e-3, "a cycle is symmetric");
    assert!(dot(&first, &expected) > 0.0 && expected.iter().step_by(17).all(|&entry| entry == 0.0));
    assert_near(&Equations::new(gpu, &program, shape).cycle(gpu, 2)[1], &expected, 1e-4);
}

#[test]
fn a_cycle_matches_the_cpu_on_odd_even_and_thin_grids() {
    for float in floats(&shared()) {
        [[33, 18, 1], [8, 70, 1], [21, 3, 2], [9, 2, 13]]
            .into_iter()
            .for_each(|shape| check_cycle(&shared(), float, shape));
    }
}

#[test]
fn conjugate_gradients_end_where_the_cpus_do_with_few_submissions() {
    let shape = [40, 31, 1];
    let program = membrane(shape);
    let device = Gpu::open_private();
    let (cpu, gpu) = &mut both(&device, Float::F32, &program);
    let mut on_cpu = (Equations::new(cpu, &program, shape), ConjugateGradients::new(cpu).unwrap());
    let mut on_gpu = (Equations::new(gpu, &program, shape), ConjugateGradients::new(gpu).unwrap());
    // The second solve ends early in a burst that is as long as the first.
    for (has_cycles, forcing, products) in [(false, 1e-3, 20..200), (false, 0.3, 1..6), (true, 1e-3, 2..9)] {
        let (expected_count, expected) = on_cpu.0.solve(cpu, &mut on_cpu.1, has_cycles, forcing);
        device.take_requests();
        let (count, found) = on_gpu.0.solve(gpu, &mut on_gpu.1, has_cycles, forcing);
        assert!(count == expected_count && products.contains(&count), "{count} for {expected_count}");
        assert!(device.take_requests().submissions <= 8);
        assert_near(&found, &expected, 1e-3);
    }
}

#[test]
fn a_step_by_offsets_has_the_digits_of_f64() {
    let program = membrane([12, 9, 1]);
    let (cpu, gpu) = &mut both(&shared(), Float::F32, &program);
    let mut x: Vec<_> = (0..108).map(|i| (0.1 * f64::from(i)).sin() / 3.0).collect();
    // The step takes this one to its bound, from nearer than f32 can tell.
    x[5] = 2.0 - 1e-10;
    let mut direction: Vec<_> = numbers(&mut Rng::with_seed(4), 108).iter().map(|entry| entry / 2e8).collect();
    direction[5] = 1e-9;
    let mut expected = State::new(cpu, None).unwrap();
    cpu.write(expected.current.x, &x).unwrap();
    expected.evaluate(cpu).unwrap();
    let gradient = contents(cpu, expected.current.gradient);
    let mut found = State::new(gpu, None).unwrap();
    // With no gradient at the centre, what the GPU holds after a step is the change alone.
    gpu.centre(&program.hessian_product(), found.current, &x, 0.0, &[0.0; 108]).unwrap();
    let [[expected_x, expected], [found_x, change]] = [(cpu as &mut dyn Backend, &mut expected), (gpu, &mut found)]
        .map(|(backend, state)| {
            let direction = Direction::Stored(vector_of(backend, &direction));
            let (from, to) = (state.current, state.trial);
            backend.try_step(Step { from, to, direction, length: 1.0, threshold: 0.0, record: None }).unwrap();
            let mut x = vec![0.0; 108];
            backend.read_point(to.x, &mut x).unwrap();
            [x, contents(backend, to.gradient)]
        });
    assert_eq!(found_x[5], 2.0);
    assert_near(&found_x, &expected_x, 1e-15);
    assert_near(&change, &moved(&expected, -1.0, &gradient), 1e-5);
}
