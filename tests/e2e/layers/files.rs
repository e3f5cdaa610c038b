//! Which of a crate's files use which. A file's own `tests` don't count, nor does what it only declares or exports.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use syn::{ImplItem, Item, UseTree, Visibility};

/// A path's segments, such as `["feed", "ring"]`.
type Segments = Vec<String>;

#[derive(Default)]
struct File {
    /// What each name stands for that it imports, and whether it exports that.
    imports: BTreeMap<String, (Segments, bool)>,
    /// Every path in the rest of it. A call of `self.name(…)` in an `impl Type` is `[".", "Type", "name"]`.
    paths: BTreeSet<Segments>,
    /// Its inherent methods, in the same form.
    methods: BTreeSet<Segments>,
}

pub struct Crate(BTreeMap<Segments, File>);

fn sources(root: &Path, folder: &Path, found: &mut Vec<(PathBuf, String)>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            sources(root, &path, found);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            found.push((path.strip_prefix(root).unwrap().to_owned(), fs::read_to_string(&path).unwrap()));
        }
    }
}

impl File {
    fn parse(text: &str) -> Self {
        let mut file = Self::default();
        for item in syn::parse_file(text).unwrap().items {
            match &item {
                Item::Use(import) => {
                    file.import(&import.tree, Vec::new(), !matches!(import.vis, Visibility::Inherited))
                }
                Item::Mod(module) if module.content.is_none() || module.ident == "tests" => {}
                Item::Impl(block) => {
                    let owner = block.self_ty.to_token_stream().into_iter().next().unwrap().to_string();
                    for member in block.items.iter().filter(|_| block.trait_.is_none()) {
                        if let ImplItem::Fn(method) = member {
                            file.methods.insert(vec![".".to_owned(), owner.clone(), method.sig.ident.to_string()]);
                        }
                    }
                    file.scan(item.to_token_stream(), &owner);
                }
                _ => file.scan(item.to_token_stream(), ""),
            }
        }
        file
    }

    fn import(&mut self, tree: &UseTree, mut path: Segments, is_exported: bool) {
        let (last, name) = match tree {
            UseTree::Path(step) => {
                return self.import(&step.tree, [path, vec![step.ident.to_string()]].concat(), is_exported);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.import(tree, path.clone(), is_exported));
            }
            UseTree::Glob(_) => ("*".to_owned(), format!("{path:?}")),
            UseTree::Name(item) if item.ident == "self" => (path.last().unwrap().clone(), path.pop().unwrap()),
            UseTree::Name(item) => (item.ident.to_string(), item.ident.to_string()),
            UseTree::Rename(item) => (item.ident.to_string(), item.rename.to_string()),
        };
        path.push(last);
        self.imports.insert(name, (path, is_exported));
    }

    /// Goes by tokens, so that it sees into macros too.
    fn scan(&mut self, tokens: TokenStream, owner: &str) {
        let (mut path, mut marks) = (Segments::new(), String::new());
        for token in tokens {
            match token {
                TokenTree::Ident(word) => {
                    match std::mem::take(&mut marks).as_str() {
                        "::" => {}
                        "." if path == ["self"] => path = vec![".".to_owned(), owner.to_owned()],
                        _ => self.paths.extend([std::mem::take(&mut path)]),
                    }
                    path.push(word.to_string());
                }
                TokenTree::Punct(mark) => marks.push(mark.as_char()),
                TokenTree::Group(group) => {
                    self.scan(group.stream(), owner);
                    self.paths.insert(std::mem::take(&mut path));
                }
                TokenTree::Literal(_) => marks.push('"'),
            }
            // A field is no call.
            if !marks.is_empty() && path.first().is_some_and(|first| first == ".") {
                path.clear();
            }
        }
        self.paths.extend(Some(path).filter(|path| path.first().is_none_or(|first| first != ".")));
    }
}

impl Crate {
    pub fn read(root: &Path) -> Self {
        let mut found = Vec::new();
        sources(root, root, &mut found);
        Self::parse(found)
    }

    pub fn parse(files: impl IntoIterator<Item = (PathBuf, String)>) -> Self {
        let module = |path: PathBuf| {
            let segments =
                path.with_extension("").iter().map(|part| part.to_str().unwrap().to_owned()).collect::<Segments>();
            if segments == ["lib"] { Vec::new() } else { segments }
        };
        Self(files.into_iter().map(|(path, text)| (module(path), File::parse(&text))).collect())
    }

    /// The top modules whose code has any of these words, outside comments and strings.
    pub fn modules_with_any(&self, words: &[&str]) -> BTreeSet<&str> {
        let has_one = |file: &File| {
            file.paths
                .iter()
                .chain(file.imports.values().map(|(path, _)| path))
                .flatten()
                .any(|word| words.contains(&word.as_str()))
        };
        self.0
            .iter()
            .filter(|(_, file)| has_one(file))
            .filter_map(|(module, _)| module.first().map(String::as_str))
            .collect()
    }

    /// The file that defines what `path` names in the file `from`. `None` for a module, and for what lies outside.
    fn home(&self, from: &Segments, path: &[String]) -> Option<Segments> {
        let mut module = from.clone();
        for (place, word) in path.iter().enumerate() {
            let child = [module.clone(), vec![word.clone()]].concat();
            match word.as_str() {
                "crate" => module.clear(),
                "super" => drop(module.pop()),
                "self" => {}
                _ if self.0.contains_key(&child) => module = child,
                _ => {
                    return match self.0.get(&module)?.imports.get(word).filter(|(target, _)| target[0] != *word) {
                        Some((target, _)) => self.home(&module, &[target, &path[place + 1..]].concat()),
                        None => (place > 0).then_some(module),
                    };
                }
            }
        }
        None
    }

    fn used_by(&self, module: &Segments) -> BTreeSet<Segments> {
        let file = &self.0[module];
        let imported = file.imports.values().filter(|(_, is_exported)| !is_exported).map(|(path, _)| path);
        let mut used: BTreeSet<_> = imported.chain(&file.paths).filter_map(|path| self.home(module, path)).collect();
        for call in file
            .paths
            .iter()
            .filter(|path| path.first().is_some_and(|first| first == ".") && !file.methods.contains(*path))
        {
            // Two types may have the same name.
            let type_of = |module: &Segments| self.home(module, &call[1..2]).unwrap_or_else(|| module.clone());
            let defining =
                self.0.iter().filter(|(other, file)| file.methods.contains(call) && type_of(other) == type_of(module));
            used.extend(defining.map(|(other, _)| other.clone()));
        }
        used.remove(module);
        used
    }

    /// One circle, from a file back to itself.
    pub fn circle(&self) -> Option<Vec<String>> {
        let mut left: BTreeMap<_, _> = self.0.keys().map(|module| (module.clone(), self.used_by(module))).collect();
        while let Some(leaf) = left
            .iter()
            .find(|(_, used)| used.iter().all(|other| !left.contains_key(other)))
            .map(|(leaf, _)| leaf.clone())
        {
            left.remove(&leaf);
        }
        let mut walk = vec![left.keys().next()?];
        loop {
            let next = left[*walk.last()?].iter().find(|other| left.contains_key(*other))?;
            if let Some(start) = walk.iter().position(|visited| *visited == next) {
                return Some(walk[start..].iter().chain([&next]).map(|module| module.join("/")).collect());
            }
            walk.push(next);
        }
    }
}
