//! Truncated, preconditioned conjugate gradients for the Newton equations, on any device.
//!
//! The scalars stay on the device, in registers, and so does the test for the end: an iteration after that changes
//! nothing. So a GPU gets many iterations in one submission, and the host looks only between those.

use super::hessian_product::HessianProduct;
use super::system::{NewtonSystem, Preconditioner};
use crate::backend::{Backend, Coordinate, Pass, Point, State, Vector, vectors};
use crate::error::Result;
use crate::program::{Kernel, Value};

/// The diagonal preconditioner takes scales within this factor of the typical one as equal. Their differences are
/// mostly chance, and would scatter the clustered eigenvalues that conjugate gradients thrive on.
const SAME_SCALE: f64 = 4.0;

/// The fewest and the most iterations that a GPU runs before the host looks.
const BURSTS: [usize; 2] = [2, 32];
const REGISTER_COUNT: usize = 10;

pub struct ConjugateGradients {
    /// The residual and the search direction. They keep nothing between solves.
    pub vectors: [Vector; 2],
    /// A pass that changes the registers reads the first and writes the second, and then they trade places.
    registers: [Vector; 2],
    /// The products in the latest solve, which is the guess for the next.
    expected: usize,
    begin: Pass,
    /// Each of these is made when it is first needed.
    update_search: Option<Pass>,
    from_given: Option<[Pass; 2]>,
    curvature: Pass,
    advance: Pass,
}

/// When to stop: with the preconditioned residual down to the share `forcing`, or after so many products.
#[derive(Clone, Copy)]
pub struct Truncation {
    pub forcing: f64,
    pub products: usize,
}

pub struct End {
    pub products: usize,
    /// Whether the search direction has no positive curvature.
    pub is_indefinite: bool,
    /// Whether the residual is still finite.
    pub is_finite: bool,
}

/// The scalars of a solve. A *square* is the product of the residual with the preconditioned one.
#[derive(Clone, Copy)]
struct Registers<T> {
    /// That of the [`NewtonSystem`].
    typical: T,
    /// The squares by the diagonal preconditioner: at the start, now, and where the solve ends.
    first: T,
    rest: T,
    goal: T,
    /// The squares by the preconditioner in use, in this iteration and the last.
    square: T,
    last_square: T,
    /// Of this iteration's step, which is 0 if it takes none.
    length: T,
    products: T,
    is_running: T,
    is_indefinite: T,
}

impl<T> Registers<T> {
    fn from_array(entries: [T; REGISTER_COUNT]) -> Self {
        let [typical, first, rest, goal, square, last_square, length, products, is_running, is_indefinite] = entries;
        Self { typical, first, rest, goal, square, last_square, length, products, is_running, is_indefinite }
    }

    fn into_array(self) -> [T; REGISTER_COUNT] {
        let Self { typical, first, rest, goal, square, last_square, length, products, is_running, is_indefinite } =
            self;
        [typical, first, rest, goal, square, last_square, length, products, is_running, is_indefinite]
    }
}

/// The arguments that the passes of an iteration share.
struct Operands<'k> {
    scale: Value<'k>,
    shift: Value<'k>,
    direction: Value<'k>,
    residual: Value<'k>,
    search: Value<'k>,
    /// What the Hessian or the multigrid cycle has just given.
    given: Value<'k>,
    now: Registers<Value<'k>>,
}

impl<'k> Operands<'k> {
    fn new(kernel: &'k Kernel) -> Self {
        let [scale, shift, direction, residual, search, given] = kernel.vectors();
        Self { scale, shift, direction, residual, search, given, now: Registers::from_array(kernel.registers()) }
    }

    fn if_free(&self, value: Value<'k>) -> Value<'k> {
        self.shift.below(0.0).select(0.0, value)
    }

    /// The equations' matrix times the search direction.
    fn image(&self) -> Value<'k> {
        self.if_free(self.given + self.shift * self.search)
    }

