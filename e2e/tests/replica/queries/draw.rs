//! The state of one query while it is drawn, and its smallest parts: columns and constants.

use rand::rngs::StdRng;

use super::{
    dice::Dice,
    survey::{Column, Relation},
    types::{Family, TYPES, Type, quoted},
};

pub struct Draw<'a> {
    pub random: StdRng,
    pub relations: &'a [Relation],
    /// The tables of the enclosing query, whose columns may stand in for constants.
    pub outer: Vec<FromItem<'a>>,
    /// `None` unless the query is to be prepared.
    pub parameters: Option<Vec<Parameter>>,
    pub aliases: usize,
    /// How many pairs of rows nested loops would have to compare.
    pub pairs: usize,
}

pub struct Parameter {
    pub type_name: String,
    /// One for each execution of the plan.
    pub values: [String; 2],
}

/// An entry of a FROM list.
#[derive(Clone)]
pub struct FromItem<'a> {
    pub sql: String,
    pub alias: String,
    pub relation: &'a Relation,
    pub has_tableoid: bool,
}

#[derive(Clone)]
pub struct Field<'a> {
    pub sql: String,
    pub column: &'a Column,
}

impl<'a> FromItem<'a> {
    pub fn field(&self, column: &'a Column) -> Field<'a> {
        Field { sql: format!("{}.{}", self.alias, column.name), column }
    }

    pub fn id(&self) -> Field<'a> {
        self.field(&self.relation.columns[0])
    }
}

impl Field<'_> {
    /// For where any of several equal values may be shown.
    pub fn canonical(&self) -> String {
        canonical(self.column.kind.canonical, &self.sql)
    }
}

pub fn canonical(form: Option<&str>, sql: &str) -> String {
    form.unwrap_or("#").replace('#', sql)
}

impl Dice for Draw<'_> {
    fn below(&mut self, end: usize) -> usize {
        self.random.below(end)
    }
}

impl<'a> Draw<'a> {
    pub fn several<T>(&mut self, counts: &[usize], mut one: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.one_of(counts)).map(|_| one(self)).collect()
    }

    pub fn find(&mut self, scope: &[FromItem<'a>], fits: impl Fn(&Column) -> bool) -> Option<Field<'a>> {
        let source = self.any(scope)?;
        Some(source.field(self.any(source.relation.columns.iter().filter(|column| fits(column)))?))
    }

    /// A column that fits, or else an `id`.
    pub fn field_where(&mut self, scope: &[FromItem<'a>], fits: impl Fn(&Column) -> bool) -> Field<'a> {
        self.find(scope, fits).unwrap_or_else(|| scope[0].id())
    }

    pub fn field(&mut self, scope: &[FromItem<'a>]) -> Field<'a> {
        self.field_where(scope, |_| true)
    }

    pub fn sample(&mut self, column: &'a Column) -> &'a str {
        &column.samples[self.below(column.samples.len())]
    }

    /// A literal without a type, for the column's own.
    pub fn literal(&mut self, column: &'a Column) -> String {
        match self.below(50) {
            0 => "NULL".to_owned(),
            1..8 => quoted(self.one_of(column.kind.edges)),
            _ => quoted(self.sample(column)),
        }
    }

    /// Something to compare the column with, which is the same for all rows of a scan.
    pub fn constant(&mut self, column: &'a Column) -> String {
        let (kind, outer) = (column.kind, self.outer.clone());
        if self.one_in(2)
            && let Some(field) = self.find(&outer, |other| other.kind.declared == kind.declared)
        {
            return field.sql;
        }
        if kind.family == Family::Time && self.one_in(20) {
            return self.one_of(&["now()", "current_date", "date '2000-01-01' + interval '36 hours'"]).into();
        }
        let is_relative = |other: &&Type| other.family == kind.family;
        let relative = self.any(TYPES.iter().filter(is_relative)).unwrap_or(kind);
        let crosses = matches!(kind.family, Family::Number | Family::Time) && self.one_in(3);
        let type_name = if crosses { relative.base } else { kind.base };
        let values = [(); 2].map(|()| {
            let literal = if crosses { self.near(column, relative) } else { self.literal(column) };
            format!("{literal}::{type_name}")
        });
        self.supply(type_name, values)
    }

    /// A literal of a related type, if possible at or beside one of the column's values.
    fn near(&mut self, column: &'a Column, kind: &Type) -> String {
        let sample = self.sample(column);
        let is_short = sample.len() < 20 && sample.chars().all(|it| it.is_ascii_digit() || "-.".contains(it));
        let whole = sample.split('.').next().unwrap_or(sample);
        quoted(&match kind.family {
            _ if self.one_in(5) => self.one_of(kind.edges).to_owned(),
            Family::Time if sample.find('-') == Some(4) => sample.to_owned(),
            Family::Number if kind.is_integer() && whole.parse::<i16>().is_ok() => whole.to_owned(),
            Family::Number if !kind.is_integer() && is_short => {
                let point = if sample.contains('.') { "" } else { "." };
                format!(
                    "{sample}{point}{}",
                    self.one_of(&["", "0", "000", "5", "001", "0000000000000000000001"])
                )
            }
            _ => self.one_of(kind.edges).to_owned(),
        })
    }

    /// Gives a value to the query as a parameter, a stable expression, a subquery or a constant.
    pub fn supply(&mut self, type_name: &str, values: [String; 2]) -> String {
        let (choice, value) = (self.below(60), &values[0]);
        match (&mut self.parameters, choice) {
            (Some(parameters), 0..45) => {
                parameters.push(Parameter { type_name: type_name.to_owned(), values });
                format!("${}", parameters.len())
            }
            (_, 0) => format!("unchanged({value})"),
            (_, 6) => format!("after_scan({value})"),
            (_, 1..3) => format!("CASE WHEN now() > '2001-01-01' THEN {value} END"),
            // Without the cast, `= ANY` would take it for a set.
            (_, 3..6) => format!("(SELECT {value})::{type_name}"),
            _ => value.clone(),
        }
    }
}
