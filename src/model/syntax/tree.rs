//! The syntax tree. It lives in arenas, so its depth costs no stack to clone or drop.

use rustc_hash::FxHashSet;

use super::symbols::{Symbol, Symbols};
use crate::files::{quoted, suggestion};
use crate::model::fault::{Outcome, Sources, Span, fault};
use crate::program::Unary;

/// The most components that a tuple may have.
pub const MAX_DIMENSION: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ExprId(u32);

#[derive(Clone, Copy, Debug)]
pub struct IndexingId(u32);

/// Some expressions, in order.
#[derive(Clone, Copy, Debug, Default)]
pub struct List {
    start: u32,
    len: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Operator {
    Add,
    Subtract,
    /// `a less b` is `max(a - b, 0)`.
    Excess,
    Multiply,
    Divide,
    Quotient,
    Remainder,
    Power,
    Min,
    Max,
    Atan2,
    FaddeevaReal,
    FaddeevaImaginary,
    Round,
    Truncate,
    Precision,
    Less,
    LessOrEqual,
    Equal,
    NotEqual,
    GreaterOrEqual,
    Greater,
    And,
    Or,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetOperator {
    Union,
    Difference,
    SymmetricDifference,
    Intersection,
    Product,
}

/// A number that is read off a set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Query {
    Contains,
    Count,
    /// The position of a member, from 1. For any other value it is 0, or a mistake if `strict`.
    Ordinal {
        strict: bool,
    },
    /// The member at a position.
    Member,
    Last,
    /// The member so many positions after another.
    Next {
        wraps: bool,
    },
}

#[derive(Clone, Copy, Debug)]
pub enum Expr {
    /// A number, or the code of a string.
    Number(f64),
    Dummy(Symbol),
    /// A declared name with its subscripts.
    Name(Symbol, List),
    Unary(Unary, ExprId),
    Not(ExprId),
    Binary(Operator, ExprId, ExprId),
    If(ExprId, ExprId, ExprId),
    /// `sum`, `prod`, `min`, `max`, `forall` or `exists`.
    Reduce(Operator, IndexingId, ExprId),
    /// `<<breakpoints; slopes>> argument`, which is 0 where the argument is. An item of a list may be an `Each`.
    Piecewise {
        breakpoints: List,
        slopes: List,
        argument: ExprId,
    },
    /// A value for each point of an index set.
    Each(IndexingId, ExprId),
    Tuple(List),
    Query(Query, ExprId, List),
    /// The first and last member, and the step.
    Range(ExprId, ExprId, ExprId),
    Members(List),
    Indexing(IndexingId),
    SetOf(IndexingId, ExprId),
    Sets(SetOperator, ExprId, ExprId),
}

/// What one component of a set's members is matched with.
#[derive(Clone, Copy, Debug)]
pub enum Slot {
    Free(Symbol),
    /// Only members with this value count, as in `(i, j) in S` where `i` is known.
    Fixed(ExprId),
}

#[derive(Clone, Debug)]
pub struct Item {
    pub slots: Vec<Slot>,
    pub set: ExprId,
}

/// `{i in S, j in T: condition}`.
#[derive(Clone, Debug)]
pub struct Indexing {
    pub items: Vec<Item>,
    pub condition: Option<ExprId>,
    pub span: Span,
}

impl Indexing {
    pub fn dummies(&self) -> impl Iterator<Item = Symbol> {
        self.items.iter().flat_map(|item| &item.slots).filter_map(|slot| match slot {
            Slot::Free(symbol) => Some(*symbol),
            Slot::Fixed(_) => None,
        })
    }
}

#[derive(Clone, Debug)]
pub enum Kind {
    Set {
        dimension: usize,
        within: Option<ExprId>,
        circular: bool,
    },
    /// Each condition tests the dummy [`Symbol::VALUE`].
    Parameter {
        conditions: Vec<ExprId>,
        symbolic: bool,
    },
    Variable {
        lower: Option<ExprId>,
        upper: Option<ExprId>,
    },
    /// A variable that stands for its formula.
    Defined,
    Objective {
        maximize: bool,
    },
    Constraint {
        lower: Option<ExprId>,
        upper: Option<ExprId>,
    },
}

impl Kind {
    pub fn noun(&self) -> &'static str {
        match self {
            Self::Set { .. } => "a set",
            Self::Parameter { .. } => "a parameter",
            Self::Variable { .. } => "a variable",
            Self::Defined => "a defined variable",
            Self::Objective { .. } => "an objective",
            Self::Constraint { .. } => "a constraint",
        }
    }
}

