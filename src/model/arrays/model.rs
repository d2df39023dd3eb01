//! A list of operations, and the arrays among them that make a problem.

use super::operation::{Kind, Operation};
use crate::error::{Error, ErrorKind, Result};

/// An array with the arrays of its lower and upper sides, each by the number of its operation.
#[derive(Clone, Copy, Debug)]
pub struct Bounded {
    pub values: usize,
    pub sides: [usize; 2],
}

/// An array of variables. They lie end to end, in the order in which they are declared.
#[derive(Clone, Debug)]
pub struct Variable {
    pub name: String,
    pub start: Bounded,
}

#[derive(Clone, Debug, Default)]
pub struct ArrayModel {
    pub(super) operations: Vec<Operation>,
    /// The name and the shape of each array that is given its values later.
    pub(in crate::model) parameters: Vec<(String, Vec<usize>)>,
    pub(super) variables: Vec<Variable>,
    pub(super) constraints: Vec<Bounded>,
    pub(super) objective: usize,
}

impl ArrayModel {
    /// The number of the parameter that has this name, which is declared if it is new.
    pub fn parameter(&mut self, name: &str, shape: &[usize]) -> usize {
        self.parameters.iter().position(|(own, _)| own == name).unwrap_or_else(|| {
            self.parameters.push((name.to_owned(), shape.to_vec()));
            self.parameters.len() - 1
        })
    }

    pub fn push(&mut self, operation: Operation) -> Result<()> {
        let shapes = operation.operands.iter().map(|&operand| Some(&self.operations.get(operand)?.shape[..]));
        let is_declared = match operation.kind {
            Kind::Parameter(number) => self.parameters.get(number).is_some_and(|(_, shape)| *shape == operation.shape),
            _ => true,
        };
        require(is_declared && shapes.collect::<Option<Vec<_>>>().is_some_and(|shapes| operation.fits(&shapes)))?;
        self.operations.push(operation);
        Ok(())
    }

    /// Makes it the problem of minimising `objective`.
    pub fn pose(&mut self, objective: usize, variables: Vec<Variable>, constraints: Vec<Bounded>) -> Result<()> {
        let len = |array: usize| self.operations.get(array).map(Operation::len);
        let mut all = variables.iter().map(|variable| &variable.start).chain(&constraints);
        let is_alike =
            |&Bounded { values, sides }: &Bounded| len(values).is_some() && sides.map(len) == [len(values); 2];
        require(len(objective) == Some(1) && all.all(is_alike))?;
        (self.objective, self.variables, self.constraints) = (objective, variables, constraints);
        Ok(())
    }

    pub(super) fn variable_count(&self) -> usize {
        self.variables.iter().map(|variable| self.operations[variable.start.values].len()).sum()
    }
}

fn require(fits: bool) -> Result<()> {
    if fits { Ok(()) } else { Err(Error::new(ErrorKind::Model, "an operation on arrays does not fit its operands")) }
}
