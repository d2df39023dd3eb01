//! What a solve has to say about a model's own variables, constraints and operations.

use crate::bounded::NotFinite;
use crate::bounds::Bounds;
use crate::error::{Error, Result};
use crate::files::Labels;
use crate::linalg::largest;
use crate::model::{Compiled, Names};

/// A message names so many of the violated constraints, among those with this share of the greatest violation.
const NAMED: usize = 3;
const NOTABLE: f64 = 1e-6;

/// `compiled` is `None` for an objective that is not a model.
pub fn variable_label(compiled: Option<&Compiled>, variable: usize) -> String {
    compiled.map_or_else(|| format!("x[{variable}]"), |compiled| compiled.names.label(variable))
}

pub fn not_finite(compiled: Option<&Compiled>, cause: NotFinite) -> Error {
    let (finding, explanation) = match cause {
        NotFinite::Objective { x } => {
            let has_constraints = compiled.is_some_and(|compiled| compiled.program.constraint_count() > 0);
            let what = if has_constraints { "the objective or a constraint" } else { "the objective" };
            (format!("{what} is not finite at the start"), compiled.map(|compiled| compiled.explain_not_finite(&x)))
        }
        NotFinite::Slope { x, variable, slope } => {
            let name = variable_label(compiled, variable);
            let finding = format!("the gradient is not finite at the start: the slope in {name} is {slope:?}");
            (finding, compiled.map(|compiled| compiled.explain_slope(&x, variable)))
        }
    };
    Error::data(explanation.into_iter().fold(finding, |finding, explanation| format!("{finding}: {explanation}")))
}

/// Refuses sides that leave a constraint no value, as crossed bounds are refused.
pub fn check_sides(Compiled { program, names, .. }: &Compiled) -> Result<()> {
    let sides = Bounds::of_constraints(program);
    for (i, (&lower, &upper)) in sides.lower.iter().zip(sides.upper.iter()).enumerate() {
        if !(lower <= upper && lower < f64::INFINITY && upper > f64::NEG_INFINITY) {
            let name = names.constraint_label(i);
            return Err(Error::data(format!(
                "{name} must lie from {lower:?} to {upper:?}, which no finite value does"
            )));
        }
    }
    Ok(())
}

/// The end of a message, which is empty if no constraint is violated.
pub fn most_violated(names: &Names, violations: &[f64]) -> String {
    let notable = NOTABLE * largest(violations);
    let mut violated: Vec<_> = (0..violations.len()).filter(|&i| violations[i] > notable).collect();
    violated.sort_by(|&a, &b| violations[b].total_cmp(&violations[a]));
    let named = |&i: &usize| format!("{} by {:.2e}", names.constraint_label(i), violations[i]);
    let named: Vec<_> = violated.iter().take(NAMED).map(named).collect();
    if named.is_empty() { String::new() } else { format!("; most violated: {}", named.join(", ")) }
}
