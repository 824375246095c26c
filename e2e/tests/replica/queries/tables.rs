//! A seed's tables, and the waves of writes that fill them. Every value is a function of its row's `id` and of
//! the `wave` that wrote it.

use std::ops::RangeInclusive;

use rand::rngs::StdRng;
use tailrace_testkit::in_dialect;

use super::{
    dice::Dice,
    nested,
    types::{DEFINITIONS, TYPES, Type, quoted},
};

/// The waves, by where their rows are when the queries begin.
#[derive(Clone, Copy, PartialEq)]
pub enum Wave {
    Copied,
    /// Streamed into segments before columns are added and dropped.
    Older,
    Flushed,
    Pending,
}

/// Each wave after the first deletes the rows whose id leaves the wave's number when divided by this.
const DELETION_STEP: usize = 31;

#[derive(Clone, Copy, PartialEq)]
enum Layout {
    Keyed,
    Keyless,
    /// Rows of over 170 bytes, so that the 7,000 that are copied make a segment of over 1 MiB.
    Padded,
    Generated,
    Ranges,
    Hashed,
    Inherited,
    /// All its rows are pending.
    Late,
    /// Row security hides the rows of tenant 0, by one of these policies.
    Policy(&'static [&'static str]),
    /// A view with a security barrier hides them.
    Barrier,
}

const SIMPLE_RULES: &[&str] = &["tenant <> 0", "tenant >= current_setting('app.tenant')::int"];
/// A node has to leave these to PostgreSQL, and still apply them first.
const OPAQUE_RULES: &[&str] =
    &["id % 4 > 0", "tenant IN (SELECT generate_series(1, 3))", "unchanged(tenant) > 0"];

/// The name, the layout, the rows, the number of drawn columns, and the share of the queries.
const TABLES: [(&str, Layout, usize, usize, usize); 14] = [
    ("wide", Layout::Keyed, 500, TYPES.len(), 24),
    ("other", Layout::Keyless, 250, TYPES.len(), 14),
    ("large", Layout::Padded, 10_000, 14, 2),
    ("narrow", Layout::Keyless, 4_500, 3, 2),
    ("derived", Layout::Generated, 500, 8, 6),
    ("ranges", Layout::Ranges, 700, 10, 8),
    ("hashed", Layout::Hashed, 500, 8, 5),
    ("elder", Layout::Inherited, 500, 8, 5),
    ("few", Layout::Keyed, 30, TYPES.len(), 12),
    ("late", Layout::Late, 100, 12, 3),
    ("empty", Layout::Keyed, 0, 6, 1),
    ("tenants", Layout::Policy(SIMPLE_RULES), 400, 10, 4),
    ("members", Layout::Policy(OPAQUE_RULES), 400, 10, 4),
    ("screened", Layout::Barrier, 400, 10, 4),
];

pub struct Column {
    pub name: String,
    pub kind: &'static Type,
    value: String,
    origin: ColumnOrigin,
}

#[derive(Clone, Copy, PartialEq)]
enum ColumnOrigin {
    Created,
    Added,
    Generated,
}

pub struct Table {
    pub name: &'static str,
    pub columns: Vec<Column>,
    pub weight: usize,
    rows: usize,
    layout: Layout,
}

/// What a seed runs on the primary.
pub struct Scripts {
    pub before_attach: String,
    pub after_attach: String,
    /// These two can be repeated in turn, and leave the same rows.
    pub flushed: String,
    pub pending: String,
}

pub fn draw(random: &mut StdRng) -> (Vec<Table>, Scripts) {
    let tables = Vec::from_iter(TABLES.map(|plan| Table::draw(random, plan)));
    let mut each = |script: &dyn Fn(&Table, &mut StdRng) -> String| {
        in_dialect(&Vec::from_iter(tables.iter().map(|table| script(table, random))).join("\n"))
    };
    let (created, copied) = (each(&Table::create), each(&|table, random| table.write(Wave::Copied, random)));
    let (older, altered) = (each(&|table, random| table.write(Wave::Older, random)), each(&Table::alter));
    let scripts = Scripts {
        before_attach: format!(
            "{}\nCREATE ROLE reader;\n{created}\n{copied}\n{}",
            in_dialect(DEFINITIONS),
            nested::FUNCTIONS
        ),
        after_attach: format!("{older}\n{altered}"),
        flushed: each(&|table, random| table.write(Wave::Flushed, random)),
        pending: each(&|table, random| table.write(Wave::Pending, random)),
    };
    (tables, scripts)
}

