//! Compares a replica's rows with the primary's.

use anyhow::{Result, bail};

use crate::Session;

const TABLES: &str = "
    SELECT format('%I.%I', nspname, relname)
    FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
    WHERE relkind IN ('r', 'p', 'm') AND relpersistence = 'p' AND relispopulated
      AND nspname !~ '^(pg_catalog$|information_schema$|tailrace)'
    ORDER BY nspname, relname";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    Same,
    Any,
}

impl Order {
    /// Order counts if the query asks for one.
    pub fn of(query: &str) -> Self {
        if query.to_lowercase().contains("order by") { Self::Same } else { Self::Any }
    }
}

/// Fails with the first row in which two answers differ.
pub fn same_rows<Row: AsRef<str> + Ord>(
    query: &str,
    order: Order,
    mut primary: Vec<Row>,
    mut replica: Vec<Row>,
) -> Result<()> {
    if order == Order::Any {
        primary.sort_unstable();
        replica.sort_unstable();
    }
    if primary == replica {
        return Ok(());
    }
    let at = primary.iter().zip(&replica).take_while(|(want, got)| want == got).count();
    let (want, got) = (primary.get(at).map(Row::as_ref), replica.get(at).map(Row::as_ref));
    // In a long row, show the place where the two part.
    let shared =
        want.unwrap_or("").chars().zip(got.unwrap_or("").chars()).take_while(|(a, b)| a == b).count();
    let excerpt = |row: Option<&str>| match row {
        Some(row) => row.chars().skip(shared.saturating_sub(150)).take(300).collect(),
        None => "no row".to_owned(),
    };
    bail!(
        "{query}\ndiffers at row {}\n  primary ({} rows): {}\n  replica ({} rows): {}",
        at + 1,
        primary.len(),
        excerpt(want),
        replica.len(),
        excerpt(got)
    )
}

/// Checks that both have the same tables, with the same rows.
pub(crate) fn same_tables(primary: &Session, replica: &Session) -> Result<()> {
    let tables = primary.rows(TABLES)?;
    same_rows("the list of tables", Order::Same, tables.clone(), replica.rows(TABLES)?)?;
    tables.iter().try_for_each(|table| {
        let query = format!("SELECT * FROM {table}");
        same_rows(&query, Order::Any, primary.rows(&query)?, replica.rows(&query)?)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn duplicates_always_count_and_order_when_asked_for() {
        let compare = |query, replica| same_rows(query, Order::of(query), vec!["a", "b", "b"], replica);
        assert!(compare("TABLE t", vec!["b", "a", "b"]).is_ok());
        assert!(compare("TABLE t ORDER BY 1", vec!["b", "a", "b"]).is_err());
        assert!(compare("TABLE t", vec!["a", "a", "b"]).is_err());
        let missing = compare("TABLE t", vec!["a", "b"]).unwrap_err().to_string();
        assert!(missing.contains("row 3") && missing.contains("replica (2 rows): no row"), "{missing}");
    }
}
