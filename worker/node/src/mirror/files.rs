//! Keeps the files of indexes, sequences and TOAST tables in step with their rows. An index's is empty, and is there
//! because the planner reads it.

use std::collections::BTreeSet;

use anyhow::Result;
use tokio_postgres::{Transaction, error::SqlState, types::Type};

use super::changes::{Changes, Row};

/// A table has its TOAST table only if that has options, which is where a dump finds them.
const LINK_TOAST: &str = "
    UPDATE pg_class c SET reltoastrelid = toast FROM (
        SELECT oid, coalesce((
            SELECT objid FROM pg_depend
            WHERE (refclassid, refobjid, classid, deptype) = (owner.tableoid, owner.oid, owner.tableoid, 'i')
              AND (SELECT relkind FROM pg_class WHERE oid = objid) = 't'), 0)
        FROM pg_class owner WHERE oid >= 16384 AND relkind IN ('r', 'm')) link (id, toast)
    WHERE c.oid = id AND reltoastrelid <> toast";

/// The relations whose rows change, and the files that they had.
pub(super) struct Touched {
    relations: Vec<u32>,
    old_files: Vec<u32>,
    has_toast: bool,
}

impl Touched {
    pub async fn before_writing(transaction: &Transaction<'_>, changes: &Changes<'_>) -> Result<Self> {
        let (mut relations, mut has_toast) = (BTreeSet::new(), false);
        for (catalog, column) in [("pg_class", "oid"), ("pg_index", "indexrelid")] {
            let Some(changes) = changes.of(catalog) else { continue };
            for row in changes.rows.iter().filter_map(|row| row.after.or(row.before)) {
                let row = Row::parse(changes.layout, row)?;
                has_toast |= row.text("relkind") == Some("t");
                relations.insert(row.oid(column)?);
            }
        }
        let relations = Vec::from_iter(relations);
        let old_files = stored(transaction, &relations, "relfilenode").await?;
        Ok(Self { relations, old_files, has_toast })
    }

    pub async fn after_writing(&self, transaction: &mut Transaction<'_>) -> Result<()> {
        if self.has_toast {
            transaction.batch_execute(LINK_TOAST).await?;
        }
        if !self.old_files.is_empty() {
            let drop_files = "WITH retried AS (DELETE FROM pg_tailrace_hidden_index WHERE index = ANY ($1))
                SELECT tailrace.mirror_drop_file(file) FROM (
                    SELECT unnest($2::oid[]) EXCEPT SELECT relfilenode FROM pg_class WHERE oid = ANY ($1)) gone (file)";
            transaction.execute(drop_files, &[&self.relations, &self.old_files]).await?;
        }
        let stored = stored(transaction, &self.relations, "oid").await?;
        // Halving finds the few that fail among thousands.
        let mut groups = vec![stored.as_slice()];
        while let Some(group) = groups.pop().filter(|group| !group.is_empty()) {
            let attempt = transaction.transaction().await?;
            let create = "SELECT tailrace.mirror_create_file(relation) FROM unnest($1::oid[]) relation";
            let Err(error) = attempt.execute(create, &[&group]).await else {
                attempt.commit().await?;
                continue;
            };
            let Some(refusal) = error.as_db_error().filter(|refusal| lacks_code(refusal.code())) else {
                return Err(error.into());
            };
            attempt.rollback().await?;
            if let [index] = group {
                hide_index(transaction, *index, refusal.message()).await?;
            } else {
                groups.extend(<[_; 2]>::from(group.split_at(group.len() / 2)));
            }
        }
        Ok(())
    }
}

/// Reads a column of `pg_class` for those of the relations that have a file.
async fn stored(transaction: &Transaction<'_>, relations: &[u32], column: &str) -> Result<Vec<u32>> {
    if relations.is_empty() {
        return Ok(Vec::new());
    }
    let query = format!("SELECT {column} FROM pg_class WHERE oid = ANY ($1) AND relkind IN ('i', 'S', 't')");
    let rows = transaction.query_typed(&query, &[(&relations, Type::OID_ARRAY)]).await?;
    Ok(rows.iter().map(|row| row.get(0)).collect())
}

/// Whether an error can mean that a library, or a function in it, is missing or unfit. Running out of disk
/// or memory (class 53) and being stopped (class 57) say nothing about an index.
fn lacks_code(state: &SqlState) -> bool {
    !matches!(state.code().get(..2), Some("53" | "57"))
}

/// Marks an index as not live. The planner opens every live index of a table, so one that it cannot open would fail
/// all queries there.
async fn hide_index(transaction: &Transaction<'_>, index: u32, why: &str) -> Result<()> {
    let hide = "UPDATE pg_index SET indislive = false, indisready = false, indisvalid = false
                WHERE indexrelid = $1 RETURNING indexrelid::regclass::text";
    let Some(hidden) = transaction.query_opt(hide, &[&index]).await? else {
        anyhow::bail!("cannot create the file of sequence {index}: {why}");
    };
    let list = "INSERT INTO pg_tailrace_hidden_index VALUES ($1, 'this node cannot open it: ' || $2)";
    transaction.execute(list, &[&index, &why]).await?;
    tracing::warn!("this node does without the index {}: {why}", hidden.get::<_, &str>(0));
    Ok(())
}
