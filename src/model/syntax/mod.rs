//! The syntax tree of the model language, and its parser.

mod command;
mod data;
mod declaration;
mod expression;
mod indexing;
mod lexer;
mod parser;
mod symbols;
mod tree;
mod voigt;

pub use self::parser::{Section, parse};
pub use self::symbols::{Symbol, Symbols};
pub use self::tree::{
    Command, Declaration, Expr, ExprId, Indexing, IndexingId, Item, Kind, List, MAX_DIMENSION, Operator, Query,
    SetOperator, Slot, Syntax,
};
