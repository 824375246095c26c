//! Passes a server's answers on, and matches each with the message that it is for.

use std::{future::poll_fn, task::Poll};

use bytes::Buf;
use tailrace_client::MAX_MESSAGE_BYTES;
use tailrace_model::proxy::{self, Reason};

use super::{
    SessionEnd,
    relay::{CopyInState, Relay, Reply},
};
use crate::{
    prepared::Description,
    wire::{self, HEADER_BYTES, Report, Severity, back, front, put},
};

/// How much of a reply is buffered before the client gets it. Until then a read can still go elsewhere.
const BUFFERED_BYTES: usize = 64 << 10;
/// How much is buffered while a node may yet refuse. With more, the batch goes to the primary.
const MAX_HELD_BYTES: usize = 4 << 20;

/// A node has its own values for these.
const OWN_PARAMETERS: [&[u8]; 2] = [b"default_transaction_read_only", b"in_hot_standby"];

/// Whether the primary might not give a node's error. It would give those about data or resources too, so they are not
/// worth its time.
fn may_be_node_specific(sqlstate: &str) -> bool {
    const MISSING_LOCALE: &str = "22023";
    sqlstate == MISSING_LOCALE
        || !["21", "22", "23", "53", "54", "57014", "P0"].iter().any(|it| sqlstate.starts_with(it))
}

