//! The plan of a routine: its pages, its shaders, and the order of its dispatches. Planning needs no device.

use std::collections::BTreeMap;

use rustc_hash::FxHashSet;

use super::balance::{balance, too_long};
use super::float::Float;
use super::layout::{Layout, Page, Store};
use super::print::Printer;
use super::products::{self, Kernels, ProductKernel, has_kernel};
use super::reduce::{self, Job, PARTS, QUAD};
use super::shader::{Shader, Target, WORKGROUP, constants};
use super::tile::{Tile, tiles};
use super::windows::{Transfer, Windows};
use crate::error::Result;
use crate::program::{ArrayId, FullReduction, Graph, Product, Reducer, Routine, Source, Stage, Step, find_products};

/// The most reductions that one shader keeps in registers. A stage with more takes several passes.
const REDUCTIONS_PER_PASS: usize = 32;
/// Enough workgroups to fill a large GPU. Beyond them, each invocation of a reduction takes more rows.
const AMPLE_GROUPS: usize = 2048;
/// A workgroup's share of the page of partial results: a quad of f64 for each of [`REDUCTIONS_PER_PASS`] reductions.
const PARTIAL_BYTES_PER_GROUP: usize = REDUCTIONS_PER_PASS * QUAD * size_of::<f64>();
/// The most rows that an invocation takes, which keeps its running sum accurate and its loop short.
const MAX_ITEMS: usize = 1024;
/// The most workgroups whose partial results `reduce.wgsl` merges. Its loop then stays under 65,535 rounds.
const MAX_GROUPS: usize = 1 << 22;

/// What reading a number costs, in additions.
const LOAD_COST: usize = 4;
/// Most GPUs take at least so many times as long for f64.
const F64_SLOWNESS: usize = 8;

/// `S` is a shader, or its pipeline.
pub enum Command<S> {
    /// If its `cost` in additions is too much for one submission, the shader is [`Shader::in_pieces`].
    Dispatch {
        shader: S,
        pages: Vec<Page>,
        groups: usize,
        cost: usize,
    },
    Copy(Transfer),
}

pub struct Plan {
    /// The routine's graph, with the arrays and tables that planning has added.
    pub graph: Graph,
    pub layout: Layout,
    pub commands: Vec<Command<Shader>>,
    /// The contents of the pages that `reduce.wgsl` takes its jobs from.
    pub jobs: Vec<(Page, Vec<Job>)>,
    pub scalars: ArrayId,
    /// The reductions that the host finishes, in order, and the page where their parts are left.
    pub host_reductions: Vec<FullReduction>,
    pub host_page: Page,
}

impl Plan {
    /// `finite` names the arguments that are known to hold only finite numbers.
    pub fn new(routine: &Routine, finite: &[ArrayId], target: Target) -> Result<Self> {
        // Unlike a kernel, a stage can be divided until it fits the bindings.
        let with = |kernels| Self::with_kernels(routine, finite, target, kernels);
        with(Kernels::All).or_else(|_| with(Kernels::Direct)).or_else(|_| with(Kernels::None))
    }

    fn with_kernels(routine: &Routine, finite: &[ArrayId], target: Target, kernels: Kernels) -> Result<Self> {
        let wanted = if kernels == Kernels::None { |_: &Product| false } else { has_kernel };
        let (graph, steps) = find_products(&routine.graph, &routine.stages, wanted);
        let read: FxHashSet<_> = steps.iter().flat_map(|step| step.arrays_read(&graph)).collect();
        let is_finite = |array: &ArrayId| match graph.values(*array) {
            Some(values) => graph.array_source(*array) == Source::Constant && values.iter().all(|v| v.is_finite()),
            None => finite.contains(array),
        };
        let finite = read.into_iter().filter(is_finite).collect();
        let mut planner = Planner::new(graph.into_owned(), routine, target);
        let mut stage_count = 0;
        let mut add_stage = |planner: &mut Planner, stage: &Stage| {
            let mut parts = Vec::new();
            balance(&mut planner.plan.graph, stage, routine.results, &mut parts)?;
            parts.iter().try_for_each(|part| {
                stage_count += 1;
                planner.stage(&format!("stage {stage_count}"), part, &finite)
            })
        };
        for step in &steps {
            match step {
                Step::Map(stage) | Step::Data(stage) => add_stage(&mut planner, stage)?,
                Step::Product(product, output) => {
                    let Plan { graph, layout, .. } = &mut planner.plan;
                    for kernel in products::dispatches(graph, layout, &steps, product, *output, kernels)? {
                        let ProductKernel { shader, windows, groups, cost, rest } = kernel;
                        planner.dispatch(
                            shader,
                            &windows,
                            windows.pages.clone(),
                            groups,
                            cost.saturating_mul(LOAD_COST),
                        );
                        rest.iter().try_for_each(|stage| add_stage(&mut planner, stage))?;
                    }
                }
                Step::Quadratic(..) | Step::Pairs(_) => unreachable!("a GPU asks for neither"),
            }
        }
        Ok(planner.finish())
    }

