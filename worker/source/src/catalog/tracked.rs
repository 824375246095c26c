//! Tracks one catalog's rows from snapshot to snapshot, by their `ctid` and `xmin`.
//!
//! A row whose writer had ended before the previous full scan's `xmin` was visible then, at the same address
//! unless the catalog has a new file. All other rows are fetched. So every row that is visible now is known, and
//! if as many are known as were counted, none that is known has been deleted. What PostgreSQL updates in place,
//! without a new row, is not mirrored.

use std::{
    collections::{BTreeMap, BTreeSet},
    error::Error as StdError,
    sync::Arc,
};

use bytes::BytesMut;
use tailrace_client::Access;
use tailrace_model::mirror::{EntrySql, Layout, object_address, raw_text};
use tokio_postgres::{
    Client, Error, Row,
    types::{FromSql, IsNull, ToSql, Type, to_sql_checked},
};

use super::{list, omitted::Address};

/// For some catalogs, a second object that each row is about: its catalog and its OID, in SQL.
const RELATED: [(&str, &str, &str); 7] = [
    ("pg_attrdef", "'pg_class'::regclass", "adrelid"),
    ("pg_class", "'pg_namespace'::regclass", "relnamespace"),
    ("pg_depend", "refclassid", "refobjid"),
    ("pg_index", "'pg_class'::regclass", "indrelid"),
    ("pg_inherits", "'pg_class'::regclass", "inhparent"),
    ("pg_rewrite", "'pg_class'::regclass", "ev_class"),
    ("pg_trigger", "'pg_class'::regclass", "tgrelid"),
];

/// The catalogs that can have two rows with one key.
const REPEATING: [&str; 2] = ["pg_depend", "pg_shdepend"];

/// A value in its binary form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Raw<const LENGTH: usize>([u8; LENGTH]);

type Tid = Raw<6>;
type Xmin = Raw<4>;

#[derive(Clone)]
pub(super) struct KnownRow {
    pub key: Arc<str>,
    pub subject: Address,
    /// See [`RELATED`].
    pub related: Option<Address>,
    xmin: Xmin,
}

/// A row, with its entry's value if it can have one.
pub(super) type Fetched = (KnownRow, Option<Vec<u8>>);

/// An update is a row that is deleted and another that is written.
#[derive(Default)]
pub(super) struct Changed {
    pub written: Vec<Fetched>,
    pub deleted: Vec<KnownRow>,
}

/// Finds rows by a value that several may have.
struct Index<T>(BTreeSet<(T, Tid)>);

impl<T: Ord + Clone> Index<T> {
    fn get(&self, value: T) -> impl Iterator<Item = Tid> {
        self.0.range((value.clone(), Raw([0; 6]))..=(value, Raw([u8::MAX; 6]))).map(|(_, tid)| *tid)
    }
}

pub(super) struct TrackedCatalog {
    pub name: &'static str,
    sql: EntrySql,
    /// Whether a row's `xmin` is that of its writer, and not only a stamp.
    has_writers: bool,
    file: u32,
    rows: BTreeMap<Tid, KnownRow>,
    by_key: Index<Arc<str>>,
    by_subject: Index<Address>,
    /// Only for `pg_depend`.
    by_referenced: Index<Address>,
}

impl TrackedCatalog {
    /// Reads all rows. Those about the objects in `omitted` get no value.
    pub async fn read(
        client: &Client,
        access: Access,
        layout: &Layout,
        omitted: &[i64],
    ) -> Result<(Self, Vec<Fetched>), Error> {
        let (name, mut sql) = (layout.catalog.name, layout.sql());
        let has_writers = name != "pg_authid" || access.password_hashes;
        if !has_writers {
            sql.rows = sql.rows.replacen(name, access.roles(), 1);
        }
        if raw_text::is_raw(name, access.is_utf8) {
            sql.value = format!("convert_to({}, 'SQL_ASCII')", sql.value);
        }
        let mut tracked = Self {
            name,
            sql,
            has_writers,
            file: 0,
            rows: BTreeMap::new(),
            by_key: Index(BTreeSet::new()),
            by_subject: Index(BTreeSet::new()),
            by_referenced: Index(BTreeSet::new()),
        };
        let query = tracked.select(&format!("({} = ANY ($1)) IS NOT TRUE", tracked.sql.subject));
        let rows = client.query_typed(&query, &[(&omitted, Type::INT8_ARRAY)]).await?;
        // The previous query's lock keeps the file from changing.
        let file = format!("SELECT pg_relation_filenode('{name}')");
        tracked.file = client.query_typed_one(&file, &[]).await?.try_get(0)?;
        // The keys stay and the values go. Allocated in turns, they would share pages, and none could be given back.
        let known = Vec::from_iter(rows.iter().map(known_row));
        tracked.fill(rows.iter().map(|row| row.get(0)).zip(known.iter().cloned()).collect());
        Ok((tracked, known.into_iter().zip(rows.iter().map(entry_value)).collect()))
    }

