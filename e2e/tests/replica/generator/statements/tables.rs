use super::{rename_move_or_drop, rows::fill};
use crate::generator::draw::{Draw, IDS};

pub fn create(draw: &mut Draw) -> Option<String> {
    let name = draw.qualified_name("t")?;
    if draw.one_in(4) {
        let (source, id) = draw.usable(|_| true)?;
        let from = format!("FROM {} WHERE {id} % 3 > 0", source.name);
        return Some(match draw.below(3) {
            0 => format!("CREATE TABLE {name} AS SELECT * {from}"),
            1 => format!("SELECT * INTO {name} {from}"),
            _ => format!(
                "CREATE TEMP TABLE brief AS SELECT * {from}; ALTER TABLE brief ADD n int; DROP TABLE brief"
            ),
        });
    }
    let (id, text) = (draw.name("id"), draw.name("c"));
    let mut columns = vec![(text.clone(), "text".to_owned())];
    for _ in 0..draw.below(4) {
        columns.push((draw.name("c"), draw.type_name()));
    }
    let key = draw.one_of(["", "", " NOT NULL", " PRIMARY KEY", " PRIMARY KEY", " PRIMARY KEY DEFERRABLE"]);
    let mut definitions =
        Vec::from_iter(columns.iter().map(|(name, type_name)| format!("{name} {type_name}")));
    let mut values = Vec::from_iter(columns.iter().map(|(_, type_name)| draw.value(type_name, "n")));
    let place = draw.below(columns.len() as u32 + 1) as usize;
    definitions.insert(place, format!("{id} int{key}"));
    values.insert(place, "n".to_owned());

    let mut sql = format!("CREATE TABLE {name} ({})", definitions.join(", "));
    if draw.one_in(4) {
        sql += &format!(" PARTITION BY RANGE ({id})");
        for bounds in ["FOR VALUES FROM (0) TO (40)", "DEFAULT"] {
            sql += &format!("; CREATE TABLE {} PARTITION OF {name} {bounds}", draw.qualified_name("t")?);
        }
    }
    Some(format!(
        "{sql}; ALTER TABLE {name} ALTER {text} SET STORAGE EXTERNAL; \
         INSERT INTO {name} SELECT {} FROM generate_series(0, {IDS}, 2) n",
        values.join(", ")
    ))
}

/// `EXPLAIN ANALYZE` makes the table, and fires no event trigger.
pub fn create_unseen(draw: &mut Draw) -> Option<String> {
    let (name, (source, id)) = (draw.qualified_name("t")?, draw.usable(|_| true)?);
    let from = format!("FROM {} WHERE {id} % 3 > 0", source.name);
    let make = draw
        .one_of([format!("CREATE TABLE {name} AS SELECT * {from}"), format!("SELECT * INTO {name} {from}")]);
    Some(format!("EXPLAIN ANALYZE {make}; DELETE FROM {name} WHERE {id} % 5 = 0"))
}

pub fn persistence(draw: &mut Draw) -> Option<String> {
    if let Some(unlogged) = draw.own_where("table", |table| table.is("unlogged")) {
        return Some(format!("ALTER TABLE {} SET LOGGED", unlogged.name));
    }
    let table = draw.own_where("table", |table| !table.is("partitioned"))?;
    let (name, id) = (&table.name, draw.id(table)?);
    let set = format!("ALTER TABLE {name} SET UNLOGGED");
    Some(match draw.below(4) {
        0 => set,
        1 => format!("DO $do$ BEGIN EXECUTE $${}$$ || 'LOGGED'; END $do$", set.trim_end_matches("LOGGED")),
        _ => format!("{set}; DELETE FROM {name} WHERE {id} % 11 = 0; ALTER TABLE {name} SET LOGGED"),
    })
}

pub fn alter(draw: &mut Draw) -> Option<String> {
    let table = draw.own("table")?;
    let (name, plain) = (&table.name, !table.is("partitioned"));
    Some(match draw.below(9) {
        0..4 => rename_move_or_drop(draw, "TABLE", name, "t")?,
        4 if plain => match draw.below(3) {
            0 => format!("ALTER TABLE {name} SET (fillfactor = {})", 50 + draw.below(50)),
            1 => format!("ALTER TABLE {name} SET (toast.autovacuum_vacuum_cost_delay = {})", draw.below(50)),
            _ => format!("ALTER TABLE {name} RESET (toast.autovacuum_vacuum_cost_delay)"),
        },
        5 => format!("ALTER TABLE {name} REPLICA IDENTITY {}", draw.one_of(["FULL", "NOTHING", "DEFAULT"])),
        6 if plain => {
            let (index, id) = (draw.name("i"), draw.id(table)?);
            format!(
                "{}; ALTER TABLE {name} ALTER {id} SET NOT NULL; CREATE UNIQUE INDEX {index} ON {name} ({id}); \
                 ALTER TABLE {name} REPLICA IDENTITY USING INDEX {index}",
                without_duplicates(name, id)
            )
        }
        7 if !draw.in_transaction => format!("VACUUM {}{name}", draw.maybe(2, "FULL ")),
        8 => format!("ANALYZE {name}"),
        _ => return None,
    })
}

