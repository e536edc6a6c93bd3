//! Reads a crate's modules, without their tests, and finds the item that each path names.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs, mem,
    path::Path,
};

use proc_macro2::{TokenStream, TokenTree};
use syn::{Attribute, ImplItem, Item, UseTree, Visibility, visit, visit::Visit};

/// The segments of a path. A module's own path starts below `crate`.
type Segments = Vec<String>;

/// For each file, the files that it imports, each with one of the items that it takes from there.
pub type Imports<'a> = BTreeMap<&'a str, BTreeMap<&'a str, String>>;

#[derive(Default)]
struct Module {
    file: String,
    /// Each child module, with its items unless it has a file of its own.
    children: Vec<(String, Option<Vec<Item>>)>,
    defined: BTreeSet<String>,
    /// The name that each `use` brings in, or `*`, and its path. Blocks are not told apart.
    uses: Vec<(String, Segments)>,
    /// The paths in code and in private `use`s.
    named: BTreeSet<Segments>,
    /// The type of each inherent `impl`.
    implemented: Vec<Segments>,
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    attributes.iter().any(|attribute| {
        attribute.path().is_ident("cfg")
            && attribute.parse_args::<syn::Ident>().is_ok_and(|condition| condition == "test")
    })
}

fn segments(path: &syn::Path) -> Segments {
    path.segments.iter().map(|segment| segment.ident.to_string()).collect()
}

impl Module {
    fn add_use(&mut self, tree: &UseTree, mut path: Segments, is_private: bool) {
        let (last, alias) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use(&step.tree, path, is_private);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|t| self.add_use(t, path.clone(), is_private));
            }
            UseTree::Glob(_) => return self.uses.push(("*".into(), path)),
            UseTree::Name(name) => (&name.ident, None),
            UseTree::Rename(rename) => (&rename.ident, Some(rename.rename.to_string())),
        };
        if last != "self" {
            path.push(last.to_string());
        }
        if is_private {
            self.named.insert(path.clone());
        }
        self.uses.push((alias.unwrap_or_else(|| path[path.len() - 1].clone()), path));
    }

    /// Finds the paths in the arguments of a macro or an attribute, which `syn` does not parse.
    fn add_tokens(&mut self, tokens: TokenStream) {
        let mut path = Segments::new();
        let mut punctuation = String::new();
        for token in tokens {
            match token {
                TokenTree::Punct(mark) => {
                    punctuation.push(mark.as_char());
                    continue;
                }
                TokenTree::Ident(name) if punctuation == "::" => path.push(name.to_string()),
                // A field or a method.
                TokenTree::Ident(_) if punctuation == "." => {}
                TokenTree::Ident(name) => {
                    self.named.insert(mem::replace(&mut path, vec![name.to_string()]));
                }
                TokenTree::Group(group) => self.add_tokens(group.stream()),
                // serde takes paths as strings: `with = "crate::text::hex"`.
                TokenTree::Literal(text) if punctuation == "=" => {
                    let text = text.to_string();
                    if text.contains("::") {
                        let quoted = text.trim_matches('"').split("::");
                        self.named.insert(quoted.map(String::from).collect());
                    }
                }
                TokenTree::Literal(_) => {}
            }
            punctuation.clear();
        }
        self.named.insert(path);
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        let (attributes, name) = match item {
            Item::Const(item) => (&item.attrs, Some(&item.ident)),
            Item::Enum(item) => (&item.attrs, Some(&item.ident)),
            Item::Fn(item) => (&item.attrs, Some(&item.sig.ident)),
            Item::Impl(item) => (&item.attrs, None),
            Item::Macro(item) => (&item.attrs, item.ident.as_ref()),
            Item::Mod(item) => (&item.attrs, None),
            Item::Static(item) => (&item.attrs, Some(&item.ident)),
            Item::Struct(item) => (&item.attrs, Some(&item.ident)),
            Item::Trait(item) => (&item.attrs, Some(&item.ident)),
            Item::Type(item) => (&item.attrs, Some(&item.ident)),
            Item::Union(item) => (&item.attrs, Some(&item.ident)),
            Item::Use(item) => (&item.attrs, None),
            _ => return,
        };
        if !is_for_tests(attributes) {
            self.defined.extend(name.map(ToString::to_string));
            visit::visit_item(self, item);
        }
    }

    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        let items = item.content.as_ref().map(|(_, items)| items.clone());
        self.children.push((item.ident.to_string(), items));
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(&item.tree, Segments::new(), matches!(item.vis, Visibility::Inherited));
    }

    fn visit_item_impl(&mut self, item: &syn::ItemImpl) {
        if let (None, syn::Type::Path(own_type)) = (&item.trait_, &*item.self_ty) {
            self.implemented.push(segments(&own_type.path));
        }
        visit::visit_item_impl(self, item);
    }

    fn visit_impl_item(&mut self, item: &ImplItem) {
        match item {
            ImplItem::Const(constant) if is_for_tests(&constant.attrs) => {}
            ImplItem::Fn(method) if is_for_tests(&method.attrs) => {}
            _ => visit::visit_impl_item(self, item),
        }
    }

    fn visit_item_macro(&mut self, item: &syn::ItemMacro) {
        // The types that a macro such as `bitflags!` defines.
        let words: Vec<_> = item.mac.tokens.clone().into_iter().map(|t| t.to_string()).collect();
        let types = words.windows(2).filter(|pair| pair[0] == "struct" || pair[0] == "enum");
        self.defined.extend(types.map(|pair| pair[1].clone()));
        visit::visit_item_macro(self, item);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.add_tokens(call.tokens.clone());
    }

    fn visit_meta_list(&mut self, list: &syn::MetaList) {
        self.add_tokens(list.tokens.clone());
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.named.insert(segments(path));
        visit::visit_path(self, path);
    }
}

