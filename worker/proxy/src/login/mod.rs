//! Admits a client as the primary would: by its password there, its right to connect and the limits on connections.

mod handshake;
mod password;
mod rules;

use std::{
    net::IpAddr,
    rc::Rc,
    sync::Arc,
    time::{Duration, SystemTime},
};

use handshake::Handshake;
#[cfg(test)]
pub(crate) use password::initial_response;
use tailrace_client::{auth::Credential, scram};
use tokio::{
    net::TcpStream,
    sync::{OwnedSemaphorePermit, Semaphore},
    time::Instant,
};
use tracing::debug;

use crate::{
    position::MinPosition,
    profile::{Identity, Profile, SessionDefaults},
    roles::{self, Limit, Limits},
    servers::LeaseRequest,
    shared::Proxy,
    wire::{END, PROTOCOL_3, Parameters, Peer, Report, Severity, Startup, WireError, back, put, step},
};

/// PostgreSQL's own limit on a startup message.
const MAX_LOGIN_BYTES: usize = 10_000;
const DOWN_AFTER: Duration = Duration::from_millis(500);

pub(crate) struct Admitted {
    pub client: Peer,
    pub login: Login,
    pub defaults: Rc<SessionDefaults>,
}

pub(crate) struct Login {
    pub profile: Rc<Profile>,
    pub application_name: Option<Vec<u8>>,
    pub min_position: MinPosition,
    _client_slot: OwnedSemaphorePermit,
    _counter: Rc<()>,
}

enum Refusal {
    Reported(Report),
    /// The client has gone.
    Silent,
}

impl From<Report> for Refusal {
    fn from(report: Report) -> Self {
        Self::Reported(report)
    }
}

impl From<WireError> for Refusal {
    fn from(error: WireError) -> Self {
        match error {
            WireError::Io(_) => Self::Silent,
            WireError::TooLarge(_) | WireError::Malformed => {
                Report::new("08P01", "invalid message during the login").into()
            }
        }
    }
}

/// Handles a new connection up to the end of its login. Returns `None` if it was refused, or was a cancel request.
pub(crate) async fn admit(
    proxy: &Proxy,
    socket: TcpStream,
    client_slots: Arc<Semaphore>,
) -> Option<Admitted> {
    let address = socket.peer_addr().ok()?.ip();
    let mut handshake = handshake::open(socket, proxy.certificate.as_ref()).await.ok()?;
    let message = std::mem::take(&mut handshake.message);
    let outcome = match Startup::decode(&message) {
        Some(Startup::Cancel(key)) => {
            proxy.cancellers.cancel(key).await;
            return None;
        }
        Some(Startup::Login { version, parameters }) => {
            match StartupParameters::read(&mut handshake.client, version, &parameters) {
                Ok(startup) => log_in(proxy, &mut handshake, address, startup, client_slots).await,
                Err(report) => Err(report.into()),
            }
        }
        _ => Err(WireError::Malformed.into()),
    };
    match outcome {
        Ok((login, defaults)) => return Some(Admitted { client: handshake.client, login, defaults }),
        Err(Refusal::Reported(report)) => {
            debug!("refused a login: {}", report.message().escape_debug());
            proxy.metrics.failed_logins.inc();
            report.put(&mut handshake.client.output, Severity::Fatal);
            let _ = handshake.client.flush().await;
        }
        Err(Refusal::Silent) => {}
    }
    None
}

/// A startup message's parameters.
#[derive(Default)]
struct StartupParameters {
    user: String,
    database: Vec<u8>,
    application_name: Option<Vec<u8>>,
    others: Parameters,
}

impl StartupParameters {
    fn read(client: &mut Peer, version: u32, parameters: &[(&[u8], &[u8])]) -> Result<Self, Report> {
        if version >> 16 != PROTOCOL_3 >> 16 {
            return Err(Report::new("0A000", "unsupported frontend protocol: the proxy supports 3.0"));
        }
        let (mut startup, mut unknown) = (Self::default(), Vec::new());
        for &(name, value) in parameters {
            match name {
                b"user" => startup.user = String::from_utf8(value.into()).unwrap_or_default(),
                b"database" => startup.database = value.into(),
                b"application_name" => startup.application_name = Some(value.into()),
                b"replication" if [&b"0"[..], b"false", b"no", b"off"].contains(&value) => {}
                b"replication" => {
                    return Err(Report::new("0A000", "the proxy does not pass replication connections")
                        .hint("Connect to the primary itself."));
                }
                _ if name.starts_with(b"_pq_.") => unknown.push([name, END].concat()),
                _ => startup.others.push((name.into(), value.into())),
            }
        }
        if version != PROTOCOL_3 || !unknown.is_empty() {
            let count = (unknown.len() as u32).to_be_bytes();
            put(&mut client.output, back::NEGOTIATE, &[&PROTOCOL_3.to_be_bytes(), &count, &unknown.concat()]);
        }
        if startup.user.is_empty() {
            return Err(Report::new("28000", "no PostgreSQL user name specified in startup packet"));
        } else if startup.database.is_empty() {
            startup.database = startup.user.clone().into();
        }
        Ok(startup)
    }
}

