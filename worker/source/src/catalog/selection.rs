//! Decides which tables the `tables` setting leaves out.
//!
//! Why an excluded table stays excluded. Once a pattern of `exclude` has matched a table, one of its ancestors or its
//! schema, it keeps a *hold* on that object's OID. Holds are entries of a catalog snapshot, so they are stored with the
//! schema that they belong to, and survive a restart. Only removing the pattern releases them. A name that came and
//! went between two catalog snapshots is known from its DDL message.

use std::collections::{BTreeMap, BTreeSet};

use tailrace_client::{ConnectionInfo, PgError, SqlSession};
use tailrace_model::{
    Delta, Objects, TableId, TableList, TablePattern,
    mirror::{EXCLUDED_SCHEMAS, EXCLUDED_TABLES},
    settings::TableSelection,
};
use tokio_postgres::{Client, Error, types::Type};

use super::schemas::Touched;

/// The tables in `$1` with their ancestors, or all. pg_repack's copy of a table, and its log, count as children.
const TABLES: &str = "
    WITH RECURSIVE wanted (id) AS (
        SELECT unnest($1)
        UNION SELECT inhparent FROM wanted, LATERAL (SELECT inhparent FROM pg_inherits WHERE inhrelid = id OFFSET 0) i)
    SELECT c.oid, relnamespace, nspname::text, relname::text,
           ARRAY(SELECT inhparent FROM pg_inherits WHERE inhrelid = c.oid ORDER BY inhseqno) || ARRAY(
               SELECT id::int8::oid FROM substring(relname::text FROM '^(?:table|log)_([0-9]{1,10})$') id
               WHERE nspname = 'repack' AND id::int8 < 4294967296)
    FROM pg_class c, LATERAL (SELECT nspname FROM pg_namespace WHERE oid = relnamespace OFFSET 0) n
    WHERE relkind IN ('r', 'm', 'p', 'f') AND relpersistence <> 't' AND c.oid >= 16384 AND nspname <> 'tailrace'
      AND ($1 IS NULL OR c.oid = ANY (ARRAY(TABLE wanted)))";

/// By OID, the patterns of `exclude` that hold an object.
type Holds = BTreeMap<u32, BTreeSet<String>>;
type Entries = Delta<String, Vec<u8>>;

#[derive(Default)]
pub(super) struct Selection {
    include: Vec<TablePattern>,
    exclude: Vec<TablePattern>,
    tables: BTreeMap<u32, Table>,
    /// Parent and child.
    children: BTreeSet<(u32, u32)>,
    /// Every table that is left out. One that is merely not included has no hold.
    excluded: Holds,
    schemas: Holds,
    /// The holds that follow from names which tables have had since the last catalog snapshot.
    announced: Holds,
    unmatched: Vec<TablePattern>,
}

#[derive(PartialEq)]
struct Table {
    schema_id: u32,
    schema: String,
    name: String,
    parents: Vec<u32>,
}

/// The patterns that match no table of the primary. Changes nothing.
pub async fn unmatched_patterns(
    source: &ConnectionInfo,
    tables: &TableSelection,
) -> Result<Vec<TablePattern>, PgError> {
    let mut selection = Selection::new(tables, &Objects::new());
    selection.update(&*SqlSession::connect(source).await?, None).await?;
    Ok(selection.unmatched)
}

/// The tables that a replica with these settings would copy now.
pub(crate) async fn selected_tables(
    client: &Client,
    tables: &TableSelection,
    stored: &Objects,
) -> Result<Vec<u32>, Error> {
    let mut selection = Selection::new(tables, stored);
    if selection.has_patterns() {
        selection.update(client, None).await?;
    } else {
        selection.read_tables(client, None).await?;
    }
    Ok(selection.tables.keys().copied().filter(|&table| selection.selects(table)).collect())
}

