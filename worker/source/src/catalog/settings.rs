//! The server's defaults for the settings that affect answers.
//!
//! No view lists a custom variable, or a setting of an extension that is not loaded. So names are gathered from
//! the configuration files, the postmaster's arguments and the text of the catalog. A session is then asked for each
//! value, so it is the one in force, however the server got it. A node is told which names remain unknown, and refuses
//! to read them.
//!
//! Why no secret spreads. On a node every role can read such a variable, so the values are read as a role that has
//! no right to settings. One that our own role, the database or the connection has overridden is never taken from
//! the session.

use std::collections::{BTreeMap, BTreeSet};

use tailrace_client::{ServerFile, is_unreadable};
use tailrace_model::{
    Delta,
    mirror::{ALL_BUT, MIRRORED_SETTINGS, UNKNOWN_SETTINGS},
};
use tokio_postgres::{Error, SimpleQueryMessage, SimpleQueryRow};

use crate::session::{ServerSettings, Session};

/// The sources of a setting that hold for every session.
const SERVER_WIDE: &[&str] =
    &["default", "environment variable", "configuration file", "command line", "override"];

/// Settings of common extensions that change answers. They are asked for even if nothing names them.
const WELL_KNOWN: &[&str] = &[
    "hnsw.ef_search",
    "isn.weak",
    "ivfflat.probes",
    "pg_trgm.similarity_threshold",
    "pg_trgm.strict_word_similarity_threshold",
    "pg_trgm.word_similarity_threshold",
    "plpgsql.check_asserts",
    "plpgsql.extra_errors",
    "plpgsql.variable_conflict",
];

/// A query for the `name=value` pairs that a new session of ours gets from its role and its database.
pub(super) const OWN_DEFAULTS: &str = "
    SELECT unnest(setconfig) FROM pg_db_role_setting
    WHERE (setrole = 0 OR pg_get_userbyid(setrole) = session_user)
      AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))";

type FileSettings = Vec<(String, Option<String>)>;

/// Reads the server's defaults. The session must be new, since a session keeps the defaults that it began with.
/// `mentioned` has the names that the catalog uses.
pub(super) async fn read(session: &Session, mentioned: &BTreeSet<String>) -> Result<ServerSettings, Error> {
    let in_files = ServerFile::FileSettings.read::<FileSettings>(session).await?;
    let in_arguments = ServerFile::CommandLineSettings.read::<FileSettings>(session).await?;
    // A line that was removed stays in force until the next reload.
    let are_newer = ServerFile::SettingsAreNewer.read(session).await? == Some(true);
    let knows_all_names = in_files.is_some() && in_arguments.is_some() && !are_newer;
    let mut given = BTreeMap::new();
    for (name, value) in [in_files, in_arguments].into_iter().flatten().flatten() {
        let known = given.entry(name).or_insert(None);
        *known = value.or(known.take());
    }
    let given_value = |name: &str| given.get(&name.to_lowercase()).cloned().flatten();

    // Only a reset tells where a default came from. It lasts for these statements, which are one transaction.
    // Once the search path is reset, no name may be left to it.
    let script = format!(
        "SELECT FROM unnest('{{{}}}'::text[]) name WHERE set_config(name, NULL, true) IS NULL;
         SELECT name, setting, source FROM pg_catalog.pg_settings",
        MIRRORED_SETTINGS.join(",")
    );
    let (mut values, mut sources) = (BTreeMap::new(), BTreeMap::new());
    for row in rows(session, &script).await? {
        let [name, value, source] = [0, 1, 2].map(|column| row.get(column).unwrap_or_default().to_owned());
        if is_custom(&name) {
            sources.insert(name.to_ascii_lowercase(), source);
        } else if MIRRORED_SETTINGS.contains(&name.as_str()) || name == "client_encoding" {
            let value = if SERVER_WIDE.contains(&source.as_str()) { Some(value) } else { given_value(&name) };
            values.extend(value.map(|value| (name, value)));
        }
    }

    let mut names = BTreeSet::from_iter(given.keys().chain(sources.keys()).map(String::as_str));
    names.extend(mentioned.iter().map(String::as_str).chain(WELL_KNOWN.iter().copied()));
    names.retain(|&name| is_custom(name) && sources.get(name).is_none_or(|source| source != "default"));
    let own = rows(session, &format!("SELECT lower(split_part(own, '=', 1)) FROM ({OWN_DEFAULTS}) o (own)"))
        .await?;
    let options = session.source().options().to_ascii_lowercase().replace('-', "_");
    let (mut unknown, mut unset) = (names.clone(), Vec::new());
    for (name, value) in public_values(session, names, &sources).await? {
        let is_overridden =
            own.iter().any(|row| row.get(0) == Some(name)) || options.contains(&format!("{name}="));
        let value = match value {
            _ if is_overridden => given_value(name),
            // Reading the files has made an empty variable of a line that is not loaded yet.
            Some(value) if value.is_empty() && given_value(name).is_some_and(|given| !given.is_empty()) => {
                None
            }
            value => value,
        };
        match value {
            Some(value) => _ = values.insert(name.to_owned(), value),
            None if is_overridden && (!knows_all_names || given.contains_key(name)) => continue,
            None => unset.push(name),
        }
        unknown.remove(name);
    }
    let listed = if knows_all_names { Vec::from_iter(unknown) } else { [vec![ALL_BUT], unset].concat() };
    values.insert(UNKNOWN_SETTINGS.to_owned(), listed.join(","));
    Ok(values)
}

