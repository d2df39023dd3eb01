//! The points at which an expression is lowered all at once, and the passage between expressions and arrays.

use crate::cpu;
use crate::indices::{Blocks, Indices};
use crate::model::set::MAX_WHOLE;
use crate::model::syntax::Symbol;
use crate::program::{Access, Affine, ArrayId, Graph, MAX_AXES, Node, NodeId, Output, Source, Stage, for_each_point};
use crate::values::SharedValues;

pub type Point = [usize; MAX_AXES];

/// The value of [`Frame::unroll`] that writes out every reduction.
pub const UNROLL_ALL: usize = usize::MAX;

/// What the name of a variable stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Variables {
    #[default]
    Refused,
    Starts,
    Unknowns,
}

/// A dense domain, with each dummy as an expression over it. With no axes it is one point, where everything folds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Frame {
    /// Each is at least 2.
    pub extents: Vec<usize>,
    pub dummies: Vec<(Symbol, NodeId)>,
    /// Where this is 0 the value is not used, so a subscript may be out of range there.
    pub mask: Option<NodeId>,
    /// The same for a condition on inputs or variables. Subscripts must be in range even where it is 0.
    pub dynamic_mask: Option<NodeId>,
    pub variables: Variables,
    /// Reductions of up to this many terms are written out, as well as the shortest.
    pub unroll: usize,
    /// How many small reductions around this one are written out.
    pub unrolled: usize,
}

impl Frame {
    pub fn reading(variables: Variables) -> Self {
        Self { variables, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.extents.iter().product()
    }

    pub fn dummy(&self, name: Symbol) -> Option<NodeId> {
        self.dummies.iter().rfind(|(dummy, _)| *dummy == name).map(|&(_, value)| value)
    }

    /// Adds an axis, and returns its coordinate.
    pub fn add_axis(&mut self, extent: usize) -> Affine {
        if extent == 1 {
            return Affine::default();
        }
        self.extents.push(extent);
        Affine::axis(self.extents.len() - 1)
    }

    /// The points that differ along the axes whose bits are set.
    pub fn grid(&self, axes: u8) -> Grid {
        Grid::along(&self.extents, axes)
    }

    pub fn grid_of(&self, graph: &Graph, nodes: &[NodeId]) -> Grid {
        self.grid(nodes.iter().fold(0, |axes, &node| axes | graph.axes(node)))
    }

    pub fn whole(&self) -> Grid {
        Grid::new(self.extents.clone())
    }

    pub fn mask_axes(&self, graph: &Graph) -> u8 {
        self.mask.map_or(0, |mask| graph.axes(mask))
    }

    /// Notes that values are used only where `condition` holds.
    pub fn narrow(&mut self, graph: &mut Graph, condition: NodeId) {
        let known = if graph.source(condition) == Source::Constant { &mut self.mask } else { &mut self.dynamic_mask };
        *known = Some(known.map_or(condition, |earlier| graph.only_if(earlier, condition)));
    }

    /// The frame of the first `rank` axes, with the others set to `point`.
    pub fn at_point(&self, graph: &mut Graph, rank: usize, point: &Point) -> Self {
        let dummies =
            self.dummies.iter().map(|&(name, node)| (name, substitute_point(graph, node, rank, point))).collect();
        let mask = self.mask.filter(|_| rank > 0).map(|mask| substitute_point(graph, mask, rank, point));
        let dynamic_mask = self.dynamic_mask.map(|dynamic_mask| substitute_point(graph, dynamic_mask, rank, point));
        Self { extents: self.extents[..rank].to_vec(), dummies, mask, dynamic_mask, ..*self }
    }

    /// The first point that the mask lets through and `test` accepts. `test` depends only on `axes`.
    pub fn find(&self, graph: &mut Graph, axes: u8, mut test: impl FnMut(&Point) -> bool) -> Option<Point> {
        let mask = self.mask.map(|mask| Column::of(graph, self, mask));
        let mut points = self.grid(axes | self.mask_axes(graph)).points();
        points.find(|point| test(point) && mask.as_ref().is_none_or(|mask| mask.at(point) != 0.0))
    }
}

/// `node` with the axes from `rank` on set to `point`.
pub fn substitute_point(graph: &mut Graph, node: NodeId, rank: usize, point: &Point) -> NodeId {
    if graph.axes(node) >> rank == 0 {
        return node;
    }
    let axes: [_; MAX_AXES] =
        std::array::from_fn(|axis| if axis < rank { Affine::axis(axis) } else { Affine::constant(point[axis]) });
    graph.substitute(node, &axes).expect("a constant coordinate makes no stride larger")
}

/// Some axes of a frame. The others have extent 1.
#[derive(Clone, Debug)]
pub struct Grid {
    pub extents: Vec<usize>,
    /// The number of a point.
    pub at: Affine,
}

impl Grid {
    pub fn new(extents: Vec<usize>) -> Self {
        Self { at: Affine::row_major(&extents), extents }
    }

