//! Per-coordinate work written once, as arithmetic, for every back end.
//!
//! ```text
//! let kernel = Kernel::new(len);
//! let [x, y] = kernel.vectors();
//! let [factor] = kernel.scalars();
//! let moved = y + factor * x;
//! kernel.set(y, moved);
//! kernel.sum(moved * moved);
//! let routine = kernel.finish();
//! ```

use std::cell::RefCell;

use super::{
    Affine, ArrayId, Binary, FullReduction, Graph, Node, NodeId, Output, Reducer, Routine, Source, Stage, Unary,
};

/// How many scalars a kernel may take.
const MAX_SCALARS: usize = 64;

/// One fused pass over vectors of equal length, under construction.
pub struct Kernel {
    graph: RefCell<Graph>,
    scalars: ArrayId,
    parts: RefCell<Parts>,
    len: usize,
}

#[derive(Default)]
struct Parts {
    vectors: Vec<ArrayId>,
    scalar_count: usize,
    outputs: Vec<Output>,
    reductions: Vec<(Reducer, NodeId)>,
    /// The sums that stay on the device, and the writes of the registers that follow them.
    totals: Vec<FullReduction>,
    register_outputs: Vec<Output>,
}

/// A number at the current coordinate. Conditions are 1 or 0, and combine with `&`, `|` and `!`.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    kernel: &'a Kernel,
    id: NodeId,
}

impl Kernel {
    pub fn new(len: usize) -> Self {
        let mut graph = Graph::default();
        let scalars = graph.array(MAX_SCALARS, Source::Variable);
        Self { graph: RefCell::new(graph), scalars, parts: RefCell::default(), len }
    }

    fn value(&self, node: Node) -> Value<'_> {
        Value { kernel: self, id: self.graph.borrow_mut().build(node) }
    }

    /// The next vector arguments. Each reads as it was before the pass.
    pub fn vectors<const N: usize>(&self) -> [Value<'_>; N] {
        std::array::from_fn(|_| {
            let mut graph = self.graph.borrow_mut();
            let array = graph.array(self.len, Source::Variable);
            self.parts.borrow_mut().vectors.push(array);
            Value { kernel: self, id: graph.load(array, Affine::axis(0)) }
        })
    }

    /// The next scalar arguments.
    pub fn scalars<const N: usize>(&self) -> [Value<'_>; N] {
        std::array::from_fn(|_| {
            let mut parts = self.parts.borrow_mut();
            assert!(parts.scalar_count < MAX_SCALARS, "a kernel takes at most {MAX_SCALARS} scalars");
            let id = self.graph.borrow_mut().load(self.scalars, Affine::constant(parts.scalar_count));
            parts.scalar_count += 1;
            Value { kernel: self, id }
        })
    }

    /// A few numbers that stay on the device from pass to pass, so that a loop needs nothing from the host. They are
    /// the next vector argument, which has length `N`.
    pub fn registers<const N: usize>(&self) -> [Value<'_>; N] {
        let mut graph = self.graph.borrow_mut();
        let array = graph.array(N, Source::Variable);
        self.parts.borrow_mut().vectors.push(array);
        std::array::from_fn(|number| Value { kernel: self, id: graph.load(array, Affine::constant(number)) })
    }

    /// The sum of `value` over all coordinates. Only [`Self::set_registers`] may use it.
    pub fn total(&self, value: Value) -> Value<'_> {
        let mut graph = self.graph.borrow_mut();
        let array = graph.array(1, Source::Variable);
        self.parts.borrow_mut().totals.push(FullReduction::sum(value.id, array, 0));
        Value { kernel: self, id: graph.load(array, Affine::constant(0)) }
    }

    /// After the pass, writes `values` to one more vector argument of length `N`. None may depend on a coordinate.
    pub fn set_registers<const N: usize>(&self, values: [Value; N]) {
        let array = self.graph.borrow_mut().array(N, Source::Variable);
        let mut parts = self.parts.borrow_mut();
        parts.vectors.push(array);
        let output = |(number, value): (usize, &Value)| Output::set(value.id, array, Affine::constant(number));
        parts.register_outputs.extend(values.iter().enumerate().map(output));
    }

    pub fn constant(&self, value: f64) -> Value<'_> {
        self.value(Node::Constant(value.to_bits()))
    }

    /// The coordinate's number, from 0.
    pub fn index(&self) -> Value<'_> {
        self.value(Node::Index(Affine::axis(0)))
    }

    /// Writes `value` to one of [`Self::vectors`].
    pub fn set(&self, vector: Value, value: Value) {
        let Node::Load(access) = self.graph.borrow().node(vector.id) else { unreachable!("only a vector can be set") };
        self.parts.borrow_mut().outputs.push(Output::set(value.id, access.array, access.at));
    }

    /// Makes the sum of `value` over all coordinates the next result.
    pub fn sum(&self, value: Value) {
        self.parts.borrow_mut().reductions.push((Reducer::Sum, value.id));
    }

    /// Makes the greatest of 0 and `value` over all coordinates the next result.
    pub fn max(&self, value: Value) {
        self.parts.borrow_mut().reductions.push((Reducer::Max, value.id));
    }

    pub fn finish(&self) -> Routine {
        let mut graph = self.graph.take();
        let Parts { vectors, outputs, reductions, totals, register_outputs, .. } = self.parts.take();
        let results = graph.array(reductions.len(), Source::Variable);
        let reduction =
            |(index, (reducer, value))| FullReduction { reducer, ..FullReduction::sum(value, results, index) };
        let stage = Stage {
            outputs,
            reductions: reductions.into_iter().enumerate().map(reduction).chain(totals).collect(),
            ..Stage::over(&[self.len])
        };
        let last = (!register_outputs.is_empty()).then(|| Stage { outputs: register_outputs, ..Stage::over(&[1]) });
        Routine { graph, stages: [stage].into_iter().chain(last).collect(), vectors, scalars: self.scalars, results }
    }
}

