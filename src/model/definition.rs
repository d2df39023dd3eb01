//! The public [`Model`]: a syntax tree, and the data that is bound to its parameters.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::binding::Binding;
use super::compiled::Compiled;
use super::matrix;
use super::syntax::{self, Kind, Section, Syntax};
use crate::data::Data;
use crate::error::{Error, Result};
use crate::files::{extension, quoted, read_mps, read_text, suggestion};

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
    pub(super) syntax: Arc<Syntax>,
    /// By the number of the declaration.
    pub(super) bindings: BTreeMap<usize, Binding>,
}

impl Model {
    /// Reads a model from text in the model language, a subset of AMPL.
    ///
    /// # Errors
    /// If the text is outside the language or uses a name that it does not declare.
    pub fn parse(text: &str) -> Result<Self> {
        Self::from_text("model", text)
    }

    /// Reads a model file. One whose name ends in `.mps` or `.qps` is a linear or quadratic program in that format.
    /// Any of them may be gzipped.
    ///
    /// # Errors
    /// If the file cannot be read, or as for [`Model::parse`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        if !matches!(extension(path).as_str(), "mps" | "qps") {
            return Self::from_text(&path.display().to_string(), &read_text(path)?);
        }
        matrix::syntax_of(&read_mps(path)?)
            .map(Self::from_syntax)
            .map_err(|fault| Error::new(fault.kind, fault.message))
    }

    /// Reads a file of data statements and commands, as if it followed the model after `data;`.
    ///
    /// # Errors
    /// If the file cannot be read or does not fit the model's declarations. The model is then unchanged.
    pub fn read_dat(&mut self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        self.syntax =
            read(Syntax::clone(&self.syntax), &path.display().to_string(), &read_text(path)?, Section::Data)?.into();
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
        self.bindings.insert(self.parameter(name)?, value.into().into());
        Ok(())
    }

    /// Compiles the model. The parameters named in `inputs` stay arrays whose values can be replaced.
    pub(crate) fn lower(&self, inputs: &[&str]) -> Result<Compiled> {
        let input = |name: &&str| match self.parameter(name)? {
            entity if self.bindings.contains_key(&entity) => Ok(entity),
            _ => Err(Error::data(format!("`{name}` must be set before it can be an input"))),
        };
        Compiled::new(&self.syntax, &self.bindings, &inputs.iter().map(input).collect::<Result<Vec<_>>>()?)
    }

    fn from_text(name: &str, text: &str) -> Result<Self> {
        read(Syntax::default(), name, text, Section::Model).map(Self::from_syntax)
    }

    fn from_syntax(syntax: Syntax) -> Self {
        Self { syntax: Arc::new(syntax), bindings: BTreeMap::new() }
    }

    fn parameter(&self, name: &str) -> Result<usize> {
        let syntax = &self.syntax;
        let is_parameter = |entity: &usize| matches!(syntax.declarations[*entity].kind, Kind::Parameter { .. });
        match syntax.symbols.get(name).and_then(|symbol| syntax.find(symbol)) {
            Some(entity) if is_parameter(&entity) => Ok(entity),
            Some(entity) => {
                Err(Error::data(format!("`{name}` is {}, not a parameter", syntax.declarations[entity].kind.noun())))
            }
            None => {
                let names = (0..syntax.declarations.len()).filter(is_parameter).map(|entity| syntax.name(entity));
                Err(Error::data(format!("the model has no parameter {}{}", quoted(name), suggestion(name, names))))
            }
        }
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
        let bound: Vec<_> = self.bindings.keys().map(|&entity| self.syntax.name(entity)).collect();
        let mut fields = formatter.debug_struct("Model");
        fields.field("declarations", &self.syntax.declarations.len()).field("set", &bound).finish_non_exhaustive()
    }
}
