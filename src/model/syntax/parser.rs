//! The parser's state, its steps over tokens, and the choice between kinds of statement.

use super::lexer::{Class, Token, token};
use super::symbols::Symbol;
use super::tree::{Expr, ExprId, NamedFile, Syntax};
use crate::files::{quoted, suggestion};
use crate::model::fault::{Fault, Outcome, Span, fault, with_stack};

const KEYWORDS: [&str; 10] = ["param", "set", "var", "minimize", "maximize", "subject", "data", "let", "fix", "solve"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Section {
    Model,
    Data,
    /// A command has ended a data section. Names that are already declared may still get data.
    AfterData,
}

pub(super) struct Parser<'a> {
    pub syntax: &'a mut Syntax,
    pub token: Token<'a>,
    /// The dummies in scope, each with the set that it runs over.
    pub scope: Vec<(Symbol, ExprId)>,
    /// Whether tokens follow the rules of a data section.
    pub in_data: bool,
    /// Whether a `solve` has been read. Later commands cannot change the problem that it solves.
    pub solved: bool,
    text: &'a str,
    base: u32,
    previous_end: usize,
    depth: usize,
}

/// Adds a file to `syntax`.
pub fn parse(syntax: &mut Syntax, name: &str, text: &str, mut section: Section) -> Outcome<()> {
    let base = syntax.sources.add(name, text)?;
    let first_new = syntax.expr_count();
    let first_command = syntax.commands.len();
    let token = token(text, 0, false);
    let mut parser = Parser {
        syntax,
        token,
        scope: Vec::new(),
        in_data: false,
        solved: false,
        text,
        base,
        previous_end: 0,
        depth: 0,
    };
    while parser.token.class != Class::End && !parser.is_at_last_command() {
        section = parser.statement(section)?;
        parser.scope.clear();
    }
    syntax.place_commands(name, first_command);
    syntax.exprs_after(first_new).try_for_each(|id| match syntax.expr(id) {
        Expr::Name(name, _) => syntax.resolve(name, syntax.span(id)).map(drop),
        _ => Ok(()),
    })
}

impl<'a> Parser<'a> {
    /// Reads one statement, and returns the section that the next is in.
    fn statement(&mut self, section: Section) -> Outcome<Section> {
        match self.token.text {
            ";" => self.advance(),
            keyword @ ("data" | "model") => {
                self.advance();
                if !self.is(";") && self.token.class != Class::End {
                    return self.file_name(keyword).map(|()| Section::Model);
                }
                return Ok(if keyword == "data" { Section::Data } else { Section::Model });
            }
            "param" | "set" | "var" if self.starts_data(section) => self.data_statement()?,
            _ => {
                if let Some(commands) = self.command()? {
                    self.add_commands(commands);
                } else if !self.declaration()? {
                    let near = suggestion(self.token.text, KEYWORDS);
                    return Err(fault(self.span(), format!("{} does not start a statement{near}", self.found())));
                }
                return Ok(if section == Section::Data { Section::AfterData } else { section });
            }
        }
        Ok(section)
    }

    /// Whether the file ends here, whatever follows.
    fn is_at_last_command(&self) -> bool {
        let next = self.peek();
        matches!(self.token.text, "end" | "quit" | "exit")
            && (next.text == ";" || matches!(next.class, Class::End | Class::Number(_)))
    }

    /// Reads the rest of `data FILE;` or `model FILE;`. The file is not opened: the user has to give it.
    fn file_name(&mut self, keyword: &str) -> Outcome<()> {
        let start = self.span();
        let from = self.token.start;
        self.advance();
        while self.token.start == self.previous_end && !self.is(";") && self.token.class != Class::End {
            self.advance();
        }
        let name = self.text[from..self.previous_end].trim_matches(['"', '\'']).to_owned();
        let span = self.since(start);
        if !self.is(";") && self.token.class != Class::End {
            return Err(fault(start, format!("write `{keyword};` alone, or `{keyword} FILE;`")));
        }
        match self.solved {
            true => log::warn!("{} is named after the first `solve`, and is not needed", quoted(&name)),
            false => self.syntax.named_files.push(NamedFile { name, span, command: self.syntax.commands.len() }),
        }
        Ok(())
    }

    fn starts_data(&self, section: Section) -> bool {
        let next = self.peek();
        match section {
            Section::Model => false,
            Section::Data => true,
            Section::AfterData => matches!(next.text, ":" | "default") || self.declared(next.text).is_some(),
        }
    }

    pub fn declared(&self, name: &str) -> Option<usize> {
        self.syntax.find(self.syntax.symbols.get(name)?)
    }

    pub fn advance(&mut self) {
        self.previous_end = self.token.end();
        self.token = self.peek();
    }

    pub fn peek(&self) -> Token<'a> {
        self.after(self.token)
    }

    pub fn after(&self, earlier: Token<'a>) -> Token<'a> {
        token(self.text, earlier.end(), self.in_data)
    }

    pub fn is(&self, text: &str) -> bool {
        self.token.text == text
    }

    pub fn eat(&mut self, text: &str) -> bool {
        let found = self.is(text);
        if found {
            self.advance();
        }
        found
    }

    pub fn expect(&mut self, text: &str) -> Outcome<()> {
        if self.eat(text) { Ok(()) } else { Err(self.expected(&format!("`{text}`"))) }
    }

    /// The last statement of a file may do without its semicolon.
    pub fn end_statement(&mut self) -> Outcome<()> {
        if self.token.class == Class::End { Ok(()) } else { self.expect(";") }
    }

    pub fn name(&mut self) -> Outcome<Symbol> {
        if self.token.class != Class::Word {
            return Err(self.expected("a name"));
        }
        let name = self.syntax.symbols.intern(self.token.text);
        self.advance();
        Ok(name)
    }

    /// The code of the present token, which is a string in quotes.
    pub fn string(&mut self) -> f64 {
        let (quote, rest) = self.token.text.split_at(1);
        self.syntax.symbols.intern(&rest[..rest.len() - 1].replace(&quote.repeat(2), quote)).code()
    }

    pub fn span(&self) -> Span {
        let (start, end) = match self.token.class {
            Class::End => (self.previous_end, self.previous_end),
            _ => (self.token.start, self.token.end()),
        };
        Span { start: self.base + start as u32, end: self.base + end as u32 }
    }

    /// From `start` to the end of the last token that was read.
    pub fn since(&self, start: Span) -> Span {
        start.to(Span { start: start.start, end: self.base + self.previous_end as u32 })
    }

    pub fn push(&mut self, expr: Expr, start: Span) -> ExprId {
        let span = self.since(start);
        self.syntax.push(expr, span)
    }

    fn found(&self) -> String {
        match self.token.class {
            Class::End => "the end of the file".to_owned(),
            Class::Unclosed if self.is("/*") => "a comment that is never closed".to_owned(),
            Class::Unclosed => "a string that is never closed".to_owned(),
            _ => quoted(self.token.text),
        }
    }

    pub fn expected(&self, what: &str) -> Box<Fault> {
        fault(self.span(), format!("expected {what}, found {}", self.found()))
    }

    pub fn unsupported(&self, what: &str) -> Box<Fault> {
        fault(self.span(), format!("{what} not supported"))
    }

    /// Reads something one level further in.
    pub fn nested<T>(&mut self, limit: usize, read: impl FnOnce(&mut Self) -> Outcome<T>) -> Outcome<T> {
        if self.depth >= limit {
            return Err(fault(self.span(), format!("this is nested over the limit of {limit} levels")));
        }
        self.depth += 1;
        let result = with_stack(|| read(self));
        self.depth -= 1;
        result
    }
}
