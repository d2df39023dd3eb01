//! What a method may ask of a device, and the state of a solve there.

mod interface;
mod level;
mod pass;
mod state;
mod vector;

pub use interface::{Backend, Direction, Loaded, Measures, Products, Record, Step, Trial, Weights};
pub use level::{At, Cell, Field, Formula, Level, LevelPass, Number, SWEEPS, Shape, Slices};
pub use pass::{Coordinate, Pass, vectors};
pub use state::State;
pub use vector::{Point, Vector};
