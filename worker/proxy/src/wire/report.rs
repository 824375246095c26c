//! Errors and notices.

use std::{borrow::Cow, iter::from_fn};

use bytes::BytesMut;

use super::{END, back, put, take_string};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Severity {
    Notice,
    Warning,
    Error,
    Fatal,
}

/// An ErrorResponse or a NoticeResponse: its fields as they are on the wire, except for the severity.
#[derive(Clone, Debug)]
pub(crate) struct Report(Vec<u8>);

impl Report {
    pub fn new(sqlstate: &str, message: impl AsRef<str>) -> Self {
        Self(Vec::new()).with(b'C', sqlstate.as_bytes()).with(b'M', message.as_ref().as_bytes())
    }

    pub fn of_server(body: &[u8]) -> Self {
        let kept = fields(body).filter(|(kind, _)| !b"SV".contains(kind));
        kept.fold(Self(Vec::new()), |report, (kind, text)| report.with(kind, text))
    }

    pub fn is_fatal(body: &[u8]) -> bool {
        fields(body).any(|(kind, text)| kind == b'V' && text != b"ERROR")
    }

    pub fn hint(self, hint: &str) -> Self {
        self.with(b'H', hint.as_bytes())
    }

    /// Sets the routine. Drivers recognize some errors by the function in PostgreSQL that raises them.
    pub fn routine(self, routine: &str) -> Self {
        self.with(b'R', routine.as_bytes())
    }

    fn with(mut self, kind: u8, text: &[u8]) -> Self {
        self.0.push(kind);
        self.0.extend(text.iter().filter(|&&byte| byte != 0).chain(END));
        self
    }

    pub fn sqlstate(&self) -> Cow<'_, str> {
        self.field(b'C')
    }

    pub fn message(&self) -> Cow<'_, str> {
        self.field(b'M')
    }

    /// Returns the hint, or an empty string.
    pub fn hint_text(&self) -> Cow<'_, str> {
        self.field(b'H')
    }

    fn field(&self, wanted: u8) -> Cow<'_, str> {
        String::from_utf8_lossy(
            fields(&self.0).find(|&(kind, _)| kind == wanted).map_or(&[], |(_, text)| text),
        )
    }

    pub fn put(&self, output: &mut BytesMut, severity: Severity) {
        let (tag, name): (u8, &[u8]) = match severity {
            Severity::Notice => (back::NOTICE, b"NOTICE"),
            Severity::Warning => (back::NOTICE, b"WARNING"),
            Severity::Error => (back::ERROR, b"ERROR"),
            Severity::Fatal => (back::ERROR, b"FATAL"),
        };
        put(output, tag, &[b"S", name, END, b"V", name, END, &self.0, END]);
    }
}

fn fields(mut body: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    from_fn(move || Some((*body.split_off_first().filter(|&&kind| kind != 0)?, take_string(&mut body)?)))
}