/// A [`Value`] or a plain number.
pub trait Operand<'a> {
    fn within(self, kernel: &'a Kernel) -> Value<'a>;
}

impl<'a> Operand<'a> for Value<'a> {
    fn within(self, _: &'a Kernel) -> Value<'a> {
        self
    }
}

impl<'a> Operand<'a> for f64 {
    fn within(self, kernel: &'a Kernel) -> Value<'a> {
        kernel.constant(self)
    }
}

impl<'a> Value<'a> {
    pub fn apply(self, operation: Unary) -> Self {
        self.kernel.value(Node::Unary(operation, self.id))
    }

    fn combine(self, operation: Binary, other: impl Operand<'a>) -> Self {
        self.kernel.value(Node::Binary(operation, self.id, other.within(self.kernel).id))
    }

    pub fn abs(self) -> Self {
        self.apply(Unary::Abs)
    }

    pub fn min(self, other: impl Operand<'a>) -> Self {
        self.combine(Binary::Min, other)
    }

    pub fn max(self, other: impl Operand<'a>) -> Self {
        self.combine(Binary::Max, other)
    }

    pub fn clamp(self, lower: impl Operand<'a>, upper: impl Operand<'a>) -> Self {
        self.max(lower).min(upper)
    }

    pub fn below(self, other: impl Operand<'a>) -> Self {
        self.combine(Binary::Less, other)
    }

    pub fn above(self, other: impl Operand<'a>) -> Self {
        other.within(self.kernel).below(self)
    }

    pub fn at_most(self, other: impl Operand<'a>) -> Self {
        self.combine(Binary::LessOrEqual, other)
    }

    pub fn at_least(self, other: impl Operand<'a>) -> Self {
        other.within(self.kernel).at_most(self)
    }

    pub fn equals(self, other: impl Operand<'a>) -> Self {
        self.combine(Binary::Equal, other)
    }

    /// `then` where this condition holds, else `otherwise`.
    pub fn select(self, then: impl Operand<'a>, otherwise: impl Operand<'a>) -> Self {
        self.kernel.value(Node::Select(self.id, then.within(self.kernel).id, otherwise.within(self.kernel).id))
    }
}

macro_rules! operators {
    ($($name:ident $method:ident $operation:ident),*) => {$(
        impl<'a, T: Operand<'a>> std::ops::$name<T> for Value<'a> {
            type Output = Self;
            fn $method(self, other: T) -> Self {
                self.combine(Binary::$operation, other)
            }
        }

        impl<'a> std::ops::$name<Value<'a>> for f64 {
            type Output = Value<'a>;
            fn $method(self, other: Value<'a>) -> Value<'a> {
                self.within(other.kernel).combine(Binary::$operation, other)
            }
        }
    )*};
}

operators!(Add add Add, Sub sub Subtract, Mul mul Multiply, Div div Divide, BitAnd bitand Multiply, BitOr bitor Max);

impl std::ops::Neg for Value<'_> {
    type Output = Self;
    fn neg(self) -> Self {
        self.apply(Unary::Negate)
    }
}

impl std::ops::Not for Value<'_> {
    type Output = Self;
    fn not(self) -> Self {
        self.equals(0.0)
    }
}
