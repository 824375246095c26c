//! Findings, and the conditions that are made from them.

use std::{fmt::Display, time::Duration};

pub use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use k8s_openapi::{apimachinery::pkg::apis::meta::v1::Time, jiff::Timestamp};

use super::Reason;

/// Messages quote pods' logs and tables' errors, which have no bound of their own.
const MAX_MESSAGE_BYTES: usize = 2048;

pub(crate) fn truncated(text: impl Into<String>, max_bytes: usize) -> String {
    let mut text = text.into();
    text.truncate(text.floor_char_boundary(max_bytes));
    text
}

pub(crate) fn has_elapsed(since: Option<&Time>, length: Duration) -> bool {
    since.is_some_and(|since| since.0 <= Timestamp::now() - length)
}

pub(crate) fn without_fix(message: &str) -> &str {
    message.split_once(" Fix:").map_or(message, |(cause, _)| cause)
}

/// What a reconciler found, in words for the resource's owner.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Finding {
    pub reason: Reason,
    pub message: String,
}

impl Finding {
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self { reason, message: truncated(message, MAX_MESSAGE_BYTES) }
    }

    pub fn with_fix(reason: Reason, cause: impl Display, fix: impl Display) -> Self {
        Self::new(reason, format!("{}. Fix: {fix}", cause.to_string().trim_end_matches(['.', ' '])))
    }

    /// Returns the message without its fix.
    pub fn cause(&self) -> &str {
        without_fix(&self.message)
    }

    /// Makes a condition. It keeps its transition time from `earlier` if its status is unchanged.
    pub fn condition(
        &self,
        kind: &str,
        holds: impl Into<Option<bool>>,
        generation: Option<i64>,
        earlier: &[Condition],
        now: Timestamp,
    ) -> Condition {
        let status = holds.into().map_or("Unknown", |holds| if holds { "True" } else { "False" });
        let unchanged =
            earlier.iter().find(|condition| condition.type_ == kind && condition.status == status);
        Condition {
            type_: kind.into(),
            status: status.into(),
            reason: self.reason.to_string(),
            message: self.message.clone(),
            observed_generation: generation,
            last_transition_time: unchanged
                .map_or(Time(now), |condition| condition.last_transition_time.clone()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_transition_time_moves_only_with_the_status() {
        let at = |second| Timestamp::from_second(second).unwrap();
        let first = [Finding::new(Reason::IngestStarting, "").condition("Ready", false, Some(1), &[], at(1))];
        let copying = Finding::new(Reason::Copying, "").condition("Ready", false, Some(2), &first, at(2));
        let serving = Finding::new(Reason::Serving, "").condition("Ready", true, Some(2), &first, at(3));
        assert_eq!((copying.last_transition_time.0, copying.observed_generation), (at(1), Some(2)));
        assert_eq!(serving.last_transition_time.0, at(3));
    }

    #[test]
    fn a_long_message_is_cut_between_characters() {
        assert_eq!(Finding::new(Reason::Copying, "€".repeat(1000)).message, "€".repeat(682));
    }
}
