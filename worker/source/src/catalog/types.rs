//! What a column's type means for its stored values, at any depth of nesting.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use tailrace_model::{Conversion, Scalar, TypeForm, TypeSupport, UserType};
use tokio_postgres::{Client, Error, Row, types::Type};

use super::{fingerprints::NAMES, list};

/// Whether the type `t` is one that a user defined by itself.
const IS_USERS: &str = "t.oid >= 16384 AND (typtype IN ('d', 'e', 'r')
    OR typtype = 'c' AND (SELECT relkind = 'c' FROM pg_class WHERE oid = typrelid))";

/// The types in `$1`, and all that they nest.
fn query() -> String {
    format!(
        "WITH RECURSIVE found (oid, parts) AS (
             SELECT 0::oid, $1::oid[]
           UNION
             SELECT t.* FROM found, unnest(parts) part, LATERAL (
                 SELECT t.oid, array_remove(ARRAY[typbasetype, typelem], 0) || CASE typtype
                     WHEN 'c' THEN ARRAY(SELECT atttypid FROM pg_attribute
                                         WHERE attrelid = typrelid AND attnum > 0 AND NOT attisdropped ORDER BY attnum)
                     WHEN 'r' THEN ARRAY(SELECT rngsubtype FROM pg_range WHERE rngtypid = t.oid)
                     WHEN 'm' THEN ARRAY(SELECT rngtypid FROM pg_range WHERE rngmultitypid = t.oid) END
                 FROM pg_type t WHERE t.oid = part OFFSET 0) t)
         SELECT t.oid, parts, typtype::text, typnamespace, typname::text, typrelid, typsend <> 0, typreceive <> 0,
                {IS_USERS},
                t.oid IN (SELECT opcintype FROM pg_opclass WHERE opcdefault AND opcmethod = 403),
                labels.*, fields.*, typdelim, getdatabaseencoding()::text,
                (SELECT prosrc FROM pg_proc WHERE oid = typoutput), (SELECT prosrc FROM pg_proc WHERE oid = typsend)
         FROM found, LATERAL (SELECT * FROM pg_type WHERE oid = found.oid OFFSET 0) t,
             LATERAL (SELECT array_agg(oid ORDER BY enumsortorder), array_agg(enumlabel::text ORDER BY enumsortorder)
                      FROM pg_enum WHERE enumtypid = t.oid) labels,
             LATERAL (SELECT array_agg(attnum ORDER BY attnum), array_agg(attname::text ORDER BY attnum)
                      FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0 AND NOT attisdropped) fields"
    )
}

#[derive(PartialEq)]
struct TypeRow {
    /// The types whose values are directly inside this one's.
    parts: Vec<u32>,
    /// None for base types, arrays and multiranges.
    described: Option<UserType>,
    /// The relation whose columns are its fields, or else 0.
    relation: u32,
    sends: bool,
    receives: bool,
    is_users: bool,
    has_operator_class: bool,
    /// For a type that has no parts in its text.
    own_conversion: Option<Conversion>,
    /// The name in C of its output function.
    output: String,
    /// The character that separates its values in an array's text.
    delimiter: u8,
}

