//! The messages that are routed together: up to a Sync or a query, or as far as the client has sent before it waits.

use std::{ops::Range, rc::Rc};

use bytes::Bytes;

use super::{Session, SessionEnd};
use crate::{
    sql::{Analysis, Step},
    wire::{self, HEADER_BYTES, Request, WireError, front},
};

/// With more of either, a batch is routed without knowing what follows.
const MAX_BYTES: usize = 1 << 20;
const MAX_MESSAGES: usize = 1024;

pub(super) struct Message {
    /// The whole message, with its header. It is well formed.
    pub bytes: Bytes,
    /// The analysis of the statement that it runs, prepares or describes.
    pub analysis: Option<Rc<Analysis>>,
    /// Where the constants are in its text by which it looks a row up.
    pub keys: Vec<Range<usize>>,
}

impl Message {
    pub fn request(&self) -> Request<'_> {
        Request::decode(&self.bytes).expect("it was decoded when it came")
    }

    pub fn runs(&self) -> bool {
        [front::BIND, front::FUNCTION_CALL, front::QUERY].contains(&self.bytes[0])
    }
}

#[derive(Default)]
pub(super) struct Batch {
    pub messages: Vec<Message>,
    /// It ends a transaction on a node, so that what follows can go elsewhere.
    pub is_cut: bool,
}

impl Batch {
    /// Whether the server answers its last message with ReadyForQuery.
    pub fn is_closed(&self) -> bool {
        self.messages
            .last()
            .is_some_and(|last| [front::SYNC, front::QUERY, front::FUNCTION_CALL].contains(&last.bytes[0]))
    }

    /// Whether it does more than prepare, describe and close statements.
    pub fn has_work(&self) -> bool {
        use Request::{CloseStatement, DescribeStatement, Parse, Sync};
        !self
            .messages
            .iter()
            .all(|it| matches!(it.request(), Parse { .. } | DescribeStatement(_) | CloseStatement(_) | Sync))
    }

    /// Whether it ends in ReadyForQuery even if a message fails.
    pub fn is_whole(&self) -> bool {
        self.is_closed()
            && (self.messages.len() == 1
                || self.messages.last().is_some_and(|last| last.bytes[0] == front::SYNC))
    }

    pub fn analyses(&self) -> impl Iterator<Item = &Rc<Analysis>> {
        self.messages.iter().filter_map(|message| message.analysis.as_ref())
    }

    /// The statements that it runs, in their order.
    pub fn steps(&self) -> impl Iterator<Item = Step> {
        self.run().flat_map(|analysis| analysis.steps.iter().copied())
    }

    /// Returns the analyses of the statements that it runs.
    pub fn run(&self) -> impl Iterator<Item = &Rc<Analysis>> {
        self.messages.iter().filter(|message| message.runs()).filter_map(|message| message.analysis.as_ref())
    }
}

impl Session<'_> {
    /// Reads at least one message into `batch`, which must be empty.
    pub(super) async fn read_batch(&mut self, batch: &mut Batch) -> Result<(), SessionEnd> {
        let (mut bytes, mut is_flushed) = (0, false);
        loop {
            let Some((_, size)) = self.client.peek(self.message_limit())? else {
                if is_flushed && !batch.messages.is_empty() {
                    batch.is_cut = self.has_ended_on_a_node(batch);
                    return Ok(());
                }
                is_flushed = false;
                self.await_client().await?;
                continue;
            };
            let request = Request::decode(&self.client.input[..size]).ok_or(WireError::Malformed)?;
            if matches!(request, Request::Terminate | Request::Copy) && !batch.messages.is_empty() {
                return Ok(());
            }
            if !matches!(request, Request::Sync | Request::Flush) && self.has_ended_on_a_node(batch) {
                batch.is_cut = true;
                return Ok(());
            }
            let message = self.client.input.split_to(size).freeze();
            let request = Request::decode(&message).ok_or(WireError::Malformed)?;
            let mut keys = Vec::new();
            let analysis = match request {
                Request::Terminate => return Err(SessionEnd::Hangup),
                Request::Sync => None,
                // As PostgreSQL does: after an error all until the Sync is dropped, and so is the rest of a failed COPY.
                _ if self.is_skipping => continue,
                Request::Copy => continue,
                Request::Flush => {
                    is_flushed = true;
                    continue;
                }
                Request::Query { sql } | Request::Parse { sql, .. } => {
                    Some(self.proxy.analyzer.analyze(sql, self.reported.is_standard(), &mut keys).await)
                }
                Request::Bind { statement, .. } | Request::DescribeStatement(statement) => {
                    let is_its = |it: &&Message| matches!(it.request(), Request::Parse { name, .. } if name == statement);
                    let analysis = match batch.messages.iter().rfind(is_its) {
                        Some(parse) => parse.analysis.clone(),
                        None => self.statements.get(statement).map(|it| it.analysis.clone()),
                    };
                    match request {
                        Request::Bind { rest, .. } => {
                            analysis.map(|it| it.bound(|number| wire::bound_value(rest, number)))
                        }
                        _ => analysis,
                    }
                }
                Request::FunctionCall => {
                    let function =
                        message[HEADER_BYTES..].first_chunk().map_or(0, |oid| u32::from_be_bytes(*oid));
                    Some(Rc::new(Analysis::function_call(function)))
                }
                Request::DescribePortal
                | Request::Execute
                | Request::CloseStatement(_)
                | Request::ClosePortal => None,
            };
            batch.messages.push(Message { bytes: message, analysis, keys });
            bytes += size;
            if batch.is_closed() || bytes >= MAX_BYTES || batch.messages.len() >= MAX_MESSAGES {
                return Ok(());
            }
        }
    }

    fn has_ended_on_a_node(&self, batch: &Batch) -> bool {
        self.held.as_ref().is_some_and(|lease| lease.server().is_node())
            && batch.messages.last().is_some_and(|last| last.request() == Request::Execute)
            && batch.run().last().is_some_and(|analysis| analysis.steps == [Step::End])
    }
}
