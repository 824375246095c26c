//! Large things are followed as far as PostgreSQL can send them, and refused beyond that.

use anyhow::Result;
use tailrace_e2e::Tailrace;

use crate::{
    fixtures::{CHANGE_NOTES, NOTES, mentions, primary_with},
    tables::await_state,
};

#[test]
fn a_value_and_a_catalog_row_may_be_larger_than_any_page_or_extent() -> Result<()> {
    const LARGE: &str = "repeat('x', 70 << 20)";
    let primary = primary_with(&format!("{NOTES} UPDATE notes SET body = {LARGE} WHERE id = 1"))?;
    let replica = Tailrace::attach(&primary)?;
    primary.sql(&format!(
        "UPDATE notes SET body = {LARGE} || 'y' WHERE id = 2;
         DO $$BEGIN EXECUTE format('COMMENT ON TABLE notes IS %L', {LARGE}); END$$"
    ))?;
    replica.sync()?;
    replica
        .same("SELECT md5(body) FROM notes ORDER BY id; SELECT md5(obj_description('notes'::regclass))")?;
    replica.finish()
}

#[test]
fn a_row_that_the_primary_cannot_send_is_named_until_it_is_gone() -> Result<()> {
    let primary = primary_with(&format!(
        "{NOTES} CREATE TABLE huge (id int PRIMARY KEY, a text, b text, c text, d text, e text, f text, g text, h text);
         CREATE TEMP TABLE eighth AS SELECT repeat(repeat('x', 1024), 130 << 10) x;
         INSERT INTO huge SELECT 1, x, x, x, x, x, x, x, x FROM eighth"
    ))?;
    let replica = Tailrace::run(&primary)?.expecting(&["cannot copy public.huge"]).started()?;
    await_state(&replica, "huge", "failed")?;
    mentions(&replica.sql("SELECT detail FROM tailrace.tables")?, &["Shrink or delete that row"])?;
    primary.sql(&format!("DELETE FROM huge; {CHANGE_NOTES}"))?;
    await_state(&replica, "huge", "ready")?;
    replica.same_tables()?;
    replica.finish()
}
