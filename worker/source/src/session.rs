use std::{
    ops::{Deref, DerefMut},
    time::Duration,
};

use tailrace_client::{
    Access, AlreadyEncrypted, Binding, Connection, ConnectionInfo, ErrorKind, Login, NAME, Passwords,
    PgError, Result, Transport, in_recovery, parse,
};
use tailrace_model::{Lsn, PgSnapshot, ReplicaId};
use tokio::sync::OnceCell;
use tokio_postgres::{Client, Config, SimpleQueryMessage, config, types::Type};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{catalog::Memo, ddl_message::EMIT_MARKER, requirements, slot_name};

/// An ordinary connection to the primary, with pinned settings. Dropping it ends its query too.
pub struct Session {
    client: Client,
    is_standby: bool,
    pub(crate) memo: Memo,
    access: OnceCell<Access>,
    pub(crate) source: ConnectionInfo,
    _hang_up: DropGuard,
}

/// The primary's identity and position.
#[derive(Clone, Debug)]
pub struct Probe {
    pub system_id: u64,
    pub database: String,
    pub database_oid: u32,
    pub timeline: u32,
    pub postgres_major: u32,
    /// When the server started, as text.
    pub started: String,
    pub wal_lsn: Lsn,
    /// The database has those of our objects that the restore of a dump makes last.
    pub is_set_up: bool,
    pub snapshot: PgSnapshot,
    pub slot: Option<SlotInfo>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotInfo {
    pub restart_lsn: Option<Lsn>,
    /// `None` while the slot is being made.
    pub confirmed_lsn: Option<Lsn>,
    /// The primary has removed WAL that the slot needs.
    pub lost: bool,
    /// Someone is reading it.
    pub active: bool,
}

impl Session {
    pub async fn connect(source: &ConnectionInfo) -> Result<Self> {
        source.open(()).await
    }

    /// As it was when first asked, which must be outside a transaction.
    pub async fn access(&self) -> Result<Access, tokio_postgres::Error> {
        self.access.get_or_try_init(|| Access::read(&self.client)).await.copied()
    }

    /// Those that stand in for hashes that the primary hides or lacks. It must run outside a transaction.
    pub async fn passwords(&self) -> Result<Passwords, tokio_postgres::Error> {
        self.source.valid_passwords(&self.client, self.access().await?).await
    }

    /// Commits a message in a transaction of its own, and returns the message's position. Whatever an
    /// earlier snapshot saw was committed before that position.
    pub async fn emit_marker(&self) -> Result<Lsn> {
        let messages = self.simple_query(EMIT_MARKER).await?;
        let position = messages.iter().find_map(|message| match message {
            SimpleQueryMessage::Row(row) => row.get(0),
            _ => None,
        });
        parse(position.unwrap_or_default())
    }

