//! Reads all of a table's rows in one snapshot: each extent of each segment, and then the pending rows.

use std::{
    ops::{Bound, Range},
    rc::Rc,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use bytes::Bytes;
use roaring::RoaringTreemap;
use tailrace_model::RowId;
use tailrace_store::{Extent, Rows, Segment, segment::Bounds};

use crate::{
    Cached, Reader, Result, Row, RowBatch, Table,
    lmdb::{self, EntryKey},
    read_ahead::ReadAhead,
};

/// A scan copies pending rows out of LMDB about this much at a time.
pub(super) const MAX_COPIED_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Backward,
}

/// Chooses which of a table's live rows a scan returns.
pub trait ScanFilter {
    /// Claims the number of the next part, from zero, if processes share the scan. Such a scan only goes forward.
    fn claim(&mut self) -> Option<usize>;

    /// Returns false if the extent can be skipped.
    fn may_keep(&self, extent: &Statistics<'_>) -> Result<bool>;

    fn note_skipped(&mut self) {}

    /// Removes from `rows` those that the scan should not return. They are rising positions in the batch.
    fn apply(&mut self, batch: &Rc<RowBatch>, rows: &mut Vec<u32>) -> Result<()>;
}

/// A filter that keeps every row. In a parallel scan it holds the shared counter of parts.
pub struct Everything<'a>(pub Option<&'a AtomicUsize>);

impl ScanFilter for Everything<'_> {
    fn claim(&mut self) -> Option<usize> {
        self.0.map(|next| next.fetch_add(1, Ordering::Relaxed))
    }

    fn may_keep(&self, _: &Statistics<'_>) -> Result<bool> {
        Ok(true)
    }

    fn apply(&mut self, _: &Rc<RowBatch>, _: &mut Vec<u32>) -> Result<()> {
        Ok(())
    }
}

/// What can be known of an extent without reading it.
pub struct Statistics<'a> {
    reader: &'a Reader,
    table: &'a Table,
    segment: &'a Segment,
    extent: usize,
}

impl Statistics<'_> {
    /// Looks at the bounds of the column at this position of the schema.
    pub fn with_bounds<T>(&self, at: usize, look: impl FnOnce(Bounds<'_>) -> T) -> Result<T> {
        if self.segment.is_small() {
            return Ok(look(Bounds::UNKNOWN));
        }
        let item = Cached::Bounds(self.segment.file, self.table.manifest.schema.columns[at].number);
        let bounds: Rc<Extent> = self.reader.extent(self.table, item)?;
        Ok(look(Bounds::read(&bounds, self.extent)))
    }
}

/// A sequential scan. Its parts are the extents and the pending rows, and processes that share a scan each take
/// different ones.
pub struct Scan {
    table: Table,
    /// The extents whose rows all come before this one are left out.
    first_row: RowId,
    open: Option<Open>,
    position: Position,
}

/// What a scan reads at its first row.
struct Open {
    segments: Vec<Arc<Segment>>,
    /// The segment and extent of each part but the last, which is the pending rows.
    extents: Vec<(usize, usize)>,
    dead_rows: DeadRows,
    read_ahead: ReadAhead,
}

impl Open {
    fn new(reader: &Reader, table: &Table, rows: &Rows, first: RowId) -> Result<Self> {
        let mut segments = Vec::new();
        for page in rows.pages.iter().filter(|page| page.last_row >= first) {
            segments.extend_from_slice(&reader.page(table, page)?);
        }
        segments.extend_from_slice(&rows.tail);
        let mut extents = Vec::new();
        for (at, segment) in segments.iter().enumerate().filter(|(_, segment)| segment.last_row >= first) {
            extents.extend((segment.extent_of(first)..segment.extents.len()).map(|extent| (at, extent)));
        }
        let (dead_rows, read_ahead) = (DeadRows::read(reader, table, rows)?, ReadAhead::new(reader));
        Ok(Self { segments, extents, dead_rows, read_ahead })
    }

