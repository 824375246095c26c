//! What a column's type means for its stored values, at any depth of nesting.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use sha2::{Digest, Sha256};
use tokio_postgres::{Client, Error, types::Type};

/// The types in `$1` and all that they nest.
///
/// An enum is stamped with the `xmin` of its labels, so that a rename and its reversal is seen. A composite
/// needs none: a field cannot change its type while a table stores it, and a dropped one leaves its row.
const QUERY: &str = "
    WITH RECURSIVE found (oid, sends, receives, base, parts, stamp) AS (
        SELECT 0::oid, false, false, 0::oid, $1::oid[], ''
      UNION
        SELECT t.* FROM found, unnest(parts) part, LATERAL (
            SELECT t.oid, typsend <> 0, typreceive <> 0, typbasetype,
                array_remove(ARRAY[typbasetype, typelem], 0) || CASE typtype
                    WHEN 'c' THEN ARRAY(SELECT atttypid FROM pg_attribute
                                        WHERE attrelid = typrelid AND attnum > 0 AND NOT attisdropped ORDER BY attnum)
                    WHEN 'r' THEN ARRAY(SELECT rngsubtype FROM pg_range WHERE rngtypid = t.oid)
                    WHEN 'm' THEN ARRAY(SELECT rngtypid FROM pg_range WHERE rngmultitypid = t.oid) END,
                coalesce(CASE typtype
                    WHEN 'c' THEN (SELECT array_agg(atttypid ORDER BY attnum)::text FROM pg_attribute
                                   WHERE attrelid = typrelid AND attnum > 0)
                    WHEN 'e' THEN (SELECT array_agg((e.oid, enumlabel, e.xmin)::text ORDER BY e.oid)::text
                                   FROM pg_enum e WHERE enumtypid = t.oid) END, '') COLLATE \"default\"
            FROM pg_type t WHERE t.oid = part OFFSET 0) t)
    TABLE found";

/// For each type that prints an OID as a name, a query for the names that it could print.
const NAMES: &[(Type, &str)] = &[
    (Type::ACLITEM, ROLES),
    (Type::REGROLE, ROLES),
    (Type::REGNAMESPACE, "SELECT oid, nspname::text, oid FROM pg_namespace"),
    (Type::REGCLASS, "SELECT oid, relname::text, relnamespace FROM pg_class"),
    (Type::REGTYPE, TYPES),
    (Type::REGPROC, FUNCTIONS),
    (Type::REGPROCEDURE, FUNCTIONS),
    (Type::REGPROCEDURE, TYPES),
    (Type::REGOPER, OPERATORS),
    (Type::REGOPERATOR, OPERATORS),
    (Type::REGOPERATOR, TYPES),
    (Type::REGCOLLATION, "SELECT oid, collname::text, collnamespace FROM pg_collation"),
    (Type::REGCONFIG, "SELECT oid, cfgname::text, cfgnamespace FROM pg_ts_config"),
    (Type::REGDICTIONARY, "SELECT oid, dictname::text, dictnamespace FROM pg_ts_dict"),
];
const ROLES: &str = "SELECT oid, rolname::text, 'pg_catalog'::regnamespace::oid FROM pg_authid";
const TYPES: &str = "SELECT oid, typname::text, typnamespace FROM pg_type";
const FUNCTIONS: &str = "SELECT oid, proname::text, pronamespace FROM pg_proc";
const OPERATORS: &str = "SELECT oid, oprname::text, oprnamespace FROM pg_operator";

struct TypeRow {
    sends: bool,
    receives: bool,
    /// What a domain is over, or else 0.
    base: u32,
    /// The types whose values are directly inside this one's.
    parts: Vec<u32>,
    stamp: String,
}

#[derive(Default)]
pub(super) struct TypeFacts {
    /// The type with domains taken off.
    pub base: u32,
    /// Whether a binary stream would try to send it in binary.
    pub sends: bool,
    /// Whether it and all that it nests has a binary form.
    pub is_binary: bool,
    /// Changes with the labels and fields that it nests.
    pub stamp: Vec<u8>,
    /// The queries for the names that its text could hold.
    pub names: BTreeSet<&'static str>,
}

pub(super) struct Types {
    rows: HashMap<u32, TypeRow>,
    facts: HashMap<u32, Arc<TypeFacts>>,
}

impl Types {
    pub async fn read(client: &Client, oids: &[u32]) -> Result<Self, Error> {
        let rows = client.query_typed(QUERY, &[(&oids, Type::OID_ARRAY)]).await?;
        let rows = rows.iter().map(|row| {
            let (sends, receives, base) = (row.get(1), row.get(2), row.get(3));
            (row.get(0), TypeRow { sends, receives, base, parts: row.get(4), stamp: row.get(5) })
        });
        Ok(Self { rows: rows.collect(), facts: HashMap::new() })
    }

    /// PostgreSQL lets no type nest itself, so this ends.
    pub fn facts(&mut self, oid: u32) -> Arc<TypeFacts> {
        let Some(row) = self.rows.remove(&oid) else {
            return self.facts.get(&oid).cloned().unwrap_or_default();
        };
        let parts: Vec<_> = row.parts.iter().map(|&part| self.facts(part)).collect();
        let mut stamp = Sha256::new_with_prefix(&row.stamp);
        parts.iter().for_each(|part| stamp.update(&part.stamp));
        let own_names = NAMES.iter().filter(|(printing, _)| printing.oid() == oid).map(|(_, query)| *query);
        let facts = Arc::new(TypeFacts {
            base: if row.base == 0 { oid } else { self.facts(row.base).base },
            sends: row.sends,
            is_binary: row.sends && row.receives && parts.iter().all(|part| part.is_binary),
            stamp: stamp.finalize().to_vec(),
            names: parts.iter().flat_map(|part| part.names.iter().copied()).chain(own_names).collect(),
        });
        self.facts.insert(oid, facts.clone());
        facts
    }
}

/// Changes with the qualified names that one of [`TypeFacts::names`] gives.
pub(super) async fn names_stamp(client: &Client, names: &str) -> Result<String, Error> {
    let query = format!(
        "SELECT coalesce(sum(hashtextextended((named.oid, nspname, name)::text, 0)), 0)::text
         FROM ({names}) named (oid, name, namespace) JOIN pg_namespace n ON n.oid = namespace
         WHERE nspname !~ '^pg_(toast|temp_)'"
    );
    client.query_one(&query, &[]).await?.try_get(0)
}
