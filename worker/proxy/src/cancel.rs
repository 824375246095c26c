//! Requests to cancel a statement.
//!
//! Why no request cancels another session's statement. A request is passed on only while its session's statement is on
//! the server. It may arrive there late, so that connection is never given to another session.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    rc::{Rc, Weak},
};

use bytes::BufMut;
use tailrace_client::{ConnectionInfo, PgError, Transport};
use tokio::sync::Notify;

use crate::wire::{CANCEL_REQUEST, CancelKey, Peer};

/// A session's cancel key and target. It also identifies the session as the owner of a connection.
#[derive(Default)]
pub(crate) struct Canceller {
    pub key: CancelKey,
    pub target: RefCell<Option<(Rc<ConnectionInfo>, CancelKey)>>,
    /// Whether a cancel request has come since the session began its current batch.
    pub is_requested: Cell<bool>,
    pub requested: Notify,
}

#[derive(Default)]
pub(crate) struct Cancellers(RefCell<HashMap<CancelKey, Weak<Canceller>>>);

impl Cancellers {
    pub fn add(&self) -> Rc<Canceller> {
        let mut key: CancelKey = rand::random();
        // Drivers read a process id as a positive number.
        key[0] &= 0x7f;
        let canceller = Rc::new(Canceller { key, ..Canceller::default() });
        self.0.borrow_mut().insert(key, Rc::downgrade(&canceller));
        canceller
    }

    pub fn remove(&self, canceller: &Canceller) {
        self.0.borrow_mut().remove(&canceller.key);
    }

    /// Passes a cancel request on. Returns once the server has taken it, as clients expect.
    pub async fn cancel(&self, key: CancelKey) {
        let Some(canceller) = self.0.borrow().get(&key).and_then(Weak::upgrade) else { return };
        canceller.is_requested.set(true);
        canceller.requested.notify_waiters();
        let Some((server, key)) = canceller.target.borrow().clone() else { return };
        let send = async |transport: Transport| {
            let mut peer = Peer::new(transport);
            peer.output.put_u32(16);
            peer.output.put_u32(CANCEL_REQUEST);
            peer.output.put_slice(&key);
            peer.flush().await.map_err(PgError::disconnected)?;
            let _ = peer.fill().await;
            // Of several hosts, any may be the primary. Calling each a standby has them all tried.
            Ok(((), true))
        };
        let _ = server.relay(&send).await;
    }
}
