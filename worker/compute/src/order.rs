//! Brings values into a form that compares as PostgreSQL compares them.

/// An integer that compares as PostgreSQL compares the float: NaN is highest, and the two zeros are equal.
#[inline]
pub fn float_order(bits: i64) -> i64 {
    match bits & i64::MAX {
        magnitude if magnitude > f64::INFINITY.to_bits() as i64 => i64::MAX,
        magnitude if bits < 0 => -magnitude,
        magnitude => magnitude,
    }
}

/// `char(n)` without the blanks at its end, which do not count.
#[inline]
pub fn without_padding(text: &[u8]) -> &[u8] {
    &text[..text.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1)]
}
