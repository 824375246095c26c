//! Checks on a setting's name and value, for carrying it from one connection to the next.

/// Rounds to the six digits that a server shows.
pub(crate) fn rounded(number: f64) -> Option<f64> {
    format!("{number:.5e}").parse().ok()
}

/// Whether it is a number that a server would show in full.
pub(super) fn is_short(text: &str) -> bool {
    text.trim().parse().is_ok_and(|number| rounded(number) == Some(number))
}

/// Whether a name can stand in SQL as it is.
pub(crate) fn is_plain(name: &str) -> bool {
    name.len() <= 200 && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.$".contains(&byte))
}
