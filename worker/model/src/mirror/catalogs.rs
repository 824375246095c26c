/// A system catalog whose rows a node mirrors.
#[derive(Debug)]
pub struct Catalog {
    pub name: &'static str,
    /// The columns that tell its rows apart.
    pub key: &'static [&'static str],
    /// Columns that describe one server's files or upkeep. They are not mirrored, and a node has its own.
    pub(super) local: &'static [&'static str],
    pub(super) subject: Subject,
    /// Which rows belong to this database, in SQL.
    pub(super) condition: &'static str,
}

/// The object that a row is about. The row is left out if that object is.
#[derive(Debug)]
pub(super) enum Subject {
    /// The row is an object.
    Itself,
    /// The object is in this catalog, and this column has its OID.
    In(&'static str, &'static str),
    /// These two columns have the OIDs of the object's catalog and of the object.
    Addressed(&'static str, &'static str),
}

use Subject::{Addressed, In, Itself};

impl Catalog {
    /// Whether each row is an object, and not a part of one.
    pub fn holds_objects(&self) -> bool {
        matches!(self.subject, Itself)
    }
}

const fn rows(name: &'static str, key: &'static [&'static str], subject: Subject) -> Catalog {
    Catalog { name, key, local: &[], subject, condition: "true" }
}

const fn objects(name: &'static str) -> Catalog {
    rows(name, &["oid"], Itself)
}

/// The mirrored catalogs: all but those for event triggers, replication, statistics data, tablespaces, large objects and user
/// mappings. The rows of `pg_statistic` have [entries of their own](super::StatisticsEntry).
pub const CATALOGS: &[Catalog] = &[
    rows("pg_aggregate", &["aggfnoid"], In("pg_proc", "aggfnoid")),
    objects("pg_am"),
    objects("pg_amop"),
    objects("pg_amproc"),
    objects("pg_attrdef"),
    Catalog {
        local: &["atthasmissing", "attmissingval"],
        ..rows("pg_attribute", &["attrelid", "attnum"], In("pg_class", "attrelid"))
    },
    rows("pg_auth_members", &["roleid", "member", "grantor"], In("pg_authid", "member")),
    objects("pg_authid"),
    objects("pg_cast"),
    Catalog {
        local: &[
            "relfilenode",
            "reltablespace",
            "relpages",
            "reltuples",
            "relallvisible",
            "relallfrozen",
            "reltoastrelid",
            "relrewrite",
            "relfrozenxid",
            "relminmxid",
        ],
        ..objects("pg_class")
    },
    objects("pg_collation"),
    objects("pg_constraint"),
    objects("pg_conversion"),
    Catalog {
        local: &["datfrozenxid", "datminmxid", "dattablespace", "datcollversion", "dathasloginevt"],
        ..objects("pg_database")
    },
    rows("pg_db_role_setting", &["setdatabase", "setrole"], In("pg_database", "setdatabase")),
    objects("pg_default_acl"),
    rows(
        "pg_depend",
        &["classid", "objid", "objsubid", "refclassid", "refobjid", "refobjsubid", "deptype"],
        Addressed("classid", "objid"),
    ),
    rows("pg_description", &["objoid", "classoid", "objsubid"], Addressed("classoid", "objoid")),
    rows("pg_enum", &["oid"], In("pg_type", "enumtypid")),
    objects("pg_extension"),
    objects("pg_foreign_data_wrapper"),
    objects("pg_foreign_server"),
    rows("pg_foreign_table", &["ftrelid"], In("pg_class", "ftrelid")),
    Catalog { local: &["indcheckxmin"], ..rows("pg_index", &["indexrelid"], In("pg_class", "indexrelid")) },
    rows("pg_inherits", &["inhrelid", "inhseqno"], In("pg_class", "inhrelid")),
    rows("pg_init_privs", &["objoid", "classoid", "objsubid"], Addressed("classoid", "objoid")),
    objects("pg_language"),
    objects("pg_namespace"),
    objects("pg_opclass"),
    objects("pg_operator"),
    objects("pg_opfamily"),
    objects("pg_parameter_acl"),
    rows("pg_partitioned_table", &["partrelid"], In("pg_class", "partrelid")),
    objects("pg_policy"),
    objects("pg_proc"),
    rows("pg_range", &["rngtypid"], In("pg_type", "rngtypid")),
    objects("pg_rewrite"),
    rows("pg_seclabel", &["objoid", "classoid", "objsubid", "provider"], Addressed("classoid", "objoid")),
    rows("pg_sequence", &["seqrelid"], In("pg_class", "seqrelid")),
    Catalog {
        // The cast keeps a lookup of one object's rows off the index that lists all roles' objects.
        condition: "refclassid::int8 = 'pg_authid'::regclass::int8
            AND dbid IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))",
        ..rows(
            "pg_shdepend",
            &["dbid", "classid", "objid", "objsubid", "refobjid", "deptype"],
            Addressed("classid", "objid"),
        )
    },
    rows("pg_shdescription", &["objoid", "classoid"], Addressed("classoid", "objoid")),
    rows("pg_shseclabel", &["objoid", "classoid", "provider"], Addressed("classoid", "objoid")),
    objects("pg_statistic_ext"),
    objects("pg_transform"),
    objects("pg_trigger"),
    objects("pg_ts_config"),
    rows("pg_ts_config_map", &["mapcfg", "maptokentype", "mapseqno"], In("pg_ts_config", "mapcfg")),
    objects("pg_ts_dict"),
    objects("pg_ts_parser"),
    objects("pg_ts_template"),
    objects("pg_type"),
];
