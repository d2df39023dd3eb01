//! Parses declarations of sets, parameters, variables, objectives and constraints.

use super::expression::{Level, comparison};
use super::lexer::Class;
use super::parser::Parser;
use super::symbols::Symbol;
use super::tree::{Declaration, Expr, ExprId, Kind, MAX_DIMENSION, Operator, Query};
use crate::model::fault::{Outcome, fault};
use crate::program::Unary;

impl Parser<'_> {
    /// Reads a declaration, if one starts here.
    pub fn declaration(&mut self) -> Outcome<bool> {
        let keyword = self.token.text;
        match keyword {
            "set" | "param" | "var" | "minimize" | "maximize" | "s.t." => self.advance(),
            "subject" | "subj" => {
                self.advance();
                self.expect("to")?;
            }
            // A constraint needs no keyword.
            _ if self.token.class == Class::Word && self.is_followed_by_constraint() => {}
            _ => return Ok(false),
        }
        let span = self.span();
        let name = self.name()?;
        if self.token.class == Class::Quoted {
            self.advance(); // An alias, which is only ever displayed.
        }
        let mut declaration = Declaration::new(name, span, self.optional_indexing()?, Kind::Defined, None);

        declaration.kind = match keyword {
            "set" => self.set(&mut declaration)?,
            "param" => self.parameter(&mut declaration)?,
            "var" => self.variable(&mut declaration)?,
            "minimize" | "maximize" => {
                self.expect(":")?;
                declaration.formula = Some(self.expression(Level::Value)?);
                Kind::Objective { maximize: keyword == "maximize" }
            }
            _ => self.constraint(&mut declaration)?,
        };
        self.end_statement()?;

        if self.solved && matches!(declaration.kind, Kind::Constraint { .. }) {
            log::warn!("`{}` is declared after the first `solve`, and still counts", self.syntax.symbols.text(name));
        }
        self.syntax.declare(declaration).map(|_| true)
    }

    /// Whether the present word is the name of a constraint, which an alias may follow.
    fn is_followed_by_constraint(&self) -> bool {
        let next = self.peek();
        let next = if next.class == Class::Quoted { self.after(next) } else { next };
        matches!(next.text, ":" | "{")
    }

    /// Whether `in` is followed by `[a, b]` or `(a, b)`, or by `interval` and one of those.
    fn is_at_interval(&self) -> bool {
        let mut depth = 0;
        let mut inside = self.ahead().skip(1).take_while(|&text| {
            depth += i32::from(matches!(text, "(" | "[" | "{")) - i32::from(matches!(text, ")" | "]" | "}"));
            depth > 0 && (depth > 1 || text != ",")
        });
        let comma = 1 + inside.by_ref().count();
        match self.peek().text {
            _ if !self.is("in") => false,
            "[" => true,
            "interval" => matches!(self.after(self.peek()).text, "[" | "("),
            first => first == "(" && self.ahead().nth(comma) == Some(","),
        }
    }

    /// Reads `in` and an interval. Gives each end, with the comparison that the members pass.
    fn interval(&mut self) -> Outcome<[(Operator, ExprId); 2]> {
        self.advance();
        self.eat("interval");
        let above = if self.is("(") { Operator::Greater } else { Operator::GreaterOrEqual };
        let lower = self.after_keyword(Level::Value)?;
        self.expect(",")?;
        let upper = self.expression(Level::Value)?;
        let below = if self.eat(")") { Operator::Less } else { self.expect("]").map(|()| Operator::LessOrEqual)? };
        if self.is("union") {
            return Err(self.unsupported("a union of intervals is"));
        }
        Ok([(above, lower), (below, upper)])
    }

    /// Whether another attribute follows. Commas between them are optional.
    fn has_attribute(&mut self) -> bool {
        while self.eat(",") {}
        !self.is(";") && self.token.class != Class::End
    }

    /// Reads `:= value`, `= value` or `default value`.
    fn formula(&mut self, declaration: &mut Declaration) -> Outcome<()> {
        if declaration.formula.is_some() {
            let name = self.syntax.symbols.text(declaration.name);
            return Err(fault(self.span(), format!("`{name}` is given a value twice")));
        }
        declaration.is_final = !self.is("default");
        let first_new = self.syntax.expr_count();
        declaration.formula = Some(self.after_keyword(Level::Value)?);
        let mut parts = self.syntax.exprs_after(first_new).map(|id| self.syntax.expr(id));
        declaration.is_recursive = parts.any(|expr| matches!(expr, Expr::Name(name, _) if name == declaration.name));
        Ok(())
    }

    fn set(&mut self, declaration: &mut Declaration) -> Outcome<Kind> {
        let mut dimension = None;
        let mut within = None;
        let mut circular = false;
        while self.has_attribute() {
            match self.token.text {
                ":=" | "=" | "default" => self.formula(declaration)?,
                "within" | "in" => within = Some(self.after_keyword(Level::Value)?),
                "dimen" => {
                    self.advance();
                    let count = self.token.text.parse().ok().filter(|count| (1..=MAX_DIMENSION).contains(count));
                    dimension =
                        Some(count.ok_or_else(|| self.expected(&format!("a number from 1 to {MAX_DIMENSION}")))?);
                    self.advance();
                }
                order @ ("ordered" | "circular") => {
                    circular = order == "circular";
                    self.advance();
                    if self.is("by") {
                        return Err(self.unsupported("`ordered by` is"));
                    }
                }
                _ => return Err(self.expected("`;` or an attribute of a set")),
            }
        }
        let implied = within.or(declaration.formula).map_or(1, |set| self.syntax.dimension(set).max(1));
        Ok(Kind::Set { dimension: dimension.unwrap_or(implied), within, circular })
    }

    fn parameter(&mut self, declaration: &mut Declaration) -> Outcome<Kind> {
        let mut conditions = Vec::new();
        let mut symbolic = false;
        while self.has_attribute() {
            match self.token.text {
                ":=" | "=" | "default" => self.formula(declaration)?,
                "symbolic" => symbolic = self.eat("symbolic"),
                _ => conditions.push(self.condition()?),
            }
        }
        Ok(Kind::Parameter { conditions, symbolic })
    }

    /// An attribute that restricts a parameter, as a test of its value.
    fn condition(&mut self) -> Outcome<ExprId> {
        let start = self.span();
        let value = self.push(Expr::Dummy(Symbol::VALUE), start);
        let test = if self.eat("integer") {
            Expr::Binary(Operator::Equal, value, self.push(Expr::Unary(Unary::Floor, value), start))
        } else if self.eat("binary") || self.eat("logical") {
            Expr::Binary(Operator::Equal, value, self.push(Expr::Binary(Operator::Multiply, value, value), start))
        } else if self.is_at_interval() {
            let [above, below] = self.interval()?.map(|(test, end)| self.push(Expr::Binary(test, value, end), start));
            Expr::Binary(Operator::And, above, below)
        } else if self.is("in") {
            Expr::Query(Query::Contains, self.after_keyword(Level::Value)?, self.syntax.push_list(&[value]))
        } else {
            let operator =
                comparison(self.token.text).ok_or_else(|| self.expected("`;` or an attribute of a parameter"))?;
            Expr::Binary(operator, value, self.after_keyword(Level::Value)?)
        };
        Ok(self.push(test, start))
    }

    fn variable(&mut self, declaration: &mut Declaration) -> Outcome<Kind> {
        let mut lower = None;
        let mut upper = None;
        let mut is_defined = false;
        while self.has_attribute() {
            let start = self.span();
            match self.token.text {
                ">=" => {
                    lower = self.after_keyword(Level::Value).map(|new| self.tightened(lower, Operator::Max, new))?
                }
                "<=" => {
                    upper = self.after_keyword(Level::Value).map(|new| self.tightened(upper, Operator::Min, new))?
                }
                // As in AMPL, an open end is a bound like any other.
                "in" if self.is_at_interval() => {
                    let [(_, least), (_, greatest)] = self.interval()?;
                    lower = self.tightened(lower, Operator::Max, least);
                    upper = self.tightened(upper, Operator::Min, greatest);
                }
                "in" if self.peek().text == "Reals" => (0..2).for_each(|_| self.advance()),
                sign @ (":=" | "default" | "=") => {
                    is_defined = sign == "=";
                    self.formula(declaration)?;
                    declaration.is_final = false;
                }
                word @ ("integer" | "binary" | "in") => {
                    let name = self.syntax.symbols.text(declaration.name);
                    return Err(fault(
                        start,
                        format!("integer variables are not supported: `{name}` is declared `{word}`"),
                    ));
                }
                word @ ("coeff" | "cover" | "obj" | "suffix") => return Err(self.unsupported(&format!("`{word}` is"))),
                _ => return Err(self.expected("`;` or an attribute of a variable (`>=`, `<=`, `:=`, `=`)")),
            }
        }
        match lower.or(upper) {
            Some(bound) if is_defined => {
                Err(fault(self.syntax.span(bound), "a defined variable cannot have bounds; write a constraint"))
            }
            None if is_defined => Ok(Kind::Defined),
            _ => Ok(Kind::Variable { lower, upper }),
        }
    }

    fn tightened(&mut self, old: Option<ExprId>, tighter: Operator, new: ExprId) -> Option<ExprId> {
        Some(old.map_or(new, |old| self.push(Expr::Binary(tighter, old, new), self.syntax.span(new))))
    }

    fn constraint(&mut self, declaration: &mut Declaration) -> Outcome<Kind> {
        if self.is(":=") || self.is("default") {
            self.after_keyword(Level::Value)?; // A first guess of the multiplier.
        }
        self.expect(":")?;
        let left = self.expression(Level::Value)?;
        let relation = self.relation()?;
        let right = self.after_keyword(Level::Value)?;
        let (lower, body, upper) = if comparison(self.token.text).is_some() {
            if self.relation()? != relation || relation == Operator::Equal {
                return Err(fault(self.span(), "a range is written `a <= b <= c` or `a >= b >= c`"));
            }
            let last = self.after_keyword(Level::Value)?;
            let (lower, upper) = if relation == Operator::LessOrEqual { (left, last) } else { (last, left) };
            (Some(lower), right, Some(upper))
        } else {
            let side = |absent: Operator| (relation != absent).then_some(right);
            (side(Operator::LessOrEqual), left, side(Operator::GreaterOrEqual))
        };
        self.refuse_logic()?;
        declaration.formula = Some(body);
        Ok(Kind::Constraint { lower, upper })
    }

    fn relation(&self) -> Outcome<Operator> {
        self.refuse_logic()?;
        match comparison(self.token.text) {
            Some(relation @ (Operator::LessOrEqual | Operator::Equal | Operator::GreaterOrEqual)) => Ok(relation),
            _ => Err(self.expected("`<=`, `>=` or `=`")),
        }
    }

    fn refuse_logic(&self) -> Outcome<()> {
        match self.token.text {
            word @ ("complements" | "or" | "||" | "and" | "&&") => {
                Err(self.unsupported(&format!("`{word}` in a constraint is")))
            }
            _ => Ok(()),
        }
    }
}
