//! What the database's own code can do to a session.
//!
//! Most statements reach no code that changes a setting or makes an object, and this module says which. After the
//! others, settings and objects are asked of the server. But `pg_settings` leaves custom variables out, so they must be
//! asked for by name, and some state cannot be asked for at all. This module gives those names, and says which
//! statements can reach code that makes such state.
//!
//! Why none is missed. Code is reached by a name in a text, or by a dependency that the catalog records. Names count
//! whatever their schema and kind, so there can only be too many. The catalog is compared after the transaction, and
//! before a statement that may remove code. Temporary code is known from the text that made it.

mod queries;

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeSet, HashMap, HashSet},
    rc::Rc,
    time::Duration,
};

use queries::{DIGEST, STAMP, STATELESS_EXTENSIONS, TEXTS, USES};
use tailrace_client::{PgError, SqlSession};
use tokio::{sync::Mutex, task::spawn_blocking, time::Instant};
use tokio_postgres::{Row, types::Type};

use crate::{
    control::Control,
    sql::{ANY_RELATION, EVERY_NAME, Effects, Flags, HIDING_FUNCTIONS},
};

/// Code that sets other custom variables than these counts as making hidden state.
const MAX_VARIABLES: usize = 1024;
/// Stands for every statement, since a cast can run without being named.
const ALWAYS: &str = "";
/// Stands for other ways to run code unnamed. They are too unlikely to pin every session for.
const IMPLICIT: &str = "<implicit>";
/// Keywords such as `IN`, `LIKE` and `BETWEEN` use these operators.
const IMPLIED_OPERATORS: [&str; 12] =
    ["=", "<>", "<", "<=", ">", ">=", "~", "!~", "~~", "!~~", "~~*", "!~~*"];
/// Names that may change a session's state in any database.
const ALWAYS_STATEFUL: [&str; 4] = ["pg_settings", "tailrace", ANY_RELATION, EVERY_NAME];
/// How often the digest is compared while the stamp stays the same, for those who edit a catalog directly.
const DIGEST_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct CodeSummary {
    /// `None` if Tailrace's event triggers cannot be relied on.
    stamp: Option<String>,
    digest: String,
    /// The custom variables that any code sets by a constant name.
    pub variables: BTreeSet<String>,
    /// Whether any code takes advisory locks. Listing locks briefly stops all others who take one.
    pub has_locks: bool,
    /// The names that lead to code which may make hidden state.
    hiding: HashSet<String>,
    /// Those that lead to code which may make any state.
    stateful: HashSet<String>,
    /// Whether such code can run without being named.
    is_all_stateful: bool,
}

#[derive(Default)]
pub(crate) struct Definitions {
    summary: RefCell<Rc<CodeSummary>>,
    /// When the last check began.
    checked_at: Cell<Option<Instant>>,
    /// When the last check began that compared the digest.
    digest_compared_at: Cell<Option<Instant>>,
    checking: Mutex<()>,
}

impl Definitions {
    pub fn last_known(&self) -> Rc<CodeSummary> {
        self.summary.borrow().clone()
    }

    /// Returns the summary as of some moment after `after`. Concurrent callers share one query.
    pub async fn since(&self, control: &Control, after: Instant) -> Result<Rc<CodeSummary>, PgError> {
        let is_done = || self.checked_at.get().is_some_and(|at| at > after);
        if is_done() {
            return Ok(self.last_known());
        }
        let _alone = self.checking.lock().await;
        if !is_done() {
            let (began, known) = (Instant::now(), self.last_known());
            let stamp = control.ask_prepared(STAMP, &[]).await.ok().and_then(|row| row.try_get(0).ok());
            let is_due = self.digest_compared_at.get().is_none_or(|at| began - at > DIGEST_INTERVAL);
            if is_due || stamp.is_none() || stamp != known.stamp {
                let digest: String = control.ask_prepared(DIGEST, &[]).await?.try_get(0)?;
                if stamp != known.stamp || digest != known.digest {
                    let summary = Box::pin(CodeSummary::read(control)).await?;
                    self.summary.replace(Rc::new(CodeSummary { stamp, digest, ..summary }));
                }
                self.digest_compared_at.set(Some(began));
            }
            self.checked_at.set(Some(began));
        }
        Ok(self.last_known())
    }
}

/// A name, a text or another name, and whether the first is a relation's.
type Definition = (String, Option<String>, bool);

