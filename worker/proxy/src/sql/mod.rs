//! What the proxy can tell of a text by PostgreSQL's own parser. Whether a read can be answered by a node depends on
//! the catalog too, and the node decides that.

mod classify;
mod effects;
mod lexer;
mod literals;
mod tokens;

use std::{
    borrow::Cow,
    cell::{Cell, RefCell},
    num::NonZeroUsize,
    ops::{Range, RangeInclusive},
    rc::Rc,
};

pub(crate) use effects::{ANY_RELATION, EVERY_NAME, Effects, Flags, HIDING_FUNCTIONS, MAX_VARIABLES};
pub(crate) use literals::{is_plain, rounded};
use lru::LruCache;
use pg_query::ParserOptions;
use tailrace_model::proxy::Reason;
use tokens::Tokens;
use tokio::task::spawn_blocking;

/// Brackets that nest deeper are refused.
pub(crate) const MAX_DEPTH: usize = 1000;
/// A text with more of either is not parsed.
const MAX_PARSED_BYTES: usize = 1 << 20;
const MAX_PARSED_TOKENS: usize = 100_000;
/// Longer texts are worked on by another thread, so that they hold no one up, and are not remembered.
const MAX_SHORT_BYTES: usize = 16 << 10;
const REMEMBERED_SHAPES: NonZeroUsize = NonZeroUsize::new(4096).expect("it is not zero");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Route {
    Primary,
    Node,
}

impl Route {
    pub fn name(self) -> &'static str {
        match self {
            Self::Primary => "primary",
            Self::Node => "node",
        }
    }
}

/// One statement of a text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Read,
    Show,
    Begin {
        read_only: Option<bool>,
    },
    /// It configures its transaction, as `SET LOCAL` and `SAVEPOINT` do.
    Control,
    End,
    Cursor,
    /// It does the same anywhere.
    Neutral,
    Primary(Reason),
}

