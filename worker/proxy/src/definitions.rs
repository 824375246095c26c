//! What the database's own code can do to a session that no server lists afterwards.
//!
//! Settings and objects are asked of the server. But `pg_settings` leaves custom variables out, so they must be asked
//! for by name, and some state cannot be asked for at all. This module gives those names, and says which statements
//! can reach code that makes such state.
//!
//! Why none is missed. Code is reached by a name in a text, or by a dependency that the catalog records. Names count
//! whatever their schema and kind, so there can only be too many. The catalog is compared after the transaction.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeSet, HashMap, HashSet},
    rc::Rc,
};

use tailrace_source::{Session, SourceError};
use tokio::{sync::Mutex, task::spawn_blocking, time::Instant};
use tokio_postgres::{Row, types::Type};

use crate::{
    control::Control,
    sql::{ANY_RELATION, EVERY_NAME, Effects, Flags, HIDING_FUNCTIONS},
};

/// Code that sets other custom variables than these counts as making hidden state.
const MAX_VARIABLES: usize = 1024;
/// Stands for every statement, since a cast can run without being named.
const ALWAYS: &str = "";

/// Their volatile functions in C keep no state in a backend, but for listed settings and [`HIDING_FUNCTIONS`].
const STATELESS_EXTENSIONS: &[&str] = &[
    "btree_gin",
    "btree_gist",
    "citext",
    "dblink",
    "hstore",
    "intarray",
    "ltree",
    "pg_buffercache",
    "pg_cron",
    "pg_prewarm",
    "pg_stat_statements",
    "pg_trgm",
    "pg_uuidv7",
    "pgcrypto",
    "pgstattuple",
    "postgis",
    "postgres_fdw",
    "timescaledb",
    "unaccent",
    "uuid-ossp",
    "vector",
];

/// Defaults and constraints are never changed in place, so the newest stands for all.
const DIGEST: &str = "
    SELECT concat_ws(':', count(*), sum(xmin::text::int8),
                     (SELECT max(oid) FROM pg_attrdef), (SELECT max(oid) FROM pg_constraint),
                     (SELECT max(oid) FROM pg_operator), (SELECT max(oid) FROM pg_cast),
                     (SELECT max(oid) FROM pg_event_trigger), (SELECT count(*) FROM pg_inherits))
    FROM (SELECT xmin FROM pg_proc WHERE oid >= 16384 UNION ALL SELECT xmin FROM pg_rewrite WHERE oid >= 16384
          UNION ALL SELECT xmin FROM pg_policy UNION ALL SELECT xmin FROM pg_trigger WHERE NOT tgisinternal) rows";

/// Each definition's name, its text unless that cannot be read, and whether it is a relation's. `pg_depend` omits
/// built-in functions, so expressions that call the ones in `$1` are read too.
const TEXTS: &str = r"
    WITH calls AS (
        SELECT ':funcid (' || string_agg(oid::text, '|') || ') ' AS pattern FROM pg_proc
        WHERE oid < 16384 AND (proname = ANY ($1) OR proname = 'set_config' OR proname ~ '^pg_.*advisory_'))
    SELECT proname::text,
           CASE WHEN lanname IN ('sql', 'plpgsql') THEN coalesce(pg_get_function_sqlbody(p.oid), prosrc)
                WHEN lanname = 'internal' THEN
                    (SELECT proname || '(' FROM pg_proc b WHERE b.oid < 16384 AND b.prosrc = p.prosrc LIMIT 1)
           END || E'\n;' || concat(pg_get_expr(proargdefaults, 0), E'\n;', (
               SELECT string_agg('SET ' || quote_ident(split_part(it, '=', 1)), ';') FROM unnest(proconfig) it)),
           false
    FROM pg_proc p JOIN pg_language l ON l.oid = prolang
    WHERE p.oid >= 16384 AND prokind <> 'a' AND pronamespace IS DISTINCT FROM to_regnamespace('tailrace')
      AND CASE WHEN lanname IN ('sql', 'plpgsql') THEN true
               WHEN lanname = 'internal' THEN EXISTS (
                   SELECT FROM pg_proc b WHERE b.oid < 16384 AND b.provolatile = 'v' AND b.prosrc = p.prosrc)
               WHEN lanname <> 'c' THEN provolatile <> 'i'
               ELSE provolatile = 'v' AND prorettype <> 'trigger'::regtype
                   AND NOT (proargtypes::oid[] || prorettype) && ARRAY['internal'::regtype, 'cstring'::regtype]::oid[]
                   AND NOT EXISTS (SELECT FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
                                   WHERE (classid, objid, deptype) = ('pg_proc'::regclass, p.oid, 'e')
                                     AND extname = ANY ($2)) END
    UNION ALL
    SELECT coalesce((SELECT relname FROM pg_class WHERE oid = owner), (SELECT typname FROM pg_type WHERE oid = owner)),
           text, true
    FROM calls, LATERAL (
        SELECT ev_class, pg_get_ruledef(oid) FROM pg_rewrite WHERE oid >= 16384 AND concat(ev_action, ev_qual) ~ pattern
        UNION ALL SELECT adrelid, pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adbin ~ pattern
        UNION ALL SELECT oid, typdefault FROM pg_type WHERE typdefaultbin ~ pattern
        UNION ALL SELECT greatest(conrelid, contypid), pg_get_constraintdef(oid) FROM pg_constraint WHERE conbin ~ pattern
        UNION ALL SELECT tgrelid, pg_get_triggerdef(oid) FROM pg_trigger WHERE tgqual ~ pattern
        UNION ALL SELECT polrelid, concat(pg_get_expr(polqual, polrelid), ';', pg_get_expr(polwithcheck, polrelid))
                  FROM pg_policy WHERE concat(polqual, polwithcheck) ~ pattern) found (owner, text)
    WHERE text IS NOT NULL";

