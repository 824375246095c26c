//! Records Kubernetes Events.

use k8s_openapi::api::core::v1::ObjectReference;
use kube::{
    Client,
    runtime::events::{Event, EventType, Recorder},
};

use crate::{
    labels,
    resources::{Finding, truncated},
};

/// The API server's limit.
const MAX_NOTE_BYTES: usize = 1024;

pub(crate) struct Events {
    client: Client,
    /// An object in the operator's own namespace, to attach copies of Events to.
    own_object: Option<ObjectReference>,
}

impl Events {
    pub fn new(client: Client, own_object: Option<ObjectReference>) -> Self {
        Self { client, own_object }
    }

    /// Logs a finding and records it as an Event. A failure to record it is only logged.
    pub async fn record(&self, about: &ObjectReference, finding: &Finding) {
        let Finding { reason, message } = finding;
        if reason.is_warning() {
            tracing::warn!(%reason, "{message}");
        } else {
            tracing::info!(%reason, "{message}");
        }
        self.publish(about, finding, None).await;
    }

    /// Records a copy of an Event in the operator's namespace, where it survives the deletion of the resource's.
    pub async fn copy_to_own_namespace(&self, about: &ObjectReference, finding: &Finding) {
        if let Some(own_object) =
            self.own_object.as_ref().filter(|own_object| own_object.namespace != about.namespace)
        {
            self.publish(own_object, finding, Some(about.clone())).await;
        }
    }

    async fn publish(&self, about: &ObjectReference, finding: &Finding, secondary: Option<ObjectReference>) {
        let event = Event {
            type_: if finding.reason.is_warning() { EventType::Warning } else { EventType::Normal },
            reason: finding.reason.to_string(),
            note: Some(truncated(&finding.message, MAX_NOTE_BYTES)),
            action: "Reconcile".into(),
            secondary,
        };
        // A long-lived recorder would merge Events that have the same reason and different messages.
        let recorder = Recorder::new(self.client.clone(), labels::MANAGER.into());
        if let Err(error) = recorder.publish(&event, about).await {
            tracing::warn!("cannot record an Event: {error}");
        }
    }
}