/// What a path names: an item of a module, or the module itself.
struct Target {
    module: Segments,
    item: Option<String>,
}

/// The look-ups in progress, so that `use anyhow::anyhow` or two globs do not loop.
type Pending = Vec<(Segments, String)>;

pub struct Tree(BTreeMap<Segments, Module>);

impl Tree {
    /// Reads the crate whose `main.rs` is in `root`.
    pub fn read(root: &Path) -> Self {
        let parse = |file: &str| {
            let text = fs::read_to_string(root.join(file)).expect(file);
            syn::parse_file(&text).expect(file).items
        };
        let mut modules = BTreeMap::new();
        let mut unread = vec![(Segments::new(), "main.rs".to_owned(), parse("main.rs"))];
        while let Some((path, file, items)) = unread.pop() {
            let mut module = Module { file, ..Module::default() };
            items.iter().for_each(|item| module.visit_item(item));
            for (name, items) in mem::take(&mut module.children) {
                let child = [&path[..], &[name]].concat();
                let stem = child.join("/");
                let file = if items.is_some() {
                    module.file.clone()
                } else if root.join(&stem).join("mod.rs").exists() {
                    format!("{stem}/mod.rs")
                } else {
                    format!("{stem}.rs")
                };
                let items = items.unwrap_or_else(|| parse(&file));
                unread.push((child, file, items));
            }
            modules.insert(path, module);
        }
        Self(modules)
    }

    pub fn top_modules(&self) -> Vec<&str> {
        self.0.keys().filter(|path| path.len() == 1).map(|path| path[0].as_str()).collect()
    }

    pub fn imports(&self) -> Imports<'_> {
        let mut imports = Imports::new();
        for (path, module) in &self.0 {
            let imported = imports.entry(&module.file).or_default();
            for named in &module.named {
                if let Some(Target { module: home, item: Some(item) }) =
                    self.resolve(path, named, false, &mut Pending::new())
                    && self.0[&home].file != module.file
                {
                    imported.entry(&self.0[&home].file).or_insert(item);
                }
            }
        }
        imports
    }

    /// For each type, by its full path, the files that have an inherent `impl` of it.
    pub fn inherent_impls(&self) -> BTreeMap<String, BTreeSet<&str>> {
        let mut files = BTreeMap::<_, BTreeSet<_>>::new();
        for (path, module) in &self.0 {
            for own_type in &module.implemented {
                if let Some(Target { module: home, item: Some(item) }) =
                    self.resolve(path, own_type, false, &mut Pending::new())
                {
                    let name = format!("{}::{item}", home.join("::"));
                    files.entry(name).or_default().insert(module.file.as_str());
                }
            }
        }
        files
    }

    /// Follows a path as far as its first item. Gives `None` for a name from outside the crate.
    /// `is_prefix` says that more segments follow this path.
    fn resolve(
        &self,
        from: &[String],
        path: &[String],
        is_prefix: bool,
        pending: &mut Pending,
    ) -> Option<Target> {
        let Some((name, rest)) = path.split_first() else {
            return Some(Target { module: from.to_vec(), item: None });
        };
        let module = match name.as_str() {
            "crate" => Segments::new(),
            "self" => from.to_vec(),
            "super" => from.split_last()?.1.to_vec(),
            _ => match self.look_up(from, name, is_prefix || !rest.is_empty(), pending)? {
                Target { module, item: None } => module,
                item => return Some(item),
            },
        };
        self.resolve(&module, rest, is_prefix, pending)
    }

    fn look_up(
        &self,
        from: &[String],
        name: &str,
        is_prefix: bool,
        pending: &mut Pending,
    ) -> Option<Target> {
        let child = Target { module: [from, &[name.to_owned()]].concat(), item: None };
        let has_child = self.0.contains_key(&child.module);
        // A function can have the name of a module. Only the module can be followed by `::`.
        if has_child && is_prefix {
            return Some(child);
        }
        let module = &self.0[from];
        if module.defined.contains(name) {
            return Some(Target { module: from.to_vec(), item: Some(name.to_owned()) });
        }
        let question = (from.to_vec(), name.to_owned());
        if pending.contains(&question) {
            return None;
        }
        pending.push(question);
        let explicit = module.uses.iter().filter(|(alias, _)| alias == name);
        let mut paths: Vec<_> = explicit.map(|(_, path)| path.clone()).collect();
        if paths.is_empty() && !has_child {
            let globs = module.uses.iter().filter(|(alias, _)| alias == "*");
            paths.extend(globs.map(|(_, path)| [&path[..], &[name.to_owned()]].concat()));
        }
        let found = paths.iter().find_map(|path| self.resolve(from, path, is_prefix, pending));
        pending.pop();
        found.or(has_child.then_some(child))
    }
}