    /// The points of a domain that differ along the axes whose bits are set.
    pub fn along(extents: &[usize], axes: u8) -> Self {
        let extent = |(axis, &extent): (usize, &usize)| if axes >> axis & 1 == 1 { extent } else { 1 };
        Self::new(extents.iter().enumerate().map(extent).collect())
    }

    pub fn len(&self) -> usize {
        self.extents.iter().product()
    }

    pub fn number(&self, point: &Point) -> usize {
        self.at.at(point) as usize
    }

    pub fn point(&self, mut number: usize) -> Point {
        let mut point = Point::default();
        for (axis, &extent) in self.extents.iter().enumerate().skip(1).rev() {
            point[axis] = number % extent;
            number /= extent;
        }
        point[0] = number;
        point
    }

    pub fn points(&self) -> impl Iterator<Item = Point> + use<> {
        let extents = self.extents.clone();
        std::iter::successors(Some(Point::default()), move |&(mut point)| {
            let axis = (0..extents.len()).rfind(|&axis| point[axis] + 1 < extents[axis])?;
            point[axis] += 1;
            point[axis + 1..].fill(0);
            Some(point)
        })
    }

    /// The affine map that takes each point to its `value`, if there is one.
    pub fn fit(&self, value: impl Fn(usize) -> f64) -> Option<Affine> {
        let first = value(0);
        let mut map = Affine { offset: first.clamp(-MAX_WHOLE, MAX_WHOLE) as i64, ..Affine::default() };
        for axis in (0..self.extents.len()).filter(|&axis| self.extents[axis] > 1) {
            map.strides[axis] = (value(self.at.strides[axis] as usize) - first) as i32;
        }
        if let &[len] = &self.extents[..] {
            let stride = i64::from(map.strides[0]);
            return (0..len).all(|number| (map.offset + stride * number as i64) as f64 == value(number)).then_some(map);
        }
        self.points().enumerate().all(|(number, point)| map.at(&point) as f64 == value(number)).then_some(map)
    }

    /// The expression that has one of `values` at each point.
    pub fn lift(&self, graph: &mut Graph, values: Vec<f64>) -> NodeId {
        if values.iter().all(|value| value.to_bits() == values[0].to_bits()) {
            return graph.constant(values[0]);
        }
        match self.fit(|number| values[number]) {
            Some(map) => graph.build(Node::Index(map)),
            None => {
                let array = graph.known_array(values, Source::Constant);
                graph.load(array, self.at)
            }
        }
    }

    /// The same for the `entries` of `values`, which are not copied unless the program reads them.
    pub fn lift_entries(&self, graph: &mut Graph, values: Vec<f64>, entries: Indices) -> NodeId {
        let value = |number| values[entries.get(number) as usize];
        if values.iter().all(|other| other.to_bits() == values[0].to_bits()) || self.fit(value).is_some() {
            return self.lift(graph, entries.gather(|entry| values[entry as usize]));
        }
        let source = graph.known_array(values, Source::Constant);
        let array = graph.gathered_array(source, entries);
        graph.load(array, self.at)
    }

    /// The value at each point of an expression that reads only known arrays, and depends on no other axes.
    pub fn tabulate(&self, graph: &mut Graph, node: NodeId) -> SharedValues {
        match graph.node(node) {
            Node::Constant(bits) => return vec![f64::from_bits(bits); self.len()].into(),
            Node::Load(Access { array, table: None, at }) if at == self.at && graph.len(array) == self.len() => {
                if let Some(values) = graph.values(array) {
                    return values.clone();
                }
            }
            _ => {}
        }
        let array = graph.array(self.len(), Source::Constant);
        self.write(graph, &[], node, array, 0);
        graph.take_values(array).expect("a constant is evaluated at once")
    }

    /// The array of `value` at each point, summed over some more axes that follow the grid's.
    pub fn store(&self, graph: &mut Graph, summed: &[usize], value: NodeId) -> ArrayId {
        let array = graph.array(self.len(), graph.source(value));
        self.write(graph, summed, value, array, 0);
        array
    }

