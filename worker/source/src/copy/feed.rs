//! Carries a worker's rows to its sink's thread.

use tokio::{
    sync::mpsc,
    task::{JoinHandle, spawn_blocking},
};

use super::RowSink;
use crate::{
    SourceError,
    error::{Kind, Result},
    wire::CopyChunk,
};

/// Each is about 1 MiB at most, or a single larger row.
const QUEUED_CHUNKS: usize = 4;
/// The signature, no flags and no extension. It shares a message with what follows it.
const HEADER: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
const TRAILER: &[u8] = &[0xFF, 0xFF];

enum Order {
    Push(CopyChunk),
    Finish,
}

pub(super) struct Feed<S: RowSink> {
    orders: mpsc::Sender<Order>,
    thread: JoinHandle<Result<S::Output>>,
}

impl<S: RowSink> Feed<S> {
    pub fn start(sink: S) -> Self {
        let (orders, queue) = mpsc::channel(QUEUED_CHUNKS);
        Self { orders, thread: spawn_blocking(move || drain(queue, sink)) }
    }

    pub async fn send(&mut self, chunk: CopyChunk) -> Result<()> {
        match self.orders.send(Order::Push(chunk)).await {
            Ok(()) => Ok(()),
            Err(_) => self.outcome().await.map(drop),
        }
    }

    pub async fn finish(mut self) -> Result<S::Output> {
        // If the thread has ended, its outcome says why.
        let _ = self.orders.send(Order::Finish).await;
        self.outcome().await
    }

    async fn outcome(&mut self) -> Result<S::Output> {
        (&mut self.thread).await.map_err(cannot_store)?
    }
}

fn cannot_store(reason: impl std::fmt::Display) -> SourceError {
    SourceError::new(Kind::Sink, format!("cannot store the copied rows: {reason}"))
}

/// PostgreSQL sends each row of a COPY as one message.
fn drain<S: RowSink>(mut queue: mpsc::Receiver<Order>, mut sink: S) -> Result<S::Output> {
    let mut at_start = true;
    loop {
        let chunk = match queue.blocking_recv() {
            Some(Order::Push(chunk)) => chunk,
            Some(Order::Finish) if at_start => return sink.finish().map_err(cannot_store),
            Some(Order::Finish) => return Err(SourceError::unexpected("a COPY without its trailer")),
            None => return Err(cannot_store("the copy was cancelled")),
        };
        for mut row in chunk.payloads() {
            if at_start {
                row = row
                    .strip_prefix(HEADER)
                    .ok_or_else(|| SourceError::unexpected("an unknown COPY header"))?;
            }
            at_start = row == TRAILER;
            if !at_start {
                sink.push(row).map_err(cannot_store)?;
            }
        }
    }
}
