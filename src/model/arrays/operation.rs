//! The operations on arrays, and the shapes that each allows.

use std::sync::Arc;

use crate::model::syntax::Operator;
use crate::program::Unary;
use crate::values::SharedValues;

/// A coordinate in a view's source, as `offset + sum of strides[axis] * point[axis]`.
#[derive(Clone, Debug)]
pub struct Coordinate {
    pub offset: i64,
    pub strides: Vec<i64>,
}

/// Positions are in row-major order throughout.
#[derive(Clone, Debug)]
pub enum Kind {
    /// The variables from this position on.
    Variables(usize),
    /// The same number everywhere.
    Number(f64),
    Constant(SharedValues),
    /// The values of the parameter with this number.
    Parameter(usize),
    /// Each entry's own position.
    Index,
    /// These three work entry by entry. An operand has the shape of the result, or one entry.
    Unary(Unary),
    Binary(Operator),
    Select,
    /// One coordinate for each axis of the source.
    View(Vec<Coordinate>),
    Reshape,
    /// For each entry, its position in the source.
    Gather(Arc<Vec<u32>>),
    /// The operands are blocks that tile the result. These are the coordinates of the first entry of each.
    Join(Vec<Vec<usize>>),
    /// The sum, product, least or greatest entry over the axes that the source has beyond those of the result.
    Reduce(Operator),
    /// Entry `r` of a vector, or row `r` of a matrix, is the sum of those of the source in `starts[r]..starts[r + 1]`.
    Segments(Arc<Vec<u32>>),
}

#[derive(Clone, Debug)]
pub struct Operation {
    pub kind: Kind,
    pub shape: Vec<usize>,
    /// The numbers of earlier operations.
    pub operands: Vec<usize>,
    /// Where the user's code asked for it.
    pub origin: Option<String>,
}

impl Kind {
    /// The operation that works entry by entry and has this name.
    pub fn named(name: &str) -> Option<Self> {
        entrywise().find(|(own, _)| *own == name).map(|(_, kind)| kind)
    }

    pub fn name(&self) -> Option<&'static str> {
        let is_same = |(_, kind): &(&str, Self)| match (kind, self) {
            (Self::Unary(first), Self::Unary(second)) => first == second,
            (Self::Binary(first), Self::Binary(second) | Self::Reduce(second)) => first == second,
            _ => false,
        };
        entrywise().find(is_same).map(|(name, _)| name)
    }

    /// Whether the result's expression holds those of the operands, each entry once.
    pub fn is_entrywise(&self) -> bool {
        matches!(self, Self::Unary(_) | Self::Binary(_) | Self::Select | Self::Reshape)
    }
}

/// With NumPy's names, where the model language has none.
fn entrywise() -> impl Iterator<Item = (&'static str, Kind)> {
    let unary = [("negative", Unary::Negate), ("square", Unary::Square), ("sign", Unary::Sign)];
    let binary = [
        ("add", Operator::Add),
        ("subtract", Operator::Subtract),
        ("multiply", Operator::Multiply),
        ("divide", Operator::Divide),
        ("power", Operator::Power),
        ("minimum", Operator::Min),
        ("maximum", Operator::Max),
        ("arctan2", Operator::Atan2),
        ("faddeeva_re", Operator::FaddeevaReal),
        ("faddeeva_im", Operator::FaddeevaImaginary),
        ("fmod", Operator::Remainder),
        ("less", Operator::Less),
        ("less_equal", Operator::LessOrEqual),
        ("equal", Operator::Equal),
        ("not_equal", Operator::NotEqual),
        ("logical_and", Operator::And),
        ("logical_or", Operator::Or),
    ];
    let binary = binary.into_iter().map(|(name, operator)| (name, Kind::Binary(operator)));
    let unary = unary.into_iter().chain(Unary::FUNCTIONS).map(|(name, operation)| (name, Kind::Unary(operation)));
    binary.chain(unary).chain([("where", Kind::Select)])
}

/// The number of entries, or `usize::MAX` if that overflows.
pub fn count(shape: &[usize]) -> usize {
    shape.iter().fold(1, |count, &extent| count.saturating_mul(extent))
}

/// The position of the entry with these coordinates.
pub fn position_of(shape: &[usize], coordinates: impl IntoIterator<Item = usize>) -> usize {
    shape.iter().zip(coordinates).fold(0, |position, (extent, coordinate)| position * extent + coordinate)
}

impl Operation {
    pub fn len(&self) -> usize {
        count(&self.shape)
    }

    /// Whether it reads only inside its operands, which have these shapes. The kernels rely on that.
    pub fn fits(&self, operands: &[&[usize]]) -> bool {
        let shape = &self.shape[..];
        let are_entrywise =
            |arity| operands.len() == arity && operands.iter().all(|&own| own == shape || count(own) == 1);
        let fits = match (&self.kind, operands) {
            (Kind::Variables(_) | Kind::Number(_) | Kind::Parameter(_) | Kind::Index, []) => true,
            (Kind::Constant(values), []) => values.len() == self.len(),
            (Kind::Unary(_), _) => are_entrywise(1),
            (Kind::Binary(_), _) => are_entrywise(2),
            (Kind::Select, _) => are_entrywise(3),
            (Kind::View(coordinates), [source]) => {
                coordinates.len() == source.len()
                    && coordinates.iter().zip(*source).all(|(coordinate, &len)| coordinate.stays_below(len, shape))
            }
            (Kind::Reshape, [source]) => count(source) == self.len(),
            (Kind::Gather(table), [source]) => {
                table.len() == self.len()
                    && table.iter().copied().max().is_some_and(|last| (last as usize) < count(source))
            }
            (Kind::Join(corners), blocks) => {
                let is_inside = |(corner, block): (&Vec<usize>, &&[usize])| {
                    [corner.len(), block.len()] == [shape.len(); 2]
                        && (0..shape.len()).all(|axis| corner[axis].saturating_add(block[axis]) <= shape[axis])
                };
                corners.len() == blocks.len()
                    && corners.iter().zip(blocks).all(is_inside)
                    && blocks.iter().map(|block| count(block)).sum::<usize>() == self.len()
            }
            (Kind::Reduce(_), [source]) => source.starts_with(shape),
            (Kind::Segments(starts), [source]) => {
                let rows = self.shape.first().filter(|_| !source.is_empty() && self.shape[1..] == source[1..]);
                rows.is_some_and(|rows| starts.len() == rows + 1 && [starts[0], starts[*rows]] == [0, source[0] as u32])
                    && starts.is_sorted()
            }
            _ => false,
        };
        fits && self.len() > 0
    }
}

impl Coordinate {
    fn stays_below(&self, len: usize, shape: &[usize]) -> bool {
        let spans =
            || self.strides.iter().zip(shape).map(|(&stride, &extent)| i128::from(stride) * (extent as i128 - 1));
        let least = i128::from(self.offset) + spans().map(|span| span.min(0)).sum::<i128>();
        let greatest = i128::from(self.offset) + spans().map(|span| span.max(0)).sum::<i128>();
        self.strides.len() == shape.len() && least >= 0 && greatest < len as i128
    }
}
