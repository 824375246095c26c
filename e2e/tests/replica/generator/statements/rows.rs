use crate::generator::{
    draw::{Draw, IDS},
    objects::Object,
};

/// An INSERT of the ids from `first` to `last`, into a table with the columns of `like`.
pub fn fill(draw: &mut Draw, table: &str, like: &Object, first: u32, last: u32) -> Option<String> {
    let (mut names, mut values) = (vec![draw.id(like)?], vec!["n".to_owned()]);
    for column in draw.parts("column", &like.name) {
        if column.is_named("c") && (column.is("required") || !draw.one_in(5)) {
            names.push(&column.name);
            values.push(draw.value_for(column, "n"));
        }
    }
    let (names, values) = (names.join(", "), values.join(", "));
    Some(format!("INSERT INTO {table} ({names}) SELECT {values} FROM generate_series({first}, {last}) n"))
}

pub fn insert(draw: &mut Draw) -> Option<String> {
    let (table, id) = draw.usable(|table| !table.is("partition"))?;
    let first = draw.below(IDS);
    let last = first + draw.below(12);
    let insert = fill(draw, &table.name, table, first, last)?;
    Some(if table.is("deferrable") {
        format!("DELETE FROM {} WHERE {id} BETWEEN {first} AND {last}; {insert}", table.name)
    } else if !table.is("keyed") && draw.one_in(3) {
        // Rows that are alike in every column.
        format!("{insert}, generate_series(1, 2) twice ON CONFLICT DO NOTHING")
    } else {
        format!("{insert} ON CONFLICT DO NOTHING")
    })
}

/// Enough for the primary to stream the transaction before it ends.
pub fn bulk_insert(draw: &mut Draw) -> Option<String> {
    let (table, id) = draw.usable(|table| !table.is("partition"))?;
    let first = draw.number() * 1000;
    let (insert, kept) = (fill(draw, &table.name, table, first, first + 500)?, first + draw.below(60));
    Some(format!("{insert}; DELETE FROM {} WHERE {id} BETWEEN {kept} AND {first} + 500", table.name))
}

/// A condition for some of the table's rows.
fn some(draw: &mut Draw, table: &Object, id: &str) -> String {
    let first = draw.below(IDS);
    match draw.below(6) {
        0 => format!("{id} % 5 = {}", first % 5),
        // One of several rows that may be alike.
        1 if !table.is("partitioned") => format!(
            "(tableoid, ctid) = (SELECT tableoid, ctid FROM ONLY {} t WHERE {id} >= {} ORDER BY {id}, t::text LIMIT 1)",
            table.name,
            first / 2
        ),
        _ => format!("{id} BETWEEN {first} AND {}", first + draw.below(30)),
    }
}

pub fn update(draw: &mut Draw) -> Option<String> {
    let (table, id) = draw.usable(|_| true)?;
    if draw.one_in(5) && !table.is("partition") {
        let (first, shift) = (draw.below(IDS), draw.number() * 1000);
        let moved = format!("{id} BETWEEN {first} AND {first} + 3");
        return Some(format!("UPDATE {} SET {id} = {id} + {shift} WHERE {moved}", table.name));
    }
    let column = draw.part("column", table, |column| column.is_named("c"))?;
    let value = if draw.one_in(10) { "DEFAULT".to_owned() } else { draw.value_for(column, id) };
    Some(format!("UPDATE {} SET {} = {value} WHERE {}", table.name, column.name, some(draw, table, id)))
}

pub fn delete(draw: &mut Draw) -> Option<String> {
    let (table, id) = draw.usable(|_| true)?;
    Some(format!("DELETE FROM {} WHERE {} AND {id} % 2 = 0", table.name, some(draw, table, id)))
}

pub fn truncate(draw: &mut Draw) -> Option<String> {
    let table = draw.own("table")?;
    let truncate = format!("TRUNCATE {}{} CASCADE", table.name, draw.maybe(3, " RESTART IDENTITY"));
    if table.is("partition") || draw.one_in(4) {
        return Some(truncate);
    }
    Some(format!("{truncate}; {}", fill(draw, &table.name, table, 10, 50)?))
}
