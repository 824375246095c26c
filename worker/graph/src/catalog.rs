//! Reads the mirrored rows of the primary's catalog.

use std::collections::{BTreeMap, BTreeSet};

use memchr::memmem::Finder;
use tailrace_model::{Objects, mirror::CatalogColumns, parse_table_name};

use crate::sql::identifier;

pub(crate) struct Catalog<'a> {
    objects: &'a Objects,
    columns: &'a CatalogColumns,
    children: BTreeMap<u32, Vec<u32>>,
}

pub(crate) struct Row<'a> {
    names: &'a [String],
    values: Vec<Option<String>>,
}

impl Row<'_> {
    pub(crate) fn text(&self, name: &str) -> &str {
        let at = self.names.iter().position(|it| it == name);
        at.and_then(|at| self.values.get(at)?.as_deref()).unwrap_or_default()
    }

    pub(crate) fn oid(&self, name: &str) -> u32 {
        self.text(name).parse().unwrap_or(0)
    }
}

/// A primary or foreign key, with its columns by name.
pub(crate) struct Constraint {
    pub(crate) table: u32,
    pub(crate) columns: Vec<String>,
    pub(crate) referenced: u32,
    pub(crate) referenced_columns: Vec<String>,
    pub(crate) sorted_numbers: BTreeSet<i16>,
}

impl<'a> Catalog<'a> {
    pub(crate) fn new(objects: &'a Objects, columns: &'a CatalogColumns) -> Self {
        let mut catalog = Self { objects, columns, children: BTreeMap::new() };
        for row in Vec::from_iter(catalog.rows("pg_inherits", "", None)) {
            // The planner leaves out a partition that is being detached.
            if row.text("inhdetachpending") != "true" {
                catalog.children.entry(row.oid("inhparent")).or_default().push(row.oid("inhrelid"));
            }
        }
        catalog
    }

    fn parse(columns: &'a CatalogColumns, catalog: &str, value: &[u8]) -> Option<Row<'a>> {
        Some(Row { names: columns.get(catalog)?, values: serde_json::from_slice(value).ok()? })
    }

    pub(crate) fn get(&self, catalog: &str, key: impl std::fmt::Display) -> Option<Row<'a>> {
        Self::parse(self.columns, catalog, self.objects.get(&format!("{catalog}/{key}"))?)
    }

    /// Yields a catalog's rows whose key has this prefix, and in which one column, if given, has this text.
    fn rows(
        &self,
        catalog: &'static str,
        prefix: &str,
        with: Option<(&'static str, &str)>,
    ) -> impl Iterator<Item = Row<'a>> + use<'a> {
        let (prefix, columns) = (format!("{catalog}/{prefix}"), self.columns);
        let entries =
            self.objects.range(prefix.clone()..).take_while(move |(key, _)| key.starts_with(&prefix));
        // Most rows are ruled out without being parsed.
        let quoted = with.and_then(|(_, text)| serde_json::to_vec(text).ok()).unwrap_or_default();
        let (finder, with) =
            (Finder::new(&quoted).into_owned(), with.map(|(name, text)| (name, text.to_owned())));
        entries
            .filter(move |(_, value)| finder.find(value).is_some())
            .filter_map(move |(_, value)| Self::parse(columns, catalog, value))
            .filter(move |row| with.as_ref().is_none_or(|(name, text)| row.text(name) == text))
    }

    /// Finds a relation by its name, parsed by SQL's rules or else taken as it is written.
    pub(crate) fn relation_named(&self, written: &str) -> Option<u32> {
        let verbatim = written.split_once('.').unwrap_or(("public", written));
        let names = parse_table_name(written).into_iter().chain([(verbatim.0.into(), verbatim.1.into())]);
        let mut found = names.flat_map(|(namespace, name): (String, String)| {
            self.rows("pg_class", "", Some(("relname", &name)))
                .filter(move |row| self.namespace(row.oid("relnamespace")) == namespace)
        });
        found.find(|row| ["r", "p", "m", "v", "f"].contains(&row.text("relkind"))).map(|row| row.oid("oid"))
    }

    fn namespace(&self, oid: u32) -> String {
        self.get("pg_namespace", oid).map(|row| row.text("nspname").to_owned()).unwrap_or_default()
    }

    pub(crate) fn qualified(&self, namespace: u32, name: &str) -> String {
        format!("{}.{}", identifier(&self.namespace(namespace)), identifier(name))
    }

    /// The relation and all that inherits from it.
    pub(crate) fn family(&self, relation: u32) -> Vec<u32> {
        let (mut family, mut waiting) = (BTreeSet::new(), vec![relation]);
        while let Some(next) = waiting.pop() {
            if family.insert(next) {
                waiting.extend(self.children.get(&next).into_iter().flatten());
            }
        }
        family.into_iter().collect()
    }

    pub(crate) fn column(&self, relation: u32, name: &str) -> Option<Row<'a>> {
        let mut named = self.rows("pg_attribute", &format!("{relation}/"), Some(("attname", name)));
        named.find(|row| row.text("attisdropped") != "true" && !row.text("attnum").starts_with('-'))
    }

    /// Finds the type under all of a type's domains.
    pub(crate) fn base_type(&self, oid: u32) -> Option<Row<'a>> {
        let bases = std::iter::successors(self.get("pg_type", oid), |row| {
            self.get("pg_type", row.oid("typbasetype"))
        });
        bases.last()
    }

    pub(crate) fn primary_key(&self, table: u32) -> Option<Vec<String>> {
        self.constraints("p", "conrelid", table).next().map(|key| key.columns)
    }

    /// The foreign keys whose column `side` of `pg_constraint` is this table.
    pub(crate) fn foreign_keys(&self, side: &'static str, table: u32) -> impl Iterator<Item = Constraint> {
        self.constraints("f", side, table)
    }

    fn constraints(
        &self,
        kind: &'static str,
        side: &'static str,
        table: u32,
    ) -> impl Iterator<Item = Constraint> {
        let rows = self.rows("pg_constraint", "", Some((side, &table.to_string())));
        // Partitions have copies of their parents' foreign keys.
        rows.filter(move |row| row.text("contype") == kind && (kind == "p" || row.oid("conparentid") == 0))
            .map(|row| {
                let numbers = |name| {
                    row.text(name).trim_matches(['{', '}']).split(',').filter_map(|it| it.parse::<i16>().ok())
                };
                let names = |table: u32, name| {
                    let columns = numbers(name)
                        .filter_map(|number| self.get("pg_attribute", format!("{table}/{number}")));
                    columns.map(|column| column.text("attname").to_owned()).collect()
                };
                let (table, referenced) = (row.oid("conrelid"), row.oid("confrelid"));
                Constraint {
                    table,
                    columns: names(table, "conkey"),
                    referenced,
                    referenced_columns: names(referenced, "confkey"),
                    sorted_numbers: numbers("conkey").collect(),
                }
            })
    }
}
