//! Types, and expressions for their values. Equal values print alike, so that an ORDER BY has one right answer.

use super::{draw::Draw, objects::Object};

/// Each with a value that depends on the whole number `#`.
const BUILT_IN: [(&str, &str); 18] = [
    ("integer", "# % 50 - 10"),
    ("bigint", "# * 3000000000"),
    ("smallint", "# % 7"),
    ("text", "CASE # % 23 WHEN 0 THEN repeat(md5((#)::text), 70) WHEN 1 THEN '' ELSE 'é' || # % 40 END"),
    ("character varying", "CASE # % 2 WHEN 0 THEN 'Key ' ELSE 'key-' END || # % 30"),
    ("boolean", "# % 3 = 0"),
    ("numeric", "CASE # % 19 WHEN 0 THEN 'NaN' ELSE trim_scale(# % 90 * 1.25 - 20) END"),
    ("double precision", "CASE # % 17 WHEN 0 THEN 'NaN' WHEN 1 THEN '-Infinity' ELSE # / 7::float8 END"),
    ("date", "date '1999-12-01' + (# % 90)::int"),
    ("timestamp with time zone", "to_timestamp(# * 4000.5)"),
    ("interval", "# % 20 * interval '61 minutes'"),
    ("uuid", "md5((# % 60)::text)"),
    ("bytea", "decode(md5((# % 60)::text), 'hex')"),
    ("jsonb", "'{\"n\": [' || # % 9 || ', null]}'"),
    ("inet", "'10.0.0.' || # % 200"),
    ("int4range", "int4range((# % 9)::int, (# % 9 + # % 4)::int)"),
    ("integer[]", "ARRAY[# % 5, NULL, 2]"),
    ("text[]", "ARRAY['a,' || # % 5, '']"),
];

impl Draw<'_> {
    pub fn type_name(&mut self) -> String {
        let kind = self.one_of(["enum", "enum", "domain", "composite", "range", "base type"]);
        match self.any(kind) {
            Some(made) if self.one_in(2) => format!("{}{}", made.name, self.maybe(4, "[]")),
            _ => self.one_of(BUILT_IN.map(|(name, _)| name).into_iter().chain(["text"; 3])).to_owned(),
        }
    }

    /// A value of the type, which depends on the expression `n`.
    pub fn value(&mut self, type_name: &str, n: &str) -> String {
        let made = self.objects.iter().find(|object| object.name == type_name && object.kind != "column");
        let value = if let Some((_, value)) = BUILT_IN.iter().find(|(name, _)| *name == type_name) {
            value.replace('#', &format!("({n})"))
        } else if let Some(element) = type_name.strip_suffix("[]") {
            format!("ARRAY[{}, {}]", self.value(element, n), self.value(element, "1"))
        } else {
            made.and_then(|made| self.value_of_made(made, n)).unwrap_or_else(|| "NULL".to_owned())
        };
        format!("({value})::{type_name}")
    }

    fn value_of_made(&mut self, made: &Object, n: &str) -> Option<String> {
        Some(match made.kind.as_str() {
            "enum" => {
                let (even, odd) = (self.part("label", made, |_| true)?, self.part("label", made, |_| true)?);
                format!("CASE ({n}) % 2 WHEN 0 THEN {}::{} ELSE {} END", even.name, made.name, odd.name)
            }
            "domain" => self.value(&made.type_name, n),
            "composite" => {
                let fields = self.parts("column", &made.name).into_iter();
                format!(
                    "ROW({})",
                    Vec::from_iter(fields.map(|field| self.value(&field.type_name, n))).join(", ")
                )
            }
            "range" => format!("'[' || ({n}) % 9 || ',' || ({n}) % 9 + ({n}) % 4 || ')'"),
            _ => format!("'Top.n' || ({n}) % 12"),
        })
    }

    /// As [`Self::value`], and NULL for some `n` if the column allows it.
    pub fn value_for(&mut self, column: &Object, n: &str) -> String {
        let n = format!("{n} + {}", self.below(50));
        let value = self.value(&column.type_name, &n);
        if column.is("required") { value } else { format!("CASE WHEN ({n}) % 6 > 0 THEN {value} END") }
    }
}
