//! Passes a server's answers on, and matches each with the message that it is for.

use std::{future::poll_fn, task::Poll};

use bytes::Buf;
use tailrace_client::MAX_MESSAGE_BYTES;
use tailrace_model::proxy::{self, Reason};

use super::{
    End,
    relay::{CopyInState, Relay, Reply},
};
use crate::{
    prepared::Description,
    wire::{self, HEADER_BYTES, Report, Severity, back, front, put},
};

/// How much of an answer is gathered before the client gets it. Until then a read can still go elsewhere.
const GATHERED_BYTES: usize = 64 << 10;
/// How much is gathered while a node may yet refuse. With more, the batch goes to the primary.
const MAX_UNSURE_BYTES: usize = 4 << 20;

/// A node has its own values for these.
const OWN_PARAMETERS: [&[u8]; 2] = [b"default_transaction_read_only", b"in_hot_standby"];

/// Whether a node's error might not be the primary's. Those that are about the data, or about what the statement
/// takes, would be, and it would be no kindness to the primary to find out.
fn may_be_the_nodes(sqlstate: &str) -> bool {
    const MISSING_LOCALE: &str = "22023";
    sqlstate == MISSING_LOCALE
        || !["21", "22", "23", "53", "54", "57014", "P0"].iter().any(|it| sqlstate.starts_with(it))
}

