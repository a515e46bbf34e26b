//! The compiler keeps the layers between crates. Within each, imports point down the layers that its `lib.rs` lists,
//! and no modules import each other in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::visit::{self, Visit};

/// The crates that the `regenfs` command is made of.
const SHIPPED: [&str; 3] = [".", "crates/engine", "crates/regenerating-codes"];
const SIMULATOR: &str = "crates/simulator";

type ModulePath = Vec<String>;
type Graph = BTreeMap<ModulePath, BTreeSet<ModulePath>>;

/// What one source file says, apart from its tests.
#[derive(Default)]
struct Module {
    children: Vec<String>,
    /// The origin of each name that it takes in with `use`.
    names: BTreeMap<String, ModulePath>,
    mentions: Vec<ModulePath>,
}

fn flatten(tree: &syn::UseTree, prefix: &[String]) -> Vec<ModulePath> {
    let with = |ident: &syn::Ident| [prefix, &[ident.to_string()]].concat();
    match tree {
        syn::UseTree::Path(path) => flatten(&path.tree, &with(&path.ident)),
        syn::UseTree::Name(name) => vec![with(&name.ident)],
        syn::UseTree::Rename(rename) => vec![with(&rename.ident)],
        syn::UseTree::Glob(_) => vec![prefix.to_vec()],
        syn::UseTree::Group(group) => group.items.iter().flat_map(|item| flatten(item, prefix)).collect(),
    }
}

impl Visit<'_> for Module {
    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        let is_test =
            |attribute: &syn::Attribute| attribute.parse_args::<syn::Ident>().is_ok_and(|what| what == "test");
        if item.content.is_none() && !item.attrs.iter().any(is_test) {
            self.children.push(item.ident.to_string());
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        for path in flatten(&item.tree, &[]) {
            if matches!(item.vis, syn::Visibility::Inherited) {
                self.mentions.push(path.clone());
            }
            self.names.insert(path.last().unwrap().clone(), path);
        }
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.mentions.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }
}

struct Source(BTreeMap<ModulePath, Module>);

impl Source {
    fn read(package: &str) -> Source {
        let (mut source, mut unread) = (Source(BTreeMap::new()), vec![ModulePath::new()]);
        while let Some(path) = unread.pop() {
            let base = Path::new(env!("CARGO_MANIFEST_DIR")).join(package).join("src").join(path.join("/"));
            let files = [base.join("lib.rs"), base.join("mod.rs"), base.with_extension("rs")];
            let text = files.iter().find_map(|file| std::fs::read_to_string(file).ok()).unwrap();
            let mut module = Module::default();
            module.visit_file(&syn::parse_file(&text).unwrap());
            unread.extend(module.children.iter().map(|child| [&path[..], std::slice::from_ref(child)].concat()));
            source.0.insert(path, module);
        }
        source
    }

    /// The module that defines what `mention` names, as seen from the module `from`.
    fn resolve(&self, from: &[String], mention: &[String]) -> ModulePath {
        let (Some((first, rest)), module) = (mention.split_first(), &self.0[from]) else { return from.to_vec() };
        match first.as_str() {
            "crate" => self.resolve(&[], rest),
            "super" => self.resolve(&from[..from.len() - 1], rest),
            "self" => self.resolve(from, rest),
            _ if module.children.contains(first) => self.resolve(&[from, &mention[..1]].concat(), rest),
            _ => match module.names.get(first) {
                Some(origin) if origin[0] != *first => self.resolve(from, origin),
                _ => from.to_vec(),
            },
        }
    }

    fn imports(&self) -> Graph {
        let imports_of = |path: &ModulePath| {
            let targets = self.0[path].mentions.iter().map(|mention| self.resolve(path, mention));
            targets.filter(|target| target != path).collect()
        };
        self.0.keys().map(|path| (path.clone(), imports_of(path))).collect()
    }
}

/// The imports that lie on a circle, or between two.
fn circles(mut graph: Graph) -> Vec<String> {
    loop {
        let (before, imported): (Graph, BTreeSet<_>) = (graph.clone(), graph.values().flatten().cloned().collect());
        graph.retain(|from, targets| imported.contains(from) && !targets.is_empty());
        graph.values_mut().for_each(|targets| targets.retain(|target| before.contains_key(target)));
        if graph == before {
            let edges = graph.iter().flat_map(|(from, targets)| targets.iter().map(move |to| (from, to)));
            return edges.map(|(from, to)| format!("{} -> {}", from.join("::"), to.join("::"))).collect();
        }
    }
}

