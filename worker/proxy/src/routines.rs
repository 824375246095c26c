//! Which of the database's own functions may change a session's state, by the words of their source.

use std::{
    cell::{Cell, RefCell},
    collections::{HashMap, HashSet},
    time::Duration,
};

use tailrace_source::{Session, SourceError};
use tokio::{sync::Mutex, task::spawn_blocking, time::Instant};

use crate::{
    control::Control,
    sql::{Effects, Flags},
};

/// A function that is replaced without the proxy is noticed within this time.
const RECHECK_AFTER: Duration = Duration::from_secs(1);
const MAX_ASKED_NAMES: usize = 10_000;

const DIGEST: &str =
    "SELECT count(*) || ':' || coalesce(sum(xmin::text::int8), 0) FROM pg_proc WHERE oid >= 16384";
const SOURCES: &str = "
    SELECT lower(proname::text), prorettype = 'trigger'::regtype, coalesce(pg_get_function_sqlbody(oid), prosrc)
    FROM pg_proc
    WHERE oid >= 16384 AND prolang NOT IN (12, 13) AND pronamespace IS DISTINCT FROM to_regnamespace('tailrace')";

#[derive(Default)]
struct Known {
    digest: String,
    /// Those that have any, by name. They include those of the functions that each calls.
    effects: HashMap<String, Effects>,
    of_triggers: Effects,
}

#[derive(Default)]
pub(crate) struct Routines {
    known: RefCell<Known>,
    /// A name that has not been asked for before may be of a new function.
    asked: RefCell<HashSet<String>>,
    /// When the last check began.
    checked_at: Cell<Option<Instant>>,
    checking: Mutex<()>,
}

impl Routines {
    /// Adds what the functions and triggers may have done that a transaction with these effects ran.
    pub async fn expand(&self, effects: &mut Effects, control: &Control) {
        if effects.flags.any(Flags::DEFINITIONS) {
            self.checked_at.set(None);
        }
        if effects.calls.is_empty() && !effects.flags.any(Flags::TRIGGERS) {
            return;
        }
        let has_news = effects.calls.iter().any(|name| !self.asked.borrow().contains(name));
        if has_news || self.checked_at.get().is_none_or(|at| at.elapsed() > RECHECK_AFTER) {
            if Box::pin(self.check(control)).await.is_err() {
                return effects.raise(Flags::SETTINGS | Flags::OBJECTS);
            }
            let mut asked = self.asked.borrow_mut();
            if asked.len() > MAX_ASKED_NAMES {
                asked.clear();
            }
            asked.extend(effects.calls.iter().cloned());
        }
        let known = self.known.borrow();
        let called = std::mem::take(&mut effects.calls);
        called.iter().filter_map(|name| known.effects.get(name)).for_each(|it| effects.add_results(it));
        if effects.flags.any(Flags::TRIGGERS) {
            effects.add_results(&known.of_triggers);
        }
    }

    async fn check(&self, control: &Control) -> Result<(), SourceError> {
        let wanted_at = Instant::now();
        let _alone = self.checking.lock().await;
        if self.checked_at.get().is_some_and(|at| at > wanted_at) {
            return Ok(());
        }
        let began = Instant::now();
        let digest = control
            .ask(async |it: &Session| it.query_typed_one(DIGEST, &[]).await?.try_get::<_, String>(0))
            .await?;
        if digest != self.known.borrow().digest {
            let rows = control.ask(async |session: &Session| session.query_typed(SOURCES, &[]).await).await?;
            let read = |row: &tokio_postgres::Row| Ok((row.try_get(0)?, row.try_get(1)?, row.try_get(2)?));
            let functions = rows.iter().map(read).collect::<Result<Vec<_>, tokio_postgres::Error>>()?;
            if let Ok(known) = spawn_blocking(move || Known::of(digest, &functions)).await {
                self.known.replace(known);
            }
        }
        self.checked_at.set(Some(began));
        Ok(())
    }
}

impl Known {
    /// Each function with its name, whether it is a trigger's, and its source.
    fn of(digest: String, functions: &[(String, bool, String)]) -> Self {
        let mut effects = HashMap::<String, Effects>::new();
        for (name, _, source) in functions {
            effects.entry(name.clone()).or_default().add(&Effects::of_code(source));
        }
        let mut callers = HashMap::<String, Vec<String>>::new();
        for (caller, own) in &mut effects {
            for callee in std::mem::take(&mut own.calls) {
                callers.entry(callee).or_default().push(caller.clone());
            }
        }
        effects.retain(|_, own| *own != Effects::default());
        let mut changed: Vec<_> = effects.keys().cloned().collect();
        while let Some(callee) = changed.pop() {
            let passed_on = effects[&callee].clone();
            for caller in callers.get(&callee).into_iter().flatten() {
                let own = effects.entry(caller.clone()).or_default();
                let before = own.clone();
                own.add_results(&passed_on);
                changed.extend((*own != before).then(|| caller.clone()));
            }
        }
        let mut of_triggers = Effects::default();
        let triggers = functions.iter().filter(|(_, is_trigger, _)| *is_trigger);
        triggers.filter_map(|(name, ..)| effects.get(name)).for_each(|it| of_triggers.add_results(it));
        Self { digest, effects, of_triggers }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn effects_pass_to_callers_and_triggers() {
        let functions = [
            ("inner", false, "SELECT set_config('app.a', '1', false), outer()"),
            ("outer", false, "SELECT public.inner()"),
            ("on_write", true, "PERFORM outer()"),
            ("plain", false, "SELECT lower('A')"),
        ];
        let known = Known::of(
            String::new(),
            &functions.map(|(name, is_trigger, code)| (name.into(), is_trigger, code.into())),
        );
        assert_eq!((known.effects.len(), known.of_triggers.flags), (3, Flags::SETTINGS));
        assert!(known.of_triggers.variables.contains("app.a"));
    }
}
