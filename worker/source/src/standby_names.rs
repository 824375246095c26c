//! Keeps a replica from becoming a synchronous standby.

use tailrace_client::{ErrorKind, NAME, PgError, Result};

/// Fails if the primary could pick us as a synchronous standby, and so make its commits wait for us.
pub(crate) fn not_synchronous(standby_names: &str) -> Result<()> {
    // Our name is neither a number nor FIRST or ANY, so a word's place in the setting does not matter.
    let mut quoted = false;
    let mut words = standby_names.split(|c: char| {
        quoted ^= c == '"';
        !quoted && (c.is_ascii_whitespace() || matches!(c, ',' | '(' | ')'))
    });
    let matches = words.any(|word| {
        let name = word.strip_prefix('"').and_then(|word| word.strip_suffix('"')).unwrap_or(word);
        name == "*" || name.eq_ignore_ascii_case(NAME)
    });
    if !matches {
        return Ok(());
    }
    let cause = format!(
        "synchronous_standby_names is '{standby_names}', which matches Tailrace: the primary would take it \
         for a synchronous standby"
    );
    Err(PgError::new(ErrorKind::SynchronousStandby, cause))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn standby_names_match_as_on_the_primary() {
        for names in ["*", "a,*", "TailRace", "FIRST 1(a, \"tailrace\")", "ANY 2 (\"*\",b)", "1 (tailrace)"] {
            assert!(not_synchronous(names).is_err(), "{names}");
        }
        for names in
            ["", "a, b", "tailrace2", "\"a, *\"", "\"x tailrace\"", "\"\"\"tailrace\"\"\"", "ANY 1 (a)"]
        {
            assert!(not_synchronous(names).is_ok(), "{names}");
        }
    }
}
