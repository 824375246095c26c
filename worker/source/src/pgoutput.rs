//! The messages of pgoutput, protocol version 2.

use tailrace_model::{Lsn, TableId};

/// From 1970 to 2000, where PostgreSQL's clock starts.
pub(crate) const POSTGRES_EPOCH_MICROS: i64 = 946_684_800_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a pgoutput message is malformed")]
pub struct Malformed;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parsed<'a> {
    /// The transaction or subtransaction that made a change inside a stream block.
    pub subtransaction: Option<u32>,
    pub message: Message<'a>,
}

/// A message of the stream. Times are microseconds since 1970, and `end` is the position after the commit record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    Begin {
        xid: u32,
    },
    Commit {
        end: Lsn,
        committed_at: i64,
    },
    StreamStart {
        xid: u32,
        first: bool,
    },
    StreamStop,
    StreamCommit {
        xid: u32,
        end: Lsn,
        committed_at: i64,
    },
    /// The whole transaction aborted if the two ids are equal.
    StreamAbort {
        xid: u32,
        subtransaction: u32,
    },
    /// `columns` lacks the dropped and the generated ones.
    Relation {
        table: TableId,
        full_identity: bool,
        columns: Vec<RelationColumn>,
    },
    Insert {
        table: TableId,
        new: Tuple<'a>,
    },
    Update {
        table: TableId,
        old: Option<OldTuple<'a>>,
        new: Tuple<'a>,
    },
    Delete {
        table: TableId,
        old: OldTuple<'a>,
    },
    Truncate {
        tables: Vec<TableId>,
    },
    Logical {
        transactional: bool,
        prefix: &'a [u8],
        content: &'a [u8],
    },
    /// Origin and Type.
    Ignored,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RelationColumn {
    pub type_oid: u32,
    pub in_identity: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OldTuple<'a> {
    /// Otherwise the columns outside the key are NULL.
    pub whole: bool,
    pub tuple: Tuple<'a>,
}