impl Column {
    fn fixed(name: &str, kind: &str, value: &str, origin: ColumnOrigin) -> Self {
        Self { name: name.into(), kind: Type::named(kind), value: value.into(), origin }
    }

    fn draw(
        random: &mut StdRng,
        name: String,
        kind: &'static Type,
        rows: usize,
        origin: ColumnOrigin,
    ) -> Self {
        let hash = |random: &mut StdRng| {
            format!("(hashint4(id * 4 + wave + {}) & 2147483647)", random.below(1 << 30))
        };
        let (rows, distinct) = (rows.max(1), random.one_of(&[2, 3, 12, 12, 40, 200, 200, 2_000, 30_000]));
        let n = match random.below(8) {
            0 | 1 => format!("((id - 1) * {distinct} / {rows})"),
            2 => format!("(({rows} - id) * {distinct} / {rows})"),
            _ => format!("({} % {distinct})", hash(random)),
        };
        let mut cases = String::new();
        match random.below(12) {
            0..4 => cases += &format!(" WHEN {} % 9 = 0 THEN NULL", hash(random)),
            // Whole extents of NULL.
            4 => cases += &format!(" WHEN id * 3 / {rows} = {} THEN NULL", random.below(3)),
            5 => cases += &format!(" WHEN {} % 20 > 0 THEN NULL", hash(random)),
            _ => {}
        }
        let edges = Vec::from_iter(kind.edges.iter().map(|edge| quoted(edge)));
        match random.below(4) {
            0 => {
                let edge = format!("(ARRAY[{}])[1 + {} % {}]", edges.join(", "), hash(random), edges.len());
                cases += &format!(" WHEN {} % 12 = 0 THEN {edge}::{}", hash(random), kind.base);
            }
            // In one extent only, and sometimes in a row that is dead.
            1 => {
                let id = random.below(rows) / DELETION_STEP * DELETION_STEP + 1 + random.below(8);
                cases += &format!(
                    " WHEN id = {id} THEN {}::{}",
                    edges[random.below(edges.len().min(3))],
                    kind.base
                );
            }
            _ => {}
        }
        let usual = format!("({})::{}", kind.value.replace('#', &n), kind.base);
        let value = if cases.is_empty() { usual } else { format!("CASE{cases} ELSE {usual} END") };
        Self { name, kind, value, origin }
    }

    /// The cast cuts a string that is too long.
    fn stored_value(&self) -> String {
        format!("({})::{}", self.value, self.kind.declared)
    }

    fn definition(&self) -> String {
        let Self { name, kind, value, .. } = self;
        match self.origin {
            ColumnOrigin::Generated => {
                format!("{name} {} GENERATED ALWAYS AS ({value}) STORED", kind.declared)
            }
            _ => format!("{name} {}", kind.declared),
        }
    }
}

