//! The shape of the source tree: no files import each other in a circle, and folders import only downwards.
//!
//! A path is followed through re-exports to the file that defines its item. The files are read as tokens, so paths in
//! the arguments of macros count too. Code under `#[cfg(test)]` does not.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// The modules at the top of `src/`, from the lowest layer to the highest. Each may import only those before it.
const LAYERS: &[&str] = &[
    "error",
    "choice",
    "options",
    "workers",
    "values",
    "indices",
    "pattern",
    "data",
    "memory",
    "files",
    "program",
    "simd",
    "bounds",
    "backend",
    "linalg",
    "cpu",
    "gpu",
    "model",
    "reformulation",
    "derivatives",
    "status",
    "usage",
    "progress",
    "termination",
    "solution",
    "method",
    "sqp",
    "bounded",
    "constrained",
    "solve",
    "batch",
    "command",
    "python",
];

/// The names from the crate's root to a module or an item.
type ItemPath = Vec<String>;

/// For each file, the files that it imports, each with one of the paths that does so.
type Imports = BTreeMap<String, BTreeMap<String, String>>;

#[derive(Default)]
struct Module {
    file: String,
    /// The path, as written, behind each name that a `use` brings in.
    aliases: BTreeMap<String, ItemPath>,
    globs: Vec<ItemPath>,
    /// Names that follow a keyword such as `struct` or `fn`.
    defined: BTreeSet<String>,
    /// Paths as written. A `pub use` is not among them, as it only passes a name on.
    mentioned: Vec<ItemPath>,
}

/// All the modules of a crate.
struct Crate<'a> {
    modules: BTreeMap<ItemPath, Module>,
    read: &'a dyn Fn(&str) -> Option<String>,
}

fn is(token: Option<&TokenTree>, text: &str) -> bool {
    token.is_some_and(|token| !matches!(token, TokenTree::Group(_)) && token.to_string() == text)
}

fn inside(token: Option<&TokenTree>, delimiter: Delimiter) -> Option<Vec<TokenTree>> {
    match token? {
        TokenTree::Group(group) if group.delimiter() == delimiter => Some(group.stream().into_iter().collect()),
        _ => None,
    }
}

fn is_test_attribute(tokens: &[TokenTree]) -> bool {
    is(tokens.first(), "#") && tokens.get(1).is_some_and(|group| group.to_string().replace(' ', "") == "[cfg(test)]")
}

/// How many tokens the item at the start of `tokens` has.
fn item_len(tokens: &[TokenTree]) -> usize {
    let is_last = |token| is(Some(token), ";") || inside(Some(token), Delimiter::Brace).is_some();
    tokens.iter().position(is_last).map_or(tokens.len(), |last| last + 1)
}

/// The path `a::b::c` at the start of `tokens`, and how many tokens it has.
fn leading_path(tokens: &[TokenTree]) -> (ItemPath, usize) {
    let mut path = vec![tokens[0].to_string()];
    let mut len = 1;
    while is(tokens.get(len), ":")
        && is(tokens.get(len + 1), ":")
        && let Some(TokenTree::Ident(name)) = tokens.get(len + 2)
    {
        path.push(name.to_string());
        len += 3;
    }
    (path, len)
}

impl Module {
    /// Reads what follows `use`, or one level of its braces.
    fn add_use(&mut self, prefix: &[String], tokens: &[TokenTree], is_public: bool) {
        for branch in tokens.split(|token| is(Some(token), ",")).filter(|branch| !branch.is_empty()) {
            let mut path = prefix.to_vec();
            if let TokenTree::Ident(_) = branch[0]
                && (prefix.is_empty() || !is(branch.first(), "self"))
            {
                path.extend(leading_path(branch).0);
            }
            if let Some(branches) = inside(branch.last(), Delimiter::Brace) {
                self.add_use(&path, &branches, is_public);
                continue;
            }
            if !is_public {
                self.mentioned.push(path.clone());
            }
            match branch {
                [.., last] if is(Some(last), "*") => self.globs.push(path),
                [.., keyword, name] if is(Some(keyword), "as") => drop(self.aliases.insert(name.to_string(), path)),
                _ => drop(self.aliases.insert(path[path.len() - 1].clone(), path)),
            }
        }
    }
}

impl<'a> Crate<'a> {
    fn new(read: &'a dyn Fn(&str) -> Option<String>) -> Self {
        let mut this = Self { modules: BTreeMap::new(), read };
        this.add_file(&[], &["lib.rs".to_owned()]);
        this
    }

