//! The WGSL library of `real` and its operations. A shader gets only the parts that it uses, since parsing the rest
//! would be most of the host's time to compile it.

use std::sync::LazyLock;

use rustc_hash::{FxHashMap, FxHashSet};

use super::float::Float;

const MATH: &str = include_str!("../../shaders/math.wgsl");

struct Library {
    /// The declarations at the top level, each with the comment above it.
    items: Vec<String>,
    by_name: FxHashMap<&'static str, usize>,
}

impl Library {
    fn new(files: [&'static str; 2]) -> Self {
        let mut new = Self { items: Vec::new(), by_name: FxHashMap::default() };
        let mut comment = String::new();
        for line in files.into_iter().flat_map(str::lines) {
            if let Some(name) = declared(line) {
                new.by_name.insert(name, new.items.len());
                new.items.push(std::mem::take(&mut comment));
            }
            match line {
                "" => comment.clear(),
                _ if line.starts_with("//") => comment.extend([line, "\n"]),
                _ => new.items.last_mut().expect("a line belongs to a declaration").extend([line, "\n"]),
            }
        }
        new
    }
}

/// The declarations that `code` needs, and those that they need.
pub fn needed_by(code: &str, float: Float) -> String {
    static F32: LazyLock<Library> = LazyLock::new(|| Library::new([include_str!("../../shaders/real_f32.wgsl"), MATH]));
    static F64: LazyLock<Library> = LazyLock::new(|| Library::new([include_str!("../../shaders/real_f64.wgsl"), MATH]));
    let Library { items, by_name } = if float == Float::F32 { &*F32 } else { &*F64 };
    let mut needed = FxHashSet::default();
    let mut pending = vec![code];
    while let Some(text) = pending.pop() {
        let lines = text.lines().map(|line| line.split_once("//").map_or(line, |(code, _)| code));
        let used = lines.flat_map(words).filter_map(|word| by_name.get(word));
        pending.extend(used.filter(|&&item| needed.insert(item)).map(|&item| items[item].as_str()));
    }
    (0..items.len()).filter(|item| needed.contains(item)).flat_map(|item| ["\n", &items[item]]).collect()
}

/// The name that a line declares, if it starts a declaration at the top level.
pub fn declared(line: &str) -> Option<&str> {
    let variable = || line.split_once("var<").filter(|_| !line.starts_with([' ', '/']))?.1.split_once("> ");
    let keywords = ["fn ", "const ", "struct ", "alias "];
    let rest = keywords.iter().find_map(|keyword| line.strip_prefix(keyword)).or_else(|| Some(variable()?.1))?;
    words(rest).next()
}

pub fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter| !is_in_name(letter)).filter(|word| !word.is_empty())
}

pub fn is_in_name(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shader_gets_what_it_calls_and_nothing_else() {
        let found = needed_by("fn f() { real_divide(1, 2); } // real_exp", Float::F32);
        let names: Vec<_> = found.lines().filter_map(declared).collect();
        assert!(["real", "real_divide", "infinity"].iter().all(|name| names.contains(name)), "{names:?}");
        assert!(!names.contains(&"real_exp") && names.len() < 20, "{names:?}");
    }
}
