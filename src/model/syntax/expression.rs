//! Parses expressions by precedence climbing.

use super::lexer::Class;
use super::parser::Parser;
use super::symbols::Symbol;
use super::tree::{Expr, ExprId, Kind, List, Operator, Query, SetOperator};
use crate::files::{quoted, suggestion};
use crate::model::fault::{Outcome, Span, fault};
use crate::program::Unary;

/// How deeply expressions may nest.
const MAX_NESTING: usize = 10_000;

/// How tightly operators bind, loosest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Or,
    And,
    Comparison,
    /// Any number or set, but no condition.
    Value,
    Intersection,
    Cross,
    Range,
    Sum,
    Product,
    Power,
}

#[derive(Clone, Copy)]
enum Infix {
    Numbers(Operator),
    Sets(SetOperator),
    Range,
    Membership,
}

const FUNCTIONS: [&str; 20] = [
    "min",
    "max",
    "atan2",
    "faddeeva_re",
    "faddeeva_im",
    "voigt",
    "ceil",
    "round",
    "trunc",
    "precision",
    "card",
    "first",
    "last",
    "member",
    "ord",
    "ord0",
    "next",
    "nextw",
    "prev",
    "prevw",
];

const RANDOM_FUNCTIONS: [&str; 10] =
    ["Uniform", "Uniform01", "Normal", "Normal01", "Irand224", "Beta", "Cauchy", "Exponential", "Gamma", "Poisson"];

pub fn comparison(text: &str) -> Option<Operator> {
    Some(match text {
        "<" => Operator::Less,
        "<=" => Operator::LessOrEqual,
        "=" | "==" => Operator::Equal,
        "!=" | "<>" => Operator::NotEqual,
        ">=" => Operator::GreaterOrEqual,
        ">" => Operator::Greater,
        _ => return None,
    })
}

