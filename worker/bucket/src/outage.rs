//! The error for a store that cannot be used, with its remedy.

use std::{error::Error as _, io, iter};

use object_store::Error;
use tailrace_model::Problem;

const MAX_REASON_CHARS: usize = 200;

/// The store cannot be used now. It travels inside an `io::Error`, and says nothing about any file.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.cause)]
pub struct Outage(pub Problem);

impl Outage {
    pub fn of(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }

    pub(crate) fn from_error(url: &str, error: &Error, credentials: &[String]) -> Self {
        let innermost = iter::successors(error.source(), |&cause| cause.source()).last();
        let reason = reason(&innermost.map_or_else(|| error.to_string(), ToString::to_string), credentials);
        let fix = if reason.contains("401 ") || reason.contains("403 ") {
            "Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and that they may get, put, list and delete objects there."
        } else if reason.contains("ExpiredToken") {
            "Renew the keys and AWS_SESSION_TOKEN, and restart the replica."
        } else if reason.contains("404 ") {
            "Create the bucket, or correct storage.objectStore."
        } else {
            "Check the store, the network to it, and the endpoint and region in storage.objectStore."
        };
        Self(Problem::new(format!("cannot use the object store {url}: {reason}"), fix))
    }
}

impl From<Outage> for io::Error {
    fn from(outage: Outage) -> Self {
        Self::other(outage)
    }
}

/// Shortens an error. Only the code in an answer's body is kept, since the rest may repeat the request's headers.
fn reason(message: &str, credentials: &[String]) -> String {
    let message = credentials.iter().fold(message.to_owned(), |text, secret| text.replace(secret, "***"));
    let head = message.split(['<', '\n']).next().unwrap_or_default().trim_end_matches([' ', ':']);
    let head = head.trim_start_matches("Server returned non-2xx status code: ");
    let code = message.split_once("<Code>").and_then(|(_, rest)| rest.split_once("</Code>"));
    let reason = code.map_or_else(|| head.to_owned(), |(code, _)| format!("{head} ({code})"));
    reason.chars().take(MAX_REASON_CHARS).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_is_shortened_and_loses_the_credentials() {
        let credentials = ["KEYID".to_owned()];
        let body = "<?xml version=\"1.0\"?>\n<Error><Code>Denied</Code><Request>token:abc</Request></Error>";
        assert_eq!(
            reason(&format!("Server returned non-2xx status code: 403 Forbidden: {body}"), &credentials),
            "403 Forbidden (Denied)"
        );
        assert_eq!(reason("unknown key KEYID", &credentials), "unknown key ***");
    }
}
