//! A model after lowering: its program, its names, and the inputs that can be replaced without lowering again.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::binding::ParameterLayout;
use super::form::Form;
use super::lower::{self, Quantity};
use super::names::Names;
use crate::cpu::Precomputation;
use crate::data::Data;
use crate::error::{Error, Result};
use crate::files::{quoted, suggestion};
use crate::program::{ArrayId, Program};
use crate::values::SharedValues;

/// A parameter that the program reads from an array, in row-major order.
#[derive(Clone, Debug)]
pub(crate) struct Input {
    pub name: String,
    pub array: ArrayId,
    /// The shape of the parameter. One over a listed set of pairs is a vector, in the order of the set.
    pub shape: Vec<usize>,
    /// Its number in the model.
    entity: usize,
    layout: ParameterLayout,
}

#[derive(Clone, Debug)]
pub(crate) struct Compiled {
    pub program: Program,
    /// Whether the program's terms are the negated objective.
    pub maximize: bool,
    pub names: Arc<Names>,
    pub inputs: Vec<Input>,
    /// Whether a condition or a `check` was passed over, since it depends on an input.
    skipped_check: bool,
    /// The positions of the variables that were given no start.
    pub unstarted: Arc<[Range<usize>]>,
    /// The model, which is lowered again to explain a value that is not finite.
    form: Form,
    bindings: BTreeMap<usize, Data>,
}

impl Compiled {
    pub(super) fn new(form: &Form, bindings: &BTreeMap<usize, Data>, inputs: &[usize]) -> Result<Self> {
        let lowered = form.lower(bindings, inputs)?;
        let input = |(&entity, (array, layout)): (&usize, (ArrayId, ParameterLayout))| Input {
            name: form.name(entity).to_owned(),
            array,
            shape: layout.domain.shape(),
            entity,
            layout,
        };
        Ok(Self {
            program: lowered.program,
            maximize: lowered.maximize,
            names: Arc::new(lowered.names),
            inputs: inputs.iter().zip(lowered.inputs).map(input).collect(),
            skipped_check: lowered.skipped_check,
            unstarted: lowered.unstarted.into(),
            form: form.clone(),
            bindings: bindings.clone(),
        })
    }

    /// -1 if the model maximises, else 1.
    pub(crate) fn sense(&self) -> f64 {
        if self.maximize { -1.0 } else { 1.0 }
    }

    pub(crate) fn start(&self) -> Arc<Vec<f64>> {
        self.program.graph.values(self.program.start).map(SharedValues::on_heap).unwrap_or_default()
    }

    /// Refuses a model that new inputs could make break one of its own conditions unseen.
    pub(crate) fn with_all_checks(self) -> Result<Self> {
        match self.skipped_check {
            true => Err(Error::data("a parameter that the model checks cannot be an input")),
            false => Ok(self),
        }
    }

    /// Gives inputs new values of the same shape, and computes again all that depends on them. After an error nothing
    /// has changed. The first call compiles the `precomputation`, which the caller keeps for the next.
    pub(crate) fn rebind(
        &mut self,
        inputs: &[(&str, Data)],
        precomputation: &mut Option<Precomputation>,
    ) -> Result<()> {
        let fitted = |(name, data): &(&str, Data)| {
            let Some(input) = self.inputs.iter().find(|input| input.name == *name) else {
                let near = suggestion(name, self.inputs.iter().map(|input| &input.name));
                return Err(Error::data(format!("{} is not one of the problem's inputs{near}", quoted(name))));
            };
            Ok((input.array, input.layout.fit(name, data).map_err(Error::data)?))
        };
        let fitted = inputs.iter().map(fitted).collect::<Result<Vec<_>>>()?;
        let graph = &mut self.program.graph;
        if !fitted.is_empty() {
            fitted.into_iter().for_each(|(array, values)| graph.update_values(array, values));
            precomputation.get_or_insert_with(|| lower::of_inputs(graph)).run(graph);
        }
        Ok(())
    }

    /// Which operation of the objective, or else of a constraint, is not finite at `x`.
    pub(crate) fn explain_not_finite(&self, x: &[f64]) -> String {
        self.explain(x, Quantity::Value).unwrap_or_else(|| "every term is finite, so a sum overflows".to_owned())
    }

    /// Which operation has no finite slope by one variable at `x`.
    pub(crate) fn explain_slope(&self, x: &[f64], variable: usize) -> String {
        let overflow = || "every term has a finite slope, so a sum or a product overflows".to_owned();
        self.explain(x, Quantity::Slope(variable)).unwrap_or_else(overflow)
    }

    fn explain(&self, x: &[f64], quantity: Quantity) -> Option<String> {
        let mut bindings = self.bindings.clone();
        for input in &self.inputs {
            if let Some(values) = self.program.graph.values(input.array)
                && let Some(binding) = bindings.get_mut(&input.entity)
            {
                binding.replace_values(&input.shape, values.clone());
            }
        }
        self.form.explain(&bindings, x, quantity)
    }
}
