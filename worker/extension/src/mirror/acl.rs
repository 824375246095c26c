use std::ffi::CString;

use pgrx::{Internal, direct_function_call_as_datum, prelude::*};
use tailrace_model::mirror::AGENT_ROLE;

use crate::compat;

/// Builds an access list from `GRANTEE=PRIVILEGES/GRANTOR,...`, in which roles are OIDs.
#[pg_extern]
fn mirror_acl(text: &str) -> Internal {
    super::require_agent();
    let items: Option<Vec<_>> = text.split_terminator(',').map(item).collect();
    let Some(mut items) = items else { error!("{text:?} is not an access list") };
    let (length, size) = (items.len(), size_of::<pg_sys::AclItem>());
    let alignment = if compat::MAJOR < 16 { pg_sys::TYPALIGN_INT } else { pg_sys::TYPALIGN_DOUBLE };
    // SAFETY: each item points to an AclItem, which is passed by reference and has that alignment.
    let list = unsafe {
        // An empty list has one dimension, unlike other empty arrays.
        if length == 0 {
            pg_sys::make_empty_acl()
        } else {
            pg_sys::construct_array(
                items.as_mut_ptr(),
                length as _,
                pg_sys::ACLITEMOID,
                size as _,
                false,
                alignment as _,
            )
        }
    };
    Some(pg_sys::Datum::from(list)).into()
}

fn item(text: &str) -> Option<pg_sys::Datum> {
    let (grantee, rest) = text.split_once('=')?;
    let (privileges, grantor) = rest.split_once('/')?;
    // PostgreSQL reads the privileges, and wants a role that exists while it does.
    let stand_in = CString::new(format!("={privileges}/{AGENT_ROLE}")).ok()?;
    // SAFETY: `aclitemin` takes a C string and returns a new AclItem.
    unsafe {
        let datum = direct_function_call_as_datum(pg_sys::aclitemin, &[Some(stand_in.as_ptr().into())])?;
        let item = &mut *datum.cast_mut_ptr::<pg_sys::AclItem>();
        item.ai_grantee = grantee.parse::<u32>().ok()?.into();
        item.ai_grantor = grantor.parse::<u32>().ok()?.into();
        Some(datum)
    }
}
