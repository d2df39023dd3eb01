//! The levels of a multigrid on a GPU: a buffer for each field, and a shader for each kind of pass.

use std::cell::RefCell;
use std::collections::hash_map::Entry;
use std::ops::{Add, Div, Mul, Sub};

use rustc_hash::FxHashMap;
use wgpu::Buffer;

use super::device::Pipeline;
use super::shader::{Shader, Target, WORKGROUP};
use super::stream::{Parameters, Span, Stream};
use crate::backend::{At, Cell, Field, Formula, Level, LevelPass, Number, Shape, Slices, Vector};
use crate::error::Result;

/// The work of a pass at one cell, in additions.
const CELL_COST: usize = 64;
/// The bytes that `Geometry` of `level.wgsl` takes, with its factor in either precision.
const GEOMETRY_BYTES: usize = 64;

/// What tells the shaders of passes apart.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kernel {
    Map(Field, Formula),
    Restrict,
    Prolong,
    Import,
    Export,
    Mark,
}

impl Kernel {
    /// The shader, and the fields that a map binds.
    pub fn shader(self, target: Target, axis_count: usize) -> (Shader, Vec<Field>) {
        let (name, visit, fields) = match self {
            Self::Map(to, formula) => {
                let printer = Printer { axis_count, fields: RefCell::new(vec![to]) };
                ("map", printer.visit(formula), printer.fields.into_inner())
            }
            Self::Restrict => ("restrict", include_str!("../../shaders/levels/restrict.wgsl").into(), Vec::new()),
            Self::Prolong => ("prolong", include_str!("../../shaders/levels/prolong.wgsl").into(), Vec::new()),
            Self::Import => ("import", include_str!("../../shaders/levels/import.wgsl").into(), Vec::new()),
            Self::Export => ("export", include_str!("../../shaders/levels/export.wgsl").into(), Vec::new()),
            Self::Mark => ("mark", include_str!("../../shaders/levels/mark.wgsl").into(), Vec::new()),
        };
        let kernel = [&visit, include_str!("../../shaders/levels/level.wgsl")].join("\n");
        (target.shader(format!("level {name}"), &kernel), fields)
    }
}

pub struct Levels {
    target: Target,
    levels: Vec<Level>,
    /// Each is made when it is first used.
    fields: [Option<Buffer>; Field::COUNT],
    pipelines: FxHashMap<Kernel, (Pipeline, Vec<Field>)>,
    /// By depth, slices and role. One cycle after another changes none of them, and so needs no submission.
    geometries: FxHashMap<(usize, Slices, Role), Parameters>,
}

/// The passes that share a geometry.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Role {
    Fine,
    Coarse,
    Import,
    Export,
}

impl Levels {
    /// Whether a vector and a field each fit one binding.
    pub fn fit(target: Target, shape: Shape) -> bool {
        let levels = Level::hierarchy(shape);
        levels[0].len() <= target.page_len() && field_bytes(&levels) <= target.page_bytes
    }

    pub fn new(target: Target, shape: Shape) -> Self {
        let levels = Level::hierarchy(shape);
        Self { target, levels, fields: <_>::default(), pipelines: <_>::default(), geometries: <_>::default() }
    }

