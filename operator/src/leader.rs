//! Leader election through a Lease.
//!
//! A leader that is cut off from the API server learns of its loss only once it is back, so two operators can
//! overlap for a moment. That is harmless: a status is written only over the version that was read, both apply the
//! same objects, and a resync's id is its resource's UID.

use std::time::Duration;

use anyhow::Result;
use k8s_openapi::api::{coordination::v1::Lease, core::v1::ObjectReference};
use kube::{Api, Client, Resource, api::ObjectMeta};
use kube_lease_manager::LeaseManagerBuilder;
use tailrace_model::Problem;

use crate::labels;

const LEASE_SECONDS: u64 = 15;
/// How long before its end the Lease is renewed.
const GRACE_SECONDS: u64 = 7;

pub(crate) struct Election {
    name: String,
    namespace: String,
}

impl Election {
    /// Names the Lease after the watched namespace, so that operators of different namespaces do not compete.
    pub fn new(own_namespace: &str, watched: Option<&str>) -> Self {
        let name = watched.map_or(labels::MANAGER.into(), |watched| format!("{}-{watched}", labels::MANAGER));
        Self { name, namespace: own_namespace.into() }
    }

    pub fn lease(&self) -> ObjectReference {
        let (name, namespace) = (Some(self.name.clone()), Some(self.namespace.clone()));
        Lease { metadata: ObjectMeta { name, namespace, ..Default::default() }, spec: None }.object_ref(&())
    }

    /// Waits to lead, and then runs `work` for as long as it leads. `stop` ends the wait.
    pub async fn lead(
        &self,
        client: Client,
        stop: impl Future<Output = ()>,
        work: impl Future<Output = ()>,
    ) -> Result<()> {
        let leases = Api::<Lease>::namespaced(client.clone(), &self.namespace);
        // The Lease is created only at startup, and without it no standby could take over.
        let deleted = async {
            while !matches!(leases.get_opt(&self.name).await, Ok(None)) {
                tokio::time::sleep(Duration::from_secs(LEASE_SECONDS)).await;
            }
            Problem::new(
                "the Lease has been deleted",
                "None is needed: this pod makes it when it starts again.",
            )
        };
        tokio::pin!(deleted);
        let host = std::env::var("HOSTNAME").unwrap_or_default();
        let manager = LeaseManagerBuilder::new(client, &self.name)
            .with_namespace(&self.namespace)
            .with_identity(format!("{host}_{:08x}", rand::random::<u32>()))
            .with_duration(LEASE_SECONDS)
            .with_grace(GRACE_SECONDS)
            .build();
        let manager = manager.await.map_err(|error| {
            let cause = format!("cannot use the Lease {}/{}: {error}", self.namespace, self.name);
            Problem::new(cause, "Let the operator get, create and patch Leases there, as the chart does.")
        })?;
        let (mut is_leader, renewals) = manager.watch().await;
        let is_elected = tokio::select! {
            elected = is_leader.wait_for(|&leads| leads) => elected.is_ok(),
            () = stop => false,
            problem = &mut deleted => return Err(problem.into()),
        };
        if is_elected {
            tracing::info!("leading");
            tokio::select! {
                () = work => {}
                problem = deleted => return Err(problem.into()),
                _ = is_leader.wait_for(|&leads| !leads) => {
                    let fix = "None is needed if it is rare: this pod starts again as a standby.";
                    return Err(Problem::new("another operator has taken the Lease", fix).into());
                }
            }
        }
        // This releases the Lease.
        drop(is_leader);
        renewals.await??;
        Ok(())
    }
}
