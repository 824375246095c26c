//! Tells whether two servers sort text alike. Their libraries' versions would not: most releases of the C library
//! change no order, and a locale of one name can be built from other sources.

/// The OID of the collation `default`.
pub const DEFAULT_COLLATION: u32 = 100;

/// A node's setting: the library that sorts the default collation otherwise than the primary's, or empty.
pub const REFUSED_ORDER: &str = "tailrace.refused_order";

/// A query for a digest of the order in which a collation puts about 5,000 strings: all Latin, Greek and Cyrillic
/// letters, every 16th character of the other scripts and of emoji, and words that mix case, accents, digits and
/// punctuation. `collation` is a quoted name.
///
/// Ties go by bytes. A second key that differed only in its collation can be lost in a presorted aggregate.
pub fn sort_order_query(collation: &str) -> String {
    format!(
        r#"WITH parts (part) AS (
               SELECT chr(code) FROM unnest('{{32, 45, 46, 49, 50, 65, 95, 97, 99, 104, 122, 223, 225, 229}}'::int[]) code
           ), samples (sample) AS (
               SELECT chr(code) FROM (
                   SELECT generate_series(32, 1327) UNION ALL SELECT generate_series(1328, 55295, 16)
                   UNION ALL SELECT generate_series(127744, 129535, 16)) codes (code)
               WHERE code < 256 OR getdatabaseencoding() = 'UTF8'
               UNION ALL SELECT a.part || b.part || ending FROM parts a, parts b, unnest('{{"", b}}'::text[]) ending)
           SELECT encode(sha256(convert_to(
               string_agg(sample, chr(10) ORDER BY sample COLLATE {collation}, convert_to(sample, getdatabaseencoding())),
               getdatabaseencoding())), 'hex')
           FROM samples"#
    )
}
