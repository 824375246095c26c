//! The subset of GQL, each query beside the SQL that means the same.

use anyhow::Result;

use super::{PEOPLE, social};
use crate::fixtures::{mentions, primary_with};

fn call(query: &str) -> String {
    let parameters = r#"'{"ids": [3, 4], "odd": "it''s \\ 100%", "three": 3}'"#;
    format!("SELECT r FROM tailrace_graph.gql('social', $gql${query}$gql$, {parameters}) r")
}

#[test]
fn queries_mean_what_their_sql_does() -> Result<()> {
    let primary =
        primary_with(&format!(r"{PEOPLE} UPDATE people SET name = 'it''s \ 100%', age = NULL WHERE id = 9"))?;
    let replica = social(&primary)?;
    let hop = "people a JOIN follows f ON f.a = a.id JOIN people b ON f.b = b.id";
    for (gql, sql) in [
        ("match (a:people {id: 3}) return a", "a FROM people a WHERE id = 3".to_owned()),
        (
            "MATCH (a)-->(b) WHERE b.id IN $ids RETURN a.id AS x ORDER BY x DESC",
            format!("a.id x FROM {hop} WHERE b.id IN (3, 4) ORDER BY 1 DESC"),
        ),
        (
            "MATCH (b {id: 20})<-[f {cost: 10}]-(a) RETURN f.cost * 2 + a.age AS x",
            format!("cost * 2 + a.age x FROM {hop} WHERE b.id = 20 AND cost = 10"),
        ),
        (
            "MATCH (a) WHERE a.name = $odd OR a.name ENDS WITH '99' RETURN a.id ORDER BY a.id",
            r#"id "a.id" FROM people WHERE id = 9 OR id % 100 = 99 ORDER BY 1"#.into(),
        ),
        (
            r"MATCH (a) WHERE a.name CONTAINS '\\ 100%' AND a.name STARTS WITH 'it''s' RETURN a.id AS x",
            "9 x".into(),
        ),
        ("MATCH (a) WHERE a.name CONTAINS '_' OR a.id IN [] RETURN count(*) AS x", "0 x".into()),
        ("MATCH (a) WHERE NOT a.age IS NOT NULL RETURN a.id AS `odd \"name`", r#"9 "odd ""name""#.into()),
        (
            "MATCH (a)-(b) WHERE a.id = 0 RETURN b.id AS x ORDER BY b.id SKIP 1 LIMIT $three",
            "unnest('{10,290,299}'::int[]) x".into(),
        ),
        (
            "MATCH (a {id: 0})-[*0..2]->(b) RETURN b.id AS x ORDER BY x",
            "unnest('{0,1,2,10,11,11,20}'::int[]) x".into(),
        ),
        (
            "MATCH (a {id: 0})-[:follows]->{2}(b) RETURN DISTINCT b.id AS x ORDER BY x",
            "unnest('{2,11,20}'::int[]) x".into(),
        ),
        ("MATCH (a {id: 0})->(b)->(d), (a)->(c)->(d) WHERE b.id < c.id RETURN d.id AS x;", "11 x".into()),
        (
            "MATCH (a)->(b) RETURN a.team AS t, count(DISTINCT b.age) AS n, max(b.id) AS m ORDER BY t",
            format!("a.team t, count(DISTINCT b.age) n, max(b.id) m FROM {hop} GROUP BY 1 ORDER BY 1"),
        ),
        ("MATCH (a {id: 0})-[*60]->(b) RETURN 1 AS x LIMIT 2", "1 x FROM generate_series(1, 2)".into()),
        ("MATCH (a {id: 0})-[*0..60]->(b) RETURN count(DISTINCT b.id) AS x", "300 x".into()),
    ] {
        let wanted = primary.sql(&format!("SELECT to_jsonb(r.*) FROM (SELECT {sql}) r"))?;
        assert_eq!(
            replica.session()?.sql(&format!("SET statement_timeout = '30s'; {}", call(gql)))?,
            wanted,
            "{gql}"
        );
    }
    replica.finish()
}

#[test]
fn what_is_beyond_the_subset_is_refused() -> Result<()> {
    let primary = primary_with(PEOPLE)?;
    let replica = social(&primary)?;
    let session = replica.session()?;
    for (gql, code, cause) in [
        ("CREATE (a:people)", "0A000", "expected MATCH"),
        ("MATCH (a) DELETE a", "0A000", r#"at "DELETE a" (1:11)"#),
        ("MATCH (a) SET a.age = 1 RETURN a", "0A000", "RETURN"),
        ("MATCH (a)-[*]->(b) RETURN b", "0A000", "a count"),
        ("MATCH (a)-[*1..65]->(b) RETURN b", "0A000", "at most 64 hops"),
        ("MATCH (a) RETURN pg_sleep(9)", "0A000", r#"at "(9)""#),
        ("MATCH (a) RETURN a; SELECT 1", "0A000", "SELECT 1"),
        ("MATCH (a {id: $none}) RETURN a", "0A000", "a parameter that is given"),
        (&format!("MATCH (a) RETURN {}1", "(".repeat(300)), "0A000", "256 brackets"),
        (&format!("MATCH (a) RETURN {}1", "(".repeat(250)), "0A000", "the end"),
        ("MATCH (a)-[*2]->{3}(b) RETURN b", "0A000", "one length"),
        ("MATCH (a) RETURN a.id AS x, a.age AS x", "22023", "a name of its own"),
        ("MATCH (a:cats) RETURN a", "22023", "cats"),
        ("MATCH (a)-[:likes]->(b) RETURN a", "22023", "likes"),
        ("MATCH (a) RETURN b.id", "22023", "no variable b"),
        ("MATCH (a)-[f*1..2]->(b) RETURN f", "22023", "one hop"),
        ("MATCH (a) RETURN a.height", "42703", "a.height"),
    ] {
        mentions(&session.refusal(&call(gql))?, &[code, cause])?;
    }
    replica.finish()
}
