//! The gate: one cheap query that finds the changes on the primary which the stream does not carry.
//!
//! Why it sees a change in time. The query begins after the commits that wait for it have arrived, and they pass only
//! if its snapshot sees them. So it also sees every change that came before any of them. It reports each change once.
//! Its first result is always a finding, which covers whatever happened while the gate was closed.
//!
//! | Change | Shows as |
//! |---|---|
//! | Roles, their settings, the database's own row, our triggers | Another [digest](crate::catalog::digest) |
//! | A reload of the configuration | Another load time |
//! | `REASSIGN OWNED` | A [witness](Witness) that has changed hands |
//! | A table that was made or refilled without a trigger | One of the newest files |
//! | A table's or an index's catalog rows written directly, or by a first step of `CONCURRENTLY` | The primary describes the table again before its next row, and its rows have other writers |
//!
//! The cost depends on the number of roles, but not on that of tables or grants. No such query can see every direct
//! edit of a catalog. A [full scan](crate::CatalogReader::full_scan) finds the rest.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    time::SystemTime,
};

use serde::{Deserialize, Serialize};
use tailrace_client::{FULL_SCAN_REQUEST, PgError, parse};
use tailrace_model::{PgSnapshot, PgXid};
use tokio_postgres::Statement;

use crate::{
    Session,
    catalog::{Witness, digest},
};

/// `age` misjudges a transaction that is over two billion behind.
const MAX_AGE: u64 = 1 << 30;
/// Forgetting a table only makes the gate report it again.
const MAX_TABLES: usize = 100_000;

/// The plans are made once, perhaps while the catalogs are small, and must not scan them later. A scan that has
/// no index then looks so costly that each check would start parallel workers, and be compiled.
const BY_INDEX: &str = "SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off;
                        SET max_parallel_workers_per_gather = 0; SET jit = off";

/// Whether a catalog row is no older than the transaction `$1`.
const IS_RECENT: &str = "age(xmin) BETWEEN 0 AND age($1::oid::text::xid)";

fn check_query(digest: &str) -> String {
    format!(
        "SELECT pg_current_snapshot()::text, ({digest}), pg_conf_load_time(),
                ARRAY(SELECT concat(object, ' ', xmin)
                      FROM unnest($2::oid[], $3::oid[], $4::oid[]) witness (role, class, object) LEFT JOIN LATERAL (
                          SELECT xmin FROM pg_shdepend WHERE (dbid, classid, objid, deptype) = ($5, class, object, 'o')
                            -- The cast keeps the lookup off the index that lists all of the role's objects.
                            AND refobjid::int8 = role::int8 OFFSET 0) ownership ON true
                      WHERE xmin IS NULL OR {IS_RECENT}),
                ARRAY(SELECT (newest.oid::int8 << 32) | relfilenode::int8
                      FROM (SELECT 0::oid UNION ALL SELECT oid FROM pg_tablespace WHERE oid >= 16384
                            UNION ALL SELECT 1663) spaces (space), LATERAL (
                          SELECT oid, xmin, relfilenode, relkind, relpersistence FROM pg_class
                          WHERE reltablespace = space ORDER BY relfilenode DESC LIMIT 32) newest
                      WHERE relkind IN ('r', 'm') AND relpersistence = 'p' AND {IS_RECENT})"
    )
}

/// Returns a query that gives, for each table in `$2`, a checksum of its recent catalog rows and those of its indexes.
fn stamps_query() -> String {
    format!(
        "SELECT relation, (
             SELECT coalesce(sum(hash_record((ctid, xmin))), 0) FROM (
                 SELECT ctid, xmin FROM pg_class WHERE oid = relation
                 UNION ALL SELECT ctid, xmin FROM pg_attribute WHERE attrelid = relation
                 UNION ALL SELECT ctid, xmin FROM pg_index WHERE indrelid = relation) part
             WHERE {IS_RECENT})
         FROM unnest($2::oid[]) relation"
    )
}

/// The catalog may have changed without a DDL message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    /// The relations from which the change can be found, as in a DDL message. None if it could be anywhere.
    pub scope: Option<BTreeSet<u32>>,
}

