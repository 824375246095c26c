//! Text that may be in no encoding: what is written from another database, and prose under SQL_ASCII.
//!
//! An entry is JSON, and so UTF-8. Each byte that is not becomes a character for private use. So does each byte of
//! such a character, which makes the way back exact.

use std::ops::RangeInclusive;

const BASE: u32 = 0xE000;
const ESCAPES: RangeInclusive<char> = '\u{E080}'..='\u{E0FF}';
const RAW_CATALOGS: [&str; 5] =
    ["pg_authid", "pg_db_role_setting", "pg_description", "pg_proc", "pg_shdescription"];

/// Whether this catalog's entries hold the primary's own bytes, [`escape`]d. The others are converted to UTF-8.
pub fn is_raw(catalog: &str, is_utf8_database: bool) -> bool {
    !is_utf8_database && RAW_CATALOGS.contains(&catalog)
}

pub fn escape(raw: &[u8]) -> String {
    let escaped = |byte: u8| char::from_u32(BASE + u32::from(byte));
    let mut text = String::with_capacity(raw.len());
    for chunk in raw.utf8_chunks() {
        for character in chunk.valid().chars() {
            match ESCAPES.contains(&character) {
                true => text.extend(character.to_string().bytes().filter_map(escaped)),
                false => text.push(character),
            }
        }
        text.extend(chunk.invalid().iter().copied().filter_map(escaped));
    }
    text
}

pub fn unescape(text: &str) -> Vec<u8> {
    let mut raw = Vec::with_capacity(text.len());
    for character in text.chars() {
        match ESCAPES.contains(&character) {
            true => raw.push((u32::from(character) - BASE) as u8),
            false => raw.extend(character.encode_utf8(&mut [0; 4]).bytes()),
        }
    }
    raw
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_bytes_come_back_and_utf8_stays_readable() {
        assert_eq!(escape("née".as_bytes()), "née");
        for raw in [&b"n\xe9e"[..], b"\xee\x83", b"\xff\x80\xc3", "\u{E0E9}é\u{E07F}".as_bytes()] {
            assert_eq!(unescape(&escape(raw)), raw);
        }
    }
}
