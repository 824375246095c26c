//! Maintains the publication's list of tables. `listing.sql` says why that is correct.

use std::collections::HashMap;

use tailrace_client::{ErrorKind, PgError, Result};
use tailrace_model::{ReplicaId, TableId};
use tokio_postgres::types::Type;

use crate::Session;

const REPAIR: &str = "SELECT tailrace.mend($1)";
/// How many tables one transaction publishes. It holds their locks until it ends.
pub const LISTING_BATCH: usize = 32;

/// The outcome of adding a table to the publication.
#[derive(Clone, Debug)]
pub enum Listing {
    /// It was listed already, or is of a kind that no publication lists.
    Unchanged,
    /// It is listed now, and a DDL message in the stream says so.
    Added,
    /// It is empty, and TimescaleDB could not make a hypertable of it afterwards.
    TooEarly,
    Failed(PgError),
}

#[derive(Debug, Default)]
pub struct Review {
    /// The tables to review again, since they were busy.
    pub pending: Vec<u32>,
    /// After a review of all tables, those that are not listed.
    pub unlisted: Vec<TableId>,
}

impl Session {
    /// Adds tables to the publication, and gives each the replica identity that it needs there. [`Listing::TooEarly`]
    /// is returned only if `young` is set.
    pub async fn list(
        &self,
        replica: &ReplicaId,
        tables: &[u32],
        young: bool,
    ) -> Result<HashMap<u32, Listing>> {
        let mut outcomes = HashMap::from_iter(tables.iter().map(|&table| (table, Listing::Unchanged)));
        for batch in tables.chunks(LISTING_BATCH) {
            for (table, outcome) in self.publish(replica, batch, young).await? {
                outcomes.insert(table, outcome.clone());
                // Only a call for one table waits for its lock.
                if batch.len() > 1 && matches!(outcome, Listing::Failed(error) if error.is_busy()) {
                    let alone = self.publish(replica, &[table], young).await?.pop();
                    outcomes.insert(table, alone.map_or(Listing::Unchanged, |(_, outcome)| outcome));
                }
            }
        }
        Ok(outcomes)
    }

    async fn publish(&self, replica: &ReplicaId, tables: &[u32], young: bool) -> Result<Vec<(u32, Listing)>> {
        const PUBLISH: &str = "SELECT * FROM tailrace.publish($1, $2, $3)";
        let caller = replica.to_string();
        let rows = self
            .query_typed(PUBLISH, &[(&caller, Type::TEXT), (&tables, Type::OID_ARRAY), (&young, Type::BOOL)])
            .await?;
        let outcome = |state: Option<&str>, cause: Option<&str>| match state {
            None => Listing::Added,
            Some("TR005") => Listing::TooEarly,
            Some(state) => Listing::Failed(
                PgError::from_server(state, "", cause.unwrap_or_default(), None)
                    .with_kind_for(&["TR003"], ErrorKind::NoIdentity)
                    .with_kind_for(&["TR004"], ErrorKind::NotOwner)
                    .with_kind_for(&["42P01", "3F000"], ErrorKind::Overtaken)
                    .context("cannot publish it"),
            ),
        };
        rows.iter().map(|row| Ok((row.try_get(0)?, outcome(row.try_get(1)?, row.try_get(2)?)))).collect()
    }

    /// Whether a command waits for a [review](Self::review) to unlist its table.
    pub async fn is_awaited_by_a_trigger(&self) -> Result<bool> {
        const IS_LOCKED: &str = "SELECT NOT pg_try_advisory_xact_lock(1952541036, 0)";
        Ok(self.query_typed_one(IS_LOCKED, &[]).await?.try_get(0)?)
    }

    /// Corrects the identities of these tables or of all, where a trigger failed or could not wait, and unlists those
    /// that every replica excludes. `excluded` has all that this one does, if that may have changed.
    pub async fn review(
        &self,
        replica: &ReplicaId,
        excluded: Option<&[u32]>,
        tables: Option<&[u32]>,
    ) -> Result<Review> {
        const REVIEW: &str = "SELECT * FROM tailrace.review($1, $2, $3)";
        let (caller, mut review) = (replica.to_string(), Review::default());
        let arguments =
            [(&caller as _, Type::TEXT), (&excluded as _, Type::OID_ARRAY), (&tables as _, Type::OID_ARRAY)];
        for row in self.query_typed(REVIEW, &arguments).await? {
            let id: u32 = row.try_get(0)?;
            if !row.try_get::<_, bool>(1)? {
                review.unlisted.push(TableId(id));
                continue;
            }
            // The table may need another call, and the next review saves its record.
            review.pending.push(id);
            match self.execute(REPAIR, &[&id]).await {
                Err(error) if error.as_db_error().is_none() => return Err(error.into()),
                Err(error) => tracing::debug!("table {id} is not repaired yet: {}", PgError::from(error)),
                Ok(_) => {}
            }
        }
        Ok(review)
    }
}

/// Publishes what it can before the slot is created, when that blocks no writer. Each other table is published before
/// its copy.
pub(crate) async fn list_all(session: &Session, replica: &ReplicaId, tables: &[u32]) -> Result<()> {
    match session.list(replica, tables, false).await {
        Err(error) if !error.is_busy() => Err(error),
        _ => session.review(replica, None, Some(&[])).await.map(drop),
    }
}

/// Returns the server's error if the triggers' owner may not change the settings that they need. The objects must be
/// ours.
pub(crate) async fn triggers_refusal(session: &Session) -> Result<Option<String>> {
    match session.execute(REPAIR, &[&0u32]).await {
        Ok(_) => Ok(None),
        Err(error) => {
            Ok(Some(error.as_db_error().map(|reported| reported.message().to_owned()).ok_or(error)?))
        }
    }
}
