//! The objects that are not mirrored to nodes: other databases, TOAST relations without options, and whatever is in a
//! temporary schema or in ours, with its parts and the views and functions built on it.
//!
//! A table or a policy that merely uses such an object stays, and fails on a node. Leaving it out would
//! hide rows from its parent, or show rows that it guards.

use std::collections::HashSet;

use tailrace_model::mirror::object_address;
use tokio_postgres::{Client, Error};

/// An object, as [`object_address`] gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Address(pub i64);

impl Address {
    const fn new(catalog: u32, oid: u32) -> Self {
        Self((catalog as i64) << 32 | oid as i64)
    }

    pub const fn relation(oid: u32) -> Self {
        Self::new(1259, oid)
    }

    pub const fn of_type(oid: u32) -> Self {
        Self::new(1247, oid)
    }

    pub const fn namespace(oid: u32) -> Self {
        Self::new(2615, oid)
    }

    pub const fn is_relation(self) -> bool {
        self.0 == Self::relation(self.oid()).0
    }

    pub const fn oid(self) -> u32 {
        self.0 as u32
    }
}

#[derive(Default)]
pub(super) struct Omitted {
    /// All but the TOAST relations. It follows from `pg_namespace`, `pg_database` and the rows of `pg_depend`
    /// that refer to its members.
    pub hidden: HashSet<Address>,
    pub toast: HashSet<Address>,
}

impl Omitted {
    pub async fn read(client: &Client) -> Result<Self, Error> {
        Ok(Self { hidden: hidden(client).await?, toast: toast(client, None).await? })
    }

    pub fn contains(&self, object: Address) -> bool {
        self.hidden.contains(&object) || self.toast.contains(&object)
    }

    pub fn all(&self) -> Vec<i64> {
        self.hidden.iter().chain(&self.toast).map(|address| address.0).collect()
    }
}

/// Returns the TOAST tables that have no options, and their indexes, among these relations or among all.
pub(super) async fn toast(client: &Client, among: Option<&[u32]>) -> Result<HashSet<Address>, Error> {
    let list = |oids: &[u32]| Vec::from_iter(oids.iter().map(u32::to_string)).join(",");
    let query = format!(
        "SELECT {} FROM pg_class c WHERE relnamespace = 'pg_toast'::regnamespace AND oid >= 12000 {}
           AND (SELECT reloptions FROM pg_class
                WHERE oid = coalesce((SELECT indrelid FROM pg_index WHERE indexrelid = c.oid), c.oid)) IS NULL",
        object_address("tableoid", "oid"),
        among.map(|oids| format!("AND oid = ANY ('{{{}}}')", list(oids))).unwrap_or_default()
    );
    addresses(client, &query).await
}

pub(super) async fn hidden(client: &Client) -> Result<HashSet<Address>, Error> {
    let query = format!(
        "WITH RECURSIVE hidden (class, object) AS (
             SELECT tableoid, oid FROM pg_namespace WHERE nspname ~ '^(tailrace|pg_(toast_)?temp_[0-9]+)$'
           UNION
             SELECT CASE WHEN view.oid IS NULL THEN classid ELSE view.tableoid END, coalesce(view.oid, objid)
             FROM hidden
             CROSS JOIN LATERAL (SELECT * FROM pg_depend WHERE (refclassid, refobjid) = (class, object) OFFSET 0) d
             LEFT JOIN LATERAL (
                 SELECT v.tableoid, v.oid FROM pg_rewrite r JOIN pg_class v ON v.oid = ev_class
                 WHERE (r.tableoid, r.oid) = (classid, objid) AND rulename = '_RETURN' AND relkind = 'v'
                   AND deptype = 'n' AND v.oid <> object LIMIT 1) view ON true
             WHERE deptype <> 'n' OR refclassid = 'pg_namespace'::regclass OR classid = 'pg_proc'::regclass
                OR view.oid IS NOT NULL)
         SELECT {} FROM hidden
         UNION ALL SELECT {} FROM pg_database WHERE datname <> current_database()",
        object_address("class", "object"),
        object_address("tableoid", "oid"),
    );
    addresses(client, &query).await
}

async fn addresses(client: &Client, query: &str) -> Result<HashSet<Address>, Error> {
    let all: Vec<i64> = client.query_typed_one(&format!("SELECT ARRAY({query})"), &[]).await?.try_get(0)?;
    Ok(all.into_iter().map(Address).collect())
}
