//! Tests that the modules of `sensor/src` import each other in one direction. Between crates, cargo does that.

use regex::Regex;

use crate::sources::{self, assert_none};

/// The paths that `a::{b, c::{d, e}}` stands for.
fn expand(tree: &str) -> Vec<String> {
    let mut paths = Vec::new();
    let mut prefixes = vec![String::new()];
    for piece in tree.split_inclusive(['{', '}', ',']) {
        let path = prefixes.last().unwrap().clone() + piece.trim_matches(['{', '}', ',']).trim();
        if piece.ends_with('{') {
            prefixes.push(path);
            continue;
        }
        paths.push(path);
        if piece.ends_with('}') {
            prefixes.pop();
        }
    }
    paths
}

/// What a file names in its own crate, outside its tests. Each path begins at the crate's root, as `a/b/Item`.
fn named(file: &str, text: &str) -> Vec<String> {
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let tree =
        Regex::new(r"\buse ((?:crate|super)::[^;]*);|\b((?:crate|super)(?:::\w+)+)").unwrap();
    let trees = tree.captures_iter(code).map(|it| it.extract::<1>().1[0].to_owned());
    let own = file.trim_end_matches(".rs").trim_end_matches("/mod");
    let from_root = |path: String| {
        let mut parts = Vec::from_iter(own.split('/'));
        for part in path.split("::") {
            match part {
                "crate" => parts.clear(),
                "super" => drop(parts.pop()),
                name => parts.extend(name.split(' ').next()),
            }
        }
        parts.join("/")
    };
    trees.flat_map(|tree| expand(&tree)).map(from_root).collect()
}

/// The modules in the first column of the table under `## Modules`, from the top down.
fn documented_order(page: &str) -> Vec<&str> {
    let section = page.split("\n## ").find(|it| it.starts_with("Modules\n")).unwrap();
    let cells = section.lines().filter_map(|line| line.strip_prefix('|')?.split('|').next());
    cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect()
}

fn is_within(path: &str, module: &str) -> bool {
    path.strip_prefix(module).is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '.']))
}

fn violations(files: &[(String, String)], order: &[&str]) -> Vec<String> {
    let rank = |path: &str| order.iter().position(|module| is_within(path, module));
    let mut problems = Vec::new();
    for module in order.iter().filter(|it| !files.iter().any(|(file, _)| is_within(file, it))) {
        problems.push(format!("`{module}` is in the table, but is not a module"));
    }
    for (file, text) in files.iter().filter(|(file, _)| !file.contains("tests")) {
        let named = named(file, text);
        match rank(file) {
            Some(own) => {
                let above = named.iter().filter(|it| rank(it).is_some_and(|other| other < own));
                problems.extend(above.map(|path| format!("{file} imports {path}")));
            }
            // It only lists the modules under it.
            None if named.is_empty() && (file == "main.rs" || file.ends_with("mod.rs")) => {}
            None => problems.push(format!("{file} is in no module of the table")),
        }
    }
    problems
}

#[test]
fn the_sensors_modules_import_only_those_documented_after_them() {
    let page = include_str!("../../docs/dev/architecture.md");
    assert_none(
        &violations(&sources::read("sensor/src", "rs"), &documented_order(page)),
        "A module may import only those after it in the table of modules in docs/dev/architecture.md:",
    );
}

#[test]
fn an_import_against_the_order_is_found_however_it_is_written() {
    let check = |low: &str, order: &[&str]| {
        let files =
            [("a/high.rs", "use super::low::Low;"), ("a/low/mod.rs", low), ("a/mod.rs", "")];
        violations(&files.map(|(file, text)| (file.to_owned(), text.to_owned())), order)
    };
    let order = ["a/high", "a/low"];
    for low in [
        "use crate::a::high::High;",
        "use super::high::{High as _};",
        "use crate::{\n    b::{self, B},\n    a::{low::Low, high::High},\n};",
        "fn f() { println!(\"{}\", crate::a::high::High); }",
    ] {
        assert_eq!(check(low, &order), ["a/low/mod.rs imports a/high/High"], "{low}");
    }
    assert_none(&check("#[cfg(test)]\nmod tests { use crate::a::high::High; }", &order), "tests");
    assert_eq!(check("", &["a/low"]), ["a/high.rs is in no module of the table"]);
    assert_eq!(check("", &["a", "b"]), ["`b` is in the table, but is not a module"]);
}
