use std::fmt;

use subtle::ConstantTimeEq;
use tonic::{Request, Status, metadata::AsciiMetadataValue, service::Interceptor};

const HEADER: &str = "authorization";

/// The secret that every call carries. As an interceptor it adds itself to a client's calls.
#[derive(Clone)]
pub struct Token(AsciiMetadataValue);

impl Token {
    /// Ignores white space around the token, such as the newline that ends a file.
    /// Gives `None` unless the rest is printable ASCII and not empty.
    pub fn new(secret: &str) -> Option<Self> {
        let secret = secret.trim();
        if secret.is_empty() || !secret.is_ascii() {
            return None;
        }
        let mut header: AsciiMetadataValue = format!("Bearer {secret}").parse().ok()?;
        header.set_sensitive(true);
        Some(Self(header))
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

impl Interceptor for Token {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        request.metadata_mut().insert(HEADER, self.0.clone());
        Ok(request)
    }
}

/// Refuses a server's calls that do not carry the token.
#[derive(Clone, Debug)]
pub struct Authorize(pub Token);

impl Interceptor for Authorize {
    fn call(&mut self, request: Request<()>) -> Result<Request<()>, Status> {
        let given = request.metadata().get(HEADER).map(|value| value.as_bytes()).unwrap_or_default();
        if given.ct_eq(self.0.0.as_bytes()).into() {
            Ok(request)
        } else {
            Err(Status::unauthenticated("the token is missing or wrong"))
        }
    }
}
