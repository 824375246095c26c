//! The end of a transaction: what the session takes along, and whether it can let go of its connection.
//!
//! Why no state is lost. Whatever ran unchecked may have run users' code, so the server is asked for the session's
//! settings and objects. Settings follow the session. Objects pin it, as does state that cannot be asked for.

use std::rc::Rc;

use super::{End, Session};
use crate::{
    definitions::Summary,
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
    /// Whether the client can be answered before [`Self::end_transaction`]. The server is then asked while the answer
    /// travels. A client that has changed its state by name may be owed a warning first.
    pub(super) fn can_answer_first(&self) -> bool {
        self.held.as_ref().is_some_and(|lease| !lease.server().is_node())
            && !self.pending.flags.any(Flags::SETTINGS | Flags::OBJECTS | Flags::RELEASES)
    }

    pub(super) async fn end_transaction(&mut self) -> Result<(), End> {
        let Some(mut lease) = self.held.take() else { return Ok(()) };
        self.replay = Default::default();
        let mut effects = std::mem::take(&mut self.pending);
        if !self.knows(&effects.variables) {
            effects.raise(Flags::SETTINGS);
        }
        lease.connection.has_sequences |=
            effects.names.contains("nextval") || effects.names.contains("setval");
        let telling = match self.pin {
            Some(Pin::Hidden) => Flags::SETTINGS,
            Some(Pin::Objects) => Flags::SETTINGS | Flags::OBJECTS | Flags::RELEASES,
            _ if lease.connection.is_checked => Flags::SETTINGS | Flags::OBJECTS | Flags::HIDDEN,
            _ => Flags::SETTINGS | Flags::OBJECTS | Flags::HIDDEN | Flags::DATA,
        };
        let must_ask = effects.flags.any(telling);
        if self.pin.is_some() {
            // What holds it, such as a prepared statement, may do at any time what its text did.
            self.while_pinned.add(&effects);
            effects = std::mem::take(&mut self.while_pinned);
        }
        if must_ask {
            Box::pin(self.take_stock(&mut lease, &effects)).await?;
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
        names.into_iter().all(|name| self.settings.has(name) || self.start.settings.has(name))
    }

    async fn take_stock(&mut self, lease: &mut Lease, effects: &Effects) -> Result<(), End> {
        let (definitions, is_node) = (&self.proxy.definitions, lease.server().is_node());
        let is_checked = lease.connection.is_checked;
        let (known, control) = (definitions.last_known(), &self.proxy.catalog);
        let check = async { if is_node { Ok(known.clone()) } else { definitions.current(control).await } };
        let (mut has_objects, current) = tokio::join!(self.read_state(lease, effects, &known), check);
        let reaches = |code: &Summary| !is_checked && code.is_hiding(&effects.names);
        let mut is_hidden = effects.flags.any(Flags::HIDDEN) || reaches(&known);
        if let Ok(current) = &current
            && !Rc::ptr_eq(current, &known)
        {
            is_hidden |= reaches(current);
            if has_objects.is_ok()
                && (&current.variables, current.has_locks) != (&known.variables, known.has_locks)
            {
                has_objects = self.read_state(lease, effects, current).await;
            }
        }
        self.client.output.unsplit(lease.connection.notifications.split());
        let pin = match has_objects {
            Err(Failure::Broken(_)) => return Err(End::ServerLost),
            // As under a very short statement_timeout. Staying where it is loses nothing.
            Err(_) => Some(Pin::Unsure),
            _ if current.is_err() => Some(Pin::Unsure),
            Ok(has_objects) => has_objects.then_some(Pin::Objects),
        };
        is_hidden |= self.settings.custom_names().count() > MAX_VARIABLES;
        let pin = if is_hidden || self.pin == Some(Pin::Hidden) { Some(Pin::Hidden) } else { pin };
        if pin.is_some() && is_node {
            let report = Report::new("0A000", "the session has made state on a node, where it cannot stay");
            return Err(End::Fatal(report.hint("Run such statements on the primary.")));
        }
        self.proxy.metrics.pinned.add(i64::from(pin.is_some()) - i64::from(self.pin.is_some()));
        self.pin = pin;
        Ok(())
    }

    /// Adopts the connection's settings, and returns whether it has objects.
    async fn read_state(
        &mut self,
        lease: &mut Lease,
        effects: &Effects,
        code: &Summary,
    ) -> Result<bool, Failure> {
        let names = self.settings.custom_names().chain(effects.variables.iter().map(String::as_str));
        let settings = Settings::query(names.chain(OPTIONS), &code.variables);
        let locks = if code.has_locks || effects.flags.any(Flags::LOCKS) { OR_LOCKS } else { "" };
        let mut rows = lease.connection.ask(&format!("{settings};{HAS_OBJECTS}{locks}")).await?;
        let has_objects = rows.pop().is_none_or(|last| last != [Some("f".to_owned())]);
        let mut found = Settings::of(&rows).beyond(&self.start.settings);
        if lease.server().is_node() {
            found = found.read_only_as(&self.settings);
        }
        if found != *self.settings {
            lease.connection.settings = Rc::new(found.clone());
            self.adopt(found);
        }
        Ok(has_objects)
    }

    pub(super) fn adopt(&mut self, settings: Settings) {
        let settings = settings.named(self.login.application_name.as_deref());
        let (options, complaints) = settings.options(&self.start.settings);
        for complaint in complaints {
            Report::new("22023", complaint).put(&mut self.client.output, Severity::Warning);
        }
        (self.settings, self.options, self.refusals) = (Rc::new(settings), options, Default::default());
    }

    /// Tells the client what a reload of the primary's configuration has changed, as the primary would.
    pub(super) async fn follow_reload(&mut self) {
        if self.login.profile.is_due(self.proxy.positions.loaded_at()) {
            Box::pin(self.login.profile.refresh(self.proxy)).await;
        }
        let Some(start) = self.login.profile.start().filter(|start| !Rc::ptr_eq(start, &self.start)) else {
            return;
        };
        for (name, value) in start.greeting.iter().filter(|&it| !self.start.greeting.contains(it)) {
            if !self.settings.has(&String::from_utf8_lossy(name).to_ascii_lowercase()) {
                self.told.hear(name, value);
                put(&mut self.client.output, back::PARAMETER_STATUS, &[name, END, value, END]);
            }
        }
        self.start = start;
    }
}
