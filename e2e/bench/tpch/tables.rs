//! TPC-H's eight tables, and their rows from the `tpchgen` crate.

use std::{
    fmt::{Display, Write as _},
    io::{BufWriter, Write},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use tpchgen::generators::{
    CustomerGenerator, LineItemGenerator, NationGenerator, OrderGenerator, PartGenerator, PartSuppGenerator,
    RegionGenerator, SupplierGenerator,
};

pub const SCHEMA: &str = "
CREATE TABLE region (r_regionkey integer NOT NULL, r_name char(25) NOT NULL, r_comment varchar(152) NOT NULL);
CREATE TABLE nation (
    n_nationkey integer NOT NULL, n_name char(25) NOT NULL, n_regionkey integer NOT NULL,
    n_comment varchar(152) NOT NULL);
CREATE TABLE part (
    p_partkey integer NOT NULL, p_name varchar(55) NOT NULL, p_mfgr char(25) NOT NULL,
    p_brand char(10) NOT NULL, p_type varchar(25) NOT NULL, p_size integer NOT NULL,
    p_container char(10) NOT NULL, p_retailprice numeric(15,2) NOT NULL, p_comment varchar(23) NOT NULL);
CREATE TABLE supplier (
    s_suppkey integer NOT NULL, s_name char(25) NOT NULL, s_address varchar(40) NOT NULL,
    s_nationkey integer NOT NULL, s_phone char(15) NOT NULL, s_acctbal numeric(15,2) NOT NULL,
    s_comment varchar(101) NOT NULL);
CREATE TABLE partsupp (
    ps_partkey integer NOT NULL, ps_suppkey integer NOT NULL, ps_availqty integer NOT NULL,
    ps_supplycost numeric(15,2) NOT NULL, ps_comment varchar(199) NOT NULL);
CREATE TABLE customer (
    c_custkey integer NOT NULL, c_name varchar(25) NOT NULL, c_address varchar(40) NOT NULL,
    c_nationkey integer NOT NULL, c_phone char(15) NOT NULL, c_acctbal numeric(15,2) NOT NULL,
    c_mktsegment char(10) NOT NULL, c_comment varchar(117) NOT NULL);
CREATE TABLE orders (
    o_orderkey integer NOT NULL, o_custkey integer NOT NULL, o_orderstatus char(1) NOT NULL,
    o_totalprice numeric(15,2) NOT NULL, o_orderdate date NOT NULL, o_orderpriority char(15) NOT NULL,
    o_clerk char(15) NOT NULL, o_shippriority integer NOT NULL, o_comment varchar(79) NOT NULL);
CREATE TABLE lineitem (
    l_orderkey integer NOT NULL, l_partkey integer NOT NULL, l_suppkey integer NOT NULL,
    l_linenumber integer NOT NULL, l_quantity numeric(15,2) NOT NULL, l_extendedprice numeric(15,2) NOT NULL,
    l_discount numeric(15,2) NOT NULL, l_tax numeric(15,2) NOT NULL, l_returnflag char(1) NOT NULL,
    l_linestatus char(1) NOT NULL, l_shipdate date NOT NULL, l_commitdate date NOT NULL,
    l_receiptdate date NOT NULL, l_shipinstruct char(25) NOT NULL, l_shipmode char(10) NOT NULL,
    l_comment varchar(44) NOT NULL);
";

/// The primary keys, and an index on each foreign key that does not lead one. Without those, PostgreSQL takes
/// hours over Q17 and Q20.
pub const INDEXES: &str = "
ALTER TABLE region ADD PRIMARY KEY (r_regionkey);
ALTER TABLE nation ADD PRIMARY KEY (n_nationkey);
ALTER TABLE part ADD PRIMARY KEY (p_partkey);
ALTER TABLE supplier ADD PRIMARY KEY (s_suppkey);
ALTER TABLE partsupp ADD PRIMARY KEY (ps_partkey, ps_suppkey);
ALTER TABLE customer ADD PRIMARY KEY (c_custkey);
ALTER TABLE orders ADD PRIMARY KEY (o_orderkey);
ALTER TABLE lineitem ADD PRIMARY KEY (l_orderkey, l_linenumber);
CREATE INDEX ON nation (n_regionkey);
CREATE INDEX ON supplier (s_nationkey);
CREATE INDEX ON partsupp (ps_suppkey);
CREATE INDEX ON customer (c_nationkey);
CREATE INDEX ON orders (o_custkey);
CREATE INDEX ON lineitem (l_partkey, l_suppkey);
";

/// Creates, fills, indexes and analyzes the tables, through a `psql` that has been told where to connect.
pub fn load(psql: &mut Command, scale: f64) -> Result<()> {
    psql.args(["-Xq", "-v", "ON_ERROR_STOP=1"]).stdin(Stdio::piped());
    let mut child = psql.spawn().context("cannot run psql")?;
    let script = BufWriter::with_capacity(1 << 16, child.stdin.take().context("psql has no input")?);
    let written = write_script(script, scale);
    // If psql gave up, that is why the writing failed.
    ensure!(child.wait()?.success(), "psql could not load the tables");
    written
}

fn write_script(mut script: impl Write, scale: f64) -> Result<()> {
    writeln!(script, "BEGIN; {SCHEMA}")?;
    copy(&mut script, "region", RegionGenerator::new(scale, 1, 1))?;
    copy(&mut script, "nation", NationGenerator::new(scale, 1, 1))?;
    copy(&mut script, "part", PartGenerator::new(scale, 1, 1))?;
    copy(&mut script, "supplier", SupplierGenerator::new(scale, 1, 1))?;
    copy(&mut script, "partsupp", PartSuppGenerator::new(scale, 1, 1))?;
    copy(&mut script, "customer", CustomerGenerator::new(scale, 1, 1))?;
    copy(&mut script, "orders", OrderGenerator::new(scale, 1, 1))?;
    copy(&mut script, "lineitem", LineItemGenerator::new(scale, 1, 1))?;
    writeln!(script, "COMMIT; SET maintenance_work_mem = '512MB'; {INDEXES} VACUUM ANALYZE;")?;
    Ok(script.flush()?)
}

fn copy(script: &mut impl Write, table: &str, rows: impl IntoIterator<Item: Display>) -> Result<()> {
    writeln!(script, "COPY {table} FROM STDIN (DELIMITER '|', FREEZE);")?;
    let mut line = String::new();
    for row in rows {
        line.clear();
        write!(line, "{row}")?;
        // The last value has a delimiter after it too.
        line.pop();
        writeln!(script, "{line}")?;
    }
    Ok(writeln!(script, "\\.")?)
}