impl Step {
    /// Whether a node's check applies to it.
    pub fn may_be_refused(self) -> bool {
        matches!(self, Self::Read | Self::Show | Self::Cursor)
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Analysis {
    pub steps: Vec<Step>,
    pub hint: Option<Route>,
    pub effects: Effects,
    /// What follows it depends on its answer.
    pub is_barrier: bool,
    pub deallocates: Vec<String>,
    pub executes: Vec<String>,
    pub needs_a_node: bool,
    pub is_too_deep: bool,
    /// If it reads one table by equalities alone, which of its tokens are the constants in those.
    pub keys: Option<Vec<usize>>,
    /// A node has said that they make a unique key.
    pub is_lookup: Cell<bool>,
    /// A node has said that it calls a function whose queries are checked only as they run.
    pub is_checked_late: Cell<bool>,
    /// A node has said that it reads the time at which its transaction began.
    pub reads_clock: Cell<bool>,
}

impl Analysis {
    fn of(sql: &str, tokens: Option<&Tokens<'_>>) -> Self {
        let Some(tokens) = tokens else { return Self::unparsed(sql, true) };
        if tokens.depth() > MAX_DEPTH {
            return Self::too_deep();
        }
        let parsed =
            (tokens.len() <= MAX_PARSED_TOKENS).then(|| pg_query::parse(sql, ParserOptions::DEFAULT));
        let Some(Ok(parsed)) = parsed else { return Self::unparsed(sql, true) };
        let (hint, needs_a_node) = (tokens.hint, tokens.needs_a_node());
        let mut analysis =
            Self { hint, needs_a_node, effects: Effects::of_sql(sql, true), ..Self::default() };
        let Effects { flags, names, .. } = &analysis.effects;
        let of_calls = if flags.any(Flags::HIDDEN) && (names.contains("currval") || names.contains("lastval"))
        {
            Some(Reason::Sequence)
        } else if flags.any(Flags::OBJECTS | Flags::HIDDEN) {
            Some(Reason::SessionState)
        } else {
            flags.any(Flags::SETTINGS).then_some(Reason::Setting)
        };
        for statement in parsed.protobuf.stmts.iter().filter_map(|it| it.stmt.as_ref()?.node.as_ref()) {
            let step = match (classify::step(statement, &mut analysis), of_calls) {
                (Step::Read | Step::Cursor, Some(reason)) => Step::Primary(reason),
                (step, _) => step,
            };
            analysis.steps.push(step);
        }
        if let ([only], [Step::Read]) = (&parsed.protobuf.stmts[..], &analysis.steps[..]) {
            let starts = only.stmt.as_deref().and_then(classify::key_constants);
            analysis.keys = starts.and_then(|starts| tokens.numbers_of(&starts));
        }
        analysis
    }

    /// Analyzes a FunctionCall message, which is how drivers use large objects. It gives only an OID.
    pub fn function_call(function: u32) -> Self {
        const OF_LARGE_OBJECTS: [RangeInclusive<u32>; 6] =
            [715..=715, 764..=767, 952..=958, 964..=964, 1004..=1004, 3170..=3172];
        let is_known = OF_LARGE_OBJECTS.iter().any(|known| known.contains(&function));
        let flags = if is_known { Flags::DATA } else { Flags::DATA | Flags::HIDDEN };
        let effects = Effects { flags, ..Effects::default() };
        Self { steps: vec![Step::Primary(Reason::UnknownFunction)], effects, ..Self::default() }
    }

    /// Adds the variables that its parameters name. `value` returns a parameter's value by its number.
    pub fn bound<'a>(self: Rc<Self>, value: impl Fn(usize) -> Option<&'a [u8]>) -> Rc<Self> {
        if self.effects.naming_parameters.is_empty() {
            return self;
        }
        let mut bound = Rc::unwrap_or_clone(self);
        for number in std::mem::take(&mut bound.effects.naming_parameters) {
            value(number).inspect(|name| bound.effects.sets_inexactly(&String::from_utf8_lossy(name)));
        }
        Rc::new(bound)
    }

    fn too_deep() -> Self {
        Self { steps: vec![Step::Primary(Reason::Unparsed)], is_too_deep: true, ..Self::default() }
    }

    fn unparsed(sql: &str, is_standard: bool) -> Self {
        let mut effects = Effects::of_sql(sql, is_standard);
        effects.raise(Flags::UNKNOWN);
        Self { steps: vec![Step::Primary(Reason::Unparsed)], effects, is_barrier: true, ..Self::default() }
    }
}

pub(crate) struct Analyzer(RefCell<LruCache<[u8; 32], Rc<Analysis>>>);

impl Default for Analyzer {
    fn default() -> Self {
        Self(RefCell::new(LruCache::new(REMEMBERED_SHAPES)))
    }
}

impl Analyzer {
    /// Analyzes a text. `is_standard` says that the session writes strings as the parser reads them. For a lookup,
    /// `keys` gets the places of its constants.
    pub async fn analyze(&self, sql: &[u8], is_standard: bool, keys: &mut Vec<Range<usize>>) -> Rc<Analysis> {
        if sql.len() <= MAX_SHORT_BYTES {
            return self.analyze_short(sql, is_standard, keys);
        }
        let sql = sql.to_vec();
        let analysis = spawn_blocking(move || {
            let sql = String::from_utf8_lossy(&sql);
            match is_standard && sql.len() <= MAX_PARSED_BYTES {
                true => Analysis::of(&sql, Tokens::of(&sql).as_ref()),
                false => Analysis::unparsed(&sql, is_standard),
            }
        });
        Rc::new(analysis.await.unwrap_or_else(|_| Analysis::too_deep()))
    }

