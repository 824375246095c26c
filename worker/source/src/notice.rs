//! Our logical messages: markers, and the event triggers' word that the schema changed.

use serde::Deserialize;
use tailrace_model::TableId;

use crate::NAME;

pub(crate) const EMIT_MARKER: &str =
    r#"SELECT pg_logical_emit_message(true, 'tailrace', '{"v":1,"marker":true}'::text)"#;

/// DDL ran in the transaction that carries this, so compare catalogs. One statement may send several.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SchemaNotice {
    /// Tables and materialized views whose rows changed without row events.
    pub rewritten: Vec<TableId>,
}

impl SchemaNotice {
    /// `None` for markers and for other programs' messages.
    pub fn parse(prefix: &[u8], content: &[u8]) -> Option<Self> {
        #[derive(Deserialize)]
        struct Payload {
            v: u32,
            rewritten: Vec<TableId>,
        }
        if prefix != NAME.as_bytes() {
            return None;
        }
        let payload: Payload = serde_json::from_slice(content).ok()?;
        (payload.v == 1).then_some(Self { rewritten: payload.rewritten })
    }
}