impl Selection {
    /// Restores the holds from `stored`, which has the entries of the last epoch.
    pub fn new(tables: &TableSelection, stored: &Objects) -> Self {
        let holds = |prefix: &str| {
            let entries = stored
                .range(prefix.to_owned()..)
                .map_while(|(key, it)| Some((key.strip_prefix(prefix)?, it)));
            let hold = |(oid, entry): (&str, &Vec<u8>)| {
                let mut patterns: BTreeSet<String> = serde_json::from_slice(entry).ok()?;
                patterns.retain(|pattern| tables.exclude.contains(pattern));
                Some((oid.parse().ok()?, patterns)).filter(|(_, patterns)| !patterns.is_empty())
            };
            entries.filter_map(hold).collect()
        };
        let patterns = tables.patterns().expect("the settings were validated when they were read");
        let (include, exclude) = patterns.into_iter().partition(|pattern| pattern.list == TableList::Include);
        Self {
            include,
            exclude,
            excluded: holds(EXCLUDED_TABLES),
            schemas: holds(EXCLUDED_SCHEMAS),
            ..Self::default()
        }
    }

    pub fn has_patterns(&self) -> bool {
        !(self.include.is_empty() && self.exclude.is_empty())
    }

    /// Whether the table is replicated. It is false for one that no catalog snapshot has found yet.
    pub fn selects(&self, table: u32) -> bool {
        self.tables.contains_key(&table) && !self.excluded.contains_key(&table)
    }

    pub fn excluded(&self) -> Vec<u32> {
        self.excluded.keys().copied().collect()
    }

    pub fn note_excluded(&mut self, table: TableId, patterns: Vec<String>) {
        self.announced.entry(table.0).or_default().extend(patterns);
    }

    pub fn unmatched(&self) -> &[TablePattern] {
        &self.unmatched
    }

    /// Returns the entries that have changed, and adds their tables to `touched`. Without `touched` it returns all.
    pub async fn update(
        &mut self,
        client: &Client,
        mut touched: Option<&mut Touched>,
    ) -> Result<Entries, Error> {
        let mut entries = Entries::new();
        if let Some(touched) = &mut touched {
            touched.relations.extend(self.announced.keys());
        }
        let named =
            touched.as_ref().filter(|it| !it.catalogs.contains("pg_namespace")).map(|it| &it.relations);
        if !self.has_patterns() || named.is_some_and(BTreeSet::is_empty) {
            return Ok(entries);
        }
        if named.is_none() {
            self.hold_schemas(client, &mut entries).await?;
        }
        let mut changed = self.read_tables(client, named).await?;
        changed.extend(self.announced.keys());
        let affected =
            closure(changed, |id| self.children.range((id, 0)..=(id, u32::MAX)).map(|it| it.1).collect());
        let mut moved = Vec::new();
        for &id in &affected {
            let holds = self.holds_on(id);
            if set(&mut self.excluded, EXCLUDED_TABLES, id, holds, &mut entries) {
                moved.push(id);
            }
        }
        self.announced.clear();
        if named.is_none() || !affected.is_empty() {
            self.unmatched = self.find_unmatched();
        }
        match touched {
            Some(touched) => touched.relations.extend(moved),
            None => {
                let all = [(EXCLUDED_TABLES, &self.excluded), (EXCLUDED_SCHEMAS, &self.schemas)];
                let all = all.into_iter().flat_map(|(prefix, holds)| {
                    holds.iter().map(move |(&id, it)| entry(prefix, id, Some(it)))
                });
                entries = all.collect();
            }
        }
        Ok(entries)
    }

    async fn hold_schemas(&mut self, client: &Client, entries: &mut Entries) -> Result<(), Error> {
        let rows = client
            .query_typed("SELECT oid, nspname::text FROM pg_namespace WHERE nspname !~ '^pg_'", &[])
            .await?;
        let names: BTreeMap<u32, &str> = rows.iter().map(|row| (row.get(0), row.get(1))).collect();
        for id in BTreeSet::from_iter(names.keys().chain(self.schemas.keys()).copied()) {
            let holds = names.get(&id).map(|name| {
                let named =
                    self.exclude.iter().filter(|pattern| pattern.names_schema(name)).map(|it| &it.text);
                BTreeSet::from_iter(named.chain(self.schemas.get(&id).into_iter().flatten()).cloned())
            });
            set(&mut self.schemas, EXCLUDED_SCHEMAS, id, holds.filter(|holds| !holds.is_empty()), entries);
        }
        Ok(())
    }

