//! Lowers an `.nl` file to a program. Its terms are written out one by one, and are grouped by shape.

use std::sync::Arc;

use super::bounds::Presolved;
use super::expression::node_of;
use super::objective::terms;
use super::problem::Nl;
use crate::model::fault::{Outcome, Span, fault};
use crate::model::lower::{Lowered, finish, require_room, write_rows};
use crate::model::names::{Family, Names};
use crate::model::set::{Set, SetFactor};
use crate::model::syntax::Symbols;
use crate::program::{Affine, Constraints, Graph, Program, Source};

pub fn lower(nl: &Nl) -> Outcome<Lowered> {
    let len = nl.bounds.len();
    if len == 0 {
        return Err(fault(Span::default(), "the model has no variables"));
    }
    require_room(len.max(nl.rows.len()), Span::default())?;
    let Presolved { bounds, rows, .. } = Presolved::of(nl);
    let mut graph = Graph::default();
    let variables = graph.array(len, Source::Variable);
    let mut values: Vec<_> = (0..len).map(|variable| graph.load(variables, Affine::constant(variable))).collect();
    for function in &nl.defined {
        values.push(node_of(&mut graph, function, &values));
    }
    let terms = terms(&mut graph, nl, variables, &values);

    let ends = |graph: &mut Graph, intervals: &[[f64; 2]]| {
        [0, 1].map(|end| graph.known_array(Vec::from_iter(intervals.iter().map(|ends| ends[end])), Source::Constant))
    };
    let constraints = (!rows.is_empty()).then(|| {
        let bodies: Vec<_> = rows.iter().map(|&row| node_of(&mut graph, &nl.rows[row as usize], &values)).collect();
        let [lower, upper] = ends(&mut graph, &Vec::from_iter(rows.iter().map(|&row| nl.sides[row as usize])));
        let values = graph.array(rows.len(), Source::Variable);
        write_rows(&mut graph, &bodies, values, 0);
        Constraints { values, lower, upper }
    });
    let [lower, upper] = ends(&mut graph, &bounds);
    let start = graph.known_array(nl.full_start(), Source::Constant);
    let mut program = Program { graph, variables, terms, lower, upper, start, constraints };
    finish(&mut program, std::iter::empty());
    Ok(Lowered {
        program,
        maximize: nl.maximize,
        names: names(nl, rows),
        inputs: Vec::new(),
        skipped_check: false,
        unstarted: (0..len).filter(|&i| nl.start[i].is_nan()).map(|i| i..i + 1).collect(),
    })
}

/// The names of the `.col` and `.row` files, or else AMPL's own for a solver's variables and constraints.
fn names(nl: &Nl, rows: Vec<u32>) -> Names {
    let mut symbols = Symbols::default();
    let scalar = Arc::<Set>::default();
    let mut families = |names: &[String], generic: &str, len: usize, kept: Vec<u32>| {
        if names.is_empty() {
            let set = Arc::new(Set { factors: vec![SetFactor::Range { first: 1.0, step: 1.0, len }] });
            let kept = (kept.len() < len).then_some(kept);
            return vec![Family { name: symbols.fresh(generic), offset: 0, set, kept }];
        }
        let family = |(offset, entry): (usize, u32)| Family {
            name: symbols.fresh(&names[entry as usize]),
            offset,
            set: scalar.clone(),
            kept: None,
        };
        kept.into_iter().enumerate().map(family).collect()
    };
    let variables = families(&nl.variable_names, "_svar", nl.bounds.len(), (0..nl.bounds.len() as u32).collect());
    let constraints = families(&nl.row_names, "_scon", nl.rows.len(), rows);
    Names { symbols, variables, constraints }
}
