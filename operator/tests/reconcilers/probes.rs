use anyhow::Result;

use crate::bed::Bed;

#[test]
fn the_operator_is_ready_only_if_it_can_list_its_resources() -> Result<()> {
    let mut bed = Bed::new()?;
    bed.eventually("readiness", || bed.page("/readyz"))?;
    bed.restart_operator_without_rights()?;
    bed.eventually("liveness", || bed.page("/healthz"))?;
    assert!(bed.page("/readyz").unwrap_err().to_string().contains("503"));
    Ok(())
}
