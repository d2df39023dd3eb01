//! Model text and built expressions in, a program out.