impl Finding {
    /// Returns the finding that a message of the stream asks for, if any.
    pub fn requested_by(message: &[u8]) -> Option<Self> {
        let is_request = message.first() == Some(&b'M') && message.ends_with(FULL_SCAN_REQUEST.as_bytes());
        is_request.then_some(Self { scope: None })
    }
}

pub struct Gate {
    session: Session,
    check: Statement,
    stamps: Statement,
    database: u32,
    last: Option<Answer>,
    /// The first answer's finding covers all that is older.
    since: PgXid,
    file_of: HashMap<u32, u32>,
    stamp_of: HashMap<u32, i64>,
}

struct Answer {
    digest: String,
    loaded: SystemTime,
    /// The witnesses that were dropped or reassigned, each with the last transaction that gave it to its role.
    reassigned: HashSet<String>,
}

impl Gate {
    /// Prepares the gate's queries. This changes the session's planner settings.
    pub async fn open(session: Session) -> Result<Self, PgError> {
        let digest = digest::query(session.access().await?);
        session.batch_execute(BY_INDEX).await?;
        let database = "SELECT oid FROM pg_database WHERE datname = current_database()";
        Ok(Self {
            check: session.prepare(&check_query(&digest)).await?,
            stamps: session.prepare(&stamps_query()).await?,
            database: session.query_typed_one(database, &[]).await?.try_get(0)?,
            session,
            last: None,
            since: PgXid(0),
            file_of: HashMap::new(),
            stamp_of: HashMap::new(),
        })
    }

    pub fn session(&self) -> &Session {
        &self.session
    }

    /// Returns a snapshot that sees the commits which may pass, and what has changed since the last call. `described`
    /// has the tables for which the waiting commits carry Relation messages.
    pub async fn check(
        &mut self,
        described: &[u32],
        witnesses: &[Witness],
    ) -> Result<(PgSnapshot, Option<Finding>), PgError> {
        let column = |field: fn(&Witness) -> u32| Vec::from_iter(witnesses.iter().map(field));
        let (roles, classes, objects) = (column(|it| it.role), column(|it| it.class), column(|it| it.object));
        let since = self.since.0 as u32;
        let row = self
            .session
            .query_one(&self.check, &[&since, &roles, &classes, &objects, &self.database])
            .await?;
        let snapshot: PgSnapshot = parse(row.try_get(0)?)?;
        let reassigned = HashSet::from_iter(row.try_get::<_, Vec<String>>(3)?);
        let now = Answer { digest: row.try_get(1)?, loaded: row.try_get(2)?, reassigned };
        let Some(last) = &self.last else {
            (self.since, self.last) = (snapshot.xmin(), Some(now));
            return Ok((snapshot, Some(Finding { scope: None })));
        };
        let is_anywhere = now.digest != last.digest || !now.reassigned.is_subset(&last.reassigned);
        let has_reloaded = now.loaded != last.loaded;

        if self.file_of.len().max(self.stamp_of.len()) > MAX_TABLES {
            self.file_of.clear();
            self.stamp_of.clear();
        }
        let mut scope = BTreeSet::new();
        for both in row.try_get::<_, Vec<i64>>(4)? {
            let (table, file) = ((both >> 32) as u32, both as u32);
            scope.extend((self.file_of.insert(table, file) != Some(file)).then_some(table));
        }
        // A table with a new file is about to be read whole, so its next description need not have it read again.
        let tables = Vec::from_iter(described.iter().chain(&scope).copied());
        if !tables.is_empty() {
            for row in self.session.query(&self.stamps, &[&since, &tables]).await? {
                let (table, stamp) = (row.try_get(0)?, row.try_get(1)?);
                scope.extend((self.stamp_of.insert(table, stamp).unwrap_or(0) != stamp).then_some(table));
            }
        }
        self.since = self.since.max(PgXid(snapshot.xmax().0.saturating_sub(MAX_AGE)));
        self.last = Some(now);
        let has_changes = is_anywhere || has_reloaded || !scope.is_empty();
        Ok((snapshot, has_changes.then(|| Finding { scope: (!is_anywhere).then_some(scope) })))
    }
}
