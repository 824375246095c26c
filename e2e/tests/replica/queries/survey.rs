//! What the tables hold, as the role that queries them sees it. Queries take their constants from here, and the
//! bounds that keep their joins small and their arithmetic from overflowing.

use anyhow::{Result, bail, ensure};
use tailrace_e2e::Session;

use super::{
    numbers::FLOAT_LIMIT,
    tables::{self, Table},
    types::Type,
};

pub struct Relation {
    pub name: &'static str,
    pub weight: usize,
    pub rows: usize,
    pub is_view: bool,
    pub hides_rows: bool,
    /// The first is `id`, which is unique, and the second is the integer `k`.
    pub columns: Vec<Column>,
}

pub struct Column {
    pub name: String,
    pub kind: &'static Type,
    /// The least value, the greatest and some others, as text.
    pub samples: Vec<String>,
    pub distinct: usize,
    /// How many rows have the most common value.
    pub commonest: usize,
    /// Of the largest finite number. One that is tiny enough to underflow counts as too large for floats.
    pub magnitude: f64,
    /// It has a NaN or an infinity.
    pub has_special: bool,
}

pub fn relation(reader: &Session, table: &Table) -> Result<Relation> {
    let name = table.name;
    let rows = reader.sql(&format!("SELECT count(*) FROM {name}"))?.parse()?;
    let columns = table.columns.iter().map(|it| column(reader, name, it)).collect::<Result<_>>()?;
    let (weight, is_view, hides_rows) = (table.weight, table.is_view(), table.hides_rows());
    Ok(Relation { name, weight, rows, is_view, hides_rows, columns })
}

/// The owner gets the error that the reader must be spared.
pub fn check_trap(owner: &Session, table: &Table) -> Result<()> {
    let refusal = owner.refusal(&format!("SELECT FROM {} WHERE secret + 1 > 0", table.stored()))?;
    ensure!(refusal.starts_with("22003"), refusal);
    Ok(())
}

fn column(reader: &Session, table: &str, column: &tables::Column) -> Result<Column> {
    let (name, kind) = (column.name.clone(), column.kind);
    let present = format!("FROM {table} WHERE {name} IS NOT NULL");
    let first =
        |order: &str, count| format!("(SELECT {name} AS value {present} ORDER BY {order}, id LIMIT {count})");
    let parts = [first("1", 1), first("1 DESC", 1), first("hashint4(id)", 12)].join(" UNION ALL ");
    let mut samples = reader.rows(&format!("SELECT value::text FROM ({parts}) samples"))?;
    if samples.is_empty() {
        samples.push(kind.edges[0].to_owned());
    }
    let size = if kind.width().is_some() { format!("abs({name}::float8)") } else { "0::float8".to_owned() };
    let measures = reader.sql(&format!(
        "SELECT count(*), coalesce(max(rows), 1), count(*) FILTER (WHERE size >= 'Infinity') > 0,
                coalesce(max(CASE WHEN size > 0 AND size < 1e-9 THEN 2 * {FLOAT_LIMIT}
                                  WHEN size < 'Infinity' THEN size END), 0)
         FROM (SELECT {size} AS size, count(*) AS rows {present} GROUP BY {name}) groups"
    ))?;
    let [distinct, commonest, has_special, magnitude] = Vec::from_iter(measures.split('|'))[..] else {
        bail!("{measures}")
    };
    let (distinct, commonest, magnitude) = (distinct.parse()?, commonest.parse()?, magnitude.parse()?);
    Ok(Column { name, kind, samples, distinct, commonest, magnitude, has_special: has_special == "t" })
}
