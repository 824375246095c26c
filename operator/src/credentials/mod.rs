//! A replica's token and certificate: how they are made, stored and replaced. No I/O.

pub(crate) mod authority;
mod identity;
mod mounted;

use std::collections::BTreeMap;

pub(crate) use identity::{AUTHORITY_KEY, Identity};
use k8s_openapi::ByteString;
pub(crate) use mounted::{Mounted, Wanted};
use tailrace_proto::Token;

pub(crate) const TOKEN_KEY: &str = "token";

/// What a Secret holds.
pub(crate) type Data = BTreeMap<String, ByteString>;

pub(crate) fn data<const N: usize>(entries: [(&str, &str); N]) -> Data {
    entries.map(|(key, value)| (key.into(), ByteString(value.into()))).into()
}

fn text<'a>(data: &'a Data, key: &str) -> Option<&'a str> {
    str::from_utf8(&data.get(key)?.0).ok()
}

/// Returns the token in `found` if it is usable, and otherwise a new one.
pub(crate) fn token_or_new(found: &Data) -> String {
    let usable = text(found, TOKEN_KEY).map(str::trim).filter(|token| Token::new(token).is_some());
    usable.map_or_else(|| hex::encode(rand::random::<[u8; 32]>()), str::to_owned)
}
