//! Parses the statements of a data section, and stores their subscripts and values with the declarations.

use super::lexer::Class;
use super::parser::Parser;
use super::tree::{DataStatement, Expr, Kind};
use crate::model::fault::{Outcome, Span, fault};

/// Subscripts of which some are given, as in `[*, *, 3]`.
type Template = Vec<Option<f64>>;

fn free_count(template: &Template) -> usize {
    template.iter().filter(|slot| slot.is_none()).count()
}

fn fill<'a>(template: &'a Template, free: impl IntoIterator<Item = &'a f64>, keys: &mut Vec<f64>) {
    let mut free = free.into_iter().copied();
    keys.extend(template.iter().filter_map(|slot| slot.or_else(|| free.next())));
}

impl Parser<'_> {
    pub fn data_statement(&mut self) -> Outcome<()> {
        let is_set = self.is("set");
        self.in_data = true;
        self.advance();
        if is_set {
            self.set_data()?;
        } else if self.is(":") || self.is("default") {
            self.columns()?;
        } else {
            self.parameter_data()?;
        }
        self.in_data = false;
        self.end_statement()
    }

    /// Reads the name of something that takes data: a set, or else a parameter or a variable.
    fn recipient(&mut self, is_set: bool) -> Outcome<(usize, DataStatement)> {
        let span = self.span();
        let name = self.name()?;
        let entity = self.syntax.resolve(name, span)?;
        let declaration = &self.syntax.declarations[entity];
        let name = self.syntax.name(entity);
        let fits = match declaration.kind {
            Kind::Set { .. } => is_set,
            Kind::Parameter { .. } | Kind::Variable { .. } => !is_set,
            _ => false,
        };
        if !fits {
            return Err(fault(span, format!("`{name}` is {}, and cannot take this data", declaration.kind.noun())));
        }
        if declaration.is_final {
            return Err(fault(
                span,
                format!("`{name}` is defined in the model; declare it with `default` to give it data"),
            ));
        }
        Ok((entity, DataStatement { span, ..DataStatement::default() }))
    }

    fn at_end(&self) -> bool {
        self.is(";") || self.token.class == Class::End
    }

    fn at_atom(&self) -> bool {
        matches!(self.token.class, Class::Number(_) | Class::Word | Class::Quoted)
    }

    /// A number, or the code of a string.
    fn atom(&mut self) -> Outcome<f64> {
        let value = match self.token.class {
            Class::Number(value) => value,
            Class::Word => self.syntax.symbols.intern(self.token.text).code(),
            Class::Quoted => self.string(),
            _ => return Err(self.expected("a number or a name")),
        };
        self.advance();
        Ok(value)
    }

    fn atoms(&mut self, count: usize) -> Outcome<Vec<f64>> {
        (0..count).map(|_| self.atom()).collect()
    }

    /// A value of `entity`, or `None` for a dot.
    fn value(&mut self, entity: usize) -> Outcome<Option<f64>> {
        if self.eat(".") {
            return Ok(None);
        }
        let symbolic = matches!(self.syntax.declarations[entity].kind, Kind::Parameter { symbolic: true, .. });
        if !symbolic && !matches!(self.token.class, Class::Number(_)) {
            return Err(self.expected(&format!("a number for `{}`", self.syntax.name(entity))));
        }
        self.atom().map(Some)
    }

    fn template(&mut self, len: usize) -> Outcome<Template> {
        let start = self.span();
        let close = if self.is("[") { "]" } else { ")" };
        self.advance();
        let mut template = Vec::new();
        while !self.eat(close) {
            template.push(if self.eat("*") { None } else { Some(self.atom()?) });
        }
        if template.len() != len {
            return Err(fault(self.since(start), format!("expected {len} subscripts here, found {}", template.len())));
        }
        Ok(template)
    }

    fn at_table(&self) -> bool {
        self.is(":")
            || (matches!(self.token.text, "(" | "[")
                && self.peek().text == "tr"
                && matches!(self.after(self.peek()).text, ")" | "]"))
    }

    /// Reads a table, and records the subscripts of each cell that `cell` accepts.
    /// `(tr)` lasts until the next template.
    fn table(
        &mut self,
        template: &Template,
        transposed: &mut bool,
        keys: &mut Vec<f64>,
        mut cell: impl FnMut(&mut Self) -> Outcome<bool>,
    ) -> Outcome<()> {
        let start = self.span();
        if !self.is(":") {
            *transposed = true;
            (0..3).for_each(|_| self.advance());
        }
        // Each line of the heading gives one subscript of every column.
        let mut heading: Vec<Vec<f64>> = Vec::new();
        while self.eat(":") || heading.is_empty() {
            let mut line = vec![self.atom()?];
            while self.at_atom() {
                line.push(self.atom()?);
            }
            heading.push(line);
        }
        self.expect(":=")?;
        let width = heading[0].len();
        if heading.len() > free_count(template) || heading.iter().any(|line| line.len() != width) {
            return Err(fault(self.since(start), "this heading does not fit the number of subscripts"));
        }
        while self.at_atom() {
            let row = self.atoms(free_count(template) - heading.len())?;
            for column in 0..width {
                let column = heading.iter().map(|line| &line[column]);
                match (cell(self)?, *transposed) {
                    (true, true) => fill(template, column.chain(&row), keys),
                    (true, false) => fill(template, row.iter().chain(column), keys),
                    (false, _) => {}
                }
            }
        }
        Ok(())
    }

    fn set_default(&mut self, entity: usize, value: f64, span: Span) {
        self.syntax.declarations[entity].formula = Some(self.syntax.push(Expr::Number(value), span));
    }

    fn parameter_data(&mut self) -> Outcome<()> {
        let (entity, mut entries) = self.recipient(false)?;
        let mut template = vec![None; self.syntax.subscript_count(entity)];
        let mut transposed = false;
        while !self.at_end() {
            if self.eat(":=") || self.eat("=") {
            } else if self.eat("default") {
                if let Some(value) = self.value(entity)? {
                    self.set_default(entity, value, entries.span);
                }
            } else if self.at_table() {
                self.table(&template, &mut transposed, &mut entries.keys, |parser| {
                    let value = parser.value(entity)?;
                    entries.values.extend(value);
                    Ok(value.is_some())
                })?;
            } else if self.is("[") || self.is("(") {
                template = self.template(template.len())?;
                transposed = false;
            } else {
                let free = self.atoms(free_count(&template))?;
                if let Some(value) = self.value(entity)? {
                    fill(&template, &free, &mut entries.keys);
                    entries.values.push(value);
                }
            }
        }
        self.syntax.declarations[entity].data.push(entries);
        Ok(())
    }

    /// `param: a b := ...`, or `param: S: a b := ...`, whose rows also make up the set `S`.
    fn columns(&mut self) -> Outcome<()> {
        let default = self.eat("default").then(|| self.atom()).transpose()?;
        self.expect(":")?;
        let mut set = (self.peek().text == ":").then(|| self.recipient(true)).transpose()?;
        self.eat(":");
        let mut columns = vec![self.recipient(false)?];
        let mut template = vec![None; self.syntax.subscript_count(columns[0].0)];
        while !self.eat(":=") {
            let (entity, entries) = self.recipient(false)?;
            if self.syntax.subscript_count(entity) != template.len() {
                return Err(fault(entries.span, "the columns of one table need the same number of subscripts"));
            }
            columns.push((entity, entries));
        }
        if let Some((set, entries)) = &set
            && (self.member_len(*set) != template.len() || self.syntax.subscript_count(*set) > 0)
        {
            return Err(fault(entries.span, "this set does not fit the subscripts of the columns"));
        }
        while !self.at_end() {
            if self.is("[") {
                template = self.template(template.len())?;
                continue;
            }
            let free = self.atoms(free_count(&template))?;
            if let Some((_, members)) = &mut set {
                fill(&template, &free, &mut members.values);
            }
            for (entity, entries) in &mut columns {
                if let Some(value) = self.value(*entity)? {
                    fill(&template, &free, &mut entries.keys);
                    entries.values.push(value);
                }
            }
        }
        for (entity, entries) in &columns {
            default.into_iter().for_each(|value| self.set_default(*entity, value, entries.span));
        }
        for (entity, entries) in columns.into_iter().chain(set) {
            self.syntax.declarations[entity].data.push(entries);
        }
        Ok(())
    }

    fn member_len(&self, set: usize) -> usize {
        match self.syntax.declarations[set].kind {
            Kind::Set { dimension, .. } => dimension,
            _ => 0,
        }
    }

    fn set_data(&mut self) -> Outcome<()> {
        let (entity, mut entries) = self.recipient(true)?;
        let subscript_count = self.syntax.subscript_count(entity);
        if subscript_count > 0 {
            self.expect("[")?;
            entries.keys = self.atoms(subscript_count)?;
            self.expect("]")?;
        }
        let mut template = vec![None; self.member_len(entity)];
        let mut transposed = false;
        while !self.at_end() {
            if self.eat(":=") || self.eat("=") {
            } else if self.at_table() {
                self.table(&template, &mut transposed, &mut entries.values, |parser| {
                    if parser.eat("+") { Ok(true) } else { parser.expect("-").map(|()| false) }
                })?;
            } else if self.is("(") {
                match self.template(template.len())? {
                    member if free_count(&member) == 0 => fill(&member, [], &mut entries.values),
                    slice => {
                        template = slice;
                        transposed = false;
                    }
                }
            } else if self.token.class == Class::Word && self.token.text.contains("..") {
                return Err(fault(
                    self.span(),
                    "a data section lists the members of a set; a range belongs in the model",
                ));
            } else {
                fill(&template, &self.atoms(free_count(&template))?, &mut entries.values);
            }
        }
        self.syntax.declarations[entity].data.push(entries);
        Ok(())
    }
}
