//! Raises a refusal, and raises it again if a function has caught it and answered in its own way.

use std::cell::RefCell;

use pgrx::pg_sys;

use crate::{error, process};

thread_local! {
    /// When the last statement that was refused began, and the cause.
    static REFUSED: RefCell<Option<(pg_sys::TimestampTz, String)>> = const { RefCell::new(None) };
}

/// Refuses the statement, and remembers that for [`refuse_again`].
pub(crate) fn refuse(cause: String) -> ! {
    REFUSED.set(Some((process::statement_start(), cause.clone())));
    error::refuse(cause)
}

/// Raises the current statement's refusal, if it had one. Since the statement got this far, that was caught.
pub(crate) fn refuse_again() {
    if let Some((_, cause)) = REFUSED.take().filter(|(began, _)| *began == process::statement_start()) {
        refuse(cause);
    }
}
