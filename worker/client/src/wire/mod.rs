//! PostgreSQL's protocol for the two jobs that move all the data: the replication stream, which
//! tokio-postgres lacks, and COPY, which it hands over a row at a time. Messages are slices of large reads.

mod login;
mod trial;

use std::{io, str::FromStr};

use bytes::{Buf, Bytes, BytesMut};
use futures::FutureExt;
use postgres_protocol::message::frontend;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
pub(crate) use trial::try_password;

use crate::{
    error::{ErrorKind, PgError, Result, parse},
    transport::{READ_BYTES, Transport},
};

const LARGE_MESSAGE_BYTES: usize = 16 << 20;
/// A tag and a length.
pub const HEADER_BYTES: usize = 5;
/// PostgreSQL builds each message in one allocation, of less than 1 GiB.
pub const MAX_MESSAGE_BYTES: usize = (1 << 30) + HEADER_BYTES;

/// The tags of the primary's messages.
pub mod tag {
    pub(super) const AUTHENTICATION: u8 = b'R';
    pub const COPY_BOTH: u8 = b'W';
    pub const COPY_DATA: u8 = b'd';
    pub(super) const DATA_ROW: u8 = b'D';
    pub(super) const ERROR: u8 = b'E';
    pub(super) const NOTICE: u8 = b'N';
    pub(super) const PARAMETER: u8 = b'S';
    pub(super) const READY: u8 = b'Z';
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Ordinary,
    Replication,
}

/// A connection that speaks the protocol directly. After any error but a refused query, its state is unknown and it
/// must be dropped.
pub struct Wire {
    transport: Transport,
    received: BytesMut,
    unsent: BytesMut,
    message_limit: usize,
    is_standby: bool,
    server_encoding: String,
    /// The backend's process id, or zero until the caller fills it in.
    pub pid: i32,
}

pub struct Frame {
    pub tag: u8,
    pub body: Bytes,
}

/// A row of a query's result, as text. NULL is empty.
pub struct Row(Vec<String>);

impl Row {
    pub fn get<T: FromStr>(&self, column: usize) -> Result<T> {
        parse(self.0.get(column).ok_or_else(|| PgError::unexpected("too few columns"))?)
    }

    fn decode(mut body: &[u8]) -> Option<Self> {
        let values = (0..body.try_get_u16().ok()?).map(|_| {
            let length = usize::try_from(body.try_get_i32().ok()?).unwrap_or(0);
            Some(str::from_utf8(body.split_off(..length)?).ok()?.to_owned())
        });
        values.collect::<Option<_>>().map(Self)
    }
}

/// Whole CopyData or DataRow messages, one after the other. A binary row has the same form in both.
pub struct CopyChunk {
    pub messages: Bytes,
    pub count: u64,
}

impl CopyChunk {
    /// Whether the rows come from a cursor, and so have no COPY header or trailer.
    #[inline]
    pub fn is_fetched(&self) -> bool {
        self.messages.first() == Some(&tag::DATA_ROW)
    }

    #[inline]
    pub fn payloads(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.messages[..];
        std::iter::from_fn(move || rest.split_off(..header(rest)?.1)?.get(HEADER_BYTES..))
    }
}

/// A message's tag, and its size with the header.
#[inline]
pub fn header(bytes: &[u8]) -> Option<(u8, usize)> {
    let &[tag, a, b, c, d] = bytes.first_chunk()?;
    Some((tag, u32::from_be_bytes([a, b, c, d]) as usize + 1))
}

impl Wire {
    /// Returns the `client_encoding` under which values arrive as they are stored, or `None` if that is UTF-8. Queries
    /// and their results need UTF-8.
    pub fn stored_encoding(&self) -> Option<&str> {
        Some(self.server_encoding.as_str()).filter(|&name| name != "UTF8")
    }

    /// The tag and size of the message at `offset`, once all of it is here.
    #[inline]
    fn whole_message(&self, offset: usize) -> Result<Option<(u8, usize)>> {
        match header(&self.received[offset..]) {
            Some((_, size)) if !(HEADER_BYTES..=self.message_limit).contains(&size) => {
                Err(PgError::new(ErrorKind::NotPostgres, "the answer is not in PostgreSQL's protocol"))
            }
            found => Ok(found.filter(|&(_, size)| offset + size <= self.received.len())),
        }
    }

    /// Cancel-safe.
    async fn read_more(&mut self) -> Result<()> {
        if self.received.capacity() - self.received.len() < READ_BYTES {
            // Doubling keeps the cost of a huge message linear.
            self.received.reserve(self.received.len().max(4 * READ_BYTES));
        }
        match self.transport.read_buf(&mut self.received).await.map_err(PgError::disconnected)? {
            0 => Err(PgError::new(ErrorKind::Interrupted, "the primary closed the connection")),
            _ => Ok(()),
        }
    }

