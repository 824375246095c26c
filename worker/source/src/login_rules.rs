//! Keeps the last rules of `pg_hba.conf` that were known to be in force.

use tailrace_model::{
    Objects, Problem,
    login_rules::{Doubt, LoginRules},
    mirror::Database,
};

/// The rules that were last known to be in force, which outlast a file that is not.
#[derive(Default)]
pub(crate) struct RulesInForce(Option<LoginRules>);

impl RulesInForce {
    pub fn stored_in(objects: &Objects) -> Self {
        Self(Database::of(objects).ok().and_then(|database| database.login_rules))
    }

    /// Returns the database's catalog entry, with the earlier rules if they are still in force.
    pub fn entry(&mut self, database: &Database) -> (String, Vec<u8>) {
        let rules = database.login_rules.clone().map(|rules| rules.or_earlier(self.0.as_ref()));
        if let Some(doubt) = rules.as_ref().filter(|_| rules != self.0).and_then(|rules| rules.doubt) {
            let Problem { cause, fix } = problem_of(doubt);
            tracing::warn!("{cause}. {fix}");
        }
        self.0.clone_from(&rules);
        Database { login_rules: rules, ..database.clone() }.entry()
    }
}

pub(crate) fn problem_of(doubt: Doubt) -> Problem {
    let (state, fix) = match doubt {
        Doubt::HasErrors => ("has errors", "Correct the lines that pg_hba_file_rules marks, and run"),
        Doubt::NotLoadedYet => ("has been written since it was loaded", "Run"),
    };
    Problem::new(
        format!(
            "the primary's pg_hba.conf {state}, so the rules in force are unknown, and nodes admit only the source's user"
        ),
        format!("{fix} SELECT pg_reload_conf() on the primary."),
    )
}
