//! Reads all of a table's rows at one version: each extent of each segment, and then the pending rows.

use std::{ops::Bound, rc::Rc};

use bytes::Bytes;
use roaring::RoaringTreemap;
use tailrace_model::RowId;

use super::{
    Reader, Row, Table,
    keyed::{self, EntryKey},
};
use crate::{Extent, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Backward,
}

/// A scan goes through parts. Processes that share a scan each take different ones.
pub struct Scan {
    table: Table,
    /// The segment and extent of each part but the last, which is the pending rows.
    extents: Vec<(usize, usize)>,
    retired: Option<Retired>,
    position: Position,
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

enum Part {
    /// With the positions of its live rows.
    Stored(Rc<Extent>, Vec<u32>),
    Pending(Vec<(RowId, Bytes)>),
}

struct Retired {
    stored: Vec<Rc<RoaringTreemap>>,
    pending: RoaringTreemap,
}

impl Scan {
    pub fn new(table: Table) -> Self {
        let segments = table.root.rows().into_iter().flat_map(|rows| &rows.segments).enumerate();
        let extents =
            segments.flat_map(|(at, segment)| (0..segment.extents.len()).map(move |extent| (at, extent)));
        Self { extents: extents.collect(), table, retired: None, position: Position::BeforeFirst }
    }

    pub fn rewind(&mut self) {
        self.position = Position::BeforeFirst;
    }

    /// `claim` hands out part numbers, from zero, if the scan is shared. A shared scan only goes forward.
    pub fn next(
        &mut self,
        reader: &Reader,
        direction: Direction,
        claim: Option<&dyn Fn() -> usize>,
    ) -> Result<Option<Row>> {
        let forward = direction == Direction::Forward;
        let step = |at: usize, end: usize| {
            Some(if forward { at + 1 } else { at.checked_sub(1)? }).filter(|&at| at < end)
        };
        let parts = self.extents.len() + 1;
        let mut following = match (&mut self.position, direction) {
            (Position::In { number, part, at }, _) => {
                if let Some(next) = step(*at, part.len()) {
                    *at = next;
                    return Ok(Some(part.row(next)));
                }
                step(*number, parts)
            }
            (Position::BeforeFirst, Direction::Forward) => Some(0),
            (Position::AfterLast, Direction::Backward) => Some(parts - 1),
            (Position::BeforeFirst | Position::AfterLast, _) => return Ok(None),
        };
        while let Some(number) =
            claim.map_or(following, |claim| Some(claim()).filter(|&number| number < parts))
        {
            let part = self.load(reader, number)?;
            if let Some(last) = part.len().checked_sub(1) {
                let at = if forward { 0 } else { last };
                let row = part.row(at);
                self.position = Position::In { number, part, at };
                return Ok(Some(row));
            }
            following = step(number, parts);
        }
        self.position = if forward { Position::AfterLast } else { Position::BeforeFirst };
        Ok(None)
    }

    fn load(&mut self, reader: &Reader, number: usize) -> Result<Part> {
        let table = &self.table;
        let Some(rows) = table.root.rows() else { return Ok(Part::Pending(Vec::new())) };
        let lane = table.lane(rows);
        let retired = match &mut self.retired {
            Some(retired) => retired,
            none => {
                let stored = rows.retired.iter().map(|&file| reader.bitmap(file)).collect::<Result<_>>()?;
                let mut pending = RoaringTreemap::new();
                visit_pending(
                    reader,
                    table,
                    |id| lane.retired(id),
                    RowId(0),
                    |id, _| _ = pending.insert(id.0),
                )?;
                none.insert(Retired { stored, pending })
            }
        };
        if let Some(&(segment, extent)) = self.extents.get(number) {
            let extent = reader.extent(&rows.segments[segment], extent)?;
            let live = retired.live_positions(&extent);
            return Ok(Part::Stored(extent, live));
        }
        let mut live = Vec::new();
        visit_pending(
            reader,
            table,
            |id| lane.row(id),
            rows.next_row,
            |id, row| {
                if !retired.pending.contains(id.0) {
                    live.push((id, Bytes::copy_from_slice(row)));
                }
            },
        )?;
        Ok(Part::Pending(live))
    }
}

/// Visits a lane's entries of one kind that the table's version sees, from a row id on.
fn visit_pending(
    reader: &Reader,
    table: &Table,
    key: impl Fn(RowId) -> EntryKey,
    from: RowId,
    mut visit: impl FnMut(RowId, &[u8]),
) -> Result<()> {
    let (txn, version) = reader.begin(table.version.number)?;
    let (first, last) = (key(from), key(RowId(u64::MAX)));
    for entry in
        reader.keyed.entries.range(&txn, &(Bound::Included(&first[..]), Bound::Included(&last[..])))?
    {
        let (id, xid, rest) = keyed::parse_pending(entry?)?;
        if xid <= version.xid {
            visit(id, rest);
        }
    }
    Ok(())
}

impl Retired {
    fn live_positions(&self, extent: &Extent) -> Vec<u32> {
        let Some(last) = extent.rows().checked_sub(1) else { return Vec::new() };
        let ids = extent.id(0).0..=extent.id(last).0;
        let mut dead = vec![false; extent.rows()];
        for bitmap in self.stored.iter().map(Rc::as_ref).chain([&self.pending]) {
            let mut retired = bitmap.iter();
            retired.advance_to(*ids.start());
            for id in retired.take_while(|id| ids.contains(id)) {
                if let Ok(at) = extent.position(RowId(id)) {
                    dead[at] = true;
                }
            }
        }
        (0..extent.rows() as u32).filter(|&at| !dead[at as usize]).collect()
    }
}

impl Part {
    fn len(&self) -> usize {
        match self {
            Self::Stored(_, live) => live.len(),
            Self::Pending(rows) => rows.len(),
        }
    }

    fn row(&self, at: usize) -> Row {
        match self {
            Self::Stored(extent, live) => Row::Stored(extent.clone(), live[at] as usize),
            Self::Pending(rows) => Row::Pending(rows[at].0, rows[at].1.clone()),
        }
    }
}
