//! Tests of the public API and the command. They are one binary, so that they link once.

mod batch;
mod collections;
mod command;
mod constraints;
mod docs;
mod methods;
mod solve;
mod support;
