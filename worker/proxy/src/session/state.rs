//! The end of a transaction: which state the session keeps, and whether it can release its connection.
//!
//! Why no state is lost. Unless the transaction is proven to have made none, the server is asked for the session's
//! settings and objects. Settings follow the session. Objects pin it, as does state that cannot be asked for.

use std::{collections::BTreeSet, rc::Rc};

use tokio::time::Instant;

use super::{Session, SessionEnd, batch::Batch};
use crate::{
    servers::{Failure, Lease},
    settings::{OPTIONS, Settings},
    sql::{Effects, Flags, MAX_VARIABLES},
    wire::{END, Report, Severity, back, put},
};

/// Whether the session has anything that lives in its connection.
const HAS_OBJECTS: &str = "
    SET LOCAL search_path = pg_catalog, pg_temp;
    SELECT EXISTS (SELECT FROM pg_listening_channels()) OR EXISTS (SELECT FROM pg_cursors WHERE is_holdable)
        OR EXISTS (SELECT FROM pg_prepared_statements WHERE from_sql)
        OR EXISTS (SELECT FROM pg_depend WHERE (refclassid, refobjid) = ('pg_namespace'::regclass, pg_my_temp_schema()))";
const OR_LOCKS: &str =
    " OR EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())";

/// Why a session keeps its connection to the primary between transactions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pin {
    /// It has objects there.
    Objects,
    /// The catalog could not be read. That is tried again after each transaction.
    Unsure,
    /// It may have state that cannot be read back, and so stays to its end.
    Hidden,
}