impl Relay<'_> {
    /// Sends what has been written, and takes answers until the server owes none.
    pub async fn exchange(&mut self) -> Result<(), End> {
        if self.owed.back().is_some_and(|last| !matches!(last.reply, Reply::Answered | Reply::Synced)) {
            put(&mut self.lease.connection.peer.output, front::FLUSH, &[]);
        }
        while !self.owed.is_empty() {
            if self.take_reply()? {
                continue;
            }
            if self.outcome.retry.is_some() || self.outcome.is_lookup_stale {
                self.client.output.clear();
            } else if let Some(reason) = self.reason_to_doubt() {
                if self.client.output.len() >= MAX_UNSURE_BYTES {
                    self.outcome.retry = Some(reason);
                    self.outcome.is_skipping = true;
                    self.owed.clear();
                    return Ok(());
                }
            } else if !self.is_holding || self.client.output.len() >= GATHERED_BYTES {
                self.is_holding = false;
                self.client.flush().await?;
            }
            match self.copy {
                CopyInState::Running => Box::pin(self.copy_in()).await?,
                _ => self.hear_more().await?,
            }
        }
        Ok(())
    }

    /// Why the node might still refuse the batch, whatever it has answered so far.
    fn reason_to_doubt(&self) -> Option<Reason> {
        if !self.is_holding || !self.may_move {
            None
        } else if self.before_last_read > 0 {
            Some(Reason::Pipeline)
        } else {
            (self.is_checked_late || self.outcome.is_folded).then_some(Reason::UnknownFunction)
        }
    }

    async fn hear_more(&mut self) -> Result<(), End> {
        let (server, peer) = self.lease.parts();
        tokio::select! {
            biased;
            heard = peer.fill() => heard.map_err(|_| End::ServerLost),
            () = server.given_up().cancelled(), if self.is_holding => Err(End::ServerLost),
        }
    }

    /// Passes the client's data on, until it ends or the server has something to say.
    async fn copy_in(&mut self) -> Result<(), End> {
        let server = &mut self.lease.connection.peer;
        while server.output.len() < GATHERED_BYTES
            && let Some((tag, size)) = self.client.peek(self.message_limit)?
        {
            if ![front::SYNC, front::FLUSH].contains(&tag) {
                server.output.extend_from_slice(&self.client.input[..size]);
            }
            self.client.input.advance(size);
            if ![front::SYNC, front::FLUSH, front::COPY_DATA].contains(&tag) {
                put(&mut server.output, front::FLUSH, &[]);
                self.copy = CopyInState::Over;
                return Ok(());
            }
        }
        let has_more = server.output.len() >= GATHERED_BYTES;
        poll_fn(|context| match (server.poll_fill(context), server.poll_flush(context)) {
            (Poll::Ready(heard), _) => Poll::Ready(heard.map_err(|_| End::ServerLost)),
            (_, Poll::Ready(Ok(()))) if has_more => Poll::Ready(Ok(())),
            (_, Poll::Ready(Ok(()))) => self.client.poll_fill(context).map_err(End::from),
            // A server that has hung up ends the reading too.
            _ => Poll::Pending,
        })
        .await
    }

    /// False if more must be read first.
    fn take_reply(&mut self) -> Result<bool, End> {
        let server = &mut self.lease.connection.peer;
        // Rows pass in runs and in pieces, so that their size costs no memory.
        let mut end = self.passing;
        while let Some((back::DATA_ROW | back::COPY_DATA, size @ HEADER_BYTES..)) =
            server.input.get(end..).and_then(wire::header)
        {
            end += size;
        }
        if end > 0 {
            let here = end.min(server.input.len());
            self.client.output.extend_from_slice(&server.input[..here]);
            server.input.advance(here);
            self.passing = end - here;
            return Ok(self.passing == 0);
        }
        let Some((_, size)) = server.peek(MAX_MESSAGE_BYTES).map_err(|_| End::ServerLost)? else {
            return Ok(false);
        };
        let message = server.input.split_to(size);
        if self.settle(message[0], &message[HEADER_BYTES..])? {
            self.client.output.extend_from_slice(&message);
        }
        Ok(true)
    }

    /// Returns whether the client gets the message.
    fn settle(&mut self, tag: u8, body: &[u8]) -> Result<bool, End> {
        let Some(owed) = self.owed.front() else { return Err(End::ServerLost) };
        let is_shown = owed.is_shown;
        match (tag, &owed.reply) {
            (back::NOTICE | back::NOTIFICATION, _) => return Ok(true),
            (back::PARAMETER_STATUS, _) => return Ok(self.hear_parameter(body)),
            (back::ERROR, _) => return self.hear_error(body),
            (back::COPY_IN, _) => {
                self.copy = CopyInState::Running;
                return Ok(true);
            }
            (back::READY, Reply::Answered | Reply::Synced) => {
                self.outcome.status = body.first().copied();
                self.outcome.is_ready = is_shown;
                self.outcome.is_skipping &= !is_shown;
                self.owed.pop_front();
                return Ok(false);
            }
            (back::READY, _) => return Err(End::ServerLost),
            (back::COMMAND_COMPLETE, Reply::Answered) => {
                self.hear_completion(body);
                return Ok(true);
            }
            (back::PARAMETER_TYPES, Reply::Description(Some(_))) => {
                self.parameter_types = body.to_vec();
                return Ok(is_shown);
            }
            (back::ROW_DESCRIPTION | back::NO_DATA, Reply::Description(Some(description))) => {
                let parameters = std::mem::take(&mut self.parameter_types);
                description.get_or_init(|| Description {
                    parameters,
                    columns: wire::column_types(body).unwrap_or_default(),
                });
            }
            (back::CLOSE_COMPLETE, Reply::ClosedAsParsed) => {
                put(&mut self.client.output, back::PARSE_COMPLETE, &[]);
                self.owed.pop_front();
                return Ok(false);
            }
            (back::BIND_COMPLETE, Reply::Bound) => self.outcome.open_portals += 1,
            (back::COMMAND_COMPLETE | back::EMPTY_QUERY, Reply::Executed) => {
                self.outcome.open_portals -= 1;
                self.hear_completion(body);
            }
            (back::PARSE_COMPLETE, Reply::Parsed(_))
            | (back::CLOSE_COMPLETE, Reply::Closed)
            | (back::ROW_DESCRIPTION | back::NO_DATA, Reply::Description(None))
            | (back::PORTAL_SUSPENDED, Reply::Executed) => {}
            _ => return Ok(is_shown),
        }
        self.owed.pop_front();
        Ok(is_shown)
    }

    fn hear_completion(&mut self, tag: &[u8]) {
        self.before_last_read = self.before_last_read.saturating_sub(usize::from(!tag.is_empty()));
        if matches!(tag, b"DEALLOCATE ALL\0" | b"DISCARD ALL\0") {
            self.statements.deallocate_all();
            self.lease.connection.prepared.named.clear();
            // What fails later in the same query does not bring them back.
            self.owed.iter_mut().for_each(|owed| owed.mark = self.statements.mark());
        }
    }

    fn hear_parameter(&mut self, body: &[u8]) -> bool {
        let Some((name, value)) = wire::parameter(body) else { return false };
        if self.lease.server().is_node() {
            self.lease.connection.hear_node(body);
            if name == proxy::SNAPSHOT.as_bytes() {
                self.outcome.has_snapshot = true;
            } else if name == proxy::LOOKUP.as_bytes() {
                self.outcome.is_lookup = true;
            } else if name == proxy::FOLDED.as_bytes() {
                self.outcome.is_folded = true;
            } else if name == proxy::CLOCK.as_bytes() {
                self.outcome.reads_clock = true;
            } else if name == proxy::CATALOG.as_bytes() {
                self.outcome.is_lookup_stale |= self.has_looked_up && self.is_holding;
            } else if name == proxy::CHANGED.as_bytes() {
                self.outcome.changed.push(String::from_utf8_lossy(value).into());
            } else if name == proxy::REFUSED.as_bytes() && self.is_holding {
                self.outcome.retry.get_or_insert(Reason::named(value).unwrap_or(Reason::NodeError));
            }
            if name.starts_with(b"tailrace.") || OWN_PARAMETERS.contains(&name) {
                return false;
            }
        }
        self.told.hear(name, value);
        true
    }

    fn hear_error(&mut self, body: &[u8]) -> Result<bool, End> {
        let report = Report::of_server(body);
        if Report::is_fatal(body) {
            return Err(if self.is_holding { End::ServerLost } else { End::Fatal(report) });
        }
        let Some(failed) = self.owed.front_mut() else { return Err(End::ServerLost) };
        let ours = failed.stands_for.take();
        let prepared = &mut self.lease.connection.prepared;
        if ours.is_none() && report.sqlstate() == "26000" {
            // A function may have deallocated them.
            prepared.named.clear();
        }
        if self.has_looked_up && self.is_holding {
            // An error in a lifted constant would not say where in the client's text that is.
            prepared.forget_lookups();
            self.outcome.is_lookup_stale = true;
        } else if self.is_holding && may_be_the_nodes(&report.sqlstate()) {
            let is_deliberate = report.sqlstate() == "0A000" && report.advice().contains("on the primary");
            self.outcome.retry.get_or_insert(if is_deliberate { Reason::Refused } else { Reason::NodeError });
        }
        self.outcome.sqlstate = Some(report.sqlstate().into());
        self.statements.undo_since(failed.mark);
        self.outcome.has_failed = true;
        if self.copy == CopyInState::Running {
            self.copy = CopyInState::Over;
        }
        if matches!(failed.reply, Reply::Answered) {
            self.statements.set(b"", None);
        } else if !matches!(failed.reply, Reply::Synced) {
            self.outcome.is_skipping = true;
            while let Some(skipped) = self.owed.pop_front_if(|owed| !matches!(owed.reply, Reply::Synced)) {
                match skipped.reply {
                    Reply::Parsed(Some(name)) => _ = prepared.named.pop(&name),
                    Reply::Parsed(None) => prepared.forget_unnamed(),
                    _ => {}
                }
            }
        }
        ours.iter().for_each(|report| report.put(&mut self.client.output, Severity::Error));
        Ok(ours.is_none())
    }
}
