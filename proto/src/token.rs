//! The bearer token of the API.

use std::{fmt, path::Path, sync::Arc};

use subtle::{Choice, ConstantTimeEq};
use tonic::{
    Request, Status,
    metadata::{AsciiMetadataValue, MetadataMap},
    service::Interceptor,
};

use crate::{
    CredentialsError,
    reload::{Contents, Files, Reloading},
};

const HEADER: &str = "authorization";

/// The secret that every call carries. As an interceptor it adds itself to a client's calls.
#[derive(Clone)]
pub struct Token(Arc<Reloading<Headers, 1>>);

struct Headers {
    sent: AsciiMetadataValue,
    also_accepted: Vec<AsciiMetadataValue>,
}

impl Token {
    /// Makes a token, ignoring white space around it. Returns `None` unless the rest is printable ASCII and not
    /// empty.
    pub fn new(secret: &str) -> Option<Self> {
        Some(Self(Arc::new(Reloading::fixed(Headers { sent: header(secret)?, also_accepted: Vec::new() }))))
    }

    /// Loads a file with one token a line. The first is sent and all are accepted. The file is checked for changes at
    /// most once a second. While it is unusable, the last good tokens stay in use.
    pub fn from_file(path: &Path) -> Result<Self, CredentialsError> {
        let files = Files { label: path.to_owned(), paths: [path.to_owned()] };
        Ok(Self(Arc::new(Reloading::load(files, parse)?)))
    }

    pub(crate) fn files(&self) -> Option<Contents<1>> {
        self.0.contents()
    }
}

fn header(secret: &str) -> Option<AsciiMetadataValue> {
    let secret = secret.trim();
    if secret.is_empty() || !secret.is_ascii() {
        return None;
    }
    let mut header: AsciiMetadataValue = format!("Bearer {secret}").parse().ok()?;
    header.set_sensitive(true);
    Some(header)
}

fn parse([file]: &Contents<1>) -> Result<Headers, CredentialsError> {
    let unusable =
        |cause: String| CredentialsError::new(cause, "Write one token a line, in printable ASCII.");
    let text = String::from_utf8_lossy(file);
    let lines = text.lines().zip(1..).filter(|(line, _)| !line.trim().is_empty());
    let mut headers = lines.map(|(line, number)| {
        header(line).ok_or_else(|| unusable(format!("line {number} is not a usable token")))
    });
    let sent = headers.next().ok_or_else(|| unusable("the file holds no token".into()))??;
    Ok(Headers { sent, also_accepted: headers.collect::<Result<_, _>>()? })
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

impl Interceptor for Token {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        request.metadata_mut().insert(HEADER, self.0.current().sent.clone());
        Ok(request)
    }
}

/// Refuses a server's calls that do not carry the token.
#[derive(Clone, Debug)]
pub struct Authorize(pub Token);

impl Interceptor for Authorize {
    fn call(&mut self, request: Request<()>) -> Result<Request<()>, Status> {
        self.check(request.metadata()).map(|()| request)
    }
}

impl Authorize {
    /// Checks a call's token against the current ones. An endless stream must repeat this check.
    pub fn check(&self, call: &MetadataMap) -> Result<(), Status> {
        let given = call.get(HEADER).map(|value| value.as_bytes()).unwrap_or_default();
        let headers = self.0.0.current();
        let accepted = std::iter::once(&headers.sent).chain(&headers.also_accepted);
        if accepted.fold(Choice::from(0), |found, header| found | given.ct_eq(header.as_bytes())).into() {
            Ok(())
        } else {
            Err(Status::unauthenticated("the token is missing or wrong"))
        }
    }
}