#[test]
fn the_check_finds_a_circle_and_nothing_else() {
    let path = |name: &str| vec![name.to_owned()];
    let graph = [("a", "b"), ("b", "c"), ("c", "b")].map(|(from, to)| (path(from), [path(to), path("d")].into()));
    assert_eq!(circles(graph.into()), ["b -> c", "c -> b"]);
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    for package in SHIPPED.into_iter().chain([SIMULATOR]) {
        let imports = Source::read(package).imports();
        assert!(imports.values().flatten().count() > imports.len());
        assert_eq!(circles(imports), [""; 0], "in {package}");
    }
}

#[test]
fn no_directories_import_each_other_in_a_circle() {
    for package in SHIPPED.into_iter().chain([SIMULATOR]) {
        let mut siblings = Graph::new();
        for (from, targets) in Source::read(package).imports() {
            for to in targets {
                if let Some(depth) = from.iter().zip(&to).position(|(ours, theirs)| ours != theirs) {
                    siblings.entry(from[..=depth].to_vec()).or_default().insert(to[..=depth].to_vec());
                }
            }
        }
        assert_eq!(circles(siblings), [""; 0], "in {package}");
    }
}

#[test]
fn imports_point_down_the_layers() {
    for source in SHIPPED.map(Source::read) {
        let layers = &source.0[&ModulePath::new()].children;
        let layer = |path: &ModulePath| layers.iter().position(|layer| Some(layer) == path.first());
        for (from, targets) in source.imports() {
            targets.iter().for_each(|to| assert!(layer(&from) <= layer(to), "{from:?} imports {to:?}"));
        }
    }
}

/// A scheduler stops time for the mount, and seeded entropy makes keys that anyone can guess.
#[test]
fn only_the_simulator_installs_a_scheduler_or_seeds_the_entropy() {
    let calls = |package: &str, call: [&str; 2]| {
        let modules = Source::read(package).0.into_values();
        modules.flat_map(|module| module.mentions).filter(|path| path.ends_with(&call.map(String::from))).count()
    };
    for call in [["scheduler", "install"], ["Entropy", "seeded"]] {
        assert!(calls(SIMULATOR, call) > 0);
        assert_eq!(SHIPPED.map(|package| calls(package, call)), [0; 3], "{call:?}");
    }
}

/// A thread or a lock that the scheduler does not know of would run outside the order that a seed picks.
#[test]
fn above_the_backings_the_engine_takes_its_threads_and_locks_from_one_place() {
    let is_the_systems = |path: &ModulePath| {
        let path = path.join("::");
        ["parking_lot", "std::thread", "std::sync::Mutex", "std::sync::Condvar", "std::sync::RwLock"]
            .iter()
            .any(|start| path.starts_with(start))
    };
    let modules =
        Source::read("crates/engine").0.into_iter().filter(|(_, module)| module.mentions.iter().any(is_the_systems));
    let mut users: Vec<String> = modules.map(|(path, _)| path.join("::")).collect();
    // The locks of `crypto` and `code` guard caches, and no thread waits while it holds one.
    users.retain(|path| !["base::", "backing::", "crypto::", "code::"].iter().any(|layer| path.starts_with(layer)));
    // Its thread waits for another program, and touches nothing of the pool.
    assert_eq!(users, ["service::hook"]);
}

/// All other code asks whether an id is ordered, or whether a root needs a conversion.
#[test]
fn only_what_reads_converts_or_reports_format_1_names_it() {
    let names_it = |text: &str| {
        let mut code = text.lines().filter_map(|line| line.split("//").next());
        code.any(|line| line.to_lowercase().replace('_', "").contains("format1"))
    };
    let mut found = Vec::new();
    for package in SHIPPED {
        for path in Source::read(package).0.into_keys().filter(|path| !path.is_empty()) {
            let base = Path::new(env!("CARGO_MANIFEST_DIR")).join(package).join("src").join(path.join("/"));
            let files = [base.with_extension("rs"), base.join("mod.rs")];
            let text = files.iter().find_map(|file| std::fs::read_to_string(file).ok()).unwrap();
            found.extend(names_it(text.split("#[cfg(test)]").next().unwrap()).then(|| path.join("/")));
        }
    }
    let readers = [
        "backing/names",
        "backing/ssh/protocol",
        "backing/ssh/answers",
        "crypto/segment_keys",
        "pool",
        "pool/records",
        "pool/records/format1",
        "pool/records/label",
        "pool/records/root",
        "pool/records/sealing",
        "pool/segments/stripe",
        "store/records/checkpoint",
        "store/records/journal",
        "store/records/segment",
    ];
    let converters = ["pool/commits/convert", "pool/commits/terms"];
    let reporters = ["cli/rendering/prometheus", "cli/rendering/table", "service/report", "service/status/assessment"];
    let allowed = BTreeSet::from_iter(readers.into_iter().chain(converters).chain(reporters).map(String::from));
    assert_eq!(BTreeSet::from_iter(found), allowed);
}
