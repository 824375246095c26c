//! A socket with its two buffers.

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    task::{Context, Poll, Waker, ready},
};

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::{HEADER_BYTES, header};

const SMALL_READ: usize = 2 << 10;
const LARGE_READ: usize = 64 << 10;

#[derive(Debug)]
pub(crate) enum WireError {
    Io(io::Error),
    /// A message says that it has this many bytes.
    TooLarge(usize),
    Malformed,
}

impl From<io::Error> for WireError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<WireError> for io::Error {
    fn from(error: WireError) -> Self {
        match error {
            WireError::Io(error) => error,
            WireError::TooLarge(_) | WireError::Malformed => {
                Self::new(io::ErrorKind::InvalidData, "the answer is not in PostgreSQL's protocol")
            }
        }
    }
}

trait Io: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Io for T {}

/// One end of a connection. Its buffers grow with what arrives, never with the length that a message declares. All
/// methods are cancel-safe.
pub(crate) struct Peer {
    io: Box<dyn Io>,
    pub input: BytesMut,
    pub output: BytesMut,
    next_read: usize,
    has_grown: bool,
}

impl Peer {
    pub fn new(io: impl AsyncRead + AsyncWrite + Unpin + 'static) -> Self {
        Self {
            io: Box::new(io),
            input: BytesMut::new(),
            output: BytesMut::new(),
            next_read: SMALL_READ,
            has_grown: false,
        }
    }

    /// Reads more input. The end of the stream is an error.
    pub fn poll_fill(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.input.reserve(self.next_read);
        let read = ready!(pin!(self.io.read_buf(&mut self.input)).poll(context))?;
        self.next_read = (2 * read).clamp(SMALL_READ, LARGE_READ);
        self.has_grown |= self.input.len() > SMALL_READ;
        Poll::Ready(if read == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) })
    }

    pub fn poll_flush(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.has_grown |= self.output.len() > SMALL_READ;
        while !self.output.is_empty() {
            match ready!(Pin::new(&mut self.io).poll_write(context, &self.output))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                all if all == self.output.len() => self.output.clear(),
                some => self.output.advance(some),
            }
        }
        Pin::new(&mut self.io).poll_flush(context)
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        poll_fn(|context| self.poll_flush(context)).await
    }

    /// Reads more input, and sends output meanwhile, since the peer may not read on until it has written. If the peer
    /// has hung up, what it sent before that is still read.
    pub async fn fill(&mut self) -> io::Result<()> {
        poll_fn(|context| {
            let _ = self.poll_flush(context);
            self.poll_fill(context)
        })
        .await
    }

    /// Flushes, and discards input until the peer closes. Closing with bytes unread would reset the connection, and a
    /// peer that is still sending would miss our last message.
    pub async fn hang_up(&mut self) -> io::Result<()> {
        self.flush().await?;
        self.io.shutdown().await?;
        tokio::io::copy(&mut self.io, &mut tokio::io::sink()).await.map(drop)
    }

    /// Whether the peer is still there and has said nothing. It makes no system call unless something has come.
    pub fn is_silent(&mut self) -> bool {
        self.input.is_empty() && self.poll_fill(&mut Context::from_waker(Waker::noop())).is_pending()
    }

    /// Gives back the memory that large messages took.
    pub fn shrink(&mut self) {
        if self.has_grown && self.input.is_empty() && self.output.is_empty() {
            (self.input, self.output) = (BytesMut::new(), BytesMut::new());
            (self.next_read, self.has_grown) = (SMALL_READ, false);
        }
    }

    /// The tag and the size of the next message, once all of it is here.
    pub fn peek(&self, limit: usize) -> Result<Option<(u8, usize)>, WireError> {
        match header(&self.input) {
            Some((_, size)) if size < HEADER_BYTES => Err(WireError::Malformed),
            Some((_, size)) if size > limit => Err(WireError::TooLarge(size)),
            found => Ok(found.filter(|&(_, size)| size <= self.input.len())),
        }
    }

    /// The next message, with its header.
    pub async fn receive(&mut self, limit: usize) -> Result<Bytes, WireError> {
        loop {
            match self.peek(limit)? {
                Some((_, size)) => return Ok(self.input.split_to(size).freeze()),
                None => self.fill().await?,
            }
        }
    }
}
