//! The settings that servers have reported to a client, as far as they change how the proxy reads that client's SQL.

/// In these, a byte of a character can look like a quote or a backslash.
const AMBIGUOUS_ENCODINGS: [&[u8]; 7] =
    [b"BIG5", b"GB18030", b"GBK", b"JOHAB", b"SHIFT_JIS_2004", b"SJIS", b"UHC"];

#[derive(Clone, Copy, Default)]
pub(super) struct ReportedSettings {
    has_ambiguous_encoding: bool,
    has_escapes_in_strings: bool,
    pub is_read_only: bool,
}

impl ReportedSettings {
    pub fn update(&mut self, name: &[u8], value: &[u8]) {
        match name {
            b"client_encoding" => self.has_ambiguous_encoding = AMBIGUOUS_ENCODINGS.contains(&value),
            b"standard_conforming_strings" => self.has_escapes_in_strings = value == b"off",
            b"default_transaction_read_only" => self.is_read_only = value == b"on",
            _ => {}
        }
    }

    pub fn is_standard(self) -> bool {
        !self.has_ambiguous_encoding && !self.has_escapes_in_strings
    }
}
