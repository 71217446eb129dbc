//! The source's folders import one way.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use crate::support::path;

/// Each may import only from those before it, and from the single files beside `lib.rs`.
const ROOMS: [&str; 11] =
    ["graph", "data", "model", "backend", "host", "method", "run", "states", "fit", "sample", "report"];

type Module = Vec<String>;

/// The library's files without their tests and comments, by module.
fn sources(folder: &Path, module: &Module, found: &mut BTreeMap<Module, (PathBuf, String)>) {
    for entry in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = entry.file_stem().unwrap().to_str().unwrap().to_owned();
        let own =
            if name == "mod" { module.clone() } else { [&module[..], std::slice::from_ref(&name)].concat() };
        if ["bin", "lib", "tests"].contains(&name.as_str()) {
            continue;
        } else if entry.is_dir() {
            sources(&entry, &own, found);
        } else {
            // What an inline module calls `super` is its own file.
            let text =
                std::fs::read_to_string(&entry).unwrap().replace("    pub use super::", "    pub use ");
            let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
            let code: Vec<&str> = lines.filter(|line| !line.trim_start().starts_with("//")).collect();
            found.insert(own, (folder.to_owned(), code.join("\n")));
        }
    }
}

/// The paths that `text` begins with, with braces multiplied out, and the rest of it.
fn paths(text: &str) -> (Vec<Module>, &str) {
    let text = text.trim_start();
    if let Some(mut rest) = text.strip_prefix('{') {
        let mut all = Vec::new();
        while !rest.trim_start().starts_with('}') {
            let (inner, after) = paths(rest);
            all.extend(inner);
            rest = after[after.find([',', '}']).unwrap()..].trim_start_matches(',');
        }
        return (all, &rest.trim_start()[1..]);
    }
    let (name, rest) =
        text.split_at(text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len()));
    let (tails, rest) = rest.strip_prefix("::").map_or((vec![Vec::new()], rest), paths);
    (tails.into_iter().map(|tail| [vec![name.to_owned()], tail].concat()).collect(), rest)
}

/// For each folder, the others whose files it names.
fn imports() -> BTreeMap<PathBuf, BTreeSet<PathBuf>> {
    let mut files = BTreeMap::new();
    sources(&path("src"), &Vec::new(), &mut files);
    let root = std::fs::read_to_string(path("src/lib.rs")).unwrap();
    let exported: Vec<Module> = root.split("\npub use ").skip(1).flat_map(|rest| paths(rest).0).collect();
    let mut imports: BTreeMap<PathBuf, BTreeSet<PathBuf>> = BTreeMap::new();
    for (module, (folder, code)) in &files {
        let starts = code.match_indices("crate::").chain(code.match_indices("super::"));
        for mut named in
            starts.filter(|(at, _)| !code[..*at].ends_with("::")).flat_map(|(at, _)| paths(&code[at..]).0)
        {
            let ups = named.iter().take_while(|&part| part == "super").count();
            let base = if ups == 0 { &[][..] } else { &module[..module.len() - ups] };
            named = [base, &named[ups.max(1)..]].concat();
            named = exported.iter().find(|export| export.last() == named.first()).cloned().unwrap_or(named);
            let target = (1..=named.len()).rev().find_map(|length| files.get(&named[..length]));
            let (target, _) =
                target.unwrap_or_else(|| panic!("{module:?} names {named:?}, which is nowhere"));
            imports.entry(folder.clone()).or_default().extend((target != folder).then(|| target.clone()));
        }
    }
    imports
}

#[test]
fn each_room_imports_only_from_those_before_it() {
    let rank = |folder: &Path| {
        let room = folder.strip_prefix(path("src")).unwrap().iter().next()?;
        Some(
            ROOMS
                .iter()
                .position(|&known| room == known)
                .unwrap_or_else(|| panic!("{room:?} has no place in ROOMS")),
        )
    };
    let imports = imports();
    assert!(imports[&path("src/run")].contains(&path("src/method")));
    for (from, targets) in &imports {
        targets.iter().for_each(|to| assert!(rank(to) <= rank(from), "{from:?} imports {to:?}"));
    }
}

#[test]
fn no_folders_import_each_other() {
    let mut imports = imports();
    // A folder inside another is a part of that one, and may use the rest of it.
    imports.iter_mut().for_each(|(from, targets)| targets.retain(|to| !from.starts_with(to)));
    // Folders that import none of those left can be in no cycle.
    while let Some(leaf) =
        imports.keys().find(|&from| imports[from].iter().all(|to| !imports.contains_key(to))).cloned()
    {
        imports.remove(&leaf);
    }
    assert!(imports.is_empty(), "a cycle among {imports:#?}");
}
