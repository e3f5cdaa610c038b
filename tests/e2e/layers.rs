//! Holds the gateway's imports to the table in docs/internals/architecture.md, and its files to the rules below that.

mod files;

use std::{collections::BTreeSet, fs, path::Path};

use self::files::Crate;
use crate::rig::repository;

/// The modules that `crate::` paths begin with, in a file or anywhere in a folder.
fn used_by(path: &Path) -> BTreeSet<String> {
    if let Ok(entries) = fs::read_dir(path) {
        return entries.flat_map(|entry| used_by(&entry.unwrap().path())).collect();
    }
    let word = |text: &str| text.trim_start().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect();
    let mut used = BTreeSet::new();
    for rest in fs::read_to_string(path).unwrap_or_default().split("crate::").skip(1) {
        used.insert(word(rest));
        let mut depth = 0;
        for (place, character) in rest.char_indices() {
            depth += i32::from(character == '{') - i32::from(character == '}');
            match (depth, character) {
                (0, _) => break,
                (1, '{' | ',') => drop(used.insert(word(&rest[place + 1..]))),
                _ => {}
            }
        }
    }
    used.remove("");
    used
}

#[test]
fn each_module_uses_only_those_below_it_that_its_row_names() {
    let (source, page) = (repository().join("gateway/src"), repository().join("docs/internals/architecture.md"));
    let page = fs::read_to_string(page).unwrap();
    let table = page.lines().skip_while(|line| !line.starts_with("| module |")).skip(2);
    let rows: Vec<_> = table.take_while(|line| line.starts_with('|')).collect();
    let names = |cell: &str| cell.split('`').skip(1).step_by(2).map(str::to_owned).collect::<BTreeSet<_>>();
    let mut below = BTreeSet::new();
    for row in rows.iter().rev() {
        let cells: Vec<_> = row.split('|').collect();
        let (module, allowed) = (names(cells[1]).pop_first().unwrap(), names(cells[3]));
        assert!(allowed.is_subset(&below), "{module} may use a module that isn't below it");
        let mut used = &used_by(&source.join(&module)) | &used_by(&source.join(format!("{module}.rs")));
        used.remove(&module);
        assert!(used.is_subset(&allowed), "{module} also uses {:?}", &used - &allowed);
        below.insert(module);
    }
    let files = fs::read_dir(source).unwrap().map(|entry| entry.unwrap().path());
    let modules = files.map(|path| path.file_stem().unwrap().to_str().unwrap().to_owned());
    assert_eq!(modules.filter(|module| module != "lib").collect::<BTreeSet<_>>(), below);
}

#[test]
fn no_file_of_the_gateway_or_the_operator_is_in_a_circle() {
    for name in ["gateway", "operator"] {
        assert_eq!(Crate::read(&repository().join(name).join("src")).circle(), None, "in {name}");
    }
}

#[test]
fn a_circle_is_found_through_imports_exports_and_methods() {
    let circle = |files: &[(&str, &str)]| {
        Crate::parse(files.iter().map(|(path, text)| ((*path).into(), (*text).into()))).circle()
    };
    let parent = ("a.rs", "mod b; mod c; pub use self::{b::B, c::C};");
    assert_eq!(circle(&[parent, ("a/b.rs", "use super::C; pub struct B(C);"), ("a/c.rs", "pub struct C;")]), None);
    for back in
        ["use crate::a::B; pub struct C;", "pub struct C(Box<super::b::B>);", "use super::b; fn f() { m!(b::B) }"]
    {
        assert_eq!(
            circle(&[parent, ("a/b.rs", "use super::C; pub struct B(C);"), ("a/c.rs", back)]).unwrap(),
            ["a/b", "a/c", "a/b"],
            "{back}"
        );
    }
    let calling = ("a/c.rs", "pub struct C; impl C { fn f(&self) { self.g() } }");
    assert!(circle(&[parent, ("a/b.rs", "use super::C; impl C { fn g(&self) {} }"), calling]).is_some());
}

#[test]
fn only_the_log_knows_nats_and_only_the_protocol_knows_the_wires_forms() {
    let gateway = Crate::read(&repository().join("gateway/src"));
    let knowing = |words: &[&str]| gateway.modules_with_any(words).into_iter().collect::<Vec<_>>();
    let above_the_log = ["fanout", "feed", "history", "protocol", "reading", "runs"];
    let direct: Vec<_> =
        knowing(&["nats", "async_nats", "Nats"]).into_iter().filter(|module| above_the_log.contains(module)).collect();
    assert_eq!(direct, [""; 0]);
    assert_eq!(knowing(&["envelope", "comments"]), ["fuzz", "protocol"]);
}
