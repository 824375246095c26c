//! The entries for the rows of the mirrored catalogs.
//!
//! [`TrackedCatalog`] finds every row that was written or deleted. An entry can change without its row in only two
//! ways: a relation's says whether other catalogs have rows for it, and its subject can come to be omitted.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Arc,
};

use futures::future::try_join_all;
use tailrace_client::{Access, Passwords};
use tailrace_model::{
    Delta, PgSnapshot,
    mirror::{CATALOGS, CatalogColumns, FIRST_INITDB_OID, LAYOUT_QUERY, Layout},
};
use tokio_postgres::{Client, Error, Row, Statement};

use super::{
    omitted::{self, Address, Omitted},
    schemas::Touched,
    scope,
    tables::ORDERINGS,
    tracked::{Changed, Fetched, KnownRow, TrackedCatalog},
};

const TOAST_NAMESPACE: Address = Address::namespace(99);

type Entries = Delta<String, Vec<u8>>;

pub(super) struct Rows {
    catalogs: BTreeMap<&'static str, TrackedCatalog>,
    pub omitted: Omitted,
    pub columns: Arc<CatalogColumns>,
    /// Counts the rows of every catalog and finds the new ones, in one round trip.
    pub full_scan_query: String,
    /// Finds the rows about some objects in every catalog, in one round trip.
    pub lookup_query: String,
    /// The transaction snapshot of the last full scan.
    last_full_scan: PgSnapshot,
}

/// The prepared queries of a [`Rows`].
pub(super) struct Queries {
    pub full_scan: Statement,
    pub lookup: Statement,
}

