//! What clients send.

use bytes::Buf;

use super::{CANCEL_REQUEST, CancelKey, HEADER_BYTES, front, take_string};

const TLS_REQUEST: u32 = 80_877_103;
const GSS_REQUEST: u32 = 80_877_104;

/// A connection's first message.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Startup<'a> {
    Tls,
    Gss,
    Cancel(CancelKey),
    Login { version: u32, parameters: Vec<(&'a [u8], &'a [u8])> },
}

impl<'a> Startup<'a> {
    /// `body` follows the length.
    pub fn decode(mut body: &'a [u8]) -> Option<Self> {
        match body.try_get_u32().ok()? {
            TLS_REQUEST => body.is_empty().then_some(Self::Tls),
            GSS_REQUEST => body.is_empty().then_some(Self::Gss),
            CANCEL_REQUEST => body.try_into().ok().map(Self::Cancel),
            version => {
                let mut parameters = Vec::new();
                while let name @ [_, ..] = take_string(&mut body)? {
                    parameters.push((name, take_string(&mut body)?));
                }
                body.is_empty().then_some(Self::Login { version, parameters })
            }
        }
    }
}

/// A message after the login. What the proxy does not need of it, the server checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Request<'a> {
    Query { sql: &'a [u8] },
    FunctionCall,
    Parse { name: &'a [u8], sql: &'a [u8], types: &'a [u8] },
    Bind { portal: &'a [u8], statement: &'a [u8], rest: &'a [u8] },
    DescribeStatement(&'a [u8]),
    DescribePortal,
    Execute,
    CloseStatement(&'a [u8]),
    ClosePortal,
    Sync,
    Flush,
    Copy,
    Terminate,
}

impl<'a> Request<'a> {
    /// `message` has its header.
    pub fn decode(message: &'a [u8]) -> Option<Self> {
        let mut body = message.get(HEADER_BYTES..)?;
        let body = &mut body;
        let request = match message[0] {
            front::QUERY => Self::Query { sql: take_string(body)? },
            front::PARSE => {
                let (name, sql) = (take_string(body)?, take_string(body)?);
                let count = usize::from(u16::from_be_bytes(*body.first_chunk()?));
                Self::Parse { name, sql, types: body.split_off(..2 + 4 * count)? }
            }
            front::BIND => {
                let (portal, statement) = (take_string(body)?, take_string(body)?);
                return Some(Self::Bind { portal, statement, rest: body });
            }
            tag @ (front::DESCRIBE | front::CLOSE) => {
                match (tag, body.split_off_first()?, take_string(body)?) {
                    (front::DESCRIBE, b'S', name) => Self::DescribeStatement(name),
                    (front::DESCRIBE, b'P', _) => Self::DescribePortal,
                    (_, b'S', name) => Self::CloseStatement(name),
                    (_, b'P', _) => Self::ClosePortal,
                    _ => return None,
                }
            }
            front::EXECUTE => take_string(body).and(body.split_off(..4)).map(|_| Self::Execute)?,
            front::SYNC => Self::Sync,
            front::FLUSH => Self::Flush,
            front::TERMINATE => Self::Terminate,
            front::FUNCTION_CALL => return Some(Self::FunctionCall),
            front::COPY_DATA | front::COPY_DONE | front::COPY_FAIL => return Some(Self::Copy),
            _ => return None,
        };
        body.is_empty().then_some(request)
    }
}
