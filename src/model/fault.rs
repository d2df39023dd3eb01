//! Mistakes in a model, and the messages that show their file, line and column.

use std::ops::Range;
use std::sync::Arc;

use codespan_reporting::diagnostic::{Diagnostic, Label};
use codespan_reporting::files::{self, Files};
use codespan_reporting::term::{self, Chars, Config};

use crate::error::{Error, ErrorKind};

/// How many bytes of a long line are shown on each side of a place.
const CONTEXT: usize = 50;

/// Spans are 32 bits wide, and so are the numbers of the expressions that this much text can hold.
const MAX_TEXT_BYTES: usize = 1 << 30;

/// The stack that one level of a recursion may need.
const STACK_RED_ZONE_BYTES: usize = 256 << 10;

/// How much stack is added when less than that is left.
const STACK_SEGMENT_BYTES: usize = 4 << 20;

/// The lines that `codespan_reporting` draws above the excerpt, which the message replaces.
const HEADING_LINES: usize = 3;

/// Bytes of a model's files, which are numbered on from one file to the next. The default is nowhere.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    pub start: u32,
    pub end: u32,
}

impl Span {
    pub fn to(self, last: Self) -> Self {
        Self { start: self.start, end: last.end.max(self.end) }
    }
}

/// A mistake in a model or its data, before its span is turned into a line and a column.
#[derive(Debug)]
pub struct Fault {
    pub kind: ErrorKind,
    pub span: Span,
    pub message: String,
    /// The declaration that has no value, if that is the cause.
    pub unvalued: Option<usize>,
    /// Whether it is known to lie in a branch that is taken.
    pub is_reached: bool,
}

pub type Outcome<T> = Result<T, Box<Fault>>;

pub fn fault(span: Span, message: impl Into<String>) -> Box<Fault> {
    Box::new(Fault { kind: ErrorKind::Model, span, message: message.into(), unvalued: None, is_reached: false })
}

pub fn data_fault(span: Span, message: impl Into<String>) -> Box<Fault> {
    Box::new(Fault { kind: ErrorKind::Data, ..*fault(span, message) })
}

/// Runs one more level of a recursion, on a new piece of stack if the present one is nearly full.
pub fn with_stack<T>(level: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(STACK_RED_ZONE_BYTES, STACK_SEGMENT_BYTES, level)
}

#[derive(Clone, Debug)]
struct File {
    name: String,
    start: u32,
    text: Arc<str>,
}

/// The files that a model was read from.
#[derive(Clone, Debug, Default)]
pub struct Sources {
    files: Vec<File>,
}

impl Sources {
    /// Adds a file, and returns the number of its first byte.
    pub fn add(&mut self, name: &str, text: &str) -> Outcome<u32> {
        let start = self.files.last().map_or(1, |file| file.start as usize + file.text.len() + 1);
        if start + text.len() > MAX_TEXT_BYTES {
            return Err(fault(Span::default(), format!("{name}: a model and its data are limited to 1 GiB of text")));
        }
        self.files.push(File { name: name.to_owned(), start: start as u32, text: text.into() });
        Ok(start as u32)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.files.iter().map(|file| file.name.as_str())
    }

    fn find(&self, span: Span) -> Option<(&File, Range<usize>)> {
        let file = self.files.iter().rfind(|file| file.start <= span.start)?;
        Some((file, (span.start - file.start) as usize..file.text.len().min((span.end - file.start) as usize)))
    }

    /// The text of a span, for a message.
    pub fn quote(&self, span: Span) -> Option<String> {
        self.find(span).map(|(file, range)| crate::files::quoted(&file.text[range]))
    }

    pub fn error(&self, fault: &Fault) -> Error {
        let Some((file, place)) = self.find(fault.span) else { return Error::new(fault.kind, &fault.message) };
        let text = &*file.text;
        let line_start = text[..place.start].rfind('\n').map_or(0, |end| end + 1);
        let line_end = text[place.start..].find('\n').map_or(text.len(), |len| place.start + len);
        let line = text[..line_start].bytes().filter(|&byte| byte == b'\n').count() + 1;
        let column = text[line_start..place.start].chars().count() + 1;

        let within_line = |byte: usize| {
            (line_start..=byte.min(line_end)).rfind(|&byte| text.is_char_boundary(byte)).unwrap_or(line_start)
        };
        let end = within_line(place.end.min(place.start + CONTEXT));
        let from = within_line(place.start.saturating_sub(CONTEXT));
        let to = within_line(end + CONTEXT);
        let shown = |range: Range<usize>| text[range].replace(char::is_control, " ");
        let ellipsis = |cut: bool| if cut { "..." } else { "" };
        let before = format!("{}{}", ellipsis(from > line_start), shown(from..place.start));
        let marked = shown(place.start..end);
        let excerpt = Excerpt { line, text: format!("{before}{marked}{}{}", shown(end..to), ellipsis(to < line_end)) };
        let drawing = excerpt.draw(before.len()..before.len() + marked.len());
        Error::new(fault.kind, format!("{}:{line}:{column}: {}{drawing}", file.name, fault.message))
    }
}

/// A piece of one line. Generated models have lines of any length, so the whole is never shown.
struct Excerpt {
    line: usize,
    text: String,
}

impl Excerpt {
    fn draw(&self, place: Range<usize>) -> String {
        let diagnostic = Diagnostic::error().with_label(Label::primary((), place));
        let config = Config { chars: Chars::ascii(), ..Config::default() };
        let drawing = term::emit_into_string(&config, self, &diagnostic).unwrap_or_default();
        drawing.trim_end().lines().skip(HEADING_LINES).flat_map(|line| ["\n", line]).collect()
    }
}

impl<'a> Files<'a> for Excerpt {
    type FileId = ();
    type Name = &'a str;
    type Source = &'a str;

    fn name(&'a self, (): ()) -> Result<&'a str, files::Error> {
        Ok("")
    }

    fn source(&'a self, (): ()) -> Result<&'a str, files::Error> {
        Ok(&self.text)
    }

    fn line_index(&'a self, (): (), _byte: usize) -> Result<usize, files::Error> {
        Ok(0)
    }

    fn line_number(&'a self, (): (), _index: usize) -> Result<usize, files::Error> {
        Ok(self.line)
    }

    fn line_range(&'a self, (): (), _index: usize) -> Result<Range<usize>, files::Error> {
        Ok(0..self.text.len())
    }
}
