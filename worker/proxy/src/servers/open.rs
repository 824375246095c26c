//! Logs in at a server as a client's user.

use std::{cell::Cell, io, rc::Rc};

use bytes::{Buf, BufMut};
use postgres_protocol::authentication::{md5_hash, sasl::ScramSha256};
use tailrace_client::{PgError, Transport, scram_binding};
use tailrace_model::proxy;
use tokio::time::Instant;

use super::{Claim, Connection, Failure, Server};
use crate::{
    cancel::Key,
    login::{
        Credential, Parameters, defaults_digest, salted,
        scram::{self, Proof},
    },
    wire::{self, END, HEADER_BYTES, PROTOCOL_3, Peer, Report, WireError, back, front, put, step},
};

/// Another protocol's greeting, read as a length, is far above this.
const MAX_LOGIN_MESSAGE_BYTES: usize = 64 << 10;

/// A server's defaults may change again while they are being corrected.
const MAX_CORRECTIONS: usize = 3;

/// A connection that starts as the first of its profile did.
pub(super) async fn open(server: &Server, claim: &Claim<'_>) -> Result<Box<Connection>, Failure> {
    let Some(start) = claim.profile.start() else { return connect(server, claim, &[]).await };
    let mut more = start.parameters(server.is_node());
    let question = format!(
        "SET LOCAL search_path = pg_catalog, pg_temp; SELECT {}, extract(epoch FROM pg_postmaster_start_time())",
        defaults_digest("session_user")
    );
    for _ in 0..MAX_CORRECTIONS {
        let mut connection = connect(server, claim, &more).await?;
        let answer = connection.ask(&question).await?.concat();
        let [Some(digest), Some(started)] = &answer[..] else { return Err(WireError::Malformed.into()) };
        connection.position = server.position_since(started);
        if *digest == claim.profile.identity.role.defaults_digest {
            return Ok(connection);
        }
        let corrections = start.corrections(&mut connection, server.is_node()).await?;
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
    claim: &Claim<'_>,
    more: &[(Vec<u8>, Vec<u8>)],
) -> Result<Box<Connection>, Failure> {
    let (identity, generation) = (&claim.profile.identity, claim.profile.generation());
    let mut parameters = [&identity.parameters, more].concat();
    let mut add = |name: &str, value: &str| parameters.push((name.into(), value.into()));
    add("user", &identity.user);
    add("database", server.source.database());
    if server.is_node() {
        add(proxy::PROXIED, "on");
        add(proxy::CHECKED, if claim.is_checked { "on" } else { "off" });
    }
    let refusal = Cell::new(None);
    let attempt = async |transport| match log_in(transport, &parameters, &claim.profile.credential).await {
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
    let (peer, key, greeting) = (server.source.relay(&attempt).await).map_err(|error| {
        refusal.take().map_or_else(|| Failure::Broken(error.problem().cause), Failure::Refused)
    })?;
    Ok(Box::new(Connection {
        peer,
        key,
        greeting,
        profile: claim.profile.clone(),
        is_to_a_node: server.is_node(),
        is_checked: claim.is_checked,
        settings: Rc::default(),
        prepared: Default::default(),
        position: Default::default(),
        shown: Default::default(),
        notifications: Default::default(),
        is_spent: false,
        has_sequences: false,
        owner: Rc::downgrade(claim.owner),
        idle_since: Instant::now(),
        generation,
        _enrolment: server.enrol(key),
    }))
}

async fn log_in(
    transport: Transport,
    parameters: &Parameters,
    credential: &Credential,
) -> Result<(Peer, Key, Parameters), Failure> {
    let certificate = transport.certificate_hash.clone();
    let mut server = Peer::new(transport);
    let pairs: Vec<u8> =
        parameters.iter().flat_map(|(name, value)| [name, END, value, END].concat()).collect();
    server.output.put_u32(pairs.len() as u32 + 9);
    server.output.put_u32(PROTOCOL_3);
    server.output.extend([&pairs, END].concat());

    let (mut key, mut greeting) = (Key::default(), Parameters::new());
    // Of SCRAM: our side, and then what the server has yet to prove.
    let (mut proof, mut signature) = (None, None::<String>);
    // In their place, for a password.
    let mut exchange = None::<ScramSha256>;
    loop {
        let message = server.receive(MAX_LOGIN_MESSAGE_BYTES).await?;
        let mut body = &message[HEADER_BYTES..];
        let mut answer = |parts: &[&[u8]]| put(&mut server.output, front::PASSWORD, parts);
        match message[0] {
            back::ERROR => return Err(Failure::Refused(Report::of_server(body))),
            back::KEY => key = body.try_into().map_err(|_| WireError::Malformed)?,
            back::PARAMETER_STATUS => {
                greeting.extend(wire::parameter(body).map(|(name, value)| (name.into(), value.into())));
            }
            back::READY => return Ok((server, key, greeting)),
            back::AUTHENTICATION => match (body.try_get_u32().map_err(|_| WireError::Malformed)?, credential)
            {
                (step::ACCEPTED, _) if proof.is_none() && signature.is_none() && exchange.is_none() => {}
                (step::MD5, Credential::Password { user, password }) => {
                    let salt = body.try_into().map_err(|_| WireError::Malformed)?;
                    answer(&[md5_hash(user.as_bytes(), password.as_bytes(), salt).as_bytes(), END]);
                }
                (step::SASL, Credential::Password { password, .. }) => {
                    let (mechanism, binding) = scram_binding(certificate.clone(), body);
                    let first = exchange.insert(ScramSha256::new(password.as_bytes(), binding)).message();
                    answer(&[mechanism.as_bytes(), END, &(first.len() as u32).to_be_bytes(), first]);
                }
                (step::SASL_CONTINUE, Credential::Password { .. }) => {
                    let exchange = exchange.as_mut().ok_or(WireError::Malformed)?;
                    exchange.update(body).map_err(|_| WireError::Malformed)?;
                    answer(&[exchange.message()]);
                }
                (step::SASL_FINAL, _) if exchange.take().is_some_and(|mut it| it.finish(body).is_ok()) => {}
                (step::MD5, Credential::Md5(hash)) => answer(&[salted(hash, body).as_bytes()]),
                (step::SASL, Credential::Scram(keys)) => {
                    let offers_binding =
                        body.split(|&byte| byte == 0).any(|name| name == scram::BOUND.as_bytes());
                    let proof = proof.insert(Proof::new(keys, certificate.as_deref(), offers_binding));
                    let first = proof.first();
                    answer(&[
                        proof.mechanism().as_bytes(),
                        END,
                        &(first.len() as u32).to_be_bytes(),
                        first.as_bytes(),
                    ]);
                }
                (step::SASL_CONTINUE, _) => {
                    let next = proof.take().and_then(|proof| proof.last(str::from_utf8(body).ok()?));
                    let (last, expected) = next.ok_or(WireError::Malformed)?;
                    answer(&[last.as_bytes()]);
                    signature = Some(expected);
                }
                (step::SASL_FINAL, _) if signature.take().is_some_and(|it| it.as_bytes() == body) => {}
                _ => {
                    let report =
                        Report::new("28000", "the server asks for a login that the proxy cannot give");
                    let hint = "Use scram-sha-256 for the proxy's address in pg_hba.conf, and store the password so.";
                    return Err(Failure::Refused(report.hint(hint)));
                }
            },
            _ => {}
        }
    }
}
