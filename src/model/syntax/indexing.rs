//! Parses what stands in braces: an index set, whose dummies come into scope, or a list of members.

use super::expression::Level;
use super::lexer::Class;
use super::parser::Parser;
use super::symbols::Symbol;
use super::tree::{Expr, ExprId, Indexing, IndexingId, Item, MAX_DIMENSION, Slot};
use crate::model::fault::{Outcome, fault};

/// How many tokens decide what braces hold. With no limit, nested brackets would take quadratic time.
const MAX_LOOKAHEAD: usize = 200;

impl Parser<'_> {
    pub fn optional_indexing(&mut self) -> Outcome<Option<IndexingId>> {
        self.is("{").then(|| self.indexing()).transpose()
    }

    /// An index set in braces. Its dummies stay in scope.
    pub fn indexing(&mut self) -> Outcome<IndexingId> {
        let start = self.span();
        match self.braces()? {
            Expr::Indexing(indexing) => Ok(indexing),
            members => {
                let set = self.push(members, start);
                let indexing = Indexing { items: vec![self.unnamed(set)], condition: None, span: self.since(start) };
                Ok(self.syntax.push_indexing(indexing))
            }
        }
    }

    fn unnamed(&self, set: ExprId) -> Item {
        Item { slots: vec![Slot::Free(Symbol::UNNAMED); self.syntax.dimension(set).max(1)], set }
    }

    /// `{i in S, T: condition}` or `{1, 2, 3}`.
    pub fn braces(&mut self) -> Outcome<Expr> {
        let start = self.span();
        self.expect("{")?;
        let mut items = Vec::new();
        let mut members = Vec::new();
        let mut condition = None;
        while !self.is("}") {
            if self.starts_pattern() {
                items.push(self.item()?);
            } else if self.is("if") && items.is_empty() && members.is_empty() && !self.has_then() {
                condition = Some(self.after_keyword(Level::Or)?);
                break;
            } else {
                let expr = self.expression(Level::Value)?;
                let is_unknown =
                    matches!(self.syntax.expr(expr), Expr::Name(name, _) if self.syntax.find(name).is_none());
                match self.syntax.dimension(expr) > 0 || is_unknown {
                    true => items.push(self.unnamed(expr)),
                    false => members.push(expr),
                }
            }
            if !self.eat(",") {
                break;
            }
        }
        if !items.is_empty() && self.eat(":") {
            condition = Some(self.expression(Level::Or)?);
        }
        self.expect("}")?;
        if items.is_empty() && condition.is_none() {
            return Ok(Expr::Members(self.syntax.push_list(&members)));
        }
        let span = self.since(start);
        if let Some(&member) = members.first() {
            return Err(fault(
                self.syntax.span(member),
                "expected a set, such as `1..n`, like the others in these braces",
            ));
        }
        if items.iter().map(|item| item.slots.len()).sum::<usize>() > MAX_DIMENSION {
            return Err(fault(span, format!("this is over the limit of {MAX_DIMENSION} indices")));
        }
        Ok(Expr::Indexing(self.syntax.push_indexing(Indexing { items, condition, span })))
    }

    /// The next few tokens.
    pub fn ahead(&self) -> impl Iterator<Item = &str> {
        std::iter::successors(Some(self.token), |&token| Some(self.after(token)))
            .map(|token| token.text)
            .take(MAX_LOOKAHEAD)
    }

    fn has_then(&self) -> bool {
        self.ahead().find(|text| matches!(*text, "then" | "}")) == Some("then")
    }

    /// Whether `i in` or `(i, j) in` follows.
    fn starts_pattern(&self) -> bool {
        let mut ahead = self.ahead();
        let mut depth = 0;
        let closed = ahead.any(|text| {
            depth += i32::from(text == "(") - i32::from(text == ")");
            depth == 0
        });
        closed && ahead.next() == Some("in")
    }

    fn item(&mut self) -> Outcome<Item> {
        let start = self.span();
        let mut slots = Vec::new();
        if self.eat("(") {
            while slots.is_empty() || self.eat(",") {
                let known = self
                    .syntax
                    .symbols
                    .get(self.token.text)
                    .is_some_and(|name| self.set_of_dummy(name).is_some() || self.syntax.find(name).is_some());
                let is_new = self.token.class == Class::Word && !known && matches!(self.peek().text, "," | ")");
                slots.push(if is_new { Slot::Free(self.name()?) } else { Slot::Fixed(self.expression(Level::Value)?) });
            }
            self.expect(")")?;
        } else {
            slots.push(Slot::Free(self.name()?));
        }
        self.expect("in")?;
        let set = self.expression(Level::Value)?;
        if slots.len() > MAX_DIMENSION {
            return Err(fault(self.since(start), format!("this is over the limit of {MAX_DIMENSION} indices")));
        }
        for slot in &slots {
            if let Slot::Free(dummy) = slot {
                self.scope.push((*dummy, set));
            }
        }
        Ok(Item { slots, set })
    }
}
