//! Reads a crate's source, and lists the paths that lead through the crate's root.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs, mem,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use proc_macro2::{Ident, TokenStream, TokenTree};
use syn::{
    Attribute, Item, ItemMod, Type, UseTree,
    ext::IdentExt,
    visit_mut::{self, VisitMut},
};

#[derive(Default)]
pub struct Crate {
    /// The top-level modules.
    pub modules: BTreeSet<String>,
    /// What the root file defines itself.
    pub items: BTreeSet<String>,
    /// Each name that the root file imports, with the first segment of its path.
    pub imports: BTreeMap<String, String>,
    /// The first segment of each of the root file's glob imports.
    pub globs: Vec<String>,
    pub references: Vec<Reference>,
}

/// A use of a name in the crate's root.
pub struct Reference {
    /// The top-level module, or the item of the root file, that has the path.
    pub from: String,
    pub name: String,
    pub form: Form,
    /// `file:line`
    pub place: String,
}

#[derive(PartialEq)]
pub enum Form {
    /// The path begins with `crate` or `super`, so the name is certainly the root's.
    Qualified,
    /// The path has several segments, and may lead into another crate.
    Relative,
    /// A single word, which may be a variable but never a module.
    Word,
}

/// Reads the crate whose root file is `root`, a path within `workspace`.
pub fn read_crate(workspace: &Path, root: &Path) -> Result<Crate> {
    let mut reader = Reader { workspace, found: Crate::default() };
    let items = reader.parse(root)?.items;
    reader.read_module(&[], root, root.parent().context("no folder")?, items)?;
    Ok(reader.found)
}

struct Reader<'a> {
    workspace: &'a Path,
    found: Crate,
}

impl Reader<'_> {
    fn parse(&self, file: &Path) -> Result<syn::File> {
        let parse = || anyhow::Ok(syn::parse_file(&fs::read_to_string(self.workspace.join(file))?)?);
        parse().with_context(|| format!("cannot read {}", file.display()))
    }

    /// Reads `items`, the body of `module`. Its submodules' files are in `folder`.
    fn read_module(&mut self, module: &[String], file: &Path, folder: &Path, items: Vec<Item>) -> Result<()> {
        let mut collector = Collector::default();
        for mut item in items {
            if let Item::Mod(child) = item {
                self.read_submodule(module, file, folder, child)?;
                continue;
            }
            collector.visit_item_mut(&mut item);
            if module.is_empty() {
                self.add_root_item(&item, file, &mem::take(&mut collector.paths));
            }
        }
        if let Some(top) = module.first() {
            self.add_references(top, module, file, &collector.paths);
        }
        Ok(())
    }

    fn read_submodule(
        &mut self,
        parent: &[String],
        file: &Path,
        folder: &Path,
        child: ItemMod,
    ) -> Result<()> {
        if child.attrs.iter().any(is_cfg_test) {
            return Ok(());
        }
        let name = child.ident.unraw().to_string();
        let folder = folder.join(&name);
        let (file, items): (PathBuf, _) = match child.content {
            Some((_, items)) => (file.to_owned(), items),
            None => {
                let flat = folder.with_extension("rs");
                let file = if self.workspace.join(&flat).exists() { flat } else { folder.join("mod.rs") };
                let parsed = self.parse(&file)?;
                if parsed.attrs.iter().any(is_cfg_test) {
                    return Ok(());
                }
                (file, parsed.items)
            }
        };
        if parent.is_empty() {
            self.found.modules.insert(name.clone());
        }
        self.read_module(&[parent, &[name]].concat(), &file, &folder, items)
    }

    fn add_root_item(&mut self, item: &Item, file: &Path, paths: &[SourcePath]) {
        match item {
            Item::Use(_) => {
                for path in paths {
                    let mut segments = path.segments.iter().skip_while(|s| *s == "crate" || *s == "self");
                    let Some(first) = segments.next().cloned() else { continue };
                    match path.imported_as.clone() {
                        Some(name) => drop(self.found.imports.insert(name, first)),
                        None => self.found.globs.push(first),
                    }
                }
            }
            // Methods count as a part of their type, wherever that is defined.
            Item::Impl(block) => {
                if let Type::Path(ty) = &*block.self_ty
                    && let Some(first) = ty.path.segments.iter().find(|segment| segment.ident != "crate")
                {
                    self.add_references(&first.ident.to_string(), &[], file, paths);
                }
            }
            _ => {
                if let Some(name) = defined_name(item).map(Ident::to_string) {
                    self.add_references(&name, &[], file, paths);
                    self.found.items.insert(name);
                }
            }
        }
    }

    fn add_references(&mut self, from: &str, module: &[String], file: &Path, paths: &[SourcePath]) {
        let imports_all = |path: &SourcePath| path.below_root(module).is_some_and(|rest| rest == ["*"]);
        let sees_root = module.is_empty() || paths.iter().any(imports_all);
        for path in paths {
            let (name, form) = match (path.below_root(module), &path.segments[..]) {
                (Some([name, ..]), _) if name != "*" => (name, Form::Qualified),
                (None, [name]) if sees_root => (name, Form::Word),
                (None, [name, ..]) if sees_root => (name, Form::Relative),
                _ => continue,
            };
            let place = format!("{}:{}", file.display(), path.line);
            self.found.references.push(Reference { from: from.into(), name: name.clone(), form, place });
        }
    }
}

