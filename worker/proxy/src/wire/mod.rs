//! PostgreSQL's protocol, as far as the proxy reads or writes it. All else passes as bytes.

mod peer;
mod report;
mod request;

use bytes::{BufMut, BytesMut};
pub(crate) use peer::{Peer, WireError};
pub(crate) use report::{Report, Severity};
pub(crate) use request::{Request, Startup};
pub(crate) use tailrace_client::{HEADER_BYTES, auth::step, header};

pub(crate) const PROTOCOL_3: u32 = 3 << 16;
pub(crate) const CANCEL_REQUEST: u32 = 80_877_102;

/// A process id and a secret, as in BackendKeyData and CancelRequest.
pub(crate) type CancelKey = [u8; 8];
/// Names and values, as in a startup message or in ParameterStatus messages.
pub(crate) type Parameters = Vec<(Vec<u8>, Vec<u8>)>;
/// The rows of a result, as text.
pub(crate) type Rows = Vec<Vec<Option<String>>>;

/// The tags of clients' messages.
pub(crate) mod front {
    pub const BIND: u8 = b'B';
    pub const CLOSE: u8 = b'C';
    pub const COPY_DATA: u8 = b'd';
    pub const COPY_DONE: u8 = b'c';
    pub const COPY_FAIL: u8 = b'f';
    pub const DESCRIBE: u8 = b'D';
    pub const EXECUTE: u8 = b'E';
    pub const FLUSH: u8 = b'H';
    pub const FUNCTION_CALL: u8 = b'F';
    pub const PARSE: u8 = b'P';
    pub const PASSWORD: u8 = b'p';
    pub const QUERY: u8 = b'Q';
    pub const SYNC: u8 = b'S';
    pub const TERMINATE: u8 = b'X';
}

/// The tags of servers' messages.
pub(crate) mod back {
    pub const AUTHENTICATION: u8 = b'R';
    pub const BIND_COMPLETE: u8 = b'2';
    pub const CLOSE_COMPLETE: u8 = b'3';
    pub const COMMAND_COMPLETE: u8 = b'C';
    pub const COPY_DATA: u8 = b'd';
    pub const COPY_IN: u8 = b'G';
    pub const DATA_ROW: u8 = b'D';
    pub const EMPTY_QUERY: u8 = b'I';
    pub const ERROR: u8 = b'E';
    pub const KEY: u8 = b'K';
    pub const NEGOTIATE: u8 = b'v';
    pub const NO_DATA: u8 = b'n';
    pub const NOTICE: u8 = b'N';
    pub const NOTIFICATION: u8 = b'A';
    pub const PARAMETER_STATUS: u8 = b'S';
    pub const PARAMETER_TYPES: u8 = b't';
    pub const PARSE_COMPLETE: u8 = b'1';
    pub const PORTAL_SUSPENDED: u8 = b's';
    pub const READY: u8 = b'Z';
    pub const ROW_DESCRIPTION: u8 = b'T';
}

/// What ReadyForQuery says outside a transaction, in one, and in one that has failed.
pub(crate) const IDLE: u8 = b'I';
pub(crate) const IN_TRANSACTION: u8 = b'T';
pub(crate) const FAILED: u8 = b'E';
/// Ends a string.
pub(crate) const END: &[u8] = b"\0";

/// Appends a message whose body is these parts.
pub(crate) fn put(output: &mut BytesMut, tag: u8, parts: &[&[u8]]) {
    output.put_u8(tag);
    output.put_u32(4 + parts.iter().map(|part| part.len()).sum::<usize>() as u32);
    parts.iter().for_each(|part| output.extend_from_slice(part));
}

/// Splits a string off, without its zero byte.
pub(crate) fn take_string<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let text = bytes.split_off(..memchr::memchr(0, bytes)?)?;
    bytes.split_off_first();
    Some(text)
}

/// A ParameterStatus's name and value.
pub(crate) fn parameter(mut body: &[u8]) -> Option<(&[u8], &[u8])> {
    Some((take_string(&mut body)?, take_string(&mut body)?))
}

/// A DataRow's values, as text. NULL is `None`.
pub(crate) fn row(mut body: &[u8]) -> Option<Vec<Option<String>>> {
    use bytes::Buf;
    let values = (0..body.try_get_u16().ok()?).map(|_| match usize::try_from(body.try_get_i32().ok()?) {
        Ok(length) => Some(Some(String::from_utf8_lossy(body.split_off(..length)?).into_owned())),
        Err(_) => Some(None),
    });
    values.collect()
}

/// The value of the parameter with this number, in what follows the names in a Bind.
pub(crate) fn bound_value(mut rest: &[u8], number: usize) -> Option<&[u8]> {
    use bytes::Buf;
    let formats = usize::from(rest.try_get_u16().ok()?);
    rest.split_off(..2 * formats + 2)?;
    let mut value = None;
    for _ in 0..number {
        value = match usize::try_from(rest.try_get_i32().ok()?) {
            Ok(length) => Some(rest.split_off(..length)?),
            Err(_) => None,
        };
    }
    value
}

/// The type and the modifier of each column of a RowDescription.
pub(crate) fn column_types(body: &[u8]) -> Option<Vec<u8>> {
    let (mut columns, mut types) = (body.get(2..)?, Vec::new());
    while take_string(&mut columns).is_some() {
        let column = columns.split_off(..18)?;
        types.extend(column[6..10].iter().chain(&column[12..16]));
    }
    Some(types)
}