impl Relay<'_> {
    /// Sends the buffered messages, and handles replies until none is pending.
    pub async fn exchange(&mut self) -> Result<(), SessionEnd> {
        if self
            .pending_replies
            .back()
            .is_some_and(|last| !matches!(last.reply, Reply::Answered | Reply::Synced))
        {
            put(&mut self.lease.connection.peer.output, front::FLUSH, &[]);
        }
        while !self.pending_replies.is_empty() {
            if self.take_reply()? {
                continue;
            }
            if self.outcome.retry.is_some() || self.outcome.is_lookup_stale {
                self.client.output.clear();
            } else if let Some(reason) = self.possible_refusal() {
                if self.client.output.len() >= MAX_HELD_BYTES {
                    self.outcome.retry = Some(reason);
                    self.outcome.is_skipping = true;
                    self.pending_replies.clear();
                    return Ok(());
                }
            } else if !self.holds_replies || self.client.output.len() >= BUFFERED_BYTES {
                self.holds_replies = false;
                self.client.flush().await?;
            }
            match self.copy {
                CopyInState::Running => Box::pin(self.copy_in()).await?,
                _ => self.read_more().await?,
            }
        }
        Ok(())
    }

    /// Why the node might still refuse the batch, whatever it has answered so far.
    fn possible_refusal(&self) -> Option<Reason> {
        if !self.holds_replies || !self.may_move {
            None
        } else if self.before_last_read > 0 {
            Some(Reason::Pipeline)
        } else {
            (self.is_checked_late || self.outcome.is_folded).then_some(Reason::UnknownFunction)
        }
    }

    async fn read_more(&mut self) -> Result<(), SessionEnd> {
        let (server, peer) = self.lease.parts();
        tokio::select! {
            biased;
            received = peer.fill() => received.map_err(|_| SessionEnd::ServerLost),
            () = server.given_up().cancelled(), if self.holds_replies => Err(SessionEnd::ServerLost),
        }
    }

    /// Passes the client's data on, until it ends or the server has something to say.
    async fn copy_in(&mut self) -> Result<(), SessionEnd> {
        let server = &mut self.lease.connection.peer;
        while server.output.len() < BUFFERED_BYTES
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
        let has_more = server.output.len() >= BUFFERED_BYTES;
        poll_fn(|context| match (server.poll_fill(context), server.poll_flush(context)) {
            (Poll::Ready(received), _) => Poll::Ready(received.map_err(|_| SessionEnd::ServerLost)),
            (_, Poll::Ready(Ok(()))) if has_more => Poll::Ready(Ok(())),
            (_, Poll::Ready(Ok(()))) => self.client.poll_fill(context).map_err(SessionEnd::from),
            // A server that has hung up ends the reading too.
            _ => Poll::Pending,
        })
        .await
    }

    /// Handles the next buffered reply. Returns false if more must be read first.
    fn take_reply(&mut self) -> Result<bool, SessionEnd> {
        let server = &mut self.lease.connection.peer;
        // Rows are forwarded many at a time, and in pieces, so that their size costs no memory.
        let mut end = self.row_bytes_left;
        while let Some((back::DATA_ROW | back::COPY_DATA, size @ HEADER_BYTES..)) =
            server.input.get(end..).and_then(wire::header)
        {
            end += size;
        }
        if end > 0 {
            let here = end.min(server.input.len());
            self.client.output.extend_from_slice(&server.input[..here]);
            server.input.advance(here);
            self.row_bytes_left = end - here;
            return Ok(self.row_bytes_left == 0);
        }
        let Some((_, size)) = server.peek(MAX_MESSAGE_BYTES).map_err(|_| SessionEnd::ServerLost)? else {
            return Ok(false);
        };
        let message = server.input.split_to(size);
        if self.match_reply(message[0], &message[HEADER_BYTES..])? {
            self.client.output.extend_from_slice(&message);
        }
        Ok(true)
    }

    /// Matches a server's message with the oldest pending reply. Returns whether the client gets the message.
    fn match_reply(&mut self, tag: u8, body: &[u8]) -> Result<bool, SessionEnd> {
        let Some(pending) = self.pending_replies.front() else { return Err(SessionEnd::ServerLost) };
        let is_for_client = pending.is_for_client;
        match (tag, &pending.reply) {
            (back::NOTICE | back::NOTIFICATION, _) => return Ok(true),
            (back::PARAMETER_STATUS, _) => return Ok(self.on_parameter(body)),
            (back::ERROR, _) => return self.on_error(body),
            (back::COPY_IN, _) => {
                self.copy = CopyInState::Running;
                return Ok(true);
            }
            (back::READY, Reply::Answered | Reply::Synced) => {
                self.outcome.status = body.first().copied();
                self.outcome.is_ready = is_for_client;
                self.outcome.is_skipping &= !is_for_client;
                self.pending_replies.pop_front();
                return Ok(false);
            }
            (back::READY, _) => return Err(SessionEnd::ServerLost),
            (back::COMMAND_COMPLETE, Reply::Answered) => {
                self.on_completion(body);
                return Ok(true);
            }
            (back::PARAMETER_TYPES, Reply::Description(Some(_))) => {
                self.parameter_types = body.to_vec();
                return Ok(is_for_client);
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
                self.pending_replies.pop_front();
                return Ok(false);
            }
            (back::BIND_COMPLETE, Reply::Bound) => self.outcome.open_portals += 1,
            (back::COMMAND_COMPLETE | back::EMPTY_QUERY, Reply::Executed) => {
                self.outcome.open_portals -= 1;
                self.on_completion(body);
            }
            (back::PARSE_COMPLETE, Reply::Parsed(_))
            | (back::CLOSE_COMPLETE, Reply::Closed)
            | (back::ROW_DESCRIPTION | back::NO_DATA, Reply::Description(None))
            | (back::PORTAL_SUSPENDED, Reply::Executed) => {}
            _ => return Ok(is_for_client),
        }
        self.pending_replies.pop_front();
        Ok(is_for_client)
    }

    fn on_completion(&mut self, tag: &[u8]) {
        self.before_last_read = self.before_last_read.saturating_sub(usize::from(!tag.is_empty()));
        if matches!(tag, b"DEALLOCATE ALL\0" | b"DISCARD ALL\0") {
            self.statements.deallocate_all();
            self.lease.connection.prepared.named.clear();
            // What fails later in the same query does not bring them back.
            self.pending_replies.iter_mut().for_each(|pending| pending.mark = self.statements.mark());
        }
    }

    fn on_parameter(&mut self, body: &[u8]) -> bool {
        let Some((name, value)) = wire::parameter(body) else { return false };
        if self.lease.server().is_node() {
            self.lease.connection.on_node_status(body);
            if name == proxy::SNAPSHOT.as_bytes() {
                self.outcome.has_snapshot = true;
            } else if name == proxy::LOOKUP.as_bytes() {
                self.outcome.is_lookup = true;
            } else if name == proxy::FOLDED.as_bytes() {
                self.outcome.is_folded = true;
            } else if name == proxy::CLOCK.as_bytes() {
                self.outcome.reads_clock = true;
            } else if name == proxy::CATALOG.as_bytes() {
                self.outcome.is_lookup_stale |= self.has_looked_up && self.holds_replies;
            } else if name == proxy::CHANGED.as_bytes() {
                self.outcome.changed.push(String::from_utf8_lossy(value).into());
            } else if name == proxy::REFUSED.as_bytes() && self.holds_replies {
                self.outcome.retry.get_or_insert(Reason::named(value).unwrap_or(Reason::NodeError));
            }
            if name.starts_with(b"tailrace.") || OWN_PARAMETERS.contains(&name) {
                return false;
            }
        }
        self.reported.update(name, value);
        true
    }

    fn on_error(&mut self, body: &[u8]) -> Result<bool, SessionEnd> {
        let report = Report::of_server(body);
        if Report::is_fatal(body) {
            return Err(if self.holds_replies { SessionEnd::ServerLost } else { SessionEnd::Fatal(report) });
        }
        let Some(failed) = self.pending_replies.front_mut() else { return Err(SessionEnd::ServerLost) };
        let ours = failed.substitute_error.take();
        let prepared = &mut self.lease.connection.prepared;
        if ours.is_none() && report.sqlstate() == "26000" {
            // A function may have deallocated them.
            prepared.named.clear();
        }
        if self.has_looked_up && self.holds_replies {
            // An error in a lifted constant would not say where in the client's text that is.
            prepared.forget_lookups();
            self.outcome.is_lookup_stale = true;
        } else if self.holds_replies && may_be_node_specific(&report.sqlstate()) {
            let is_deliberate = report.sqlstate() == "0A000" && report.hint_text().contains("on the primary");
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
            while let Some(skipped) =
                self.pending_replies.pop_front_if(|pending| !matches!(pending.reply, Reply::Synced))
            {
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
