//! Divides a table's segments among its manifest's pages and tail, and writes the pages that have changed.

use std::sync::Arc;

use tailrace_store::{Directory, Result, Segment, SegmentPage, segment::FULL};

/// A segment of this fill is seldom merged again.
const SETTLED: u64 = FULL / 4;

/// A page with the segments that it lists.
pub(super) type Page = (SegmentPage, Arc<[Arc<Segment>]>);

/// Returns the pages that list the first of these segments. It keeps each old page whose segments are all still there.
pub(super) fn paginate(segments: &[Arc<Segment>], old: &[Page], files: &Directory) -> Result<Vec<Page>> {
    let (mut pages, mut listed) = (Vec::new(), 0);
    for page @ (_, its_own) in old {
        let first = segments.partition_point(|segment| segment.last_row < its_own[0].last_row);
        let found = segments[first..].iter().take(its_own.len()).map(|segment| segment.file);
        if found.eq(its_own.iter().map(|segment| segment.file)) {
            append(&mut pages, &segments[listed..first], files)?;
            pages.push(page.clone());
            listed = first + its_own.len();
        }
    }
    // A few segments stay in the tail, so that the last page is not written again for each.
    let (rest, batch) = (&segments[listed..], files.sizes().fan_out().min(16));
    let settled = rest.iter().rposition(|segment| segment.fill >= SETTLED).map_or(0, |last| last + 1);
    let due = settled.max(rest.len().saturating_sub(3 * batch));
    append(&mut pages, &rest[..if due >= batch { due } else { 0 }], files)?;
    Ok(pages)
}

/// Adds pages for these segments. The last page so far becomes part of them if it has room for all.
fn append(pages: &mut Vec<Page>, segments: &[Arc<Segment>], files: &Directory) -> Result<()> {
    let most = files.sizes().fan_out();
    let last = pages.pop_if(|(last, _)| !segments.is_empty() && last.segments + segments.len() <= most);
    let segments = [last.as_ref().map_or(&[][..], |(_, its_own)| its_own), segments].concat();
    for share in segments.chunks(most) {
        pages.push((SegmentPage::write(files, share)?, share.into()));
    }
    Ok(())
}
