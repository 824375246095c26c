//! Schemas, privileges, and what fires no event trigger.

use crate::generator::draw::Draw;

pub fn schema(draw: &mut Draw) -> Option<String> {
    let name = draw.global_name("schema");
    Some(match (draw.own_where("schema", |old| old.is_named("schema")), draw.below(5)) {
        (Some(old), 0 | 1) => format!("ALTER SCHEMA {} RENAME TO {name}", old.name),
        (Some(old), 2) => format!("DROP SCHEMA {} CASCADE", old.name),
        _ => format!(
            "CREATE SCHEMA {name} AUTHORIZATION {} CREATE TABLE {} (id int, c text) GRANT USAGE ON SCHEMA {name} TO PUBLIC",
            draw.team(),
            draw.name("t")
        ),
    })
}

pub fn policy(draw: &mut Draw) -> Option<String> {
    let table = draw.own("table")?;
    let (name, rows) = (&table.name, format!("USING ({} % {} = 0)", draw.id(table)?, 2 + draw.below(4)));
    Some(match (draw.part("policy", table, |_| true), draw.below(4)) {
        (Some(old), 0) => format!("DROP POLICY {} ON {name}", old.name),
        (Some(old), 1) => format!("ALTER POLICY {} ON {name} {rows}", old.name),
        (Some(_), 2) => format!("ALTER TABLE {name} DISABLE ROW LEVEL SECURITY"),
        _ => format!(
            "ALTER TABLE {name} ENABLE ROW LEVEL SECURITY; GRANT SELECT ON {name} TO PUBLIC; \
             CREATE POLICY {} ON {name}{} {rows}",
            draw.name("y"),
            draw.maybe(4, " AS RESTRICTIVE")
        ),
    })
}

pub fn grant(draw: &mut Draw) -> Option<String> {
    let (kind, schema) = (draw.one_of(["table", "table", "view"]), &draw.own("schema")?.name);
    let role = draw.find("role", |role| !role.is_named("team"))?.name.as_str();
    let (verb, role) = draw.one_of([("GRANT", format!("TO {role}")), ("REVOKE", format!("FROM {role}"))]);
    Some(match draw.below(7) {
        0 => format!("{verb} SELECT ON ALL TABLES IN SCHEMA {schema} {role}"),
        1 => format!("ALTER DEFAULT PRIVILEGES IN SCHEMA {schema} {verb} SELECT ON TABLES {role}"),
        2 => format!("{verb} EXECUTE ON FUNCTION {} {role}", draw.own("function")?.name),
        3 => {
            let table = draw.own("table")?;
            format!("{verb} SELECT ({}) ON {} {role}", draw.id(table)?, table.name)
        }
        _ => format!("{verb} SELECT, UPDATE ON {} {role}", draw.own(kind)?.name),
    })
}

/// An object, as ALTER and COMMENT name it.
fn any_object(draw: &mut Draw) -> Option<String> {
    let kind = draw.one_of(["table", "table", "view", "materialized view", "function", "domain", "enum"]);
    let keyword = if kind == "enum" { "TYPE".to_owned() } else { kind.to_uppercase() };
    Some(format!("{keyword} {}", draw.own(kind)?.name))
}

pub fn owner(draw: &mut Draw) -> Option<String> {
    let (role, team) = (&draw.any("role").filter(|_| draw.superuser)?.name, draw.team());
    Some(match draw.below(3) {
        0 => format!("REASSIGN OWNED BY guest{} TO {team}", draw.seed),
        1 => format!("ALTER {} OWNER TO {team}", any_object(draw)?),
        _ => format!("ALTER {} OWNER TO {role}", any_object(draw)?),
    })
}

pub fn comment(draw: &mut Draw) -> Option<String> {
    let text = draw.one_of(["'it''s ☃'", "E'two\\nlines'", "NULL"]);
    if draw.one_in(3) {
        let table = draw.own("table")?;
        return Some(format!("COMMENT ON COLUMN {}.{} IS {text}", table.name, draw.id(table)?));
    }
    Some(format!("COMMENT ON {} IS {text}", any_object(draw)?))
}

pub fn role(draw: &mut Draw) -> Option<String> {
    let (name, password) = (draw.superuser.then(|| draw.global_name("role"))?, draw.number());
    let guest = format!("guest{}", draw.seed);
    Some(match (draw.find("role", |old| old.is_named("role")).map(|old| &old.name), draw.below(7)) {
        (Some(old), 0) => format!("ALTER ROLE {old} PASSWORD 'p{password}' VALID UNTIL '2100-01-01'"),
        (Some(old), 1) => format!("ALTER ROLE {old} RENAME TO {name}"),
        (Some(old), 2) => format!("GRANT {old} TO {guest}"),
        (Some(old), 3) => format!("REVOKE {old} FROM {guest}"),
        (Some(old), 4) => format!("DROP OWNED BY {old} CASCADE; DROP ROLE {old}"),
        (Some(_), 5) => {
            format!("ALTER ROLE {guest} {}", draw.one_of(["BYPASSRLS", "NOBYPASSRLS", "NOINHERIT"]))
        }
        _ => format!("CREATE ROLE {name} LOGIN PASSWORD 'p{password}'"),
    })
}

pub fn setting(draw: &mut Draw) -> Option<String> {
    let (role, number) = (&draw.any("role").filter(|_| draw.superuser)?.name, draw.number());
    let whom = draw.one_of([
        "DATABASE app".to_owned(),
        format!("ROLE {role}"),
        format!("ROLE {role} IN DATABASE app"),
    ]);
    let change = draw.one_of([
        format!("SET shop.tenant = 'n{number}'"),
        format!("SET work_mem = {}", 4096 + number),
        format!("SET IntervalStyle = {}", ["iso_8601", "postgres_verbose"][number as usize % 2]),
        "RESET ALL".to_owned(),
    ]);
    Some(format!("ALTER {whom} {change}"))
}