    /// Returns the next message that is already in the buffer. It consumes notices and ParameterStatus messages.
    fn buffered(&mut self) -> Result<Option<Frame>> {
        while let Some((tag, size)) = self.whole_message(0)? {
            self.received.advance(HEADER_BYTES);
            let body = self.received.split_to(size - HEADER_BYTES).freeze();
            if size > LARGE_MESSAGE_BYTES {
                // The buffer would otherwise keep its size.
                self.received = BytesMut::from(&self.received[..]);
            }
            match tag {
                tag::ERROR => return Err(server_error(&body)),
                // From 18 on, the stream goes on without rows when its publication is gone.
                tag::NOTICE if server_error(&body).lost_the_publication() => return Err(server_error(&body)),
                tag::NOTICE => {}
                tag::PARAMETER => {
                    self.is_standby |= body == b"in_hot_standby\0on\0"[..];
                    if let Some(name) = body.strip_prefix(b"server_encoding\0") {
                        let is_plain = |it: &char| it.is_ascii_alphanumeric() || *it == '_';
                        self.server_encoding =
                            name.iter().copied().map(char::from).filter(is_plain).collect();
                    }
                }
                _ => return Ok(Some(Frame { tag, body })),
            }
        }
        Ok(None)
    }

    /// Cancel-safe.
    pub async fn receive(&mut self) -> Result<Frame> {
        loop {
            match self.buffered()? {
                Some(frame) => return Ok(frame),
                None => self.read_more().await?,
            }
        }
    }

    /// Encodes a message and sends it. If this is cancelled, the next call sends the rest first.
    pub async fn send(&mut self, encode: impl FnOnce(&mut BytesMut) -> io::Result<()>) -> Result<()> {
        encode(&mut self.unsent).map_err(|error| PgError::new(ErrorKind::Unexpected, error.to_string()))?;
        self.flush().await
    }

    async fn flush(&mut self) -> Result<()> {
        self.transport.write_all_buf(&mut self.unsent).await.map_err(PgError::disconnected)?;
        self.transport.flush().await.map_err(PgError::disconnected)
    }

    pub async fn start(&mut self, script: &str) -> Result<()> {
        self.send(|out| frontend::query(script, out)).await
    }

    /// Runs a script, and returns the rows of all its statements.
    pub async fn query(&mut self, script: &str) -> Result<Vec<Row>> {
        self.start(script).await?;
        let mut rows = Vec::new();
        loop {
            let frame = match self.receive().await {
                Ok(frame) => frame,
                Err(error) => return Err(self.recover(error).await),
            };
            match frame.tag {
                tag::READY => return Ok(rows),
                tag::DATA_ROW => {
                    rows.push(
                        Row::decode(&frame.body).ok_or_else(|| PgError::unexpected("a malformed row"))?,
                    );
                }
                _ => {}
            }
        }
    }

    pub async fn query_one(&mut self, script: &str) -> Result<Row> {
        self.query(script).await?.pop().ok_or_else(|| PgError::unexpected("no row"))
    }

    /// Reads to the end of a refused query, so that the connection can take another.
    async fn recover(&mut self, error: PgError) -> PgError {
        if matches!(error.kind(), ErrorKind::Refused | ErrorKind::Busy) {
            while self.receive().await.is_ok_and(|frame| frame.tag != tag::READY) {}
        }
        error
    }

    /// Returns the next chunk of a `COPY TO STDOUT` or a `FETCH` that [`start`](Self::start) began, or `None` at its
    /// end.
    pub async fn copy_chunk(&mut self) -> Result<Option<CopyChunk>> {
        let (mut end, mut count) = (0, 0);
        loop {
            match self.whole_message(end)? {
                Some((tag::COPY_DATA | tag::DATA_ROW, size)) => (end, count) = (end + size, count + 1),
                None if end < READ_BYTES => self.read_more().await?,
                _ if count > 0 => {
                    return Ok(Some(CopyChunk { messages: self.received.split_to(end).freeze(), count }));
                }
                Some((tag, size)) => {
                    let message = self.received.split_to(size);
                    match tag {
                        tag::ERROR => return Err(server_error(&message[HEADER_BYTES..])),
                        tag::READY => return Ok(None),
                        _ => {}
                    }
                }
                None => unreachable!("with nothing counted, the offset is zero"),
            }
        }
    }
}

impl Drop for Wire {
    /// Sends Terminate if that needs no waiting, so that the primary logs no lost connection.
    fn drop(&mut self) {
        let goodbye = self.send(|out| {
            frontend::terminate(out);
            Ok(())
        });
        let _ = goodbye.now_or_never();
    }
}

fn server_error(body: &[u8]) -> PgError {
    let field = |code: u8| {
        body.split(|&byte| byte == 0)
            .find_map(|field| field.strip_prefix(&[code]))
            .map(String::from_utf8_lossy)
    };
    let [sqlstate, routine, message] = [b'C', b'R', b'M'].map(|code| field(code).unwrap_or_default());
    PgError::from_server(&sqlstate, &routine, &message, field(b'D').as_deref())
}