fn defined_name(item: &Item) -> Option<&Ident> {
    match item {
        Item::Const(item) => Some(&item.ident),
        Item::Enum(item) => Some(&item.ident),
        Item::Fn(item) => Some(&item.sig.ident),
        Item::Macro(item) => item.ident.as_ref(),
        Item::Static(item) => Some(&item.ident),
        Item::Struct(item) => Some(&item.ident),
        Item::Trait(item) => Some(&item.ident),
        Item::Type(item) => Some(&item.ident),
        Item::Union(item) => Some(&item.ident),
        _ => None,
    }
}

fn is_cfg_test(attribute: &Attribute) -> bool {
    attribute.path().is_ident("cfg") && attribute.parse_args::<Ident>().is_ok_and(|name| name == "test")
}

/// A path as it is written. A glob import's last segment is `*`.
struct SourcePath {
    segments: Vec<String>,
    imported_as: Option<String>,
    line: usize,
}

impl SourcePath {
    /// The segments after the crate's root, if the path leads there from `module`.
    fn below_root(&self, module: &[String]) -> Option<&[String]> {
        let prefix = self.segments.iter().take_while(|s| *s == "self" || *s == "super").count();
        let steps_up = self.segments[..prefix].iter().filter(|s| *s == "super").count();
        if self.segments.first()? == "crate" {
            Some(&self.segments[1..])
        } else {
            (prefix > 0 && steps_up == module.len()).then(|| &self.segments[prefix..])
        }
    }
}

/// Collects the paths in a piece of syntax, except those under `#[cfg(test)]`.
#[derive(Default)]
struct Collector {
    paths: Vec<SourcePath>,
    saw_cfg_test: bool,
}

impl Collector {
    fn add(&mut self, segments: &[Ident], imported_as: Option<&Ident>) {
        let Some(last) = segments.last() else { return };
        self.paths.push(SourcePath {
            segments: segments.iter().map(|segment| segment.unraw().to_string()).collect(),
            imported_as: imported_as.map(Ident::to_string),
            line: last.span().start().line,
        });
    }

    fn add_use_tree(&mut self, prefix: &[Ident], tree: &UseTree) {
        let with = |last: &Ident| [prefix, std::slice::from_ref(last)].concat();
        match tree {
            UseTree::Path(path) => self.add_use_tree(&with(&path.ident), &path.tree),
            UseTree::Group(group) => group.items.iter().for_each(|tree| self.add_use_tree(prefix, tree)),
            UseTree::Name(name) if name.ident == "self" => self.add(prefix, prefix.last()),
            UseTree::Name(name) => self.add(&with(&name.ident), Some(&name.ident)),
            UseTree::Rename(rename) => self.add(&with(&rename.ident), Some(&rename.rename)),
            UseTree::Glob(glob) => self.paths.push(SourcePath {
                segments: prefix.iter().map(Ident::to_string).chain(["*".into()]).collect(),
                imported_as: None,
                line: glob.star_token.span.start().line,
            }),
        }
    }

    /// Finds the paths in the body of a macro or an attribute, which has no known grammar.
    fn add_tokens(&mut self, prefix: &[Ident], tokens: TokenStream) {
        let mut path = prefix.to_vec();
        let mut colons = 0;
        for token in tokens {
            if matches!(&token, TokenTree::Punct(punct) if punct.as_char() == ':') {
                colons += 1;
                continue;
            }
            if mem::take(&mut colons) != 2 && path.len() > prefix.len() {
                self.add(&mem::replace(&mut path, prefix.to_vec()), None);
            }
            match token {
                TokenTree::Ident(segment) => path.push(segment),
                TokenTree::Group(group) => {
                    self.add_tokens(&mem::replace(&mut path, prefix.to_vec()), group.stream());
                }
                TokenTree::Punct(_) | TokenTree::Literal(_) => {}
            }
        }
        if path.len() > prefix.len() {
            self.add(&path, None);
        }
    }

    /// Visits a node, and drops its paths if it has `#[cfg(test)]`.
    fn unless_test(&mut self, visit: impl FnOnce(&mut Self)) {
        let (before, outer) = (self.paths.len(), mem::take(&mut self.saw_cfg_test));
        visit(self);
        if mem::replace(&mut self.saw_cfg_test, outer) {
            self.paths.truncate(before);
        }
    }
}

macro_rules! may_be_test_code {
    ($($visit:ident($node:ident)),*) => {$(
        fn $visit(&mut self, node: &mut syn::$node) {
            self.unless_test(|this| visit_mut::$visit(this, node));
        }
    )*};
}

// `VisitMut`, since the workspace builds `syn` with it already.
impl VisitMut for Collector {
    may_be_test_code!(
        visit_arm_mut(Arm),
        visit_field_mut(Field),
        visit_field_value_mut(FieldValue),
        visit_impl_item_mut(ImplItem),
        visit_item_mut(Item),
        visit_stmt_mut(Stmt),
        visit_trait_item_mut(TraitItem),
        visit_variant_mut(Variant)
    );

    fn visit_attribute_mut(&mut self, attribute: &mut Attribute) {
        self.saw_cfg_test |= is_cfg_test(attribute);
        if let syn::Meta::List(list) = &attribute.meta {
            self.add_tokens(&[], list.tokens.clone());
        }
    }

    fn visit_item_use_mut(&mut self, item: &mut syn::ItemUse) {
        self.saw_cfg_test |= item.attrs.iter().any(is_cfg_test);
        self.add_use_tree(&[], &item.tree);
    }

    fn visit_macro_mut(&mut self, call: &mut syn::Macro) {
        self.visit_path_mut(&mut call.path);
        self.add_tokens(&[], call.tokens.clone());
    }

    fn visit_path_mut(&mut self, path: &mut syn::Path) {
        self.add(&path.segments.iter().map(|segment| segment.ident.clone()).collect::<Vec<_>>(), None);
        visit_mut::visit_path_mut(self, path);
    }
}
