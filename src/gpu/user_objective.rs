//! Objectives that users write in WGSL. A mistake in one is reported at the user's own line.
//!
//! The user's text goes into the shader unchanged. Every name of ours that is not part of the contract gets a prefix,
//! so the user may call things what they like.

use std::iter::successors;

use naga::valid::{Capabilities, ValidationFlags, Validator};
use naga::{AddressSpace, Module, Span};
use rustc_hash::FxHashSet;

use super::float::Float;
use super::layout::{Store, ranges};
use super::library::{declared, is_in_name, words};
use super::plan::{Command, Plan, Planner};
use super::shader::Target;
use super::tile::Tile;
use super::windows::{Footprint, Windows};
use crate::error::{Error, ErrorKind, Result};
use crate::program::{FullReduction, Graph, Routine, Source, Unary};

/// The names of ours that the user's code sees, besides the functions of [`functions`].
const CONTRACT: [&str; 5] = ["real", "Term", "N", "x", "data"];
/// A guess at the work of a call, in additions.
const TERM_COST: usize = 1000;
const PREFIX: &str = "boxmin_";

/// Checks that `source` is a valid objective in both precisions.
pub fn check_wgsl(source: &str) -> Result<()> {
    // Any size will do that leaves constants such as `N - 2` in range.
    const LEN: usize = 1 << 12;
    [Float::F32, Float::F64].into_iter().try_for_each(|float| plan(source, &[], LEN, Target::portable(float)).map(drop))
}

/// The plan for the vectors `[x, gradient]`, whose one result is the objective.
pub fn plan(source: &str, data: &[f64], len: usize, target: Target) -> Result<Plan> {
    let mut graph = Graph::default();
    let [x, gradient, scalars, results] = [len, len, 0, 1].map(|len| graph.array(len, Source::Variable));
    let data = graph.known_array(if data.is_empty() { vec![0.0] } else { data.to_vec() }, Source::Constant);
    let reduction = FullReduction::sum(graph.constant(0.0), results, 0);
    let routine = Routine { graph: graph.clone(), stages: Vec::new(), vectors: vec![x, gradient], scalars, results };
    let mut planner = Planner::new(graph, &routine, target);
    let Plan { graph, layout, .. } = &mut planner.plan;
    [x, data].into_iter().try_for_each(|array| layout.place(graph, Store::Array(array)))?;

    let mut tiles = Vec::new();
    let mut visits = Vec::new();
    for rows in ranges(len, target.page_len()) {
        let footprints = [(x, 0..len), (data, 0..graph.len(data)), (gradient, rows.clone())]
            .map(|(array, entries)| Footprint { store: Store::Array(array), entries, written: array == gradient });
        let windows = Windows::open(layout, &footprints, target.bindings - 1).ok_or_else(|| {
            Error::device("the variables and data of a WGSL objective are more than the GPU can bind at once")
        })?;
        let [x, data, gradient] = [x, data, gradient].map(|array| windows.name(Store::Array(array)));
        visits.push(format!(
            "const N = {len}u;\nconst FIRST_ROW = {}u;\n\
             fn x(j: u32) -> real {{ return {x}(j); }}\n\
             fn data(j: u32) -> real {{ return {data}(j); }}\n\
             fn set_gradient(i: u32, entry: real) {{ set_{gradient}(i, entry); }}\n{}{}",
            rows.start,
            functions(source),
            include_str!("../../shaders/user_term.wgsl"),
        ));
        tiles.push(Tile { row_count: rows.len(), ranges: vec![rows], windows });
    }
    planner.dispatch_tiles("term", &tiles, &visits, &[reduction], TERM_COST)?;
    for command in &mut planner.plan.commands {
        if let Command::Dispatch { shader, .. } = command {
            let (directives, ours) = shader.source.split_at(target.float.directives().len());
            shader.source = [directives, source, "\n", &with_private_names(ours)].concat();
            shader.loops_end = false;
            Checker { source, start: target.float.directives().len(), float: target.float }.check(&shader.source)?;
        }
    }
    Ok(planner.finish())
}

