//! Values that data and commands give to some of a declaration's entries.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::model::set::Set;
use crate::program::NodeId;
use crate::values::SharedValues;

/// Marks an entry that has no value. No arithmetic makes this NaN.
pub const MISSING: f64 = f64::from_bits(0x7FF8_A5A5_0000_0001);

pub fn is_missing(value: f64) -> bool {
    value.to_bits() == MISSING.to_bits()
}

/// Values for some entries of a declaration.
#[derive(Clone)]
pub struct Given {
    pub domain: Arc<Set>,
    pub values: SharedValues,
    /// Entries that depend on an input. They take the place of `values`.
    pub from_inputs: BTreeMap<usize, NodeId>,
}

impl Given {
    pub fn empty(domain: Arc<Set>) -> Self {
        Self { values: vec![MISSING; domain.len()].into(), domain, from_inputs: BTreeMap::new() }
    }

    /// The entries that are still there after a `let` has changed the domain.
    pub fn moved_to(self, domain: Arc<Set>) -> Self {
        if Arc::ptr_eq(&self.domain, &domain) {
            return self;
        }
        let mut moved = Self::empty(domain);
        let values = moved.values.make_mut();
        for (old, &value) in self.values.iter().enumerate().filter(|(_, value)| !is_missing(**value)) {
            if let Some(new) = moved.domain.position(&self.domain.member(old)) {
                values[new] = value;
                moved.from_inputs.extend(self.from_inputs.get(&old).map(|&node| (new, node)));
            }
        }
        moved
    }
}
