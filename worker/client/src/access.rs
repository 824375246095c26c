//! What a session can read of the primary. A managed service hides some catalogs even from its administrator.

use tokio_postgres::{Client, Error, error::SqlState};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    pub major: u32,
    pub is_utf8: bool,
    pub password_hashes: bool,
    pub statistics: bool,
}

/// `pg_authid` without its passwords. A row's address and writer are made up, to change when the row does.
const ROLES_WITHOUT_PASSWORDS: &str = "(
    SELECT oid, rolname, rolsuper, rolinherit, rolcreaterole, rolcreatedb, rolcanlogin, rolreplication, rolbypassrls,
           rolconnlimit, NULL::text AS rolpassword, rolvaliduntil,
           format('(%s,1)', oid)::tid AS ctid, hashtext(r::text)::oid::text::xid AS xmin
    FROM pg_roles r)";

impl Access {
    /// Asks the primary what this role may read. Call it outside a transaction.
    pub(crate) async fn read(client: &Client) -> Result<Self, Error> {
        const QUERY: &str = "
            SELECT (current_setting('server_version_num')::int / 10000)::oid,
                   has_table_privilege('pg_authid', 'SELECT'), has_table_privilege('pg_statistic', 'SELECT'),
                   getdatabaseencoding() = 'UTF8'";
        let granted = client.query_typed_one(QUERY, &[]).await?;
        Ok(Self {
            major: granted.try_get(0)?,
            is_utf8: granted.try_get(3)?,
            password_hashes: granted.try_get(1)? && can_read(client, "pg_authid").await?,
            statistics: granted.try_get(2)? && can_read(client, "pg_statistic").await?,
        })
    }

    /// Returns the relation to select from in place of `pg_authid`.
    pub fn roles(self) -> &'static str {
        if self.password_hashes { "pg_authid" } else { ROLES_WITHOUT_PASSWORDS }
    }
}

/// Tries to read a catalog, since a managed service may refuse what the privileges allow.
async fn can_read(client: &Client, catalog: &str) -> Result<bool, Error> {
    match client.batch_execute(&format!("SELECT FROM {catalog} c WHERE c IS NULL LIMIT 0")).await {
        Err(error) if error.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE) => Ok(false),
        outcome => outcome.map(|()| true),
    }
}
