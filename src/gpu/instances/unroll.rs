//! Writes out the `for` loops of some WGSL.
//!
//! An array stays in registers only if all its subscripts are constants, and drivers do not unroll nested loops.

/// Each loop has its header on one line and counts up by 1. Its first value and its end are sums of numbers, of outer
/// counters and of `known` terms.
pub fn unrolled(source: &str, known: &[(&str, usize)]) -> String {
    let mut text = String::new();
    write_out(&source.lines().collect::<Vec<_>>(), known, &mut text);
    text
}

fn write_out(mut lines: &[&str], known: &[(&str, usize)], text: &mut String) {
    while let [line, rest @ ..] = lines {
        lines = rest;
        let Some((indent, counter, first, end)) = header(line) else {
            *text += &format!("{line}\n");
            continue;
        };
        let len = rest.iter().position(|line| line.strip_prefix(indent) == Some("}")).expect("a loop is closed");
        for value in sum(first, known)..sum(end, known) {
            *text += &format!("{indent}{{\n{indent}    const {counter} = {value}u;\n");
            write_out(&rest[..len], &[known, &[(counter, value)]].concat(), text);
            *text += &format!("{indent}}}\n");
        }
        lines = &rest[len + 1..];
    }
}

/// The parts of `for (var counter = first; counter < end; ...) {`, after its indentation.
fn header(line: &str) -> Option<(&str, &str, &str, &str)> {
    let (indent, rest) = line.split_once("for (var ")?;
    let (counter, rest) = rest.split_once(" = ")?;
    let (first, rest) = rest.split_once(';')?;
    Some((indent, counter, first, rest.split_once(" < ")?.1.split_once(';')?.0))
}

fn sum(terms: &str, known: &[(&str, usize)]) -> usize {
    let value = |term: &str| match known.iter().find(|(name, _)| *name == term) {
        Some(&(_, value)) => value,
        None => term.trim_end_matches('u').parse().expect("a term is known, or a number"),
    };
    terms.split(" + ").map(value).sum()
}
