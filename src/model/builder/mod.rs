//! Rust expressions in, the same syntax tree that text gives out.

mod expression;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

pub use self::expression::{Array, Expression, Operand, Relation};
use super::Model;
use super::fault::Span;
use super::lower::Binding;
use super::syntax::{
    Declaration, Expr, ExprId, Indexing, IndexingId, Item, Kind, MAX_DIMENSION, Operator, Slot, Symbol, Syntax,
};
use crate::data::Data;
use crate::error::{Error, ErrorKind, Result};

/// Writes a [`Model`] in Rust instead of text. Subscripts count from 0.
///
/// The closures run once, on symbolic indices, so building takes the same time at any size.
///
/// ```
/// let n = 1000;
/// let model = boxmin::Builder::new();
/// let target = model.data("target", [n], (0..n).map(|i| (i as f64).sin()).collect());
/// let stiffness = model.parameter("stiffness", 10.0);
/// let x = model.variables("x", [n], |_| (0.0, 1.0, 0.5));
///
/// let misfit = model.sum(0..n, |i| (x.at([i]) - target.at([i])).pow(2));
/// let roughness = model.sum(1..n, |i| (x.at([i]) - x.at([i - 1])).pow(2));
/// model.minimize(misfit + stiffness * roughness);
/// model.constrain("budget", model.sum(0..n, |i| x.at([i])).at_most(200.0));
///
/// let mut model = model.build()?;
/// model.set("stiffness", 20.0)?;
/// # Ok::<(), boxmin::Error>(())
/// ```
#[derive(Default)]
pub struct Builder {
    parts: RefCell<Parts>,
}

#[derive(Default)]
struct Parts {
    syntax: Syntax,
    bindings: BTreeMap<usize, Binding>,
    /// The first mistake, which `build` reports.
    mistake: Option<Error>,
    /// How many indices are in scope.
    depth: usize,
}

impl Builder {
    /// A model with nothing in it.
    pub fn new() -> Self {
        Self::default()
    }