    /// Puts a pass on the stream. `vectors` has the pages of each vector.
    pub fn run(&mut self, stream: &mut Stream, pass: LevelPass, vectors: &[Vec<Buffer>]) -> Result<()> {
        let mut field = |field| self.field(stream, field);
        let vector = |vector: Vector| vectors[vector.0][0].clone();
        let (kernel, (depth, slices, role), factor, mut buffers) = match pass {
            LevelPass::Map { depth, to, formula } => {
                (Kernel::Map(to, formula), (depth, Slices::ALL, Role::Fine), 0.0, Vec::new())
            }
            LevelPass::Restrict { depth, to, slices } => {
                (Kernel::Restrict, (depth, slices, Role::Coarse), 0.0, vec![field(Field::Scratch)?, field(to)?])
            }
            LevelPass::Prolong { depth } => {
                let buffers = vec![field(Field::Inverse)?, field(Field::Solution)?];
                (Kernel::Prolong, (depth, Slices::ALL, Role::Fine), 0.0, buffers)
            }
            LevelPass::Import { from, to, factor, slices } => {
                (Kernel::Import, (0, slices, Role::Import), factor, vec![vector(from), field(to)?])
            }
            LevelPass::Export { from, to, factor } => {
                (Kernel::Export, (0, Slices::ALL, Role::Export), factor, vec![field(from)?, vector(to)])
            }
            LevelPass::Mark { to, slices } => (Kernel::Mark, (0, slices, Role::Fine), 0.0, vec![vector(to)]),
        };
        if !self.pipelines.contains_key(&kernel) {
            let (shader, fields) = kernel.shader(self.target, self.levels[0].axis_count);
            self.pipelines.insert(kernel, (stream.compile(&shader)?, fields));
        }
        let (pipeline, fields) = self.pipelines[&kernel].clone();
        for field in fields {
            buffers.push(self.field(stream, field)?);
        }

        let level = self.levels[depth];
        let coarse = self.levels.get(depth + 1).copied().unwrap_or(level);
        let count = if role == Role::Coarse { coarse.len() } else { level.len() };
        let [[width, height, layers], [coarse_width, coarse_height, coarse_layers]] = [level.shape, coarse.shape];
        let numbers = [
            [width, height, layers, level.first],
            [coarse_width, coarse_height, coarse_layers, coarse.first],
            [slices.axis, slices.period, slices.phase, count],
        ];
        let numbers = numbers.map(|quad| quad.map(|number| number as u32));
        let bytes = [bytemuck::cast_slice(&numbers), self.target.float.encode([factor]).as_slice()].concat();
        let geometry = match self.geometries.entry((depth, slices, role)) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(Parameters::new(&stream.gpu, GEOMETRY_BYTES)?),
        };
        let bindings = [geometry.set(stream, &bytes)?].into_iter().chain(buffers.iter().map(Span::whole)).collect();
        stream.dispatch(&pipeline, bindings, count.div_ceil(WORKGROUP))?;
        stream.spend(CELL_COST * level.len())
    }

    fn field(&mut self, stream: &Stream, field: Field) -> Result<Buffer> {
        match &mut self.fields[field.number()] {
            Some(buffer) => Ok(buffer.clone()),
            empty => Ok(empty.insert(stream.gpu.storage(field_bytes(&self.levels))?).clone()),
        }
    }
}

fn field_bytes(levels: &[Level]) -> usize {
    levels[levels.len() - 1].end() * size_of::<f32>()
}

/// Prints a formula. The first of the fields is the one that it sets, and the others join as it reads them.
struct Printer {
    axis_count: usize,
    fields: RefCell<Vec<Field>>,
}

impl Printer {
    fn visit(&self, formula: Formula) -> String {
        let Expression(value) = formula.evaluate(self);
        let declare = |number: usize| {
            let access = if number == 0 { "read_write" } else { "read" };
            format!("@group(0) @binding({}) var<storage, {access}> field{number}: array<f32>;\n", number + 1)
        };
        let bindings: String = (0..self.fields.borrow().len()).map(declare).collect();
        format!(
            "{bindings}\nfn visit(cell: u32) {{\n    \
             let strides = vec3(1u, level.shape.x, level.shape.x * level.shape.y);\n    \
             let here = level.first + cell;\n    \
             field0[here] = {value};\n}}\n"
        )
    }
}

impl Cell for Printer {
    type Number = Expression;

    fn axis_count(&self) -> usize {
        self.axis_count
    }

    fn constant(&self, value: f32) -> Expression {
        Expression(format!("f32({:?})", f64::from(value)))
    }

    fn read(&self, field: Field, at: At) -> Expression {
        let mut fields = self.fields.borrow_mut();
        let number = fields.iter().position(|&other| other == field).unwrap_or_else(|| {
            fields.push(field);
            fields.len() - 1
        });
        Expression(match at {
            At::Here => format!("field{number}[here]"),
            At::Before(axis) => format!("field{number}[here - strides[{axis}]]"),
            At::After(axis) => format!("field{number}[here + strides[{axis}]]"),
        })
    }
}

/// WGSL of type f32.
struct Expression(String);

impl Number for Expression {
    fn if_above(self, other: Self, then: Self, otherwise: Self) -> Self {
        Self(format!("select({}, {}, {} > {})", otherwise.0, then.0, self.0, other.0))
    }
}

macro_rules! operators {
    ($($name:ident $method:ident $symbol:literal),*) => {$(
        impl $name for Expression {
            type Output = Self;

            fn $method(self, other: Self) -> Self {
                Self(format!("({} {} {})", self.0, $symbol, other.0))
            }
        }
    )*};
}

operators!(Add add "+", Sub sub "-", Mul mul "*", Div div "/");
