//! Decides whether the stream is binary or text.
//!
//! It must be text while it could carry a value that nests a type with no binary form. Going back too early does no
//! harm: the primary then ends the stream at that value, and the log writer opens it as text again.

use parking_lot::Mutex;
use tailrace_model::{Lsn, WireFormat};
use tailrace_source::CatalogSnapshot;
use tokio::sync::watch;

#[derive(Default)]
pub(crate) struct StreamFormat {
    current: watch::Sender<WireFormat>,
    /// The horizon of the first catalog snapshot since which no table has needed text.
    binary_from: Mutex<Option<Lsn>>,
    /// The horizon of the last one that the applier has adopted, which may convert columns that were stored as text.
    adopted: Mutex<Lsn>,
}

impl StreamFormat {
    pub(crate) fn get(&self) -> WireFormat {
        *self.current.borrow()
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<WireFormat> {
        self.current.subscribe()
    }

    /// Makes the stream text if `format` is.
    pub(crate) fn require(&self, format: WireFormat) {
        if format == WireFormat::Text {
            let mut binary_from = self.binary_from.lock();
            *binary_from = None;
            self.set(format);
        }
    }

    pub(crate) fn follow(&self, catalog: &CatalogSnapshot) {
        if catalog.needs_text {
            self.require(WireFormat::Text);
        } else {
            self.binary_from.lock().get_or_insert(catalog.horizon);
        }
    }

    pub(crate) fn note_adopted(&self, horizon: Lsn) {
        *self.adopted.lock() = horizon;
    }

    /// Returns to binary if no table has needed text since `restart`, where a new stream would begin.
    pub(crate) fn relax(&self, restart: Lsn) {
        let binary_from = self.binary_from.lock();
        if binary_from.is_some_and(|horizon| horizon <= restart.min(*self.adopted.lock())) {
            self.set(WireFormat::Binary);
        }
    }

    fn set(&self, format: WireFormat) {
        self.current.send_if_modified(|current| std::mem::replace(current, format) != format);
    }
}
