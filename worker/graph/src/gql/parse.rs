//! The grammar. Expressions come out as SQL, in which names are quoted and values are literals.

use serde_json::{Map, Value};

use super::MAX_HOPS;
use crate::{
    sql::{identifier, literal},
    walk::Direction,
};

pub(super) struct Query {
    pub(super) paths: Vec<Path>,
    pub(super) condition: Option<Expression>,
    pub(super) is_distinct: bool,
    /// Each with its name.
    pub(super) results: Vec<(Expression, String)>,
    /// Each with whether it is descending.
    pub(super) order: Vec<(Expression, bool)>,
    pub(super) offset: Option<String>,
    pub(super) limit: Option<String>,
}

/// It has one more node than edges.
pub(super) struct Path {
    pub(super) nodes: Vec<Element>,
    pub(super) edges: Vec<Edge>,
}

#[derive(Default)]
pub(super) struct Element {
    pub(super) name: Option<String>,
    pub(super) labels: Vec<String>,
    pub(super) properties: Vec<(String, String)>,
}

pub(super) struct Edge {
    pub(super) element: Element,
    pub(super) direction: Direction,
    pub(super) hops: (u32, u32),
}

#[derive(Default)]
pub(super) struct Expression {
    pub(super) sql: String,
    pub(super) variables: Vec<String>,
    /// The variables of which it equates a property with a value. They are good places to start from.
    pub(super) pinned: Vec<String>,
    pub(super) is_aggregate: bool,
    /// Whether an aggregate in it changes when a row comes twice.
    pub(super) counts_repeats: bool,
    pub(super) is_variable: bool,
}

impl Expression {
    fn value(sql: String) -> Self {
        Self { sql, ..Self::default() }
    }

    fn within(self, before: &str, after: &str) -> Self {
        Self { sql: format!("{before}{}{after}", self.sql), pinned: Vec::new(), is_variable: false, ..self }
    }

    fn join(mut self, operator: &str, other: Self) -> Self {
        let pinned = match operator {
            "AND" => [self.pinned, other.pinned].concat(),
            "=" | "IN" if other.variables.is_empty() => self.variables.clone(),
            "=" if self.variables.is_empty() => other.variables.clone(),
            _ => Vec::new(),
        };
        self.variables.extend(other.variables);
        let (sql, is_aggregate) =
            (format!("({} {operator} {})", self.sql, other.sql), self.is_aggregate || other.is_aggregate);
        let counts_repeats = self.counts_repeats || other.counts_repeats;
        Self { sql, variables: self.variables, pinned, is_aggregate, counts_repeats, is_variable: false }
    }

    fn chain(self, rest: Vec<(&str, Self)>) -> Self {
        rest.into_iter().fold(self, |all, (operator, next)| all.join(operator, next))
    }
}

fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(literal(text)),
        Value::Array(_) | Value::Object(_) => None,
        _ => Some(format!("({value})")),
    }
}

fn hops(least: u32, most: u32) -> Result<(u32, u32), &'static str> {
    if least <= most && most <= MAX_HOPS {
        Ok((least, most))
    } else {
        Err("rising bounds of at most 64 hops")
    }
}