    /// The memory that the routine takes besides its arguments.
    pub fn byte_len(&self) -> usize {
        self.layout.pages.iter().sum()
    }
}

/// A plan under construction.
pub struct Planner {
    pub plan: Plan,
    results: ArrayId,
    partials: Page,
    /// How many quads of `partials` are taken.
    partial_count: usize,
    /// The jobs that have not been dispatched yet, by the page that they write.
    waiting: BTreeMap<Page, Vec<Job>>,
}

impl Planner {
    /// Takes only the arguments and results from `routine`.
    pub fn new(graph: Graph, routine: &Routine, target: Target) -> Self {
        let mut layout = Layout::new(target, &graph, &routine.vectors);
        let partials = layout.page(0);
        let host_page = layout.page(0);
        let plan = Plan {
            graph,
            layout,
            commands: Vec::new(),
            jobs: Vec::new(),
            scalars: routine.scalars,
            host_reductions: Vec::new(),
            host_page,
        };
        Self { plan, results: routine.results, partials, partial_count: 0, waiting: BTreeMap::new() }
    }

    /// A dispatch, between the copies that its windows need.
    fn dispatch(&mut self, shader: Shader, windows: &Windows, pages: Vec<Page>, groups: usize, cost: usize) {
        let Plan { layout: Layout { target, .. }, commands, .. } = &mut self.plan;
        let cost = cost.saturating_mul(if target.float == Float::F64 { F64_SLOWNESS } else { 1 });
        let shader = if cost > target.submission_cost { shader.in_pieces(pages.len()) } else { shader };
        commands.extend(windows.before.iter().copied().map(Command::Copy));
        commands.push(Command::Dispatch { shader, pages, groups, cost });
        commands.extend(windows.after.iter().copied().map(Command::Copy));
    }

    fn stage(&mut self, name: &str, stage: &Stage, finite: &FxHashSet<ArrayId>) -> Result<()> {
        // Outputs go in the last pass, and reductions are written after it, so that every pass reads old values.
        let mut passes: Vec<_> = (stage.reductions.chunks(REDUCTIONS_PER_PASS))
            .map(|reductions| Stage { reductions: reductions.to_vec(), ..Stage::over(&stage.extents) })
            .collect();
        if !stage.outputs.is_empty() {
            let reductions = passes.pop().map_or_else(Vec::new, |pass| pass.reductions);
            passes.push(Stage { reductions, ..stage.clone() });
        }
        for pass in &passes {
            let Plan { graph, layout, .. } = &mut self.plan;
            let tiles = tiles(graph, pass, layout)?;
            let float = layout.target.float;
            let positions = &Quads::new(&pass.reductions).positions;
            let printer = Printer { graph, stage: pass, float, finite, positions };
            let visits = tiles.iter().map(|tile| printer.visit(tile)).collect::<Result<Vec<_>>>()?;
            let roots: Vec<_> = pass.roots().collect();
            let point_cost = graph.cost(&roots) + LOAD_COST * (graph.loads(&roots).count() + pass.outputs.len());
            let rows: usize = tiles.iter().map(|tile| tile.row_count).sum();
            let row_cost = point_cost * pass.point_count().div_ceil(rows.max(1));
            self.dispatch_tiles(name, &tiles, &visits, &pass.reductions, row_cost)?;
        }
        // The host's reductions are merged at the end, so that one dispatch serves the whole routine.
        let for_host = self.waiting.remove_entry(&self.plan.host_page);
        self.reduce();
        self.waiting.extend(for_host);
        Ok(())
    }

