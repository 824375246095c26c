//! `check`, `setup` and `detach`.

use tailrace_client::ConnectionInfo;
use tailrace_model::{ReplicaId, settings::TableSelection};
use tailrace_source::Detached;

use crate::failure::{Failure, Result, print};

pub async fn check(source: &ConnectionInfo, tables: &TableSelection) -> Result<()> {
    let mut requirements = tailrace_source::check(source).await?;
    let node_advice = crate::node_check::examine(source, &mut requirements).await?;
    for requirement in &requirements {
        print(&match &requirement.problem {
            None => format!("ok      {}\n", requirement.name),
            Some(problem) => {
                format!("MISSED  {}: {}\n        Fix: {}\n", requirement.name, problem.cause, problem.fix)
            }
        })?;
    }
    for advice in tailrace_source::advice(source).await? {
        print(&format!("advice  {advice}\n"))?;
    }
    node_advice.iter().try_for_each(|advice| print(&format!("advice  {advice}\n")))?;
    let missed = requirements.iter().filter(|requirement| requirement.problem.is_some()).count();
    for pattern in tailrace_source::unmatched_patterns(source, tables).await? {
        print(&format!(
            "advice  {} in {} matches no table. Check its spelling.\n",
            pattern.text,
            pattern.list.name()
        ))?;
    }
    print(&match missed {
        0 => format!("{source} is ready for a replica.\n"),
        _ => format!("{source} misses {missed} of {} requirements.\n", requirements.len()),
    })?;
    if missed == 0 { Ok(()) } else { Err(Failure::Silent) }
}

pub fn print_setup(role: Option<String>, source: Option<String>) -> Result<()> {
    let role = match (role, source) {
        (Some(role), _) => role,
        (None, Some(source)) => ConnectionInfo::parse(&source)?.user().into(),
        (None, None) => "tailrace".into(),
    };
    print(&tailrace_source::setup_script(&role))
}

pub async fn detach(source: &ConnectionInfo, replica: Option<ReplicaId>) -> Result<()> {
    let Detached { dropped_slots, remaining_slots, uninstalled, needs_administrator } =
        tailrace_source::detach(source, replica.as_ref()).await?;
    for slot in &dropped_slots {
        print(&format!("Dropped the slot {slot}.\n"))?;
    }
    if let Some(replica) = replica.filter(|_| dropped_slots.is_empty()) {
        print(&format!("The replica {replica} has no slot in this database.\n"))?;
    }
    print(&if uninstalled {
        format!("Removed Tailrace from {source}.\n")
    } else if needs_administrator {
        "No replica is left. To remove the rest, have its administrator run: CALL tailrace.detach('none');\n"
            .into()
    } else if remaining_slots.is_empty() {
        format!("Nothing of Tailrace is left in {source}.\n")
    } else {
        format!("Tailrace stays installed for these slots: {}.\n", remaining_slots.join(", "))
    })
}
