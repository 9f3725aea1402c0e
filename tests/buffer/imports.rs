//! Imports run one way: in no folder of src/ do the modules import each other in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// A module or a name, from the crate's root.
type Route = Vec<String>;

#[derive(Default)]
struct Crate {
    /// Each module's `use` declarations, one route for each name.
    imports: BTreeMap<Route, Vec<Route>>,
}

/// `a::{b, c::{d, e}}` gives `a::b`, `a::c::d` and `a::c::e`.
fn expand(tree: &str) -> Vec<Route> {
    let (mut routes, mut route, mut forks) = (Vec::new(), Route::new(), Vec::new());
    let spaced = tree.replace("::", " ").replace('{', " { ").replace('}', " , } ");
    for word in (spaced.replace(',', " , ") + " ,").split_whitespace() {
        let fork = forks.last().copied().unwrap_or(0);
        match word {
            "{" => forks.push(route.len()),
            "}" => _ = forks.pop(),
            "," => {
                routes.extend((route.len() > fork).then(|| route.clone()));
                route.truncate(fork);
            }
            name => route.push(name.to_owned()),
        }
    }
    routes
}

impl Crate {
    fn read(&mut self, path: &Path, mut module: Route) {
        let name = path.file_stem().unwrap().to_str().unwrap();
        if !["src", "mod", "lib"].contains(&name) {
            module.push(name.to_owned());
        }
        if name == "tests" {
            return;
        } else if path.is_dir() {
            return path
                .read_dir()
                .unwrap()
                .for_each(|it| self.read(&it.unwrap().path(), module.clone()));
        }
        let text = std::fs::read_to_string(path).unwrap();
        // Only declarations at the margin count, which leaves out tests and examples.
        let starts = ["\nuse ", "\npub use ", "\npub(crate) use ", "\npub(super) use "];
        let trees = starts.iter().flat_map(|start| text.split(start).skip(1));
        let absolute = |route: Route| {
            let ups = route.iter().take_while(|name| *name == "super").count();
            match route[0].as_str() {
                "crate" => route[1..].to_vec(),
                _ => [&module[..module.len() - ups], &route[ups..]].concat(),
            }
        };
        let routes = trees.flat_map(|rest| expand(rest.split(';').next().unwrap())).map(absolute);
        self.imports.insert(module.clone(), routes.collect());
    }

    /// The module that defines what the route names, through any re-exports.
    fn home(&self, route: &[String]) -> Route {
        let depth = (0..=route.len()).rfind(|&n| self.imports.contains_key(&route[..n])).unwrap();
        let (module, name) = (&route[..depth], route.get(depth));
        let exports = &self.imports[module];
        // `use smallvec::smallvec` names another crate, and re-exports nothing.
        let is_origin = |it: &&Route| {
            it.last() == name && !it.starts_with(&route[..=depth.min(route.len() - 1)])
        };
        match exports.iter().find(is_origin) {
            Some(origin) => self.home(origin),
            None => module.to_vec(),
        }
    }

    /// For each module or folder, the siblings that it imports from.
    fn edges(&self) -> BTreeMap<Route, BTreeSet<Route>> {
        let mut edges = BTreeMap::<Route, BTreeSet<Route>>::new();
        for (from, routes) in &self.imports {
            for to in routes.iter().map(|route| self.home(route)) {
                if let Some(fork) = from.iter().zip(&to).position(|(a, b)| a != b) {
                    edges.entry(from[..=fork].to_vec()).or_default().insert(to[..=fork].to_vec());
                }
            }
        }
        edges
    }
}

/// What is left once every module that imports nothing further has been taken away, repeatedly.
fn in_circles(mut edges: BTreeMap<Route, BTreeSet<Route>>) -> BTreeMap<Route, BTreeSet<Route>> {
    loop {
        let before = edges.clone();
        edges.values_mut().for_each(|targets| targets.retain(|to| before.contains_key(to)));
        edges.retain(|from, to| !to.is_empty() && before.values().any(|to| to.contains(from)));
        if edges == before {
            return edges;
        }
    }
}

#[test]
fn the_commands_imports_run_one_way() {
    let mut source = Crate::default();
    source.read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../cli/src"), Route::new());
    assert!(source.edges().contains_key(&vec!["commands".to_owned()]));
    assert_eq!(in_circles(source.edges()), BTreeMap::new());
}

#[test]
fn imports_run_one_way() {
    let mut source = Crate::default();
    source.read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../src"), Route::new());
    let mut edges = source.edges();
    assert_eq!(in_circles(edges.clone()), BTreeMap::new());

    // The check can fail: one import against the direction of the layers closes a circle.
    let route = |name: &str| vec![name.to_owned()];
    edges.entry(route("model")).or_default().insert(route("runtime"));
    assert!(in_circles(edges).contains_key(&route("engine")));
}
