//! The types of the columns, with their ordinary values and their edge cases.

pub const DEFINITIONS: &str = "
    CREATE EXTENSION citext;
    CREATE COLLATION linguistic (provider = icu, locale = 'en-u-kn-true');
    CREATE COLLATION any_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
    CREATE TYPE mood AS ENUM ('sad', 'calm', 'glad');
    ALTER TYPE mood ADD VALUE 'bored' BEFORE 'calm';
    CREATE DOMAIN quantity AS integer CHECK (VALUE <> -77);
    CREATE DOMAIN price AS numeric(9, 3);
    CREATE DOMAIN label AS varchar(20) COLLATE linguistic;
    CREATE FUNCTION word(n int) RETURNS text IMMUTABLE
    RETURN ('{apple,Apple,b,APPLE,é,É,e,日本語,a%b,a_b,Zebra,\"b \"}'::text[])[1 + n % 12]
           || coalesce(nullif(n / 12, 0)::text, '');
    CREATE FUNCTION unchanged(anyelement) RETURNS anyelement STABLE PARALLEL SAFE LANGUAGE plpgsql
    AS 'BEGIN RETURN $1; END';";

/// In the order in which PostgreSQL widens them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Width {
    Int2,
    Int4,
    Int8,
    Numeric,
    Float4,
    Float8,
}

/// Types of one family can be compared with each other.
#[derive(Clone, Copy, PartialEq)]
pub enum Family {
    Bool,
    Number,
    Time,
    Text,
    /// These can be compared only with themselves.
    Other,
}

pub struct Type {
    /// What columns are named after.
    pub name: &'static str,
    pub declared: &'static str,
    /// The type of constants: no domain, length or collation.
    pub base: &'static str,
    pub family: Family,
    /// An expression of `#`, a whole number from 0 to 30,000, and perhaps of `id`.
    pub value: &'static str,
    pub edges: &'static [&'static str],
    /// If equal values can print differently, an expression of `#` that prints alike for them.
    pub canonical: Option<&'static str>,
}

impl Width {
    pub const ALL: [Self; 6] =
        [Self::Int2, Self::Int4, Self::Int8, Self::Numeric, Self::Float4, Self::Float8];

    pub fn name(self) -> &'static str {
        ["int2", "int4", "int8", "numeric", "float4", "float8"][self as usize]
    }

    pub fn is_float(self) -> bool {
        self >= Self::Float4
    }

    /// Hides the scale, or the sign of zero.
    pub const fn canonical(self) -> Option<&'static str> {
        match self {
            Self::Numeric => Some("trim_scale(#)"),
            Self::Float4 | Self::Float8 => Some("(# + 0::float4)"),
            _ => None,
        }
    }
}

impl Type {
    pub fn named(name: &str) -> &'static Self {
        TYPES.iter().find(|kind| kind.name == name).expect("the name is in the list")
    }

    pub fn width(&self) -> Option<Width> {
        Width::ALL.into_iter().find(|width| width.name() == self.base)
    }

    pub fn is_integer(&self) -> bool {
        self.width().is_some_and(|width| width <= Width::Int8)
    }

    pub fn has_min_and_max(&self) -> bool {
        !["bool", "uuid", "bytea", "jsonb"].contains(&self.base)
    }

    /// No sum of these is rounded, so it is the same in any order.
    pub fn sums_exactly(&self) -> bool {
        self.name.starts_with("quarters") || self.width().is_some_and(|width| !width.is_float())
    }

    pub fn is_nondeterministic(&self) -> bool {
        self.declared.ends_with("any_case")
    }

    const fn declared(self, declared: &'static str) -> Self {
        Self { declared, ..self }
    }

    const fn canonical(self, canonical: Option<&'static str>) -> Self {
        Self { canonical, ..self }
    }
}

pub fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

type Edges = &'static [&'static str];

const fn of(
    family: Family,
    name: &'static str,
    base: &'static str,
    value: &'static str,
    edges: Edges,
) -> Type {
    Type { name, declared: base, base, family, value, edges, canonical: None }
}

const fn number(name: &'static str, base: &'static str, value: &'static str, edges: Edges) -> Type {
    of(Family::Number, name, base, value, edges)
}

const fn decimal(name: &'static str, declared: &'static str, value: &'static str, edges: Edges) -> Type {
    number(name, "numeric", value, edges).declared(declared)
}

const fn any_scale(name: &'static str, value: &'static str, edges: Edges) -> Type {
    number(name, "numeric", value, edges).canonical(Width::Numeric.canonical())
}

const fn float(name: &'static str, base: &'static str, value: &'static str, edges: Edges) -> Type {
    number(name, base, value, edges).canonical(Width::Float8.canonical())
}

const fn text(name: &'static str, declared: &'static str) -> Type {
    of(Family::Text, name, "text", "word(#)", TEXT).declared(declared)
}

const INT4: Edges = &["2147483647", "-2147483648", "0", "46341", "32768", "16777217"];
const INT8: Edges =
    &["9223372036854775807", "-9223372036854775808", "0", "2147483648", "4294967297", "9007199254740993"];
