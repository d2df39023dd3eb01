//! Makes the program of an array model, or the values of one of its arrays.

use std::collections::BTreeMap;
use std::sync::Arc;

use pulp::Arch;

use super::lowering::Lowering;
use super::model::{ArrayModel, Bounded};
use super::reshape::Value;
use crate::cpu::{Argument, CpuRoutine, Workers};
use crate::data::Data;
use crate::model::binding::ParameterLayout;
use crate::model::fault::{Outcome, Span, data_fault, fault};
use crate::model::lower::{Concatenation, Grid, Lowered, finish, require_room, terms_of_sums};
use crate::model::names::{Family, Names};
use crate::model::set::{Set, SetFactor};
use crate::model::syntax::Symbols;
use crate::program::{ArrayId, Constraints, Graph, Program, Routine, Source};

/// Subscripts count from 0.
fn set_of(shape: &[usize]) -> Arc<Set> {
    Arc::new(Set { factors: shape.iter().map(|&len| SetFactor::Range { first: 0.0, step: 1.0, len }).collect() })
}

fn layout(shape: &[usize]) -> ParameterLayout {
    ParameterLayout { domain: set_of(shape), matrix: None }
}

/// Lowers some `roots`, for so many variables. The parameters numbered in `inputs` stay arrays that can be replaced.
pub(super) fn lower_roots<'a>(
    model: &'a ArrayModel,
    bindings: &BTreeMap<usize, Data>,
    inputs: &[usize],
    variable_count: usize,
    roots: &[usize],
) -> Outcome<Lowering<'a>> {
    require_room(variable_count, Span::default())?;
    let mut graph = Graph::default();
    let variables = graph.array(variable_count, Source::Variable);
    let mut parameters = Vec::new();
    for (number, (name, shape)) in model.parameters.iter().enumerate() {
        let fitted = bindings.get(&number).ok_or_else(|| format!("`{name}` has no value"));
        let values = fitted.and_then(|binding| layout(shape).fit(name, binding));
        let source = if inputs.contains(&number) { Source::Input } else { Source::Constant };
        parameters.push(graph.known_array(values.map_err(|message| data_fault(Span::default(), message))?, source));
    }
    let mut lowering = Lowering::new(&model.operations, graph, variables, parameters);
    lowering.run(roots)?;
    Ok(lowering)
}

pub fn lower(model: &ArrayModel, bindings: &BTreeMap<usize, Data>, inputs: &[usize]) -> Outcome<Lowered> {
    let starts: Vec<_> = model.variables.iter().map(|variable| variable.start).collect();
    let bounded = starts.iter().chain(&model.constraints);
    let roots: Vec<_> =
        bounded.flat_map(|own| [own.values, own.sides[0], own.sides[1]]).chain([model.objective]).collect();
    let mut lowering = lower_roots(model, bindings, inputs, model.variable_count(), &roots)?;
    let one = lowering.graph.constant(1.0);
    let objective = lowering.value(model.objective).node;
    let terms = terms_of_sums(&mut lowering.graph, &lowering.sums.whole, one, objective);
    let start = concatenated(&mut lowering, starts.iter().map(|start| start.values))?;
    let [lower, upper] = sides(&mut lowering, &starts)?;
    let constraints = (!model.constraints.is_empty()).then(|| rows(&mut lowering, &model.constraints)).transpose()?;

    let Lowering { graph, variables, parameters, .. } = lowering;
    let inputs: Vec<_> = inputs.iter().map(|&input| (parameters[input], layout(&model.parameters[input].1))).collect();
    let mut program = Program { graph, variables, terms, lower, upper, start, constraints };
    finish(&mut program, inputs.iter().map(|&(array, _)| array));
    Ok(Lowered { program, maximize: false, names: names(model), inputs, skipped_check: false, unstarted: Vec::new() })
}

/// Arrays that do not depend on the variables, end to end.
fn concatenated(lowering: &mut Lowering, arrays: impl Iterator<Item = usize>) -> Outcome<ArrayId> {
    let mut parts = Concatenation::default();
    for Value { domain, node } in arrays.map(|array| lowering.value(array)) {
        if lowering.graph.source(node) == Source::Variable {
            return Err(fault(Span::default(), "a bound or a start cannot depend on a variable"));
        }
        parts.push(Grid::new(domain), node);
    }
    Ok(parts.finish(&mut lowering.graph))
}

fn sides(lowering: &mut Lowering, arrays: &[Bounded]) -> Outcome<[ArrayId; 2]> {
    let mut side = |side: usize| concatenated(lowering, arrays.iter().map(|array| array.sides[side]));
    Ok([side(0)?, side(1)?])
}

fn rows(lowering: &mut Lowering, constraints: &[Bounded]) -> Outcome<Constraints> {
    let blocks: Vec<_> = constraints.iter().map(|constraint| lowering.value(constraint.values)).collect();
    let count = blocks.iter().map(Value::len).sum();
    require_room(count, Span::default())?;
    let values = lowering.graph.array(count, Source::Variable);
    let mut offset = 0;
    for block in blocks {
        Grid::new(block.domain.clone()).write(&mut lowering.graph, &[], block.node, values, offset);
        offset += block.len();
    }
    let [lower, upper] = sides(lowering, constraints)?;
    Ok(Constraints { values, lower, upper })
}

fn names(model: &ArrayModel) -> Names {
    let mut symbols = Symbols::default();
    let mut families = |arrays: Vec<(String, usize)>| {
        let mut next = 0;
        let family = |(name, array): (String, usize)| {
            let operation = &model.operations[array];
            let offset = next;
            next += operation.len();
            Family { name: symbols.intern(&name), offset, set: set_of(&operation.shape), kept: None }
        };
        arrays.into_iter().map(family).collect()
    };
    let variables = families(model.variables.iter().map(|own| (own.name.clone(), own.start.values)).collect());
    let numbered = model.constraints.iter().enumerate();
    let constraints = families(numbered.map(|(number, own)| (format!("constraints[{number}]"), own.values)).collect());
    Names { symbols, variables, constraints }
}

/// The entries of the model's last array at `x`, from the same kernels that a solve would run.
pub fn evaluate(model: &ArrayModel, bindings: &BTreeMap<usize, Data>, x: &[f64]) -> Outcome<Vec<f64>> {
    let root =
        model.operations.len().checked_sub(1).ok_or_else(|| fault(Span::default(), "the model has no arrays"))?;
    let mut lowering = lower_roots(model, bindings, &[], x.len(), &[root])?;
    let Value { domain, node } = lowering.value(root);
    let grid = Grid::new(domain);
    require_room(grid.len(), Span::default())?;
    let graph = &mut lowering.graph;
    let output = graph.array(grid.len(), Source::Variable);
    grid.write(graph, &[], node, output, 0);
    let stages = graph.prune(&graph.stages, &mut [output].into_iter().collect());
    let workers = Workers::new(None);
    let mut values = vec![0.0; grid.len()];
    let routine = Routine::on_vectors(lowering.graph, stages, vec![lowering.variables, output]);
    let mut routine = CpuRoutine::new(&routine).map_err(|error| data_fault(Span::default(), error.to_string()))?;
    routine.run([Argument::Read(x), Argument::Write(&mut values)], &[], &mut [], (Arch::new(), workers));
    Ok(values)
}