    /// A number as an expression. Operators take plain numbers too.
    pub fn constant(&self, value: f64) -> Expression<'_> {
        self.push(Expr::Number(value))
    }

    /// A named number, which [`Model::set`] or a batch can replace.
    pub fn parameter(&self, name: &str, value: f64) -> Expression<'_> {
        self.data(name, [], vec![value]).entry(&[])
    }

    /// A named array in row-major order, which [`Model::set`] or a batch can replace by one of the same shape.
    pub fn data<const N: usize>(&self, name: &str, shape: [usize; N], values: Vec<f64>) -> Array<'_, N> {
        let (indexing, ()) = self.over(shape, |_| ());
        let array = self.declare(name, indexing, Kind::Parameter { conditions: Vec::new(), symbolic: false }, None);
        match Data::dense(&shape, values) {
            Ok(data) => {
                let parts = &mut *self.parts.borrow_mut();
                parts.bindings.extend(parts.syntax.find(array.name).map(|entity| (entity, data.into())));
            }
            Err(error) => self.refuse(error.kind(), format!("`{name}`: {error}")),
        }
        array
    }

    /// A variable with its bounds and start. An infinite bound is no bound.
    ///
    /// ```
    /// let model = boxmin::Builder::new();
    /// let x = model.variable("x", -2.0, 0.5, -1.2);
    /// let y = model.variable("y", f64::NEG_INFINITY, f64::INFINITY, 1.0);
    /// model.minimize((1.0 - x).pow(2) + 100.0 * (y - x * x).pow(2));
    /// let rosenbrock = model.build()?;
    /// # Ok::<(), boxmin::Error>(())
    /// ```
    pub fn variable(
        &self,
        name: &str,
        lower: impl Operand,
        upper: impl Operand,
        start: impl Operand,
    ) -> Expression<'_> {
        self.variables(name, [], |[]| (lower, upper, start)).entry(&[])
    }

    /// An array of variables. `entry` gives the lower bound, upper bound and start at some subscripts.
    ///
    /// ```
    /// let model = boxmin::Builder::new();
    /// let ceiling = model.data("ceiling", [2], vec![1.0, 4.0]);
    /// let x = model.variables("x", [2, 3], |[i, j]| (0.0, ceiling.at([i]), 0.1 * j));
    /// model.maximize(model.sum(0..2, |i| model.sum(0..3, |j| x.at([i, j]).sin())));
    /// # model.build()?;
    /// # Ok::<(), boxmin::Error>(())
    /// ```
    pub fn variables<'a, const N: usize, Lower: Operand, Upper: Operand, Start: Operand>(
        &'a self,
        name: &str,
        shape: [usize; N],
        entry: impl FnOnce([Expression<'a>; N]) -> (Lower, Upper, Start),
    ) -> Array<'a, N> {
        let (indexing, (lower, upper, start)) = self.over(shape, entry);
        let kind = Kind::Variable { lower: Some(self.id(lower)), upper: Some(self.id(upper)) };
        self.declare(name, indexing, kind, Some(self.id(start)))
    }

    /// The sum of `term` over a range of whole numbers. The ends may be expressions of outer indices.
    pub fn sum<'a>(
        &'a self,
        range: Range<impl Operand>,
        term: impl FnOnce(Expression<'a>) -> Expression<'a>,
    ) -> Expression<'a> {
        let (indexing, term) = self.over_ranges([range], |[index]| term(index));
        self.push(Expr::Reduce(Operator::Add, indexing, self.id(term)))
    }

    /// Makes `objective` the quantity to minimise. A model has one objective.
    pub fn minimize(&self, objective: Expression<'_>) {
        self.objective(objective, false);
    }

    /// Makes `objective` the quantity to maximise.
    pub fn maximize(&self, objective: Expression<'_>) {
        self.objective(objective, true);
    }

    /// Adds a constraint. One that is linear in a single variable becomes a bound.
    pub fn constrain(&self, name: &str, relation: Relation<'_>) {
        self.constrain_each(name, [], |[]| relation);
    }

    /// Adds an array of constraints.
    ///
    /// ```
    /// let model = boxmin::Builder::new();
    /// let x = model.variables("x", [10], |_| (0.0, 1.0, 0.0));
    /// model.maximize(x.at([9]));
    /// model.constrain_each("gentle", [9], |[i]| (x.at([i + 1]) - x.at([i])).between(-0.1, 0.1));
    /// model.constrain("anchor", x.at([0]).equals(0.0));
    /// # model.build()?;
    /// # Ok::<(), boxmin::Error>(())
    /// ```
    pub fn constrain_each<'a, const N: usize>(
        &'a self,
        name: &str,
        shape: [usize; N],
        relation: impl FnOnce([Expression<'a>; N]) -> Relation<'a>,
    ) {
        let (indexing, Relation { lower, body, upper }) = self.over(shape, relation);
        self.declare::<N>(name, indexing, Kind::Constraint { lower, upper }, Some(self.id(body)));
    }

    /// The model so far.
    ///
    /// # Errors
    /// If a name or the objective is given twice, data does not fill its shape, or an expression of another builder is
    /// used. Mistakes that depend on values, such as a subscript out of range, are found when the model is compiled.
    pub fn build(&self) -> Result<Model> {
        let parts = self.parts.borrow();
        match &parts.mistake {
            Some(mistake) => Err(mistake.clone()),
            None => Ok(Model { syntax: Arc::new(parts.syntax.clone()), bindings: parts.bindings.clone() }),
        }
    }

    fn push(&self, expr: Expr) -> Expression<'_> {
        Expression { builder: self, id: self.parts.borrow_mut().syntax.push(expr, Span::default()) }
    }

    fn id(&self, operand: impl Operand) -> ExprId {
        operand.expression_in(self).id
    }

    fn refuse(&self, kind: ErrorKind, message: impl Into<String>) {
        self.parts.borrow_mut().mistake.get_or_insert_with(|| Error::new(kind, message));
    }

    fn objective(&self, objective: Expression<'_>, maximize: bool) {
        let formula = Some(self.id(objective));
        let is_objective = |declaration: &Declaration| matches!(declaration.kind, Kind::Objective { .. });
        if self.parts.borrow().syntax.declarations.iter().any(is_objective) {
            return self.refuse(ErrorKind::Model, "the model already has an objective");
        }
        let name = self.parts.borrow_mut().syntax.symbols.fresh("objective");
        self.file(Declaration::new(name, Span::default(), None, Kind::Objective { maximize }, formula));
    }

    fn declare<const N: usize>(
        &self,
        name: &str,
        indexing: Option<IndexingId>,
        kind: Kind,
        formula: Option<ExprId>,
    ) -> Array<'_, N> {
        let name = self.parts.borrow_mut().syntax.symbols.intern(name);
        self.file(Declaration::new(name, Span::default(), indexing, kind, formula));
        Array { builder: self, name }
    }

    fn file(&self, declaration: Declaration) {
        let declared = self.parts.borrow_mut().syntax.declare(declaration);
        if let Err(fault) = declared {
            self.refuse(fault.kind, fault.message);
        }
    }

    fn over<'a, const N: usize, T>(
        &'a self,
        shape: [usize; N],
        body: impl FnOnce([Expression<'a>; N]) -> T,
    ) -> (Option<IndexingId>, T) {
        const { assert!(N <= MAX_DIMENSION, "an array has too many axes") };
        let (indexing, result) = self.over_ranges(shape.map(|len| 0..len), body);
        ((N > 0).then_some(indexing), result)
    }

    /// Runs `body` on a new index for each range.
    fn over_ranges<'a, const N: usize, T>(
        &'a self,
        ranges: [Range<impl Operand>; N],
        body: impl FnOnce([Expression<'a>; N]) -> T,
    ) -> (IndexingId, T) {
        let mut items = Vec::new();
        let indices = ranges.map(|range| {
            let last = range.end.expression_in(self) - 1;
            let set = self.push(Expr::Range(self.id(range.start), last.id, self.id(1))).id;
            let dummy = self.dummy();
            items.push(Item { slots: vec![Slot::Free(dummy)], set });
            self.push(Expr::Dummy(dummy))
        });
        let result = body(indices);
        let mut parts = self.parts.borrow_mut();
        parts.depth -= N;
        (parts.syntax.push_indexing(Indexing { items, condition: None, span: Span::default() }), result)
    }

    /// Messages call the indices `i`, `j`, `k` and so on, from the outside in.
    fn dummy(&self) -> Symbol {
        let parts = &mut *self.parts.borrow_mut();
        parts.depth += 1;
        parts.syntax.symbols.fresh(&('i'..='z').nth(parts.depth - 1).unwrap_or('z').to_string())
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Builder").finish_non_exhaustive()
    }
}
