//! The [`Builder`], with which Rust code makes the same syntax tree that text does.

mod arena;
mod expression;

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use self::arena::Arena;
pub use self::expression::{Array, Expression, Operand, Relation};
use super::definition::Model;
use super::fault::Span;
use super::form::Form;
use super::syntax::{
    Declaration, Expr, ExprId, Indexing, IndexingId, Item, Kind, MAX_DIMENSION, Operator, Slot, Symbol,
};
use crate::data::Data;
use crate::error::{ErrorKind, Result};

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
    arena: Arena,
}

impl Builder {
    /// A model with nothing in it.
    pub fn new() -> Self {
        Self::default()
    }

    /// A number as an expression. Operators take plain numbers too.
    pub fn constant(&self, value: f64) -> Expression<'_> {
        self.arena.constant(value)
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
                let parts = &mut *self.arena.parts.borrow_mut();
                parts.bindings.extend(parts.syntax.find(array.name).map(|entity| (entity, data)));
            }
            Err(error) => self.arena.refuse(error.kind(), format!("`{name}`: {error}")),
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
        let kind = Kind::Variable { lower: Some(self.arena.id(lower)), upper: Some(self.arena.id(upper)) };
        self.declare(name, indexing, kind, Some(self.arena.id(start)))
    }

    /// The sum of `term` over a range of whole numbers. The ends may be expressions of outer indices.
    pub fn sum<'a>(
        &'a self,
        range: Range<impl Operand>,
        term: impl FnOnce(Expression<'a>) -> Expression<'a>,
    ) -> Expression<'a> {
        let (indexing, term) = self.over_ranges([range], |[index]| term(index));
        self.arena.push(Expr::Reduce(Operator::Add, indexing, self.arena.id(term)))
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
        self.declare::<N>(name, indexing, Kind::Constraint { lower, upper }, Some(self.arena.id(body)));
    }

    /// The model so far.
    ///
    /// # Errors
    /// If a name or the objective is given twice, data does not fill its shape, or an expression of another builder is
    /// used. Mistakes that depend on values, such as a subscript out of range, are found when the model is compiled.
    pub fn build(&self) -> Result<Model> {
        let parts = self.arena.parts.borrow();
        match &parts.mistake {
            Some(mistake) => Err(mistake.clone()),
            None => Ok(Model { form: Form::Syntax(Arc::new(parts.syntax.clone())), bindings: parts.bindings.clone() }),
        }
    }

    fn objective(&self, objective: Expression<'_>, maximize: bool) {
        let formula = Some(self.arena.id(objective));
        let is_objective = |declaration: &Declaration| matches!(declaration.kind, Kind::Objective { .. });
        if self.arena.parts.borrow().syntax.declarations.iter().any(is_objective) {
            return self.arena.refuse(ErrorKind::Model, "the model already has an objective");
        }
        let name = self.arena.parts.borrow_mut().syntax.symbols.fresh("objective");
        self.add_declaration(Declaration::new(name, Span::default(), None, Kind::Objective { maximize }, formula));
    }

    fn declare<const N: usize>(
        &self,
        name: &str,
        indexing: Option<IndexingId>,
        kind: Kind,
        formula: Option<ExprId>,
    ) -> Array<'_, N> {
        let name = self.arena.parts.borrow_mut().syntax.symbols.intern(name);
        self.add_declaration(Declaration::new(name, Span::default(), indexing, kind, formula));
        Array { arena: &self.arena, name }
    }

    fn add_declaration(&self, declaration: Declaration) {
        let declared = self.arena.parts.borrow_mut().syntax.declare(declaration);
        if let Err(fault) = declared {
            self.arena.refuse(fault.kind, fault.message);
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
            let last = range.end.expression_in(&self.arena) - 1;
            let set = self.arena.push(Expr::Range(self.arena.id(range.start), last.id, self.arena.id(1))).id;
            let dummy = self.dummy();
            items.push(Item { slots: vec![Slot::Free(dummy)], set });
            self.arena.push(Expr::Dummy(dummy))
        });
        let result = body(indices);
        let mut parts = self.arena.parts.borrow_mut();
        parts.depth -= N;
        (parts.syntax.push_indexing(Indexing { items, condition: None, span: Span::default() }), result)
    }

    /// Messages call the indices `i`, `j`, `k` and so on, from the outside in.
    fn dummy(&self) -> Symbol {
        let parts = &mut *self.arena.parts.borrow_mut();
        parts.depth += 1;
        parts.syntax.symbols.fresh(&('i'..='z').nth(parts.depth - 1).unwrap_or('z').to_string())
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Builder").finish_non_exhaustive()
    }
}