    /// Sets all rows. A B-tree that is collected has full nodes, and one that is filled row by row is half empty.
    fn fill(&mut self, rows: BTreeMap<Tid, KnownRow>) {
        self.by_key.0 = rows.iter().map(|(&tid, row)| (row.key.clone(), tid)).collect();
        self.by_subject.0 = rows.iter().map(|(&tid, row)| (row.subject, tid)).collect();
        self.by_referenced.0 =
            rows.iter().filter_map(|(&tid, row)| Some((self.referenced(row)?, tid))).collect();
        self.rows = rows;
    }

    fn referenced(&self, row: &KnownRow) -> Option<Address> {
        row.related.filter(|_| self.name == "pg_depend")
    }

    /// A query for one row: the catalog's name, file and number of rows, and the address and `xmin` of each row
    /// that is no older than the transaction `$1`. A frozen row that only looks so new does no harm.
    pub fn full_scan(&self) -> String {
        let (name, rows, all) = (self.name, &self.sql.rows, !self.has_writers);
        format!(
            "SELECT '{name}', pg_relation_filenode('{name}'), count(*),
                    array_agg(tidsend(ctid) || xidsend(xmin))
                        FILTER (WHERE {all} OR age(xmin) <= (SELECT age($1::text::xid8::xid)) AND age(xmin) >= 0)
             FROM {rows}"
        )
    }

    /// Catches up with the result of [`Self::full_scan`]. Returns `None` if the catalog has been rewritten.
    pub async fn update(&mut self, client: &Client, full_scan: &Row) -> Result<Option<Changed>, Error> {
        if full_scan.try_get::<_, u32>(1)? != self.file {
            return Ok(None);
        }
        let mut changed = self.learn_unknown(client, &versions(full_scan, 3)).await?;
        if self.rows.len() as i64 != full_scan.try_get::<_, i64>(2)? {
            let query = format!("SELECT array_agg(ctid) FROM {}", self.sql.rows);
            let mut present: Vec<Tid> = list(&client.query_typed_one(&query, &[]).await?, 0);
            present.sort_unstable();
            let mut present = present.into_iter().peekable();
            let gone: Vec<_> =
                self.rows.keys().copied().filter(|tid| present.next_if_eq(tid).is_none()).collect();
            changed.deleted.extend(gone.into_iter().filter_map(|tid| self.forget(tid)));
        }
        Ok(Some(changed))
    }

