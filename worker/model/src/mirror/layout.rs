//! The SQL that turns catalog rows into entries. The primary and a node run the same, so their entries
//! can be compared byte for byte.

use super::{CATALOGS, Catalog, NODE_OIDS, catalogs::Subject};

/// What a session must have set to print or read the text of an entry.
pub const TEXT_SETTINGS: [(&str, &str); 7] = [
    ("search_path", "pg_catalog"),
    ("DateStyle", "ISO"),
    ("TimeZone", "UTC"),
    ("extra_float_digits", "3"),
    ("bytea_output", "hex"),
    ("array_nulls", "on"),
    ("standard_conforming_strings", "on"),
];

/// Gives the arguments of [`Layout::all`]: each catalog's name, with its columns' names and types.
pub const LAYOUT_QUERY: &str = "
    SELECT relname::text,
           array_agg(attname::text ORDER BY attnum),
           array_agg(format_type(atttypid, NULL) ORDER BY attnum)
    FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0
    WHERE c.oid < 10000 AND relkind = 'r'
    GROUP BY relname";

/// A catalog as one major version of PostgreSQL has it.
#[derive(Debug)]
pub struct Layout {
    pub catalog: &'static Catalog,
    /// The mirrored columns, in the order of an entry's value.
    pub columns: Vec<CatalogColumn>,
    /// The names of the columns that are not mirrored.
    local: Vec<String>,
    /// The mirrored catalogs that this version has, as a list in SQL.
    siblings: String,
}

#[derive(Debug)]
pub struct CatalogColumn {
    pub name: String,
    pub type_name: String,
}

/// The parts of a query for a catalog's entries.
pub struct EntrySql {
    /// What follows FROM, which ends in a condition.
    pub rows: String,
    pub key: String,
    pub value: String,
    /// The [`object_address`] of what the row is about.
    pub subject: String,
    /// The two OIDs of that address, in the form that the catalog's indexes have.
    pub subject_parts: (String, &'static str),
    /// Whether the row has an entry, unless its subject is left out.
    pub is_mirrored: String,
}

impl Layout {
    /// The mirrored catalogs among a server's.
    pub fn all(tables: impl Iterator<Item = (String, Vec<String>, Vec<String>)>) -> Vec<Self> {
        let find = |name: &str| CATALOGS.iter().find(|catalog| catalog.name == name);
        let found =
            Vec::from_iter(tables.filter_map(|(name, names, types)| Some((find(&name)?, names, types))));
        let mut siblings = Vec::from_iter(found.iter().map(|(it, ..)| format!("'{}'::regclass", it.name)));
        siblings.sort_unstable();
        let layout = |(catalog, names, types): (&'static Catalog, Vec<String>, Vec<String>)| {
            let (local, columns): (Vec<_>, Vec<_>) = std::iter::zip(names, types)
                .map(|(name, type_name)| CatalogColumn { name, type_name })
                .partition(|column| catalog.local.contains(&column.name.as_str()));
            let local = local.into_iter().map(|column| column.name).collect();
            Self { catalog, columns, local, siblings: siblings.join(", ") }
        };
        found.into_iter().map(layout).collect()
    }

    /// Whether this version has the column, mirrored or not.
    pub fn has_column(&self, name: &str) -> bool {
        self.columns.iter().map(|column| &column.name).chain(&self.local).any(|known| known == name)
    }

    /// How the keys of this catalog's entries begin.
    pub fn prefix(&self) -> String {
        format!("{}/", self.catalog.name)
    }

    /// A query for each entry's key and value. `$1` has the [`object_address`] of each object to leave out.
    pub fn select(&self) -> String {
        let EntrySql { rows, key, value, subject, is_mirrored, .. } = self.sql();
        format!(
            "SELECT {key}, {value} FROM {rows} AND {is_mirrored} AND ({subject} = ANY ($1::int8[])) IS NOT TRUE"
        )
    }

    pub fn sql(&self) -> EntrySql {
        let Catalog { name, key, subject, condition, .. } = self.catalog;
        let join = |texts: Vec<String>| texts.join(", ");
        let is_key = |column: &&CatalogColumn| key.contains(&column.name.as_str());
        let key = join(self.columns.iter().filter(is_key).map(CatalogColumn::text).collect());
        let value = join(self.columns.iter().map(CatalogColumn::text).collect());
        let (class, object, is_mirrored) = match *subject {
            Subject::Itself => (format!("'{name}'::regclass"), "oid", "true".to_owned()),
            Subject::In(catalog, column) => (format!("'{catalog}'::regclass"), column, "true".to_owned()),
            Subject::Addressed(class, column) => {
                (class.to_owned(), column, format!("{class} IN ({})", self.siblings))
            }
        };
        let (first, last) = (NODE_OIDS.start, NODE_OIDS.end - 1);
        EntrySql {
            rows: format!("{name} c WHERE {condition}"),
            key: format!("concat_ws('/', '{name}', {key})"),
            value: format!("to_json(ARRAY[{value}])::text"),
            subject: object_address(&class, object),
            is_mirrored: format!("{is_mirrored} AND {object}::oid NOT BETWEEN {first} AND {last}"),
            subject_parts: (class, object),
        }
    }
}

/// SQL that makes one number of the OIDs of a catalog and of an object in it.
pub fn object_address(class: &str, object: &str) -> String {
    format!("(({class}::oid::int8 << 32) | {object}::oid::int8)")
}

impl CatalogColumn {
    fn text(&self) -> String {
        let name = self.name.as_str();
        match (name, self.type_name.as_str()) {
            // How a table is stored is each server's own choice.
            ("relam", _) => "CASE WHEN relkind IN ('i', 'I') THEN relam::text ELSE '0' END".into(),
            // VACUUM clears these four hints whenever it comes by. The facts do not change with it.
            ("relhasindex", _) => "EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid)::text".into(),
            ("relhasrules", _) => "EXISTS (SELECT FROM pg_rewrite WHERE ev_class = c.oid)::text".into(),
            ("relhastriggers", _) => "EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid)::text".into(),
            ("relhassubclass", _) => "EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid)::text".into(),
            (_, "regproc") => format!("{name}::oid::text"),
            // `GRANTEE=PRIVILEGES/GRANTOR,...` with OIDs. The type's own text has names, which are looked
            // up outside the snapshot.
            (_, "aclitem[]") => format!(
                r#"CASE WHEN {name} IS NOT NULL THEN array_to_string(ARRAY(
                       SELECT (SELECT concat(grantee, '=', split_part(split_part(
                                   regexp_replace(item::text, '"[^"]*"', '', 'g'), '=', 2), '/', 1), '/', grantor)
                               FROM aclexplode(ARRAY[item]) LIMIT 1)
                       FROM unnest({name}) item), ',') END"#
            ),
            _ => format!("{name}::text"),
        }
    }
}
