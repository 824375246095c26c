//! One test for each file of `e2e/cases`. Replica 1 is on a volume and connects as a superuser. Replica 2, of the same
//! primary, is in a bucket and connects as the role of `tailrace setup`.

use std::{collections::BTreeSet, fs};

use anyhow::Result;
use tailrace_e2e::{Tailrace, case};
use tailrace_testkit::{PASSWORD, Postgres};

use crate::{fixtures::primary_with, storage::Store};

/// Cargo runs tests in their package's folder.
const FOLDER: &str = "cases";

fn read(test: &str) -> Result<String> {
    Ok(fs::read_to_string(format!("{FOLDER}/{}.sql", test.replace('_', "-")))?)
}

fn run_on_both_stores(case: &str) -> Result<()> {
    if !case::applies(case)? {
        return Ok(());
    }
    let (primary, bucket) = (Postgres::start(&[])?, Store::bucket()?);
    let managed = bucket.configure(Tailrace::run(&primary)?.as_reader(&primary), "")?;
    case::run(case, &primary, vec![Tailrace::run(&primary)?, managed])
}

fn run_through_a_proxy(case: &str) -> Result<()> {
    if case::applies(case)? { case::run_through_a_proxy(case, &Postgres::start(&[])?) } else { Ok(()) }
}

macro_rules! cases {
    ($($name:ident)*) => {
        const LISTED: &[&str] = &[$(stringify!($name)),*];
        $(
            #[test]
            fn $name() -> Result<()> {
                run_on_both_stores(&read(stringify!($name))?)
            }
        )*

        mod through_a_proxy {
            use super::*;
            $(
                #[test]
                fn $name() -> Result<()> {
                    run_through_a_proxy(&read(stringify!($name))?)
                }
            )*
        }
    };
}

cases! {
    add_column_default
    catalog_written_without_a_trigger
    char_padding
    citext_keys
    collation_order
    column_type_rewrite
    compound_and_text_keys
    copy_upsert_triggers
    cross_type_numbers
    cursors_without_scroll
    ddl_mixed_with_writes
    deferrable_key
    detach_concurrently_cancelled
    domains_composites
    drop_rename_column
    enum_changes
    every_type
    extreme_values
    generated_columns
    generated_under_database_settings
    generated_under_reader_settings
    icu_collations
    inheritance
    interval_equality
    key_lookups
    materialized_views
    no_identity_writes_allowed
    no_key_duplicate_rows
    null_ordering
    numeric_scale_keys
    odd_identifiers
    partial_expression_indexes
    partition_attach_detach
    primary_key_update
    rolled_back_toast_in_a_stream
    row_security_and_grants
    schema_before_attach
    sequences
    streamed_subtransactions
    sum_overflow
    text_and_bytes
    toast_unchanged
    truncate
    uncommon_types
    values_stored_as_text
    values_that_do_not_round_trip
    views_and_functions
    virtual_generated_columns
    ways_to_scan
    wide_and_empty_tables
}

#[test]
fn no_file_is_left_out() -> Result<()> {
    let listed: BTreeSet<_> = LISTED.iter().map(|test| format!("{}.sql", test.replace('_', "-"))).collect();
    for file in fs::read_dir(FOLDER)? {
        let name = file?.file_name().display().to_string();
        assert!(listed.contains(&name), "add {name} to the list in {}", file!());
    }
    Ok(())
}

/// An `aclitem[]` column turns the stream to text, and the source's user has settings that would make text
/// lossy or ambiguous.
#[test]
fn every_type_in_a_text_stream() -> Result<()> {
    let primary = primary_with(&format!(
        "CREATE TABLE privileges (id int PRIMARY KEY, one aclitem, list aclitem[]);
         INSERT INTO privileges VALUES (1, '=r/postgres', '{{postgres=arwd/postgres,=r/pg_monitor}}');
         CREATE ROLE follower SUPERUSER LOGIN PASSWORD '{PASSWORD}';
         ALTER ROLE follower SET DateStyle = 'SQL, DMY';
         ALTER ROLE follower SET IntervalStyle = 'sql_standard';
         ALTER ROLE follower SET TimeZone = 'Asia/Kolkata';
         ALTER ROLE follower SET extra_float_digits = -3;
         ALTER ROLE follower SET bytea_output = 'escape';
         ALTER ROLE follower SET client_encoding = 'LATIN1';"
    ))?;
    let replica = Tailrace::run(&primary)?.with("--source", primary.uri_of("follower", PASSWORD, "app"));
    let streamed = "-- @attach\nINSERT INTO privileges SELECT 2, one, list FROM privileges;\n";
    case::run(&read("every_type")?.replace("-- @attach\n", streamed), &primary, vec![replica])
}