impl Parser<'_> {
    /// An expression whose operators bind at least as tightly as `least`.
    pub fn expression(&mut self, least: Level) -> Outcome<ExprId> {
        self.nested(MAX_NESTING, |parser| parser.climb(least))
    }

    fn climb(&mut self, least: Level) -> Outcome<ExprId> {
        let start = self.span();
        let mut left = self.operand()?;
        // The right side of the comparison just read: `a < b < c` is `a < b and b < c`.
        let mut compared = None;
        while let Some((infix, level, right_level)) = self.infix().filter(|&(_, level, _)| level >= least) {
            let negated = matches!(infix, Infix::Membership) && self.eat("not");
            let is_subset = self.is("within");
            self.advance();
            let right = self.expression(right_level)?;
            let expr = match (infix, compared.take()) {
                (Infix::Numbers(operator), earlier) if level == Level::Comparison => {
                    compared = Some(right);
                    match earlier {
                        Some(middle) => {
                            Expr::Binary(Operator::And, left, self.push(Expr::Binary(operator, middle, right), start))
                        }
                        None => Expr::Binary(operator, left, right),
                    }
                }
                (Infix::Numbers(operator), _) => Expr::Binary(operator, left, right),
                (Infix::Sets(operator), _) => Expr::Sets(operator, left, right),
                (Infix::Range, _) if self.eat("by") => Expr::Range(left, right, self.expression(Level::Sum)?),
                (Infix::Range, _) => Expr::Range(left, right, self.push(Expr::Number(1.0), start)),
                (Infix::Membership, _) if is_subset => {
                    let outside = self.push(Expr::Sets(SetOperator::Difference, left, right), start);
                    Expr::Not(self.push(Expr::Query(Query::Count, outside, List::default()), start))
                }
                (Infix::Membership, _) => {
                    let components = self.syntax.components(&left).to_vec();
                    Expr::Query(Query::Contains, right, self.syntax.push_list(&components))
                }
            };
            left = self.push(expr, start);
            if negated {
                left = self.push(Expr::Not(left), start);
            }
        }
        Ok(left)
    }

    /// The present token as an operator, with its level and that of its right side.
    fn infix(&self) -> Option<(Infix, Level, Level)> {
        let numbers = |operator, level, right| (Infix::Numbers(operator), level, right);
        Some(match self.token.text {
            "+" => numbers(Operator::Add, Level::Sum, Level::Product),
            "-" => numbers(Operator::Subtract, Level::Sum, Level::Product),
            "less" => numbers(Operator::Excess, Level::Sum, Level::Product),
            "*" => numbers(Operator::Multiply, Level::Product, Level::Power),
            "/" => numbers(Operator::Divide, Level::Product, Level::Power),
            "div" => numbers(Operator::Quotient, Level::Product, Level::Power),
            "mod" => numbers(Operator::Remainder, Level::Product, Level::Power),
            "^" | "**" => numbers(Operator::Power, Level::Power, Level::Power),
            "or" | "||" => numbers(Operator::Or, Level::Or, Level::And),
            "and" | "&&" => numbers(Operator::And, Level::And, Level::Comparison),
            "in" | "within" => (Infix::Membership, Level::Comparison, Level::Value),
            "not" if matches!(self.peek().text, "in" | "within") => {
                (Infix::Membership, Level::Comparison, Level::Value)
            }
            "union" => (Infix::Sets(SetOperator::Union), Level::Value, Level::Intersection),
            "diff" => (Infix::Sets(SetOperator::Difference), Level::Value, Level::Intersection),
            "symdiff" => (Infix::Sets(SetOperator::SymmetricDifference), Level::Value, Level::Intersection),
            "inter" => (Infix::Sets(SetOperator::Intersection), Level::Intersection, Level::Cross),
            "cross" => (Infix::Sets(SetOperator::Product), Level::Cross, Level::Range),
            ".." => (Infix::Range, Level::Range, Level::Sum),
            text => numbers(comparison(text)?, Level::Comparison, Level::Value),
        })
    }

    fn operand(&mut self) -> Outcome<ExprId> {
        let start = self.span();
        let expr = match (self.token.class, self.token.text) {
            (Class::Number(value), _) => self.literal(value),
            (Class::Quoted, _) => {
                let code = self.string();
                self.literal(code)
            }
            (_, "Infinity") => self.literal(f64::INFINITY),
            (_, "(") => match self.list("(", ")")?[..] {
                [inner] => return Ok(inner),
                ref components => Expr::Tuple(self.syntax.push_list(components)),
            },
            (_, "{") => {
                let outer = self.scope.len();
                let set = self.braces()?;
                self.scope.truncate(outer);
                set
            }
            (_, "+") => return self.after_keyword(Level::Power),
            (_, "-") => Expr::Unary(Unary::Negate, self.after_keyword(Level::Power)?),
            (_, "!" | "not") => Expr::Not(self.after_keyword(Level::Comparison)?),
            (_, "if") => {
                let condition = self.after_keyword(Level::Or)?;
                self.expect("then")?;
                let then = self.expression(Level::Value)?;
                let otherwise = if self.is("else") {
                    self.after_keyword(Level::Value)?
                } else {
                    self.push(Expr::Number(0.0), start)
                };
                Expr::If(condition, then, otherwise)
            }
            (_, "<<") => return self.piecewise(),
            (Class::Word, word) => match self.peek().text {
                "(" => return self.call(),
                "{" if word == "setof" || reduction(word).is_some() => self.iterated()?,
                _ => return self.reference(),
            },
            _ => return Err(self.expected("an expression")),
        };
        Ok(self.push(expr, start))
    }

    /// `<<breakpoints; slopes>> x`, or `<<breakpoints; slopes>> (x, zero)`, which is 0 at `zero`.
    fn piecewise(&mut self) -> Outcome<ExprId> {
        let start = self.span();
        self.advance();
        let breakpoints = self.piecewise_list(";")?;
        let slopes = self.piecewise_list(">>")?;
        let operand = self.nested(MAX_NESTING, Self::operand)?;
        let arguments = self.syntax.components(&operand).to_vec();
        let mut term = |argument| self.push(Expr::Piecewise { breakpoints, slopes, argument }, start);
        match arguments[..] {
            [argument] => Ok(term(argument)),
            [argument, zero] => {
                let difference = Expr::Binary(Operator::Subtract, term(argument), term(zero));
                Ok(self.push(difference, start))
            }
            _ => Err(fault(self.syntax.span(operand), "expected an argument, or one with the place of the zero")),
        }
    }

    fn piecewise_list(&mut self, close: &str) -> Outcome<List> {
        let mut items = Vec::new();
        while !self.is(close) && (items.is_empty() || self.eat(",")) {
            let start = self.span();
            let outer = self.scope.len();
            let indexing = self.optional_indexing()?;
            let value = self.expression(Level::Value)?;
            self.scope.truncate(outer);
            items.push(indexing.map_or(value, |indexing| self.push(Expr::Each(indexing, value), start)));
        }
        self.expect(close)?;
        Ok(self.syntax.push_list(&items))
    }

    fn literal(&mut self, value: f64) -> Expr {
        self.advance();
        Expr::Number(value)
    }

    /// The expression that follows the present token.
    pub fn after_keyword(&mut self, least: Level) -> Outcome<ExprId> {
        self.advance();
        self.expression(least)
    }

    fn list(&mut self, open: &str, close: &str) -> Outcome<Vec<ExprId>> {
        self.expect(open)?;
        let mut members = vec![self.expression(Level::Or)?];
        while self.eat(",") {
            members.push(self.expression(Level::Or)?);
        }
        self.expect(close)?;
        Ok(members)
    }

    pub fn set_of_dummy(&self, name: Symbol) -> Option<ExprId> {
        self.scope.iter().rfind(|(dummy, _)| *dummy == name).map(|&(_, set)| set)
    }

    /// A dummy, or a declared name with its subscripts.
    pub fn reference(&mut self) -> Outcome<ExprId> {
        let start = self.span();
        let name = self.name()?;
        if self.set_of_dummy(name).is_some() && !self.is("[") {
            return Ok(self.push(Expr::Dummy(name), start));
        }
        let written = if self.is("[") { self.list("[", "]")? } else { Vec::new() };
        if self.is(".") {
            return Err(self.unsupported("suffixes such as `.lb` are"));
        }
        let subscripts: Vec<_> = written.iter().flat_map(|id| self.syntax.components(id)).copied().collect();
        let subscripts = self.syntax.push_list(&subscripts);
        Ok(self.push(Expr::Name(name, subscripts), start))
    }

    fn iterated(&mut self) -> Outcome<Expr> {
        let operator = reduction(self.token.text);
        let outer = self.scope.len();
        self.advance();
        let indexing = self.indexing()?;
        let expr = match operator {
            Some(operator @ (Operator::And | Operator::Or)) => {
                Expr::Reduce(operator, indexing, self.expression(Level::And)?)
            }
            Some(operator) => Expr::Reduce(operator, indexing, self.expression(Level::Product)?),
            None => Expr::SetOf(indexing, self.expression(Level::Sum)?),
        };
        self.scope.truncate(outer);
        Ok(expr)
    }

    fn call(&mut self) -> Outcome<ExprId> {
        let start = self.span();
        let name = self.token.text;
        let unary = Unary::FUNCTIONS.iter().find(|(known, _)| *known == name).map(|&(_, operation)| operation);
        if RANDOM_FUNCTIONS.contains(&name) {
            return Err(self.unsupported(&format!("random functions such as `{name}` are")));
        }
        if unary.is_none() && !FUNCTIONS.contains(&name) {
            let hint = match self.declared(name) {
                Some(_) => "; subscripts go in square brackets, and a product needs `*`".to_owned(),
                None => suggestion(name, Unary::FUNCTIONS.map(|(name, _)| name).iter().chain(&FUNCTIONS)),
            };
            return Err(fault(start, format!("{} is not a function{hint}", quoted(name))));
        }
        self.advance();
        let arguments = self.list("(", ")")?;
        let expr = match (name, unary, &arguments[..]) {
            (_, Some(operation), &[a]) => Expr::Unary(operation, a),
            ("min" | "max", _, &[first, ref rest @ ..]) => {
                let operator = if name == "min" { Operator::Min } else { Operator::Max };
                return Ok(rest
                    .iter()
                    .fold(first, |so_far, &next| self.push(Expr::Binary(operator, so_far, next), start)));
            }
            ("ceil", _, &[a]) => {
                let negated = self.push(Expr::Unary(Unary::Negate, a), start);
                let floor = self.push(Expr::Unary(Unary::Floor, negated), start);
                Expr::Binary(Operator::Subtract, self.push(Expr::Number(0.0), start), floor)
            }
            ("round", _, &[a]) => Expr::Binary(Operator::Round, a, self.push(Expr::Number(0.0), start)),
            ("trunc", _, &[a]) => Expr::Binary(Operator::Truncate, a, self.push(Expr::Number(0.0), start)),
            ("round", _, &[a, b]) => Expr::Binary(Operator::Round, a, b),
            ("trunc", _, &[a, b]) => Expr::Binary(Operator::Truncate, a, b),
            ("precision", _, &[a, b]) => Expr::Binary(Operator::Precision, a, b),
            ("atan2", _, &[a, b]) => Expr::Binary(Operator::Atan2, a, b),
            ("faddeeva_re", _, &[a, b]) => Expr::Binary(Operator::FaddeevaReal, a, b),
            ("faddeeva_im", _, &[a, b]) => Expr::Binary(Operator::FaddeevaImaginary, a, b),
            ("voigt", _, &[x, sigma, gamma]) => {
                let span = self.since(start);
                self.syntax.voigt([x, sigma, gamma], span)
            }
            _ => self.query(name, &arguments, start).ok_or_else(|| {
                fault(self.since(start), format!("`{name}` does not take these {} arguments", arguments.len()))
            })?,
        };
        Ok(self.push(expr, start))
    }

    /// A function of a set. Where the set is left out, it is the one that the first argument runs over.
    fn query(&mut self, name: &str, arguments: &[ExprId], start: Span) -> Option<Expr> {
        let first = arguments[0];
        let implied = match self.syntax.expr(first) {
            Expr::Dummy(dummy) => self.set_of_dummy(dummy),
            _ => None,
        };
        let set = arguments.get(1).copied().or(implied);
        let (query, set, arguments) = match (name, arguments.len()) {
            ("card", 1) => (Query::Count, first, vec![]),
            ("first", 1) => (Query::Member, first, vec![self.push(Expr::Number(1.0), start)]),
            ("last", 1) => (Query::Last, first, vec![]),
            ("member", 2) => (Query::Member, set?, vec![first]),
            ("ord" | "ord0", 1 | 2) => (Query::Ordinal { strict: name == "ord" }, set?, vec![first]),
            ("next" | "nextw" | "prev" | "prevw", 1..=3) => {
                let mut offset = arguments.get(2).copied().unwrap_or_else(|| self.push(Expr::Number(1.0), start));
                if name.starts_with("prev") {
                    offset = self.push(Expr::Unary(Unary::Negate, offset), start);
                }
                (Query::Next { wraps: name.ends_with('w') || self.is_circular(set?) }, set?, vec![first, offset])
            }
            _ => return None,
        };
        Some(Expr::Query(query, set, self.syntax.push_list(&arguments)))
    }

    fn is_circular(&self, set: ExprId) -> bool {
        let Expr::Name(name, _) = self.syntax.expr(set) else { return false };
        let kind = self.syntax.find(name).map(|entity| &self.syntax.declarations[entity].kind);
        matches!(kind, Some(Kind::Set { circular: true, .. }))
    }
}

fn reduction(word: &str) -> Option<Operator> {
    Some(match word {
        "sum" => Operator::Add,
        "prod" => Operator::Multiply,
        "min" => Operator::Min,
        "max" => Operator::Max,
        "forall" => Operator::And,
        "exists" => Operator::Or,
        _ => return None,
    })
}