    /// The inverse of the diagonal preconditioner.
    fn weight(&self, typical: Value<'k>) -> Value<'k> {
        self.if_free(1.0 / (self.scale / (self.scale / typical).clamp(1.0 / SAME_SCALE, SAME_SCALE) + self.shift))
    }
}

fn begin<'k>(kernel: &'k Kernel, coordinate: Coordinate<'k>) {
    let operands @ Operands { direction, residual, search, .. } = Operands::new(kernel);
    let [typical, share] = kernel.scalars();
    let zero = kernel.constant(0.0);
    let start = operands.if_free(-coordinate.gradient);
    kernel.set(direction, zero);
    kernel.set(search, zero);
    kernel.set(residual, start);
    let first = kernel.total(start * operands.weight(typical) * start);
    let (goal, is_running) = (share * first, first.above(share * first));
    let zeros = Registers::from_array([zero; REGISTER_COUNT]);
    kernel.set_registers(
        Registers { typical, first, rest: first, goal, square: first, is_running, ..zeros }.into_array(),
    );
}

fn square_by_given<'k>(kernel: &'k Kernel, _: Coordinate<'k>) {
    let Operands { residual, given, now, .. } = Operands::new(kernel);
    kernel.set_registers(Registers { square: kernel.total(residual * given), ..now }.into_array());
}

fn update_search(kernel: &Kernel, is_given: bool) {
    let operands @ Operands { residual, search, given, now, .. } = Operands::new(kernel);
    let preconditioned = if is_given { given } else { operands.weight(now.typical) * residual };
    let factor = now.products.above(0.0).select(now.square / now.last_square, 0.0);
    kernel.set(search, now.is_running.select(factor * search + preconditioned, search));
}

/// Where the curvature is negative, the search direction still leads downhill. It is followed as far as it would be
/// with the opposite curvature, and the search may go further.
fn curvature<'k>(kernel: &'k Kernel, _: Coordinate<'k>) {
    let operands @ Operands { search, now, .. } = Operands::new(kernel);
    let curvature = kernel.total(search * operands.image());
    let length = now.square / curvature.abs();
    let is_normal = length.abs().above(f64::MIN_POSITIVE) & length.abs().below(f64::INFINITY);
    let next = Registers {
        length: now.is_running.select(is_normal.select(length, now.products.equals(0.0)), 0.0),
        products: now.products + now.is_running,
        is_indefinite: now.is_running.select(curvature.at_most(0.0), now.is_indefinite),
        ..now
    };
    kernel.set_registers(next.into_array());
}

fn advance<'k>(kernel: &'k Kernel, _: Coordinate<'k>) {
    let operands @ Operands { direction, residual, search, now, .. } = Operands::new(kernel);
    // With the length 0 the residual may become NaN, but the solve has then ended.
    let left = residual - now.length * operands.image();
    let moves = !now.length.equals(0.0);
    kernel.set(direction, moves.select(direction + now.length * search, direction));
    kernel.set(residual, left);
    let rest = kernel.total(left * operands.weight(now.typical) * left);
    let is_running = moves & !now.is_indefinite & rest.above(now.goal);
    kernel.set_registers(Registers { rest, square: rest, last_square: now.square, is_running, ..now }.into_array());
}

/// What each pass of a solve is run on.
#[derive(Clone, Copy)]
struct Arguments {
    here: Point,
    vectors: [Vector; 6],
}

impl Arguments {
    fn run(self, pass: Pass, backend: &mut dyn Backend, registers: &[Vector], scalars: &[f64]) -> Result<()> {
        pass.run(backend, self.here, &[&self.vectors, registers].concat(), scalars).map(|[]| ())
    }
}

impl ConjugateGradients {
    pub fn new(backend: &mut dyn Backend) -> Result<Self> {
        Ok(Self {
            vectors: vectors(backend)?,
            registers: [backend.vector_of_len(REGISTER_COUNT)?, backend.vector_of_len(REGISTER_COUNT)?],
            expected: 0,
            begin: Pass::new(backend, begin)?,
            update_search: None,
            from_given: None,
            curvature: Pass::new(backend, curvature)?,
            advance: Pass::new(backend, advance)?,
        })
    }