    fn add_file(&mut self, module: &[String], candidates: &[String]) {
        let found = candidates.iter().find_map(|file| Some((file, (self.read)(file)?)));
        let (file, text) = found.unwrap_or_else(|| panic!("there is none of {candidates:?}"));
        let tokens: Vec<_> = text.parse::<TokenStream>().unwrap().into_iter().collect();
        self.add_module(module, file, &tokens);
    }

    fn add_module(&mut self, path: &[String], file: &str, tokens: &[TokenTree]) {
        let mut module = Module { file: file.to_owned(), ..Module::default() };
        self.scan(path, &mut module, tokens);
        self.modules.insert(path.to_vec(), module);
    }

    fn scan(&mut self, path: &[String], module: &mut Module, tokens: &[TokenTree]) {
        let mut at: usize = 0;
        while at < tokens.len() {
            let rest = &tokens[at..];
            let before = |count: usize| at.checked_sub(count).map(|index| &tokens[index]);
            at += match &rest[0] {
                _ if is_test_attribute(rest) => item_len(rest),
                TokenTree::Group(group) => {
                    self.scan(path, module, &group.stream().into_iter().collect::<Vec<_>>());
                    1
                }
                // In `pub(super)` and `pub(in path)` nothing is imported.
                TokenTree::Ident(word) if word == "pub" => {
                    1 + usize::from(inside(rest.get(1), Delimiter::Parenthesis).is_some())
                }
                TokenTree::Ident(word) if word == "use" && !is(rest.get(1), "<") => {
                    let end = rest.iter().position(|token| is(Some(token), ";")).expect("a `use` ends");
                    module.add_use(&[], &rest[1..end], is(before(1), "pub") || is(before(2), "pub"));
                    end
                }
                TokenTree::Ident(word) if word == "mod" => {
                    let child = [path, &[rest[1].to_string()]].concat();
                    let stem = child.join("/");
                    match inside(rest.get(2), Delimiter::Brace) {
                        Some(body) => self.add_module(&child, &module.file, &body),
                        None => self.add_file(&child, &[format!("{stem}.rs"), format!("{stem}/mod.rs")]),
                    }
                    3
                }
                TokenTree::Ident(_) => {
                    let (written, len) = leading_path(rest);
                    let keywords = ["const", "enum", "fn", "static", "struct", "trait", "type"];
                    if keywords.iter().any(|keyword| is(before(1), keyword)) {
                        module.defined.insert(written[0].clone());
                    } else if len > 1 || (module.aliases.contains_key(&written[0]) && !is(before(1), ".")) {
                        module.mentioned.push(written);
                    }
                    len
                }
                _ => 1,
            };
        }
    }

    /// The module or item that a path names in `scope`, after all re-exports. `None` if it is not in this crate.
    fn resolve(&self, scope: &[String], written: &[String]) -> Option<ItemPath> {
        let mut reached = scope.to_vec();
        for (number, name) in written.iter().enumerate() {
            let Some(module) = self.modules.get(&reached) else { break };
            let child = [&reached[..], std::slice::from_ref(name)].concat();
            let is_last = number + 1 == written.len();
            // A function may have the name of its module, and `use name;` passes a macro on.
            let alias = module.aliases.get(name).filter(|alias| alias.len() > 1 && (is_last || alias[0] != *name));
            reached = match name.as_str() {
                "crate" => Vec::new(),
                "self" => reached,
                "super" => reached[..reached.len() - 1].to_vec(),
                _ if self.modules.contains_key(&child) && !(is_last && alias.is_some()) => child,
                _ => match alias {
                    Some(alias) => self.resolve(&reached, alias)?,
                    None if number == 0 => return None,
                    None => self.through_glob(&reached, name).unwrap_or(child),
                },
            };
        }
        Some(reached)
    }

    fn through_glob(&self, scope: &[String], name: &String) -> Option<ItemPath> {
        let mut sources = self.modules[scope].globs.iter().filter_map(|glob| self.resolve(scope, glob));
        let source = sources.find(|path| self.modules.get(path).is_some_and(|module| module.defined.contains(name)))?;
        Some([source, vec![name.clone()]].concat())
    }

