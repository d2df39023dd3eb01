//! Names and strings, stored once each. A string's code is an f64, so sets and subscripts hold only numbers.

use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;

/// The high bits of every string's code: a band of numbers near 6e307 that no model writes.
const CODE_BAND: u64 = 0x7FD5_A5A5 << 32;

/// Numbers of these sizes are shorter without an exponent, or nearly so.
const POSITIONAL_RANGE: Range<f64> = 1e-5..1e16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Symbol(u32);

impl Symbol {
    /// The dummy of an index that has no name.
    pub const UNNAMED: Self = Self(u32::MAX);
    /// The dummy that stands for a parameter in its own conditions.
    pub const VALUE: Self = Self(u32::MAX - 1);

    pub fn number(self) -> usize {
        self.0 as usize
    }

    pub fn code(self) -> f64 {
        f64::from_bits(CODE_BAND | u64::from(self.0))
    }

    pub fn from_code(value: f64) -> Option<Self> {
        (value.to_bits() >> 32 == CODE_BAND >> 32).then_some(Self(value.to_bits() as u32))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Symbols {
    texts: Vec<Arc<str>>,
    symbols: FxHashMap<Arc<str>, Symbol>,
}

impl Symbols {
    pub fn intern(&mut self, text: &str) -> Symbol {
        self.get(text).unwrap_or_else(|| {
            let symbol = Symbol(self.texts.len() as u32);
            let text = Arc::<str>::from(text);
            self.texts.push(text.clone());
            self.symbols.insert(text, symbol);
            symbol
        })
    }

    /// A symbol that differs from every other, whatever its text.
    pub fn fresh(&mut self, text: &str) -> Symbol {
        self.texts.push(text.into());
        Symbol(self.texts.len() as u32 - 1)
    }

    pub fn get(&self, text: &str) -> Option<Symbol> {
        self.symbols.get(text).copied()
    }

    pub fn text(&self, symbol: Symbol) -> &str {
        self.texts.get(symbol.0 as usize).map_or("", |text| text)
    }

    /// A number or a string, as a model would write it.
    pub fn show(&self, value: f64) -> String {
        match Symbol::from_code(value) {
            Some(symbol) => format!("'{}'", self.text(symbol).replace(char::is_control, " ")),
            None if value.is_infinite() => format!("{}Infinity", if value < 0.0 { "-" } else { "" }),
            None if value != 0.0 && !POSITIONAL_RANGE.contains(&value.abs()) => format!("{value:e}"),
            None => format!("{}", value + 0.0),
        }
    }

    pub fn show_all(&self, values: &[f64]) -> String {
        values.iter().map(|&value| self.show(value)).collect::<Vec<_>>().join(",")
    }

    /// `x`, or `x[1,2]`.
    pub fn label(&self, name: Symbol, subscripts: &[f64]) -> String {
        match subscripts {
            [] => self.text(name).to_owned(),
            _ => format!("{}[{}]", self.text(name), self.show_all(subscripts)),
        }
    }
}
