//! The proxy's settings, and the names of the parameters that it exchanges with a node.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::units::{ByteSize, Span};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
pub struct ProxySettings {
    /// A node that is further behind the primary gets no reads.
    pub max_lag: Span,
    /// How long a read waits for a node to reach the writes that it must see, before it goes to the primary.
    pub max_wait: Span,
    /// Whose writes a read must see: those of `all` sessions of every proxy, or only its own `session`'s.
    pub consistency: Consistency,
    /// How many connections each proxy shares to the primary, and to each node.
    #[schemars(range(min = 1, max = 4096))]
    pub pool_size: u16,
    /// How long a transaction waits for a connection before it fails.
    pub pool_timeout: Span,
    /// How many clients each proxy admits.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub max_clients: u32,
    /// The largest message that a client may send, such as a statement or its parameters.
    pub max_message_size: ByteSize,
    /// How long a client may take to log in.
    pub login_timeout: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Consistency {
    Session,
    All,
}

impl Default for ProxySettings {
    fn default() -> Self {
        Self {
            max_lag: Span(Duration::from_secs(5)),
            max_wait: Span(Duration::from_millis(250)),
            consistency: Consistency::All,
            pool_size: 30,
            pool_timeout: Span(Duration::from_secs(60)),
            max_clients: 10_000,
            max_message_size: ByteSize(256 << 20),
            login_timeout: Span(Duration::from_secs(15)),
        }
    }
}

impl ProxySettings {
    /// Each field, whether it is in range, and that range.
    pub(crate) fn rules(&self) -> [(&'static str, bool, &'static str); 7] {
        let within = |span: Span, least, most| (least..=most).contains(&span.0.as_millis());
        [
            ("proxy.maxLag", within(self.max_lag, 200, 3_600_000), "between 200ms and 1h"),
            ("proxy.maxWait", within(self.max_wait, 0, 60_000), "at most 1m"),
            ("proxy.poolSize", (1..=4096).contains(&self.pool_size), "between 1 and 4096"),
            ("proxy.poolTimeout", within(self.pool_timeout, 100, 3_600_000), "between 100ms and 1h"),
            ("proxy.maxClients", (1..=1_000_000).contains(&self.max_clients), "between 1 and 1000000"),
            (
                "proxy.maxMessageSize",
                (64 << 10..=1 << 30).contains(&self.max_message_size.0),
                "between 64Ki and 1Gi",
            ),
            ("proxy.loginTimeout", within(self.login_timeout, 1000, 600_000), "between 1s and 10m"),
        ]
    }
}

/// A startup parameter. In a session that has it, a node reports [`SHOWN`].
pub const PROXIED: &str = "tailrace.proxied";
/// A startup parameter. In a session that has it, a node refuses what the primary might answer differently.
pub const CHECKED: &str = "tailrace.checked";
/// Begins the proxy's own queries, which a node does not check.
pub const OWN_QUERY: &str = "/* tailrace proxy */";
/// A node's ParameterStatus: the position of the version that a statement is about to read.
pub const SHOWN: &str = "tailrace.shown";
/// A node's ParameterStatus: the transaction has its one snapshot.
pub const SNAPSHOT: &str = "tailrace.snapshot";
/// A node's ParameterStatus: the statement that is being planned reads one row of one table, by a unique key.
pub const LOOKUP: &str = "tailrace.lookup";
/// A node's ParameterStatus: the plan that is being made may hold a result of a user's function, so it must not be kept.
pub const FOLDED: &str = "tailrace.folded";
/// A node's ParameterStatus: the statement that is being planned reads the time at which its transaction began.
pub const CLOCK: &str = "tailrace.clock";
/// A node's ParameterStatus, before a statement's rows: the catalog has changed since the last such report.
pub const CATALOG: &str = "tailrace.catalog";
/// A node's ParameterStatus: the name of a setting that a function has changed.
pub const CHANGED: &str = "tailrace.changed";
/// A node's ParameterStatus, before the error with which it refuses: the name of a [`Reason`].
pub const REFUSED: &str = "tailrace.refused";
/// For a client whose statement needs the primary, in a transaction that is on a node.
pub const REFUSAL_HINT: &str =
    "Run it outside this read-only transaction, or SET tailrace.route = 'primary' first.";

macro_rules! reasons {
    ($($variant:ident $name:literal $meaning:literal),+ $(,)?) => {
        /// Why a statement ran where it did.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Reason {
            $($variant),+
        }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name),+
                }
            }

            pub fn meaning(self) -> &'static str {
                match self {
                    $(Self::$variant => $meaning),+
                }
            }
        }
    };
}

reasons! {
    Read "read" "it only reads",
    Override "override" "a comment or tailrace.route says so",
    Write "write" "it may write",
    RowLock "row_lock" "it locks rows",
    Sequence "sequence" "it uses a sequence",
    VolatileFunction "volatile_function" "it calls a volatile function",
    UnknownFunction "unknown_function" "it calls a function that is not proven to only read",
    Table "table" "it uses a table that nodes do not serve",
    ServerState "server_state" "it shows the server's own state or catalog",
    Setting "setting" "it changes a setting, or needs one that nodes do not have",
    SessionState "session_state" "the session has state that cannot move",
    Transaction "transaction" "its transaction is on the primary, is not declared read-only, or must keep its now()",
    Unparsed "unparsed" "the proxy cannot parse it",
    Pipeline "pipeline" "what follows it in its transaction is not known yet",
    NoNode "no_node" "no node is available",
    Lag "lag" "no node is recent enough",
    PoolFull "pool_full" "all connections to nodes are in use",
    Refused "refused" "a node refuses it, or its user",
    Error "error" "it fails on any server",
    NodeError "node_error" "a node failed to answer it",
}

impl Reason {
    pub fn named(name: &[u8]) -> Option<Self> {
        Self::ALL.iter().copied().find(|reason| reason.name().as_bytes() == name)
    }
}
