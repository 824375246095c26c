//! Why one start of the node ended, and what the node does about it.

use std::{fmt, io};

use tailrace_model::{Problem, mirror::Database};

/// It does not implement `Error`, so `?` cannot put it into an `anyhow::Error` and lose its kind.
#[derive(Debug)]
pub(crate) enum Failure {
    /// A mistake in how the node was set up, with its remedy.
    Setup(Problem),
    /// This machine sorts the database's default collation otherwise than the primary.
    OrderDiffers {
        locale: String,
    },
    Other(anyhow::Error),
}

pub(crate) enum Recovery {
    Exit,
    /// Start again at once, and refuse queries that order text. PostgreSQL can only be told so at its start.
    RefuseOrder,
    Backoff,
}

impl Failure {
    /// Chooses what the node does next. Once PostgreSQL has run with these settings, they are no reason to exit.
    pub(crate) fn recovery(&self, postgres_has_run: bool) -> Recovery {
        match self {
            Self::Setup(_) if !postgres_has_run => Recovery::Exit,
            Self::OrderDiffers { .. } => Recovery::RefuseOrder,
            Self::Setup(_) | Self::Other(_) => Recovery::Backoff,
        }
    }

    /// Converts it for a caller that only reports it.
    pub(crate) fn into_error(self) -> anyhow::Error {
        match self {
            Self::Setup(problem) => problem.into(),
            Self::OrderDiffers { .. } => anyhow::Error::msg(self.to_string()),
            Self::Other(error) => error,
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Setup(problem) => write!(out, "{problem}"),
            Self::OrderDiffers { locale } => write!(
                out,
                "this machine sorts the locale {locale} otherwise than the primary, so the node refuses queries that order text. \
                 To serve those too, run it on a system with the primary's version of the C library or of ICU."
            ),
            Self::Other(error) => write!(out, "{error:#}"),
        }
    }
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self::Setup(problem)
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::Other(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Other(error.into())
    }
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Other(error.into())
    }
}

/// Describes a locale that this machine lacks, or sorts in a way that the node cannot work around.
pub(crate) fn sorts_otherwise(database: &Database, why: &str) -> Problem {
    Problem::new(
        format!(
            "This machine cannot sort text as the primary does, in the locale {}: {why}",
            database.locale_name()
        ),
        "Install the primary's locale here, which on Debian and Ubuntu is in the package locales-all. If it is \
         installed, run the node on a system with the primary's version of the C library or of ICU.",
    )
}