    /// Dispatches `fn visit(row)` on every row of each tile.
    pub fn dispatch_tiles(
        &mut self,
        name: &str,
        tiles: &[Tile],
        visits: &[String],
        reductions: &[FullReduction],
        row_cost: usize,
    ) -> Result<()> {
        let target = self.plan.layout.target;
        let quads = Quads::new(reductions);
        let rows: usize = tiles.iter().map(|tile| tile.row_count).sum();
        let ample_groups = AMPLE_GROUPS.min(target.page_bytes / PARTIAL_BYTES_PER_GROUP);
        let items = if reductions.is_empty() { 1 } else { rows.div_ceil(WORKGROUP * ample_groups).min(MAX_ITEMS) };
        let groups_of = |tile: &Tile| tile.row_count.div_ceil(WORKGROUP * items);
        let few_rows = rows <= ample_groups;
        let partials_of = |tile: &Tile| if few_rows { tile.row_count } else { groups_of(tile) };
        let partial_count: usize = tiles.iter().map(partials_of).sum();
        if !reductions.is_empty() && partial_count > MAX_GROUPS {
            return Err(too_long());
        }
        let mut first_partial = self.partial_count;
        for (tile, visit) in tiles.iter().zip(visits) {
            let mut pages = tile.windows.pages.clone();
            let groups = groups_of(tile);
            let mut entry = constants(&[("ROWS", tile.row_count)]);
            if reductions.is_empty() {
                entry += include_str!("../../shaders/map.wgsl");
            } else {
                entry += &constants(&[
                    ("ITEMS", items),
                    ("GROUPS", groups),
                    ("QUADS", quads.count),
                    ("SUM_QUADS", quads.sum_count),
                    ("QUAD_STRIDE", partial_count),
                    ("FIRST_PARTIAL", first_partial),
                    ("PARTIALS_BINDING", pages.len()),
                ]);
                entry += match few_rows {
                    true => include_str!("../../shaders/map_few_reductions.wgsl"),
                    false => include_str!("../../shaders/map_reductions.wgsl"),
                };
                pages.push(self.partials);
            }
            let shader = target.shader(name, &[tile.windows.declarations().as_str(), visit, &entry].join("\n"));
            self.dispatch(shader, &tile.windows, pages, groups, row_cost.saturating_mul(tile.row_count));
            first_partial += partials_of(tile);
        }
        self.queue_jobs(reductions, &quads, partial_count)
    }

    /// Queues the jobs that merge the `count` partial results of each quad, and write each reduction to its array.
    fn queue_jobs(&mut self, reductions: &[FullReduction], quads: &Quads, count: usize) -> Result<()> {
        let Plan { graph, layout, host_reductions, host_page, .. } = &mut self.plan;
        let mut jobs = BTreeMap::new();
        for (reduction, position) in reductions.iter().zip(&quads.positions) {
            let (page, destination, add) = if reduction.array == self.results {
                host_reductions.push(*reduction);
                (*host_page, host_reductions.len() - 1, false)
            } else {
                let store = Store::Array(reduction.array);
                layout.place(graph, store)?;
                let page_len = layout.target.page_len();
                let slice = &layout.slices[&store][reduction.index / page_len];
                (slice.page, slice.offset + reduction.index % page_len, reduction.add)
            };
            let quad = position / QUAD;
            let lane = position % QUAD;
            let new = Job::new(self.partial_count + quad * count, count, reduction.reducer);
            let job = jobs.entry((page, quad)).or_insert(new);
            job.destinations[lane] = destination as u32;
            job.adds |= u32::from(add) << lane;
        }
        for ((page, _), job) in jobs {
            let waiting = self.waiting.entry(page).or_default();
            if page == *host_page { waiting.extend(job.in_parts()) } else { waiting.push(job) }
        }
        self.partial_count += quads.count * count;
        layout.grow(self.partials, QUAD * self.partial_count * layout.target.float.byte_len());
        layout.grow(*host_page, PARTS * host_reductions.len() * layout.target.float.byte_len());
        Ok(())
    }

    fn reduce(&mut self) {
        for (destination, jobs) in std::mem::take(&mut self.waiting) {
            let Plan { layout, commands, .. } = &mut self.plan;
            let page = layout.page(size_of_val(jobs.as_slice()));
            let pages = vec![page, self.partials, destination];
            commands.push(Command::Dispatch {
                shader: reduce::shader(layout.target),
                pages,
                groups: jobs.len(),
                cost: 0,
            });
            self.plan.jobs.push((page, jobs));
        }
    }

    pub fn finish(mut self) -> Plan {
        self.reduce();
        self.plan
    }
}

/// Reductions are made four at a time: first the quads of sums, then those of maxima.
struct Quads {
    positions: Vec<usize>,
    sum_count: usize,
    count: usize,
}

impl Quads {
    fn new(reductions: &[FullReduction]) -> Self {
        let sum_count = reductions.iter().filter(|reduction| reduction.reducer == Reducer::Sum).count().div_ceil(QUAD);
        let mut next_sum = 0;
        let mut next_max = QUAD * sum_count;
        let position = |reduction: &FullReduction| {
            let next = if reduction.reducer == Reducer::Sum { &mut next_sum } else { &mut next_max };
            *next += 1;
            *next - 1
        };
        let positions = reductions.iter().map(position).collect();
        Self { positions, sum_count, count: next_max.div_ceil(QUAD) }
    }
}
