//! Which of our objects a database has, and whether they are really ours.

use tailrace_client::{ErrorKind, OWN_OBJECTS, PgError, Result};

use super::{COMMENT_PREFIX, FORMAT, TRIGGER_NAMES, label};
use crate::Session;

/// Holds for the row `p` of our publication unless someone has altered it.
const PUBLISHES_ALL: &str = "pubname = 'tailrace' AND pubinsert AND pubupdate AND pubdelete AND pubtruncate
    AND NOT pubviaroot AND coalesce(to_jsonb(p) ->> 'pubgencols', 's') = 's'";

/// A query for the transactions that last wrote the triggers and the publication. It gives NULL unless they are
/// all as we made them, and any repair is complete.
pub(crate) fn writers() -> String {
    format!(
        "SELECT CASE WHEN count(*) = 4 THEN string_agg(writer, ' ' ORDER BY name) END FROM (
             SELECT evtname, xmin::text FROM pg_event_trigger
             WHERE evtname IN ('tailrace_ddl', 'tailrace_drop', 'tailrace_rewrite') AND evtenabled = 'A'
               AND (evtname <> 'tailrace_ddl' OR obj_description(oid, 'pg_event_trigger') IS NOT NULL)
             UNION ALL SELECT pubname, xmin::text FROM pg_publication p WHERE {PUBLISHES_ALL}) watcher (name, writer)"
    )
}

/// A query for one row, of what exists. The triggers count only if all four are enabled always, with what they need
/// and a key that is newer than they are.
pub(super) fn query() -> String {
    let label = label();
    format!(
        "SELECT count(ours) > 0 AS schema,
                EXISTS (SELECT FROM pg_proc WHERE proname = 'detach' AND pronamespace = min(ours)) AS procedure,
                (SELECT count(*) = 4 AND count(obj_description(oid, 'pg_event_trigger')) > 0
                 FROM pg_event_trigger WHERE evtname = ANY ({TRIGGER_NAMES}) AND evtenabled = 'A') AND (
                 SELECT count(*) = 6 FROM pg_class
                 WHERE relname IN ('secret', 'signing_key', 'scratch', 'choices', 'saved_choices', 'exclusions')
                   AND relispopulated AND relnamespace = min(ours)) AS triggers,
                EXISTS (SELECT FROM ({OWN_OBJECTS}) o WHERE NOT starts_with(comment, '{label}')) AS earlier_format,
                EXISTS (SELECT FROM pg_publication WHERE pubname = 'tailrace') AS publication,
                EXISTS (SELECT FROM pg_publication p WHERE pubname = 'tailrace' AND NOT ({PUBLISHES_ALL}))
                    AS altered_publication
         FROM (SELECT oid FROM pg_namespace WHERE nspname = 'tailrace') n (ours)"
    )
}

pub(crate) struct Installed {
    /// What is not as it should be.
    pub faults: Vec<&'static str>,
    /// Whether this session's role can repair that.
    pub may_install: bool,
}

impl Installed {
    /// Reads which of our objects are installed. Fails if an object has our name and is not ours.
    pub async fn read(session: &Session) -> Result<Self> {
        let query =
            format!("SELECT *, current_setting('is_superuser')::bool AS superuser FROM ({}) i", query());
        let found = session.query_typed_one(&query, &[]).await?;
        let mut may_install = found.try_get("superuser")?;
        for object in session.query_typed(OWN_OBJECTS, &[]).await? {
            recognize(object.try_get("kind")?, object.try_get("comment")?)?;
            may_install |= object.try_get::<_, bool>("may_change")?;
        }
        if found.try_get("earlier_format")? {
            let faults =
                vec!["Tailrace's objects on the primary are an earlier version's, and have to be converted"];
            return Ok(Self { faults, may_install });
        }
        let mut faults = Vec::new();
        for (column, wanted, fault) in [
            ("schema", true, "the schema tailrace is missing"),
            ("procedure", true, "the procedure tailrace.detach is missing"),
            ("triggers", true, "Tailrace's event triggers are missing or disabled"),
            ("publication", true, "the publication tailrace is missing"),
            ("altered_publication", false, "the publication tailrace has been altered"),
        ] {
            faults.extend((found.try_get::<_, bool>(column)? != wanted).then_some(fault));
        }
        Ok(Self { faults, may_install })
    }

    /// Fails if there is a fault that this session's role cannot repair.
    pub fn usable(&self) -> Result<()> {
        if self.may_install || self.faults.is_empty() {
            return Ok(());
        }
        Err(PgError::new(ErrorKind::Privileges, self.faults.join(", and ")))
    }
}

fn recognize(kind: &str, comment: Option<&str>) -> Result<()> {
    let format = comment.and_then(|text| text.strip_prefix(COMMENT_PREFIX)?.split('.').next()?.parse().ok());
    match format {
        Some(1..=FORMAT) => Ok(()),
        Some(other) => Err(PgError::new(
            ErrorKind::OtherFormat,
            format!("the {kind} tailrace on the primary has format {other}, and this version reads {FORMAT}"),
        )),
        None => Err(PgError::new(
            ErrorKind::NameTaken,
            format!("the database has a {kind} named tailrace that Tailrace did not make"),
        )),
    }
}