/// A row's values, known to be well formed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tuple<'a> {
    count: u16,
    values: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    Null,
    /// A TOAST value that the update left as it was.
    Unchanged,
    Text(&'a [u8]),
    Binary(&'a [u8]),
}

impl<'a> Tuple<'a> {
    pub fn len(&self) -> usize {
        self.count.into()
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn values(&self) -> impl Iterator<Item = Value<'a>> + use<'a> {
        let mut reader = Reader(self.values);
        std::iter::from_fn(move || reader.value().ok())
    }
}

/// Parses one message. `streaming` says that it lies between a StreamStart and its StreamStop.
pub fn parse(message: &[u8], streaming: bool) -> Result<Parsed<'_>, Malformed> {
    let mut reader = Reader(message);
    let tag = reader.u8()?;
    let has_xid = streaming && matches!(tag, b'R' | b'Y' | b'I' | b'U' | b'D' | b'T' | b'M');
    let subtransaction = has_xid.then(|| reader.u32()).transpose()?;
    let message = reader.message(tag)?;
    if reader.0.is_empty() { Ok(Parsed { subtransaction, message }) } else { Err(Malformed) }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn message(&mut self, tag: u8) -> Result<Message<'a>, Malformed> {
        Ok(match tag {
            b'B' => {
                let _commit_position_and_time = self.bytes(16)?;
                Message::Begin { xid: self.u32()? }
            }
            b'C' => self.commit().map(|(end, committed_at)| Message::Commit { end, committed_at })?,
            b'S' => Message::StreamStart { xid: self.u32()?, first: self.u8()? != 0 },
            b'E' => Message::StreamStop,
            b'c' => {
                let (xid, (end, committed_at)) = (self.u32()?, self.commit()?);
                Message::StreamCommit { xid, end, committed_at }
            }
            b'A' => Message::StreamAbort { xid: self.u32()?, subtransaction: self.u32()? },
            b'R' => self.relation()?,
            b'I' => Message::Insert { table: self.table()?, new: self.new_tuple()? },
            b'U' => Message::Update { table: self.table()?, old: self.old_tuple()?, new: self.new_tuple()? },
            b'D' => Message::Delete { table: self.table()?, old: self.old_tuple()?.ok_or(Malformed)? },
            b'T' => {
                let (count, _options) = (self.u32()?, self.u8()?);
                Message::Truncate { tables: (0..count).map(|_| self.table()).collect::<Result<_, _>>()? }
            }
            b'M' => {
                let (flags, _position) = (self.u8()?, self.bytes(8)?);
                Message::Logical {
                    transactional: flags & 1 != 0,
                    prefix: self.name()?,
                    content: self.last_full_scan()?,
                }
            }
            b'O' => {
                let (_position, _name) = (self.bytes(8)?, self.name()?);
                Message::Ignored
            }
            b'Y' => {
                let (_oid, _namespace, _name) = (self.u32()?, self.name()?, self.name()?);
                Message::Ignored
            }
            _ => return Err(Malformed),
        })
    }

    fn commit(&mut self) -> Result<(Lsn, i64), Malformed> {
        let _flags_and_start = self.bytes(9)?;
        let end = Lsn(u64::from_be_bytes(self.array()?));
        Ok((end, i64::from_be_bytes(self.array()?).saturating_add(POSTGRES_EPOCH_MICROS)))
    }

    fn relation(&mut self) -> Result<Message<'a>, Malformed> {
        let (table, _namespace, _name, identity) = (self.table()?, self.name()?, self.name()?, self.u8()?);
        let columns = (0..u16::from_be_bytes(self.array()?)).map(|_| {
            let (flags, _name, type_oid, _modifier) = (self.u8()?, self.name()?, self.u32()?, self.u32()?);
            Ok(RelationColumn { type_oid, in_identity: flags & 1 != 0 })
        });
        Ok(Message::Relation {
            table,
            full_identity: identity == b'f',
            columns: columns.collect::<Result<_, _>>()?,
        })
    }

    fn old_tuple(&mut self) -> Result<Option<OldTuple<'a>>, Malformed> {
        match self.0.first() {
            Some(b'K' | b'O') => Ok(Some(OldTuple { whole: self.u8()? == b'O', tuple: self.tuple()? })),
            _ => Ok(None),
        }
    }

    fn new_tuple(&mut self) -> Result<Tuple<'a>, Malformed> {
        if self.u8()? == b'N' { self.tuple() } else { Err(Malformed) }
    }

    fn tuple(&mut self) -> Result<Tuple<'a>, Malformed> {
        let count = u16::from_be_bytes(self.array()?);
        let start = self.0;
        for _ in 0..count {
            self.value()?;
        }
        Ok(Tuple { count, values: &start[..start.len() - self.0.len()] })
    }

    #[inline]
    fn value(&mut self) -> Result<Value<'a>, Malformed> {
        match self.u8()? {
            b'n' => Ok(Value::Null),
            b'u' => Ok(Value::Unchanged),
            b't' => self.last_full_scan().map(Value::Text),
            b'b' => self.last_full_scan().map(Value::Binary),
            _ => Err(Malformed),
        }
    }

    fn table(&mut self) -> Result<TableId, Malformed> {
        self.u32().map(TableId)
    }

    fn name(&mut self) -> Result<&'a [u8], Malformed> {
        let name = self.bytes(self.0.iter().position(|&byte| byte == 0).ok_or(Malformed)?)?;
        self.u8().map(|_terminator| name)
    }

    #[inline]
    fn last_full_scan(&mut self) -> Result<&'a [u8], Malformed> {
        let length = self.u32()?;
        self.bytes(length as usize)
    }

    #[inline]
    fn bytes(&mut self, length: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..length).ok_or(Malformed)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        self.bytes(N)?.try_into().map_err(|_| Malformed)
    }

    #[inline]
    fn u8(&mut self) -> Result<u8, Malformed> {
        self.array().map(u8::from_be_bytes)
    }

    #[inline]
    fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().map(u32::from_be_bytes)
    }
}
