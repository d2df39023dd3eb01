//! The augmented Lagrangian, which grew out of the exterior penalty of Friedlander and Martínez (1989).
//!
//! Its subproblems have only bounds. [`boxed`] hands them to a box method on any device. On the CPU, [`convex`] and
//! [`nonlinear`] take sparse Newton steps inside a [`barrier`] instead, and [`polish`] ends on the bounds exactly.

mod barrier;
pub mod boxed;
pub mod convex;
pub mod nonlinear;
mod polish;
mod ray;
mod search;
mod subproblem;
