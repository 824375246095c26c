//! The end of a transaction: what the session takes along, and whether it can let go of its connection.

use std::rc::Rc;

use super::{End, Session};
use crate::{
    servers::{Failure, Lease},
    settings::{OPTIONS, Settings},
    sql::{Effects, Flags, MAX_NAMES},
    wire::{Report, Severity},
};

/// Whether the session has anything that lives in its connection.
const HAS_OBJECTS: &str = "
    SET LOCAL search_path = pg_catalog, pg_temp;
    SELECT EXISTS (SELECT FROM pg_listening_channels()) OR EXISTS (SELECT FROM pg_cursors WHERE is_holdable)
        OR EXISTS (SELECT FROM pg_prepared_statements WHERE from_sql)
        OR EXISTS (SELECT FROM pg_depend WHERE (refclassid, refobjid) = ('pg_namespace'::regclass, pg_my_temp_schema()))
        OR EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())";

impl Session<'_> {
    pub(super) async fn end_transaction(&mut self) -> Result<(), End> {
        let Some(mut lease) = self.held.take() else { return Ok(()) };
        self.replay = Default::default();
        let mut effects = std::mem::take(&mut self.pending);
        if !lease.connection.is_checked {
            self.proxy.routines.expand(&mut effects, &self.proxy.catalog).await;
        }
        if effects.flags.any(Flags::ROLES) {
            self.proxy.positions.saw_primary(&mut self.login.floor, true);
        }
        if !self.settings.has_all(&effects.variables) {
            effects.raise(Flags::SETTINGS);
        }
        // What held it, such as a prepared statement, may have set anything that it named.
        if self.is_pinned && effects.flags.any(Flags::RELEASES | Flags::OBJECTS) {
            effects.raise(Flags::OBJECTS | Flags::SETTINGS);
            effects.add_results(&std::mem::take(&mut self.while_pinned));
        }
        if effects.flags.any(Flags::SETTINGS | Flags::OBJECTS | Flags::HIDDEN) {
            Box::pin(self.take_stock(&mut lease, &effects)).await?;
        }
        if self.is_pinned {
            effects.variables.iter().for_each(|name| self.while_pinned.sets(name));
            lease.leave_the_pool();
            self.held = Some(lease);
        } else {
            lease.release();
        }
        Ok(())
    }

    async fn take_stock(&mut self, lease: &mut Lease, effects: &Effects) -> Result<(), End> {
        let has_objects = match self.read_state(lease, effects).await {
            Ok(has_objects) => has_objects,
            Err(Failure::Broken(_)) => return Err(End::ServerLost),
            // As under a very short statement_timeout. Staying where it is loses nothing.
            Err(Failure::Refused(_)) => {
                self.has_hidden_state = true;
                true
            }
        };
        self.client.output.unsplit(lease.connection.notifications.split());
        self.has_hidden_state |=
            effects.flags.any(Flags::HIDDEN) || self.settings.custom_names().count() > MAX_NAMES;
        let is_pinned = has_objects || self.has_hidden_state;
        if is_pinned && lease.server().is_node() {
            let report = Report::new("0A000", "the session has made state on a node, where it cannot stay");
            return Err(End::Fatal(report.hint("Run such statements on the primary.")));
        }
        self.proxy.metrics.pinned.add(i64::from(is_pinned) - i64::from(self.is_pinned));
        self.is_pinned = is_pinned;
        Ok(())
    }

    async fn read_state(&mut self, lease: &mut Lease, effects: &Effects) -> Result<bool, Failure> {
        if effects.flags.any(Flags::SETTINGS) {
            let names = self.settings.custom_names().chain(effects.variables.iter().map(String::as_str));
            let found = Settings::read(&mut lease.connection, names.chain(OPTIONS)).await?;
            let mut found = found.beyond(&self.start().settings);
            if lease.server().is_node() {
                found = found.read_only_as(&self.settings);
            }
            lease.connection.settings = Rc::new(found.clone());
            self.adopt(found);
        }
        match effects.flags.any(Flags::OBJECTS) {
            true => Ok(lease.connection.ask(HAS_OBJECTS).await? != [[Some("f".to_owned())]]),
            false => Ok(self.is_pinned),
        }
    }

    pub(super) fn adopt(&mut self, settings: Settings) {
        let settings = settings.named(self.login.application_name.as_deref());
        let (options, complaints) = settings.options(&self.start().settings);
        for complaint in complaints {
            Report::new("22023", complaint).put(&mut self.client.output, Severity::Warning);
        }
        (self.settings, self.options, self.refusals) = (Rc::new(settings), options, Default::default());
    }
}
