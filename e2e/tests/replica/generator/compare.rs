//! The node against the primary, while no transaction is open.

use anyhow::{Result, bail};
use tailrace_e2e::{Order, Session, dump, same_rows, sqlstate};

use super::rig::Rig;

/// The site's log also gets a row whenever the replica runs a command.
const RELATIONS: &str = "
    SELECT oid::regclass FROM pg_class
    WHERE oid >= 16384 AND relkind IN ('r', 'p', 'm', 'v') AND relpersistence <> 't'
      AND relnamespace::regnamespace::text !~ '^(tailrace|site$)'
    ORDER BY oid";

/// Each B-tree's table, its first two columns, and the type of the first.
const INDEXES: &str = "
    SELECT DISTINCT indrelid::regclass::text, quote_ident(a.attname), quote_ident(coalesce(b.attname, a.attname)),
           format_type(a.atttypid, NULL)
    FROM pg_index JOIN pg_class ON pg_class.oid = indexrelid
    JOIN pg_attribute a ON a.attrelid = indrelid AND a.attnum = indkey[0]
    LEFT JOIN pg_attribute b ON b.attrelid = indrelid AND b.attnum = indkey[1] AND indnkeyatts > 1
    WHERE indrelid >= 16384 AND relpersistence = 'p' AND relam = (SELECT oid FROM pg_am WHERE amname = 'btree')
      AND relnamespace::regnamespace::text !~ '^(tailrace|pg_)'";

/// What pg_dump leaves to pg_dumpall.
const ROLES: &str = "
    SELECT r::text FROM pg_authid r WHERE oid >= 16384
    UNION ALL SELECT m::text FROM pg_auth_members m WHERE member >= 16384
    UNION ALL SELECT (setdatabase = 0, setrole, setconfig)::text FROM pg_db_role_setting
    WHERE setrole = 0 OR setrole >= 16384";

const TOUCHED_UNLOGGED: &str = "
    SELECT count(*) > 0 FROM pg_locks JOIN pg_class ON oid = relation
    WHERE pid = pg_backend_pid() AND relpersistence = 'u'";

struct Both {
    primary: Session,
    node: Session,
    answers: u32,
}

/// Returns how many queries had rows to compare.
pub fn everything(rig: &Rig, seed: u64) -> Result<u32> {
    rig.replica.sync()?;
    dump::same_schema(&rig.primary.uri(), &rig.replica.uri())?;
    let mut both =
        Both { primary: Session::connect(&rig.primary.uri())?, node: rig.replica.session()?, answers: 0 };
    both.same(ROLES)?;
    let relations = both.primary.rows(RELATIONS)?;
    for relation in &relations {
        both.same(&format!("TABLE {relation}"))?;
    }
    both.node.sql("SET enable_seqscan = off; SET jit = off")?;
    let indexes = both.primary.rows(INDEXES)?;
    // Dropping a composite's field leaves the primary's own indexes on it out of order.
    both.primary.sql("SET enable_indexscan = off; SET enable_bitmapscan = off; SET jit = off")?;
    for index in indexes {
        let [table, first, second, type_name] = Vec::from_iter(index.split('|'))[..] else {
            bail!("{index}")
        };
        both.same_by_index(table, first, second, type_name)?;
    }
    // Grants and policies.
    both.same(&format!("RESET enable_seqscan; SET ROLE guest{seed}"))?;
    for relation in &relations {
        both.same(&format!("SELECT count(*) FROM {relation}"))?;
    }
    Ok(both.answers)
}

impl Both {
    /// The same rows, or the same error.
    fn same(&mut self, query: &str) -> Result<()> {
        match (self.primary.rows(query), self.node.rows(query)) {
            (Ok(want), Ok(got)) => {
                self.answers += u32::from(!want.is_empty());
                let order = if query.contains(" LIMIT ") { Order::Same } else { Order::Any };
                same_rows(query, order, want, got)
            }
            (Err(want), Err(got)) if sqlstate(&want).is_some() && sqlstate(&want) == sqlstate(&got) => Ok(()),
            (want, Err(got)) if format!("{got:#}").contains("unlogged") => {
                // The statements share a transaction, so the query's locks are still held.
                let touched = || self.primary.sql(&format!("{query}; {TOUCHED_UNLOGGED}"));
                if want.is_err() || touched()?.ends_with('t') { Ok(()) } else { Err(got) }
            }
            (_, Err(got)) => Err(got.context("on the node")),
            (Err(want), Ok(_)) => Err(want.context("the node answers what the primary refuses")),
        }
    }

    fn same_by_index(&mut self, table: &str, first: &str, second: &str, type_name: &str) -> Result<()> {
        self.same(&format!("SELECT {first}, {second} FROM {table} ORDER BY 1, 2 LIMIT 9"))?;
        self.same(&format!("SELECT * FROM {table} ORDER BY {first} DESC FETCH FIRST 3 ROWS WITH TIES"))?;
        let quartiles = format!(
            "SELECT quote_literal(percentile_disc(0.25) WITHIN GROUP (ORDER BY {first})),
                    quote_literal(percentile_disc(0.75) WITHIN GROUP (ORDER BY {first})) FROM {table}"
        );
        // A materialized view may be unpopulated, and a column all NULL.
        let found = self.primary.sql(&quartiles).unwrap_or_default();
        let Some((low, high)) = found.split_once('|').filter(|(low, _)| *low != "<null>") else {
            return Ok(());
        };
        let (low, high) = (format!("{low}::{type_name}"), format!("{high}::{type_name}"));
        for condition in [
            format!("= {low}"),
            format!("IN ({high}, {low}) AND {second} IS NOT NULL"),
            format!("> {low} AND {first} <= {high}"),
        ] {
            self.same(&format!("SELECT * FROM {table} WHERE {first} {condition}"))?;
        }
        self.same(&format!("SELECT {first} FROM {table} WHERE {first} < {high} ORDER BY 1 DESC LIMIT 9"))
    }
}
