//! Decides whether an object has drifted from what the operator wants.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::digest::digest;

/// Checks objects for drift. It remembers those that differ from what was applied only because the API server or a
/// webhook rewrote them, such as `0.5` to `500m`, since applying again would change nothing.
pub(crate) struct DriftCheck(Mutex<LruCache<String, ()>>);

impl Default for DriftCheck {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(NonZeroUsize::new(10_000).expect("it is not zero"))))
    }
}

impl DriftCheck {
    fn key(found: &Value, wanted: &Value) -> String {
        let metadata = &found["metadata"];
        let ours = |map: &str| -> Vec<_> {
            let keys = wanted["metadata"][map].as_object().into_iter().flatten();
            keys.map(|(key, _)| &metadata[map][key]).collect()
        };
        let parts = json!([
            wanted,
            metadata["uid"],
            metadata["ownerReferences"],
            ours("labels"),
            ours("annotations"),
            found["spec"],
            found["data"]
        ]);
        digest(&[parts.to_string().as_bytes()])
    }

    /// Whether applying `wanted` would leave `found` as it is.
    pub fn accepts(&self, found: &Value, wanted: &Value) -> bool {
        satisfies(found, wanted) || self.0.lock().get(&Self::key(found, wanted)).is_some()
    }

    /// Records that applying `wanted` resulted in `found`.
    pub fn remember(&self, found: &Value, wanted: &Value) {
        if !satisfies(found, wanted) {
            self.0.lock().put(Self::key(found, wanted), ());
        }
    }
}

/// Whether `found` matches `wanted`. Selectors and policy rules must be equal, since an addition changes their
/// meaning.
fn satisfies(found: &Value, wanted: &Value) -> bool {
    let is_exact = |field: &&str| found["spec"][*field] == wanted["spec"][*field];
    contains(found, wanted) && ["selector", "ingress"].iter().all(is_exact)
}

/// Whether `found` has all of `wanted`, beside the defaults and whatever others have added.
fn contains(found: &Value, wanted: &Value) -> bool {
    match (found, wanted) {
        (Value::Object(found), Value::Object(wanted)) => {
            wanted.iter().all(|(key, wanted)| found.get(key).is_some_and(|found| contains(found, wanted)))
        }
        // A list of objects is merged by key, so others may add to it. A list of values is all ours.
        (Value::Array(found), Value::Array(wanted)) if wanted.iter().any(Value::is_object) => {
            wanted.iter().all(|wanted| found.iter().any(|found| contains(found, wanted)))
        }
        _ => found == wanted,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn additions_are_not_drift_and_changes_are() {
        let wanted = json!({"containers": [{"name": "node", "args": ["serve"]}]});
        let has = |containers: Value| contains(&json!({"containers": containers, "default": 1}), &wanted);
        assert!(has(json!([{"name": "sidecar"}, {"name": "node", "args": ["serve"], "default": 1}])));
        assert!(!has(json!([{"name": "node", "args": ["serve", "--more"]}])));
        assert!(!has(json!([{"name": "node"}])));
        assert!(!has(json!([])));
    }
}
