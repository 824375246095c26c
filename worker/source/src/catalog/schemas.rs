//! The tables, types and namespaces of a catalog snapshot, worked out again only where catalog rows changed.
//!
//! | Part of a table's schema | Catalogs that it is made from |
//! |---|---|
//! | Name, columns, identity and indexes | The rows of the table and of its indexes, and `pg_namespace` |
//! | Encodings and nested types | The rows of its columns' types, and of all that they nest |
//! | Fingerprints | [`CALLABLE`], and the names that are stamped anew in each catalog snapshot |
//! | Index parts | [`ORDERINGS`](tables::ORDERINGS), a change to which needs a complete catalog snapshot |

use std::collections::{BTreeMap, BTreeSet, HashMap};

use sha2::{Digest, Sha256};
use tailrace_model::{Delta, Encoding, Generator, TableId, TableSchema, UserType, WireFormat};
use tokio_postgres::{Client, Error};

use super::{
    fingerprints::{CALLABLE, generator_stamps, names_stamp},
    omitted::{Address, Omitted},
    tables::{self, FoundTable},
    types::Types,
};

/// The objects whose catalog rows were written or deleted since the last catalog snapshot.
#[derive(Default)]
pub(super) struct Touched {
    /// Only the rows that concern some relations were looked at.
    pub is_scoped: bool,
    pub catalogs: BTreeSet<&'static str>,
    pub relations: BTreeSet<u32>,
    pub types: BTreeSet<u32>,
}

#[derive(Default)]
pub(super) struct Differences {
    pub tables: Delta<TableId, TableSchema>,
    pub types: Delta<u32, UserType>,
    pub namespaces: Delta<u32, String>,
}

impl Differences {
    pub fn is_empty(&self) -> bool {
        self.tables.is_empty() && self.types.is_empty() && self.namespaces.is_empty()
    }
}

#[derive(Default)]
pub(super) struct Schemas {
    found: BTreeMap<TableId, FoundTable>,
    known_types: Types,
    generators: HashMap<(TableId, i16), (String, Option<Generator>)>,
    name_stamps: BTreeMap<&'static str, String>,
    /// The tables that a binary stream could not send.
    need_text: BTreeSet<TableId>,
    pub format: WireFormat,
    // As the last catalog snapshot left them.
    tables: BTreeMap<TableId, Reported>,
    types: BTreeMap<u32, UserType>,
    namespaces: BTreeMap<u32, String>,
}

/// What is remembered of a table's schema once a catalog snapshot has reported it.
#[derive(Clone, PartialEq)]
struct Reported {
    /// Of the whole schema, in the JSON that ingest stores.
    digest: [u8; 32],
    namespace_id: u32,
    nested_types: BTreeSet<u32>,
}

impl Reported {
    fn of(schema: &TableSchema) -> Self {
        let json = serde_json::to_vec(schema).expect("a schema is plain data");
        Self {
            digest: Sha256::digest(json).into(),
            namespace_id: schema.namespace_id,
            nested_types: schema.columns.iter().flat_map(|column| &column.nested_types).copied().collect(),
        }
    }
}

impl Schemas {
    /// Brings the schemas up to date, and returns what differs. `touched` is `None` the first time, and only then.
    pub async fn update(
        &mut self,
        client: &Client,
        touched: Option<&Touched>,
        omitted: &Omitted,
        at_least: WireFormat,
    ) -> Result<Differences, Error> {
        let wrote = |catalog: &str| touched.is_none_or(|touched| touched.catalogs.contains(catalog));
        let mut differences = Differences::default();
        if wrote("pg_namespace") {
            differences.namespaces = replace(&mut self.namespaces, namespaces(client, omitted).await?);
        }
        let mut stale = self.find_tables(client, touched, &differences.namespaces, omitted).await?;
        let types_changed = self.read_types(client, touched, &stale).await?;
        if types_changed {
            stale.extend(self.found.keys());
        }
        let callees_changed = CALLABLE.into_iter().any(wrote);
        self.stamp_generators(client, &mut stale, callees_changed).await?;

        self.find_need_for_text(&stale);
        let format = if self.needs_text() { WireFormat::Text } else { at_least };
        let format_changed = std::mem::replace(&mut self.format, format) != format;
        if self.stamp_names(client).await? || format_changed {
            stale.extend(self.found.keys());
        }
        let mut nesting_changed = false;
        for id in stale {
            let schema = self.schema(client, id).await?;
            let now = schema.as_ref().map(Reported::of);
            let before = match &now {
                Some(now) => self.tables.insert(id, now.clone()),
                None => self.tables.remove(&id),
            };
            if before != now {
                nesting_changed |= nested_in(before.iter()) != nested_in(now.iter());
                differences.tables.insert(id, schema);
            }
        }
        if types_changed || nesting_changed || wrote("pg_type") {
            let listed = self.listed_types(omitted);
            differences.types = replace(&mut self.types, listed);
        }
        Ok(differences)
    }

    /// Returns the tables that were read again, or that are gone.
    async fn find_tables(
        &mut self,
        client: &Client,
        touched: Option<&Touched>,
        renamed: &Delta<u32, String>,
        omitted: &Omitted,
    ) -> Result<BTreeSet<TableId>, Error> {
        let mut relations = touched.map(|touched| Vec::from_iter(touched.relations.iter().copied()));
        if let Some(relations) = relations.as_mut().filter(|_| !renamed.is_empty()) {
            let moved = self.tables.iter().filter(|(_, table)| renamed.contains_key(&table.namespace_id));
            relations.extend(moved.map(|(id, _)| id.0));
        }
        let mut found = tables::find(client, relations.as_deref()).await?;
        found.retain(|id, _| !omitted.contains(Address::relation(id.0)));
        let asked = relations.into_iter().flatten().map(TableId);
        let mut stale: BTreeSet<_> = asked.filter(|id| self.found.remove(id).is_some()).collect();
        stale.extend(found.keys());
        self.found.extend(found);
        Ok(stale)
    }

