//! Goes through the stages in order, takes the products out of each, and computes no product or operand twice.

use std::borrow::Cow;

use super::contraction::Contraction;
use super::monomial::{ArrayFacts, Expansion, Multiple};
use super::operand::{Operands, count_along, only_along};
use super::pairs::{Pairs, are_partners};
use super::step::{Product, Step};
use crate::program::{Access, Affine, ArrayId, Binary, Fold, Graph, Node, NodeId, Output, Reducer, Source, Stage};

/// A smaller sum takes a few microseconds however it is run.
pub const MIN_POINTS: usize = 1 << 12;

/// Steps that do what `stages` do but for rounding, and the graph with the arrays and expressions that they add.
pub fn find_structures<'a>(graph: &'a Graph, stages: &[Stage]) -> (Cow<'a, Graph>, Vec<Step>) {
    search(graph, stages, None)
}

/// The same with no sums over pairs and no sparse products that scatter, and with only the products that are `wanted`.
pub fn find_products<'a>(
    graph: &'a Graph,
    stages: &[Stage],
    wanted: fn(&Product) -> bool,
) -> (Cow<'a, Graph>, Vec<Step>) {
    search(graph, stages, Some(wanted))
}

fn search<'a>(graph: &'a Graph, stages: &[Stage], only: Option<fn(&Product) -> bool>) -> (Cow<'a, Graph>, Vec<Step>) {
    if !stages.iter().any(is_large_sum) {
        return (Cow::Borrowed(graph), stages.iter().cloned().map(Step::Map).collect());
    }
    let mut search = Search { graph: graph.clone(), only, ..Search::default() };
    let mut rest = stages;
    while let [stage, later @ ..] = rest {
        rest = later;
        if !is_large_sum(stage) {
            search.push(Step::Map(stage.clone()));
        } else if search.take_products(stage).is_none() {
            let partner = later.first().filter(|next| are_partners(&search.graph, stage, next));
            match search.take_pairs(stage, partner) {
                Some(()) => rest = &later[usize::from(partner.is_some())..],
                None => search.push(Step::Map(stage.clone())),
            }
        }
    }
    (Cow::Owned(search.graph), search.steps)
}

fn is_large_sum(stage: &Stage) -> bool {
    let only_sums = stage.outputs.is_empty() && stage.reductions.iter().all(|sum| sum.reducer == Reducer::Sum);
    stage.point_count() >= MIN_POINTS && (stage.fold != Fold::Axes(0) || (only_sums && stage.extents.len() > 1))
}

/// An operand or a product whose array is up to date.
struct Known {
    /// The number of the step that computed it.
    step: usize,
    array: ArrayId,
    reads: Vec<ArrayId>,
}

#[derive(Default)]
struct Search {
    graph: Graph,
    only: Option<fn(&Product) -> bool>,
    steps: Vec<Step>,
    operands: Operands,
    known: Vec<Known>,
    facts: ArrayFacts,
}

impl Search {
    fn push(&mut self, step: Step) {
        for array in step.arrays_written() {
            self.known.retain(|known| known.array != array && !known.reads.contains(&array));
            self.facts.computed.insert(array);
            self.facts.multiples.retain(|&copy, multiple| copy != array && multiple.source != array);
        }
        if let Step::Map(stage) = &step
            && stage.fold == Fold::Axes(0)
        {
            let multiple = |output: &Output| Some((output.array, as_multiple(&self.graph, stage, output)?));
            self.facts.multiples.extend(stage.outputs.iter().filter_map(multiple));
        }
        self.steps.push(step);
    }

    fn push_known(&mut self, step: Step, array: ArrayId) {
        let known = Known { step: self.steps.len(), array, reads: step.arrays_read(&self.graph) };
        self.push(step);
        self.known.push(known);
    }

    fn push_operands(&mut self) {
        for stage in std::mem::take(&mut self.operands.wanted) {
            let array = stage.arrays_written().next().expect("an operand's stage writes it");
            if self.known.iter().all(|known| known.array != array) {
                let is_data = self.graph.array_source(array) != Source::Variable;
                self.push_known(if is_data { Step::Data(stage) } else { Step::Map(stage) }, array);
            }
        }
    }

