//! What the primary says of a user. It is asked at each login, so a change counts at once.

use std::time::SystemTime;

use tailrace_source::{Session, SourceError};
use tokio_postgres::types::Type;

use crate::control::Control;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Role {
    pub(super) secret: Option<String>,
    /// From the passwords file. Servers have other salts for it, so the keys of a client's login would not do.
    pub(super) password: Option<String>,
    pub(super) valid_until: SystemTime,
    pub(super) may_log_in: bool,
    pub(super) may_connect: bool,
    /// Of `ALTER ROLE` and `ALTER DATABASE`, whose settings a server reads only when a connection starts.
    pub defaults_digest: String,
}

/// An expression for [`Role::defaults_digest`], of the role with this name. It needs `pg_catalog` as the search path.
pub(crate) fn defaults_digest(name: &str) -> String {
    format!(
        "(SELECT encode(sha256(convert_to(
                    coalesce(string_agg(setconfig::text, '' ORDER BY setrole = 0, setdatabase = 0), ''),
                    getdatabaseencoding())), 'hex')
          FROM pg_db_role_setting
          WHERE (setrole = 0 OR pg_get_userbyid(setrole) = {name})
            AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database())))"
    )
}

pub(super) async fn look_up(control: &Control, user: &str) -> Result<Option<Role>, SourceError> {
    let question = async |session: &Session| {
        let sql = format!(
            "SELECT rolpassword, least(greatest(coalesce(rolvaliduntil, 'infinity'), 'epoch'), '9999-01-01'),
                    rolcanlogin, has_database_privilege(oid, current_database(), 'CONNECT'), {}
             FROM {} r WHERE rolname = $1::name",
            defaults_digest("rolname"),
            session.access().await?.roles(),
        );
        let given = session.passwords().await?.remove(user);
        let rows = session.query_typed(&sql, &[(&user, Type::TEXT)]).await?;
        let role = rows.first().map(|row| {
            Ok::<_, tokio_postgres::Error>(Role {
                secret: given.as_ref().map(|given| given.hash().to_owned()).or(row.try_get(0)?),
                password: given.as_ref().and_then(|given| given.plain()).map(str::to_owned),
                valid_until: row.try_get(1)?,
                may_log_in: row.try_get(2)?,
                may_connect: row.try_get(3)?,
                defaults_digest: row.try_get(4)?,
            })
        });
        role.transpose()
    };
    control.ask(question).await
}