    /// Loads a part with its live rows, unless it is skipped or there are no more pending rows.
    fn load(
        &mut self,
        reader: &Reader,
        (table, rows): (&Table, &Rows),
        (number, edge): (usize, Option<RowId>),
        forward: bool,
        filter: &mut dyn ScanFilter,
    ) -> Result<Option<Part>> {
        let Self { segments, extents, dead_rows, read_ahead } = self;
        let statistics = |number: usize| {
            extents.get(number).map(|&(at, extent)| Statistics {
                reader,
                table,
                segment: &segments[at],
                extent,
            })
        };
        let Some(this) = statistics(number) else {
            let live = dead_rows.pending_beyond(reader, table, rows, edge, forward)?;
            let kept = Vec::from_iter(0..live.len() as u32);
            return Ok(
                (!live.is_empty()).then(|| Part { batch: RowBatch::pending(table, live).into(), kept })
            );
        };
        if !filter.may_keep(&this)? {
            filter.note_skipped();
            return Ok(None);
        }
        if forward {
            for next in read_ahead.due(reader, number).map_while(statistics) {
                if filter.may_keep(&next)? {
                    read_ahead.request(reader, table, next.segment, next.extent)?;
                }
            }
        }
        let batch = Rc::new(RowBatch::stored(reader, table, this.segment, this.extent)?);
        read_ahead.watch(&batch);
        Ok(Some(Part { kept: dead_rows.live_positions(&batch), batch }))
    }
}

enum Position {
    BeforeFirst,
    /// `at` is the row last returned.
    In {
        number: usize,
        part: Part,
        at: usize,
    },
    AfterLast,
}

struct Part {
    batch: Rc<RowBatch>,
    /// The positions of the rows to return.
    kept: Vec<u32>,
}

pub(super) struct DeadRows {
    stored: Vec<Rc<RoaringTreemap>>,
    pub(super) pending: RoaringTreemap,
}

impl Scan {
    pub fn new(table: Table) -> Self {
        Self::from_extent_of(table, RowId(0))
    }

    /// Leaves out the extents whose rows all come before this one.
    pub(super) fn from_extent_of(table: Table, first_row: RowId) -> Self {
        Self { table, first_row, open: None, position: Position::BeforeFirst }
    }

    pub fn rewind(&mut self) {
        self.position = Position::BeforeFirst;
    }

    #[inline]
    pub fn next(
        &mut self,
        reader: &Reader,
        direction: Direction,
        filter: &mut dyn ScanFilter,
    ) -> Result<Option<Row>> {
        if let Position::In { part, at, .. } = &mut self.position
            && let Some(next) = direction.step(*at, part.kept.len())
        {
            *at = next;
            return Ok(Some(Row::of(&part.batch, part.kept[next] as usize)));
        }
        self.enter_next_part(reader, direction, filter)
    }

    fn enter_next_part(
        &mut self,
        reader: &Reader,
        direction: Direction,
        filter: &mut dyn ScanFilter,
    ) -> Result<Option<Row>> {
        let table = &self.table;
        let Some(rows) = table.manifest.rows() else { return Ok(None) };
        let open = match &mut self.open {
            Some(open) => open,
            none => none.insert(Open::new(reader, table, rows, self.first_row)?),
        };
        let (forward, pending) = (direction == Direction::Forward, open.extents.len());
        let edge_of = |batch: &RowBatch| batch.id(if forward { batch.rows() - 1 } else { 0 });
        // Pending rows come in pieces. `edge` is the row at which the last one ended.
        let (mut following, mut edge) = match (&self.position, direction) {
            (Position::In { number, part, .. }, _) if *number == pending => {
                (Some(pending), Some(edge_of(&part.batch)))
            }
            (Position::In { number, .. }, _) => (direction.step(*number, pending + 1), None),
            (Position::BeforeFirst, Direction::Forward) => (Some(0), None),
            (Position::AfterLast, Direction::Backward) => (Some(pending), None),
            (Position::BeforeFirst | Position::AfterLast, _) => return Ok(None),
        };
        loop {
            reader.check_interrupts();
            let claimed = if edge.is_none() { filter.claim() } else { None };
            let Some(number) = claimed.or(following).filter(|&number| number <= pending) else { break };
            let loaded = open.load(reader, (table, rows), (number, edge), forward, filter)?;
            edge = loaded.as_ref().filter(|_| number == pending).map(|part| edge_of(&part.batch));
            following = if edge.is_some() { Some(pending) } else { direction.step(number, pending + 1) };
            let Some(mut part) = loaded else { continue };
            filter.apply(&part.batch, &mut part.kept)?;
            let Some(last) = part.kept.len().checked_sub(1) else { continue };
            let at = if forward { 0 } else { last };
            let row = Row::of(&part.batch, part.kept[at] as usize);
            self.position = Position::In { number, part, at };
            return Ok(Some(row));
        }
        self.position = if forward { Position::AfterLast } else { Position::BeforeFirst };
        Ok(None)
    }
}

