//! What an `.nl` file holds.

use super::operation::Operation;

/// One step of an expression in prefix order.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Token {
    Number(f64),
    /// The defined variables follow the others, in the order of their definitions.
    Variable(u32),
    /// With the number of its operands.
    Operation(Operation, u32),
}

impl Token {
    pub fn operand_count(self) -> usize {
        if let Self::Operation(_, count) = self { count as usize } else { 0 }
    }
}

/// An expression plus a linear function.
#[derive(Clone, Debug, Default)]
pub struct Function {
    pub expression: Vec<Token>,
    /// Variables with their coefficients, none of which is 0.
    pub linear: Vec<(u32, f64)>,
}

#[derive(Clone, Debug, Default)]
pub struct Nl {
    /// The numbers of the first line, which the `.sol` file repeats.
    pub(super) options: Vec<i64>,
    pub(super) bound_tolerance: Option<f64>,
    /// The lower and the upper bound of each variable.
    pub(super) bounds: Vec<[f64; 2]>,
    /// NaN where the file gives none.
    pub(super) start: Vec<f64>,
    pub(super) defined: Vec<Function>,
    /// The first one. It is 0 if there is none.
    pub(super) objective: Function,
    pub(super) maximize: bool,
    pub(super) rows: Vec<Function>,
    pub(super) sides: Vec<[f64; 2]>,
    /// From the `.col` and the `.row` file. Empty if there is none.
    pub(super) variable_names: Vec<String>,
    pub(super) row_names: Vec<String>,
}

impl Nl {
    /// The start, which is 0 where the file gives none.
    pub(crate) fn full_start(&self) -> Vec<f64> {
        self.start.iter().map(|&start| if start.is_nan() { 0.0 } else { start }).collect()
    }

    /// The name of the first variable whose bounds cross. A modelling tool passes such a model on as it is.
    pub(crate) fn crossed_variable(&self) -> Option<String> {
        let variable = self.bounds.iter().position(|[lower, upper]| lower > upper)?;
        Some(self.variable_names.get(variable).cloned().unwrap_or_else(|| format!("_svar[{}]", variable + 1)))
    }

    pub(super) fn row_name(&self, row: usize) -> String {
        self.row_names.get(row).cloned().unwrap_or_else(|| format!("_scon[{}]", row + 1))
    }
}
