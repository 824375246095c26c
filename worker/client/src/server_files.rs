//! Reads what only the server's own files show: `pg_hba.conf`, and the settings that `pg_settings` does not list.
//!
//! By default only a superuser may read them. Each query is also installed as a function with the administrator's
//! rights, which the role of a setup may call. So none returns a secret that every role cannot read.

use serde::de::DeserializeOwned;
use tailrace_model::mirror::MIRRORED_SETTINGS;
use tokio_postgres::{Error, error::SqlState, types::Type};

use crate::{objects::OWN_OBJECTS, session::SqlSession};

/// The place of each rule of `pg_hba.conf`, and the lines of its files without their comments.
const LOGIN_LINES: &str = "
    WITH rules (file, number, place) AS (
        SELECT coalesce(to_jsonb(r) ->> 'file_name', current_setting('hba_file')), line_number, row_number() OVER ()
        FROM pg_hba_file_rules r),
    lines AS (
        SELECT file, number, split_part(line, '#', 1) AS line
        FROM (SELECT file FROM rules UNION SELECT current_setting('hba_file')) files,
             string_to_table(encode(pg_read_binary_file(file), 'escape'), chr(10)) WITH ORDINALITY l (line, number))";
const ANY_IS_NEWER: &str =
    "SELECT to_json(bool_or((pg_stat_file(file, true)).modification > pg_conf_load_time()) IS TRUE)";

#[derive(Clone, Copy)]
pub enum ServerFile {
    /// The lines of `pg_hba.conf` as it is now, which need not be as it was loaded.
    LoginRules,
    /// Whether it, or a file that it names, was written after the configuration was last loaded.
    LoginRulesAreNewer,
    /// For each of those lines, the keywords and groups that it has in quotes, which makes them plain names.
    QuotedLoginNames,
    /// Whether a file of settings was written after it was loaded.
    SettingsAreNewer,
    /// `[name, value]` for the settings that a node could take. The value is null if it may be a secret.
    FileSettings,
    /// The same for the postmaster's arguments.
    CommandLineSettings,
}

impl ServerFile {
    pub const ALL: [Self; 6] = [
        Self::LoginRules,
        Self::LoginRulesAreNewer,
        Self::QuotedLoginNames,
        Self::SettingsAreNewer,
        Self::FileSettings,
        Self::CommandLineSettings,
    ];

    /// Returns the name of its function in our schema.
    pub fn function(self) -> &'static str {
        match self {
            Self::LoginRules => "login_rules",
            Self::LoginRulesAreNewer => "login_rules_are_newer",
            Self::QuotedLoginNames => "quoted_login_names",
            Self::SettingsAreNewer => "settings_are_newer",
            Self::FileSettings => "file_settings",
            Self::CommandLineSettings => "command_line_settings",
        }
    }

    /// Returns the SQL expression that reads it. That gives JSON as bytes, since the files have no declared encoding.
    pub fn expression(self) -> String {
        let settings = |given: &str| {
            format!(
                "SELECT coalesce(json_agg(json_build_array(lower(given.name),
                            CASE WHEN coalesce(context, 'user') = 'user' THEN value END) ORDER BY place), '[]')
                 FROM ({given}) given (name, value, place) LEFT JOIN pg_settings s ON lower(s.name) = lower(given.name)
                 WHERE given.name ~ '^[^/ ]+[.]' OR lower(given.name) = ANY ('{{client_encoding,{}}}')",
                MIRRORED_SETTINGS.join(",").to_lowercase()
            )
        };
        let json = match self {
            Self::LoginRules => "
                SELECT coalesce(json_agg(json_build_object(
                    'kind', type, 'databases', database, 'users', user_name, 'address', address, 'netmask', netmask,
                    'method', auth_method, 'has_error', error IS NOT NULL,
                    'needs_certificate', EXISTS (SELECT FROM unnest(options) o WHERE starts_with(o, 'clientcert=')))), '[]')
                FROM pg_hba_file_rules"
                .to_owned(),
            Self::LoginRulesAreNewer => format!(
                r#"{LOGIN_LINES} {ANY_IS_NEWER} FROM (
                       SELECT file FROM lines
                       UNION SELECT CASE WHEN named[1] ~ '^/' THEN '' ELSE regexp_replace(file, '[^/]*$', '') END || named[1]
                       FROM lines, regexp_matches(line, '(?:^|[[:space:],])@([^[:space:],]+)', 'g') named) files"#
            ),
            Self::QuotedLoginNames => format!(
                r#"{LOGIN_LINES} SELECT coalesce(json_agg(ARRAY(
                       SELECT (regexp_matches(line, '"(all|sameuser|samerole|samegroup|[+][^"]*)"', 'g'))[1])
                       ORDER BY place), '[]')
                   FROM rules LEFT JOIN lines USING (file, number)"#
            ),
            Self::SettingsAreNewer => format!(
                "{ANY_IS_NEWER} FROM (SELECT sourcefile FROM pg_file_settings UNION SELECT sourcefile FROM pg_settings
                                      UNION VALUES (current_setting('config_file')), ('postgresql.auto.conf')) files (file)"
            ),
            Self::FileSettings => settings(
                "SELECT name, CASE WHEN applied THEN setting END, seqno FROM pg_file_settings WHERE name IS NOT NULL",
            ),
            Self::CommandLineSettings => settings(
                r#"SELECT replace(parts[1], '-', '_'), parts[2], place
                   FROM string_to_table(regexp_replace(
                            convert_from(pg_read_binary_file('postmaster.opts'), getdatabaseencoding()),
                            '"[[:space:]]*$', ''), '" "') WITH ORDINALITY a (argument, place),
                        regexp_match(argument, '^(?:-c|--)?([^-=][^=]*)=(.*)') parts"#,
            ),
        };
        format!("convert_to(({json})::text, getdatabaseencoding())")
    }

    /// Reads it, or returns `None` if neither this role nor the administrator may. Call it outside a transaction.
    pub async fn read<T: DeserializeOwned>(self, session: &SqlSession) -> Result<Option<T>, Error> {
        // A function that someone else put there could tell us anything.
        let may_call = format!(
            "SELECT FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace, ({OWN_OBJECTS}) o
             WHERE (nspname, proname, kind) = ('tailrace', $1, 'schema') AND comment IS NOT NULL
               AND has_function_privilege(p.oid, 'EXECUTE') AND current_setting('is_superuser') = 'off'"
        );
        let has_function =
            !session.query_typed(&may_call, &[(&self.function(), Type::NAME)]).await?.is_empty();
        let call = has_function.then(|| format!("tailrace.{}()", self.function()));
        for expression in call.into_iter().chain([self.expression()]) {
            match session.query_typed_one(&format!("SELECT {expression}"), &[]).await {
                Ok(row) => {
                    if let Some(json) = row.try_get::<_, Option<&[u8]>>(0)? {
                        return Ok(serde_json::from_str(&String::from_utf8_lossy(json)).ok());
                    }
                }
                Err(error) if is_unreadable(&error) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }
}

/// Whether a query failed for lack of privileges, or on bytes that are not in the database's encoding.
pub fn is_unreadable(error: &Error) -> bool {
    matches!(error.code(), Some(&SqlState::INSUFFICIENT_PRIVILEGE | &SqlState::CHARACTER_NOT_IN_REPERTOIRE))
}