peg::parser! {
    pub(super) grammar gql(text: &str, parameters: &Map<String, Value>) for str {
        rule _ = quiet!{ [c if c.is_whitespace()]* }
        rule letter() = [c if c.is_alphanumeric() || c == '_']
        rule keyword(word: &'static str) -> ()
            = quiet!{ found:$(letter()+) {? if found.eq_ignore_ascii_case(word) { Ok(()) } else { Err(word) } } } _
            / expected!(word)
        rule name() -> String
            = quiet!{ name:$(!['0'..='9'] letter()+) _ { name.into() } / "`" name:$([^ '`']+) "`" _ { name.into() } }
            / expected!("a name")
        rule count() -> u32 = quiet!{ digits:$(['0'..='9']+) _ {? digits.parse().or(Err("")) } } / expected!("a count")
        rule comma() = "," _

        pub(in crate::gql) rule query() -> Query
            = _ paths:(keyword("MATCH") paths:(path() ++ comma()) { paths })+
              condition:(keyword("WHERE") condition:expression() { condition })?
              keyword("RETURN") distinct:keyword("DISTINCT")? results:(result() ++ comma())
              order:(keyword("ORDER") keyword("BY") order:(sort_key() ++ comma()) { order })?
              offset:((keyword("SKIP") / keyword("OFFSET")) rows:value() { rows })?
              limit:(keyword("LIMIT") rows:value() { rows })? (";" _)?
            {
                let (paths, order) = (paths.into_iter().flatten().collect(), order.unwrap_or_default());
                Query { paths, condition, is_distinct: distinct.is_some(), results, order, offset, limit }
            }
        rule result() -> (Expression, String)
            = start:position!() value:expression() end:position!() name:(keyword("AS") name:name() { name })?
            { (value, name.unwrap_or_else(|| text[start..end].trim().into())) }
        rule sort_key() -> (Expression, bool)
            = key:expression() is_descending:(keyword("DESC") { true } / keyword("ASC")? { false }) { (key, is_descending) }

        rule path() -> Path = first:node() rest:(edge:edge() node:node() { (edge, node) })* {
            let (edges, mut nodes): (_, Vec<_>) = rest.into_iter().unzip();
            nodes.insert(0, first);
            Path { nodes, edges }
        }
        rule node() -> Element = "(" _ name:name()? labels:labels() properties:properties() ")" _ { Element { name, labels, properties } }
        rule labels() -> Vec<String> = labels:(":" _ labels:(name() ++ ("|" _)) { labels })? { labels.unwrap_or_default() }
        rule properties() -> Vec<(String, String)>
            = all:("{" _ all:(name:name() ":" _ value:value() { (name, value) }) ** comma() "}" _ { all })? { all.unwrap_or_default() }
        rule edge() -> Edge = left:"<"? "-" _ inside:(inside:inside() "-" { inside } / "-"? { Default::default() }) right:">"? _ after:quantifier()? {?
            let direction = match (left, right) {
                (None, Some(())) => Direction::Out,
                (Some(()), None) => Direction::In,
                _ => Direction::Both,
            };
            let hops = inside.1.xor(after).or(inside.1.is_none().then_some((1, 1))).ok_or("one length for an edge")?;
            Ok(Edge { element: inside.0, direction, hops })
        }
        rule inside() -> (Element, Option<(u32, u32)>)
            = "[" _ name:name()? labels:labels() hops:star()? properties:properties() "]" _ { (Element { name, labels, properties }, hops) }
        rule star() -> (u32, u32)
            = "*" _ least:count()? ".." _ most:count() {? hops(least.unwrap_or(1), most) }
            / "*" _ exactly:count() {? hops(exactly, exactly) }
        rule quantifier() -> (u32, u32)
            = "{" _ least:count()? comma() most:count() "}" _ {? hops(least.unwrap_or(0), most) }
            / "{" _ exactly:count() "}" _ {? hops(exactly, exactly) }

        rule expression() -> Expression = first:conjunction() rest:(keyword("OR") next:conjunction() { ("OR", next) })* { first.chain(rest) }
        rule conjunction() -> Expression = first:negation() rest:(keyword("AND") next:negation() { ("AND", next) })* { first.chain(rest) }
        rule negation() -> Expression = nots:(keyword("NOT") { 1 })* value:comparison() {
            nots.iter().fold(value, |value, _: &u8| value.within("(NOT ", ")"))
        }
        rule comparison() -> Expression = left:sum() rest:test()? {
            match rest {
                Some((operator, right)) => left.join(operator, right),
                None => left,
            }
        }
        rule test() -> (&'input str, Expression)
            = operator:$("<=" / ">=" / "<>" / "!=" / "=" / "<" / ">") _ right:sum() { (operator, right) }
            / keyword("IS") not:keyword("NOT")? keyword("NULL") { (not.map_or("IS", |()| "IS NOT"), Expression::value("NULL".into())) }
            / keyword("IN") list:list() {
                match &list[..] {
                    [] => ("=", Expression::value("ANY ('{}')".into())),
                    _ => ("IN", Expression::value(format!("({})", list.join(", ")))),
                }
            }
            / ends:(keyword("STARTS") keyword("WITH") { ("", "%") } / keyword("ENDS") keyword("WITH") { ("%", "") } / keyword("CONTAINS") { ("%", "%") }) right:sum() {
                let escaped = right.within("pg_catalog.regexp_replace(", r", E'[\\\\%_]', E'\\\\\\&', 'g')");
                ("LIKE", escaped.within(&format!("('{}' || ", ends.0), &format!(" || '{}')", ends.1)))
            }
        rule sum() -> Expression = first:product() rest:(operator:$("||" / "+" / "-") _ next:product() { (operator, next) })* { first.chain(rest) }
        rule product() -> Expression = first:atom() rest:(operator:$("*" / "/" / "%") _ next:atom() { (operator, next) })* { first.chain(rest) }
        rule atom() -> Expression
            = value:value() { Expression::value(value) }
            / "(" _ inner:expression() ")" _ { inner }
            / keyword("count") "(" _ "*" _ ")" _ { Expression { is_aggregate: true, counts_repeats: true, ..Expression::value("pg_catalog.count(*)".into()) } }
            / function:aggregate() "(" _ distinct:keyword("DISTINCT")? argument:expression() ")" _ {
                let call = format!("pg_catalog.{function}({}", distinct.map_or("", |()| "DISTINCT "));
                let counts_repeats = distinct.is_none() && !["min", "max"].contains(&function);
                Expression { is_aggregate: true, counts_repeats, ..argument.within(&call, ")") }
            }
            / variable:name() property:("." _ property:name() { property })? {
                let (row, is_variable) = (identifier(&variable), property.is_none());
                let sql = property.map_or_else(|| format!("pg_catalog.to_jsonb({row}.*)"), |it| format!("{row}.{}", identifier(&it)));
                Expression { sql, variables: vec![variable], is_variable, ..Expression::default() }
            }
        rule aggregate() -> &'static str
            = keyword("count") { "count" } / keyword("sum") { "sum" } / keyword("avg") { "avg" } / keyword("min") { "min" } / keyword("max") { "max" }

        rule list() -> Vec<String>
            = "[" _ values:(value() ** comma()) "]" _ { values }
            / given:parameter() {? given.as_array().and_then(|list| list.iter().map(scalar).collect()).ok_or("a list of plain values") }
        rule parameter() -> Value = "$" name:name() {? parameters.get(&name).cloned().ok_or("a parameter that is given") }
        rule value() -> String
            = quiet!{
                number:$("-"? ['0'..='9']+ ("." ['0'..='9']+)? (['e' | 'E'] ['+' | '-']? ['0'..='9']+)?) _ { format!("({number})") }
                / string:(quoted('\'') / quoted('"')) _ { literal(&string) }
                / keyword("true") { "true".into() } / keyword("false") { "false".into() } / keyword("null") { "NULL".into() }
            }
            / given:parameter() {? scalar(&given).ok_or("a parameter that is a plain value") }
            / expected!("a value")
        rule quoted(mark: char) -> String = [c if c == mark] all:character(mark)* [c if c == mark] { all.into_iter().collect() }
        rule character(mark: char) -> char
            = "\\" c:['\\' | '\'' | '"'] { c } / "\\n" { '\n' } / "\\t" { '\t' }
            / [c if c == mark]*<2> { mark } / c:[c if c != mark && c != '\\'] { c }
    }
}
