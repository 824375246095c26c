//! Refuses users' data while the primary has an extension that changes what its tables show.

use std::ffi::CString;

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_sys};
use tailrace_model::mirror::UNFOLLOWED;

use crate::{error::refuse, process};

static CAUSE: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(None);

pub(crate) fn define_settings() {
    let name = CString::new(UNFOLLOWED).expect("a setting's name has no zero byte").into_boxed_c_str();
    let summary = c"Why this node's tables may not show what the primary's do.";
    GucRegistry::define_string_guc(
        Box::leak(name),
        summary,
        c"",
        &CAUSE,
        GucContext::Sighup,
        GucFlags::NO_SHOW_ALL,
    );
}

/// Refuses to read a user's relation while there is a cause. Statistics also hold values of users' tables.
pub(crate) fn check_relation(relation: pg_sys::Oid) {
    if (relation.to_u32() >= pg_sys::FirstNormalObjectId || relation == pg_sys::StatisticRelationId)
        && let Some(cause) = CAUSE.get().filter(|cause| !cause.is_empty())
        && !process::is_agent()
    {
        refuse(format!("this node reads no table, because {}", cause.to_string_lossy()));
    }
}
