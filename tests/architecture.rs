//! The layout that `docs/architecture.md` describes, checked against the source.
//!
//! A file imports another when it names an item that the other defines. Declaring a module and
//! re-exporting an item are not imports, and code under `#[cfg(test)]` is not read.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Item, UseTree};

/// The top-level modules. Each may import only those before it.
const LAYERS: &str = "text endpoint environment error in_place log_limit pause race small_file unwind sync body balance discovery balancer \
                      call transport client channel alternator config testing";

/// A path such as `crate::balance::Ring`, in segments.
type Name = Vec<String>;
type Reader<'a> = &'a dyn Fn(&str) -> Option<String>;

#[derive(Default)]
struct Module {
    file: String,
    /// What each `use` brings into scope, re-exports included.
    aliases: BTreeMap<String, Name>,
    /// Every path that the code imports or names.
    mentions: BTreeSet<Name>,
    faults: Vec<&'static str>,
}

/// A crate's modules, by their path from its root.
#[derive(Default)]
struct Crate(BTreeMap<Name, Module>);

enum Definition<'a> {
    InFile(&'a str),
    /// In another crate, or local to a function. Aliases have been expanded.
    Elsewhere(String),
}

impl Crate {
    fn read(root: &str, read: Reader<'_>) -> Self {
        let mut this = Self::default();
        this.add_file(Name::new(), root, read);
        this
    }

    fn add_file(&mut self, name: Name, file: &str, read: Reader<'_>) {
        let text = read(file).unwrap_or_else(|| panic!("cannot read {file}"));
        let syntax = syn::parse_file(&text).unwrap_or_else(|error| panic!("{file}: {error}"));
        self.add_module(name, file, &syntax.items, read);
    }

    fn add_module(&mut self, name: Name, file: &str, items: &[Item], read: Reader<'_>) {
        let mut module = Module { file: file.to_owned(), ..Module::default() };
        for item in items {
            let Item::Mod(child) = item else {
                module.visit_item(item);
                continue;
            };
            if is_test_only(&child.attrs) {
                continue;
            }
            let child_name = [&name[..], &[child.ident.to_string()]].concat();
            match &child.content {
                Some((_, items)) => self.add_module(child_name, file, items, read),
                None => self.add_file(child_name, &file_of(child, file, read), read),
            }
        }
        self.0.insert(name, module);
    }