    /// Replaces a stage by products and a map of their results, if all that it sums are products.
    fn take_products(&mut self, stage: &Stage) -> Option<()> {
        let rank = stage.extents.len();
        let (extents, sums) = match stage.fold {
            Fold::Segments(starts) => (vec![self.graph.entries(starts).len() - 1], self.contract(stage, 1)?),
            Fold::Axes(0) => {
                // A full sum is summed over some axes first: as many as still leave a product.
                let mut choices: Vec<u8> = (1..(1 << rank) - 1).rev().collect();
                choices.sort_by_key(|&summed| count_along(&stage.extents, !summed));
                let choice = |summed: u8| Some((only_along(&stage.extents, !summed), self.contract(stage, summed)?));
                choices.into_iter().find_map(choice)?
            }
            Fold::Axes(folded) => {
                let summed = ((1 << folded) - 1) << (rank - folded);
                (stage.extents[..rank - folded].to_vec(), self.contract(stage, summed)?)
            }
        };
        self.push_operands();
        let read = self.graph.arrays_read(&stage.roots().collect::<Vec<_>>());
        let mut rest = Stage { extents, fold: Fold::Axes(0), ..stage.clone() };
        let mut filled = Vec::new();
        for (number, (root, contractions)) in rest.roots_mut().zip(sums).enumerate() {
            // A product may go straight to an array that it fills.
            let target = stage.outputs.get(number).filter(|output| match &contractions[..] {
                [only] if only.is_bare() && !output.add && !read.contains(&output.array) => {
                    only.at == output.at && only.len == self.graph.len(output.array)
                }
                _ => false,
            });
            let mut parts = Vec::new();
            for contraction in &contractions {
                let array = self.product_array(contraction, target.map(|output| output.array));
                filled.push(array);
                parts.push(contraction.value(&mut self.graph, array));
            }
            *root = self.graph.sum(parts);
        }
        let is_in_place = |output: &Output| {
            let entry = Node::Load(Access { array: output.array, table: None, at: output.at });
            !output.add && filled.contains(&output.array) && self.graph.node(output.value) == entry
        };
        rest.outputs.retain(|output| !is_in_place(output));
        if rest.roots().next().is_some() {
            self.push(Step::Map(rest));
        }
        Some(())
    }

    /// For each root of a stage, the contractions that add up to its sum over the `summed` axes.
    fn contract(&mut self, stage: &Stage, summed: u8) -> Option<Vec<Vec<Contraction>>> {
        let Self { graph, operands, facts, only, .. } = self;
        operands.wanted.clear();
        let of_root = |root| {
            let monomials = Expansion::of(graph, facts, summed, root)?;
            let contract = |monomial| match stage.fold {
                Fold::Segments(starts) => Contraction::over_segments(graph, operands, monomial, starts, only.is_none()),
                Fold::Axes(_) => Contraction::over_axes(graph, operands, monomial, &stage.extents, summed),
            };
            let is_wanted = |found: &Contraction| only.is_none_or(|wanted| wanted(&found.product));
            monomials.into_iter().map(contract).map(|found| found.filter(is_wanted)).collect()
        };
        stage.roots().map(of_root).collect()
    }

    /// The array that holds a product. If no earlier step computes it, a new one does, into `target` if that is given.
    fn product_array(&mut self, Contraction { product, len, .. }: &Contraction, target: Option<ArrayId>) -> ArrayId {
        if let Some(known) = self.known.iter().find(|known| self.holds(known, product)) {
            return known.array;
        }
        if let Product::Dense(dense) = product
            && self.graph.array_source(dense.operands[0].array) != Source::Variable
            && let Some(transposed) = dense.transposed()
            && let Some(&Known { step, array: other, ref reads }) =
                self.known.iter().find(|known| self.holds(known, &Product::Dense(transposed.clone())))
            && matches!(self.steps[step], Step::Product(..))
        {
            let reads = reads.clone();
            let array = self.graph.array(*len, Source::Variable);
            self.steps[step] = match transposed.axes[2].strides[0] {
                1 => Step::Quadratic(transposed, [other, array]),
                _ => Step::Quadratic(dense.clone(), [array, other]),
            };
            self.known.push(Known { step, array, reads });
            return array;
        }
        let array = target.unwrap_or_else(|| self.graph.array(*len, Source::Variable));
        self.push_known(Step::Product(product.clone(), array), array);
        array
    }

    fn holds(&self, known: &Known, product: &Product) -> bool {
        match (&self.steps[known.step], product) {
            (Step::Product(held, _), _) => held == product,
            (Step::Quadratic(held, [array, _]), Product::Dense(wanted)) if *array == known.array => held == wanted,
            (Step::Quadratic(held, _), Product::Dense(wanted)) => held.transposed().as_ref() == Some(wanted),
            _ => false,
        }
    }

    fn take_pairs(&mut self, stage: &Stage, partner: Option<&Stage>) -> Option<()> {
        if self.only.is_some() {
            return None;
        }
        self.operands.wanted.clear();
        let (pairs, placing) = Pairs::of(&mut self.graph, &mut self.operands, stage, partner)?;
        self.push_operands();
        self.push(Step::Pairs(pairs));
        if !placing.outputs.is_empty() {
            self.push(Step::Map(placing));
        }
        Some(())
    }
}

/// What an output is a multiple of, if it fills its array with one.
fn as_multiple(graph: &Graph, stage: &Stage, output: &Output) -> Option<Multiple> {
    let (factor, entry): (f64, NodeId) = match graph.node(output.value) {
        Node::Binary(Binary::Multiply, factor, entry) => (graph.as_constant(factor)?, entry),
        _ => (1.0, output.value),
    };
    let Node::Load(Access { array: source, table: None, at }) = graph.node(entry) else { return None };
    let fills = output.at == Affine::row_major(&stage.extents) && stage.point_count() == graph.len(output.array);
    let stays = stage.arrays_written().all(|array| array != source);
    (fills && stays && !output.add && at.strides == output.at.strides).then_some(Multiple {
        factor,
        source,
        offset: at.offset,
    })
}
