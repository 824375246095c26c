//! Reads a connection's defaults, and compares them with those of its profile.

use std::collections::{BTreeMap, BTreeSet};

use super::{Connection, Failure};
use crate::{
    profile::{CLIENT_ENCODING, DefaultValue, SessionDefaults},
    roles::defaults_of,
    settings::{OPTIONS, READ_ONLY, Settings},
    sql::is_plain,
    wire::{Parameters, Report},
};

/// Of the settings that only superusers may give, those that change what a statement does.
const PRIVILEGED: [&str; 2] = ["lo_compat_privileges", "session_replication_role"];

impl Connection {
    /// Reads the connection's defaults. It must have no session's settings. `earlier` has those from before the primary
    /// reloaded its configuration.
    pub async fn read_defaults(
        &mut self,
        variables: &BTreeSet<String>,
        earlier: Option<&SessionDefaults>,
    ) -> Result<SessionDefaults, Failure> {
        let rows = self.ask(&Settings::query(OPTIONS.into_iter(), variables)).await?;
        let mut initial = read_initial(self, earlier.into_iter().flat_map(SessionDefaults::named)).await?;
        let mut parameter_status = earlier.map_or(&self.parameter_status, |it| &it.parameter_status).clone();
        if let Some(earlier) = earlier {
            for (name, it) in &mut initial {
                it.is_named = earlier.initial.get(name).is_some_and(|it| it.is_named);
            }
            for (name, value) in &mut parameter_status {
                let name = String::from_utf8_lossy(name).to_ascii_lowercase();
                match (earlier.initial.get(&name), initial.get_mut(&name)) {
                    // A reload does not change that of a running session.
                    (Some(old), Some(new)) if name == CLIENT_ENCODING => new.value.clone_from(&old.value),
                    (Some(old), Some(new)) if old.value != new.value => value.clone_from(&new.value),
                    _ => {}
                }
            }
        }
        Ok(SessionDefaults { parameter_status, settings: Settings::of(&rows), initial })
    }

    /// Returns the startup parameters that would have given this connection the profile's defaults, where its server
    /// has others by now.
    pub async fn corrections(
        &mut self,
        defaults: &SessionDefaults,
        is_node: bool,
    ) -> Result<Parameters, Failure> {
        let mut corrections = Parameters::new();
        for (name, found) in read_initial(self, defaults.named()).await? {
            let wanted = defaults.initial.get(&name);
            let is_at_stake = found.is_named || wanted.is_some_and(|it| it.is_named);
            if !is_at_stake
                || is_node && name == READ_ONLY
                || wanted.is_some_and(|it| it.value == found.value)
            {
                continue;
            }
            match wanted {
                Some(wanted) if found.is_settable => corrections.push((name.into(), wanted.value.clone())),
                _ if !found.is_settable && !PRIVILEGED.contains(&name.as_str()) => {}
                _ => {
                    let message = format!("the default of {name} has changed since this session began");
                    return Err(Failure::Refused(Report::new("28000", message).hint("Connect again.")));
                }
            }
        }
        // A custom variable whose default is gone is not found at all.
        let query = Settings::query(defaults.named().filter(|it| it.contains('.')), &BTreeSet::new());
        let present = Settings::of(&self.ask(&query).await?);
        for name in defaults.named().filter(|&name| name.contains('.') && !present.has(name)) {
            corrections.push((name.into(), defaults.initial[name].value.clone()));
        }
        Ok(corrections)
    }
}

/// All listed settings, and those that are not listed but have a default or are among `more`.
async fn read_initial<'a>(
    connection: &mut Connection,
    more: impl Iterator<Item = &'a str>,
) -> Result<BTreeMap<String, DefaultValue>, Failure> {
    let more = Vec::from_iter(more.filter(|name| is_plain(name)).chain(["role"])).join(",");
    let defaults = defaults_of("session_user");
    let query = |unlisted: &str| {
        format!(
            "SET LOCAL search_path = pg_catalog, pg_temp;
             WITH named AS (SELECT DISTINCT lower(split_part(unnest(setconfig), '=', 1)) AS name FROM {defaults}),
                  asked AS (TABLE named UNION SELECT unnest('{{{more}}}'::text[]))
             SELECT name, encode(convert_to(coalesce(reset_val, current_setting(name, true)), getdatabaseencoding()), 'hex'),
                    coalesce(context, 'user') = 'user' OR context = 'superuser' AND current_setting('is_superuser')::bool,
                    name IN (TABLE named), source = 'default'
             FROM (SELECT lower(name) AS name, reset_val, context, source FROM pg_settings) listed FULL JOIN asked USING (name)
             WHERE context IS NOT NULL OR name = 'role' OR {unlisted}"
        )
    };
    let rows = match connection.ask(&query("name LIKE '%.%'")).await {
        // An extension may hide a setting of its own from the user.
        Err(Failure::Refused(_)) => connection.ask(&query("false")).await?,
        rows => rows?,
    };
    let read = |row: Vec<Option<String>>| {
        let [name, value, is_settable, is_named, is_built_in] = row.try_into().ok()?;
        let [is_settable, is_named, is_built_in] =
            [is_settable, is_named, is_built_in].map(|it| it.as_deref() == Some("t"));
        Some((name?, DefaultValue { value: hex::decode(value?).ok()?, is_settable, is_named, is_built_in }))
    };
    Ok(rows.into_iter().filter_map(read).collect())
}