/// What one data statement gives to one name.
#[derive(Clone, Debug, Default)]
pub struct DataStatement {
    /// The subscripts of each value; for a set, those of the one set.
    pub keys: Vec<f64>,
    /// For a set, the components of its members.
    pub values: Vec<f64>,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub struct Declaration {
    pub name: Symbol,
    pub span: Span,
    pub indexing: Option<IndexingId>,
    pub kind: Kind,
    /// A definition, a default, a start value, or the body of an objective or a constraint.
    pub formula: Option<ExprId>,
    /// The formula is a definition, which a data section may not replace.
    pub is_final: bool,
    /// The formula mentions the name that it defines.
    pub is_recursive: bool,
    pub data: Vec<DataStatement>,
}

impl Declaration {
    pub fn new(name: Symbol, span: Span, indexing: Option<IndexingId>, kind: Kind, formula: Option<ExprId>) -> Self {
        Self { name, span, indexing, kind, formula, is_final: false, is_recursive: false, data: Vec::new() }
    }
}

#[derive(Clone, Debug)]
pub enum Command {
    Let {
        over: Option<IndexingId>,
        target: ExprId,
        value: ExprId,
    },
    /// `fix` and `unfix` for variables; `drop` and `restore` for constraints and objectives.
    FixOrDrop {
        over: Option<IndexingId>,
        target: ExprId,
        /// False for `unfix` and `restore`.
        applies: bool,
    },
    Objective(ExprId),
    Check {
        over: Option<IndexingId>,
        condition: ExprId,
    },
    For(IndexingId, Vec<Command>),
    If(ExprId, Vec<Command>, Vec<Command>),
}

/// The file of a statement such as `data plant.dat;`.
#[derive(Clone, Debug)]
pub struct NamedFile {
    pub name: String,
    pub span: Span,
    /// How many commands come before the statement.
    pub command: usize,
}

impl NamedFile {
    /// Folders and case are not compared, since a model is often run on another system than its author's.
    fn is(&self, path: &str) -> bool {
        let [own, other] = [&self.name, path].map(|path| path.trim_end_matches(".gz").rsplit(['/', '\\']).next());
        own.zip(other).is_some_and(|(own, other)| own.eq_ignore_ascii_case(other))
    }
}

#[derive(Clone, Copy, Debug)]
struct StoredExpr {
    expr: Expr,
    span: Span,
    dimension: u8,
    /// How often it is an operand, up to 255.
    uses: u8,
}

/// A model and its data sections, as written.
#[derive(Clone, Debug, Default)]
pub struct Syntax {
    pub sources: Sources,
    pub symbols: Symbols,
    pub declarations: Vec<Declaration>,
    pub commands: Vec<Command>,
    /// `check` statements, which hold once every command has run.
    pub checks: Vec<Command>,
    pub named_files: Vec<NamedFile>,
    /// The declaration of each symbol that has one.
    declared: Vec<Option<u32>>,
    exprs: Vec<StoredExpr>,
    lists: Vec<ExprId>,
    indexings: Vec<Indexing>,
}

impl Syntax {
    pub fn push(&mut self, expr: Expr, span: Span) -> ExprId {
        let width = |id: ExprId| self.components(&id).len();
        let dimension = match expr {
            Expr::Name(name, _) => match self.find(name).map(|entity| &self.declarations[entity].kind) {
                Some(Kind::Set { dimension, .. }) => *dimension,
                _ => 0,
            },
            Expr::Range(..) => 1,
            Expr::Members(members) => self.list(members).first().map_or(1, |&first| width(first)),
            Expr::Indexing(indexing) => self.indexing(indexing).dummies().count().max(1),
            Expr::SetOf(_, member) => width(member),
            Expr::Sets(SetOperator::Product, a, b) => self.dimension(a).max(1) + self.dimension(b).max(1),
            Expr::Sets(_, a, b) => self.dimension(a).max(self.dimension(b)).max(1),
            Expr::If(_, a, b) => self.dimension(a).max(self.dimension(b)),
            _ => 0,
        };
        let operands = match expr {
            Expr::Unary(_, a) | Expr::Reduce(_, _, a) => &[a][..],
            Expr::Binary(_, a, b) => &[a, b],
            Expr::If(a, b, c) => &[a, b, c],
            _ => &[],
        };
        for operand in operands {
            let uses = &mut self.exprs[operand.0 as usize].uses;
            *uses = uses.saturating_add(1);
        }
        self.exprs.push(StoredExpr { expr, span, dimension: dimension.min(MAX_DIMENSION + 1) as u8, uses: 0 });
        ExprId(self.exprs.len() as u32 - 1)
    }