async fn log_in(
    proxy: &Proxy,
    handshake: &mut Handshake,
    address: IpAddr,
    startup: StartupParameters,
    client_slots: Arc<Semaphore>,
) -> Result<(Login, Rc<SessionDefaults>), Refusal> {
    let StartupParameters { user, database, application_name, others: parameters } = startup;
    if proxy.shutdown.is_cancelled() {
        return Err(Report::new("57P03", "the proxy is shutting down").into());
    } else if proxy.require_tls && !handshake.is_encrypted {
        return Err(Report::new("28000", "the proxy requires TLS")
            .hint("Connect with sslmode=require.")
            .into());
    }
    let min_position = proxy.positions.min_position_from_now();
    let (role, limits, min_position) = match roles::look_up(&proxy.catalog, &user).await {
        Ok(found) => {
            let (role, limits) = found.unzip();
            proxy.profiles.note(&user, role.as_ref());
            (role, limits.unwrap_or_default(), min_position)
        }
        Err(error) => {
            // A primary that is only slow may have another password by now.
            let is_down = error.is_transient()
                && proxy.positions.needed(&min_position, Instant::now() + DOWN_AFTER).await.is_none();
            let known = proxy.profiles.last_known(&user).filter(|_| is_down);
            let refusal =
                || Report::new("57P03", "the proxy cannot reach the primary").hint("See the proxy's log.");
            (Some(known.ok_or_else(refusal)?), Limits::default(), MinPosition::default())
        }
    };
    let secret = role
        .as_ref()
        .filter(|role| role.valid_until > SystemTime::now())
        .and_then(|role| role.secret.as_deref());
    let credential = match secret.and_then(|secret| secret.strip_prefix("md5")) {
        Some(hash) => password::by_md5(&mut handshake.client, hash).await?,
        None => {
            let mock = || scram::Secret::mock(&proxy.profiles.mock_seed, &user);
            let secret = secret.and_then(scram::Secret::parse).unwrap_or_else(mock);
            password::by_scram(&mut handshake.client, &secret, handshake.certificate_hash.as_deref()).await?
        }
    };
    let Some((role, credential)) = role.zip(credential) else {
        return Err(
            Report::new("28P01", format!("password authentication failed for user \"{user}\"")).into()
        );
    };
    put(&mut handshake.client.output, back::AUTHENTICATION, &[&step::ACCEPTED.to_be_bytes()]);

    let ours = &proxy.database;
    if !role.may_log_in {
        return Err(Report::new("28000", format!("role \"{user}\" is not permitted to log in")).into());
    } else if database != ours.as_bytes() {
        let message =
            format!("database \"{}\" is not served by this proxy", String::from_utf8_lossy(&database));
        return Err(Report::new("3D000", message)
            .hint(&format!("Connect to \"{ours}\", or to the primary itself."))
            .into());
    } else if !role.may_connect {
        return Err(Report::new("42501", format!("permission denied for database \"{ours}\"")).into());
    }
    rules::check(proxy, handshake, address, &user, &role).await?;
    let full = |_| {
        Report::new("53300", "sorry, too many clients already")
            .hint("Raise proxy.maxClients, or add a proxy.")
    };
    let client_slot = client_slots.try_acquire_owned().map_err(full)?;
    let (counter, of_role, of_all) = proxy.profiles.count_client(&user);
    // The clients count in place of the connections that they share.
    let is_over = |limit: &Option<Limit>, clients: usize| {
        let others =
            |limit: &Limit| limit.backends.iter().filter(|&&it| !proxy.primary.has_backend(it)).count();
        limit.as_ref().is_some_and(|limit| clients + others(limit) > limit.most)
    };
    if is_over(&limits.of_role, of_role) {
        return Err(Report::new("53300", format!("too many connections for role \"{user}\"")).into());
    } else if is_over(&limits.of_database, of_all) {
        return Err(Report::new("53300", format!("too many connections for database \"{ours}\"")).into());
    }
    let given = role.password.clone().map(Credential::Password);
    let credential = given.unwrap_or(credential);
    let profile = proxy.profiles.get_or_add(Identity { user, role, parameters }, credential);
    let defaults = match profile.defaults() {
        Some(defaults) if profile.identity.role.is_secret_given => {
            let request = LeaseRequest {
                profile: &profile,
                is_checked: false,
                settings: &Rc::default(),
                owner: &Rc::default(),
            };
            proxy.primary.check_login(&request).await.map(|()| defaults)?
        }
        Some(defaults) => defaults,
        None => proxy.read_defaults(&profile).await.map_err(Report::from)?,
    };
    Ok((
        Login { profile, application_name, min_position, _client_slot: client_slot, _counter: counter },
        defaults,
    ))
}
