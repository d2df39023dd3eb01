//! The interpreter for small models, with one instance in each SIMD lane.
//!
//! The main interpreter lays the points of one domain along the lanes, which a dozen variables could not fill.

mod machine;
mod separable;
mod setup;
mod tape;

pub use machine::InstanceMachine;
pub use setup::InstanceSetup;
pub use tape::InstanceTape;
