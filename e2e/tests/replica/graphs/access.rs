//! Grants, row security, cancellation and mistakes.

use anyhow::Result;
use tailrace_e2e::Tailrace;

use super::{PEOPLE, REACHED, REACHED_BY_SQL, SOCIAL, await_projection, social};
use crate::fixtures::{mentions, primary_with};

const CHEAPEST: &str = "SELECT max(total_weight) FROM tailrace_graph.weighted_shortest_path('social', 'people', '0', 'people', '25')";

#[test]
fn a_caller_needs_the_grants_that_sql_would() -> Result<()> {
    let primary = primary_with(&format!("{PEOPLE} CREATE ROLE guest"))?;
    let replica = social(&primary)?;
    let session = replica.session()?;
    session.sql("SET ROLE guest")?;
    let filtered = r#"SELECT count(*) FROM tailrace_graph.traverse('social', 'people', '0', filter => '{"age": [1, 2]}')"#;
    let searched = "SELECT node_id FROM tailrace_graph.search('social', 'name', 'person 7')";
    let matched = "SELECT tailrace_graph.gql('social', 'MATCH (a {id: 0})-[*2]->(b) RETURN DISTINCT b.team')";
    for (query, grant, answer) in [
        (REACHED, "(id) ON people", None),
        (REACHED, "(a, b) ON follows", Some(primary.sql(REACHED_BY_SQL)?.as_str())),
        (CHEAPEST, "(cost) ON follows", Some("25")),
        (filtered, "(age) ON people", Some("3")),
        (searched, "(name) ON people", Some("7")),
        (&format!("SELECT count(*) FROM ({matched}) teams"), "(team) ON people", Some("2")),
    ] {
        mentions(&session.refusal(query)?, &["42501"])?;
        primary.sql(&format!("GRANT SELECT {grant} TO guest"))?;
        replica.sync()?;
        if let Some(answer) = answer {
            assert_eq!(session.sql(query)?, answer);
        }
    }
    replica.finish()
}

#[test]
fn a_hidden_row_is_neither_returned_nor_walked_through() -> Result<()> {
    // Enough people that some are asked for one by one, before all are.
    let primary = primary_with(&format!(
        "{PEOPLE} INSERT INTO people SELECT generate_series(1000, 2500); INSERT INTO follows VALUES (7, 8, -1);
         CREATE ROLE guest; GRANT SELECT ON people, follows TO guest;
         CREATE POLICY some_people ON people USING (id::text <> ALL (string_to_array(current_setting('app.hidden'), ',')));
         CREATE POLICY some_edges ON follows USING (cost > 0 AND (a, b) <> (10, 20));
         ALTER TABLE people ENABLE ROW LEVEL SECURITY"
    ))?;
    let replica = social(&primary)?;
    let as_guest =
        |hidden: &str, query: &str| format!("SET ROLE guest; SET app.hidden = '{hidden}'; {query}");
    // The negative weight is on an edge of a hidden node.
    assert_eq!(replica.sql(&as_guest("8", CHEAPEST))?, "25");
    for change in ["SELECT", "ALTER TABLE follows ENABLE ROW LEVEL SECURITY"] {
        primary.sql(change)?;
        replica.sync()?;
        for hidden in ["", "0", "1", "1,11,30,41", "1,10"] {
            assert_eq!(
                replica.sql(&as_guest(hidden, REACHED))?,
                primary.sql(&as_guest(hidden, REACHED_BY_SQL))?,
                "{hidden}"
            );
        }
    }
    for (query, answer) in [
        (CHEAPEST, "<null>"),
        ("SELECT count(*) FROM tailrace_graph.shortest_path('social', 'people', '0', 'people', '2')", "0"),
        (
            "SELECT count(*), count(*) FILTER (WHERE node_id IN ('1', '10')) FROM tailrace_graph.connected_components('social')",
            "1799|0",
        ),
        ("SELECT count(*) FROM tailrace_graph.search('social', 'name', 'person 1')", "0"),
        ("SELECT count(*) FROM tailrace_graph.gql('social', 'MATCH (a {id: 0})-[*2..3]->(b) RETURN b')", "0"),
    ] {
        assert_eq!(replica.sql(&as_guest("1,10", query))?, answer, "{query}");
    }
    // The negative weight is in a hidden row.
    assert_eq!(replica.sql(&as_guest("", CHEAPEST))?, "25");
    mentions(
        &replica.session()?.refusal(&as_guest("", &format!("SET row_security = off; {REACHED}")))?,
        &["42501"],
    )?;
    replica.finish()
}

