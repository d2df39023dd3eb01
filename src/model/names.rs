//! The user's names for variables and constraints. Each is made when it is asked for.

use std::sync::Arc;

use super::set::Set;
use super::syntax::{Symbol, Symbols};
use crate::files::{Block, Labels};

/// The entries of one declaration, which start at `offset`.
#[derive(Debug)]
pub(super) struct Family {
    pub name: Symbol,
    pub offset: usize,
    pub set: Arc<Set>,
    /// The positions in `set` that have an entry, if not all do.
    pub kept: Option<Vec<u32>>,
}

#[derive(Debug)]
pub(crate) struct Names {
    pub(super) symbols: Symbols,
    pub(super) variables: Vec<Family>,
    pub(super) constraints: Vec<Family>,
}

impl Names {
    pub(crate) fn constraint_label(&self, index: usize) -> String {
        self.label_in(&self.constraints, index)
    }

    fn label_in(&self, families: &[Family], index: usize) -> String {
        let family = &families[families.partition_point(|family| family.offset <= index) - 1];
        let entry = index - family.offset;
        let position = family.kept.as_ref().map_or(entry, |kept| kept[entry] as usize);
        self.symbols.label(family.name, &family.set.member(position))
    }
}

impl Labels for Names {
    fn len(&self) -> usize {
        self.variables.last().map_or(0, |family| family.offset + family.set.len())
    }

    fn label(&self, index: usize) -> String {
        self.label_in(&self.variables, index)
    }

    fn blocks(&self) -> Vec<Block> {
        let name = |family: &Family| self.symbols.text(family.name).to_owned();
        let block = |family: &Family| Block { name: name(family), offset: family.offset, shape: family.set.shape() };
        self.variables.iter().map(block).collect()
    }
}
