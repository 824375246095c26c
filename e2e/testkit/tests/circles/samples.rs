//! Tests the check itself, on small made-up crates.

use std::{fs, path::Path};

use crate::{graph, paths};

/// The edges of all circles in a crate with these files.
fn edges(files: &[(&str, &str)]) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let file = folder.path().join(name);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, text).unwrap();
    }
    let source = paths::read_crate(folder.path(), Path::new("lib.rs")).unwrap();
    graph::circles(&source).into_iter().flat_map(|circle| circle.edges).collect()
}

/// Whether a crate has a circle, given that its module `b` uses `a`.
fn has_circle(root: &str, a: &str) -> bool {
    let root = format!("mod a; mod b; {root}");
    !edges(&[("lib.rs", &root), ("a.rs", a), ("b.rs", "use crate::a::A;")]).is_empty()
}

#[test]
fn each_edge_of_a_circle_has_its_file_and_line() {
    let found = edges(&[
        ("lib.rs", "mod a; mod b; mod c; mod leaf {}"),
        ("a.rs", "use crate::{\n    leaf,\n    b::B,\n};"),
        ("b/mod.rs", "mod inner;"),
        ("b/inner.rs", "\nuse super::super::c;"),
        ("c.rs", "use super::a::A;"),
    ]);
    assert_eq!(found, ["a -> b at a.rs:3", "b -> c at b/inner.rs:2", "c -> a at c.rs:1"]);
}

#[test]
fn a_path_counts_wherever_it_stands() {
    for a in [
        "fn f() { crate::b::g() }",
        "fn f() { use crate::b as other; }",
        "struct S(Vec<super::b::B>);",
        "impl crate::b::Trait for S {}",
        "fn f() { println!(\"{}\", (1, crate::b::B)); }",
        "macro_rules! m { () => { $crate::b::g() } }",
        "m! { use crate::{a::A, b::B}; }",
        "m! { field: crate::b::B }",
        "struct S { #[arg(default_value = crate::b::B)] field: u8 }",
        "mod inner { use super::super::b; }",
        "use super::*; fn f() { b::g() }",
        "struct S { #[cfg(test)] first: u8, second: crate::b::B }",
        "#[cfg(not(test))] use crate::b;",
    ] {
        assert!(has_circle("", a), "{a}");
    }
}

#[test]
fn tests_doc_links_and_local_names_do_not_count() {
    for a in [
        "#[cfg(test)] mod tests { use crate::b; }",
        "#[cfg(test)] mod tests;",
        "#[cfg(test)] use crate::b;",
        "impl S { #[cfg(test)] fn f() { crate::b::g() } }",
        "fn f() { #[cfg(test)] crate::b::g(); }",
        "#![cfg(test)] use crate::b;",
        "/// See [`crate::b`].\npub(crate) fn f() {}",
        "mod b {} mod inner { use super::b; }",
        "use super::*; fn f(b: u8) -> u8 { b }",
    ] {
        assert!(!has_circle("", a), "{a}");
    }
}

#[test]
fn a_re_export_counts_as_the_module_that_defines_it() {
    assert!(has_circle("pub use b::B;", "use crate::B;"));
    assert!(has_circle("pub use crate::b::{inner::B as C};", "use crate::C;"));
    assert!(has_circle("pub use self::b::*;", "use crate::B;"));
    assert!(!has_circle("pub use a::A; pub use b::B;", "use crate::A;"));
    assert!(!has_circle("pub use b::*; use std::fs::File;", "use crate::File;"));
}

#[test]
fn an_item_of_the_root_counts_only_with_what_it_uses() {
    assert!(!has_circle("const N: u8 = 1; fn main() { a::f(); b::g() }", "use crate::N;"));
    assert!(!has_circle("fn f() { g() } fn g() { f() }", "use crate::f;"));
    assert!(has_circle("struct S(a::A);", "use crate::S;"));
    assert!(has_circle("use b::B; struct S; impl S { fn f() -> B {} }", "use crate::S;"));
    assert!(has_circle("fn f() { g() } fn g() { b::h() }", "use crate::f;"));
}
