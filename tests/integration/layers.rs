//! No crate's modules import each other in a circle, and the host keeps to the layers that
//! `docs/architecture.md` gives it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use syn::visit::Visit;
use syn::{Item, UseTree, Visibility};

/// Lowest first. Folders in one row do not import each other.
const HOST_LAYERS: &[&[&str]] = &[
    &["base"],
    &["net"],
    &["identity", "discovery", "config"],
    &["peer"],
    &["rpc"],
    &["connection", "storage"],
    &["features"],
    &["host"],
];

type Name = Vec<String>;
type Imports = BTreeMap<Name, BTreeSet<Name>>;

/// One file. What its inline modules use counts as its own, tests aside.
#[derive(Default)]
struct Module {
    /// The names that `use` brings in, re-exports included.
    brought: BTreeMap<String, Name>,
    used: Vec<Name>,
    children: Vec<String>,
    depth: usize,
}

impl Module {
    fn outside_inline_modules(&self, mut path: Name) -> Name {
        let inner = path
            .iter()
            .take(self.depth)
            .take_while(|part| *part == "super")
            .count();
        if inner > 0 {
            path.splice(..inner, ["self".to_owned()]);
        }
        path
    }

    fn bring(&mut self, tree: &UseTree, mut path: Name, is_private: bool) {
        let (last, name) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.bring(&step.tree, path, is_private);
            }
            UseTree::Group(group) => {
                return (group.items.iter())
                    .for_each(|tree| self.bring(tree, path.clone(), is_private));
            }
            UseTree::Name(name) => (name.ident.to_string(), None),
            UseTree::Rename(rename) => (rename.ident.to_string(), Some(rename.rename.to_string())),
            UseTree::Glob(_) => ("*".to_owned(), None),
        };
        path.extend((last != "self").then_some(last));
        let path = self.outside_inline_modules(path);
        self.used.extend(is_private.then(|| path.clone()));
        self.brought
            .insert(name.unwrap_or(path.last().unwrap().clone()), path);
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        match item {
            Item::Use(import) => self.bring(
                &import.tree,
                Name::new(),
                matches!(import.vis, Visibility::Inherited),
            ),
            Item::Mod(module) if module.ident == "tests" => {}
            Item::Mod(module) if module.content.is_none() => {
                self.children.push(module.ident.to_string())
            }
            Item::Mod(module) => {
                self.depth += 1;
                syn::visit::visit_item_mod(self, module);
                self.depth -= 1;
            }
            _ => syn::visit::visit_item(self, item),
        }
    }

    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        let parts: Name = path
            .segments
            .iter()
            .map(|part| part.ident.to_string())
            .collect();
        // A lone name in lower case may be a variable.
        if parts.len() > 1 || parts[0].starts_with(char::is_uppercase) {
            self.used.push(self.outside_inline_modules(parts));
        }
        syn::visit::visit_path(self, path);
    }
}

fn load(name: Name, source: &impl Fn(&Name) -> String, modules: &mut BTreeMap<Name, Module>) {
    let mut module = Module::default();
    module.visit_file(&syn::parse_file(&source(&name)).unwrap());
    for child in &module.children {
        load(
            [&name[..], std::slice::from_ref(child)].concat(),
            source,
            modules,
        );
    }
    modules.insert(name, module);
}

/// The file that defines what `path` names in `from`, through any re-exports.
fn definer(modules: &BTreeMap<Name, Module>, from: &Name, path: &[String]) -> Option<Name> {
    let (module, mut at) = (&modules[from], from.clone());
    let Some((first, rest)) = path.split_first() else {
        return Some(at);
    };
    match first.as_str() {
        "crate" => at.clear(),
        "super" => _ = at.pop(),
        "self" => {}
        _ if module.children.contains(first) => at.push(first.clone()),
        _ => match module.brought.get(first) {
            Some(full) if full[0] != *first && full[..] != ["self", first] => {
                return definer(modules, from, &[full, rest].concat());
            }
            // Its own, or another crate's.
            _ => return Some(at).filter(|_| !module.brought.contains_key(first)),
        },
    }
    definer(modules, &at, rest)
}

fn imports(source: impl Fn(&Name) -> String) -> Imports {
    let mut modules = BTreeMap::new();
    load(Name::new(), &source, &mut modules);
    let of = |(name, module): (&Name, &Module)| {
        let found = module
            .used
            .iter()
            .filter_map(|path| definer(&modules, name, path));
        let found = found.filter(|other| other != name);
        (name.clone(), found.collect())
    };
    modules.iter().map(of).collect()
}

fn imports_in(folder: &Path) -> Imports {
    imports(|name| {
        let path = folder.join("src").join(name.join("/"));
        let files = [
            path.join("mod.rs"),
            path.join("lib.rs"),
            path.with_extension("rs"),
        ];
        let text = files
            .iter()
            .find_map(|file| std::fs::read_to_string(file).ok());
        text.unwrap_or_else(|| panic!("no file for {}", path.display()))
    })
}

/// The imports that lie on a cycle.
fn cycles(imports: &Imports) -> Vec<String> {
    let reaches = |from: &Name, to: &Name| {
        let (mut seen, mut next) = (BTreeSet::new(), vec![from]);
        while let Some(name) = next.pop() {
            next.extend(imports[name].iter().filter(|other| seen.insert(*other)));
        }
        seen.contains(to)
    };
    edges(imports, |from, to| reaches(to, from))
}

