//! libpq's password file. It is read at each connection, so that a new password needs no restart.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

/// Returns the password for a host, port, database and user.
pub(crate) fn look_up(path: &Path, wanted: [&str; 4]) -> Option<String> {
    if fs::metadata(path).ok()?.permissions().mode() & 0o077 != 0 {
        tracing::warn!(
            "ignoring the password file {}, which others can access: chmod it to 0600",
            path.display()
        );
        return None;
    }
    find(&fs::read_to_string(path).ok()?, wanted)
}

fn find(file: &str, wanted: [&str; 4]) -> Option<String> {
    file.lines().filter(|line| !line.starts_with('#')).find_map(|line| {
        let fields = split_fields(line);
        let matches = fields.iter().zip(wanted).all(|(field, wanted)| field == "*" || field == wanted);
        fields.into_iter().nth(wanted.len()).filter(|_| matches)
    })
}

pub(crate) fn split_fields(line: &str) -> Vec<String> {
    let (mut fields, mut field) = (Vec::new(), String::new());
    let mut characters = line.chars();
    while let Some(character) = characters.next() {
        match character {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => field.push(characters.next().unwrap_or('\\')),
            _ => field.push(character),
        }
    }
    fields.push(field);
    fields
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_matching_line_wins() {
        let file = "#*:*:*:*:comment\r\n*:*\r\ndb:1:*:bob:other\r\n\\:\\:1:*:app:ann:a\\:b\\\\\r\n*:*:*:ann:late\r\n";
        assert_eq!(find(file, ["::1", "5432", "app", "ann"]).as_deref(), Some("a:b\\"));
        assert_eq!(find(file, ["db", "1", "app", "ann"]).as_deref(), Some("late"));
        assert_eq!(find(file, ["db", "2", "app", "bob"]), None);
    }
}
