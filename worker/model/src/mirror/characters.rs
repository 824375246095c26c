//! What the primary's libraries say of each character: its classes, and its other case.

use serde::Deserialize;

/// A node's settings, each with a [`Characters::setting`] for that library, or empty.
pub const LIBC_CHARACTERS: &str = "tailrace.libc_characters";
pub const ICU_CHARACTERS: &str = "tailrace.icu_characters";

/// The classes that the primary is asked about. Both libraries take `alnum` to be the first two together.
pub const CHARACTER_CLASSES: [&str; 8] =
    ["alpha", "digit", "upper", "lower", "graph", "print", "punct", "space"];

/// The code points that are asked about. Each gap is all of one kind, so the two at its ends speak for it: the oldest
/// ideographs, Hangul, private use, or unassigned.
const PROBED: [(u32, u32); 10] = [
    (0x1, 0x4E00),
    (0x9FA5, 0xAC00),
    (0xD7A3, 0xD7FF),
    (0xE000, 0xE000),
    (0xF8FF, 0x20000),
    (0x2A6D6, 0x33FFF),
    (0xE0000, 0xE01FF),
    (0xEFFFF, 0xF0000),
    (0xFFFFD, 0x100000),
    (0x10FFFD, 0x10FFFF),
];

#[derive(Debug, Deserialize)]
pub struct Characters {
    /// For each of [`CHARACTER_CLASSES`], the first and last code point of each stretch of members.
    pub classes: Vec<Vec<(u32, u32)>>,
    /// For each character that `upper` changes: its code point, and then those of the result.
    pub upper: Vec<Vec<u32>>,
    pub lower: Vec<Vec<u32>>,
}

impl Characters {
    /// Puts the name of the default collation's locale before an answer to [`characters_query`].
    pub fn setting(locale: &str, answer: &str) -> String {
        format!("{locale}\t{answer}")
    }

    /// Takes a setting apart again.
    pub fn parse(setting: &[u8]) -> Option<(&str, Self)> {
        let (locale, answer) = str::from_utf8(setting).ok()?.rsplit_once('\t')?;
        Some((locale, serde_json::from_str(answer).ok()?))
    }
}

/// A query for [`Characters`] as JSON, in a UTF8 database. `collation` is a quoted name.
///
/// It works on long strings, since a call for each character and class would cost far more.
pub fn characters_query(collation: &str) -> String {
    let spans = PROBED.map(|(first, last)| format!("({first}, {last})")).join(", ");
    let classes = CHARACTER_CLASSES.map(|class| {
        format!(
            "ARRAY(SELECT ARRAY[ascii(found[1]), ascii(right(found[1], 1))]
                   FROM regexp_matches((TABLE whole) COLLATE {collation}, '[[:{class}:]]+', 'g') found)"
        )
    });
    let [upper, lower] = ["upper", "lower"].map(|function| {
        format!(
            "ARRAY(SELECT to_json(ascii(letter) || ARRAY(SELECT ascii(string_to_table(other, NULL))))
                   FROM blocks, string_to_table(letters, NULL) letter, {function}(letter COLLATE {collation}) other
                   WHERE first < 131072 AND {function}(letters COLLATE {collation}) <> letters AND other <> letter
                   ORDER BY ascii(letter))"
        )
    });
    format!(
        "WITH blocks (first, letters) AS MATERIALIZED (
             SELECT first, array_to_string(ARRAY(SELECT chr(generate_series(first, least(first + 127, high)))), '')
             FROM (VALUES {spans}) spans (low, high), generate_series(low, high, 128) first
         ), whole AS MATERIALIZED (SELECT string_agg(letters, '' ORDER BY first) FROM blocks)
         SELECT json_build_object('classes', json_build_array({}), 'upper', {upper}, 'lower', {lower})::text",
        classes.join(", ")
    )
}
