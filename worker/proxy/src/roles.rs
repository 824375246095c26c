//! Looks a user's role up on the primary. That happens at each login, so a change counts at once.

use std::time::SystemTime;

use tailrace_client::{PgError, SqlSession};
use tokio_postgres::types::Type;

use crate::control::Control;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Role {
    pub secret: Option<String>,
    /// The password from the passwords file. Servers have other salts for it, so the keys of a client's login would not
    /// work there.
    pub password: Option<String>,
    /// The secret is not read from the primary, which may have another by now.
    pub is_secret_given: bool,
    pub valid_until: SystemTime,
    pub may_log_in: bool,
    pub may_connect: bool,
    /// When the primary last loaded `pg_hba.conf`, and the roles that this one is in. After a change to either it gets a
    /// new profile, whose first connection the primary judges.
    pub loaded_at: SystemTime,
    pub groups: Vec<String>,
    /// A digest of the settings from `ALTER ROLE` and `ALTER DATABASE`, which a server reads only when a connection
    /// starts.
    pub defaults_digest: String,
}

/// A `CONNECTION LIMIT`, and the processes on the primary that count against it.
pub(crate) struct Limit {
    pub most: usize,
    pub backends: Vec<i32>,
}

#[derive(Default)]
pub(crate) struct Limits {
    pub of_role: Option<Limit>,
    pub of_database: Option<Limit>,
}

/// Returns a FROM clause, with its condition, for the defaults of the role with this name. It needs `pg_catalog` as the
/// search path.
pub(crate) fn defaults_of(name: &str) -> String {
    format!(
        "pg_db_role_setting
         WHERE (setrole = 0 OR pg_get_userbyid(setrole) = {name})
           AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))"
    )
}

/// An expression for [`Role::defaults_digest`].
pub(crate) fn defaults_digest(name: &str) -> String {
    format!(
        "(SELECT encode(sha256(convert_to(
                    coalesce(string_agg(setconfig::text, '' ORDER BY setrole = 0, setdatabase = 0), ''),
                    getdatabaseencoding())), 'hex')
          FROM {})",
        defaults_of(name)
    )
}

pub(crate) async fn look_up(control: &Control, user: &str) -> Result<Option<(Role, Limits)>, PgError> {
    const CLIENTS: &str = "SELECT pid FROM pg_stat_get_activity(NULL)
                           WHERE coalesce(backend_type, 'client backend') IN ('client backend', 'walsender') AND";
    let question = async |session: &SqlSession| {
        let sql = format!(
            "SELECT rolpassword, least(greatest(coalesce(rolvaliduntil, 'infinity'), 'epoch'), '9999-01-01'),
                    rolcanlogin, datallowconn AND has_database_privilege(r.oid, d.oid, 'CONNECT'), {},
                    (WITH RECURSIVE groups (id) AS (
                         SELECT r.oid UNION SELECT roleid FROM pg_auth_members JOIN groups ON member = id)
                     SELECT array_agg(pg_get_userbyid(id)::text ORDER BY id) FROM groups),
                    rolconnlimit, CASE WHEN rolconnlimit >= 0 AND NOT rolsuper THEN ARRAY({CLIENTS} usesysid = r.oid) END,
                    datconnlimit, CASE WHEN datconnlimit >= 0 AND NOT rolsuper THEN ARRAY({CLIENTS} datid = d.oid) END,
                    pg_conf_load_time()
             FROM {} r, pg_database d WHERE rolname = $1::name AND datname = current_database()",
            defaults_digest("rolname"),
            session.access().await?.roles(),
        );
        let given = session.passwords().await?.remove(user);
        let rows = session.query_typed(&sql, &[(&user, Type::TEXT)]).await?;
        let role = rows.first().map(|row| {
            let limit = |column: usize| {
                let (most, backends): (i32, Option<_>) = (row.try_get(column)?, row.try_get(column + 1)?);
                Ok::<_, tokio_postgres::Error>(
                    backends.map(|backends| Limit { most: most as usize, backends }),
                )
            };
            let role = Role {
                secret: given.as_ref().map(|given| given.hash().to_owned()).or(row.try_get(0)?),
                password: given.as_ref().and_then(|given| given.plain()).map(str::to_owned),
                is_secret_given: given.is_some(),
                valid_until: row.try_get(1)?,
                may_log_in: row.try_get(2)?,
                may_connect: row.try_get(3)?,
                defaults_digest: row.try_get(4)?,
                groups: row.try_get(5)?,
                loaded_at: row.try_get(10)?,
            };
            Ok::<_, tokio_postgres::Error>((role, Limits { of_role: limit(6)?, of_database: limit(8)? }))
        });
        role.transpose()
    };
    control.ask(question).await
}
