//! Serves on a machine whose library sorts the default collation otherwise than the primary's does.
//!
//! Why no answer differs. PostgreSQL learns the order of two texts only by asking that library, and `library` makes
//! each such call fail. That holds whoever asks: an operator, a sort, the planner or a function's body. Equality,
//! hashing and patterns never ask, since the default collation is deterministic.
//!
//! The other modules keep PostgreSQL from asking where the answer does not depend on it. What they miss is refused.

mod estimates;
mod library;
mod partitions;
mod plans;

use std::{
    ffi::CString,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

pub(crate) use estimates::without_order;
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};
pub(crate) use plans::{TextOrder, note_level};
use tailrace_model::mirror::REFUSED_ORDER;

use crate::caught;

static LIBRARY: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(None);

static IS_ON: AtomicBool = AtomicBool::new(false);

/// Defines the setting. If it names a library, replaces that library's functions.
///
/// # Safety
/// Call it once, in the postmaster.
pub(crate) unsafe fn install() {
    let name = CString::new(REFUSED_ORDER).expect("a setting's name has no zero byte").into_boxed_c_str();
    let summary = c"The library that sorts otherwise here than on the primary.";
    let (context, flags) = (GucContext::Postmaster, GucFlags::NO_SHOW_ALL);
    GucRegistry::define_string_guc(Box::leak(name), summary, c"", &LIBRARY, context, flags);
    let Some(library) = LIBRARY.get().filter(|name| !name.is_empty()) else { return };
    IS_ON.store(true, Relaxed);
    // SAFETY: the postmaster has one thread, and no session yet.
    unsafe {
        library::install(&library.to_string_lossy());
        estimates::install();
    }
}

/// Whether this node refuses to order text under the default collation.
pub(crate) fn is_on() -> bool {
    IS_ON.load(Relaxed)
}

fn refuse() -> ! {
    caught::refuse(
        "this node cannot order text, because its machine sorts otherwise than the primary's".into(),
    )
}
