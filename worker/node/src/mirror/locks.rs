//! Keeps a relation from changing under a query that uses it.

use std::{collections::BTreeSet, convert::Infallible, time::Duration};

use anyhow::Result;
use tailrace_model::{Objects, mirror::FIRST_INITDB_OID};
use tokio::time::sleep;
use tokio_postgres::{Client, Transaction, error::SqlState, types::Type};

use super::changes::{Changes, Row};
use crate::backoff;

const FIRST_LOCK_TIMEOUT: Duration = Duration::from_millis(250);
const LONGEST_LOCK_TIMEOUT: Duration = Duration::from_secs(8);

/// Which changes in a catalog a running query could notice.
struct Rule {
    catalog: &'static str,
    /// The columns that name the relations concerned.
    relations: &'static [&'static str],
    harmless_columns: &'static [&'static str],
    new_rows_are_harmless: bool,
}

const fn any_change(catalog: &'static str, relations: &'static [&'static str]) -> Rule {
    Rule { catalog, relations, harmless_columns: &[], new_rows_are_harmless: false }
}

/// As on a standby, grants, comments, new indexes and new foreign keys wait for nobody. Triggers never fire.
const RULES: &[Rule] = &[
    Rule {
        harmless_columns: &["relacl", "relhasindex", "relhastriggers", "relreplident"],
        ..any_change("pg_class", &["oid"])
    },
    Rule {
        harmless_columns: &["attacl", "attoptions", "attstattarget"],
        ..any_change("pg_attribute", &["attrelid"])
    },
    Rule {
        harmless_columns: &["indisclustered", "indisready", "indisreplident", "indisvalid"],
        new_rows_are_harmless: true,
        ..any_change("pg_index", &["indrelid"])
    },
    Rule {
        harmless_columns: &["convalidated"],
        new_rows_are_harmless: true,
        ..any_change("pg_constraint", &["conrelid"])
    },
    any_change("pg_attrdef", &["adrelid"]),
    any_change("pg_foreign_table", &["ftrelid"]),
    any_change("pg_inherits", &["inhrelid", "inhparent"]),
    any_change("pg_partitioned_table", &["partrelid"]),
    any_change("pg_policy", &["polrelid"]),
    any_change("pg_rewrite", &["ev_class"]),
];

/// Adds the relations' parents, and sorts all as queries lock them: views, then tables from the top of their
/// hierarchies, then indexes.
const WITH_PARENTS: &str = "
    WITH RECURSIVE needed (oid, height) AS (
        SELECT unnest($1::oid[]), 0
        UNION SELECT inhparent, height + 1 FROM needed JOIN pg_inherits ON inhrelid = oid)
    SELECT oid FROM needed JOIN pg_class USING (oid)
    GROUP BY oid, relkind ORDER BY relkind <> 'v', relkind IN ('i', 'I'), max(height) DESC, oid";

/// Lists the relations to lock for these changes. Call it before they are written. `applied` says which relations
/// exist.
pub(super) async fn relations_to_lock(
    transaction: &Transaction<'_>,
    changes: &Changes<'_>,
    applied: &Objects,
) -> Result<Vec<u32>> {
    let mut noticed = BTreeSet::new();
    for rule in RULES {
        let Some(changes) = changes.of(rule.catalog) else { continue };
        for row in &changes.rows {
            let parse = |json: Option<&str>| json.map(|json| Row::parse(changes.layout, json)).transpose();
            let (before, after) = (parse(row.before)?, parse(row.after)?);
            if !rule.is_harmless(before.as_ref(), after.as_ref()) {
                for row in before.iter().chain(&after) {
                    for column in rule.relations {
                        noticed.insert(row.oid(column)?);
                    }
                }
            }
        }
    }
    // A lock on one of PostgreSQL's own catalogs would stop every session, and their shape never changes.
    let exists = |oid: &u32| *oid >= FIRST_INITDB_OID && applied.contains_key(&format!("pg_class/{oid}"));
    let noticed: Vec<u32> = noticed.into_iter().filter(exists).collect();
    if noticed.is_empty() {
        return Ok(noticed);
    }
    let rows = transaction.query_typed(WITH_PARENTS, &[(&noticed, Type::OID_ARRAY)]).await?;
    Ok(rows.iter().map(|row| row.get(0)).collect())
}

impl Rule {
    fn is_harmless(&self, before: Option<&Row>, after: Option<&Row>) -> bool {
        match (before, after) {
            (Some(before), Some(after)) => std::iter::zip(before.columns(), after.columns())
                .all(|(before, after)| before == after || self.harmless_columns.contains(&before.0)),
            (None, _) => self.new_rows_are_harmless,
            (_, None) => false,
        }
    }
}

/// Takes locks in one session, and cancels from another the queries that block it for too long.
pub(super) struct Locker {
    waiter_pid: i32,
    evictor: Client,
    pub grace: Duration,
}

impl Locker {
    pub async fn new(waiter: &Client, evictor: Client, grace: Duration) -> Result<Self> {
        let waiter_pid = waiter.query_one("SELECT pg_backend_pid()", &[]).await?.get(0);
        Ok(Self { waiter_pid, evictor, grace })
    }

    pub async fn lock(&self, transaction: &mut Transaction<'_>, relations: &[u32]) -> Result<()> {
        if relations.is_empty() {
            return Ok(());
        }
        tokio::select! {
            locked = lock_with_retries(transaction, relations) => locked,
            Err(error) = self.evict_after_grace() => Err(error),
        }
    }

    async fn evict_after_grace(&self) -> Result<Infallible> {
        sleep(self.grace).await;
        tracing::warn!("cancelling queries that have kept a schema change waiting for {:?}", self.grace);
        loop {
            let evict = "SELECT tailrace.mirror_evict(pid) FROM unnest(pg_blocking_pids($1)) pid";
            self.evictor.execute(evict, &[&self.waiter_pid]).await?;
            sleep(Duration::from_millis(20)).await;
        }
    }
}

/// Takes the locks, with a timeout that doubles. New queries queue behind a waiting lock. Giving up lets them
/// through, and waiting longer each time lets a stream of slow ones drain.
async fn lock_with_retries(transaction: &mut Transaction<'_>, relations: &[u32]) -> Result<()> {
    for limit in backoff::doubling(FIRST_LOCK_TIMEOUT, LONGEST_LOCK_TIMEOUT) {
        let attempt = transaction.transaction().await?;
        attempt.batch_execute(&format!("SET LOCAL lock_timeout = {}", limit.as_millis())).await?;
        let lock = "SELECT tailrace.mirror_lock(relation) FROM unnest($1::oid[]) relation";
        match attempt.query_typed(lock, &[(&relations, Type::OID_ARRAY)]).await {
            Ok(_) => return Ok(attempt.commit().await?),
            Err(error) if error.code().is_some_and(is_lock_conflict) => attempt.rollback().await?,
            Err(error) => return Err(error.into()),
        }
        sleep(Duration::from_millis(10)).await;
    }
    unreachable!("the delays have no end")
}

/// A lock timeout that fires just as the lock is granted is reported as a cancellation.
fn is_lock_conflict(state: &SqlState) -> bool {
    [SqlState::LOCK_NOT_AVAILABLE, SqlState::T_R_DEADLOCK_DETECTED, SqlState::QUERY_CANCELED].contains(state)
}