    /// Follows `path`, as written in the module `from`, through every `use` to its definition.
    /// A path that ends at a module has none.
    fn resolve(&self, from: &Name, path: &[String]) -> Option<Definition<'_>> {
        let mut at = from.clone();
        for (index, segment) in path.iter().enumerate() {
            let (module, rest) = (&self.0[&at], &path[index + 1..]);
            let child = [&at[..], std::slice::from_ref(segment)].concat();
            let alias = module.aliases.get(segment);
            match segment.as_str() {
                "crate" => at.clear(),
                "super" => drop(at.pop()),
                "self" => {}
                _ if self.0.contains_key(&child) && (alias.is_none() || !rest.is_empty()) => {
                    at = child;
                }
                _ => {
                    return match alias.filter(|alias| index > 0 || alias[0] != *segment) {
                        Some(alias) => self.resolve(&at, &[alias, rest].concat()),
                        None if index == 0 => Some(Definition::Elsewhere(path.join("::"))),
                        None => Some(Definition::InFile(&module.file)),
                    };
                }
            }
        }
        None
    }

    /// The files that each file imports.
    fn imports(&self) -> BTreeMap<&str, BTreeSet<&str>> {
        let mut imports = BTreeMap::<_, BTreeSet<_>>::new();
        for (name, module) in &self.0 {
            let imported = imports.entry(module.file.as_str()).or_default();
            for path in &module.mentions {
                if let Some(Definition::InFile(file)) = self.resolve(name, path)
                    && file != module.file
                {
                    imported.insert(file);
                }
            }
        }
        imports
    }

    /// The shortest circle of imports through each file that lies on one.
    fn circles(&self) -> BTreeSet<String> {
        let imports = self.imports();
        let circle_through = |start: &str| {
            let mut seen = BTreeSet::new();
            let mut trails = std::collections::VecDeque::from([vec![start]]);
            while let Some(mut trail) = trails.pop_front() {
                let next = &imports[trail[trail.len() - 1]];
                if next.contains(start) {
                    let first = (0..trail.len()).min_by_key(|&at| trail[at])?;
                    trail.rotate_left(first);
                    return Some(format!("{} -> {}", trail.join(" -> "), trail[0]));
                }
                let unseen = next.iter().filter(|&&file| seen.insert(file));
                trails.extend(unseen.map(|&file| [&trail[..], &[file]].concat()));
            }
            None
        };
        imports.keys().filter_map(|start| circle_through(start)).collect()
    }

    fn imports_against_the_layers(&self) -> BTreeSet<String> {
        let rank = |layer: &str| {
            let rank = LAYERS.split_whitespace().position(|known| known == layer);
            rank.unwrap_or_else(|| panic!("`{layer}` has no place among the layers"))
        };
        let mut faults = BTreeSet::new();
        for (file, imported) in self.imports() {
            for other in imported {
                let is_allowed = match (layer_of(file), layer_of(other)) {
                    ("lib", _) => true,
                    ("testing", layer) => matches!(layer, "testing" | "environment"),
                    (ours, theirs) => rank(theirs) <= rank(ours),
                };
                if !is_allowed {
                    faults.insert(format!("{file} imports {other}"));
                }
            }
        }
        faults
    }

    fn forbidden_uses(&self) -> BTreeSet<String> {
        let mut faults = BTreeSet::new();
        for (name, Module { file, mentions, faults: found, .. }) in &self.0 {
            faults.extend(found.iter().map(|fault| format!("{file} uses {fault}")));
            for path in mentions {
                if let Some(Definition::Elsewhere(path)) = self.resolve(name, path)
                    && is_forbidden(layer_of(file), &path)
                {
                    faults.insert(format!("{file} uses {path}"));
                }
            }
        }
        faults
    }
}

/// Whether code in `layer` must not name `path`, an item of another crate.
fn is_forbidden(layer: &str, path: &str) -> bool {
    let starts_with = |prefixes: &[&str]| prefixes.iter().any(|prefix| path.starts_with(prefix));
    let is_unseeded = path
        .strip_prefix("fastrand::")
        .is_some_and(|item| item.starts_with(char::is_lowercase) || item == "Rng::new");
    let bypasses_environment = is_unseeded
        || ["SystemTime::now", "lookup_host", "TcpStream::connect"]
            .iter()
            .any(|item| path.ends_with(item));
    match layer {
        "environment" | "testing" => false,
        "balance" if starts_with(&["tokio::", "hyper::", "hyper_util::"]) => true,
        "call" if starts_with(&["tokio::net", "hyper::", "hyper_util::"]) => true,
        _ => bypasses_environment,
    }
}

fn layer_of(file: &str) -> &str {
    file.split(['/', '.']).nth(1).unwrap()
}

/// The file of a module that `parent` declares.
fn file_of(module: &syn::ItemMod, parent: &str, read: Reader<'_>) -> String {
    let (folder, leaf) = parent.rsplit_once('/').unwrap();
    if let Some(attribute) = module.attrs.iter().find(|it| it.path().is_ident("path"))
        && let syn::Expr::Lit(value) = &attribute.meta.require_name_value().unwrap().value
        && let syn::Lit::Str(path) = &value.lit
    {
        return format!("{folder}/{}", path.value());
    }
    let owns_folder = matches!(leaf, "mod.rs" | "lib.rs" | "main.rs");
    let folder = if owns_folder { folder } else { parent.trim_end_matches(".rs") };
    let flat = format!("{folder}/{}.rs", module.ident);
    if read(&flat).is_some() { flat } else { format!("{folder}/{}/mod.rs", module.ident) }
}

