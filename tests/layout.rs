//! No two top-level modules of a crate import each other, directly or by way of others.
#![allow(clippy::unwrap_used)]

mod common;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use common::files_under;

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

/// The first name of each path that follows `crate::`.
fn named_from_root(code: &str) -> Vec<&str> {
    let mut names = Vec::new();
    for rest in code.split("crate::").skip(1) {
        let (mut depth, is_list) = (0, rest.starts_with('{'));
        names.extend(words(rest).next());
        for (at, letter) in rest.char_indices().take_while(|_| is_list) {
            depth += i32::from(letter == '{') - i32::from(letter == '}');
            match (depth, letter) {
                (0, _) => break,
                (1, ',') => names.extend(words(rest[at..].split('}').next().unwrap()).next()),
                _ => {}
            }
        }
    }
    names
}

/// For each module, those that it imports. A name that `lib.rs` exports counts as its module's.
fn imports(source: &Path) -> BTreeMap<String, BTreeSet<String>> {
    let root = fs::read_to_string(source.join("lib.rs")).unwrap();
    let exports = root
        .split("pub use ")
        .skip(1)
        .map(|rest| rest.split(';').next().unwrap().trim_start_matches("self::"));
    let owners: BTreeMap<&str, &str> =
        exports.flat_map(|export| words(export).map(|name| (name, words(export).next().unwrap()))).collect();
    let mut imports = BTreeMap::<String, BTreeSet<String>>::new();
    for file in files_under(source).iter().filter(|file| file.extension().is_some_and(|it| it == "rs")) {
        let module = Path::new(file.strip_prefix(source).unwrap().iter().next().unwrap()).with_extension("");
        let (module, text) = (module.to_str().unwrap(), fs::read_to_string(file).unwrap());
        let code = String::from_iter(text.lines().filter(|line| !line.trim_start().starts_with("//")));
        let named = named_from_root(&code).into_iter().map(|name| owners.get(name).copied().unwrap_or(name));
        imports
            .entry(module.into())
            .or_default()
            .extend(named.filter(|name| *name != module).map(String::from));
    }
    imports
}

#[test]
fn no_crate_has_a_circle_of_modules() {
    let root = PathBuf::from(env!("CARGO_MANIFEST_DIR"));
    let members = ["crates", "plugins"].into_iter().flat_map(|folder| root.join(folder).read_dir().unwrap());
    for folder in members.map(|member| member.unwrap().path()).chain([root.clone()]) {
        let mut left = imports(&folder.join("src"));
        assert!(left.values().any(|imported| !imported.is_empty()) || left.len() < 3, "{}", folder.display());
        // Taking away, again and again, each module that imports none of the rest leaves only circles.
        while let Some((leaf, _)) =
            left.iter().find(|(_, imported)| imported.iter().all(|it| !left.contains_key(it)))
        {
            left.remove(&leaf.clone());
        }
        assert!(left.is_empty(), "{}: {left:#?}", folder.display());
    }
}
