//! The patterns of `tables.include` and `tables.exclude`.
//!
//! Where a pattern could mean more or fewer tables, it means whatever keeps more rows off the replica.

use wildmatch::WildMatchPattern;

use crate::Problem;

/// Stand for `*` and `?`, which are ordinary characters within quotes. No name has the first.
const ANY_TEXT: char = '\0';
const ANY_CHARACTER: char = char::MAX;
type Wildcards = WildMatchPattern<ANY_TEXT, ANY_CHARACTER>;

const MAX_NAME_LENGTH: usize = 63;
/// No table in them is replicated, or can be left out.
const SYSTEM_SCHEMAS: [&str; 4] = ["information_schema", "pg_catalog", "pg_toast", "tailrace"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableList {
    Include,
    Exclude,
}

impl TableList {
    pub fn name(self) -> &'static str {
        match self {
            Self::Include => "tables.include",
            Self::Exclude => "tables.exclude",
        }
    }
}

#[derive(Clone, Debug)]
pub struct TablePattern {
    pub list: TableList,
    pub text: String,
    schema: Option<Name>,
    table: Name,
    /// Without quotes it is also held against `schema.table`, so that a `*` can span the dot.
    whole: Option<Name>,
}

/// The ways to read one part. Any may match.
#[derive(Clone, Debug)]
struct Name(Vec<Wildcards>);

#[derive(Default)]
struct Part {
    written: String,
    /// As SQL reads it.
    folded: String,
    has_quotes: bool,
}

impl TablePattern {
    pub fn parse(list: TableList, text: &str) -> Result<Self, Problem> {
        let refusal = |why: &str| {
            Problem::new(
                format!("{text:?} in {} can match no table: {why}", list.name()),
                "Write table or schema.table, with * for any text, and double quotes around a name that has a dot.",
            )
        };
        let parts = split(text.trim()).ok_or_else(|| refusal("a quote is not closed"))?;
        let (schema, table) = match &parts[..] {
            [table] => (None, table),
            [schema, table] => (Some(schema), table),
            _ => return Err(refusal("it has more than two parts")),
        };
        let length = |part: &Part| part.folded.chars().filter(|&it| it != ANY_TEXT).count();
        if parts.iter().any(|part| part.folded.is_empty()) || text.contains([ANY_TEXT, ANY_CHARACTER]) {
            return Err(refusal("a name in it is empty, or has a character that no name has"));
        } else if parts.iter().any(|part| length(part) > MAX_NAME_LENGTH) {
            return Err(refusal("a name in it is longer than PostgreSQL allows"));
        } else if schema.is_some_and(|schema| SYSTEM_SCHEMAS.contains(&schema.folded.as_str())) {
            return Err(refusal("that schema has no tables of yours"));
        }
        let joined = |of: fn(&Part) -> &str| Vec::from_iter(parts.iter().map(of)).join(".");
        let whole =
            Part { written: joined(|it| &it.written), folded: joined(|it| &it.folded), has_quotes: false };
        Ok(Self {
            list,
            text: text.into(),
            schema: schema.map(|schema| schema.name(list)),
            table: table.name(list),
            whole: (!text.contains('"')).then(|| whole.name(list)),
        })
    }

    pub fn matches(&self, schema: &str, table: &str) -> bool {
        let is_in_schema = match &self.schema {
            Some(name) => name.matches(schema),
            None => self.list == TableList::Exclude || schema == "public",
        };
        is_in_schema && self.names_table(table)
            || self.whole.as_ref().is_some_and(|whole| whole.matches(&format!("{schema}.{table}")))
    }

    /// False if it has no part for the schema.
    pub fn names_schema(&self, schema: &str) -> bool {
        self.schema.as_ref().is_some_and(|name| name.matches(schema))
    }

    pub fn names_table(&self, table: &str) -> bool {
        self.table.matches(table)
    }
}

impl Part {
    fn name(&self, list: TableList) -> Name {
        Name(match list {
            _ if self.has_quotes => vec![Wildcards::new(&self.folded)],
            TableList::Include => vec![Wildcards::new(&self.folded), Wildcards::new(&self.written)],
            TableList::Exclude => vec![Wildcards::new_case_insensitive(&self.written)],
        })
    }
}

impl Name {
    fn matches(&self, name: &str) -> bool {
        self.0.iter().any(|pattern| pattern.matches(name))
    }
}

fn split(text: &str) -> Option<Vec<Part>> {
    let (mut parts, mut is_quoted) = (vec![Part::default()], false);
    let mut characters = text.chars().peekable();
    while let Some(character) = characters.next() {
        let part = parts.last_mut()?;
        let meant = match character {
            '"' if is_quoted && characters.next_if_eq(&'"').is_some() => '"',
            '"' => {
                (is_quoted, part.has_quotes) = (!is_quoted, true);
                continue;
            }
            _ if is_quoted => character,
            '.' => {
                parts.push(Part::default());
                continue;
            }
            '*' => ANY_TEXT,
            '?' => ANY_CHARACTER,
            _ => character,
        };
        part.written.push(meant);
        part.folded.push(if is_quoted { meant } else { meant.to_ascii_lowercase() });
    }
    (!is_quoted).then_some(parts)
}

#[cfg(test)]
mod tests {
    use super::{TableList::*, *};

    #[test]
    fn doubt_keeps_a_table_off_the_replica() {
        // Whether the pattern includes the table, and whether it excludes it.
        for (pattern, schema, table, outcome) in [
            ("orders", "public", "orders", [true, true]),
            ("orders", "sales", "orders", [false, true]),
            ("Public.ORDERS", "public", "orders", [true, true]),
            ("public.Card", "public", "Card", [true, true]),
            ("public.card", "public", "Card", [false, true]),
            (r#"public."Card""#, "public", "Card", [true, true]),
            (r#"public."Card""#, "public", "card", [false, false]),
            (r#""a.b"."c""d"*"#, "a.b", "c\"de", [true, true]),
            (r#""a*""#, "public", "ab", [false, false]),
            ("*.audit_?", "sales", "audit_1", [true, true]),
            ("*", "sales", "orders", [true, true]),
            ("sal*", "sales", "orders", [true, true]),
            ("public.*", "sales", "orders", [false, false]),
        ] {
            let matches = |list| TablePattern::parse(list, pattern).unwrap().matches(schema, table);
            assert_eq!([Include, Exclude].map(matches), outcome, "{pattern} and {schema}.{table}");
        }
    }

    #[test]
    fn a_pattern_that_can_match_nothing_is_refused() {
        for pattern in ["", " ", "a.", ".a", "a.b.c", "\"a", "a.\"\"", "PG_CATALOG.*", "a\0", &"a".repeat(64)]
        {
            assert!(TablePattern::parse(Exclude, pattern).is_err(), "{pattern}");
        }
    }
}