fn is_test_only(attributes: &[Attribute]) -> bool {
    let conditions = attributes.iter().filter(|it| it.path().is_ident("cfg"));
    conditions.filter_map(|it| it.meta.require_list().ok()).any(|condition| {
        let text = condition.tokens.to_string().replace(' ', "");
        text == "test" || text.starts_with("all(test,") || text.starts_with("all(doctest,")
    })
}

impl Module {
    fn add_use(&mut self, mut path: Name, tree: &UseTree, is_import: bool) {
        let (last, alias) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use(path, &step.tree, is_import);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|it| self.add_use(path.clone(), it, is_import));
            }
            UseTree::Name(name) => (name.ident.to_string(), None),
            UseTree::Rename(name) => (name.ident.to_string(), Some(name.rename.to_string())),
            UseTree::Glob(_) => ("*".to_owned(), None),
        };
        if last != "self" {
            path.push(last);
        }
        if is_import {
            self.mentions.insert(path.clone());
        }
        self.aliases.insert(alias.unwrap_or_else(|| path[path.len() - 1].clone()), path);
    }

    /// A macro's input has no fixed grammar, so its paths are read from the bare tokens.
    fn scan_tokens(&mut self, tokens: TokenStream) {
        let (mut path, mut colons) = (Name::new(), 0);
        for token in tokens {
            match token {
                TokenTree::Punct(mark) if mark.as_char() == ':' => colons += 1,
                TokenTree::Punct(mark) if mark.as_char() == '!' => {}
                TokenTree::Ident(word) => {
                    if word == "Any" && path == ["dyn"] {
                        self.faults.push("dyn Any");
                    }
                    if std::mem::take(&mut colons) != 2 {
                        self.add_macro_path(std::mem::take(&mut path));
                    }
                    path.push(word.to_string());
                }
                other => {
                    if let TokenTree::Group(group) = other {
                        self.scan_macro(path.last().map_or("", String::as_str), group.stream());
                    }
                    self.add_macro_path(std::mem::take(&mut path));
                }
            }
        }
        self.add_macro_path(path);
    }

    /// A lone word in lower case is more likely a field or a variable than an item.
    fn add_macro_path(&mut self, path: Name) {
        if path.len() > 1 || path.iter().any(|word| word.starts_with(char::is_uppercase)) {
            self.mentions.insert(path);
        }
    }

    fn scan_macro(&mut self, name: &str, input: TokenStream) {
        if name == "select" && !input.to_string().starts_with("biased") {
            self.faults.push("select! without biased");
        }
        self.scan_tokens(input);
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        let attributes = match item {
            Item::Const(item) => &item.attrs[..],
            Item::Enum(item) => &item.attrs,
            Item::Fn(item) => &item.attrs,
            Item::Impl(item) => &item.attrs,
            Item::Struct(item) => &item.attrs,
            Item::Type(item) => &item.attrs,
            Item::Use(item) => &item.attrs,
            _ => &[],
        };
        if !is_test_only(attributes) {
            visit::visit_item(self, item);
        }
    }

    fn visit_impl_item_fn(&mut self, function: &syn::ImplItemFn) {
        if !is_test_only(&function.attrs) {
            visit::visit_impl_item_fn(self, function);
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(Name::new(), &item.tree, matches!(item.vis, syn::Visibility::Inherited));
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.mentions.insert(path.segments.iter().map(|it| it.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        let name = call.path.segments.last().unwrap().ident.to_string();
        self.scan_macro(&name, call.tokens.clone());
    }

    fn visit_type_trait_object(&mut self, object: &syn::TypeTraitObject) {
        for bound in &object.bounds {
            if let syn::TypeParamBound::Trait(bound) = bound
                && bound.path.segments.last().is_some_and(|last| last.ident == "Any")
            {
                self.faults.push("dyn Any");
            }
        }
        visit::visit_type_trait_object(self, object);
    }
}

fn on_disk(root: &str) -> Crate {
    let repository = Path::new(env!("CARGO_MANIFEST_DIR"));
    Crate::read(root, &|file| std::fs::read_to_string(repository.join(file)).ok())
}

fn inline(files: &[(&str, &str)]) -> Crate {
    let files = BTreeMap::from_iter(files.iter().copied());
    Crate::read("src/lib.rs", &|file| files.get(file).map(|text| text.to_string()))
}

#[track_caller]
fn assert_none(faults: BTreeSet<String>) {
    assert!(faults.is_empty(), "\n{}", Vec::from_iter(faults).join("\n"));
}

#[test]
fn the_library_has_no_circle_of_imports() {
    assert_none(on_disk("src/lib.rs").circles());
}

#[test]
fn the_benchmark_has_no_circle_of_imports() {
    assert_none(on_disk("benches/peers/src/main.rs").circles());
}

#[test]
fn each_layer_imports_only_the_layers_before_it() {
    assert_none(on_disk("src/lib.rs").imports_against_the_layers());
}

#[test]
fn no_layer_uses_what_it_is_denied() {
    assert_none(on_disk("src/lib.rs").forbidden_uses());
}

#[test]
fn a_circle_is_found_through_re_exports_and_parents() {
    for (parent, a, b, circles) in [
        ("", "use crate::call::B;", "fn f() { m!(super::A) }", 1),
        ("struct P(A);", "use super::P;", "", 1),
        ("struct P;", "use super::{B, P};", "", 0),
        ("", "use super::B;", "#[cfg(test)] mod tests { use crate::call::A; }", 0),
    ] {
        let parent = format!("mod a; mod b; pub use a::A; pub use b::B; {parent}");
        let code = inline(&[
            ("src/lib.rs", "mod call;"),
            ("src/call/mod.rs", &parent),
            ("src/call/a.rs", a),
            ("src/call/b.rs", b),
        ]);
        assert_eq!(code.circles().len(), circles, "{parent} / {a} / {b}");
    }
}

#[test]
fn an_import_against_the_layers_is_found() {
    for (from, to, faults) in [
        ("call", "transport", 1),
        ("transport", "call", 0),
        ("testing", "endpoint", 1),
        ("testing", "environment", 0),
    ] {
        let code = inline(&[
            ("src/lib.rs", &format!("mod {from}; mod {to}; pub use {to}::Thing;")),
            (&format!("src/{from}.rs"), "use crate::Thing;"),
            (&format!("src/{to}.rs"), "pub struct Thing;"),
        ]);
        assert_eq!(code.imports_against_the_layers().len(), faults, "{from} imports {to}");
    }
}

#[test]
fn a_forbidden_use_is_found() {
    for (layer, text, is_fault) in [
        ("client", "type T = Box<dyn std::any::Any + Send>;", true),
        ("client", "fn f() { tokio::select! { () = a => {} } }", true),
        ("client", "fn f() { tokio::select! { biased; () = a => {} } }", false),
        ("client", "use fastrand::u64 as draw;", true),
        ("client", "fn f() { fastrand::Rng::with_seed(1); }", false),
        ("client", "use std::time::SystemTime as T; fn f() { m!(T::now()) }", true),
        ("client", "use tokio::net::lookup_host;", true),
        ("client", "fn f() { TcpStream::connect(a); }", true),
        ("environment", "fn f() { TcpStream::connect(a); }", false),
        ("balance", "use tokio::time::Instant;", true),
        ("call", "use tokio::time::Instant;", false),
        ("call", "use tokio::net;", true),
        ("call", "use hyper::body::Incoming;", true),
    ] {
        let root = format!("mod {layer};");
        let code = inline(&[("src/lib.rs", &root), (&format!("src/{layer}.rs"), text)]);
        assert_eq!(!code.forbidden_uses().is_empty(), is_fault, "{layer}: {text}");
    }
}
