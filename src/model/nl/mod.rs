//! AMPL's `.nl` files, in which AMPL, Pyomo and JuMP hand a model to a solver, and the `.sol` files that answer them.
//!
//! Both are described by Gay in "Writing .nl Files" (2005) and "Hooking Your Solver to AMPL" (1997).

mod bounds;
mod explain;
mod expression;
mod input;
mod lower;
mod objective;
mod operation;
mod problem;
mod read;
mod sol;

pub(super) use self::explain::explain;
pub(super) use self::lower::lower;
pub(crate) use self::problem::Nl;
pub(crate) use self::read::read_nl;
pub(crate) use self::sol::{Answer, write_sol};