fn definitions(rows: &[Row]) -> Result<Vec<Definition>, tokio_postgres::Error> {
    let read = |row: &Row| {
        let name: Option<&str> = row.try_get(0)?;
        Ok((name.unwrap_or(EVERY_NAME).to_ascii_lowercase(), row.try_get(1)?, row.try_get(2)?))
    };
    rows.iter().map(read).collect()
}

impl CodeSummary {
    /// Whether a text with these names can reach code that may make hidden state.
    pub fn is_hiding(&self, names: &BTreeSet<String>) -> bool {
        self.hiding.contains(ALWAYS) || names.iter().any(|name| self.hiding.contains(name))
    }

    /// Whether a text with these names is sure to reach no code that makes any state, while the definitions hold.
    pub fn is_stateless(&self, names: &BTreeSet<String>) -> bool {
        self.stamp.is_some() && !self.is_stateful(names)
    }

    /// Whether a text with these names can reach code that may make any state.
    pub fn is_stateful(&self, names: &BTreeSet<String>) -> bool {
        self.is_all_stateful || names.iter().any(|name| self.stateful.contains(name))
    }

    /// Whether no lasting definition has changed in between, not even for a moment.
    pub fn has_held_until(&self, later: &Self) -> bool {
        self.stamp.is_some() && self.stamp == later.stamp
    }

    async fn read(control: &Control) -> Result<Self, PgError> {
        let texts = async |session: &SqlSession| {
            let (hiding, stateless) = (&HIDING_FUNCTIONS[..], STATELESS_EXTENSIONS);
            session.query_typed(TEXTS, &[(&hiding, Type::NAME_ARRAY), (&stateless, Type::NAME_ARRAY)]).await
        };
        let texts = definitions(&control.ask(texts).await?)?;
        let (mut summary, mut users) = spawn_blocking(move || Self::of(texts))
            .await
            .map_err(|error| PgError::disconnected(error.into()))?;
        let has_stateful_code =
            !summary.stateful.is_empty() || ALWAYS_STATEFUL.iter().any(|&it| users.contains_key(it));
        if has_stateful_code {
            let uses =
                async |session: &SqlSession| session.query_typed(USES, &[(&IMPLICIT, Type::NAME)]).await;
            for (user, used, is_relation) in definitions(&control.ask(uses).await?)? {
                let users = users.entry(used.unwrap_or_default().to_ascii_lowercase()).or_default();
                users.extend([user].into_iter().chain(is_relation.then(|| ANY_RELATION.into())));
            }
        }
        summary.stateful.extend(ALWAYS_STATEFUL.map(String::from));
        spread(&mut summary.hiding, &users);
        spread(&mut summary.stateful, &users);
        summary.is_all_stateful =
            [ALWAYS, IMPLICIT].iter().chain(&IMPLIED_OPERATORS).any(|&it| summary.stateful.contains(it));
        Ok(summary)
    }

    /// Summarizes the definitions that make state themselves. Also returns, for each name, the definitions that mention
    /// it.
    fn of(texts: Vec<Definition>) -> (Self, HashMap<String, Vec<String>>) {
        let (mut summary, mut users) = (Self::default(), HashMap::<_, Vec<_>>::new());
        for (name, text, is_relation) in texts {
            let mut effects = Effects::of_code(text.as_deref().unwrap_or_default());
            summary.has_locks |= effects.flags.any(Flags::LOCKS);
            if text.is_none() || !effects.variables.is_empty() || effects.flags.any(Flags::STATE) {
                summary.stateful.insert(name.clone());
            }
            if text.is_none() || summary.variables.len() + effects.variables.len() > MAX_VARIABLES {
                effects.raise(Flags::HIDDEN);
            } else {
                summary.variables.append(&mut effects.variables);
            }
            summary.hiding.extend(effects.flags.any(Flags::HIDDEN).then(|| name.clone()));
            if is_relation {
                users.entry(name.clone()).or_default().push(ANY_RELATION.into());
            }
            effects.names.into_iter().for_each(|used| users.entry(used).or_default().push(name.clone()));
        }
        (summary, users)
    }
}

/// Adds to `names` all that lead to one of them.
fn spread(names: &mut HashSet<String>, users: &HashMap<String, Vec<String>>) {
    let mut found = Vec::from_iter(names.iter().cloned());
    while let Some(used) = found.pop() {
        for user in users.get(&used).into_iter().flatten().map(String::as_str).chain([EVERY_NAME]) {
            if names.insert(user.to_owned()) {
                found.push(user.to_owned());
            }
        }
    }
}
