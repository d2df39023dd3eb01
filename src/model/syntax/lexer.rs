//! The lexer. Data sections have their own rules: `-1.5` and `2nd-row` are single tokens there.

/// Punctuation of more than one character.
const LONG_PUNCTUATION: [&str; 13] = [":=", "..", "**", "<=", ">=", "==", "!=", "<>", "&&", "||", "<<", ">>", "s.t."];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Class {
    Number(f64),
    Word,
    /// A string, with its quotes.
    Quoted,
    Punctuation,
    /// A string or a comment that never ends.
    Unclosed,
    End,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub class: Class,
    pub text: &'a str,
    pub start: usize,
}

impl Token<'_> {
    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }
}

/// The first token at or after byte `from`.
pub fn token(text: &str, from: usize, in_data: bool) -> Token<'_> {
    let mut rest = &text[from..];
    loop {
        rest = rest.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}' || (in_data && c == ','));
        if rest.starts_with('#') {
            rest = &rest[rest.find(['\n', '\r']).unwrap_or(rest.len())..];
        } else if let Some(end) = rest.strip_prefix("/*").and_then(|comment| comment.find("*/")) {
            rest = &rest[end + 4..];
        } else {
            let (class, len) = classify(rest, in_data);
            return Token { class, text: &rest[..len], start: text.len() - rest.len() };
        }
    }
}

fn classify(rest: &str, in_data: bool) -> (Class, usize) {
    let Some(first) = rest.chars().next() else { return (Class::End, 0) };
    let in_word = |c: char| c.is_alphanumeric() || c == '_' || (in_data && "+-.".contains(c));
    let word_len = || rest.find(|c| !in_word(c)).unwrap_or(rest.len());
    if first == '"' || first == '\'' {
        return quoted_len(rest, first).map_or((Class::Unclosed, 1), |len| (Class::Quoted, len));
    }
    if rest.starts_with("/*") {
        return (Class::Unclosed, 2);
    }
    if in_data && in_word(first) {
        let word = &rest[..word_len()];
        return (signed_number(word).map_or(Class::Word, Class::Number), word.len());
    }
    if let Some((value, len)) = number(rest) {
        return (Class::Number(value), len);
    }
    match LONG_PUNCTUATION.iter().find(|mark| rest.starts_with(**mark)).filter(|mark| !in_data || **mark == ":=") {
        Some(mark) => (Class::Punctuation, mark.len()),
        None if in_word(first) => (Class::Word, word_len()),
        None => (Class::Punctuation, first.len_utf8()),
    }
}

/// A string ends on its line, unless a backslash carries it on. A doubled quote stands for one.
fn quoted_len(rest: &str, quote: char) -> Option<usize> {
    let mut len = 1;
    loop {
        len += rest[len..].find([quote, '\n'])? + 1;
        match rest[..len].strip_suffix('\n') {
            Some(line) if line.trim_end_matches('\r').ends_with('\\') => {}
            Some(_) => return None,
            None if rest[len..].starts_with(quote) => len += 1,
            None => return Some(len),
        }
    }
}

fn signed_number(word: &str) -> Option<f64> {
    let digits = word.strip_prefix(['+', '-']).unwrap_or(word);
    let size = match number(digits) {
        Some((value, len)) if len == digits.len() => value,
        _ if digits.eq_ignore_ascii_case("Infinity") => f64::INFINITY,
        _ => return None,
    };
    Some(if word.starts_with('-') { -size } else { size })
}

/// The number that `rest` starts with, and its length: `5.`, `.5`, `1e-3` and Fortran's `1D3`, but only `1` of `1..n`.
fn number(rest: &str) -> Option<(f64, usize)> {
    let digits_end = |from: usize| from + rest[from..].bytes().take_while(u8::is_ascii_digit).count();
    let mut len = digits_end(0);
    if rest[len..].starts_with('.') && !rest[len..].starts_with("..") {
        len = digits_end(len + 1);
    }
    if len == 0 {
        return None;
    }
    if let Some(exponent) = rest[len..].strip_prefix(['e', 'E', 'd', 'D']) {
        let digits = len + 1 + usize::from(exponent.starts_with(['+', '-']));
        if digits_end(digits) > digits {
            len = digits_end(digits);
        }
    }
    let text = &rest[..len];
    Some((text.parse().or_else(|_| text.replace(['d', 'D'], "e").parse()).ok()?, len))
}