    fn imports(&self) -> Imports {
        let mut imports = Imports::new();
        for (scope, module) in &self.modules {
            let targets = imports.entry(module.file.clone()).or_default();
            for written in &module.mentioned {
                let Some(item) = self.resolve(scope, written) else { continue };
                // Naming a module imports nothing until one of its items is named, or all are by `*`.
                let owner = match self.modules.get(&item) {
                    Some(owner) if module.globs.contains(written) => owner,
                    Some(_) => continue,
                    None => &self.modules[&item[..item.len() - 1]],
                };
                if owner.file != module.file {
                    targets.entry(owner.file.clone()).or_insert_with(|| written.join("::"));
                }
            }
        }
        imports
    }
}

/// A shortest circle of imports through `start`, by breadth-first search.
fn circle_through<'a>(imports: &'a Imports, start: &'a String) -> Option<Vec<&'a String>> {
    let mut seen = BTreeSet::new();
    let mut pending = VecDeque::from([vec![start]]);
    while let Some(chain) = pending.pop_front() {
        for next in imports[chain[chain.len() - 1]].keys() {
            if next == start {
                return Some(chain);
            } else if seen.insert(next) {
                pending.push_back([&chain[..], &[next]].concat());
            }
        }
    }
    None
}

/// One circle for each file that is on any, with the path that makes each link.
fn circles(imports: &Imports) -> BTreeSet<String> {
    let describe = |mut circle: Vec<&String>| {
        let first = (0..circle.len()).min_by_key(|&link| circle[link]).unwrap();
        circle.rotate_left(first);
        let links = circle.iter().zip(circle.iter().cycle().skip(1));
        links.map(|(&from, &to)| format!("{from} -({})-> ", imports[from][to])).collect::<String>() + circle[0]
    };
    imports.keys().filter_map(|file| circle_through(imports, file)).map(describe).collect()
}

/// The imports that go from a layer to a higher one.
fn upward_imports(imports: &Imports, layers: &[&str]) -> Vec<String> {
    let layer = |file: &str| {
        let top = file.split(['/', '.']).next().unwrap();
        // The crate's root stands above all.
        let position = layers.iter().chain(&["lib"]).position(|layer| *layer == top);
        position.unwrap_or_else(|| panic!("`{top}` needs its place in LAYERS"))
    };
    let links = imports.iter().flat_map(|(from, targets)| targets.iter().map(move |(to, path)| (from, to, path)));
    let upward = links.filter(|(from, to, _)| layer(from) < layer(to));
    upward.map(|(from, to, path)| format!("{from} -({path})-> {to}")).collect()
}

fn imports_of_the_crate() -> Imports {
    // Tests run in the package's folder.
    Crate::new(&|file| std::fs::read_to_string(format!("src/{file}")).ok()).imports()
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let circles = Vec::from_iter(circles(&imports_of_the_crate()));
    assert!(circles.is_empty(), "\n{}", circles.join("\n"));
}

#[test]
fn folders_import_only_downwards() {
    let upward = upward_imports(&imports_of_the_crate(), LAYERS);
    assert!(upward.is_empty(), "\n{}", upward.join("\n"));
}

#[test]
fn an_import_is_found_however_it_is_written() {
    let imports_with = |low: &str| {
        let read = |file: &str| {
            Some(String::from(match file {
                "lib.rs" => "mod high; mod low; pub use high::Top as Renamed;",
                "high/mod.rs" => "mod top; pub use self::top::*;",
                "high/top.rs" => "use crate::low::Base; pub struct Top(Base);",
                "low.rs" => low,
                _ => return None,
            }))
        };
        Crate::new(&read).imports()
    };
    for low in [
        "use crate::high::Top;",
        "use super::{high::{self, Top as Other}};",
        "use crate::Renamed;",
        "use crate::high; fn f() { high::Top::new(); }",
        "fn f() { println!(\"{}\", crate::high::Top::new()); }",
        "mod inner { use super::super::high::top::*; }",
        "pub use crate::high::Top; fn f(_: Top) {}",
        "#[cfg(test)] mod tests; use crate::high::Top;",
    ] {
        let imports = imports_with(low);
        let circles = Vec::from_iter(circles(&imports));
        assert!(matches!(&circles[..], [one] if one.starts_with("high/top.rs -(crate::low::Base)-> low.rs")), "{low}");
        assert_eq!(upward_imports(&imports, &["low", "high"]).len(), 1, "{low}");
    }
    for low in ["/// [`crate::high::Top`]\nstruct Base;", "#[cfg(test)] mod tests { use crate::high::Top; }"] {
        assert!(circles(&imports_with(low)).is_empty(), "{low}");
    }
}