pub fn partition(draw: &mut Draw) -> Option<String> {
    let parent = draw.own_where("table", |table| table.is("partitioned"))?;
    let (name, first) = (draw.qualified_name("t")?, draw.number() * 1000);
    let (whole, bounds) = (&parent.name, format!("FOR VALUES FROM ({first}) TO ({})", first + 1000));
    Some(match draw.below(4) {
        0 => format!(
            "CREATE TABLE {name} PARTITION OF {whole} {bounds}; {}",
            fill(draw, whole, parent, first, first + 9)?
        ),
        1 => format!(
            "CREATE TABLE {name} (LIKE {whole} INCLUDING ALL); {}; ALTER TABLE {whole} ATTACH PARTITION {name} {bounds}",
            fill(draw, &name, parent, first, first + 9)?
        ),
        2 => {
            // The default partition stays, or most inserts would fail. It is the second that was made.
            let parts = draw.parts("table", whole);
            let part = draw.part("table", parent, |part| parts.len() > 2 && part.name != parts[1].name)?;
            format!("ALTER TABLE {whole} DETACH PARTITION {}", part.name)
        }
        _ => {
            let part = draw.part("table", parent, |_| true)?;
            let bounds = if draw.one_in(2) { "DEFAULT" } else { "FOR VALUES FROM (0) TO (40)" };
            format!(
                "ALTER TABLE {whole} DETACH PARTITION {0}; DELETE FROM {0} WHERE {1} % 7 = 0; \
                 ALTER TABLE {whole} ATTACH PARTITION {0} {bounds}",
                part.name,
                draw.id(part)?
            )
        }
    })
}

pub fn inheritance(draw: &mut Draw) -> Option<String> {
    let table = draw.own_where("table", |table| !table.is("partitioned") && !table.is("partition"))?;
    let (parent, name) = (&table.name, draw.qualified_name("t")?);
    let rows = fill(draw, &name, table, 30, 50)?;
    Some(match draw.below(2) {
        _ if !table.parent.is_empty() => format!("ALTER TABLE {parent} NO INHERIT {}", table.parent),
        0 => format!(
            "CREATE TABLE {name} ({} {}) INHERITS ({parent}); {rows}",
            draw.name("c"),
            draw.type_name()
        ),
        _ => format!(
            "CREATE TABLE {name} (LIKE {parent} INCLUDING ALL); {rows}; ALTER TABLE {name} INHERIT {parent}"
        ),
    })
}

fn without_duplicates(table: &str, id: &str) -> String {
    format!("DELETE FROM {table} WHERE {id} IN (SELECT {id} FROM {table} GROUP BY 1 HAVING count(*) > 1)")
}

pub fn constraint(draw: &mut Draw) -> Option<String> {
    let table = draw.own("table")?;
    let (name, id) = (&table.name, draw.id(table)?);
    let (add, unique) =
        (format!("ALTER TABLE {name} ADD CONSTRAINT {}", draw.name("k")), without_duplicates(name, id));
    Some(match draw.below(9) {
        0..3 if table.is("keyed") => {
            let key = draw.part("constraint", table, |key| key.is("key") && !key.is("inherited"))?;
            format!("ALTER TABLE {name} DROP CONSTRAINT {} CASCADE", key.name)
        }
        0 | 1 => format!("{unique}; {add} PRIMARY KEY ({id}){}", draw.maybe(5, " DEFERRABLE")),
        2 => {
            let other = &draw.part("column", table, |column| !column.is_named("id"))?.name;
            format!("{unique} OR {other} IS NULL; {add} PRIMARY KEY ({other}, {id})")
        }
        3 => format!("{unique}; {add} UNIQUE ({id})"),
        4 => format!("{add} CHECK ({id} >= 0){}", draw.maybe(2, " NOT VALID")),
        5 => {
            let (target, key) = draw.usable(|target| target.is("keyed") && !target.is("deferrable"))?;
            let column = draw.name("auto");
            format!(
                "ALTER TABLE {name} ADD {column} int REFERENCES {0} ({key}) ON UPDATE CASCADE ON DELETE SET NULL; \
                 UPDATE {name} SET {column} = {id} WHERE {id} IN (SELECT {key} FROM ONLY {0})",
                target.name
            )
        }
        choice => {
            let old = draw.part("constraint", table, |old| !old.is("inherited"))?;
            match choice {
                _ if old.is("unchecked") => format!("ALTER TABLE {name} VALIDATE CONSTRAINT {}", old.name),
                6 => format!("ALTER TABLE {name} RENAME CONSTRAINT {} TO {}", old.name, draw.name("k")),
                _ => format!("ALTER TABLE {name} DROP CONSTRAINT {} CASCADE", old.name),
            }
        }
    })
}

pub fn index(draw: &mut Draw) -> Option<String> {
    let concurrently = if draw.in_transaction { "" } else { draw.maybe(5, " CONCURRENTLY") };
    if draw.one_in(3) {
        let index = &draw.own_where("index", |index| !index.is("internal"))?.name;
        return Some(match draw.below(3) {
            0 => format!("ALTER INDEX {index} RENAME TO {}", draw.name("i")),
            1 => format!("REINDEX INDEX{concurrently} {index}"),
            _ => format!("DROP INDEX{concurrently} {index}"),
        });
    }
    let kind = draw.one_of(["table", "table", "table", "materialized view"]);
    let table = draw.own_where(kind, |table| concurrently.is_empty() || !table.is("partitioned"))?;
    let (id, column) = (draw.id(table)?, draw.part("column", table, |_| true)?);
    let (first, second) = (&column.name, &draw.part("column", table, |_| true)?.name);
    let keys = match draw.below(12) {
        0 | 1 => format!("({first}, {second})"),
        2 => format!("({first} DESC, {second} NULLS FIRST)"),
        3 => format!("({first}) INCLUDE ({second})"),
        4 => format!("({first}) WHERE {id} % 2 = 0"),
        5 => format!("(({id} % 10), {first})"),
        6 => format!("USING {} ({id})", draw.one_of(["hash", "brin"])),
        7 if column.type_name == "text" => format!("({first} text_pattern_ops)"),
        _ => format!("({first})"),
    };
    Some(format!("CREATE INDEX{concurrently} {} ON {} {keys}", draw.name("i"), table.name))
}