impl Session<'_> {
    /// Notes the definitions before a batch runs. If it may remove one that its transaction uses, they are read now.
    pub(super) async fn note_code(&mut self, batch: &Batch) {
        let definitions = &self.proxy.definitions;
        if self.code.is_empty() {
            self.code.push(definitions.last_known());
        }
        if self.pin != Some(Pin::Hidden)
            && batch.run().any(|analysis| analysis.effects.may_remove_code())
            && let Ok(current) = Box::pin(definitions.since(&self.proxy.catalog, Instant::now())).await
            && !self.code.iter().any(|seen| Rc::ptr_eq(seen, &current))
        {
            self.code.push(current);
        }
    }

    /// Whether the client can be answered before [`Self::end_transaction`], so that the server is queried while the
    /// reply travels. A client that has changed its state explicitly may have to get a warning first.
    pub(super) fn can_answer_first(&self) -> bool {
        self.held.as_ref().is_some_and(|lease| !lease.server().is_node())
            && !self.transaction_effects.flags.any(Flags::SETTINGS | Flags::OBJECTS | Flags::RELEASES)
    }

    pub(super) async fn end_transaction(&mut self) -> Result<(), SessionEnd> {
        let Some(lease) = &mut self.held else {
            self.code.clear();
            return Ok(());
        };
        lease.connection.has_sequences |= self.transaction_effects.names.contains("nextval")
            || self.transaction_effects.names.contains("setval");
        self.replay = Default::default();
        let mut effects = std::mem::take(&mut self.transaction_effects);
        if !self.knows(&effects.variables) {
            effects.raise(Flags::SETTINGS);
        }
        match self.presume_stateless(effects) {
            Ok(()) if self.may_postpone() => Ok(()),
            Ok(()) => self.confirm().await,
            Err(effects) => self.settle(effects).await,
        }
    }

    /// Learns what state these effects have made, and releases the connection unless that pins the session.
    pub(super) async fn settle(&mut self, mut effects: Effects) -> Result<(), SessionEnd> {
        let Some(mut lease) = self.held.take() else { return Ok(()) };
        let relevant = match self.pin {
            Some(Pin::Hidden) => Flags::SETTINGS,
            Some(Pin::Objects) => Flags::SETTINGS | Flags::OBJECTS | Flags::RELEASES,
            _ if lease.connection.is_checked => Flags::SETTINGS | Flags::OBJECTS | Flags::HIDDEN,
            _ => Flags::SETTINGS | Flags::OBJECTS | Flags::HIDDEN | Flags::DATA,
        };
        let must_ask = effects.flags.any(relevant);
        if self.pin.is_some() {
            // What pins it, such as a prepared statement, may repeat its effects at any time.
            self.while_pinned.add(&effects);
            effects = std::mem::take(&mut self.while_pinned);
        }
        if must_ask {
            Box::pin(self.read_session_state(&mut lease, &effects)).await?;
        }
        if must_ask || self.pin.is_none() {
            self.code.clear();
        }
        if self.pin.is_some() {
            self.while_pinned = effects;
            lease.leave_the_pool();
            self.held = Some(lease);
        } else {
            lease.release();
        }
        Ok(())
    }

    /// Whether the session's connections have all these custom variables.
    pub(super) fn knows<'a>(&self, names: impl IntoIterator<Item = &'a String>) -> bool {
        names.into_iter().all(|name| self.settings.has(name) || self.defaults.settings.has(name))
    }

    async fn read_session_state(&mut self, lease: &mut Lease, effects: &Effects) -> Result<(), SessionEnd> {
        let (definitions, control) = (&self.proxy.definitions, &self.proxy.catalog);
        let is_node = lease.server().is_node();
        self.code.push(definitions.last_known());
        let check = async {
            if is_node {
                Ok(definitions.last_known())
            } else {
                definitions.since(control, Instant::now()).await
            }
        };
        let question = self.question(effects);
        let (mut answer, current) = tokio::join!(lease.connection.ask(&question), check);
        if let Ok(current) = &current
            && !self.code.iter().any(|seen| Rc::ptr_eq(seen, current))
        {
            self.code.push(current.clone());
            let wider = self.question(effects);
            if answer.is_ok() && wider != question {
                answer = lease.connection.ask(&wider).await;
            }
        }
        let mut is_hidden = effects.flags.any(Flags::HIDDEN)
            || !lease.connection.is_checked && self.code.iter().any(|code| code.is_hiding(&effects.names));
        let has_objects = answer.map(|mut rows| {
            let has_objects = rows.pop().is_none_or(|last| last != [Some("f".to_owned())]);
            let found = Settings::of(&rows);
            is_hidden |= !is_node && self.may_lack_digits(&found, effects);
            self.adopt_from(lease, found);
            has_objects
        });
        self.client.output.unsplit(lease.connection.notifications.split());
        let pin = match has_objects {
            Err(Failure::Broken(_)) => return Err(SessionEnd::ServerLost),
            // As under a very short statement_timeout. Staying where it is loses nothing.
            Err(_) => Some(Pin::Unsure),
            _ if current.is_err() => Some(Pin::Unsure),
            Ok(has_objects) => has_objects.then_some(Pin::Objects),
        };
        is_hidden |= self.settings.custom_names().count() > MAX_VARIABLES;
        let pin = if is_hidden || self.pin == Some(Pin::Hidden) { Some(Pin::Hidden) } else { pin };
        if pin.is_some() && is_node {
            let report = Report::new("0A000", "the session has made state on a node, where it cannot stay");
            return Err(SessionEnd::Fatal(report.hint("Run such statements on the primary.")));
        }
        self.proxy.metrics.pinned.add(i64::from(pin.is_some()) - i64::from(self.pin.is_some()));
        self.pin = pin;
        Ok(())
    }

    /// The query for the connection's settings, with a last row that says whether it has objects.
    fn question(&self, effects: &Effects) -> String {
        let names = self.settings.custom_names().chain(effects.variables.iter().map(String::as_str));
        let of_code = BTreeSet::from_iter(self.code.iter().flat_map(|code| &code.variables).cloned());
        let settings = Settings::query(names.chain(OPTIONS), &of_code);
        let has_locks = effects.flags.any(Flags::LOCKS) || self.code.iter().any(|code| code.has_locks);
        format!("{settings};{HAS_OBJECTS}{}", if has_locks { OR_LOCKS } else { "" })
    }

    /// Whether a real-valued setting may have more than the six digits that a server shows. It has no more if a short
    /// constant set it.
    fn may_lack_digits(&self, found: &Settings, effects: &Effects) -> bool {
        let ran_code = effects.flags.any(Flags::CODE)
            || effects.flags.any(Flags::DATA)
                && self.code.iter().any(|code| code.is_stateful(&effects.names));
        // A long value that was known may have come back with a rollback.
        let was_long = |name| effects.variables.contains(name) && self.settings.is_long(name);
        found.reals().any(|name| ran_code || effects.inexact.contains(name) || was_long(name))
    }

    fn adopt_from(&mut self, lease: &mut Lease, found: Settings) {
        let mut found = found.with_digits_of(&self.settings).beyond(&self.defaults.settings);
        if lease.server().is_node() {
            found = found.read_only_as(&self.settings);
        }
        if found != *self.settings {
            lease.connection.settings = Rc::new(found.clone());
            self.adopt(found);
        }
    }

    pub(super) fn adopt(&mut self, settings: Settings) {
        let settings = settings.named(self.login.application_name.as_deref());
        let (options, warnings) = settings.options(&self.defaults.settings);
        for warning in warnings {
            Report::new("22023", warning).put(&mut self.client.output, Severity::Warning);
        }
        (self.settings, self.options, self.refusals) = (Rc::new(settings), options, Default::default());
    }

    /// Tells the client what a reload of the primary's configuration has changed, as the primary would.
    pub(super) async fn follow_reload(&mut self) {
        if self.login.profile.is_due(self.proxy.positions.loaded_at()) {
            Box::pin(self.proxy.refresh_defaults(&self.login.profile)).await;
        }
        let Some(defaults) =
            self.login.profile.defaults().filter(|defaults| !Rc::ptr_eq(defaults, &self.defaults))
        else {
            return;
        };
        for (name, value) in
            defaults.parameter_status.iter().filter(|&it| !self.defaults.parameter_status.contains(it))
        {
            if !self.settings.has(&String::from_utf8_lossy(name).to_ascii_lowercase()) {
                self.reported.update(name, value);
                put(&mut self.client.output, back::PARAMETER_STATUS, &[name, END, value, END]);
            }
        }
        self.defaults = defaults;
    }
}
