//! The public [`Model`]: a syntax tree or operations on arrays, and the data that is bound to its parameters.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::compiled::Compiled;
use super::form::Form;
use super::matrix;
use super::nl::{Nl, read_nl};
use super::syntax::{self, Section, Syntax};
use crate::data::Data;
use crate::error::{Error, Result};
use crate::files::{extension, read_mps, read_text};

/// An optimisation problem written as algebra, with its data.
///
/// ```
/// let mut model = boxmin::Model::parse(
///     "param n; param target {1..n};
///      var x {1..n} >= 0;
///      minimize distance: sum {i in 1..n} (x[i] - target[i])^2;",
/// )?;
/// model.set("target", vec![1.0, -2.0, 3.0])?; // This also sets n.
/// # Ok::<(), boxmin::Error>(())
/// ```
#[derive(Clone)]
pub struct Model {
    pub(super) form: Form,
    /// By the number of the parameter.
    pub(super) bindings: BTreeMap<usize, Data>,
}

impl Model {
    /// Reads a model from text in the model language, a subset of AMPL.
    ///
    /// # Errors
    /// If the text is outside the language or uses a name that it does not declare.
    pub fn parse(text: &str) -> Result<Self> {
        Self::from_text("model", text)
    }

    /// Reads a model file. One whose name ends in `.mps` or `.qps` is a linear or quadratic program in that format,
    /// and one that ends in `.nl` is as AMPL, Pyomo and JuMP write it for a solver. Any of them may be gzipped.
    ///
    /// # Errors
    /// If the file cannot be read, or as for [`Model::parse`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        match extension(path).as_str() {
            "nl" => Ok(Self::from_nl(Arc::new(read_nl(path)?))),
            "mps" | "qps" => matrix::syntax_of(&read_mps(path)?)
                .map(Self::from_syntax)
                .map_err(|fault| Error::new(fault.kind, fault.message)),
            _ => Self::from_text(&path.display().to_string(), &read_text(path)?),
        }
    }

    /// Reads a file of data statements and commands, as if it followed the model after `data;`.
    ///
    /// # Errors
    /// If the file cannot be read or does not fit the model's declarations. The model is then unchanged.
    pub fn read_dat(&mut self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        let Form::Syntax(syntax) = &mut self.form else {
            return Err(Error::data("a file of data statements needs a model that is written as text"));
        };
        *syntax = read(Syntax::clone(syntax), &path.display().to_string(), &read_text(path)?, Section::Data)?.into();
        Ok(())
    }

    /// Gives a parameter a value, in place of any that the model gives it.
    ///
    /// An array's shape sets the size parameters that have no value, and a sparse matrix sets its index set. As sizes
    /// may be set later, a wrong shape or a NaN is reported when the model is compiled.
    ///
    /// # Errors
    /// If the model has no parameter of that name.
    pub fn set(&mut self, name: &str, value: impl Into<Data>) -> Result<()> {
        self.bindings.insert(self.form.parameter(name)?, value.into());
        Ok(())
    }

    /// How many subscripts a parameter takes.
    pub(crate) fn subscript_count(&self, name: &str) -> Result<usize> {
        let parameter = self.form.parameter(name)?;
        match &self.form {
            Form::Syntax(syntax) => Ok(syntax.subscript_count(parameter)),
            _ => Err(Error::data("only a model that is written as text has subscripts")),
        }
    }

    /// Compiles the model. The parameters named in `inputs` stay arrays whose values can be replaced.
    pub(crate) fn lower(&self, inputs: &[&str]) -> Result<Compiled> {
        let input = |name: &&str| match self.form.parameter(name)? {
            entity if self.bindings.contains_key(&entity) => Ok(entity),
            _ => Err(Error::data(format!("`{name}` must be set before it can be an input"))),
        };
        Compiled::new(&self.form, &self.bindings, &inputs.iter().map(input).collect::<Result<Vec<_>>>()?)
    }

    fn from_text(name: &str, text: &str) -> Result<Self> {
        read(Syntax::default(), name, text, Section::Model).map(Self::from_syntax)
    }

    pub(crate) fn from_nl(nl: Arc<Nl>) -> Self {
        Self { form: Form::Nl(nl), bindings: BTreeMap::new() }
    }

    fn from_syntax(syntax: Syntax) -> Self {
        Self { form: Form::Syntax(Arc::new(syntax)), bindings: BTreeMap::new() }
    }
}

#[cfg(feature = "python")]
impl Model {
    pub(crate) fn from_arrays(arrays: super::arrays::ArrayModel) -> Self {
        Self { form: Form::Arrays(Arc::new(arrays)), bindings: BTreeMap::new() }
    }

    /// The entries of the last array of a model that is made of arrays.
    pub(crate) fn last_array(&self, x: &[f64]) -> Result<Vec<f64>> {
        let Form::Arrays(arrays) = &self.form else { return Err(Error::data("the model has no arrays")) };
        super::arrays::evaluate(arrays, &self.bindings, x).map_err(|fault| self.form.error(&fault))
    }
}

fn read(mut syntax: Syntax, name: &str, text: &str, section: Section) -> Result<Syntax> {
    match syntax::parse(&mut syntax, name, text, section) {
        Ok(()) => Ok(syntax),
        Err(fault) => Err(syntax.sources.error(&fault)),
    }
}

impl fmt::Debug for Model {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bound: Vec<_> = self.bindings.keys().map(|&entity| self.form.name(entity)).collect();
        formatter.debug_struct("Model").field("set", &bound).finish_non_exhaustive()
    }
}
