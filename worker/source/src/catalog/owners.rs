//! Tracks who owns what, so that `REASSIGN OWNED` can be detected without searching a role's objects and grants.

use std::collections::{BTreeMap, BTreeSet};

use tailrace_model::Delta;

/// `pg_default_acl` and `pg_user_mapping`, whose rows stay with their role.
const NEVER_REASSIGNED: [u32; 2] = [826, 1418];

/// One of a role's objects. `REASSIGN OWNED` takes all that the role has, so one is enough to show it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Witness {
    pub(crate) role: u32,
    pub(crate) class: u32,
    pub(crate) object: u32,
}

/// By role, the OID and the catalog of each object in this database.
#[derive(Default)]
pub(super) struct Owners(BTreeMap<u32, BTreeSet<(u32, u32)>>);

impl Owners {
    pub fn update(&mut self, entries: &Delta<String, Vec<u8>>, is_complete: bool) {
        if is_complete {
            self.0.clear();
        }
        for (key, entry) in entries.range("pg_shdepend/".to_owned().."pg_shdepend0".to_owned()) {
            let Some(Witness { role, class, object }) = ownership(key) else { continue };
            let owned = self.0.entry(role).or_default();
            if entry.is_some() {
                owned.insert((object, class));
            } else {
                owned.remove(&(object, class));
            }
        }
        self.0.retain(|_, owned| !owned.is_empty());
    }

    /// Each role's oldest object, which is the least likely to be dropped.
    pub fn witnesses(&self) -> Vec<Witness> {
        let oldest = self.0.iter().filter_map(|(&role, owned)| Some((role, *owned.first()?)));
        oldest.map(|(role, (object, class))| Witness { role, class, object }).collect()
    }
}

fn ownership(key: &str) -> Option<Witness> {
    let [_, database, class, object, _, role, kind] = Vec::from_iter(key.split('/')).try_into().ok()?;
    let witness =
        Witness { role: role.parse().ok()?, class: class.parse().ok()?, object: object.parse().ok()? };
    (database != "0" && kind == "o" && !NEVER_REASSIGNED.contains(&witness.class)).then_some(witness)
}
