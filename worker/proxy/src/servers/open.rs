//! Logs in at a server as a client's user.

use std::{cell::Cell, io, rc::Rc};

use bytes::BufMut;
use tailrace_client::{
    PgError, Transport,
    auth::{AuthError, Authenticator, MAX_LOGIN_MESSAGE_BYTES},
};
use tailrace_model::proxy;
use tokio::time::Instant;

use super::{Connection, Failure, LeaseRequest, Server};
use crate::{
    profile::Profile,
    roles::defaults_digest,
    wire::{self, CancelKey, END, HEADER_BYTES, PROTOCOL_3, Parameters, Peer, Report, WireError, back},
};

/// A server's defaults may change again while they are being corrected.
const MAX_CORRECTIONS: usize = 3;

/// Opens a connection that starts with the same defaults as the first of its profile.
pub(super) async fn open(server: &Server, request: &LeaseRequest<'_>) -> Result<Box<Connection>, Failure> {
    let Some(defaults) = request.profile.defaults() else { return connect(server, request, &[]).await };
    let mut more = defaults.parameters(server.is_node());
    let question = format!(
        "SET LOCAL search_path = pg_catalog, pg_temp; SELECT {}, extract(epoch FROM pg_postmaster_start_time())",
        defaults_digest("session_user")
    );
    for _ in 0..MAX_CORRECTIONS {
        let mut connection = connect(server, request, &more).await?;
        let answer = connection.ask(&question).await?.concat();
        let [Some(digest), Some(started)] = &answer[..] else { return Err(WireError::Malformed.into()) };
        connection.position = server.position_since(started);
        if *digest == request.profile.identity.role.defaults_digest {
            return Ok(connection);
        }
        let corrections = connection.corrections(&defaults, server.is_node()).await?;
        if corrections.is_empty() {
            return Ok(connection);
        }
        more.extend(corrections);
        connection.close().await;
    }
    let report = Report::new("28000", "the server's defaults have changed since this session began");
    Err(Failure::Refused(report.hint("Connect again.")))
}

pub(super) async fn connect(
    server: &Server,
    request: &LeaseRequest<'_>,
    more: &[(Vec<u8>, Vec<u8>)],
) -> Result<Box<Connection>, Failure> {
    let (identity, generation) = (&request.profile.identity, request.profile.generation());
    let mut parameters = [&identity.parameters, more].concat();
    let mut add = |name: &str, value: &str| parameters.push((name.into(), value.into()));
    add("user", &identity.user);
    add("database", server.source.database());
    if server.is_node() {
        add(proxy::PROXIED, "on");
        add(proxy::CHECKED, if request.is_checked { "on" } else { "off" });
    }
    let refusal = Cell::new(None);
    let attempt = async |transport| match log_in(transport, &parameters, request.profile).await {
        Ok(opened) => {
            let is_standby = opened.2.iter().any(|(name, value)| name == b"in_hot_standby" && value == b"on");
            Ok((opened, is_standby))
        }
        Err(Failure::Broken(why)) => Err(PgError::disconnected(io::Error::other(why))),
        Err(failure) => {
            let report = Report::from(failure);
            let error = PgError::from_server(&report.sqlstate(), "", &report.message(), None);
            refusal.set(Some(report));
            Err(error)
        }
    };
    let (peer, key, parameter_status) = (server.source.relay(&attempt).await).map_err(|error| {
        refusal.take().map_or_else(|| Failure::Broken(error.problem().cause), Failure::Refused)
    })?;
    Ok(Box::new(Connection {
        peer,
        key,
        parameter_status,
        profile: request.profile.clone(),
        is_to_a_node: server.is_node(),
        is_checked: request.is_checked,
        settings: Rc::default(),
        prepared: Default::default(),
        position: Default::default(),
        shown: Default::default(),
        notifications: Default::default(),
        must_close: false,
        has_sequences: false,
        owner: Rc::downgrade(request.owner),
        idle_since: Instant::now(),
        generation,
        _registration: server.register(key),
    }))
}

async fn log_in(
    transport: Transport,
    parameters: &Parameters,
    profile: &Profile,
) -> Result<(Peer, CancelKey, Parameters), Failure> {
    let mut authenticator = Authenticator::new(&profile.identity.user, Some(&profile.credential), &transport);
    let mut server = Peer::new(transport);
    let pairs: Vec<u8> =
        parameters.iter().flat_map(|(name, value)| [name, END, value, END].concat()).collect();
    server.output.put_u32(pairs.len() as u32 + 9);
    server.output.put_u32(PROTOCOL_3);
    server.output.extend([&pairs, END].concat());

    let (mut key, mut parameter_status) = (CancelKey::default(), Parameters::new());
    loop {
        let message = server.receive(MAX_LOGIN_MESSAGE_BYTES).await?;
        let body = &message[HEADER_BYTES..];
        match message[0] {
            back::ERROR => return Err(Failure::Refused(Report::of_server(body))),
            back::KEY => key = body.try_into().map_err(|_| WireError::Malformed)?,
            back::PARAMETER_STATUS => {
                parameter_status
                    .extend(wire::parameter(body).map(|(name, value)| (name.into(), value.into())));
            }
            back::READY => return Ok((server, key, parameter_status)),
            back::AUTHENTICATION => {
                _ = authenticator.respond(body, &mut server.output).map_err(login_failure)?
            }
            _ => {}
        }
    }
}

fn login_failure(error: AuthError) -> Failure {
    match error {
        AuthError::Malformed | AuthError::BadChallenge(_) => WireError::Malformed.into(),
        AuthError::NoPassword
        | AuthError::Unsupported
        | AuthError::Unbound
        | AuthError::OutOfOrder
        | AuthError::BadSignature(_) => {
            let report = Report::new("28000", "the server asks for a login that the proxy cannot give");
            let hint = "Use scram-sha-256 for the proxy's address in pg_hba.conf, and store the password so.";
            Failure::Refused(report.hint(hint))
        }
    }
}
