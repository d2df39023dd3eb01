//! The operations of an `.nl` file, by their codes.

use crate::model::lower::{apply, not, piecewise_linear};
use crate::model::syntax::Operator;
use crate::program::{Graph, NodeId, Unary};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Operation {
    Unary(Unary),
    Binary(Operator),
    /// Over any number of operands.
    Fold(Operator),
    Ceiling,
    Not,
    If,
    /// Slopes and breakpoints by turns, and then the argument.
    Piecewise,
}

impl Operation {
    pub fn of(code: i32) -> Option<Self> {
        use Operation::{Binary, Fold, Unary as Function};
        Some(match code {
            0 => Binary(Operator::Add),
            1 => Binary(Operator::Subtract),
            2 => Binary(Operator::Multiply),
            3 => Binary(Operator::Divide),
            4 => Binary(Operator::Remainder),
            5 => Binary(Operator::Power),
            6 => Binary(Operator::Excess),
            11 => Fold(Operator::Min),
            12 => Fold(Operator::Max),
            13 => Function(Unary::Floor),
            14 => Self::Ceiling,
            15 => Function(Unary::Abs),
            16 => Function(Unary::Negate),
            20 => Binary(Operator::Or),
            21 => Binary(Operator::And),
            22 => Binary(Operator::Less),
            23 => Binary(Operator::LessOrEqual),
            24 => Binary(Operator::Equal),
            28 => Binary(Operator::GreaterOrEqual),
            29 => Binary(Operator::Greater),
            30 => Binary(Operator::NotEqual),
            34 => Self::Not,
            35 => Self::If,
            37 => Function(Unary::Tanh),
            38 => Function(Unary::Tan),
            39 => Function(Unary::Sqrt),
            40 => Function(Unary::Sinh),
            41 => Function(Unary::Sin),
            42 => Function(Unary::Log10),
            43 => Function(Unary::Log),
            44 => Function(Unary::Exp),
            45 => Function(Unary::Cosh),
            46 => Function(Unary::Cos),
            47 => Function(Unary::Atanh),
            48 => Binary(Operator::Atan2),
            49 => Function(Unary::Atan),
            50 => Function(Unary::Asinh),
            51 => Function(Unary::Asin),
            52 => Function(Unary::Acosh),
            53 => Function(Unary::Acos),
            54 => Fold(Operator::Add),
            55 => Binary(Operator::Quotient),
            56 => Binary(Operator::Precision),
            57 => Binary(Operator::Round),
            58 => Binary(Operator::Truncate),
            64 => Self::Piecewise,
            70 => Fold(Operator::And),
            71 => Fold(Operator::Or),
            _ => return None,
        })
    }

    /// `operands` are as many as the operation takes, and at least one.
    pub fn apply(self, graph: &mut Graph, operands: &[NodeId]) -> NodeId {
        match self {
            Self::Unary(function) => graph.function(function, operands[0]),
            Self::Binary(operator) | Self::Fold(operator) => {
                operands[1..].iter().fold(operands[0], |so_far, &next| apply(graph, operator, so_far, next))
            }
            Self::Ceiling => [Unary::Negate, Unary::Floor, Unary::Negate]
                .into_iter()
                .fold(operands[0], |a, next| graph.unary(next, a)),
            Self::Not => not(graph, operands[0]),
            Self::If => graph.select(operands[0], operands[1], operands[2]),
            Self::Piecewise => {
                let (numbers, argument) = operands.split_at(operands.len() - 1);
                let [slopes, breakpoints] =
                    [0, 1].map(|first| Vec::from_iter(numbers[first..].iter().copied().step_by(2)));
                piecewise_linear(graph, &breakpoints, &slopes, argument[0])
            }
        }
    }

    /// For a message.
    pub fn name(self) -> String {
        match self {
            Self::Unary(function) => format!("{function:?}"),
            Self::Binary(operator) | Self::Fold(operator) => format!("{operator:?}"),
            other => format!("{other:?}"),
        }
        .to_lowercase()
    }
}
