//! Asks a client for its password, in the way that the password is stored.

use bytes::Buf;
use subtle::ConstantTimeEq;
use tailrace_client::{
    auth::{Credential, md5_response},
    scram::{self, Challenge, Secret},
};

use super::{MAX_LOGIN_BYTES, Refusal};
use crate::wire::{END, HEADER_BYTES, Peer, WireError, back, front, put, step, take_string};

/// Authenticates a client by MD5. Returns `None` for a wrong password.
pub(super) async fn by_md5(client: &mut Peer, hash: &str) -> Result<Option<Credential>, Refusal> {
    let salt: [u8; 4] = rand::random();
    let answer = ask(client, step::MD5, &salt).await?;
    let expected = [md5_response(hash, salt).as_bytes(), END].concat();
    Ok(bool::from(answer.ct_eq(&expected)).then(|| Credential::Md5(hash.to_owned())))
}

/// Authenticates a client by SCRAM. `certificate` is the hash of the one that the client was shown.
pub(super) async fn by_scram(
    client: &mut Peer,
    secret: &Secret,
    certificate: Option<&[u8]>,
) -> Result<Option<Credential>, Refusal> {
    let offered = certificate.map(|_| scram::BOUND).into_iter().chain([scram::PLAIN, ""]);
    let offered: Vec<u8> = offered.flat_map(|name| [name.as_bytes(), END].concat()).collect();
    let first = ask(client, step::SASL, &offered).await?;
    let (challenge, answer) = initial_response(&first)
        .and_then(|(mechanism, first)| Challenge::new(secret, mechanism, first, certificate))
        .ok_or(WireError::Malformed)?;
    let last = ask(client, step::SASL_CONTINUE, answer.as_bytes()).await?;
    let verified = str::from_utf8(&last).ok().and_then(|last| challenge.verify(secret, last));
    Ok(verified.map(|(keys, signature)| {
        put(
            &mut client.output,
            back::AUTHENTICATION,
            &[&step::SASL_FINAL.to_be_bytes(), signature.as_bytes()],
        );
        Credential::Scram(keys)
    }))
}

/// The mechanism, and the client's first message in it.
pub(crate) fn initial_response(mut body: &[u8]) -> Option<(&[u8], &str)> {
    let mechanism = take_string(&mut body)?;
    (body.try_get_u32().ok()? as usize == body.len()).then_some((mechanism, str::from_utf8(body).ok()?))
}

async fn ask(client: &mut Peer, step: u32, data: &[u8]) -> Result<Vec<u8>, WireError> {
    put(&mut client.output, back::AUTHENTICATION, &[&step.to_be_bytes(), data]);
    let answer = client.receive(MAX_LOGIN_BYTES).await?;
    if answer[0] == front::PASSWORD { Ok(answer[HEADER_BYTES..].to_vec()) } else { Err(WireError::Malformed) }
}
