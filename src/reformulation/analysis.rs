//! Decides, entry by entry and with the data in hand, which kinks are convex and what takes their place.
//!
//! A sweep from the objective and the constraints toward the variables carries the monotonicity of each entry. It
//! also carries the variable that bounds a `max`, on through every `max` inside it, since a `max` over a set is
//! computed in pairs and needs only one.

use rustc_hash::{FxHashMap, FxHashSet};

use super::candidates::Candidates;
use super::dependence::{Kink, Monotonicity, monotone_operands};
use super::stages::{Point, Site, Stages};
use super::variables::{Line, Replacement, Variables};
use crate::bounds::Bounds;
use crate::model::Grid;
use crate::program::{Access, Affine, ArrayId, Fold, Node, NodeId, Program, Source, Stage, Unary, for_each_point};

/// The new constraint that ties an operand of a kink to the kink's first new variable.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Link {
    pub kink: Kink,
    pub variable: u32,
}

/// The links of one operand, each with the number of its entry, in order.
#[derive(PartialEq)]
pub struct LinkBlock {
    pub site: Site,
    pub links: Vec<(usize, Link)>,
}

pub struct Analysis {
    pub variables: Variables,
    /// What takes the place of each entry of each convex kink.
    pub replacements: FxHashMap<Site, Vec<Replacement>>,
    pub blocks: Vec<LinkBlock>,
}

/// How one entry of a node or of an array is used.
#[derive(Clone, Copy, Default)]
struct Use {
    /// That of the problem in its value.
    monotonicity: Monotonicity,
    /// A link that may yet be passed on to the entry's own operands.
    pending: Option<Link>,
}

struct Uses {
    grid: Grid,
    entries: Vec<Use>,
    /// The links that stay with this node.
    links: Vec<(usize, Link)>,
}

impl Uses {
    fn add(&mut self, point: &Point, monotonicity: Monotonicity) {
        self.entries[self.grid.number(point)].monotonicity |= monotonicity;
    }

    fn offer(&mut self, point: &Point, link: Link) {
        let entry = self.grid.number(point);
        if let Some(earlier) = self.entries[entry].pending.replace(link) {
            self.keep(entry, earlier);
        }
    }

    fn keep(&mut self, entry: usize, link: Link) {
        self.entries[entry].monotonicity |=
            if link.kink == Kink::Abs { Monotonicity::MIXED } else { link.kink.convex_under() };
        self.links.push((entry, link));
    }

    /// Takes the pending links that `passes` accepts, and keeps the others. An entry whose value is needed anyway
    /// passes none on, or a running maximum would make a number of links that is quadratic.
    fn take_pending(&mut self, mut passes: impl FnMut(&Point, Link) -> bool) -> Vec<(Point, Link)> {
        let mut passed = Vec::new();
        for (entry, point) in self.grid.points().enumerate() {
            let Some(link) = self.entries[entry].pending.take() else { continue };
            if self.entries[entry].monotonicity == Monotonicity::UNUSED && passes(&point, link) {
                passed.push((point, link));
            } else {
                self.keep(entry, link);
            }
        }
        passed
    }

    fn monotonicities(&self) -> impl Iterator<Item = (Point, Monotonicity)> {
        self.grid.points().zip(self.entries.iter().map(|entry| entry.monotonicity))
    }
}

struct Sweep<'a> {
    stages: &'a mut Stages,
    candidates: &'a Candidates,
    /// The arrays whose entries are each one value of a node, and no sum.
    copied: FxHashSet<ArrayId>,
    arrays: FxHashMap<ArrayId, Vec<Use>>,
    nodes: FxHashMap<Site, Uses>,
    analysis: Analysis,
}

impl Analysis {
    pub fn new(stages: &mut Stages, candidates: &Candidates, program: &Program, bounds: &Bounds) -> Self {
        let used = |monotonicity| Use { monotonicity, pending: None };
        let mut arrays = FxHashMap::from_iter([(stages.objective, vec![used(Monotonicity::INCREASING)])]);
        if let Some(rows) = program.constraints {
            let sides = Bounds::of_constraints(program);
            let row = |(lower, upper): (&f64, &f64)| {
                used(Monotonicity { rise_harms: upper.is_finite(), fall_harms: lower.is_finite() })
            };
            arrays.insert(rows.values, sides.lower.iter().zip(sides.upper.iter()).map(row).collect());
        }
        let analysis =
            Self { variables: Variables::new(bounds), replacements: FxHashMap::default(), blocks: Vec::new() };
        let copied = copied_arrays(&stages.list);
        let mut sweep = Sweep { stages, candidates, copied, arrays, nodes: FxHashMap::default(), analysis };
        for stage in (0..sweep.stages.list.len()).rev() {
            sweep.enter(stage);
            for node in sweep.stages.tape(stage).into_iter().rev() {
                sweep.visit(Site { stage, node });
            }
        }
        sweep.analysis
    }
}

