//! What a method may ask of a device, and the state of a solve there.

mod interface;
mod pass;
mod state;

pub use interface::{Backend, Direction, Loaded, Measures, Point, Products, Record, Step, Trial, Vector, Weights};
pub use pass::{Coordinate, Pass, vectors};
pub use state::State;