/// The changed rows of each catalog.
pub(super) struct Changes(BTreeMap<&'static str, Changed>);

impl Rows {
    pub async fn read(
        client: &Client,
        access: Access,
        snapshot: &PgSnapshot,
    ) -> Result<(Self, Entries), Error> {
        let omitted = Omitted::read(client).await?;
        let addresses = omitted.all();
        let catalogs = client.query_typed(LAYOUT_QUERY, &[]).await?;
        let layouts = Layout::all(catalogs.iter().map(|row| (row.get(0), row.get(1), row.get(2))));
        let read = try_join_all(
            layouts.iter().map(|layout| TrackedCatalog::read(client, access, layout, &addresses)),
        )
        .await?;
        let (catalogs, fetched): (Vec<_>, Vec<_>) = read.into_iter().unzip();
        let catalogs: BTreeMap<_, _> = catalogs.into_iter().map(|catalog| (catalog.name, catalog)).collect();
        let of_all = |query: fn(&TrackedCatalog) -> String| {
            Vec::from_iter(catalogs.values().map(query)).join(" UNION ALL ")
        };
        let (full_scan_query, lookup_query) =
            (of_all(TrackedCatalog::full_scan), of_all(TrackedCatalog::lookup));
        let names = |layout: &Layout| layout.columns.iter().map(|column| column.name.clone()).collect();
        let columns = Arc::new(layouts.iter().map(|layout| (layout.catalog.name, names(layout))).collect());
        let rows = Self {
            catalogs,
            omitted,
            columns,
            full_scan_query,
            lookup_query,
            last_full_scan: snapshot.clone(),
        };
        let entries = fetched.into_iter().flatten().filter_map(|fetched| rows.entry(fetched)).collect();
        Ok((rows, entries))
    }

    /// Returns what has changed since the previous catalog snapshot: all of it, or at least what concerns `relations`.
    /// `None` means that a complete catalog snapshot is needed, and that this value must be dropped.
    pub async fn update(
        &mut self,
        client: &Client,
        queries: &Queries,
        snapshot: &PgSnapshot,
        relations: Option<&BTreeSet<u32>>,
    ) -> Result<Option<(Entries, Touched)>, Error> {
        let Self { catalogs, omitted, last_full_scan, .. } = self;
        let mut changes = Changes(catalogs.keys().map(|&name| (name, Changed::default())).collect());
        let is_scoped = match relations {
            Some(named) => {
                scope::walk(client, &queries.lookup, catalogs, omitted, named, &mut changes).await?
            }
            None => false,
        };
        if !is_scoped {
            let since = std::mem::replace(last_full_scan, snapshot.clone()).xmin();
            let full_scan = client.query(&queries.full_scan, &[&since.0.to_string()]).await?;
            if !changes.gather(catalogs, &full_scan, |catalog, row| catalog.update(client, row)).await? {
                return Ok(None);
            }
        }
        if changes.rows(&ORDERINGS).next().is_some() {
            return Ok(None);
        }

        let mut entries = Entries::new();
        for (name, changed) in &changes.0 {
            let gone = changed.deleted.iter().filter(|row| !self.catalogs[name].has(&row.key));
            for row in gone.filter(|row| !self.omitted.contains(row.subject)) {
                entries.insert(row.key.to_string(), None);
            }
        }
        if !self.update_omitted(client, &changes).await? {
            return Ok(None);
        }
        let touched = Touched { is_scoped, ..changes.touched() };
        let owners = changes.rows(&["pg_index", "pg_inherits", "pg_rewrite", "pg_trigger"]);
        let owners: BTreeSet<u32> = owners.filter_map(|row| row.related).map(Address::oid).collect();
        let owners: Vec<_> = owners.iter().map(|oid| format!("pg_class/{oid}")).collect();
        let owners = self.catalogs["pg_class"].fetch_again(client, &owners).await?;
        let written = changes.0.into_values().flat_map(|changed| changed.written).chain(owners);
        entries.extend(written.filter_map(|fetched| self.entry(fetched)));
        Ok(Some((entries, touched)))
    }

    /// Puts the hashes of these passwords into their roles' entries.
    pub fn set_passwords(&self, entries: &mut Entries, passwords: &Passwords) {
        let position = |column| self.columns.get("pg_authid")?.iter().position(|name| name == column);
        let with_password = |entry: &[u8]| {
            let mut row: Vec<Option<String>> = serde_json::from_slice(entry).ok()?;
            let password = passwords.get(row.get(position("rolname")?)?.as_ref()?)?;
            *row.get_mut(position("rolpassword")?)? = Some(password.hash().into());
            serde_json::to_vec(&row).ok()
        };
        let roles = entries.range_mut("pg_authid/".to_owned().."pg_authid0".to_owned());
        for entry in roles.filter_map(|(_, entry)| entry.as_mut()) {
            if let Some(changed) = with_password(entry) {
                *entry = changed;
            }
        }
    }

    /// Whether nodes get this relation. It is false for one that no catalog snapshot has found yet.
    pub fn mirrors_relation(&self, oid: u32) -> bool {
        let relation = Address::relation(oid);
        self.catalogs["pg_class"].knows(relation) && !self.omitted.contains(relation)
    }

    fn entry(&self, (row, value): Fetched) -> Option<(String, Option<Vec<u8>>)> {
        (value.is_some() && !self.omitted.contains(row.subject)).then(|| (row.key.to_string(), value))
    }

    /// Updates the omitted objects. Returns false if an existing object has entered or left them, since its rows are
    /// then not among the changes.
    async fn update_omitted(&mut self, client: &Client, changes: &Changes) -> Result<bool, Error> {
        let Omitted { hidden, toast } = &mut self.omitted;
        let relations = &changes.0["pg_class"];
        let is_toast =
            |row: &&KnownRow| row.related == Some(TOAST_NAMESPACE) && row.subject.oid() >= FIRST_INITDB_OID;
        let written = relations.written.iter().map(|(row, _)| row).filter(is_toast);
        let written = Vec::from_iter(written.map(|row| row.subject.oid()));
        let plain =
            if written.is_empty() { HashSet::new() } else { omitted::toast(client, Some(&written)).await? };
        let deleted =
            HashSet::<_>::from_iter(relations.deleted.iter().filter(is_toast).map(|row| row.subject));
        let mut updated = written.iter().map(|&oid| Address::relation(oid)).filter(|it| deleted.contains(it));
        if updated.any(|relation| toast.contains(&relation) != plain.contains(&relation)) {
            return Ok(false);
        }
        for relation in &deleted {
            toast.remove(relation);
        }
        toast.extend(plain);

        let mut referenced = changes.rows(&["pg_depend"]).filter_map(|row| row.related);
        let roots_changed = changes.rows(&["pg_namespace", "pg_database"]).next().is_some();
        if !roots_changed && !referenced.any(|object| hidden.contains(&object)) {
            return Ok(true);
        }
        let before = std::mem::replace(hidden, omitted::hidden(client).await?);
        let came_or_went = changes.created_or_dropped();
        Ok(before.symmetric_difference(hidden).all(|object| came_or_went.contains(object)))
    }
}

impl Changes {
    /// Has each catalog catch up with its row in `answers`, and adds the changes. Returns false if a catalog has been
    /// rewritten.
    pub async fn gather<'a, F: Future<Output = Result<Option<Changed>, Error>>>(
        &mut self,
        catalogs: &'a mut BTreeMap<&'static str, TrackedCatalog>,
        answers: &'a [Row],
        catch_up: impl Fn(&'a mut TrackedCatalog, &'a Row) -> F,
    ) -> Result<bool, Error> {
        let answers: HashMap<&str, &Row> = answers.iter().map(|row| (row.get(0), row)).collect();
        let (names, updates): (Vec<&'static str>, Vec<_>) =
            catalogs.iter_mut().map(|(&name, catalog)| (name, catch_up(catalog, answers[name]))).unzip();
        for (name, changed) in names.into_iter().zip(try_join_all(updates).await?) {
            let Some(Changed { written, deleted }) = changed else { return Ok(false) };
            let all = self.0.entry(name).or_default();
            all.written.extend(written);
            all.deleted.extend(deleted);
        }
        Ok(true)
    }

    pub fn written(&self) -> impl Iterator<Item = &KnownRow> {
        self.0.values().flat_map(|changed| &changed.written).map(|(row, _)| row)
    }

    pub fn deleted(&self) -> impl Iterator<Item = &KnownRow> {
        self.0.values().flat_map(|changed| &changed.deleted)
    }

    /// The written and the deleted rows of these catalogs.
    fn rows<'a>(&'a self, catalogs: &'a [&str]) -> impl Iterator<Item = &'a KnownRow> {
        let changed = catalogs.iter().map(|name| &self.0[name]);
        changed.flat_map(|changed| changed.written.iter().map(|(row, _)| row).chain(&changed.deleted))
    }

    fn created_or_dropped(&self) -> HashSet<Address> {
        let (mut written, mut deleted) = (HashSet::new(), HashSet::new());
        for changed in CATALOGS.iter().filter(|it| it.holds_objects()).filter_map(|it| self.0.get(it.name)) {
            written.extend(changed.written.iter().map(|(row, _)| row.subject));
            deleted.extend(changed.deleted.iter().map(|row| row.subject));
        }
        &written ^ &deleted
    }

    fn touched(&self) -> Touched {
        let subjects = |catalogs| self.rows(catalogs).map(|row| row.subject.oid());
        let owners = self
            .rows(&["pg_attrdef", "pg_index", "pg_trigger"])
            .filter_map(|row| row.related)
            .map(Address::oid);
        Touched {
            is_scoped: false,
            catalogs: self.0.keys().copied().filter(|&name| self.rows(&[name]).next().is_some()).collect(),
            relations: subjects(&["pg_attribute", "pg_class", "pg_inherits"]).chain(owners).collect(),
            types: subjects(&["pg_enum", "pg_range", "pg_type"]).collect(),
        }
    }
}