impl Sweep<'_> {
    fn uses(&mut self, stage: usize, node: NodeId) -> &mut Uses {
        let site = Site { stage, node };
        self.nodes.entry(site).or_insert_with(|| {
            let grid = self.stages.grid(site);
            Uses { entries: vec![Use::default(); grid.len()], grid, links: Vec::new() }
        })
    }

    fn array(&mut self, array: ArrayId) -> &mut Vec<Use> {
        self.arrays.entry(array).or_insert_with(|| vec![Use::default(); self.stages.graph.len(array)])
    }

    /// Hands the uses of what a stage writes to the nodes that compute it.
    fn enter(&mut self, number: usize) {
        let stage = self.stages.list[number].clone();
        let starts = stage.fold.table().map(|table| self.stages.graph.entries(table).clone());
        let outputs = stage.outputs.iter().map(|output| (output.value, output.array, output.at));
        let sums = stage.reductions.iter().map(|sum| (sum.value, sum.array, Affine::constant(sum.index)));
        for (node, array, at) in outputs.chain(sums) {
            if !self.candidates.contains(Site { stage: number, node }) && !self.copied.contains(&array) {
                continue;
            }
            let Some(entries) = self.arrays.remove(&array) else { continue };
            let uses = self.uses(number, node);
            for_each_point(&stage.extents, |point| {
                let mut row = *point;
                if let Some(starts) = &starts {
                    row[0] = starts.partition_point(|&start| start as usize <= point[0]) - 1;
                }
                let entry = entries[at.at(&row) as usize];
                uses.add(point, entry.monotonicity);
                entry.pending.into_iter().for_each(|link| uses.offer(point, link));
            });
            self.arrays.insert(array, entries);
        }
    }

    fn visit(&mut self, site: Site) {
        let Some(mut uses) = self.nodes.remove(&site) else { return };
        let is_candidate = self.candidates.contains(site);
        let kink = Kink::of(&self.stages.graph, site.node).filter(|kink| {
            is_candidate && uses.entries.iter().all(|entry| kink.convex_under().contains(entry.monotonicity))
        });
        self.pass_links(site, kink, &mut uses);
        match (kink, self.stages.graph.node(site.node)) {
            (Some(kink), _) => self.replace(site, kink, &uses),
            (None, _) if !is_candidate => {}
            (None, Node::Load(access)) => {
                let position = self.positions(access);
                let entries = self.array(access.array);
                uses.monotonicities().for_each(|(point, own)| entries[position(&point)].monotonicity |= own);
            }
            (None, _) => self.pass_monotonicity(site, &uses),
        }
        self.finish_links(site, uses);
    }

    /// Passes links on through a kink of their own kind, a choice by data, or a read of what a node has stored.
    fn pass_links(&mut self, Site { stage, node }: Site, kink: Option<Kink>, uses: &mut Uses) {
        match self.stages.graph.node(node) {
            Node::Binary(_, a, b) if kink.is_some() => {
                for (point, link) in uses.take_pending(|_, link| Some(link.kink) == kink) {
                    self.uses(stage, a).offer(&point, link);
                    self.uses(stage, b).offer(&point, link);
                }
            }
            Node::Select(condition, a, b) if self.stages.graph.source(condition) != Source::Variable => {
                let condition = self.stages.data(stage, condition);
                for (point, link) in uses.take_pending(|_, _| true) {
                    self.uses(stage, if condition(&point) != 0.0 { a } else { b }).offer(&point, link);
                }
            }
            Node::Load(access) if self.copied.contains(&access.array) => {
                let position = self.positions(access);
                let entries = self.array(access.array);
                uses.take_pending(|point, link| {
                    let pending = &mut entries[position(point)].pending;
                    let is_free = pending.is_none();
                    pending.get_or_insert(link);
                    is_free
                });
            }
            _ => drop(uses.take_pending(|_, _| false)),
        }
    }

    /// For a monotone node, or a kink that stays. A solve cannot be trusted to press down on what lies behind the latter.
    fn pass_monotonicity(&mut self, Site { stage, node }: Site, uses: &Uses) {
        let Stages { graph, signs, .. } = &mut *self.stages;
        let unknown = graph.constant(f64::NAN);
        let operands = monotone_operands(graph, signs, node);
        let operands = operands.unwrap_or_else(|| graph.node(node).operands().map(|id| (id, unknown)).collect());
        for (operand, slope) in operands {
            if self.candidates.contains(Site { stage, node: operand }) {
                let slope = self.stages.data(stage, slope);
                let passed = self.uses(stage, operand);
                uses.monotonicities().for_each(|(point, own)| passed.add(&point, own.through(slope(&point))));
            }
        }
    }

    fn replace(&mut self, site: Site, kink: Kink, uses: &Uses) {
        let operands: Vec<_> = self.stages.graph.node(site.node).operands().collect();
        let lines = self.lines(site.stage, &operands);
        let mut replacements = Vec::with_capacity(uses.entries.len());
        for (point, monotonicity) in uses.monotonicities() {
            if monotonicity == Monotonicity::UNUSED {
                replacements.push(Replacement::Unused);
                continue;
            }
            let broken_line = lines.as_ref().and_then(|lines| {
                let (variable, lines) = lines(&point);
                self.analysis.variables.broken_line(kink, variable, lines)
            });
            replacements.push(broken_line.unwrap_or_else(|| self.link(site.stage, kink, &operands, &point)));
        }
        self.analysis.replacements.insert(site, replacements);
    }

    /// Gives one entry of a kink variables of its own, and links them to its operands.
    fn link(&mut self, stage: usize, kink: Kink, operands: &[NodeId], point: &Point) -> Replacement {
        let variables = &mut self.analysis.variables;
        if kink == Kink::Abs {
            let [variable, _] = [0.0; 2].map(|lower| variables.add(lower, f64::INFINITY));
            let uses = self.uses(stage, operands[0]);
            uses.keep(uses.grid.number(point), Link { kink, variable });
            return Replacement::Parts(variable);
        }
        let variable = variables.add(f64::NEG_INFINITY, f64::INFINITY);
        operands.iter().for_each(|&operand| self.uses(stage, operand).offer(point, Link { kink, variable }));
        Replacement::Bound(variable)
    }

    /// A link to data is a bound on its variable, and any other is a constraint.
    fn finish_links(&mut self, site: Site, Uses { grid, mut links, .. }: Uses) {
        if links.is_empty() {
            return;
        }
        if self.stages.graph.source(site.node) == Source::Variable {
            links.sort_by_key(|&(entry, _)| entry);
            self.analysis.blocks.push(LinkBlock { site, links });
            return;
        }
        let data = self.stages.data(site.stage, site.node);
        let Variables { lower, upper, .. } = &mut self.analysis.variables;
        for (entry, Link { kink, variable }) in links {
            let value = data(&grid.point(entry));
            let variable = variable as usize;
            if kink == Kink::Min {
                upper[variable] = upper[variable].min(value);
            } else {
                lower[variable] = lower[variable].max(value);
            }
        }
    }

    /// If a kink chooses between two lines in one variable: that variable and the lines, at each point.
    fn lines(&mut self, stage: usize, operands: &[NodeId]) -> Option<impl Fn(&Point) -> (usize, [Line; 2]) + use<>> {
        let graph = &mut self.stages.graph;
        let sides = match *operands {
            [a, b] => [a, b],
            _ => [operands[0], graph.unary(Unary::Negate, operands[0])],
        };
        let zero = graph.constant(0.0);
        let mut read = None;
        let mut lines = Vec::new();
        for side in sides {
            let mut slope = graph.constant(f64::from(graph.source(side) == Source::Variable));
            let mut node = side;
            while graph.source(node) == Source::Variable && !matches!(graph.node(node), Node::Load(_)) {
                let [(operand, factor)] = graph.linear_operands(node)?[..] else { return None };
                slope = graph.multiply(slope, factor);
                node = operand;
            }
            if graph.source(node) == Source::Variable && *read.get_or_insert(node) != node {
                return None;
            }
            let offset =
                graph.rewrite(&[side], |graph, id, new| if Some(id) == read { zero } else { graph.build(new) });
            lines.push([slope, offset[0]]);
        }
        let Node::Load(access) = graph.node(read?) else { return None };
        if access.array != self.stages.variables {
            return None;
        }
        let position = self.positions(access);
        let lines = [lines[0], lines[1]].map(|line| line.map(|node| self.stages.data(stage, node)));
        Some(move |point: &Point| {
            (
                position(point),
                lines.each_ref().map(|[slope, offset]| Line { slope: slope(point), offset: offset(point) }),
            )
        })
    }

    /// The entry that a load reads at each point.
    fn positions(&self, Access { table, at, .. }: Access) -> impl Fn(&Point) -> usize + use<> {
        let table = table.map(|table| self.stages.graph.entries(table).clone());
        move |point| table.as_ref().map_or(at.at(point) as usize, |table| table[at.at(point) as usize] as usize)
    }
}

fn copied_arrays(stages: &[Stage]) -> FxHashSet<ArrayId> {
    let mut arrays: FxHashSet<_> = stages.iter().flat_map(Stage::arrays_written).collect();
    for stage in stages {
        let outputs = stage.outputs.iter().filter(|output| output.add || stage.fold != Fold::Axes(0));
        let reductions = stage.reductions.iter().filter(|reduction| reduction.add || stage.point_count() > 1);
        for array in outputs.map(|output| output.array).chain(reductions.map(|reduction| reduction.array)) {
            arrays.remove(&array);
        }
    }
    arrays
}