/// Pairs of names, of which using the first may use the second, and whether the first is a relation's.
const USES: &str = "
    WITH parts (class, id, relation) AS (
        SELECT tableoid, oid, coalesce((SELECT indrelid FROM pg_index WHERE indexrelid = oid), oid) FROM pg_class
        UNION ALL SELECT tableoid, oid, ev_class FROM pg_rewrite
        UNION ALL SELECT tableoid, oid, tgrelid FROM pg_trigger WHERE NOT tgisinternal
        UNION ALL SELECT tableoid, oid, adrelid FROM pg_attrdef
        UNION ALL SELECT tableoid, oid, polrelid FROM pg_policy
        UNION ALL SELECT tableoid, oid, conrelid FROM pg_constraint WHERE contype = 'c'
    ), named (class, id, name, is_relation) AS (
        SELECT class, id, relname, true FROM parts JOIN pg_class ON oid = relation
        UNION ALL SELECT tableoid, oid, proname, false FROM pg_proc
        UNION ALL SELECT tableoid, oid, typname, false FROM pg_type
        UNION ALL SELECT c.tableoid, c.oid, typname, false FROM pg_constraint c JOIN pg_type t ON t.oid = contypid
        UNION ALL SELECT tableoid, oid, oprname, false FROM pg_operator
        UNION ALL SELECT tableoid, oid, '', false FROM pg_cast
        UNION ALL SELECT tableoid, oid, unnest('{create,alter,drop,grant,revoke,refresh}'::name[]), false FROM pg_event_trigger)
    SELECT a.name::text, b.name::text, a.is_relation
    FROM pg_depend JOIN named a ON (a.class, a.id) = (classid, objid) JOIN named b ON (b.class, b.id) = (refclassid, refobjid)
    WHERE refobjid >= 16384 AND a.name <> b.name
    UNION
    SELECT a.relname, b.relname, true
    FROM (SELECT inhparent, inhrelid FROM pg_inherits
          UNION ALL SELECT confrelid, conrelid FROM pg_constraint
                    WHERE confupdtype IN ('c', 'n', 'd') OR confdeltype IN ('c', 'n', 'd')) pairs (one, other)
    JOIN pg_class a ON a.oid = one JOIN pg_class b ON b.oid = other";

#[derive(Default)]
pub(crate) struct Summary {
    digest: String,
    /// Those that any code sets by a constant name.
    pub variables: BTreeSet<String>,
    /// Whether any code takes advisory locks. Listing locks briefly stops all others who take one.
    pub has_locks: bool,
    /// The names that lead to code which may make hidden state.
    hiding: HashSet<String>,
}

