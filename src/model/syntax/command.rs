//! Parses commands. Those that only solve or print are ignored, and those that reach outside the model are refused.

use super::expression::Level;
use super::lexer::Class;
use super::parser::Parser;
use super::tree::Command;
use crate::model::fault::{Outcome, fault};

/// How deeply `for` and `if` commands may nest.
const MAX_BLOCKS: usize = 100;

/// Commands that only solve or print.
const IGNORED: [&str; 11] =
    ["solve", "display", "option", "options", "print", "printf", "expand", "show", "write", "close", "quit"];

/// Commands that would read a file or run a program.
const EXTERNAL: [&str; 11] =
    ["shell", "include", "commands", "read", "table", "load", "call", "function", "cd", "remove", "solution"];

const UNSUPPORTED: [&str; 13] = [
    "repeat",
    "break",
    "continue",
    "problem",
    "node",
    "arc",
    "suffix",
    "redeclare",
    "delete",
    "purge",
    "update",
    "reset",
    "environ",
];

impl Parser<'_> {
    /// Reads a command, if one starts here, and returns the steps that carry it out.
    pub fn command(&mut self) -> Outcome<Option<Vec<Command>>> {
        let keyword = self.token.text;
        let outer = self.scope.len();
        // `call: x >= 0;` is a constraint.
        if self.peek().text == ":" && keyword != "check" {
            return Ok(None);
        }
        let commands = match keyword {
            "let" | "fix" | "unfix" | "drop" | "restore" => self.change(keyword)?,
            "objective" => {
                self.advance();
                let target = self.reference()?;
                self.end_statement()?;
                vec![Command::Objective(target)]
            }
            "check" => {
                self.advance();
                let over = self.optional_indexing()?;
                self.eat(":");
                let condition = self.expression(Level::Or)?;
                self.end_statement()?;
                vec![Command::Check { over, condition }]
            }
            "for" => {
                self.advance();
                let indexing = self.indexing()?;
                let body = self.block()?;
                if body.is_empty() { body } else { vec![Command::For(indexing, body)] }
            }
            "if" => {
                let condition = self.after_keyword(Level::Or)?;
                self.expect("then")?;
                let then = self.block()?;
                let otherwise = if self.eat("else") { self.block()? } else { Vec::new() };
                if then.is_empty() && otherwise.is_empty() {
                    then
                } else {
                    vec![Command::If(condition, then, otherwise)]
                }
            }
            // Before anything is declared, there is nothing to reset.
            _ if IGNORED.contains(&keyword) || (keyword == "reset" && self.syntax.declarations.is_empty()) => {
                self.solved |= keyword == "solve";
                while !self.is(";") && !matches!(self.token.class, Class::End | Class::Unclosed) {
                    self.advance();
                }
                self.end_statement()?;
                Vec::new()
            }
            _ if EXTERNAL.contains(&keyword) => {
                let message = format!("`{keyword}` is not supported: a model cannot read a file or run a command");
                return Err(fault(self.span(), message));
            }
            _ if UNSUPPORTED.contains(&keyword) => return Err(self.unsupported(&format!("`{keyword}` is"))),
            _ => return Ok(None),
        };
        self.scope.truncate(outer);
        Ok(Some(commands))
    }

    /// Records the steps of a command that stands outside any block.
    pub fn add_commands(&mut self, commands: Vec<Command>) {
        match commands[..] {
            [] => {}
            _ if self.solved => log::warn!("a command in or after the first `solve` is not run"),
            [Command::Check { .. }] => self.syntax.checks.extend(commands),
            _ => self.syntax.commands.extend(commands),
        }
    }

    fn change(&mut self, keyword: &str) -> Outcome<Vec<Command>> {
        self.advance();
        let over = self.optional_indexing()?;
        let target = self.reference()?;
        let mut commands = Vec::new();
        if keyword == "let" || (self.is(":=") && keyword.ends_with("fix")) {
            self.expect(":=")?;
            commands.push(Command::Let { over, target, value: self.expression(Level::Or)? });
        }
        if keyword != "let" {
            commands.push(Command::FixOrDrop { over, target, applies: matches!(keyword, "fix" | "drop") });
        }
        if !self.is("}") {
            self.end_statement()?;
        }
        Ok(commands)
    }

    /// One command, or any number in braces.
    fn block(&mut self) -> Outcome<Vec<Command>> {
        self.nested(MAX_BLOCKS, |parser| {
            let one = |parser: &mut Self| parser.command()?.ok_or_else(|| parser.expected("a command such as `let`"));
            if !parser.eat("{") {
                return one(parser);
            }
            let mut commands = Vec::new();
            while !parser.eat("}") {
                if !parser.eat(";") {
                    commands.extend(one(parser)?);
                }
            }
            Ok(commands)
        })
    }
}