impl TypeRow {
    fn of(row: &Row) -> Self {
        let parts: Vec<u32> = row.get(1);
        let form = match row.get(2) {
            "e" => Some(TypeForm::Enum(list(row, 10).into_iter().zip(list(row, 11)).collect())),
            "c" => {
                let fields = list(row, 12).into_iter().zip(list(row, 13)).zip(&parts);
                Some(TypeForm::Composite(fields.map(|((number, name), &oid)| (number, name, oid)).collect()))
            }
            "d" => parts.first().copied().map(TypeForm::Domain),
            "r" => parts.first().copied().map(TypeForm::Range),
            _ => None,
        };
        let describe = |form| UserType { id: row.get(0), namespace_id: row.get(3), name: row.get(4), form };
        let (oid, output): (u32, String) = (row.get(0), row.get(16));
        let own_conversion = match form {
            Some(TypeForm::Enum(_)) => Some(Conversion::Scalar(Scalar::Text)),
            Some(_) => None,
            None if oid == Type::XML.oid() => Some(Conversion::Xml(row.get(15))),
            None => TypeSupport::of(oid)
                .scalar
                .or_else(|| Scalar::of_functions(&output, row.get::<_, Option<&str>>(17)?))
                .map(Conversion::Scalar),
        };
        Self {
            own_conversion,
            output,
            delimiter: row.get::<_, i8>(14).cast_unsigned(),
            parts,
            described: form.map(describe),
            relation: row.get(5),
            sends: row.get(6),
            receives: row.get(7),
            is_users: row.get(8),
            has_operator_class: row.get(9),
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct TypeFacts {
    /// The type with domains taken off.
    pub base: u32,
    pub is_enum: bool,
    /// Whether a default B-tree operator class is declared for the very base type.
    pub has_operator_class: bool,
    /// Whether a binary stream would try to send it in binary.
    pub sends: bool,
    /// Whether it and all that it nests has a binary form.
    pub is_binary: bool,
    /// How its text becomes its binary form, if that is known for all that it nests.
    pub conversion: Option<Conversion>,
    /// The enums and composites in it, itself included.
    pub nested: BTreeSet<u32>,
    /// The queries for the names that its text could hold.
    pub names: BTreeSet<&'static str>,
}

/// Users' types and those that columns use or have used, with all that they nest.
#[derive(Default)]
pub(super) struct Types {
    rows: HashMap<u32, TypeRow>,
    facts: HashMap<u32, Arc<TypeFacts>>,
}

impl Types {
    /// The users' types among these, or among all.
    pub async fn of_users(client: &Client, among: Option<&[u32]>) -> Result<Vec<u32>, Error> {
        if among.is_some_and(<[u32]>::is_empty) {
            return Ok(Vec::new());
        }
        let query = format!("SELECT oid FROM pg_type t WHERE ($1 IS NULL OR oid = ANY ($1)) AND {IS_USERS}");
        Ok(client
            .query_typed(&query, &[(&among, Type::OID_ARRAY)])
            .await?
            .iter()
            .map(|row| row.get(0))
            .collect())
    }

    /// Reads the `needed` types that are not known yet, and the known ones that are `stale`, by their own OID
    /// or their relation's. Tells whether a known one changed.
    pub async fn update(
        &mut self,
        client: &Client,
        mut needed: BTreeSet<u32>,
        stale: impl Fn(u32, u32) -> bool,
    ) -> Result<bool, Error> {
        needed.retain(|oid| !self.rows.contains_key(oid));
        let before: Vec<_> = self.rows.extract_if(|&oid, row| stale(oid, row.relation)).collect();
        let wanted: Vec<u32> = before.iter().map(|(oid, _)| *oid).chain(needed).collect();
        if !wanted.is_empty() {
            let rows = client.query_typed(&query(), &[(&wanted, Type::OID_ARRAY)]).await?;
            self.rows.extend(rows.iter().map(|row| (row.get(0), TypeRow::of(row))));
        }
        let changed = before.iter().any(|(oid, row)| self.rows.get(oid) != Some(row));
        if changed {
            self.facts.clear();
        }
        Ok(changed)
    }

    /// Returns the facts about a type. The recursion ends, since PostgreSQL lets no type nest itself.
    pub fn facts(&mut self, oid: u32) -> Arc<TypeFacts> {
        if let Some(facts) = self.facts.get(&oid) {
            return facts.clone();
        }
        let Some(parts) = self.rows.get(&oid).map(|row| row.parts.clone()) else { return Arc::default() };
        let parts: Vec<_> = parts.into_iter().map(|part| self.facts(part)).collect();
        let row = &self.rows[&oid];
        let form = row.described.as_ref().map(|described| &described.form);
        let own_form = matches!(form, Some(TypeForm::Enum(_) | TypeForm::Composite(_))).then_some(oid);
        let own_names = NAMES.iter().filter(|(printing, _)| printing.oid() == oid).map(|(_, query)| *query);
        let (base, is_enum, has_operator_class) = match (form, parts.first()) {
            (Some(TypeForm::Domain(_)), Some(over)) => (over.base, over.is_enum, over.has_operator_class),
            _ => (oid, matches!(form, Some(TypeForm::Enum(_))), row.has_operator_class),
        };
        let facts = Arc::new(TypeFacts {
            base,
            is_enum,
            has_operator_class,
            sends: row.sends,
            is_binary: row.sends && row.receives && parts.iter().all(|part| part.is_binary),
            conversion: row.own_conversion.clone().or_else(|| self.conversion_of_container(row, &parts)),
            nested: parts.iter().flat_map(|part| part.nested.iter().copied()).chain(own_form).collect(),
            names: parts.iter().flat_map(|part| part.names.iter().copied()).chain(own_names).collect(),
        });
        self.facts.insert(oid, facts.clone());
        facts
    }

    fn conversion_of_container(&self, row: &TypeRow, parts: &[Arc<TypeFacts>]) -> Option<Conversion> {
        let inner = || parts.first()?.conversion.clone();
        match (row.described.as_ref().map(|described| &described.form), row.output.as_str()) {
            (Some(TypeForm::Domain(_)), _) => inner(),
            (Some(TypeForm::Range(_)), _) => Some(Conversion::Range(inner()?.into())),
            (Some(TypeForm::Composite(_)), _) => {
                let fields =
                    row.parts.iter().zip(parts).map(|(&oid, part)| Some((oid, part.conversion.clone()?)));
                fields.collect::<Option<_>>().map(Conversion::Composite)
            }
            (None, "multirange_out") => Some(Conversion::Multirange(inner()?.into())),
            (None, "array_out") => {
                let element_type = *row.parts.first()?;
                let delimiter = self.rows.get(&element_type)?.delimiter;
                Some(Conversion::Array { element_type, delimiter, element: inner()?.into() })
            }
            _ => None,
        }
    }

    pub fn form(&self, oid: u32) -> Option<&TypeForm> {
        Some(&self.rows.get(&oid)?.described.as_ref()?.form)
    }

    /// Each type that has a form, with whether a user defined it by itself.
    pub fn described(&self) -> impl Iterator<Item = (&UserType, bool)> {
        self.rows.values().filter_map(|row| Some((row.described.as_ref()?, row.is_users)))
    }
}
