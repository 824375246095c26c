//! The statements that a seed draws from. Columns tell their use by their first letters: `id`, `c` for plain
//! values, and `auto` for those that the server fills in.

mod access;
mod columns;
mod routines;
mod rows;
mod tables;
mod types;
mod views;

use super::draw::Draw;

pub type Statement = fn(&mut Draw) -> Option<String>;

pub struct Family {
    pub name: &'static str,
    pub weight: u32,
    pub statement: Statement,
}

const fn family(name: &'static str, weight: u32, statement: Statement) -> Family {
    Family { name, weight, statement }
}

pub const FAMILIES: &[Family] = &[
    family("insert", 30, rows::insert),
    family("bulk insert", 5, rows::bulk_insert),
    family("update", 35, rows::update),
    family("delete", 12, rows::delete),
    family("truncate", 2, rows::truncate),
    family("create table", 5, tables::create),
    family("table without a trigger", 3, tables::create_unseen),
    family("unlogged", 4, tables::persistence),
    family("alter table", 10, tables::alter),
    family("partition", 9, tables::partition),
    family("inheritance", 5, tables::inheritance),
    family("constraint", 14, tables::constraint),
    family("index", 12, tables::index),
    family("add column", 14, columns::add),
    family("alter column", 22, columns::alter),
    family("enum", 9, types::enumeration),
    family("domain", 5, types::domain),
    family("composite", 7, types::composite),
    family("range", 2, types::range),
    family("collation", 2, types::collation),
    family("extension", 2, types::extension),
    family("view", 4, views::view),
    family("materialized view", 7, views::materialized),
    family("sequence", 3, views::sequence),
    family("foreign table", 2, views::foreign_table),
    family("function", 4, routines::function),
    family("operator", 3, routines::operator),
    family("rule", 3, routines::rule),
    family("trigger", 3, routines::trigger),
    family("schema", 3, access::schema),
    family("policy", 4, access::policy),
    family("grant", 4, access::grant),
    family("owner", 5, access::owner),
    family("comment", 3, access::comment),
    family("role", 7, access::role),
    family("setting", 4, access::setting),
];

/// So that the first turns have something to work on.
pub const OPENING: [Statement; 10] = [
    types::enumeration,
    types::composite,
    types::domain,
    routines::function,
    tables::create,
    tables::create,
    tables::create,
    tables::create,
    tables::create,
    tables::index,
];

pub fn set_up(seed: u64) -> String {
    format!(
        "CREATE ROLE team{seed}; CREATE ROLE guest{seed}; GRANT CREATE ON DATABASE app TO team{seed}; \
         CREATE SCHEMA home{seed} AUTHORIZATION team{seed}; GRANT USAGE ON SCHEMA home{seed} TO PUBLIC; \
         CREATE FOREIGN DATA WRAPPER nowhere; CREATE SERVER far FOREIGN DATA WRAPPER nowhere; \
         GRANT USAGE ON FOREIGN SERVER far TO PUBLIC; \
         CREATE FUNCTION public.pass() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END'; {}",
        if seed % 2 == 1 { include_str!("watchers.sql") } else { "" }
    )
}

pub const TEAR_DOWN: &str = "DO $$ DECLARE doomed text; BEGIN
      DROP EVENT TRIGGER IF EXISTS a_log, z_log, tune, forbid;
      FOR doomed IN SELECT oid::regnamespace FROM pg_namespace WHERE nspname ~ '^(home|schema)[0-9]|^site$' LOOP
        EXECUTE format('DROP SCHEMA %s CASCADE', doomed);
      END LOOP;
      FOR doomed IN SELECT oid::regrole FROM pg_roles WHERE oid >= 16384 LOOP
        EXECUTE format('DROP OWNED BY %1$s CASCADE; DROP ROLE %1$s', doomed);
      END LOOP;
    END $$;
    DROP FOREIGN DATA WRAPPER nowhere CASCADE; DROP FUNCTION public.pass; ALTER DATABASE app RESET ALL";

/// Renames, moves or drops an object. `keyword` is what ALTER and DROP call it.
fn rename_move_or_drop(draw: &mut Draw, keyword: &str, name: &str, prefix: &str) -> Option<String> {
    Some(match draw.below(3) {
        0 => format!("ALTER {keyword} {name} RENAME TO {}", draw.name(prefix)),
        1 => format!("ALTER {keyword} {name} SET SCHEMA {}", draw.any("schema")?.name),
        _ => format!("DROP {keyword} {name} CASCADE"),
    })
}
