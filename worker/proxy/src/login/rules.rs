//! Applies the primary's `pg_hba.conf` to a client's own address, as nodes do. The primary sees only the proxy's.

use std::net::IpAddr;

use tailrace_client::{PgError, SqlSession};
use tailrace_model::login_rules::{Attempt, Clients, Verdict};
use tokio::net::lookup_host;
use tokio_postgres::types::Type;

use super::handshake::Handshake;
use crate::{control::Control, roles::Role, shared::Proxy, wire::Report};

/// From 16 on, a name that begins with a slash is a regular expression.
const MATCHING: &str = "
    SELECT ARRAY(SELECT name FROM unnest($1) name
                 WHERE current_setting('server_version_num')::int >= 160000 AND $2 ~ substr(name, 2))";

pub(super) async fn check(
    proxy: &Proxy,
    client: &Handshake,
    address: IpAddr,
    user: &str,
    role: &Role,
) -> Result<(), Report> {
    let unreachable =
        |_| Report::new("57P03", "the proxy cannot read the primary's pg_hba.conf").hint("Try again.");
    let found = proxy.rules.in_force(&proxy.catalog, role.loaded_at).await.map_err(unreachable)?;
    let Some(mut rules) = found else { return Ok(()) };
    let (mut databases, mut users) =
        (vec!["all".to_owned(), proxy.database.clone()], vec!["all".to_owned(), user.into()]);
    users.extend(role.groups.iter().map(|group| format!("+{group}")));
    databases.extend((user == proxy.database).then(|| "sameuser".into()));
    if role.groups.contains(&proxy.database) {
        databases.extend(["samerole".into(), "samegroup".into()]);
    }
    let (of_databases, of_users) =
        (rules.rules.iter().flat_map(|it| &it.databases), rules.rules.iter().flat_map(|it| &it.users));
    databases.extend(matching(&proxy.catalog, of_databases, &proxy.database).await.map_err(unreachable)?);
    users.extend(matching(&proxy.catalog, of_users, user).await.map_err(unreachable)?);
    for rule in &mut rules.rules {
        if let Clients::HostName(name) = &rule.clients
            && let Ok(mut found) = lookup_host((name.clone(), 0)).await
            && found.any(|it| it.ip() == address.to_canonical())
        {
            rule.clients = Clients::All;
        }
    }
    let is_md5 = role.secret.as_ref().is_some_and(|secret| secret.starts_with("md5"));
    match rules.judge(&Attempt {
        address,
        is_encrypted: client.is_encrypted,
        databases: &databases,
        users: &users,
    }) {
        Verdict::Password => Ok(()),
        Verdict::Scram if !is_md5 => Ok(()),
        _ => {
            let encryption = if client.is_encrypted { "with" } else { "without" };
            let message = format!(
                "the primary's pg_hba.conf does not admit user \"{user}\" from {address} {encryption} TLS"
            );
            Err(Report::new("28000", message).hint(match rules.doubt {
                Some(_) => "The file differs from the rules in force. Correct it, and run SELECT pg_reload_conf() on the primary.",
                None => "Admit the client's address there by a password, as well as the proxy's.",
            }))
        }
    }
}

async fn matching<'a>(
    control: &Control,
    names: impl Iterator<Item = &'a String>,
    subject: &str,
) -> Result<Vec<String>, PgError> {
    let patterns = Vec::from_iter(names.filter(|name| name.starts_with('/')));
    if patterns.is_empty() {
        return Ok(Vec::new());
    }
    let question = async |session: &SqlSession| {
        session
            .query_typed_one(MATCHING, &[(&patterns, Type::TEXT_ARRAY), (&subject, Type::TEXT)])
            .await?
            .try_get(0)
    };
    control.ask(question).await
}
