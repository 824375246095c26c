//! Relations other than tables.

use super::rename_move_or_drop;
use crate::generator::draw::Draw;

fn query(draw: &mut Draw) -> Option<String> {
    let (table, id) = draw.usable(|_| true)?;
    let (name, column) = (&table.name, &draw.part("column", table, |column| !column.is_named("id"))?.name);
    Some(match draw.below(4) {
        0 => format!("SELECT {id}, count(*) AS c FROM {name} GROUP BY 1"),
        1 => {
            let (other, key) = draw.usable(|_| true)?;
            format!("SELECT a.{id}, a.{column} FROM {name} a JOIN {} b ON a.{id} = b.{key}", other.name)
        }
        2 => format!("SELECT {id}, {}({id}::int) AS c FROM {name}", draw.any("function")?.name),
        _ => format!("SELECT {id}, {column} FROM {name} WHERE {id} % 2 = 0"),
    })
}

pub fn view(draw: &mut Draw) -> Option<String> {
    let Some(old) = draw.own("view").filter(|_| draw.one_in(2)) else {
        return Some(format!("CREATE VIEW {} AS {}", draw.qualified_name("v")?, query(draw)?));
    };
    Some(match draw.below(4) {
        0 => {
            format!("ALTER VIEW {} SET ({})", old.name, draw.one_of(["security_barrier", "security_invoker"]))
        }
        1 => format!("CREATE VIEW {} AS TABLE {}", draw.qualified_name("v")?, old.name),
        _ => rename_move_or_drop(draw, "VIEW", &old.name, "v")?,
    })
}

pub fn materialized(draw: &mut Draw) -> Option<String> {
    let data = draw.maybe(6, " WITH NO DATA");
    let Some(old) = draw.own("materialized view").filter(|_| !draw.one_in(5)) else {
        return Some(format!(
            "CREATE MATERIALIZED VIEW {} AS {}{data}",
            draw.qualified_name("m")?,
            query(draw)?
        ));
    };
    let name = &old.name;
    Some(match draw.below(5) {
        0 => rename_move_or_drop(draw, "MATERIALIZED VIEW", name, "m")?,
        1 | 2 if !old.is("unpopulated") => {
            format!(
                "CREATE UNIQUE INDEX ON {name} ({}); REFRESH MATERIALIZED VIEW CONCURRENTLY {name}",
                draw.id(old)?
            )
        }
        _ => format!("REFRESH MATERIALIZED VIEW {name}{data}"),
    })
}

pub fn sequence(draw: &mut Draw) -> Option<String> {
    let Some(old) = draw.own_where("sequence", |old| !old.is("internal")).filter(|_| !draw.one_in(3)) else {
        return Some(format!(
            "CREATE SEQUENCE {} AS int START {}",
            draw.qualified_name("q")?,
            1 + draw.below(99)
        ));
    };
    Some(match draw.below(3) {
        0 => format!("ALTER SEQUENCE {} INCREMENT {} CYCLE", old.name, 1 + draw.below(9)),
        1 => format!("ALTER SEQUENCE {} RESTART {}", old.name, draw.number() * 1000),
        _ => rename_move_or_drop(draw, "SEQUENCE", &old.name, "q")?,
    })
}

pub fn foreign_table(draw: &mut Draw) -> Option<String> {
    let column = format!("{} {}", draw.name("c"), draw.type_name());
    Some(match (draw.own("foreign table"), draw.below(3)) {
        (Some(old), 0) => format!("ALTER FOREIGN TABLE {} ADD {column} OPTIONS (remote 'x')", old.name),
        (Some(old), 1) => rename_move_or_drop(draw, "FOREIGN TABLE", &old.name, "w")?,
        _ => format!(
            "CREATE FOREIGN TABLE {} ({column}) SERVER far OPTIONS (kept 'y')",
            draw.qualified_name("w")?
        ),
    })
}