    /// The same, into part of an array.
    pub fn write(&self, graph: &mut Graph, summed: &[usize], value: NodeId, array: ArrayId, offset: usize) {
        let (extents, value) = squeeze(graph, &[&self.extents, summed].concat(), value);
        let rank = self.extents.iter().filter(|&&extent| extent > 1).count();
        let output = Output::set(value, array, Affine::row_major(&extents[..rank]).shifted(offset as i64));
        submit(graph, vec![Stage::folding(&extents, extents.len() - rank, output)]);
    }
}

/// A domain without its axes of extent 1, and `value` over it.
fn squeeze(graph: &mut Graph, extents: &[usize], value: NodeId) -> (Vec<usize>, NodeId) {
    let mut kept = Frame::default();
    let axes: Vec<_> = extents.iter().map(|&extent| kept.add_axis(extent)).collect();
    if kept.extents == extents[..kept.extents.len()] {
        return (kept.extents, value);
    }
    (kept.extents, graph.substitute(value, &axes).expect("dropping an axis makes no stride larger"))
}

/// Runs the stages that fill a constant array now, and leaves any others in the graph.
pub fn submit(graph: &mut Graph, stages: Vec<Stage>) {
    if stages.iter().flat_map(Stage::arrays_written).all(|array| graph.array_source(array) == Source::Constant) {
        cpu::evaluate(graph, &stages);
    } else {
        graph.stages.extend(stages);
    }
}

/// The values of a constant expression over a frame.
pub struct Column {
    pub grid: Grid,
    pub values: SharedValues,
}

impl Column {
    pub fn of(graph: &mut Graph, frame: &Frame, node: NodeId) -> Self {
        let grid = frame.grid(graph.axes(node));
        Self { values: grid.tabulate(graph, node), grid }
    }

    pub fn at(&self, point: &Point) -> f64 {
        self.values[self.grid.number(point)]
    }
}

/// A position in an array for each point: `at`, or `table[at]`.
#[derive(Clone, Default)]
pub struct IndexMap {
    pub table: Option<Indices>,
    pub at: Affine,
}

impl IndexMap {
    /// From one position for each point of a grid. Regular ones need no table.
    pub fn of(grid: &Grid, positions: impl Into<Indices>) -> Self {
        let positions = positions.into();
        match grid.fit(|number| positions.get(number).into()) {
            Some(at) => Self { table: None, at },
            None => Self { table: Some(positions), at: grid.at },
        }
    }

    pub fn position(&self, point: &Point) -> usize {
        let at = self.at.at(point) as usize;
        self.table.as_ref().map_or(at, |table| table.entries()[at] as usize)
    }

    /// The position in a product, from one in its leading factors and one in a last factor of length `len`.
    pub fn then(self, frame: &Frame, len: usize, last: Self) -> Self {
        if self.table.is_none() && self.at == Affine::default() {
            return last;
        }
        if let (None, None, Some(at)) = (&self.table, &last.table, last.at.plus_multiple(len as i64, self.at)) {
            return Self { table: None, at };
        }
        let grid = frame.grid(self.at.axes() | last.at.axes());
        if let Some(blocks) = self.blocks(&grid, [len, 1], &last).or_else(|| last.blocks(&grid, [1, len], &self)) {
            return Self::of(&grid, blocks);
        }
        let mut positions = Vec::with_capacity(grid.len());
        for_each_point(&grid.extents, |point| {
            positions.push((self.position(point) * len + last.position(point)) as u32)
        });
        Self::of(&grid, positions)
    }

    /// The weighted sum with another map over a grid of two axes, if this is a table along the first, and the other
    /// rises evenly along the second.
    fn blocks(&self, grid: &Grid, weights: [usize; 2], other: &Self) -> Option<Indices> {
        let &[count, len] = &grid.extents[..] else { return None };
        let table = self.table.as_ref().filter(|table| self.at == Affine::axis(0) && table.len() == count)?;
        let stride =
            u32::try_from(other.at.strides[1]).ok().filter(|_| other.table.is_none() && other.at.axes() == 0b10)?;
        let [own_weight, weight] = weights.map(|weight| weight as u32);
        let firsts = table.map(|position| position * own_weight + other.at.offset as u32 * weight);
        Some(Indices::Blocks(Blocks::new(firsts, len, stride * weight)))
    }

    pub fn load(self, graph: &mut Graph, array: ArrayId, offset: usize) -> NodeId {
        match self.table {
            None => graph.load(array, self.at.shifted(offset as i64)),
            Some(table) => graph.load_through(array, table.shifted(offset as u32), self.at),
        }
    }
}
