use std::fmt;

macro_rules! reasons {
    (normal: $($normal:ident),+; warning: $($warning:ident),+;) => {
        /// The reason of a condition or an Event. docs/runbook.md has an entry for each.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Reason {
            $($normal,)+
            $($warning,)+
        }

        impl Reason {
            #[cfg(test)]
            const ALL: &[Self] = &[$(Self::$normal,)+ $(Self::$warning,)+];

            /// Whether someone may have to act.
            pub fn is_warning(self) -> bool {
                matches!(self, $(Self::$warning)|+)
            }
        }
    };
}

reasons! {
    normal: Serving, Applied, Streaming, Copying, Copied, IngestStarting, NodesStarting, ProxiesStarting, Current, Rotating,
        Detaching, Detached, Cancelled;
    warning: InvalidSpec, SecretNotFound, SecretKeyNotFound, InvalidCertificate, NameConflict, Rejected,
        VolumeCannotShrink, VolumeCannotGrow, StorageClassChanged, UnsupportedVersion, Suspended, IngestFailed,
        IngestUnreachable, NotFollowing, TablesFailed, UnknownTable, NodeFailed, NodesBehind, ProxyFailed, DetachFailed,
        Retained, ReplicaDatabaseNotFound, ReplicaDatabaseDeleted, ResyncRefused, SpecChanged, CancelFailed;
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_runbook_has_one_entry_for_each_reason() {
        let runbook = std::fs::read_to_string("../docs/runbook.md").unwrap();
        let mut entries: Vec<_> = runbook.lines().filter_map(|line| line.strip_prefix("### ")).collect();
        let mut reasons: Vec<_> = Reason::ALL.iter().map(Reason::to_string).collect();
        entries.sort();
        reasons.sort();
        assert_eq!(entries, reasons);
    }
}
