//! The forms in which a model is written: a syntax tree, operations on arrays, or the terms of an `.nl` file.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::arrays::{self, ArrayModel};
use super::fault::Fault;
use super::lower::{self, Lowered, Quantity};
use super::nl::{self, Nl};
use super::syntax::{Kind, Syntax};
use crate::data::Data;
use crate::error::{Error, Result};
use crate::files::{quoted, suggestion};

/// Each numbers its parameters in its own way, and bindings go by those numbers.
#[derive(Clone, Debug)]
pub enum Form {
    Syntax(Arc<Syntax>),
    #[cfg_attr(not(feature = "python"), allow(dead_code))]
    Arrays(Arc<ArrayModel>),
    /// It has no parameters.
    Nl(Arc<Nl>),
}

impl Form {
    pub fn lower(&self, bindings: &BTreeMap<usize, Data>, inputs: &[usize]) -> Result<Lowered> {
        let lowered = match self {
            Self::Syntax(syntax) => lower::lower(syntax, bindings, inputs),
            Self::Arrays(model) => arrays::lower(model, bindings, inputs),
            Self::Nl(model) => nl::lower(model),
        };
        lowered.map_err(|fault| self.error(&fault))
    }

    /// What is not finite at `x`, if anything is.
    pub fn explain(&self, bindings: &BTreeMap<usize, Data>, x: &[f64], quantity: Quantity) -> Option<String> {
        match self {
            Self::Syntax(syntax) => {
                let fault = lower::explain(syntax, bindings, x, quantity).unwrap_or_else(Some)?;
                Some(self.error(&fault).to_string())
            }
            Self::Arrays(model) => arrays::explain(model, bindings, x, quantity),
            Self::Nl(model) => nl::explain(model, x, quantity),
        }
    }

    pub fn error(&self, fault: &Fault) -> Error {
        match self {
            Self::Syntax(syntax) => syntax.sources.error(fault),
            Self::Arrays(_) | Self::Nl(_) => Error::new(fault.kind, &fault.message),
        }
    }

    pub fn name(&self, parameter: usize) -> &str {
        match self {
            Self::Syntax(syntax) => syntax.name(parameter),
            Self::Arrays(model) => &model.parameters[parameter].0,
            Self::Nl(_) => "",
        }
    }

    /// The number of the parameter that has this name.
    pub fn parameter(&self, name: &str) -> Result<usize> {
        let unknown = |near| Error::data(format!("the model has no parameter {}{near}", quoted(name)));
        let syntax = match self {
            Self::Syntax(syntax) => syntax,
            Self::Nl(_) => return Err(unknown("; an .nl file has none".to_owned())),
            Self::Arrays(model) => {
                let names = || model.parameters.iter().map(|(own, _)| own);
                return names().position(|own| own == name).ok_or_else(|| unknown(suggestion(name, names())));
            }
        };
        let is_parameter = |entity: &usize| matches!(syntax.declarations[*entity].kind, Kind::Parameter { .. });
        match syntax.symbols.get(name).and_then(|symbol| syntax.find(symbol)) {
            Some(entity) if is_parameter(&entity) => Ok(entity),
            Some(entity) => {
                Err(Error::data(format!("`{name}` is {}, not a parameter", syntax.declarations[entity].kind.noun())))
            }
            None => {
                let names = (0..syntax.declarations.len()).filter(is_parameter).map(|entity| syntax.name(entity));
                Err(unknown(suggestion(name, names)))
            }
        }
    }
}
