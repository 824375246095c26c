//! The queue of messages to the applier's thread.

use std::{mem, time::Duration};

use parking_lot::{Condvar, Mutex};

/// Messages for one thread, which can also be woken without one.
pub(crate) struct Mailbox<T> {
    inbox: Mutex<(Vec<T>, bool)>,
    bell: Condvar,
}

impl<T> Default for Mailbox<T> {
    fn default() -> Self {
        Self { inbox: Mutex::default(), bell: Condvar::new() }
    }
}

impl<T> Mailbox<T> {
    pub(crate) fn send(&self, message: T) {
        self.inbox.lock().0.push(message);
        self.ring();
    }

    /// Wakes the thread.
    pub(crate) fn ring(&self) {
        self.inbox.lock().1 = true;
        self.bell.notify_one();
    }

    /// Takes all messages. It waits at most `timeout`, and not at all if the bell rang since the last call.
    pub(crate) fn collect(&self, timeout: Duration) -> Vec<T> {
        let mut inbox = self.inbox.lock();
        if !inbox.1 && !timeout.is_zero() {
            self.bell.wait_for(&mut inbox, timeout);
        }
        mem::take(&mut *inbox).0
    }
}
