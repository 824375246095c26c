use tailrace_model::{
    TableId,
    graph::{EdgeSet, End, KeyColumn, Member, NodeSet, Shape},
    key::KeyKind,
};

use super::to_sql;

const QUERIES: [&str; 5] = [
    "MATCH (a:people {name: 'it''s', age: 30})-[:follows]->{1,3}(b) RETURN DISTINCT b.name ORDER BY b.name DESC LIMIT 5",
    "MATCH (a)<-[e:follows]-(b), (b)-[]-(c) WHERE a.id = $id AND NOT (e.since < 2.5 OR c.name IS NULL) RETURN a, e.since AS s",
    "MATCH (a)-[:follows*0..2]->(b) WHERE b.name IN $names RETURN a.id, count(*), min(b.age) SKIP 1 LIMIT $id",
    "MATCH (`a b`) WHERE `a b`.name STARTS WITH \"é\\\"\" OR `a b`.id IN [1, -2] RETURN count(DISTINCT `a b`.name)",
    "MATCH (a) RETURN a",
];
const PARAMETERS: &str = r#"{"id": 1, "names": ["a'; --", null]}"#;

fn shape() -> Shape {
    let member = |table, label: &str| Member {
        table: TableId(table),
        sql_name: format!("public.{label}"),
        label: label.into(),
        leaves: Ok(vec![TableId(table)]),
    };
    let key =
        KeyColumn { name: "id".into(), base_type: 23, type_name: "integer".into(), kind: KeyKind::Integer };
    let people = NodeSet {
        member: member(2, "people"),
        key: vec![key],
        is_primary_key: true,
        filter_columns: Vec::new(),
        tenant_column: None,
    };
    let ends = ["a", "b"].map(|column| End { nodes: 0, columns: vec![column.into()] });
    Shape {
        nodes: vec![people],
        edges: vec![EdgeSet { member: member(3, "follows"), ends, weight_column: None }],
    }
}

/// What is left of a statement without its quoted names and literals. `None` if a quote stays open.
fn unquoted(sql: &str) -> Option<String> {
    let (mut outside, mut characters) = (String::new(), sql.chars());
    while let Some(character) = characters.next() {
        let has_escapes = character == '\'' && outside.ends_with('E');
        if !matches!(character, '\'' | '"') {
            outside.push(character);
            continue;
        }
        loop {
            match characters.next()? {
                '\\' if has_escapes => _ = characters.next(),
                inner if inner == character => break,
                _ => {}
            }
        }
    }
    Some(outside)
}

#[test]
fn no_text_crashes_the_translator_or_leaves_its_quotes() {
    let shape = shape();
    for query in QUERIES {
        assert_eq!(to_sql("g", &shape, query, PARAMETERS).err(), None, "{query}");
    }
    tailrace_testkit::fuzz::run(&QUERIES.map(Vec::from), 50_000, |query, _| {
        let Ok(sql) = to_sql("g", &shape, &String::from_utf8_lossy(&query), PARAMETERS) else { return false };
        let is_one_statement = |rest: String| ![";", "--", "/*", "$"].iter().any(|mark| rest.contains(mark));
        assert!(unquoted(&sql).is_some_and(is_one_statement), "{sql}");
        true
    });
}
