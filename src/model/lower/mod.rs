//! Lowers a syntax tree and its bound arrays to a program.
//!
//! An expression is lowered once for all the points of a [`Frame`], so the work follows the text and not the sizes.
//! Sets and parameters are evaluated on first use, in bulk, by the same interpreter that runs programs.

mod bind;
mod commands;
mod constraints;
mod explain;
mod expression;
mod finish;
mod frame;
mod given;
mod group;
mod limits;
mod linear;
mod nest;
mod objective;
mod padding;
mod piecewise;
mod reduce;
mod reference;
mod sets;
mod sparse_by_dense;
mod state;
mod values;
mod variables;

use std::collections::BTreeMap;
use std::ops::Range;

pub use self::explain::{MAX_CAUSE_DEPTH, Quantity};
pub use self::expression::{apply, not};
pub use self::finish::{finish, of_inputs};
use self::frame::{Frame, Variables};
pub use self::frame::{Grid, IndexMap, submit, substitute_point};
pub use self::group::{Pieces, terms_of, write_rows};
pub use self::limits::{MAX_POINTS, MAX_PRODUCT_POINTS, require_points, require_room};
pub use self::objective::terms_of_sums;
pub use self::piecewise::piecewise_linear;
pub use self::reduce::{MAX_UNROLLED, combine, fold_in_pairs};
use self::state::Lowering;
pub use self::state::StagedSum;
pub use self::variables::Concatenation;
use super::binding::ParameterLayout;
use super::fault::{Fault, Outcome, Span, fault};
use super::names::Names;
use super::syntax::Syntax;
use crate::data::Data;
use crate::program::{ArrayId, Program, Source};

pub struct Lowered {
    pub program: Program,
    pub maximize: bool,
    pub names: Names,
    pub inputs: Vec<(ArrayId, ParameterLayout)>,
    pub skipped_check: bool,
    pub unstarted: Vec<Range<usize>>,
}

/// The declarations numbered in `inputs` must be bound. They stay arrays that can be replaced.
pub fn lower(syntax: &Syntax, bindings: &BTreeMap<usize, Data>, inputs: &[usize]) -> Outcome<Lowered> {
    let mut lowering = Lowering::new(syntax, bindings);
    for &input in inputs {
        lowering.states[input].is_input = true;
        lowering.states[input].may_be_nan = true;
    }
    lowering.prepare()?;
    lowering.program(inputs)
}

/// What is not finite at `x`, if anything is.
pub fn explain(
    syntax: &Syntax,
    bindings: &BTreeMap<usize, Data>,
    x: &[f64],
    quantity: Quantity,
) -> Outcome<Option<Box<Fault>>> {
    let mut lowering = Lowering::new(syntax, bindings);
    lowering.states.iter_mut().for_each(|state| state.may_be_nan = true);
    lowering.prepare()?;
    lowering.explain(x, quantity)
}

impl Lowering<'_> {
    /// Applies the data, then the commands.
    fn prepare(&mut self) -> Outcome<()> {
        self.syntax.require_named_files()?;
        self.read_set_data()?;
        self.infer_sizes()?;
        let frame = Frame::reading(Variables::Starts);
        self.run(&self.syntax.commands, &frame)?;
        // Bound data that does not fit is a mistake even where the model never uses it.
        for (entity, declaration) in self.syntax.declarations.iter().enumerate() {
            if self.states[entity].binding.is_some() {
                self.stored(entity, declaration.span)?;
            }
        }
        self.run(&self.syntax.checks, &frame)
    }

    fn program(mut self, inputs: &[usize]) -> Outcome<Lowered> {
        let (variables, count) = self.lay_out()?;
        let objective = self.objective()?;
        if count == 0 {
            return Err(fault(Span::default(), "the model has no variables"));
        }
        let unknowns = *self.unknowns.insert(self.graph.array(count, Source::Variable));
        let mut bounds = self.bounds()?;
        let unstarted = self.unstarted()?;
        let terms = self.terms(&objective)?;
        let (constraints, rows) = self.constraints(unknowns, &mut bounds)?;
        let inputs =
            inputs.iter().map(|&entity| Ok((self.states[entity].input.expect("it is bound"), self.layout(entity)?)));
        let inputs = inputs.collect::<Outcome<Vec<_>>>()?;

        let graph = self.graph;
        let variables::Bounds { lower, upper, start } = bounds;
        drop(self.states);
        let mut program = Program { graph, variables: unknowns, terms, lower, upper, start, constraints };
        finish::finish(&mut program, inputs.iter().map(|&(array, _)| array));
        let names = Names { symbols: self.syntax.symbols.clone(), variables, constraints: rows };
        Ok(Lowered {
            program,
            maximize: objective.maximize,
            names,
            inputs,
            skipped_check: self.skipped_check,
            unstarted,
        })
    }
}