/// Puts our functions in the place of WGSL's, which do not exist in f64. A definition by the user takes precedence.
fn functions(source: &str) -> String {
    let unary = Unary::FUNCTIONS.iter().filter(|(_, operation)| operation.cost() > Unary::Sqrt.cost());
    let unary = unary.filter(|(_, operation)| !matches!(operation, Unary::Special(_)));
    let unary = unary.map(|&(name, _)| (name, "a: real", "a"));
    let binary = ["pow", "atan2"].map(|name| (name, "a: real, b: real", "a, b"));
    let words: Vec<_> = words(source).collect();
    let is_defined = |name| words.windows(2).any(|pair| pair == ["fn", name]);
    // Indented, so that they keep their names.
    (unary.chain(binary).filter(|&(name, ..)| !is_defined(name)))
        .map(|(name, inputs, arguments)| {
            format!(" fn {name}({inputs}) -> real {{ return real_{name}({arguments}); }}\n")
        })
        .collect()
}

/// Renames whatever `code` declares at the start of a line, but for the contract.
fn with_private_names(code: &str) -> String {
    let private: FxHashSet<_> = code.lines().filter_map(declared).filter(|name| !CONTRACT.contains(name)).collect();
    let rename = |piece: &str| match private.contains(piece.trim_end_matches(|letter| !is_in_name(letter))) {
        true => format!("{PREFIX}{piece}"),
        false => piece.into(),
    };
    code.split_inclusive(|letter| !is_in_name(letter)).map(rename).collect()
}

/// Validates a shader that has the user's `source` at byte `start`.
struct Checker<'a> {
    source: &'a str,
    start: usize,
    float: Float,
}

impl Checker<'_> {
    fn check(&self, shader: &str) -> Result<()> {
        let module = naga::front::wgsl::parse_str(shader)
            .map_err(|error| self.error(error.message(), error.labels().find_map(|(span, _)| self.offset(span))))?;
        let capabilities =
            Capabilities::default() | Capabilities::FLOAT64 | Capabilities::SHADER_INT64 | Capabilities::SUBGROUP;
        Validator::new(ValidationFlags::all(), capabilities).validate(&module).map_err(|error| {
            // The last cause and the last span are the most exact.
            let causes = successors(Some(error.as_inner() as &dyn std::error::Error), |error| error.source());
            let message = causes.last().map_or_else(String::new, ToString::to_string);
            self.error(&message, error.spans().filter_map(|&(span, _)| self.offset(span)).last())
        })?;
        self.check_contract(&module)
    }

    /// Refuses what is valid WGSL, but could not run as an objective.
    fn check_contract(&self, module: &Module) -> Result<()> {
        if module.entry_points.len() > 1 {
            return Err(self.error("it may have no entry point", None));
        }
        for (handle, variable) in module.global_variables.iter() {
            let offset = self.offset(module.global_variables.get_span(handle));
            if offset.is_some() && variable.space != AddressSpace::Private {
                return Err(self.error("an objective reads only `x(j)` and `data(j)`, and shares no memory", offset));
            }
        }
        Ok(())
    }

    /// Where a span starts in the user's text, if it does.
    fn offset(&self, span: Span) -> Option<usize> {
        span.to_range()?.start.checked_sub(self.start).filter(|&offset| offset < self.source.len())
    }

    fn error(&self, message: &str, offset: Option<usize>) -> Error {
        let precision = if self.float == Float::F64 { " with `real` as f64" } else { "" };
        let message = message.replace(PREFIX, "");
        let text = match offset.and_then(|offset| self.source.get(..offset)) {
            Some(before) => {
                let number = before.split('\n').count();
                let column = 1 + before.chars().rev().take_while(|&letter| letter != '\n').count();
                let line = self.source.lines().nth(number - 1).unwrap_or_default().trim();
                format!("WGSL{precision}, line {number}, column {column}: {message}\n    {line}")
            }
            None => format!("the WGSL must be whole, and define `fn term(i: u32) -> Term`{precision}: {message}"),
        };
        Error::new(ErrorKind::Model, text)
    }
}