/// The session's values for those of these names that any role may read. `defined` has the ones that an extension
/// has declared.
async fn public_values<'a>(
    session: &Session,
    mut names: BTreeSet<&'a str>,
    defined: &BTreeMap<String, String>,
) -> Result<Vec<(&'a str, Option<String>)>, Error> {
    const PLAIN_ROLE: &str = "
        SELECT format('SET LOCAL ROLE %I;', rolname) FROM pg_roles
        WHERE (rolname = session_user OR oid < 16384 AND pg_has_role(oid, 'MEMBER'))
          AND NOT pg_has_role(oid, 'pg_read_all_settings', 'USAGE')
        ORDER BY oid DESC LIMIT 1";
    let role = rows(session, PLAIN_ROLE).await?;
    let set_role = role.first().and_then(|row| row.get(0)).unwrap_or_default();
    names.retain(|&name| !set_role.is_empty() || !defined.contains_key(name));
    let (mut values, mut groups) = (Vec::new(), vec![Vec::from_iter(names)]);
    while let Some(mut group) = groups.pop() {
        // The names need no quoting. The values are bytes from a file, which must not be converted.
        let query = format!(
            "{set_role} SELECT encode(convert_to(current_setting(name, true), getdatabaseencoding()), 'hex')
             FROM unnest('{{{}}}'::text[]) name",
            group.join(",")
        );
        match rows(session, &query).await {
            Ok(rows) => {
                values.extend(group.into_iter().zip(rows).filter_map(|(name, row)| match row.get(0) {
                    Some(bytes) => Some((name, Some(String::from_utf8(hex::decode(bytes).ok()?).ok()?))),
                    None => Some((name, None)),
                }))
            }
            Err(error) if !is_unreadable(&error) => return Err(error),
            Err(_) if group.len() > 1 => groups.extend([group.split_off(group.len() / 2), group]),
            Err(_) => {}
        }
    }
    Ok(values)
}

async fn rows(session: &Session, script: &str) -> Result<Vec<SimpleQueryRow>, Error> {
    let row = |message| if let SimpleQueryMessage::Row(row) = message { Some(row) } else { None };
    Ok(session.simple_query(script).await?.into_iter().filter_map(row).collect())
}

/// Whether it can be the name of a custom variable that is not Tailrace's own.
fn is_custom(name: &str) -> bool {
    let starts_word = |c: char| c.is_ascii_alphabetic() || c == '_' || !c.is_ascii();
    let is_word = |word: &str| {
        word.starts_with(starts_word)
            && word.chars().all(|c| starts_word(c) || c.is_ascii_digit() || c == '$')
    };
    name.contains('.') && name.split('.').all(is_word) && !name.starts_with("tailrace.")
}

/// The constants in these catalog entries that could name a custom variable.
pub(super) fn mentioned_in(entries: &Delta<String, Vec<u8>>) -> BTreeSet<String> {
    const WITH_CODE: [&str; 5] = ["pg_attrdef/", "pg_constraint/", "pg_policy/", "pg_proc/", "pg_rewrite/"];
    let is_users = |key: &str| {
        let oid = WITH_CODE.iter().find_map(|prefix| key.strip_prefix(prefix)?.parse::<u32>().ok());
        oid.is_some_and(|oid| oid >= 16384)
    };
    // A stored expression has a constant as a list of bytes, of which the first four are its length.
    let stored = |rest: &str| {
        let bytes = rest.split_once('[')?.1.split_once(']')?.0.split_whitespace().skip(4);
        String::from_utf8(bytes.map(|byte| Some(byte.parse::<i16>().ok()? as u8)).collect::<Option<_>>()?)
            .ok()
    };
    let mut names = BTreeSet::new();
    for entry in entries.iter().filter(|(key, _)| is_users(key)).filter_map(|(_, entry)| entry.as_ref()) {
        let text = String::from_utf8_lossy(entry);
        let written = text.split(['\'', '$']).map(str::to_owned);
        let constants = written.chain(text.split(":constvalue ").skip(1).filter_map(stored));
        names.extend(constants.map(|name| name.to_ascii_lowercase()).filter(|name| is_custom(name)));
    }
    names
}
