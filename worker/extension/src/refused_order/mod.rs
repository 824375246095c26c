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

use std::ffi::CString;

pub(crate) use estimates::without_order;
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};
use tailrace_model::mirror::REFUSED_ORDER;

use crate::caught;

static LIBRARY: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(None);

/// Called once, in the postmaster. A node that sorts as its primary does gets no hook.
pub(crate) fn install() {
    let name = CString::new(REFUSED_ORDER).expect("a setting's name has no zero byte").into_boxed_c_str();
    let summary = c"The library that sorts otherwise here than on the primary.";
    let (context, flags) = (GucContext::Postmaster, GucFlags::NO_SHOW_ALL);
    GucRegistry::define_string_guc(Box::leak(name), summary, c"", &LIBRARY, context, flags);
    let Some(library) = library_name() else { return };
    // SAFETY: the postmaster has one thread, and no session yet.
    unsafe {
        library::install(&library.to_string_lossy());
        estimates::install();
        plans::install();
    }
}

pub(crate) fn is_on() -> bool {
    library_name().is_some()
}

fn refuse() -> ! {
    caught::refuse(
        "this node cannot order text, because its machine sorts otherwise than the primary's".into(),
    )
}

fn library_name() -> Option<CString> {
    LIBRARY.get().filter(|name| !name.is_empty())
}
