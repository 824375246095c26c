//! Converts the manifests of format 1, in which each segment had an index file for each layout.
//!
//! Such a file is a sorted run of one block, so no file has to change. The merges that are then due are ordinary ones.

use std::sync::Arc;

use serde::Deserialize;
use tailrace_model::{FileId, RowId, StorageId, key::LayoutId};

use super::{Contents, Index, Rows};
use crate::{Segment, index::SortedRun};

#[derive(Deserialize)]
pub(super) enum AnyContents {
    Stored(Rows),
    Rows(OldRows),
    Copying(String),
    Failed(String),
    Excluded,
}

#[derive(Deserialize)]
pub(super) struct OldRows {
    storage: StorageId,
    copy: StorageId,
    first_streamed: RowId,
    next_row: RowId,
    live_rows: u64,
    segments: Vec<OldSegment>,
    retired: Vec<FileId>,
}

#[derive(Deserialize)]
struct OldSegment {
    #[serde(flatten)]
    segment: Segment,
    runs: Vec<OldIndexFile>,
}

#[derive(Deserialize)]
struct OldIndexFile {
    layout: LayoutId,
    file: FileId,
    #[serde(with = "hex")]
    start: Vec<u8>,
    #[serde(with = "hex")]
    end: Vec<u8>,
}

impl From<AnyContents> for Contents {
    fn from(contents: AnyContents) -> Self {
        match contents {
            AnyContents::Stored(rows) => Self::Rows(rows),
            AnyContents::Rows(old) => Self::Rows(old.convert()),
            AnyContents::Copying(why) => Self::Copying(why),
            AnyContents::Failed(error) => Self::Failed(error),
            AnyContents::Excluded => Self::Excluded,
        }
    }
}

impl OldRows {
    fn convert(self) -> Rows {
        let mut layouts =
            Vec::from_iter(self.segments.iter().flat_map(|old| &old.runs).map(|run| run.layout));
        layouts.sort_unstable_by_key(|layout| layout.0);
        layouts.dedup();
        Rows {
            storage: self.storage,
            copy: self.copy,
            first_streamed: self.first_streamed,
            next_row: self.next_row,
            live_rows: self.live_rows,
            indexes: layouts.into_iter().map(|layout| self.index(layout)).collect(),
            pages: Vec::new(),
            tail: self.segments.into_iter().map(|old| Arc::new(old.segment)).collect(),
            dead_rows: self.retired,
        }
    }

    fn index(&self, layout: LayoutId) -> Index {
        let mut index = Index { layout, runs: Vec::new(), missing: Vec::new() };
        for OldSegment { segment, runs } in &self.segments {
            let rows = segment.first_row()..RowId(segment.last_row.0 + 1);
            match runs.iter().find(|run| run.layout == layout) {
                None => index.missing.push(rows),
                Some(OldIndexFile { file, start, end, .. }) => index.runs.push(SortedRun {
                    file: *file,
                    parts: 0,
                    has_filter: false,
                    entries: segment.rows,
                    bytes: segment.row_bytes,
                    rows,
                    start: start.clone(),
                    end: end.clone(),
                }),
            }
        }
        index
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_segment_without_its_index_file_leaves_the_index_unready() {
        let segment = |first: u64, runs: &str| {
            let last = first + 9;
            format!(
                r#"{{"file":{first},"rows":10,"row_bytes":80,"fill":10,"extents":[{first}],"last_row":{last},"runs":[{runs}]}}"#
            )
        };
        let run = |layout, file| format!(r#"{{"layout":{layout},"file":{file},"start":"01","end":"02"}}"#);
        let segments =
            [segment(0, &run(7, 100)), segment(10, &[run(7, 101), run(u64::MAX, 102)].join(","))].join(",");
        let old = format!(
            r#"{{"Rows":{{"storage":1,"copy":1,"first_streamed":0,"next_row":20,"live_rows":19,"segments":[{segments}],"retired":[103]}}}}"#
        );
        let contents: Contents = serde_json::from_str(&old).unwrap();
        let Contents::Rows(rows) = &contents else { panic!("{contents:?}") };
        assert_eq!(Vec::from_iter(rows.own_files().map(|name| name.id.0)), [100, 101, 102, 0, 10, 103]);
        assert_eq!([7, u64::MAX].map(|layout| rows.runs(LayoutId(layout)).map(<[_]>::len)), [Some(2), None]);
        assert_eq!(rows.indexes[1].missing, Vec::from_iter(Some(RowId(0)..RowId(10))));
        assert_eq!(
            serde_json::from_slice::<Contents>(&serde_json::to_vec(&contents).unwrap()).unwrap(),
            contents
        );
    }
}