impl Table {
    fn draw(random: &mut StdRng, plan: (&'static str, Layout, usize, usize, usize)) -> Self {
        let (name, layout, rows, drawn, weight) = plan;
        let mut table = Self { name, columns: vec![], weight, rows, layout };
        let mut columns = vec![Column::fixed("id", "whole", "id", ColumnOrigin::Created)];
        columns.push(Column::draw(random, "k".into(), Type::named("whole"), rows, ColumnOrigin::Created));
        let added = if matches!(layout, Layout::Keyed | Layout::Padded | Layout::Ranges) { 3 } else { 0 };
        for at in 0..drawn + added {
            let kind = if let Some(kind) = TYPES.get(at).filter(|_| drawn == TYPES.len()) {
                kind
            } else if at == 0 {
                Type::named(random.one_of(&["day", "day", "big", "small"]))
            } else {
                &TYPES[random.below(TYPES.len())]
            };
            let origin = if at < drawn { ColumnOrigin::Created } else { ColumnOrigin::Added };
            columns.push(Column::draw(random, format!("{}_{at}", kind.name), kind, rows, origin));
        }
        if layout == Layout::Padded {
            columns.push(Column::fixed(
                "padding",
                "bytewise",
                "rpad(word(id % 50), 100, '.')",
                ColumnOrigin::Created,
            ));
        }
        if layout == Layout::Generated {
            columns.extend([
                Column::fixed("twice", "big", "k::int8 * 2", ColumnOrigin::Generated),
                Column::fixed("cost", "cents", "id % 40 * 0.25", ColumnOrigin::Generated),
                Column::fixed("title", "words", "word(id % 30)", ColumnOrigin::Generated),
            ]);
        }
        if table.hides_rows() {
            // Arithmetic on a hidden row overflows.
            for column in columns[1..].iter_mut().filter(|column| column.kind.is_integer()) {
                column.value =
                    format!("CASE id % 4 WHEN 0 THEN {} ELSE {} END", column.kind.edges[0], column.value);
            }
            let secret = "CASE id % 4 WHEN 0 THEN 2147483647 ELSE id % 100 END";
            columns.push(Column::fixed("secret", "whole", secret, ColumnOrigin::Created));
            columns.push(Column::fixed("tenant", "whole", "id % 4", ColumnOrigin::Created));
        }
        table.columns = columns;
        table
    }

    pub fn hides_rows(&self) -> bool {
        matches!(self.layout, Layout::Policy(_) | Layout::Barrier)
    }

    pub fn is_view(&self) -> bool {
        self.layout == Layout::Barrier
    }

    /// The table that has the rows.
    pub fn stored(&self) -> String {
        format!("{}{}", self.name, if self.is_view() { "_rows" } else { "" })
    }

    fn create(&self, random: &mut StdRng) -> String {
        let (name, table) = (self.name, self.stored());
        let first = self.columns.iter().filter(|column| column.origin != ColumnOrigin::Added);
        let mut columns = Vec::from_iter(first.map(Column::definition));
        columns[0] += " NOT NULL";
        columns.insert(2, "dropped text DEFAULT 'dropped'".into());
        let listed = columns.join(", ");
        let mut script = match self.layout {
            Layout::Keyless => format!("CREATE TABLE {table} ({listed});"),
            Layout::Ranges => {
                let (low, high) = (self.rows / 4, self.rows / 2);
                columns.reverse();
                format!(
                    "CREATE TABLE {table} ({listed}, PRIMARY KEY (id)) PARTITION BY RANGE (id);
                     CREATE TABLE {table}_none PARTITION OF {table} FOR VALUES FROM (MINVALUE) TO (0);
                     CREATE TABLE {table}_low PARTITION OF {table} FOR VALUES FROM (0) TO ({low});
                     CREATE TABLE {table}_reversed ({});
                     ALTER TABLE {table} ATTACH PARTITION {table}_reversed FOR VALUES FROM ({low}) TO ({high});
                     CREATE TABLE {table}_rest PARTITION OF {table} DEFAULT;",
                    columns.join(", ")
                )
            }
            Layout::Hashed => format!(
                "CREATE TABLE {table} ({listed}) PARTITION BY HASH (k);
                 CREATE TABLE {table}_0 PARTITION OF {table} FOR VALUES WITH (MODULUS 2, REMAINDER 0);
                 CREATE TABLE {table}_1 PARTITION OF {table} FOR VALUES WITH (MODULUS 2, REMAINDER 1);"
            ),
            _ => format!("CREATE TABLE {table} ({listed}, PRIMARY KEY (id));"),
        };
        script += &match self.layout {
            Layout::Inherited => format!("CREATE TABLE heir (own int DEFAULT 1); {}", self.adopt_heir()),
            Layout::Policy(rules) => format!(
                "ALTER TABLE {table} ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON {table} USING ({});",
                random.one_of(rules)
            ),
            Layout::Barrier => format!(
                "CREATE VIEW {name} WITH (security_barrier) AS SELECT {} FROM {table} WHERE {};",
                Vec::from_iter(self.columns.iter().map(|column| column.name.as_str())).join(", "),
                random.one_of(&[SIMPLE_RULES, OPAQUE_RULES].concat())
            ),
            _ => String::new(),
        };
        let indexable =
            Vec::from_iter(self.columns.iter().filter(|column| column.origin == ColumnOrigin::Created));
        for _ in 0..random.below(2 + indexable.len() / 10) {
            let keys = Vec::from_iter((0..=random.below(2)).map(|_| random.one_of(&indexable).name.as_str()));
            script += &format!("\nCREATE INDEX ON {table} ({});", keys.join(", "));
        }
        script + &format!("\nGRANT SELECT ON {name} TO reader;")
    }

    /// A child whose columns have other numbers than its parent's.
    fn adopt_heir(&self) -> String {
        let added = Vec::from_iter(self.columns.iter().map(|column| format!("ADD {}", column.definition())));
        format!(
            "ALTER TABLE heir {}, ADD dropped text; ALTER TABLE heir ALTER id SET NOT NULL, INHERIT {};",
            added.join(", "),
            self.name
        )
    }

    fn alter(&self, random: &mut StdRng) -> String {
        let mut changes = vec!["DROP dropped".to_owned()];
        for column in self.columns.iter().filter(|column| column.origin == ColumnOrigin::Added) {
            let default = match random.below(4) {
                0 => "NULL".to_owned(),
                1 => quoted(random.one_of(column.kind.edges)),
                _ => column.kind.value.replace('#', "7").replace("id ", "7 "),
            };
            changes.push(format!(
                "ADD {} DEFAULT (({default})::{})",
                column.definition(),
                column.kind.declared
            ));
        }
        format!("ALTER TABLE {} {};", self.stored(), changes.join(", "))
    }

    fn ids(&self, wave: Wave) -> RangeInclusive<usize> {
        let tenths = if self.layout == Layout::Late { [0, 0, 0, 0, 10] } else { [0, 7, 8, 9, 10] };
        self.rows * tenths[wave as usize] / 10 + 1..=self.rows * tenths[wave as usize + 1] / 10
    }

    fn write(&self, wave: Wave, random: &mut StdRng) -> String {
        let (table, number, (first, last)) = (self.stored(), wave as usize, self.ids(wave).into_inner());
        let is_written = |column: &&Column| match column.origin {
            ColumnOrigin::Created => true,
            ColumnOrigin::Added => matches!(wave, Wave::Flushed | Wave::Pending),
            ColumnOrigin::Generated => false,
        };
        let columns = Vec::from_iter(self.columns.iter().filter(is_written));
        let names = Vec::from_iter(columns.iter().map(|column| column.name.as_str())).join(", ");
        let values = Vec::from_iter(columns.iter().map(|column| column.stored_value())).join(", ");
        let waves = format!("(VALUES ({number})) waves (wave)");
        let insert = |table: &str, step: usize, first: usize| {
            let ids = format!("generate_series({first}, {last}, {step}) id");
            format!("INSERT INTO {table} ({names}) SELECT {values} FROM {ids}, {waves};\n")
        };
        let mut script = format!("DELETE FROM {table} WHERE id >= {first};\n");
        script += &match self.layout {
            Layout::Inherited => insert(&table, 2, first) + &insert("heir", 2, first + 1),
            _ => insert(&table, 1, first),
        };
        if wave == Wave::Copied {
            // Some tables have no statistics, and the others' grow stale.
            return if random.one_in(6) { script } else { script + &format!("ANALYZE {table};") };
        }
        // Some extents keep all their rows.
        let (column, from) = (random.one_of(&columns[1..]), random.below(self.rows / 2 + 1));
        let (name, value, step) = (&column.name, column.stored_value(), random.one_of(&[17, 43]));
        script += &format!(
            "UPDATE {table} SET {name} = {value} FROM {waves} WHERE id % {step} = 0 AND id > {from};\n"
        );
        script + &format!("DELETE FROM {table} WHERE id % {DELETION_STEP} = {number} AND id > {};", from / 2)
    }
}