#[test]
fn mistakes_get_errors_that_name_them() -> Result<()> {
    let primary = primary_with(PEOPLE)?;
    let replica = social(&primary)?;
    let session = replica.session()?;
    for (call, code, cause) in [
        ("traverse('other', 'people', '0')", "42704", "does not exist"),
        ("traverse('social', 'follows', '0')", "22023", "holds no nodes"),
        ("traverse('social', 'people', '0'' OR true --')", "22P02", "integer"),
        ("traverse('social', 'people', '0', -1)", "22023", "max_depth is negative"),
        ("traverse('social', 'people', '0', direction => 'up')", "22023", "out, in or both"),
        ("traverse('social', 'people', '0', labels => '{likes}')", "22023", "likes"),
        (r#"traverse('social', 'people', '0', filter => '{"name": 1}')"#, "22023", "filterColumns"),
        (r#"traverse('social', 'people', '0', filter => '{"age": {"near": 1}}')"#, "22023", "lte"),
        ("traverse('social', 'people', '0', filter => '[]')", "22023", "JSON object"),
        ("search('social', 'height', '1')", "22023", "height"),
        ("search('social', 'name', '1', 'fuzzy')", "22023", "prefix"),
        ("walks('social', 'people', '0', 'people', 1, NULL)", "22023", "at most 64"),
    ] {
        mentions(&session.refusal(&format!("SELECT tailrace_graph.{call}"))?, &[code, cause])?;
    }
    for call in [
        "traverse('social', 'people', '900')",
        "traverse('social', 'people', NULL)",
        r"search('social', 'name', '%\', 'contains')",
    ] {
        assert_eq!(session.sql(&format!("SELECT count(*) FROM tailrace_graph.{call}"))?, "0", "{call}");
    }
    for weight in ["-0.5", "'NaN'"] {
        // No path of this call leads over it.
        primary.sql(&format!("INSERT INTO follows VALUES (200, 201, {weight})"))?;
        replica.sync()?;
        mentions(&session.refusal(CHEAPEST)?, &["22000", "negative or NaN"])?;
        super::rebuild(&replica, "social")?.success()?;
        replica.sync()?;
        mentions(&session.refusal(CHEAPEST)?, &["22000"])?;
        primary.sql(&format!("DELETE FROM follows WHERE cost = {weight}"))?;
        replica.sync()?;
        assert_eq!(session.sql(CHEAPEST)?, "25");
    }
    replica.finish()
}

#[test]
fn a_large_graph_is_waited_for_and_its_calls_can_be_cancelled() -> Result<()> {
    let primary = primary_with(
        "CREATE TABLE people (id int PRIMARY KEY, age int, team text); INSERT INTO people SELECT generate_series(0, 99999);
         CREATE TABLE follows AS SELECT g % 100000 AS a, abs(hashint4(g) % 100000) AS b, 1 AS cost FROM generate_series(1, 1000000) g",
    )?;
    let replica = Tailrace::run(&primary)?.with_config(SOCIAL)?.synced()?;
    let session = replica.session()?;
    assert_eq!(session.sql("SELECT state, generation FROM tailrace_graph.sync_health")?, "ready|1");
    for (call, milliseconds) in [
        // There is no row before the 64th step.
        ("walks('social', 'people', '0', 'people', 64, 64, 'both')", 100),
        ("gql('social', 'MATCH (a {id: 0})-[*64]-(b) RETURN b.id')", 100),
        ("traverse('social', 'people', '0', direction => 'both', paths => true)", 20),
        ("connected_components('social')", 5),
    ] {
        let query = format!(
            "SET statement_timeout = {milliseconds}; SELECT count(t.*::text) FROM (SELECT * FROM tailrace_graph.{call}) t"
        );
        mentions(&session.refusal(&query)?, &["57014"])?;
    }
    await_projection(&replica)?;
    assert_eq!(
        session
            .sql("SELECT count(*) FROM tailrace_graph.traverse('social', 'people', '0', max_rows => 9)")?,
        "9"
    );
    replica.finish()
}
