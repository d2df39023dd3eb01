//! The model under construction, which a builder shares with all its expressions.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;

use crate::data::Data;
use crate::error::{Error, ErrorKind};
use crate::model::syntax::Syntax;

#[derive(Default)]
pub struct Arena {
    pub(super) parts: RefCell<Parts>,
}

#[derive(Default)]
pub(super) struct Parts {
    pub syntax: Syntax,
    pub bindings: BTreeMap<usize, Data>,
    /// The first mistake, which `build` reports.
    pub mistake: Option<Error>,
    /// How many indices are in scope.
    pub depth: usize,
}

impl Arena {
    pub(super) fn refuse(&self, kind: ErrorKind, message: impl Into<String>) {
        self.parts.borrow_mut().mistake.get_or_insert_with(|| Error::new(kind, message));
    }
}

impl fmt::Debug for Arena {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Arena").finish_non_exhaustive()
    }
}
