//! How a backend asks the agent for an item that is not cached.
//!
//! A request is [`REQUEST_BYTES`] on a new connection. The agent answers by closing it, after writing a [`Refusal`]
//! if it failed, or the values if sequences were asked for. A backend cancels its request by closing the connection
//! first.

use std::{
    io::{self, ErrorKind, Read, Write},
    os::unix::net::UnixStream,
    time::Duration,
};

use bytes::Buf;
use tailrace_model::{SequenceValue, Version};

use crate::{Cached, Paths, Refusal, Result};

pub const REQUEST_BYTES: usize = 34;
const INTERRUPT_CHECK_INTERVAL: Duration = Duration::from_millis(50);
const FETCH: u8 = b'F';
const READ_AHEAD: u8 = b'A';
const POLL: u8 = b'P';
const SEQUENCES: u8 = b'Q';

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// Fetch an item. The version is that of a checkpoint that names it.
    Fetch(Cached, Version),
    /// As `Fetch`, for an item that will be needed soon. The backend does not wait, and cannot cancel it.
    ReadAhead(Cached, Version),
    /// Have ingest look for the changes that the primary's stream leaves out.
    Poll,
    /// The primary's value of one sequence, or of all. The answer is a [`SequencesAnswer`] in JSON.
    Sequences(Option<u32>),
}

/// The values, or why there are none.
pub type SequencesAnswer = std::result::Result<Vec<SequenceValue>, String>;

impl Request {
    pub(super) fn send(self, paths: &Paths) -> Result<UnixStream> {
        let (kind, (tag, first, rest), checkpoint) = match self {
            Self::Fetch(item, checkpoint) => (FETCH, item.to_parts(), checkpoint.0),
            Self::ReadAhead(item, checkpoint) => (READ_AHEAD, item.to_parts(), checkpoint.0),
            Self::Poll => (POLL, (0, 0, 0), 0),
            Self::Sequences(only) => (SEQUENCES, (0, only.unwrap_or(0).into(), 0), 0),
        };
        let mut agent = paths.with_socket(UnixStream::connect)?;
        agent.write_all(
            &[&[kind, tag][..], &first.to_be_bytes(), &rest.to_be_bytes(), &checkpoint.to_be_bytes()]
                .concat(),
        )?;
        Ok(agent)
    }

    pub fn decode(request: [u8; REQUEST_BYTES]) -> Option<Self> {
        let [kind, tag, ref numbers @ ..] = request;
        let mut numbers = &numbers[..];
        let (first, rest, checkpoint) = (numbers.get_u64(), numbers.get_u128(), Version(numbers.get_u64()));
        match kind {
            FETCH => Some(Self::Fetch(Cached::from_parts(tag, first, rest)?, checkpoint)),
            READ_AHEAD => Some(Self::ReadAhead(Cached::from_parts(tag, first, rest)?, checkpoint)),
            POLL => Some(Self::Poll),
            SEQUENCES => Some(Self::Sequences((first != 0).then_some(first as u32))),
            _ => None,
        }
    }

    /// Waits until a request is done, for as long as `go_on` allows. `go_on` may unwind.
    pub(super) fn await_outcome(agent: UnixStream, go_on: impl Fn() -> Result<()>) -> Result<()> {
        let answer = Self::await_answer(agent, go_on)?;
        if answer.is_empty() {
            return Ok(());
        }
        Err(serde_json::from_slice::<Refusal>(&answer).map_err(io::Error::from)?.into())
    }

    pub(super) fn await_answer(mut agent: UnixStream, go_on: impl Fn() -> Result<()>) -> Result<Vec<u8>> {
        agent.set_read_timeout(Some(INTERRUPT_CHECK_INTERVAL))?;
        let mut answer = Vec::new();
        loop {
            go_on()?;
            match agent.read_to_end(&mut answer) {
                Ok(_) => return Ok(answer),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
}
