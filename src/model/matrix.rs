//! The syntax tree of a linear or quadratic program that was read from an MPS file.

use super::fault::{Outcome, Span};
use super::syntax::{Declaration, Expr, ExprId, Kind, List, Operator, Symbol, Syntax};
use crate::files::Mps;

struct TreeBuilder {
    syntax: Syntax,
    columns: Vec<ExprId>,
}

impl TreeBuilder {
    fn push(&mut self, expr: Expr) -> ExprId {
        self.syntax.push(expr, Span::default())
    }

    fn side(&mut self, value: f64, absent: f64) -> Option<ExprId> {
        (value != absent).then(|| self.push(Expr::Number(value)))
    }

    /// `sum + coefficient * the product of some columns`.
    fn add(&mut self, sum: ExprId, coefficient: f64, columns: &[usize]) -> ExprId {
        let mut product = self.push(Expr::Number(coefficient));
        for &column in columns {
            product = self.push(Expr::Binary(Operator::Multiply, product, self.columns[column]));
        }
        self.push(Expr::Binary(Operator::Add, sum, product))
    }

    fn declare(&mut self, name: Symbol, kind: Kind, formula: Option<ExprId>) -> Outcome<()> {
        self.syntax.declare(Declaration::new(name, Span::default(), None, kind, formula)).map(drop)
    }
}

pub fn syntax_of(mps: &Mps) -> Outcome<Syntax> {
    let mut builder = TreeBuilder { syntax: Syntax::default(), columns: Vec::new() };
    for (column, name) in mps.column_names.iter().enumerate() {
        let name = builder.syntax.symbols.intern(name);
        let lower = builder.side(mps.lower[column], f64::NEG_INFINITY);
        let upper = builder.side(mps.upper[column], f64::INFINITY);
        builder.declare(name, Kind::Variable { lower, upper }, None)?;
        let reference = builder.push(Expr::Name(name, List::default()));
        builder.columns.push(reference);
    }

    let mut objective = builder.push(Expr::Number(mps.constant));
    for (column, &cost) in mps.cost.iter().enumerate().filter(|(_, cost)| **cost != 0.0) {
        objective = builder.add(objective, cost, &[column]);
    }
    for &(first, second, value) in &mps.quadratic {
        objective = builder.add(objective, value, &[first, second]);
    }
    let name = builder.syntax.symbols.fresh("objective");
    builder.declare(name, Kind::Objective { maximize: mps.maximize }, Some(objective))?;

    let mut bodies = vec![builder.push(Expr::Number(0.0)); mps.row_names.len()];
    for &(row, column, value) in &mps.matrix {
        bodies[row] = builder.add(bodies[row], value, &[column]);
    }
    for (row, name) in mps.row_names.iter().enumerate() {
        // A row may have the name of a column.
        let name = builder.syntax.symbols.fresh(name);
        let [lower, upper] =
            [mps.row_lower[row], mps.row_upper[row]].map(|side| Some(builder.push(Expr::Number(side))));
        builder.declare(name, Kind::Constraint { lower, upper }, Some(bodies[row]))?;
    }
    Ok(builder.syntax)
}
