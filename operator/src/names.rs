//! The names of a replica's objects. No suffix ends in another, so two replicas never share a name.

macro_rules! suffixed {
    ($($function:ident: $suffix:literal),+ $(,)?) => {
        $(pub(crate) fn $function(replica: &str) -> String {
            format!("{replica}-{}", $suffix)
        })+
    };
}

suffixed! {
    authority: "ca",
    config: "config",
    connection: "connection",
    credentials: "credentials",
    detach: "detach",
    ingest: "ingest",
    ingest_pod: "ingest-0",
    nodes: "node",
    proxy: "proxy",
    read_service: "ro",
    token: "token",
    volume: "data",
    write_service: "rw",
}

pub(crate) fn ingest_host(replica: &str, namespace: &str) -> String {
    format!("{}.{namespace}.svc", ingest(replica))
}

pub(crate) fn read_host(replica: &str, namespace: &str) -> String {
    format!("{}.{namespace}.svc", read_service(replica))
}

pub(crate) fn write_host(replica: &str, namespace: &str) -> String {
    format!("{}.{namespace}.svc", write_service(replica))
}

/// The names that any certificate of the replica must have.
pub(crate) fn required_hosts(replica: &str, namespace: &str) -> Vec<String> {
    vec![read_host(replica, namespace), ingest_host(replica, namespace)]
}

/// The names in the certificates that the operator issues. A proxy can be added without a new one.
pub(crate) fn all_hosts(replica: &str, namespace: &str) -> Vec<String> {
    let mut hosts = required_hosts(replica, namespace);
    hosts.push(write_host(replica, namespace));
    for service in [read_service(replica), write_service(replica)] {
        hosts.extend([
            format!("{service}.{namespace}.svc.cluster.local"),
            format!("{service}.{namespace}"),
            service,
        ]);
    }
    hosts
}
