use super::rename_move_or_drop;
use crate::generator::draw::Draw;

pub fn enumeration(draw: &mut Draw) -> Option<String> {
    let label = format!("'{} {}'", draw.one_of(["low", "Ünï", "a,\"b\""]), draw.number());
    let Some(old) = draw.own("enum").filter(|_| !draw.one_in(8)) else {
        return Some(format!("CREATE TYPE {} AS ENUM ('z', {label}, 'a')", draw.qualified_name("e")?));
    };
    let (name, other) = (&old.name, &draw.part("label", old, |_| true)?.name);
    Some(match draw.below(8) {
        0 | 1 => format!("ALTER TYPE {name} ADD VALUE {label}"),
        2 | 3 => format!("ALTER TYPE {name} ADD VALUE {label} BEFORE {other}"),
        4 | 5 => format!("ALTER TYPE {name} RENAME VALUE {other} TO {label}"),
        6 => {
            let third = &draw.part("label", old, |third| third.name != *other)?.name;
            let rename = |from, to| format!("ALTER TYPE {name} RENAME VALUE {from} TO {to}");
            [rename(other, &label), rename(third, other), rename(&label, third)].join("; ")
        }
        _ => rename_move_or_drop(draw, "TYPE", name, "e")?,
    })
}

pub fn domain(draw: &mut Draw) -> Option<String> {
    let Some(old) = draw.own("domain").filter(|_| !draw.one_in(4)) else {
        let (name, base) = (draw.qualified_name("d")?, draw.type_name());
        return Some(format!(
            "CREATE DOMAIN {name} AS {base}{}",
            draw.maybe(2, " CHECK (VALUE::text <> '?')")
        ));
    };
    let alter = format!("ALTER DOMAIN {}", old.name);
    Some(match draw.below(4) {
        0 => format!("{alter} SET DEFAULT {}", draw.value(&old.type_name, "5")),
        // Stored values may break it.
        1 => format!(
            "{alter} ADD CONSTRAINT {} CHECK (hashtext(VALUE::text) % 40 <> 0) NOT VALID",
            draw.name("k")
        ),
        2 => format!("{alter} DROP CONSTRAINT {}", draw.part("constraint", old, |_| true)?.name),
        _ => rename_move_or_drop(draw, "DOMAIN", &old.name, "d")?,
    })
}

pub fn composite(draw: &mut Draw) -> Option<String> {
    let (field, type_name) = (draw.name("f"), draw.type_name());
    let Some(old) = draw.own("composite").filter(|_| !draw.one_in(6)) else {
        return Some(format!("CREATE TYPE {} AS (f int, {field} {type_name})", draw.qualified_name("p")?));
    };
    let (alter, other) = (format!("ALTER TYPE {}", old.name), draw.part("column", old, |_| true));
    Some(match draw.below(6) {
        0 | 1 => format!("{alter} ADD ATTRIBUTE {field} {type_name}"),
        2 => format!("{alter} DROP ATTRIBUTE {}", other?.name),
        3 => format!("{alter} DROP ATTRIBUTE {}, ADD ATTRIBUTE {field} {type_name}", other?.name),
        4 => format!("{alter} RENAME ATTRIBUTE {} TO {field}", other?.name),
        _ => rename_move_or_drop(draw, "TYPE", &old.name, "p")?,
    })
}

pub fn range(draw: &mut Draw) -> Option<String> {
    match draw.own("range") {
        Some(old) if draw.one_in(2) => rename_move_or_drop(draw, "TYPE", &old.name, "r"),
        _ => Some(format!(
            "CREATE TYPE {} AS RANGE (subtype = {})",
            draw.qualified_name("r")?,
            draw.one_of(["float8", "numeric", "smallint"])
        )),
    }
}

pub fn collation(draw: &mut Draw) -> Option<String> {
    let definitions = [
        "FROM \"C\"",
        "(provider = icu, locale = 'de-u-kn')",
        "(provider = icu, locale = 'und-u-ks-level2', deterministic = false)",
    ];
    match draw.own("collation") {
        Some(old) if draw.one_in(2) => rename_move_or_drop(draw, "COLLATION", &old.name, "l"),
        _ => Some(format!("CREATE COLLATION {} {}", draw.qualified_name("l")?, draw.one_of(definitions))),
    }
}

pub fn extension(draw: &mut Draw) -> Option<String> {
    let (name, schema) = (draw.one_of(["citext", "ltree"]), &draw.any("schema")?.name);
    Some(match draw.find("extension", |old| old.name == name) {
        None => format!("CREATE EXTENSION {name} SCHEMA {schema}"),
        Some(_) if draw.superuser && draw.one_in(2) => format!("ALTER EXTENSION {name} SET SCHEMA {schema}"),
        Some(_) => format!("DROP EXTENSION {name} CASCADE"),
    })
}