    /// One round trip that writes nothing. Fails once `synchronous_standby_names` matches us, and the caller
    /// must then close its stream.
    pub async fn probe(&self, replica: &ReplicaId) -> Result<Probe> {
        const PROBE: &str = "
            SELECT (pg_control_system()).system_identifier, d.datname::text, d.oid,
                   CASE WHEN NOT pg_is_in_recovery() THEN pg_current_wal_lsn()::text END AS wal_lsn,
                   CASE WHEN NOT pg_is_in_recovery() THEN left(pg_walfile_name(pg_current_wal_lsn()), 8) END AS timeline,
                   EXISTS (SELECT FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace, pg_event_trigger
                           WHERE evtname = 'tailrace_rewrite' AND relispopulated
                             AND (nspname, relkind) = ('tailrace', 'm')) AS is_set_up,
                   s.active IS TRUE AS active, pg_postmaster_start_time()::text AS started,
                   (current_setting('server_version_num')::int / 10000)::oid AS major,
                   pg_current_snapshot()::text AS snapshot,
                   current_setting('synchronous_standby_names') AS standby_names,
                   s.slot_name IS NOT NULL AS has_slot, s.restart_lsn::text, s.confirmed_flush_lsn::text,
                   s.wal_status IS NOT DISTINCT FROM 'lost' AS lost
            FROM pg_database d LEFT JOIN pg_replication_slots s ON s.datoid = d.oid AND s.slot_name = $1
            WHERE d.datname = current_database()";
        let row = self.query_typed_one(PROBE, &[(&slot_name(replica), Type::TEXT)]).await?;
        requirements::not_synchronous(row.try_get("standby_names")?)?;
        let position = |column| row.try_get::<_, Option<&str>>(column)?.map(parse::<Lsn>).transpose();
        let slot = SlotInfo {
            restart_lsn: position("restart_lsn")?,
            confirmed_lsn: position("confirmed_flush_lsn")?,
            lost: row.try_get("lost")?,
            active: row.try_get("active")?,
        };
        let timeline = row.try_get::<_, Option<&str>>("timeline")?.ok_or_else(in_recovery)?;
        Ok(Probe {
            system_id: row.try_get::<_, i64>("system_identifier")?.cast_unsigned(),
            database: row.try_get("datname")?,
            database_oid: row.try_get("oid")?,
            timeline: u32::from_str_radix(timeline, 16).map_err(|_| PgError::unexpected("no timeline"))?,
            postgres_major: row.try_get("major")?,
            started: row.try_get("started")?,
            is_set_up: row.try_get("is_set_up")?,
            wal_lsn: position("wal_lsn")?.ok_or_else(in_recovery)?,
            snapshot: parse(row.try_get("snapshot")?)?,
            slot: row.try_get::<_, bool>("has_slot")?.then_some(slot),
        })
    }
}

impl Connection for Session {
    type Mode = ();

    async fn log_in(transport: Transport, login: &Login<'_>, (): ()) -> Result<Self> {
        let mut config = Config::new();
        config.user(login.user).dbname(login.database).application_name(NAME).options(login.options);
        // The transport has done all negotiating, and in this mode the library adds none.
        config.ssl_mode(config::SslMode::Require).ssl_negotiation(config::SslNegotiation::Direct);
        config.channel_binding(match login.binding {
            Binding::Disable => config::ChannelBinding::Disable,
            Binding::Prefer => config::ChannelBinding::Prefer,
            Binding::Require => config::ChannelBinding::Require,
        });
        if let Some(password) = &login.password {
            config.password(password);
        }
        let (client, connection) =
            config.connect_raw(transport, AlreadyEncrypted).await.map_err(login_error)?;
        let is_standby = connection.parameter("in_hot_standby") == Some("on");

        let dropped = CancellationToken::new();
        let hang_up = dropped.clone().drop_guard();
        tokio::spawn(async move {
            // Left alone, the library would wait for a running query, however long.
            let abandoned = async {
                dropped.cancelled().await;
                tokio::time::sleep(Duration::from_millis(100)).await;
            };
            tokio::select! {
                Err(error) = connection => tracing::debug!(%error, "a connection to the primary ended"),
                () = abandoned => {}
            }
        });
        let (memo, access, source) = (Memo::default(), OnceCell::new(), login.source.clone());
        Ok(Self { client, is_standby, memo, access, source, _hang_up: hang_up })
    }

    async fn run(&mut self, script: &str) -> Result<()> {
        Ok(self.batch_execute(script).await?)
    }

    fn is_standby(&self) -> bool {
        self.is_standby
    }
}

/// The library tells its own failures apart only by their text.
fn login_error(error: tokio_postgres::Error) -> PgError {
    let reason = std::error::Error::source(&error).map(ToString::to_string).unwrap_or_default();
    match error.to_string().as_str() {
        "invalid configuration" => Login::no_password(),
        "authentication error" => PgError::new(ErrorKind::LoginMethod, reason),
        _ => error.into(),
    }
}

impl Deref for Session {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl DerefMut for Session {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.client
    }
}