    pub fn analyze_short(&self, sql: &[u8], is_standard: bool, keys: &mut Vec<Range<usize>>) -> Rc<Analysis> {
        let sql = String::from_utf8_lossy(sql);
        match is_standard.then(|| Tokens::of(&sql)).flatten() {
            Some(tokens) => {
                let mut known = self.0.borrow_mut();
                let analysis =
                    known.get_or_insert(tokens.shape(), || Rc::new(Analysis::of(&sql, Some(&tokens))));
                // Only in valid UTF-8 are the tokens' places those in the client's text.
                if let (true, Some(numbers), Cow::Borrowed(_)) =
                    (analysis.is_lookup.get(), &analysis.keys, &sql)
                {
                    *keys = tokens.plain_constants(numbers).unwrap_or_default();
                }
                analysis.clone()
            }
            None => Rc::new(Analysis::unparsed(&sql, is_standard)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Step::*, *};

    #[test]
    fn statements_are_sorted_by_kind() {
        let cases: &[(&str, &[Step])] = &[
            ("TABLE a; VALUES (1); EXPLAIN SELECT 1; COPY a TO STDOUT", &[Read, Read, Read, Read]),
            ("BEGIN READ ONLY; SET LOCAL a.b = 1; END", &[Begin { read_only: Some(true) }, Control, End]),
            (
                "BEGIN READ ONLY, READ WRITE; BEGIN",
                &[Begin { read_only: Some(false) }, Begin { read_only: None }],
            ),
            ("BEGIN READ ONLY ISOLATION LEVEL SERIALIZABLE", &[Primary(Reason::Transaction)]),
            ("WITH a AS (DELETE FROM t RETURNING 1) TABLE a", &[Primary(Reason::Write)]),
            ("SELECT 1 INTO t UNION SELECT 2", &[Primary(Reason::Write)]),
            (
                "EXPLAIN ANALYZE DELETE FROM t; COPY a TO '/f'",
                &[Primary(Reason::Write), Primary(Reason::Write)],
            ),
            ("TABLE t FOR SHARE", &[Primary(Reason::RowLock)]),
            ("SELECT (SELECT pg_advisory_lock(1))", &[Primary(Reason::SessionState)]),
            ("SELECT 'pg_advisory_lock(1)' -- lastval()", &[Read]),
            (
                "DECLARE a CURSOR FOR TABLE t; DECLARE b CURSOR WITH HOLD FOR TABLE t",
                &[Cursor, Primary(Reason::SessionState)],
            ),
            ("SELEC 1", &[Primary(Reason::Unparsed)]),
            ("", &[]),
        ];
        for (sql, steps) in cases {
            assert_eq!(
                Analyzer::default().analyze_short(sql.as_bytes(), true, &mut Vec::new()).steps,
                *steps,
                "{sql}"
            );
        }
    }

    #[test]
    fn a_text_that_would_take_long_to_scan_is_not_parsed() {
        let steps = |sql: String| {
            Analyzer::default().analyze_short(sql.as_bytes(), true, &mut Vec::new()).steps.clone()
        };
        assert_eq!(
            steps(format!("SELECT {}{} 1", "/*".repeat(3000), "*/".repeat(3000))),
            [Primary(Reason::Unparsed)]
        );
        assert_eq!(steps(format!("SELECT 1 {}1", "+-".repeat(3000))), [Primary(Reason::Unparsed)]);
        assert_eq!(steps(format!("SELECT 1 /* /* {} */ */", "-=*".repeat(3000))), [Read]);
    }

    #[test]
    fn texts_share_an_analysis_only_if_their_constants_do_not_matter() {
        let analyzer = Analyzer::default();
        let shared = |one: &str, other: &str| {
            Rc::ptr_eq(
                &analyzer.analyze_short(one.as_bytes(), true, &mut Vec::new()),
                &analyzer.analyze_short(other.as_bytes(), true, &mut Vec::new()),
            )
        };
        assert!(shared(
            "SELECT a FROM t WHERE b = 1 AND c = 'x'",
            "SELECT a  FROM t /* why */ WHERE b = 22 AND c = ''"
        ));
        assert!(!shared("SELECT 1", "/* tailrace: primary */ SELECT 1"));
        assert!(!shared("SELECT set_config('a.b', '', false)", "SELECT set_config('a.c', '', false)"));
        assert!(!shared("SELECT 1; DO 'BEGIN END'", "SELECT 1; DO 'BEGIN LISTEN a; END'"));
    }
}
