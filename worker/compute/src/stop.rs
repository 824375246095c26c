use tailrace_store::StoreError;

/// Why a step did not finish.
#[derive(Debug)]
pub enum Stop {
    /// PostgreSQL has to evaluate these rows.
    Declined,
    Failed(StoreError),
}

impl From<StoreError> for Stop {
    fn from(error: StoreError) -> Self {
        Self::Failed(error)
    }
}