fn upward(imports: &Imports) -> Vec<String> {
    let layer = |folder: &str| {
        let layer = HOST_LAYERS.iter().position(|row| row.contains(&folder));
        layer.unwrap_or_else(|| panic!("the folder {folder} is in no layer"))
    };
    edges(imports, |from, to| match (from.first(), to.first()) {
        (Some(from), Some(to)) => from != to && layer(to) >= layer(from),
        (from, _) => from.is_some(),
    })
}

fn edges(imports: &Imports, is_wrong: impl Fn(&Name, &Name) -> bool) -> Vec<String> {
    let all = imports
        .iter()
        .flat_map(|(from, used)| used.iter().map(move |to| (from, to)));
    let wrong = all.filter(|(from, to)| is_wrong(from, to));
    wrong
        .map(|(from, to)| format!("{} -> {}", from.join("::"), to.join("::")))
        .collect()
}

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

#[test]
fn no_crate_has_an_import_cycle() {
    let folders = [root().to_owned(), root().join("example-services")];
    let entries = folders.iter().flat_map(|folder| folder.read_dir().unwrap());
    let folders = entries.map(|entry| entry.unwrap().path());
    let crates: Vec<PathBuf> = folders
        .filter(|folder| folder.join("src/lib.rs").exists())
        .collect();
    assert!(crates.len() >= 14, "{crates:?}");
    let found = crates
        .iter()
        .map(|folder| (folder, cycles(&imports_in(folder))));
    let found: Vec<_> = found.filter(|(_, cycles)| !cycles.is_empty()).collect();
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn no_folder_of_the_host_imports_from_a_layer_above_it() {
    assert_eq!(upward(&imports_in(&root().join("amorphos-host"))), [""; 0]);
}

/// The lines of the host's code, comments aside, in files under `folder` that hold `word`.
fn lines_naming(word: &str, folder: &Path) -> Vec<String> {
    if folder.is_dir() {
        let entries = folder
            .read_dir()
            .unwrap()
            .map(|entry| entry.unwrap().path());
        return entries.flat_map(|path| lines_naming(word, &path)).collect();
    }
    let text = std::fs::read_to_string(folder).unwrap();
    let code = text
        .lines()
        .filter(|line| !line.trim().starts_with(['/', '-']));
    let found = code.filter(|line| line.contains(word));
    found
        .map(|line| format!("{}: {line}", folder.display()))
        .collect()
}

#[test]
fn the_engine_names_no_store_and_storage_reads_no_message() {
    let source = root().join("amorphos-host/src");
    for folder in [
        "net",
        "identity",
        "discovery",
        "config.rs",
        "peer",
        "rpc",
        "connection",
    ] {
        assert_eq!(
            lines_naming("amorphos_store", &source.join(folder)),
            [""; 0]
        );
    }
    // `StartError::Store` is public, and `net::bind` gives a `StartError`.
    assert_eq!(
        lines_naming("amorphos_store", &source.join("base")).len(),
        1
    );
    for word in ["Request", "Payload", "Packet"] {
        assert_eq!(lines_naming(word, &source.join("storage")), [""; 0]);
    }
}

/// Each feature, with those that its line in `features/mod.rs` says it needs.
fn declared_needs() -> BTreeMap<String, Vec<String>> {
    let list = std::fs::read_to_string(root().join("amorphos-host/src/features/mod.rs")).unwrap();
    let read = |line: &str| {
        let (name, rest) = line
            .strip_prefix("pub")?
            .split_once(" mod ")?
            .1
            .split_once(';')?;
        let needs = rest.trim_start_matches(" // needs:").split([' ', ',']);
        let needs = needs.filter(|need| !need.is_empty()).map(String::from);
        Some((name.to_owned(), needs.collect()))
    };
    list.lines().filter_map(read).collect()
}

#[test]
fn a_feature_uses_the_features_that_it_declares_and_no_others() {
    fn may_use(needs: &BTreeMap<String, Vec<String>>, from: &str, to: &str) -> bool {
        from == to || needs[from].iter().any(|need| may_use(needs, need, to))
    }
    let (needs, imports) = (declared_needs(), imports_in(&root().join("amorphos-host")));
    let between = |is_wrong: &dyn Fn(&str, &str) -> bool| {
        edges(&imports, |from, to| match (&from[..], &to[..]) {
            ([a, from, ..], [b, to, ..]) => {
                a == "features" && b == "features" && is_wrong(from, to)
            }
            _ => false,
        })
    };
    assert_eq!(between(&|from, to| !may_use(&needs, from, to)), [""; 0]);
    assert_eq!(needs["outbox"], ["durable"]);
    for (feature, need) in needs
        .iter()
        .flat_map(|(name, all)| all.iter().map(move |one| (name, one)))
    {
        let uses = between(&|from, to| from == feature && to == need);
        assert!(!uses.is_empty(), "{feature} does not use {need}");
    }
}

#[test]
fn the_checks_see_through_re_exports_and_inline_paths() {
    let imports = imports(|name| {
        let source = match name.join("::").as_str() {
            "" => "mod base; mod peer; pub use peer::Peer;",
            "base" => "pub struct Limits(crate::Peer);",
            "peer" => "mod state; pub use state::Peer;",
            _ => "use crate::base::{Limits as Bounds}; pub struct Peer(Bounds);",
        };
        source.to_owned()
    });
    assert_eq!(
        cycles(&imports),
        ["base -> peer::state", "peer::state -> base"]
    );
    assert_eq!(upward(&imports), ["base -> peer::state"]);
}
