//! Tests that the sensor's imports point one way, and that each type's methods are in one file.
//!
//! A file imports another if it names an item that the other defines. Re-exports are followed to
//! the definition, so a `mod.rs` that only lists and re-exports its children imports nothing.

mod tree;

use std::{
    collections::{BTreeSet, VecDeque},
    fs,
};

use crate::shell::workspace;
use tree::{Imports, Tree};

/// The files on a shortest way from `start` back to it, with `start` first.
fn shortest_cycle<'a>(imports: &Imports<'a>, start: &'a str) -> Option<Vec<&'a str>> {
    let mut seen = BTreeSet::new();
    let mut ways = VecDeque::from([vec![start]]);
    while let Some(way) = ways.pop_front() {
        for &next in imports[way[way.len() - 1]].keys() {
            if next == start {
                return Some(way);
            }
            if seen.insert(next) {
                ways.push_back([&way[..], &[next]].concat());
            }
        }
    }
    None
}

/// Describes cycles until every file that is on one has been named.
fn cycles(tree: &Tree) -> Vec<String> {
    let imports = tree.imports();
    let mut reported = BTreeSet::new();
    let mut problems = Vec::new();
    for &start in imports.keys() {
        if !reported.contains(start)
            && let Some(cycle) = shortest_cycle(&imports, start)
        {
            let steps = cycle.iter().zip(cycle.iter().cycle().skip(1));
            let steps: String =
                steps.map(|(from, to)| format!(" -> {to} ({})", imports[from][to])).collect();
            problems.push(format!("{start}{steps}"));
            reported.extend(cycle);
        }
    }
    problems
}

/// The names in backticks in the first column of the table under `## Modules`, in reading order.
fn documented_order(page: &str) -> Vec<&str> {
    page.lines()
        .skip_while(|line| line.trim_end() != "## Modules")
        .skip(1)
        .take_while(|line| !line.starts_with("## "))
        .skip_while(|line| !line.starts_with('|'))
        .map_while(|line| line.strip_prefix('|')?.split('|').next())
        .flat_map(|cell| cell.split('`').skip(1).step_by(2))
        .collect()
}

/// `api` for both `api.rs` and `api/auth.rs`.
fn top_module(file: &str) -> &str {
    file.split(['/', '.']).next().unwrap_or(file)
}

fn order_violations(tree: &Tree, page: &str) -> Vec<String> {
    let order = documented_order(page);
    let modules = tree.top_modules();
    let mut problems = Vec::new();
    for module in modules.iter().filter(|module| !order.contains(module)) {
        problems.push(format!("`{module}` is not in the table"));
    }
    for (index, name) in order.iter().enumerate() {
        if !modules.contains(name) {
            problems.push(format!("`{name}` is in the table, but is not a module"));
        } else if order[..index].contains(name) {
            problems.push(format!("`{name}` is in the table twice"));
        }
    }
    // `main.rs` is above every module.
    let rank = |file| ["main"].iter().chain(&order).position(|name| *name == top_module(file));
    for (from, imported) in tree.imports() {
        for (to, item) in imported {
            if let (Some(importer), Some(definer)) = (rank(from), rank(to))
                && definer < importer
            {
                problems.push(format!("{from} imports {to} ({item})"));
            }
        }
    }
    problems
}

fn spread_types(tree: &Tree) -> Vec<String> {
    let spread = tree.inherent_impls().into_iter().filter(|(_, files)| files.len() > 1);
    spread.map(|(name, files)| format!("{name}: {}", Vec::from_iter(files).join(", "))).collect()
}

fn sensor() -> Tree {
    Tree::read(&workspace().join("sensor/src"))
}

#[track_caller]
fn assert_none(problems: &[String], advice: &str) {
    assert!(problems.is_empty(), "{advice}\n  {}\n", problems.join("\n  "));
}

#[test]
fn the_sensors_files_import_each_other_in_no_cycle() {
    assert_none(
        &cycles(&sensor()),
        "These files of sensor/src form cycles. Move what they share to a file of its own:",
    );
}

#[test]
fn the_sensors_modules_import_only_those_documented_after_them() {
    let page = fs::read_to_string(workspace().join("docs/architecture.md")).unwrap();
    assert_none(
        &order_violations(&sensor(), &page),
        "A module may import only those after it in the table of modules in docs/architecture.md:",
    );
}

