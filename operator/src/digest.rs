//! Short digests, for annotations and names.

/// Returns the first 128 bits of the parts' SHA-256, in hexadecimal.
pub(crate) fn digest(parts: &[&[u8]]) -> String {
    tailrace_proto::digest(parts)[..32].into()
}
