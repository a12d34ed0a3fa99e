//! The layout of docs/architecture.md holds: imports go one way, and `pg/` is a thin boundary.

use std::path::Path;

/// Lowest first. A module may import those of earlier layers, and none of its own layer.
const LAYERS: [&[&str]; 14] = [
    &["restraint", "sample"],
    &["estimate"],
    &["model"],
    &["report"],
    &["pg"],
    &["guc"],
    &["attach", "budget", "operators"],
    &["stats"],
    &["query", "sample_store"],
    &["clausesel", "feedback"],
    &["costsize", "executor", "explain", "selfuncs", "worker"],
    &["control"],
    &["api", "init", "schema"],
    &["lib"],
];

struct Source {
    path: String,
    /// The names from the crate's root down to the file's module.
    module: Vec<String>,
    lines: usize,
    /// With no comments.
    code: String,
}

fn source(path: &str, text: &str) -> Source {
    let names = path.trim_end_matches(".rs").split('/').skip(1);
    let code = text.lines().map(|line| line.split("//").next().unwrap());
    Source {
        path: path.to_owned(),
        module: names
            .filter(|name| *name != "mod")
            .map(str::to_owned)
            .collect(),
        lines: text.lines().count(),
        code: code.collect::<Vec<_>>().join("\n"),
    }
}

fn sources(folder: &Path) -> Vec<Source> {
    let entries = folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    entries
        .flat_map(|path| match path.is_dir() {
            true => sources(&path),
            false => vec![source(
                path.to_str().unwrap(),
                &std::fs::read_to_string(&path).unwrap(),
            )],
        })
        .collect()
}

fn layer(name: &str) -> usize {
    let found = LAYERS.iter().position(|layer| layer.contains(&name));
    found.unwrap_or_else(|| panic!("`{name}` has no layer"))
}

fn is_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// The name that a path starts with, or those of a group such as `{a::{b, c}, d}`.
fn first_names(path: &str) -> Vec<&str> {
    let (mut starts, mut depth) = (Vec::from_iter((!path.starts_with('{')).then_some(0)), 0);
    for (place, c) in path.char_indices() {
        depth += i32::from(c == '{') - i32::from(c == '}');
        match (depth, c) {
            (..=0, _) => break,
            (1, '{' | ',') => starts.push(place + 1),
            _ => {}
        }
    }
    let names = starts
        .into_iter()
        .filter_map(|start| path[start..].trim_start().split(|c| !is_word(c)).next());
    names.filter(|name| !name.is_empty()).collect()
}

/// The folders that a file names from the crate's root, and may not.
fn forbidden_imports(source: &Source) -> Vec<&str> {
    let own = &source.module[0];
    let roots = ["crate::".to_owned(), "super::".repeat(source.module.len())];
    let paths = roots
        .iter()
        .flat_map(|root| source.code.split(root.as_str()).skip(1).collect::<Vec<_>>());
    let names = paths.flat_map(first_names);
    names
        .filter(|name| name != own && layer(name) >= layer(own))
        .collect()
}

#[test]
fn imports_go_one_way() {
    for source in sources(Path::new("src")) {
        layer(&source.module[0]);
        assert_eq!(forbidden_imports(&source), [""; 0], "{}", source.path);
    }
}

#[test]
fn an_import_upward_or_sideways_is_seen() {
    let code = "use crate::pg::node; use crate::{guc::{a, b}, explain::A}; fn f() { super::super::api::g() } // crate::init";
    assert_eq!(
        forbidden_imports(&source("src/selfuncs/answers.rs", code)),
        ["explain", "api"]
    );
}

#[test]
fn only_pg_is_unsafe_and_the_layers_below_it_need_no_server() {
    for source in sources(Path::new("src")) {
        let has = |wanted: &[&str]| {
            source
                .code
                .split(|c| !is_word(c))
                .any(|word| wanted.contains(&word))
        };
        let own = layer(&source.module[0]);
        assert!(
            own == layer("pg") || !has(&["unsafe", "unsafe_code"]),
            "{}",
            source.path
        );
        assert!(own >= layer("pg") || !has(&["pgrx"]), "{}", source.path);
    }
}

#[test]
fn pg_is_at_most_a_third_of_the_code() {
    let all = sources(Path::new("src"));
    let total: usize = all.iter().map(|source| source.lines).sum();
    let pg: usize = all
        .iter()
        .filter(|source| source.module[0] == "pg")
        .map(|source| source.lines)
        .sum();
    assert!(3 * pg <= total, "{pg} of {total} lines");
}
