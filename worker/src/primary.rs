//! `check` and `detach`.

use anyhow::{Result, ensure};
use tailrace_model::ReplicaId;
use tailrace_source::{Detached, Source};

use crate::failure::{AlreadyExplained, print};

pub async fn check(source: &Source) -> Result<()> {
    let requirements = tailrace_source::check(source).await?;
    for requirement in &requirements {
        print(&match &requirement.problem {
            None => format!("ok      {}\n", requirement.name),
            Some(problem) => {
                format!("MISSED  {}: {}\n        Fix: {}\n", requirement.name, problem.cause, problem.fix)
            }
        })?;
    }
    let missed = requirements.iter().filter(|requirement| requirement.problem.is_some()).count();
    print(&match missed {
        0 => format!("{source} is ready for a replica.\n"),
        _ => format!("{source} misses {missed} of {} requirements.\n", requirements.len()),
    })?;
    ensure!(missed == 0, AlreadyExplained);
    Ok(())
}

pub async fn detach(source: &Source, replica: Option<ReplicaId>) -> Result<()> {
    let Detached { dropped_slots, remaining_slots, uninstalled } =
        tailrace_source::detach(source, replica.as_ref()).await?;
    for slot in &dropped_slots {
        print(&format!("Dropped the slot {slot}.\n"))?;
    }
    if let Some(replica) = replica.filter(|_| dropped_slots.is_empty()) {
        print(&format!("The replica {replica} has no slot in this database.\n"))?;
    }
    print(&if uninstalled {
        format!("Removed Tailrace from {source}.\n")
    } else if remaining_slots.is_empty() {
        format!("Nothing of Tailrace is left in {source}.\n")
    } else {
        format!("Tailrace stays installed for these slots: {}.\n", remaining_slots.join(", "))
    })
}