    /// Solves with any vector as the gradient. `None` if there is no direction.
    pub fn solve(
        &mut self,
        backend: &mut dyn Backend,
        state: &mut State,
        hessian: &HessianProduct,
        mut multigrid: Option<&mut dyn Preconditioner>,
        (NewtonSystem { scale, shift, direction, typical }, gradient): (NewtonSystem, Vector),
        truncation: Truncation,
    ) -> Result<Option<End>> {
        let [residual, search] = self.vectors;
        let given = state.trial.gradient;
        let here = Point { gradient, ..state.current };
        let arguments = Arguments { here, vectors: [scale, shift, direction, residual, search, given] };
        self.run(self.begin, backend, arguments, &[typical, truncation.forcing.powi(2)])?;
        // Differences wait for the device in any case.
        let looks_each_time = backend.is_host() || matches!(hessian, HessianProduct::Differences(_));
        let mut burst = if looks_each_time { 0 } else { self.expected.clamp(BURSTS[0], BURSTS[1]) };
        let mut count = 0;
        loop {
            for _ in 0..burst.min(truncation.products - count) {
                match &mut multigrid {
                    Some(cycle) => {
                        cycle.apply(backend, residual, given, state.measures.gradient_norm)?;
                        self.search_along_given(backend, arguments)?;
                    }
                    None => self.search_along_residual(backend, arguments)?,
                }
                hessian.times(backend, state, search)?;
                self.run(self.curvature, backend, arguments, &[])?;
                self.run(self.advance, backend, arguments, &[])?;
            }
            let mut entries = [0.0; REGISTER_COUNT];
            backend.read(self.registers[0], &mut entries)?;
            let now = Registers::from_array(entries);
            count = now.products as usize;
            if now.is_running == 0.0 || count >= truncation.products || state.is_out_of_time() {
                self.expected = count;
                return Ok(now.first.is_finite().then_some(End {
                    products: count,
                    is_indefinite: now.is_indefinite != 0.0,
                    is_finite: now.rest.is_finite(),
                }));
            }
            burst = if looks_each_time { 1 } else { now.forecast() };
        }
    }

    fn search_along_residual(&mut self, backend: &mut dyn Backend, arguments: Arguments) -> Result<()> {
        let pass =
            self.update_search.map_or_else(|| Pass::new(backend, |kernel, _| update_search(kernel, false)), Ok)?;
        self.update_search = Some(pass);
        arguments.run(pass, backend, &self.registers[..1], &[])
    }

    fn search_along_given(&mut self, backend: &mut dyn Backend, arguments: Arguments) -> Result<()> {
        let [square, update] = match self.from_given {
            Some(passes) => passes,
            None => {
                [Pass::new(backend, square_by_given)?, Pass::new(backend, |kernel, _| update_search(kernel, true))?]
            }
        };
        self.from_given = Some([square, update]);
        self.run(square, backend, arguments, &[])?;
        arguments.run(update, backend, &self.registers[..1], &[])
    }

    /// Runs a pass that sets the registers.
    fn run(&mut self, pass: Pass, backend: &mut dyn Backend, arguments: Arguments, scalars: &[f64]) -> Result<()> {
        arguments.run(pass, backend, &self.registers, scalars)?;
        self.registers.reverse();
        Ok(())
    }
}

impl Registers<f64> {
    /// The iterations to the goal at the rate so far, but no more than have been taken.
    fn forecast(self) -> usize {
        let share = (self.goal / self.rest).ln() / (self.rest / self.first).ln();
        let share = if share > 0.0 { share.min(1.0) } else { 1.0 };
        ((share * self.products).ceil() as usize).clamp(BURSTS[0], BURSTS[1])
    }
}