const NUMERIC: Edges = &[
    "NaN",
    "Infinity",
    "-Infinity",
    "0",
    "0.000",
    "1.5",
    "1e-20",
    "9223372036854775808",
    "-92233720368547758.08",
    "170141183460469231731687303715884105728",
];
const SPECIAL: Edges = &["NaN", "Infinity", "-Infinity", "-0", "-0", "0"];
const FLOAT4: Edges = &["NaN", "-NaN", "-Infinity", "-0", "3.4028235e38", "1e-45", "16777216", "2147483648"];
const FLOAT8: Edges = &["NaN", "-NaN", "Infinity", "-0", "-1.7e308", "5e-324", "9223372036854775808", "2.5"];
const DATE: Edges =
    &["infinity", "-infinity", "4713-01-01 BC", "5874897-12-31", "294277-01-01", "1970-01-01"];
const TIMESTAMP: Edges = &[
    "infinity",
    "-infinity",
    "4713-01-01 00:00+00 BC",
    "294276-12-30 23:59:59.999999+00",
    "1999-12-31 23:59:59.999999+00",
    "2000-01-01 00:00:00.000001+00",
];
const TEXT: Edges =
    &["", " ", "a\\b", "\\", "%", "_", "it's", "😀", "e\u{301}", "ß", "b\t", "b  ", "\u{10ffff}"];
/// Only case tells equal ones apart.
const CASED: Edges = &["", " ", "ÉCOLE", "école", "ecole", "A%B", "B"];
const SIX_HOURLY: &str = "timestamp '2000-01-01' + (# % 16000 - 8) * interval '6 hours'";

pub static TYPES: [Type; 37] = [
    of(Family::Bool, "flag", "bool", "# % 2 = 0", &["true", "false"]),
    number("small", "int2", "# - 5", &["32767", "-32768", "0", "182"]),
    number("whole", "int4", "# - 5", INT4),
    number("big", "int8", "# - 5", INT8),
    number("huge", "int8", "(9223372036854775807 - #) * sign(# % 7 - 1)::int", INT8),
    number("quantity", "int4", "#", INT4).declared("quantity"),
    decimal("cents", "numeric(12, 2)", "(# - 5) * 0.35", &["NaN", "9999999999.99", "-0.01", "0"]),
    decimal("rate", "numeric(4, 4)", "# % 10000 * 0.0001", &["NaN", "-0.9999"]),
    decimal("nines", "numeric(18)", "999999999999999999 - #", &["-999999999999999999", "0"]),
    // At 64 bits, and just beyond.
    decimal(
        "brim",
        "numeric(19, 4)",
        "922337203685477.5807 - #",
        &["922337203685477.5808", "-922337203685477.5808"],
    ),
    decimal("vast", "numeric(38, 10)", "(# - 5) * 1234567890.0123456789", &["NaN", "1e27", "1e-10"]),
    decimal("hundreds", "numeric(7, -2)", "(# - 5) * 100", &["NaN", "0"]),
    decimal("price", "price", "# * 0.125", &["NaN", "-999999.999"]),
    any_scale("mixed", "round((# - 5) * 0.5, id % 4)", NUMERIC),
    any_scale("tenths", "(# - 5) * 0.5", NUMERIC),
    any_scale("stepped", "round(# * 0.5, id / 200 % 3 + 1)", &["0", "7.00000"]),
    float("quarters4", "float4", "(# % 100 - 5) * 0.25", SPECIAL),
    float("quarters8", "float8", "(# - 5) * 0.25", SPECIAL),
    float("single", "float4", "(# - 5) * 0.1", FLOAT4),
    float("double", "float8", "(# - 5) / 7::float8 * 10 ^ (# % 4)", FLOAT8),
    of(Family::Time, "day", "date", "date '2000-01-01' + (# % 4000 - 2)", DATE),
    of(Family::Time, "stamp", "timestamp", SIX_HOURLY, TIMESTAMP),
    of(Family::Time, "moment", "timestamptz", SIX_HOURLY, TIMESTAMP),
    text("words", "text"),
    text("bytewise", "text COLLATE \"C\""),
    text("spoken", "text COLLATE linguistic"),
    text("label", "label"),
    of(Family::Text, "code", "text", "'a long and common beginning ' || lpad(#::text, 5, '0')", TEXT),
    of(Family::Text, "short", "varchar", "word(#)", TEXT).declared("varchar(8)"),
    of(Family::Text, "padded", "bpchar", "word(#)", TEXT).declared("char(7)"),
    of(Family::Text, "blind", "text", "word(#)", CASED)
        .declared("text COLLATE any_case")
        .canonical(Some("lower(# COLLATE \"default\")")),
    of(Family::Text, "folded", "citext", "word(#)", CASED).canonical(Some("lower(#::text)")),
    of(
        Family::Other,
        "uuid",
        "uuid",
        "md5(#::text)",
        &["00000000000000000000000000000000", "ffffffffffffffffffffffffffffffff"],
    ),
    of(
        Family::Other,
        "bytes",
        "bytea",
        "convert_to(word(#), 'UTF8')",
        &["", "\\x00", "\\xff", "\\x6200", "\\x80"],
    ),
    of(Family::Other, "mood", "mood", "(enum_range(NULL::mood))[1 + # % 4]", &["bored"]),
    of(
        Family::Other,
        "span",
        "interval",
        "# * interval '12 hours'",
        &["1 day", "1 mon", "30 days", "720 hours"],
    )
    .canonical(Some("justify_interval(#)")),
    of(Family::Other, "document", "jsonb", "jsonb_build_array(# % 5, word(#))", &["null", "{}"]),
];