    /// Reads the named tables, and returns those that are new, dropped or changed. Without names it reads and returns
    /// all.
    async fn read_tables(
        &mut self,
        client: &Client,
        named: Option<&BTreeSet<u32>>,
    ) -> Result<Vec<u32>, Error> {
        let rows = client.query_typed(TABLES, &[(&named.map(Vec::from_iter), Type::OID_ARRAY)]).await?;
        let mut found = BTreeMap::from_iter(rows.iter().map(|row| {
            let table =
                Table { schema_id: row.get(1), schema: row.get(2), name: row.get(3), parents: row.get(4) };
            (row.get::<_, u32>(0), table)
        }));
        let mut asked = named
            .cloned()
            .unwrap_or_else(|| self.tables.keys().chain(self.excluded.keys()).copied().collect());
        asked.extend(found.keys());
        asked.retain(|id| named.is_none() || self.tables.get(id) != found.get(id));
        for &id in &asked {
            for parent in self.tables.remove(&id).into_iter().flat_map(|table| table.parents) {
                self.children.remove(&(parent, id));
            }
            if let Some(table) = found.remove(&id) {
                self.children.extend(table.parents.iter().map(|&parent| (parent, id)));
                self.tables.insert(id, table);
            }
        }
        Ok(Vec::from_iter(asked))
    }

    /// Returns the patterns that hold a table, or `None` if the table is replicated.
    fn holds_on(&self, id: u32) -> Option<BTreeSet<String>> {
        self.tables.get(&id)?;
        let family =
            closure(vec![id], |id| self.tables.get(&id).map(|it| it.parents.clone()).unwrap_or_default());
        let (mut holds, mut is_included) = (BTreeSet::new(), self.include.is_empty());
        for (id, table) in family.iter().filter_map(|id| self.tables.get_key_value(id)) {
            let on_schema = self.schemas.get(&table.schema_id);
            let matches = |pattern: &&TablePattern| {
                pattern.matches(&table.schema, &table.name)
                    || on_schema.is_some_and(|held| held.contains(&pattern.text))
                        && pattern.names_table(&table.name)
            };
            let matched = self.exclude.iter().filter(matches).map(|pattern| &pattern.text);
            let held = [&self.excluded, &self.announced].into_iter().filter_map(|it| it.get(id)).flatten();
            holds.extend(matched.chain(held).cloned());
            is_included |= self.include.iter().any(|pattern| pattern.matches(&table.schema, &table.name));
        }
        (!holds.is_empty() || !is_included).then_some(holds)
    }

    fn find_unmatched(&self) -> Vec<TablePattern> {
        let is_matched = |pattern: &&TablePattern| match pattern.list {
            TableList::Include => {
                self.tables.values().any(|table| pattern.matches(&table.schema, &table.name))
            }
            TableList::Exclude => self.excluded.values().any(|holds| holds.contains(&pattern.text)),
        };
        self.include.iter().chain(&self.exclude).filter(|pattern| !is_matched(pattern)).cloned().collect()
    }
}

/// Returns `pending`, and all that `next` leads to from there.
fn closure(mut pending: Vec<u32>, next: impl Fn(u32) -> Vec<u32>) -> BTreeSet<u32> {
    let mut reached = BTreeSet::new();
    while let Some(id) = pending.pop() {
        if reached.insert(id) {
            pending.extend(next(id));
        }
    }
    reached
}

/// Sets an object's holds. If that is a change, it adds an entry and returns true.
fn set(
    all: &mut Holds,
    prefix: &str,
    id: u32,
    holds: Option<BTreeSet<String>>,
    entries: &mut Entries,
) -> bool {
    let is_change = all.get(&id) != holds.as_ref();
    if is_change {
        entries.extend([entry(prefix, id, holds.as_ref())]);
        match holds {
            Some(holds) => all.insert(id, holds),
            None => all.remove(&id),
        };
    }
    is_change
}

fn entry(prefix: &str, id: u32, holds: Option<&BTreeSet<String>>) -> (String, Option<Vec<u8>>) {
    (format!("{prefix}{id}"), holds.map(|holds| serde_json::to_vec(holds).expect("text always serializes")))
}