    pub fn expr_count(&self) -> usize {
        self.exprs.len()
    }

    /// The expressions that were pushed after the first `count`.
    pub fn exprs_after(&self, count: usize) -> impl Iterator<Item = ExprId> + use<> {
        (count as u32..self.exprs.len() as u32).map(ExprId)
    }

    pub fn push_list(&mut self, members: &[ExprId]) -> List {
        self.lists.extend(members);
        List { start: (self.lists.len() - members.len()) as u32, len: members.len() as u32 }
    }

    pub fn push_indexing(&mut self, indexing: Indexing) -> IndexingId {
        self.indexings.push(indexing);
        IndexingId(self.indexings.len() as u32 - 1)
    }

    pub fn declare(&mut self, declaration: Declaration) -> Outcome<usize> {
        if let Some(earlier) = self.find(declaration.name) {
            let name = self.name(earlier);
            let noun = self.declarations[earlier].kind.noun();
            return Err(fault(declaration.span, format!("`{name}` is already declared, as {noun}")));
        }
        let symbol = declaration.name.number();
        self.declared.resize(self.declared.len().max(symbol + 1), None);
        self.declared[symbol] = Some(self.declarations.len() as u32);
        self.declarations.push(declaration);
        Ok(self.declarations.len() - 1)
    }

    /// Moves the commands of a file, which are those from `first` on, to the statement that names it, if one has.
    pub fn place_commands(&mut self, path: &str, first: usize) {
        let Some(named) = self.named_files.iter().position(|file| file.is(path) && file.command <= first) else {
            return;
        };
        let count = self.commands.len() - first;
        self.commands[self.named_files[named].command..].rotate_right(count);
        let later = self.named_files[named + 1..].iter_mut().filter(|file| file.command <= first);
        later.for_each(|file| file.command += count);
    }

    /// Refuses a model that names a file which it has not been given.
    pub fn require_named_files(&self) -> Outcome<()> {
        let lacking = self.named_files.iter().find(|file| !self.sources.names().any(|path| file.is(path)));
        lacking.map_or(Ok(()), |NamedFile { name, span, .. }| {
            Err(fault(*span, format!("a model cannot read a file by itself: give {} after the model", quoted(name))))
        })
    }

    pub fn expr(&self, id: ExprId) -> Expr {
        self.exprs[id.0 as usize].expr
    }

    pub fn span(&self, id: ExprId) -> Span {
        self.exprs[id.0 as usize].span
    }

    /// The number of components in the members of a set, or 0 for anything that is not a set.
    pub fn dimension(&self, id: ExprId) -> usize {
        self.exprs[id.0 as usize].dimension.into()
    }

