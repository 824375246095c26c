//! Gives a graph's declaration its meaning under one schema.

use std::collections::BTreeSet;

use tailrace_model::{
    Class, Objects, TableId, TableSchema,
    graph::{EdgeSet, EdgeSettings, End, GraphSettings, KeyColumn, Member, NodeSet, NodeSettings, Shape},
    key::KeyKind,
    mirror::CatalogColumns,
};

use crate::catalog::{Catalog, Constraint};

/// An entry has 16 bits for its table, and calls need some numbers for what they read with SQL.
const MAX_LEAVES: usize = 60_000;

/// Resolves a declaration to its shape, or says why it has none. `stored` gives the tables that the replica holds
/// rows of, or will.
pub fn resolve<'a>(
    graph: &GraphSettings,
    objects: &Objects,
    columns: &CatalogColumns,
    stored: &dyn Fn(TableId) -> Option<&'a TableSchema>,
) -> Result<Shape, String> {
    let mut resolver = Resolver { catalog: Catalog::new(objects, columns), stored, shape: Shape::default() };
    graph.nodes.iter().try_for_each(|nodes| resolver.add_nodes(nodes))?;
    graph.edges.iter().try_for_each(|edges| resolver.add_declared_edges(edges))?;
    if graph.discover_edges {
        resolver.discover_edges()?;
    }
    let shape = resolver.shape;
    let members = shape.nodes.iter().map(|set| &set.member).chain(shape.edges.iter().map(|set| &set.member));
    if members.map(|member| member.leaves.as_ref().map_or(1, Vec::len)).sum::<usize>() > MAX_LEAVES {
        return Err(format!("it has more than {MAX_LEAVES} tables and partitions"));
    }
    Ok(shape)
}

struct Resolver<'a, 'b> {
    catalog: Catalog<'a>,
    stored: &'a dyn Fn(TableId) -> Option<&'b TableSchema>,
    shape: Shape,
}

impl Resolver<'_, '_> {
    fn table(&self, name: &str) -> Result<u32, String> {
        self.catalog.relation_named(name).ok_or_else(|| format!("there is no table {name}"))
    }

    fn member(&self, table: u32, label: Option<&String>) -> Result<Member, String> {
        let row = self.catalog.get("pg_class", table).ok_or("a table is gone")?;
        let sql_name = self.catalog.qualified(row.oid("relnamespace"), row.text("relname"));
        let (mut leaves, mut is_stored) = (Vec::new(), true);
        for relation in self.catalog.family(table) {
            match self.catalog.get("pg_class", relation).as_ref().map(|row| row.text("relkind")) {
                Some("r" | "m") if (self.stored)(TableId(relation)).is_none() => {
                    return Err(format!(
                        "{sql_name} is not replicated: it, or a part, is excluded, unlogged or not populated"
                    ));
                }
                Some("r" | "m") => leaves.push(TableId(relation)),
                Some("p") => {}
                _ => is_stored = false,
            }
        }
        is_stored &= !leaves.is_empty();
        Ok(Member {
            table: TableId(table),
            sql_name,
            label: label.map_or(row.text("relname"), String::as_str).to_owned(),
            leaves: if is_stored { Ok(leaves) } else { Err("it is not a replicated table".into()) },
        })
    }

    /// Resolves a column. It takes the member out of the projection unless the column's stored bytes can stand for
    /// its values.
    fn column(&self, member: &mut Member, name: &str) -> Result<KeyColumn, String> {
        let missing = || format!("{} has no column {name}", member.sql_name);
        let row = self.catalog.column(member.table.0, name).ok_or_else(missing)?;
        let base = self.catalog.base_type(row.oid("atttypid")).ok_or_else(missing)?;
        let stored = member.leaves.iter().flatten().map(|&leaf| {
            let column = (self.stored)(leaf)?.columns.iter().find(|column| column.name == name)?;
            (!column.generated).then(|| KeyKind::of(column))
        });
        let kind = stored.reduce(|a, b| a.filter(|_| a == b)).flatten().unwrap_or(KeyKind::Opaque);
        let collation = self.catalog.get("pg_collation", row.oid("attcollation"));
        if kind == KeyKind::Opaque || collation.is_some_and(|it| it.text("collisdeterministic") != "true") {
            leave_to_sql(member, format!("only PostgreSQL can compare or compute column {name}"));
        }
        let type_name = self.catalog.qualified(base.oid("typnamespace"), base.text("typname"));
        Ok(KeyColumn { name: name.to_owned(), base_type: base.oid("oid"), type_name, kind })
    }

    fn add_nodes(&mut self, settings: &NodeSettings) -> Result<(), String> {
        let table = self.table(&settings.table)?;
        let mut member = self.member(table, settings.label.as_ref())?;
        if self.nodes_of(table).is_some() {
            return Err(format!("{} is listed twice under `nodes`", settings.table));
        }
        let primary_key = self.catalog.primary_key(table);
        let names = Some(&settings.key).filter(|key| !key.is_empty()).or(primary_key.as_ref());
        let names =
            names.ok_or_else(|| format!("{} has no primary key, so it needs a `key`", settings.table))?;
        let key = names.iter().map(|name| self.column(&mut member, name)).collect::<Result<_, _>>()?;
        for name in settings.filter_columns.iter().chain(&settings.tenant_column) {
            self.catalog
                .column(table, name)
                .ok_or_else(|| format!("{} has no column {name}", member.sql_name))?;
        }
        self.shape.nodes.push(NodeSet {
            member,
            key,
            is_primary_key: Some(names) == primary_key.as_ref(),
            filter_columns: settings.filter_columns.clone(),
            tenant_column: settings.tenant_column.clone(),
        });
        Ok(())
    }

