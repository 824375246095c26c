//! The logical messages in which the event triggers announce schema changes.
//!
//! Any role can emit a message under our prefix, so a DDL message counts only if it is signed. The signature covers the
//! transaction's id, so a message that was seen in the WAL cannot be replayed in another transaction.

use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use tailrace_client::NAME;
use tailrace_model::{Column, Encoding, TableId, TypeForm, TypeSupport, WireFormat};

/// The secret with which the triggers sign. It changes when they may have missed something.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SigningKey {
    #[serde(with = "hex")]
    pub(crate) secret: Vec<u8>,
    /// The transactions that last wrote the triggers and the publication, so that even a change that was
    /// undone makes this another key.
    #[serde(rename = "watchers")]
    pub(crate) writers: String,
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SigningKey(..)")
    }
}

/// Announces that DDL ran in the transaction that carries it. One statement may send several.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default)]
pub struct DdlMessage {
    /// The subtransaction that sent it. The message is void if that aborts.
    pub subtransaction: u32,
    /// Tables and materialized views whose rows changed without row events.
    pub rewritten: Vec<TableId>,
    /// The tables in `rewritten` only entered or left the publication.
    pub is_listing: bool,
    /// The names of the tables that the command may have created, renamed or moved.
    pub names: Vec<TableName>,
    pub shapes: Vec<TableShape>,
    /// The enums and composites that the command may have changed, as it left them.
    pub types: Vec<(u32, TypeForm)>,
    /// The relations from which all that the command wrote to the catalog can be found, if the trigger knows.
    pub scope: Option<Vec<u32>>,
    /// The trigger failed, so `shapes` and `types` may lack something.
    pub lost_track: bool,
}

/// A name that a table has had.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableName {
    pub table: TableId,
    pub schema: String,
    pub name: String,
}

/// What a transaction has done to a table's columns so far. Columns that it does not mention are as they were.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableShape {
    pub table: TableId,
    /// The columns, in the order of their numbers, including those that were added.
    pub columns: Vec<ShapeColumn>,
    pub dropped: Vec<i16>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShapeColumn {
    pub number: i16,
    name: String,
    type_oid: u32,
    base_type: u32,
    is_enum: bool,
    sends: bool,
    nullable: bool,
    generated: bool,
    missing: Option<MissingValue>,
}

/// A column's value in rows that are older than it. It comes in both forms, since the trigger cannot know which a
/// replica stores.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct MissingValue {
    /// Both are in hexadecimal. None if the type, or one that it nests, has no binary form.
    #[serde(rename = "sent")]
    binary: Option<String>,
    #[serde(rename = "printed")]
    text: Option<String>,
}

impl DdlMessage {
    /// Parses and authenticates a message. Returns `None` for markers, for other programs' messages, and for all that
    /// was not signed with this key in this transaction.
    pub fn parse(prefix: &[u8], content: &[u8], key: &SigningKey, top_level_xid: u32) -> Option<Self> {
        let (signature, ddl_message) = split(prefix, content)?;
        let mut mac = Hmac::<Sha256>::new_from_slice(&key.secret).ok()?;
        mac.update(format!("{top_level_xid}:").as_bytes());
        mac.update(ddl_message);
        mac.verify_slice(&hex::decode(signature).ok()?).ok()?;
        let unreadable = |_| Self { subtransaction: top_level_xid, lost_track: true, ..Self::default() };
        Some(serde_json::from_slice(ddl_message).unwrap_or_else(unreadable))
    }

    /// Returns the subtransaction that a message names, without checking its signature.
    pub(crate) fn claimed_subtransaction(prefix: &[u8], content: &[u8]) -> Option<u32> {
        Some(serde_json::from_slice::<Self>(split(prefix, content)?.1).ok()?.subtransaction)
    }
}

/// Splits a logical message into its signature and the signed JSON.
fn split<'a>(prefix: &[u8], content: &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let (signature, rest) = content.strip_prefix(br#"{"v":1,"signature":""#)?.split_at_checked(64)?;
    let ddl_message = rest.strip_prefix(br#"","notice":"#)?.strip_suffix(b"}")?;
    (prefix == NAME.as_bytes()).then_some((signature, ddl_message))
}

impl ShapeColumn {
    /// Converts it to a stored column. Returns `None` if the trigger could not give its missing value in the form that
    /// `format` needs.
    pub fn to_column(&self, format: WireFormat) -> Option<Column> {
        // How any other type's text converts is known only from the catalog.
        let converts = self.is_enum || TypeSupport::of(self.base_type).scalar.is_some();
        let encoding = Encoding::of(self.base_type, self.sends && (format == WireFormat::Binary || converts));
        let missing = match &self.missing {
            None => None,
            Some(value) if encoding == Encoding::Text => Some(hex::decode(value.text.as_ref()?).ok()?),
            Some(value) => Some(hex::decode(value.binary.as_ref()?).ok()?),
        };
        Some(Column {
            number: self.number,
            name: self.name.clone(),
            type_oid: self.type_oid,
            base_type: self.base_type,
            is_enum: self.is_enum,
            encoding,
            nullable: self.nullable,
            generated: self.generated,
            missing,
            ..Column::default()
        })
    }
}
