//! Finds what a few commands wrote to the catalog, by index, starting from the relations that they name.
//!
//! The trigger names relations only for commands that write nothing but those relations, what depends on them
//! (before or after the command), and the relations that a changed row refers to, such as an index's table or a
//! foreign key's target. The walk compares all rows of all those objects with the known ones. So it also takes in
//! whole whatever else has happened to them without a DDL message, such as `REINDEX CONCURRENTLY` before 17.
//!
//! The walk gives up at an object that it cannot account for. What it has learned by then is true of its snapshot, so a
//! full scan in the same snapshot can finish the job.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use futures::future::try_join3;
use tokio_postgres::{Client, Error, Statement};

use super::{
    omitted::{Address, Omitted},
    rows::Changes,
    tracked::TrackedCatalog,
};

/// The most objects that a walk looks up. For more, a full scan is about as quick.
pub const MAX_SCOPE: usize = 1000;

/// The plan is made once in a session, perhaps while the catalogs are small, and must not scan them later.
const BY_INDEX: &str = "SET LOCAL plan_cache_mode = force_generic_plan; SET LOCAL enable_seqscan = off";
const AS_USUAL: &str = "SET LOCAL plan_cache_mode TO DEFAULT; SET LOCAL enable_seqscan TO DEFAULT";

/// Adds what it finds to `changes`. Returns false if a full scan must find the rest.
pub(super) async fn walk(
    client: &Client,
    lookup: &Statement,
    catalogs: &mut BTreeMap<&'static str, TrackedCatalog>,
    omitted: &Omitted,
    relations: &BTreeSet<u32>,
    changes: &mut Changes,
) -> Result<bool, Error> {
    let mut scope = HashSet::new();
    let mut wanted = Vec::from_iter(relations.iter().copied().map(Address::relation));
    loop {
        let mut objects = Vec::new();
        while let Some(object) = wanted.pop() {
            if scope.insert(object) {
                objects.push(object);
                wanted.extend(catalogs["pg_depend"].dependents(object));
            }
            if scope.len() > MAX_SCOPE {
                return Ok(false);
            }
        }
        if objects.is_empty() {
            break;
        }
        let addresses = Vec::from_iter(objects.iter().map(|object| object.0));
        let (_, answers, _) = try_join3(
            client.batch_execute(BY_INDEX),
            client.query(lookup, &[&addresses]),
            client.batch_execute(AS_USUAL),
        )
        .await?;
        let objects = &objects;
        let compared =
            changes.gather(catalogs, &answers, |catalog, row| catalog.compare(client, objects, row));
        // A new row in the place of another object's: that one has changed too, and no DDL message said so.
        if !compared.await? || changes.deleted().any(|row| !scope.contains(&row.subject)) {
            return Ok(false);
        }
        for row in changes.written().chain(changes.deleted()) {
            wanted.push(row.subject);
            wanted.extend(row.related.filter(|object| object.is_relation()));
        }
    }
    // An unknown object may be a temporary one.
    let is_known = |object| catalogs.values().any(|catalog| catalog.knows(object));
    let mut referenced = changes.written().chain(changes.deleted()).filter_map(|row| row.related);
    Ok(referenced
        .all(|object| !omitted.hidden.contains(&object) && (scope.contains(&object) || is_known(object))))
}
