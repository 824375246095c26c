//! Reads a replica's slot over the replication protocol.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::{Buf, BufMut, Bytes};
use futures::FutureExt;
use postgres_protocol::message::frontend::CopyData;
use tailrace_client::{ConnectionInfo, ErrorKind, Frame, Mode, NAME, PgError, Result, Wire, tag};
use tailrace_model::{DurableLsn, Lsn, ReplicaId, WireFormat};

use crate::{pgoutput::POSTGRES_EPOCH_MICROS, slot_name, standby_names::not_synchronous};

/// A replica's slot, being read.
pub struct Stream {
    wire: Wire,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StreamEvent {
    /// A message for [`pgoutput::parse`](crate::pgoutput::parse). It shares a read buffer of 1 MiB, so do not
    /// keep it for long. `lsn` is zero for Relation and Type messages.
    Data { lsn: Lsn, message: Bytes },
    /// Every commit before `sent` has been sent. With `reply`, the primary wants a report now.
    Keepalive { sent: Lsn, reply: bool },
}

/// Recognizes the errors which mean that the slot or its WAL is gone.
fn diagnose(error: PgError) -> PgError {
    if error.kind() != ErrorKind::Refused {
        error
    } else {
        error.with_kind_for(&["42704", "55000", "58P01"], ErrorKind::SlotLost)
    }
}

impl Stream {
    /// Starts streaming the transactions that commit after `start`, or after the slot's confirmed position if that is
    /// later. The primary sends something at least every half `timeout`, and frees the slot if we are silent for a
    /// whole one.
    pub async fn open(
        source: &ConnectionInfo,
        replica: &ReplicaId,
        start: Lsn,
        format: WireFormat,
        timeout: Duration,
    ) -> Result<Self> {
        let mut wire = Wire::connect(source, Mode::Replication).await?;
        let standby_names: String = wire.query_one("SHOW synchronous_standby_names").await?.get(0)?;
        not_synchronous(&standby_names)?;
        wire.query(&format!("SET wal_sender_timeout = {}", timeout.as_millis().min(i32::MAX as u128)))
            .await?;
        if let Some(as_stored) = wire.stored_encoding() {
            wire.query(&format!("SET client_encoding = {as_stored}")).await?;
        }
        wire.start(&format!(
            "START_REPLICATION SLOT {} LOGICAL {start} (proto_version '2', publication_names '{NAME}', \
             streaming 'true', messages 'true', binary '{}')",
            slot_name(replica),
            format == WireFormat::Binary,
        ))
        .await?;
        match wire.receive().await.map_err(diagnose)?.tag {
            tag::COPY_BOTH => Ok(Self { wire }),
            _ => Err(PgError::unexpected("no replication stream")),
        }
    }

    /// Waits for the next event. It is cancel-safe.
    pub async fn next(&mut self) -> Result<StreamEvent> {
        event(self.wire.receive().await.map_err(diagnose)?)
    }

    /// The next event, if it can be had without waiting.
    pub fn arrived(&mut self) -> Result<Option<StreamEvent>> {
        self.next().now_or_never().transpose()
    }

    /// Lets the primary discard its WAL up to `durable`.
    pub async fn report(&mut self, received: Lsn, durable: DurableLsn, ask_for_reply: bool) -> Result<()> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as i64;
        let mut update = vec![b'r'];
        // Written, flushed and applied.
        for position in [received, durable.lsn(), durable.lsn()] {
            update.put_u64(position.0);
        }
        update.put_i64(now - POSTGRES_EPOCH_MICROS);
        update.put_u8(ask_for_reply.into());
        self.wire.send(|out| CopyData::new(&update[..]).map(|message| message.write(out))).await
    }
}

fn event(Frame { tag, mut body }: Frame) -> Result<StreamEvent> {
    if tag != tag::COPY_DATA {
        return Err(PgError::new(ErrorKind::Interrupted, "the primary ended the stream"));
    }
    match (body.try_get_u8(), body.try_get_u64().map(Lsn)) {
        (Ok(b'w'), Ok(lsn)) if body.len() > 16 => {
            // The end of the WAL, and the primary's clock.
            body.advance(16);
            Ok(StreamEvent::Data { lsn, message: body })
        }
        (Ok(b'k'), Ok(sent)) if body.len() == 9 => Ok(StreamEvent::Keepalive { sent, reply: body[8] != 0 }),
        _ => Err(PgError::unexpected("a malformed replication message")),
    }
}