    /// Whether an operation is the operand of several others, as a builder's may be.
    pub fn is_shared(&self, id: ExprId) -> bool {
        let stored = &self.exprs[id.0 as usize];
        stored.uses > 1 && !matches!(stored.expr, Expr::Number(_) | Expr::Dummy(_) | Expr::Name(..))
    }

    pub fn list(&self, list: List) -> &[ExprId] {
        &self.lists[list.start as usize..][..list.len as usize]
    }

    /// The components of a tuple. Anything else is its own one component.
    pub fn components<'a>(&'a self, id: &'a ExprId) -> &'a [ExprId] {
        match self.expr(*id) {
            Expr::Tuple(components) => self.list(components),
            _ => std::slice::from_ref(id),
        }
    }

    pub fn indexing(&self, id: IndexingId) -> &Indexing {
        &self.indexings[id.0 as usize]
    }

    /// The number of a name's declaration.
    pub fn find(&self, name: Symbol) -> Option<usize> {
        self.declared.get(name.number())?.map(|entity| entity as usize)
    }

    /// The same, with a fault that suggests the nearest name.
    pub fn resolve(&self, name: Symbol, span: Span) -> Outcome<usize> {
        self.find(name).ok_or_else(|| {
            let name = self.symbols.text(name);
            let near = suggestion(name, (0..self.declarations.len()).map(|entity| self.name(entity)));
            fault(span, format!("{} is not declared{near}", quoted(name)))
        })
    }

    pub fn name(&self, entity: usize) -> &str {
        self.symbols.text(self.declarations[entity].name)
    }

    pub fn subscript_count(&self, entity: usize) -> usize {
        self.declarations[entity].indexing.map_or(0, |indexing| self.indexing(indexing).dummies().count())
    }

    pub fn contains(&self, root: ExprId, test: impl Fn(Expr) -> bool) -> bool {
        let mut found = false;
        self.walk(root, |expr| found |= test(expr));
        found
    }

    /// Visits an expression and all that it contains.
    pub fn walk(&self, root: ExprId, mut visit: impl FnMut(Expr)) {
        let mut pending = vec![root];
        // A builder's expressions share their parts.
        let mut seen = FxHashSet::default();
        while let Some(id) = pending.pop() {
            if !seen.insert(id) {
                continue;
            }
            let expr = self.expr(id);
            visit(expr);
            match expr {
                Expr::Number(_) | Expr::Dummy(_) | Expr::Indexing(_) => {}
                Expr::Name(_, list) | Expr::Tuple(list) | Expr::Members(list) => pending.extend(self.list(list)),
                Expr::Unary(_, a) | Expr::Not(a) | Expr::Reduce(_, _, a) | Expr::SetOf(_, a) | Expr::Each(_, a) => {
                    pending.push(a)
                }
                Expr::Piecewise { breakpoints, slopes, argument } => {
                    pending.extend(self.list(breakpoints).iter().chain(self.list(slopes)).chain([&argument]));
                }
                Expr::Binary(_, a, b) | Expr::Sets(_, a, b) => pending.extend([a, b]),
                Expr::If(a, b, c) | Expr::Range(a, b, c) => pending.extend([a, b, c]),
                Expr::Query(_, set, list) => pending.extend(self.list(list).iter().chain([&set])),
            }
            if let Expr::Indexing(indexing)
            | Expr::Reduce(_, indexing, _)
            | Expr::SetOf(indexing, _)
            | Expr::Each(indexing, _) = expr
            {
                let indexing = self.indexing(indexing);
                pending.extend(indexing.condition);
                for item in &indexing.items {
                    pending.push(item.set);
                    pending.extend(item.slots.iter().filter_map(|slot| match slot {
                        Slot::Fixed(value) => Some(value),
                        Slot::Free(_) => None,
                    }));
                }
            }
        }
    }
}