    fn nodes_of(&self, table: u32) -> Option<usize> {
        self.shape.nodes.iter().position(|set| set.member.table.0 == table)
    }

    fn add_declared_edges(&mut self, settings: &EdgeSettings) -> Result<(), String> {
        let member = self.member(self.table(&settings.table)?, settings.label.as_ref())?;
        let [from, to] = [&settings.from, &settings.to].map(|end| {
            let nodes = self.nodes_of(self.table(&end.table)?);
            let nodes =
                nodes.ok_or_else(|| format!("{} ends an edge, but is not under `nodes`", end.table))?;
            Ok::<_, String>(End { nodes, columns: end.all_columns() })
        });
        self.add_edges(member, [from?, to?], settings.weight_column.clone())
    }

    fn add_edges(
        &mut self,
        mut member: Member,
        ends: [End; 2],
        weight_column: Option<String>,
    ) -> Result<(), String> {
        for End { nodes, columns } in &ends {
            let NodeSet { member: target, key, .. } = &self.shape.nodes[*nodes];
            if columns.len() != key.len() {
                return Err(format!(
                    "{} needs {} columns for the key of {}",
                    member.sql_name,
                    key.len(),
                    target.sql_name
                ));
            }
            for (name, theirs) in columns.iter().zip(key) {
                let types = [self.column(&mut member, name)?.base_type, theirs.base_type];
                let are_alike = matches!(
                    types.map(Class::of),
                    [Some(Class::Integer(_)), Some(Class::Integer(_))]
                        | [Some(Class::Text), Some(Class::Text)]
                );
                if target.leaves.is_err() || !(types[0] == types[1] || are_alike) {
                    leave_to_sql(
                        &mut member,
                        format!("only PostgreSQL can match column {name} with its nodes"),
                    );
                }
            }
        }
        if let Some(name) = &weight_column {
            let base_type = self.column(&mut member, name)?.base_type;
            if !Class::of(base_type).is_some_and(Class::is_number) {
                return Err(format!("the weight {name} of {} is not a number", member.sql_name));
            }
        }
        let is_twin = |set: &EdgeSet| {
            (set.member.table, &set.member.label, &set.ends) == (member.table, &member.label, &ends)
        };
        if self.shape.edges.iter().any(is_twin) {
            return Err(format!("the edges {} of {} are listed twice", member.label, member.sql_name));
        }
        self.shape.edges.push(EdgeSet { member, ends, weight_column });
        Ok(())
    }

    /// A foreign key as the end of an edge, if it names a node by its key.
    fn end_of(&self, key: &Constraint) -> Option<End> {
        let nodes = self.nodes_of(key.referenced)?;
        let parts = &self.shape.nodes[nodes].key;
        let own = |part: &KeyColumn| {
            key.columns.get(key.referenced_columns.iter().position(|it| *it == part.name)?)
        };
        let columns = parts.iter().map(|part| own(part).cloned()).collect::<Option<_>>()?;
        (parts.len() == key.columns.len()).then_some(End { nodes, columns })
    }

    fn discover_edges(&mut self) -> Result<(), String> {
        let targets = self.shape.nodes.iter().map(|set| set.member.table.0);
        let tables =
            targets.flat_map(|target| self.catalog.foreign_keys("confrelid", target)).map(|key| key.table);
        for table in BTreeSet::from_iter(tables) {
            let mut keys = Vec::from_iter(self.catalog.foreign_keys("conrelid", table));
            keys.sort_by(|a, b| a.sorted_numbers.cmp(&b.sorted_numbers));
            let ends = Vec::from_iter(keys.iter().filter_map(|key| self.end_of(key)));
            let found = match (self.nodes_of(table), &ends[..]) {
                (Some(nodes), _) => {
                    let columns =
                        Vec::from_iter(self.shape.nodes[nodes].key.iter().map(|it| it.name.clone()));
                    let own = End { nodes, columns };
                    Vec::from_iter(
                        ends.iter().map(|end| (Some(end.columns.join("_")), [own.clone(), end.clone()])),
                    )
                }
                (None, [from, to]) if keys.len() == 2 => vec![(None, [from.clone(), to.clone()])],
                (None, _) => Vec::new(),
            };
            for (label, ends) in found {
                let is_known = |set: &EdgeSet| {
                    set.member.table.0 == table && ends.iter().all(|end| set.ends.contains(end))
                };
                if !self.shape.edges.iter().any(is_known) {
                    self.add_edges(self.member(table, label.as_ref())?, ends, None)?;
                }
            }
        }
        Ok(())
    }
}

fn leave_to_sql(member: &mut Member, why: String) {
    if member.leaves.is_ok() {
        member.leaves = Err(why);
    }
}