#[derive(Default)]
pub(crate) struct Definitions {
    summary: RefCell<Rc<Summary>>,
    /// When the last check began.
    checked_at: Cell<Option<Instant>>,
    checking: Mutex<()>,
}

impl Definitions {
    pub fn last_known(&self) -> Rc<Summary> {
        self.summary.borrow().clone()
    }

    /// As of a moment after the call. Callers that wait share one question.
    pub async fn current(&self, control: &Control) -> Result<Rc<Summary>, SourceError> {
        let wanted_at = Instant::now();
        let _alone = self.checking.lock().await;
        if self.checked_at.get().is_none_or(|at| at <= wanted_at) {
            let began = Instant::now();
            let digest: String = control.ask_prepared(DIGEST, &[]).await?.try_get(0)?;
            if digest != self.last_known().digest {
                self.summary.replace(Rc::new(Box::pin(Summary::read(control, digest)).await?));
            }
            self.checked_at.set(Some(began));
        }
        Ok(self.last_known())
    }
}

/// A name, a text or another name, and whether the first is a relation's.
type Definition = (String, Option<String>, bool);

fn definitions(rows: &[Row]) -> Result<Vec<Definition>, tokio_postgres::Error> {
    let read = |row: &Row| {
        let name: Option<&str> = row.try_get(0)?;
        Ok((name.unwrap_or(EVERY_NAME).to_ascii_lowercase(), row.try_get(1)?, row.try_get(2)?))
    };
    rows.iter().map(read).collect()
}

impl Summary {
    /// Whether a text with these names can reach code that may make hidden state.
    pub fn is_hiding(&self, names: &BTreeSet<String>) -> bool {
        self.hiding.contains(ALWAYS) || names.iter().any(|name| self.hiding.contains(name))
    }

    async fn read(control: &Control, digest: String) -> Result<Self, SourceError> {
        let texts = async |session: &Session| {
            let (hiding, stateless) = (&HIDING_FUNCTIONS[..], STATELESS_EXTENSIONS);
            session.query_typed(TEXTS, &[(&hiding, Type::NAME_ARRAY), (&stateless, Type::NAME_ARRAY)]).await
        };
        let texts = definitions(&control.ask(texts).await?)?;
        let (mut summary, mut users) = spawn_blocking(move || Self::of(texts))
            .await
            .map_err(|error| SourceError::disconnected(error.into()))?;
        if !summary.hiding.is_empty() {
            let uses = control.ask(async |session: &Session| session.query_typed(USES, &[]).await).await?;
            for (user, used, is_relation) in definitions(&uses)? {
                let users = users.entry(used.unwrap_or_default().to_ascii_lowercase()).or_default();
                users.extend([user].into_iter().chain(is_relation.then(|| ANY_RELATION.into())));
            }
            summary.spread(&users);
        }
        Ok(Self { digest, ..summary })
    }

    /// With the definitions that make hidden state themselves, and by name the definitions that mention it.
    fn of(texts: Vec<Definition>) -> (Self, HashMap<String, Vec<String>>) {
        let (mut summary, mut users) = (Self::default(), HashMap::<_, Vec<_>>::new());
        for (name, text, is_relation) in texts {
            let mut effects = Effects::of_code(text.as_deref().unwrap_or_default());
            summary.has_locks |= effects.flags.any(Flags::LOCKS);
            if text.is_none() || summary.variables.len() + effects.variables.len() > MAX_VARIABLES {
                effects.raise(Flags::HIDDEN);
            } else {
                summary.variables.append(&mut effects.variables);
            }
            summary.hiding.extend(effects.flags.any(Flags::HIDDEN).then(|| name.clone()));
            if is_relation {
                users.entry(name.clone()).or_default().push(ANY_RELATION.into());
            }
            effects.names.into_iter().for_each(|used| users.entry(used).or_default().push(name.clone()));
        }
        (summary, users)
    }

    fn spread(&mut self, users: &HashMap<String, Vec<String>>) {
        let mut found = Vec::from_iter(self.hiding.iter().cloned());
        while let Some(used) = found.pop() {
            for user in users.get(&used).into_iter().flatten().map(String::as_str).chain([EVERY_NAME]) {
                if self.hiding.insert(user.to_owned()) {
                    found.push(user.to_owned());
                }
            }
        }
    }
}