    /// Reads new and changed types. Returns whether a known type has changed.
    async fn read_types(
        &mut self,
        client: &Client,
        touched: Option<&Touched>,
        tables: &BTreeSet<TableId>,
    ) -> Result<bool, Error> {
        let among = touched.map(|touched| Vec::from_iter(touched.types.iter().copied()));
        let of_users = Types::of_users(client, among.as_deref()).await?;
        let columns = tables.iter().filter_map(|id| self.found.get(id)).flat_map(|table| &table.columns);
        let needed = columns.map(|column| column.type_oid).chain(of_users).collect();
        let stale = |oid, relation| {
            touched
                .is_some_and(|touched| touched.types.contains(&oid) || touched.relations.contains(&relation))
        };
        self.known_types.update(client, needed, stale).await
    }

    async fn stamp_generators(
        &mut self,
        client: &Client,
        stale: &mut BTreeSet<TableId>,
        callees_changed: bool,
    ) -> Result<(), Error> {
        if callees_changed {
            stale.extend(self.generators.keys().map(|(table, _)| table));
        }
        self.generators.retain(|(table, _), _| !stale.contains(table));
        let tables = stale.iter().filter_map(|id| self.found.get(id));
        let generating = tables.filter(|table| table.columns.iter().any(|column| column.generated));
        let generating: Vec<u32> = generating.map(|table| table.schema.id.0).collect();
        self.generators.extend(generator_stamps(client, &generating).await?);
        Ok(())
    }

    pub fn needs_text(&self) -> bool {
        !self.need_text.is_empty()
    }

    fn find_need_for_text(&mut self, stale: &BTreeSet<TableId>) {
        for id in stale {
            self.need_text.remove(id);
            let published =
                self.found.get(id).filter(|it| !it.is_materialized_view && !it.schema.is_system());
            let streamed = published.iter().flat_map(|it| &it.columns).filter(|column| !column.generated);
            let mut types = streamed.map(|column| self.known_types.facts(column.type_oid));
            if types.any(|facts| facts.sends && !facts.is_binary) {
                self.need_text.insert(*id);
            }
        }
    }

    /// Recomputes the checksums of names, of which few databases have any. Returns whether one has changed.
    async fn stamp_names(&mut self, client: &Client) -> Result<bool, Error> {
        let mut changed = false;
        for (names, stamp) in &mut self.name_stamps {
            let before = std::mem::replace(stamp, names_stamp(client, names).await?);
            changed |= before != *stamp;
        }
        Ok(changed)
    }

    async fn schema(&mut self, client: &Client, id: TableId) -> Result<Option<TableSchema>, Error> {
        let Some(found) = self.found.get(&id) else { return Ok(None) };
        let mut schema = found.to_schema(&mut self.known_types);
        for column in &mut schema.columns {
            let facts = self.known_types.facts(column.type_oid);
            (column.base_type, column.is_enum) = (facts.base, facts.is_enum);
            let arrives_in_binary = self.format == WireFormat::Binary;
            let is_binary = facts.is_binary && (arrives_in_binary || facts.conversion.is_some());
            column.encoding = Encoding::of(facts.base, is_binary);
            if is_binary && column.conversion().is_none() {
                column.conversion.clone_from(&facts.conversion);
            }
            column.nested_types = facts.nested.iter().copied().collect();
            let forms =
                facts.nested.iter().filter_map(|&oid| Some((oid, self.known_types.form(oid)?.clone())));
            schema.types.extend(forms);
            let mut stamps;
            (stamps, column.generator) =
                self.generators.get(&(id, column.number)).cloned().unwrap_or_default();
            for &names in facts.names.iter().filter(|_| column.encoding == Encoding::Text) {
                if !self.name_stamps.contains_key(names) {
                    self.name_stamps.insert(names, names_stamp(client, names).await?);
                }
                stamps.extend([" ", &self.name_stamps[names]]);
            }
            if !stamps.is_empty() {
                column.fingerprint = hex::encode(&Sha256::digest(stamps)[..16]);
            }
        }
        Ok(Some(schema))
    }

    fn listed_types(&self, omitted: &Omitted) -> BTreeMap<u32, UserType> {
        let nested = nested_in(self.tables.values());
        let listed = self.known_types.described().filter(|(it, is_users)| {
            nested.contains(&it.id) || *is_users && !omitted.contains(Address::of_type(it.id))
        });
        listed.map(|(it, _)| (it.id, it.clone())).collect()
    }
}

fn nested_in<'a>(tables: impl Iterator<Item = &'a Reported>) -> BTreeSet<u32> {
    tables.flat_map(|table| &table.nested_types).copied().collect()
}

async fn namespaces(client: &Client, omitted: &Omitted) -> Result<BTreeMap<u32, String>, Error> {
    let rows = client.query_typed("SELECT oid, nspname::text FROM pg_namespace", &[]).await?;
    let all = rows.iter().map(|row| (row.get(0), row.get(1)));
    Ok(all.filter(|(oid, _)| !omitted.contains(Address::namespace(*oid))).collect())
}

/// Returns how the new map differs from the old.
fn replace<V: Clone + PartialEq>(map: &mut BTreeMap<u32, V>, new: BTreeMap<u32, V>) -> Delta<u32, V> {
    let differing = map.keys().chain(new.keys()).filter(|key| map.get(key) != new.get(key));
    let delta = differing.map(|key| (*key, new.get(key).cloned())).collect();
    *map = new;
    delta
}