impl Direction {
    #[inline]
    fn step(self, at: usize, end: usize) -> Option<usize> {
        Some(if self == Self::Forward { at + 1 } else { at.checked_sub(1)? }).filter(|&at| at < end)
    }
}

/// Visits the entries among `keys` that the table's version sees, for as long as `visit` returns true.
fn visit_pending(
    reader: &Reader,
    table: &Table,
    keys: Range<EntryKey>,
    forward: bool,
    mut visit: impl FnMut(RowId, &[u8]) -> bool,
) -> Result<()> {
    let (txn, snapshot) = reader.begin(table.snapshot.number)?;
    let (entries, bounds) =
        (reader.lmdb.entries, (Bound::Included(&*keys.start), Bound::Excluded(&*keys.end)));
    let rising = forward.then(|| entries.range(&txn, &bounds)).transpose()?;
    let falling = (!forward).then(|| entries.rev_range(&txn, &bounds)).transpose()?;
    for entry in rising.into_iter().flatten().chain(falling.into_iter().flatten()) {
        let (id, version, rest) = lmdb::parse_pending(entry?)?;
        if version <= snapshot.version && !visit(id, rest) {
            break;
        }
    }
    Ok(())
}

impl DeadRows {
    pub(super) fn read(reader: &Reader, table: &Table, rows: &Rows) -> Result<Self> {
        let (prefix, mut pending) = (table.prefix(rows), RoaringTreemap::new());
        visit_pending(
            reader,
            table,
            prefix.dead_rows(RowId(0))..prefix.dead_rows(RowId(u64::MAX)),
            true,
            |id, _| {
                pending.insert(id.0);
                true
            },
        )?;
        Ok(Self { stored: reader.bitmaps(table, rows)?, pending })
    }

    pub(super) fn bitmaps(&self) -> impl Iterator<Item = &RoaringTreemap> {
        self.stored.iter().map(Rc::as_ref).chain([&self.pending])
    }

    /// Copies the live pending rows that come next after `edge`, or first, in this direction.
    fn pending_beyond(
        &self,
        reader: &Reader,
        table: &Table,
        rows: &Rows,
        edge: Option<RowId>,
        forward: bool,
    ) -> Result<Vec<(RowId, Bytes)>> {
        let ids = match edge {
            None => rows.next_row..RowId(u64::MAX),
            Some(edge) if forward => RowId(edge.0 + 1)..RowId(u64::MAX),
            Some(edge) => rows.next_row..edge,
        };
        let (prefix, mut live, mut bytes) = (table.prefix(rows), Vec::new(), 0);
        visit_pending(reader, table, prefix.row(ids.start)..prefix.row(ids.end), forward, |id, row| {
            if !self.pending.contains(id.0) {
                live.push((id, Bytes::copy_from_slice(row)));
                bytes += size_of::<(RowId, Bytes)>() + row.len();
            }
            bytes < MAX_COPIED_BYTES
        })?;
        if !forward {
            live.reverse();
        }
        Ok(live)
    }

    fn live_positions(&self, batch: &RowBatch) -> Vec<u32> {
        const DEAD: u32 = u32::MAX;
        let mut positions = Vec::from_iter(0..batch.rows() as u32);
        let Some(last) = batch.rows().checked_sub(1) else { return positions };
        let (ids, mut has_dead) = (batch.id(0).0..=batch.id(last).0, false);
        for bitmap in self.bitmaps() {
            let mut dead_rows = bitmap.iter();
            dead_rows.advance_to(*ids.start());
            for id in dead_rows.take_while(|id| ids.contains(id)) {
                if let Ok(Some(at)) = batch.position(RowId(id)) {
                    (positions[at], has_dead) = (DEAD, true);
                }
            }
        }
        if has_dead {
            positions.retain(|&at| at != DEAD);
        }
        positions
    }
}
