//! Where a replica's files are kept.

use serde::{Deserialize, Serialize};

use crate::{Problem, units::ByteSize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
pub struct Storage {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub object_store: Option<ObjectStore>,
    pub cache_size: ByteSize,
    pub archive_log: bool,
    /// For each second.
    pub scrub_rate: ByteSize,
}

impl Default for Storage {
    fn default() -> Self {
        Self {
            object_store: None,
            cache_size: ByteSize(1 << 30),
            archive_log: false,
            scrub_rate: ByteSize(1 << 20),
        }
    }
}

/// Nodes get all of this from ingest, so it holds no secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ObjectStore {
    pub url: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub region: Option<String>,
}

impl ObjectStore {
    /// The bucket, and the prefix without a slash at either end.
    pub fn bucket_and_prefix(&self) -> Result<(&str, &str), Problem> {
        let parts = self.url.strip_prefix("s3://").map(|rest| rest.split_once('/').unwrap_or((rest, "")));
        let parts = parts.map(|(bucket, prefix)| (bucket, prefix.trim_end_matches('/')));
        parts.filter(|(bucket, prefix)| is_name(bucket) && (prefix.is_empty() || prefix.split('/').all(is_name))).ok_or_else(|| {
            invalid("url", "Write it as s3://bucket/prefix, with letters, digits, `.`, `_` and `-` between the slashes.")
        })
    }

    pub fn validate(&self) -> Result<(), Problem> {
        self.bucket_and_prefix()?;
        if !self.endpoint.as_deref().is_none_or(is_endpoint) {
            return Err(invalid(
                "endpoint",
                "Write it as https://host or http://host:port, without a path or credentials.",
            ));
        }
        if !self.region.as_deref().is_none_or(is_name) {
            return Err(invalid("region", "Give a region's name, such as eu-west-1."));
        }
        Ok(())
    }
}

/// The value is not repeated, since a wrong one may hold credentials.
fn invalid(field: &str, fix: &str) -> Problem {
    Problem::new(format!("storage.objectStore.{field} is not valid"), fix)
}

fn is_name(text: &str) -> bool {
    !matches!(text, "" | "." | "..") && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
}

fn is_endpoint(text: &str) -> bool {
    let Some(address) = text.strip_prefix("https://").or(text.strip_prefix("http://")) else { return false };
    let address = address.trim_end_matches('/');
    let host = address.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    let host = host.map_or(address, |(host, _)| host);
    match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(literal) => literal.parse::<std::net::Ipv6Addr>().is_ok(),
        // A URL's host that ends in a number must be an IPv4 address.
        None if host.rsplit('.').next().is_some_and(|last| last.parse::<u64>().is_ok()) => {
            host.parse::<std::net::Ipv4Addr>().is_ok()
        }
        None => is_name(host),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn store(url: &str, endpoint: &str) -> ObjectStore {
        ObjectStore { url: url.into(), endpoint: Some(endpoint.into()), region: None }
    }

    #[test]
    fn a_url_is_a_bucket_and_a_prefix() {
        for (url, prefix) in [("s3://b", ""), ("s3://b/", ""), ("s3://b/x/y.1/", "x/y.1")] {
            assert_eq!(store(url, "").bucket_and_prefix(), Ok(("b", prefix)));
        }
        for url in ["b/x", "gs://b", "s3://", "s3:///x", "s3://b//x", "s3://b/../x", "s3://b/x y"] {
            assert!(store(url, "").bucket_and_prefix().is_err(), "{url}");
        }
    }

    #[test]
    fn an_endpoint_is_a_host_and_a_port() {
        for endpoint in
            ["https://s3.example.com", "http://minio:9000/", "http://[::1]:9000", "http://127.0.0.1"]
        {
            assert_eq!(store("s3://b", endpoint).validate(), Ok(()));
        }
        for endpoint in
            ["minio:9000", "http://", "http://a:port", "http://a/b", "http://1.2.3.400", "http://a b"]
        {
            assert!(store("s3://b", endpoint).validate().is_err(), "{endpoint}");
        }
    }

    #[test]
    fn credentials_in_an_address_are_refused_and_not_repeated() {
        for wrong in [store("s3://id:s3cret@b", "http://a"), store("s3://b", "https://id:s3cret@a")] {
            assert!(!wrong.validate().unwrap_err().to_string().contains("s3cret"));
        }
    }
}