    /// A query for one row: the catalog's name and file, and the address and `xmin` of each row about the objects
    /// in `$1`. Of `pg_depend` it also has the rows that refer to them.
    pub fn lookup(&self) -> String {
        let (name, EntrySql { rows, subject_parts: (class, object), .. }) = (self.name, &self.sql);
        let lookup = |class: &str, object: &str| {
            format!(
                "(SELECT tidsend(ctid) || xidsend(xmin) FROM {rows}
                  AND {class} = (address >> 32)::oid AND {object} = (address & 4294967295)::oid OFFSET 0)"
            )
        };
        let mut found = lookup(class, object);
        if name == "pg_depend" {
            found = format!("({found} UNION ALL {})", lookup("refclassid", "refobjid"));
        }
        format!(
            "SELECT '{name}', pg_relation_filenode('{name}'),
                    ARRAY(SELECT found.* FROM unnest($1::int8[]) address, LATERAL {found} found)"
        )
    }

    /// Catches up with the answer to [`Self::lookup`] about these objects. None if the catalog has been rewritten.
    pub async fn compare(
        &mut self,
        client: &Client,
        objects: &[Address],
        lookup: &Row,
    ) -> Result<Option<Changed>, Error> {
        if lookup.try_get::<_, u32>(1)? != self.file {
            return Ok(None);
        }
        let present = versions(lookup, 2);
        let mut changed = self.learn_unknown(client, &present).await?;
        let known = objects.iter().flat_map(|&object| self.by_subject.get(object));
        let gone: Vec<_> = known.filter(|tid| !present.contains_key(tid)).collect();
        changed.deleted.extend(gone.into_iter().filter_map(|tid| self.forget(tid)));
        Ok(Some(changed))
    }

    pub fn knows(&self, object: Address) -> bool {
        self.by_subject.get(object).next().is_some()
    }

    pub fn dependents(&self, object: Address) -> impl Iterator<Item = Address> {
        self.by_referenced.get(object).map(|tid| self.rows[&tid].subject)
    }

    pub fn has(&self, key: &Arc<str>) -> bool {
        self.by_key.get(key.clone()).next().is_some()
    }

    /// The rows with these keys, for values that follow from other catalogs.
    pub async fn fetch_again(&self, client: &Client, keys: &[String]) -> Result<Vec<Fetched>, Error> {
        let tids = keys.iter().flat_map(|key| self.by_key.get(key.as_str().into())).collect();
        Ok(self.fetch(client, tids).await?.iter().map(fetched).collect())
    }

    fn select(&self, wanted: &str) -> String {
        let EntrySql { rows, key, value, subject, is_mirrored, .. } = &self.sql;
        let related = RELATED.iter().find(|(name, ..)| *name == self.name);
        let related = related.map_or("NULL::int8".to_owned(), |(_, class, oid)| object_address(class, oid));
        format!(
            "SELECT ctid, xmin, {key}, {subject}, {related}, CASE WHEN {is_mirrored} AND {wanted} THEN {value} END
             FROM {rows}"
        )
    }

    async fn fetch(&self, client: &Client, tids: Vec<Tid>) -> Result<Vec<Row>, Error> {
        if tids.is_empty() {
            return Ok(Vec::new());
        }
        let query = format!("{} AND ctid = ANY ($1)", self.select("true"));
        client.query_typed(&query, &[(&tids, Type::TID_ARRAY)]).await
    }

    async fn learn_unknown(
        &mut self,
        client: &Client,
        found: &BTreeMap<Tid, Xmin>,
    ) -> Result<Changed, Error> {
        let unknown =
            found.iter().filter(|(tid, xmin)| self.rows.get(tid).is_none_or(|row| row.xmin != **xmin));
        let mut changed = Changed::default();
        for row in self.fetch(client, unknown.map(|(tid, _)| *tid).collect()).await? {
            self.learn(&row, &mut changed);
        }
        Ok(changed)
    }

    fn learn(&mut self, row: &Row, changed: &mut Changed) {
        let (tid, (known, value)) = (row.get(0), fetched(row));
        changed.deleted.extend(self.forget(tid));
        // This spares an update the search for what was deleted.
        if !REPEATING.contains(&self.name) {
            let older = self.by_key.get(known.key.clone()).next();
            changed.deleted.extend(older.and_then(|older| self.forget(older)));
        }
        self.by_key.0.insert((known.key.clone(), tid));
        self.by_subject.0.insert((known.subject, tid));
        self.by_referenced.0.extend(self.referenced(&known).map(|object| (object, tid)));
        self.rows.insert(tid, known.clone());
        changed.written.push((known, value));
    }

    fn forget(&mut self, tid: Tid) -> Option<KnownRow> {
        let row = self.rows.remove(&tid)?;
        self.by_subject.0.remove(&(row.subject, tid));
        if let Some(object) = row.related {
            self.by_referenced.0.remove(&(object, tid));
        }
        self.by_key.0.remove(&(row.key.clone(), tid));
        Some(row)
    }
}

fn versions(answer: &Row, column: usize) -> BTreeMap<Tid, Xmin> {
    let split = |Raw::<10>([tid @ .., a, b, c, d])| (Raw(tid), Raw([a, b, c, d]));
    list(answer, column).into_iter().map(split).collect()
}

fn fetched(row: &Row) -> Fetched {
    (known_row(row), entry_value(row))
}

fn known_row(row: &Row) -> KnownRow {
    KnownRow {
        xmin: row.get(1),
        key: row.get::<_, AnyText>(2).0.into(),
        subject: Address(row.get(3)),
        related: row.get::<_, Option<i64>>(4).map(Address),
    }
}

fn entry_value(row: &Row) -> Option<Vec<u8>> {
    row.get::<_, Option<AnyText>>(5).map(|text| text.0.into_bytes())
}

/// Text, or the bytes of a raw entry. Even in a UTF8 database, a role's name is in the encoding of the database that
/// it was made from. Escaping it there keeps names distinct.
struct AnyText(String);

impl FromSql<'_> for AnyText {
    fn from_sql(kind: &Type, raw: &[u8]) -> Result<Self, Box<dyn StdError + Sync + Send>> {
        let text = str::from_utf8(raw).ok().filter(|_| *kind != Type::BYTEA);
        Ok(Self(text.map_or_else(|| raw_text::escape(raw), str::to_owned)))
    }

    fn accepts(kind: &Type) -> bool {
        *kind == Type::BYTEA || <&str as FromSql>::accepts(kind)
    }
}

impl<const LENGTH: usize> FromSql<'_> for Raw<LENGTH> {
    fn from_sql(_: &Type, raw: &[u8]) -> Result<Self, Box<dyn StdError + Sync + Send>> {
        Ok(Self(raw.try_into()?))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

impl<const LENGTH: usize> ToSql for Raw<LENGTH> {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn StdError + Sync + Send>> {
        out.extend_from_slice(&self.0);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}
