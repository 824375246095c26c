//! Carries a worker's rows to its sink's thread.

use tailrace_client::{CopyChunk, ErrorKind, PgError, Result};
use tokio::{
    sync::mpsc,
    task::{JoinHandle, spawn_blocking},
};

use super::RowSink;

/// How many chunks may wait for the sink. Each is about 1 MiB at most, or a single larger row.
const QUEUED_CHUNKS: usize = 4;
/// The signature, no flags and no extension. It shares a message with what follows it.
const HEADER: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
const TRAILER: &[u8] = &[0xFF, 0xFF];

enum Command {
    Push(CopyChunk),
    Finish,
}

pub(super) struct SinkThread<S: RowSink> {
    commands: mpsc::Sender<Command>,
    thread: JoinHandle<Result<S::Output>>,
}

impl<S: RowSink> SinkThread<S> {
    pub fn start(sink: S) -> Self {
        let (commands, queue) = mpsc::channel(QUEUED_CHUNKS);
        Self { commands, thread: spawn_blocking(move || drain(queue, sink)) }
    }

    pub async fn send(&mut self, chunk: CopyChunk) -> Result<()> {
        match self.commands.send(Command::Push(chunk)).await {
            Ok(()) => Ok(()),
            Err(_) => self.outcome().await.map(drop),
        }
    }

    pub async fn finish(mut self) -> Result<S::Output> {
        // If the thread has ended, its outcome says why.
        let _ = self.commands.send(Command::Finish).await;
        self.outcome().await
    }

    async fn outcome(&mut self) -> Result<S::Output> {
        (&mut self.thread).await.map_err(cannot_store)?
    }
}

fn cannot_store(reason: impl std::fmt::Display) -> PgError {
    PgError::new(ErrorKind::Sink, format!("cannot store the copied rows: {reason}"))
}

/// Pushes the queued rows into the sink. PostgreSQL sends each row of a COPY as one message.
fn drain<S: RowSink>(mut queue: mpsc::Receiver<Command>, mut sink: S) -> Result<S::Output> {
    let mut at_start = true;
    loop {
        let chunk = match queue.blocking_recv() {
            Some(Command::Push(chunk)) => chunk,
            Some(Command::Finish) if at_start => return sink.finish().map_err(cannot_store),
            Some(Command::Finish) => return Err(PgError::unexpected("a COPY without its trailer")),
            None => return Err(cannot_store("the copy was cancelled")),
        };
        if chunk.is_fetched() {
            chunk.payloads().try_for_each(|row| sink.push(row)).map_err(cannot_store)?;
            continue;
        }
        for mut row in chunk.payloads() {
            if at_start {
                row =
                    row.strip_prefix(HEADER).ok_or_else(|| PgError::unexpected("an unknown COPY header"))?;
            }
            at_start = row == TRAILER;
            if !at_start {
                sink.push(row).map_err(cannot_store)?;
            }
        }
    }
}

#[cfg(test)]
mod fuzz {
    use std::io;

    use tailrace_model::row;

    use super::*;

    struct Rows(u64);

    impl RowSink for Rows {
        type Output = u64;

        fn push(&mut self, bytes: &[u8]) -> io::Result<()> {
            let cells = row::decode(bytes).map_err(io::Error::other)?;
            assert_eq!(row::encode(&cells).len(), bytes.len());
            self.0 += 1;
            Ok(())
        }

        fn finish(self) -> io::Result<u64> {
            Ok(self.0)
        }
    }

    fn rows_in(messages: Vec<u8>) -> Result<u64> {
        let (commands, queue) = mpsc::channel(2);
        for order in [Command::Push(CopyChunk { messages: messages.into(), count: 0 }), Command::Finish] {
            assert!(commands.try_send(order).is_ok());
        }
        drain(queue, Rows(0))
    }

    #[test]
    fn no_bytes_crash_the_reader_of_a_copy() {
        let message = |body: &[u8]| [b"d", &(body.len() as u32 + 4).to_be_bytes()[..], body].concat();
        let row = row::encode(&[Some(&[7; 40]), None, Some(b"")]);
        let three =
            [message(&[HEADER, &row].concat()), message(&row), message(&row), message(TRAILER)].concat();
        let samples = [message(&[HEADER, TRAILER].concat()), three.repeat(2), three];
        assert_eq!(samples.clone().map(|sample| rows_in(sample).unwrap()), [0, 6, 3]);
        tailrace_testkit::fuzz::run(&samples, 100_000, |messages, _| rows_in(messages).is_ok());
    }
}
