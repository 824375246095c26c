use tailrace_shared::SharedError;

/// Why a step did not finish.
#[derive(Debug)]
pub enum Stop {
    /// PostgreSQL has to evaluate these rows.
    Declined,
    Failed(SharedError),
}

impl From<SharedError> for Stop {
    fn from(error: SharedError) -> Self {
        Self::Failed(error)
    }
}