#[test]
fn each_of_the_sensors_types_has_its_methods_in_one_file() {
    assert_none(
        &spread_types(&sensor()),
        "These types have `impl` blocks in several files. Join the blocks, or split the type:",
    );
}

/// A crate in which `a/mod.rs` re-exports `Inner`, and `a/inner.rs` imports `b.rs`.
fn example(a: &str, b: &str) -> Tree {
    let root = tempfile::tempdir().unwrap();
    fs::create_dir(root.path().join("a")).unwrap();
    for (file, text) in [
        ("main.rs", "mod a; mod b; #[cfg(test)] mod absent; struct Main;"),
        ("a/mod.rs", &format!("pub mod inner; pub use inner::Inner; pub struct A; {a}")),
        ("a/inner.rs", "use crate::b::B; pub struct Inner; impl Inner {} pub fn make() {}"),
        ("b.rs", &format!("pub struct B; {b}")),
    ] {
        fs::write(root.path().join(file), text).unwrap();
    }
    Tree::read(root.path())
}

#[test]
fn a_cycle_is_found_however_the_item_is_named() {
    for (b, item) in [
        ("use crate::a::Inner;", "Inner"),
        ("use super::a::{inner::{Inner as _}};", "Inner"),
        ("use crate::a::{self as other}; fn f(_: other::Inner) {}", "Inner"),
        ("use crate::a::*; fn f() { Inner::new(); }", "Inner"),
        ("pub use crate::a::Inner; fn f(_: self::Inner) {}", "Inner"),
        ("fn f() { use crate::a::inner; inner::make(); }", "make"),
        ("fn f() { println!(\"{}\", (1, crate::a::inner::make())); }", "make"),
        ("#[serde(default = \"crate::a::inner::make\")] struct C;", "make"),
        ("mod nested { type C = Vec<super::super::a::Inner>; }", "Inner"),
        ("#[cfg(not(test))] use crate::a::Inner;", "Inner"),
    ] {
        let expected = format!("a/inner.rs -> b.rs (B) -> a/inner.rs ({item})");
        assert_eq!(cycles(&example("", b)), [expected], "{b}");
    }
    assert_eq!(
        cycles(&example("fn f() { inner::make() }", "use crate::a::A;")),
        ["a/inner.rs -> b.rs (B) -> a/mod.rs (A) -> a/inner.rs (make)"]
    );
}

#[test]
fn re_exports_tests_and_other_crates_make_no_cycle() {
    for b in [
        "use crate::a::A;",
        "pub use crate::a::Inner;",
        "#[cfg(test)] mod tests { use crate::a::Inner; }",
        "impl B { #[cfg(test)] fn f(_: crate::a::Inner) {} }",
        "use anyhow::anyhow; use a::Inner;",
    ] {
        assert_none(&cycles(&example("", b)), b);
    }
}

#[test]
fn imports_are_checked_against_the_table() {
    let check = |b, rows: &str| {
        let page = format!("| `x` |\n## Modules\n\n`y`\n\n| Module |\n| --- |\n{rows}\n\n| `z` |");
        order_violations(&example("", b), &page)
    };
    assert_none(&check("", "| `a` | uses `b` |\n| `b` | |"), "two rows");
    assert_none(&check("", "| `a`, `b` | |"), "one row");
    assert_eq!(check("", "| `b`, `a` | |"), ["a/inner.rs imports b.rs (B)"]);
    assert_eq!(check("use crate::Main;", "| `a`, `b` | |"), ["b.rs imports main.rs (Main)"]);
    assert_eq!(check("", "| `a` | `b` |"), ["`b` is not in the table"]);
    assert_eq!(check("", "| `a`, `b`, `c` | |"), ["`c` is in the table, but is not a module"]);
    assert_eq!(check("", "| `a`, `b`, `a` | |"), ["`a` is in the table twice"]);
}

#[test]
fn only_inherent_impls_of_the_same_type_count_as_spread() {
    assert_eq!(
        spread_types(&example("", "use crate::a::Inner as Other; impl Other {}")),
        ["a::inner::Inner: a/inner.rs, b.rs"]
    );
    for b in [
        "impl B {} impl B {}",
        "impl Clone for crate::a::Inner {}",
        "struct Inner; impl Inner {}",
        "#[cfg(test)] impl crate::a::Inner {}",
    ] {
        assert_none(&spread_types(&example("", b)), b);
    }
}
