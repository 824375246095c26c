//! Queries with one operation that may fail, placed where SQL fixes the rows that reach it. So whether the query
//! fails, and with which SQLSTATE, does not depend on the plan.

use super::{
    dice::Dice,
    draw::{Draw, FromItem},
    numbers::limit,
    shapes::Select,
    types::{Family, Width, quoted},
};

impl<'a> Draw<'a> {
    pub fn may_fail(&mut self) -> Select {
        let relation = self.relation(usize::MAX);
        let scope = [self.table(relation)];
        let (table, id, guard) = (&scope[0].sql, scope[0].id().sql, self.guard(&scope));
        let sql = if let Some(like) = self.one_in(8).then(|| self.bad_like(&scope)).flatten() {
            format!("SELECT count(*) FROM {table} WHERE {like}")
        } else {
            let ((value, is_float), test) = (self.overflow(&scope), format!("{} 7", self.operator()));
            let total = format!("{}({value})", if is_float { "count" } else { "sum" });
            match self.below(7) {
                0 => format!("SELECT count(*), sum({id}) FROM {table} WHERE {value} {test}"),
                1 => format!("SELECT {id} FROM {table} WHERE CASE WHEN {guard} THEN {value} {test} END"),
                2 => format!(
                    "SELECT {id} FROM {table} WHERE CASE WHEN NOT ({guard}) THEN 0 ELSE {value} END {test}"
                ),
                3 => format!("SELECT {total} FILTER (WHERE {guard}) FROM {table}"),
                4 => format!("SELECT count(*) FILTER (WHERE {value} {test}) FROM {table} WHERE {guard}"),
                5 => format!("SELECT {id} % 3, {total} FROM {table} WHERE {guard} GROUP BY 1"),
                _ => format!("SELECT {total} FROM {table} WHERE {guard}"),
            }
        };
        Select { may_fail: true, ..Select::new(sql, relation.rows) }
    }

    /// It often leaves out the few rows with extreme values.
    fn guard(&mut self, scope: &[FromItem<'a>]) -> String {
        let first = self.below(scope[0].relation.rows + 1);
        match self.below(2) {
            0 => format!("{} BETWEEN {first} AND {}", scope[0].id().sql, first + self.below(30)),
            _ => self.condition(scope, 1),
        }
    }

    /// The expression, and whether it is a float.
    fn overflow(&mut self, scope: &[FromItem<'a>]) -> (String, bool) {
        let is_extreme = self.one_in(2);
        let field = self.field_where(scope, |column| {
            column.kind.width().is_some_and(|width| {
                !is_extreme || column.has_special || column.magnitude > limit(width.min(Width::Int8))
            })
        });
        let (sql, column) = (&field.sql, field.column);
        let (base, target) = (column.kind.base, self.one_of(&Width::ALL[..3]));
        let is_float = column.kind.width().is_some_and(Width::is_float);
        // A `numeric` NaN and one that is too large give different errors, and either might be met first.
        let has_two_errors = base == "numeric" && column.has_special && column.magnitude > limit(target);
        match self.below(10) {
            0 => (format!("(- {sql})"), is_float),
            1 | 2 if !has_two_errors => (format!("{sql}::{}", target.name()), false),
            3 => (format!("{sql}::numeric(5, 1)"), false),
            4 => (format!("{sql}::float4"), true),
            8 if column.kind.is_integer() => (
                self.one_of(&["(100 / #)", "(100 % #)", "(# / -1)", "(# % -1)", "(# / 0)"]).replace('#', sql),
                false,
            ),
            // The same for all rows, but an error only if one reaches it.
            9 => (format!("({sql} + 1 / {})", self.one_of(&["unchanged(0)", "(SELECT 0)"])), is_float),
            choice => {
                let operand = match choice {
                    5 => self
                        .find(scope, |other| other.kind.base == base)
                        .map_or(sql.clone(), |other| other.sql),
                    6 => format!("{}::{base}", quoted(self.one_of(column.kind.edges))),
                    _ => format!("'{}'::{base}", self.one_of(&[1, -1, 2, 200])),
                };
                (format!("({sql} {} {operand})", self.one_of(&['+', '-', '*'])), is_float)
            }
        }
    }

    /// With a nondeterministic collation, or a pattern that ends in its escape. The subquery keeps the planner
    /// from trying it on its statistics.
    fn bad_like(&mut self, scope: &[FromItem<'a>]) -> Option<String> {
        let field = self.find(scope, |column| column.kind.family == Family::Text)?;
        let pattern = self.one_of(&["a\\", "%\\", "q\\", "b\\", "_\\", "a%"]);
        Some(format!("{} LIKE (SELECT '{pattern}'::text)", field.sql))
    }
}
