//! Tests of the public API and the command. They are one binary, so that they link once.

mod batch;
mod collections;
mod command;
mod constraints;
mod devices;
mod docs;
mod imports;
mod inputs;
mod methods;
// It is never edited, so no later formatter or lint applies to it.
#[rustfmt::skip]
#[allow(warnings, clippy::all)]
#[path = "../released/23790c0/rust.rs"]
mod released_23790c0;
mod solve;
mod support;
