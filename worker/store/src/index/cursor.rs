//! Walks through one sorted run's entries in a range of keys, in either direction.

use std::{ops::Range, rc::Rc};

use tailrace_model::{
    FileId, RowId,
    key::{Key, KeyRange},
};

use super::{ENVELOPE, KeyBlock, SortedRun, leaf_bytes};
use crate::StoreError;

/// Where a cursor gets blocks, which have been checked.
pub trait Blocks {
    type Error: From<StoreError>;

    /// Opens a file that is one block.
    fn block(&self, file: FileId) -> Result<Rc<KeyBlock>, Self::Error>;

    /// Opens the leaf at these bytes of a part.
    fn leaf(&self, file: FileId, bytes: Range<u64>) -> Result<Rc<KeyBlock>, Self::Error>;
}

/// A place between two of a run's entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    part: usize,
    leaf: usize,
    entry: usize,
}

/// All calls on a cursor must name the same run, and the range of its last seek.
pub struct Cursor {
    part: usize,
    /// `None` in a run of one block.
    fences: Option<Rc<KeyBlock>>,
    leaf: usize,
    keys: Rc<KeyBlock>,
    /// The leaf's entries that are in the range and have not been passed.
    unread: Range<usize>,
    forward: bool,
}

impl Cursor {
    /// Opens a cursor at the start of a range, or at its end if it goes backward.
    pub fn open<B: Blocks>(
        blocks: &B,
        run: &SortedRun,
        range: &KeyRange,
        forward: bool,
    ) -> Result<Self, B::Error> {
        if run.parts == 0 {
            let keys = blocks.block(run.file)?;
            return Ok(Self { part: 0, fences: None, leaf: 0, unread: keys.positions(range), keys, forward });
        }
        let bound = if forward { &range.start } else { &range.end };
        let part = match run.parts as usize {
            1 => 0,
            parts => blocks.block(run.file_of(parts))?.first_not_below(bound),
        };
        let fences = blocks.block(run.file_of(part))?;
        let leaf = fences.first_not_below(bound);
        Self::in_leaf(blocks, run, (part, fences, leaf), range, forward)
    }

    fn in_leaf<B: Blocks>(
        blocks: &B,
        run: &SortedRun,
        (part, fences, leaf): (usize, Rc<KeyBlock>, usize),
        range: &KeyRange,
        forward: bool,
    ) -> Result<Self, B::Error> {
        if leaf >= fences.count() {
            return Err(ENVELOPE.damaged().into());
        }
        let keys = blocks.leaf(run.file_of(part), leaf_bytes(&fences, leaf))?;
        Ok(Self { part, fences: Some(fences), leaf, unread: keys.positions(range), keys, forward })
    }

    /// Moves to another range. Keys often come in order, so it looks in its own leaf first.
    #[inline]
    pub fn seek<B: Blocks>(
        &mut self,
        blocks: &B,
        run: &SortedRun,
        range: &KeyRange,
        forward: bool,
    ) -> Result<(), B::Error> {
        (self.unread, self.forward) = (self.keys.positions(range), forward);
        if self.fences.is_some() && !(1..self.keys.count()).contains(&self.position().entry) {
            *self = Self::open(blocks, run, range, forward)?;
        }
        Ok(())
    }

    /// Returns the row of the next entry in the range, without passing it.
    #[inline]
    pub fn peek<B: Blocks>(
        &mut self,
        blocks: &B,
        run: &SortedRun,
        range: &KeyRange,
    ) -> Result<Option<RowId>, B::Error> {
        while self.unread.is_empty() {
            if !self.enter_next_leaf(blocks, run, range)? {
                return Ok(None);
            }
        }
        Ok(Some(self.keys.row(self.next_entry())))
    }

    fn enter_next_leaf<B: Blocks>(
        &mut self,
        blocks: &B,
        run: &SortedRun,
        range: &KeyRange,
    ) -> Result<bool, B::Error> {
        let may_go_on =
            if self.forward { self.unread.end == self.keys.count() } else { self.unread.start == 0 };
        let Some(fences) = self.fences.as_ref().filter(|_| may_go_on) else { return Ok(false) };
        let step = |at: usize, count| {
            if self.forward { Some(at + 1).filter(|&it| it < count) } else { at.checked_sub(1) }
        };
        let next = if let Some(leaf) = step(self.leaf, fences.count()) {
            (self.part, fences.clone(), leaf)
        } else if let Some(part) = step(self.part, run.parts as usize) {
            let fences = blocks.block(run.file_of(part))?;
            let leaf = if self.forward { 0 } else { fences.count().saturating_sub(1) };
            (part, fences, leaf)
        } else {
            return Ok(false);
        };
        *self = Self::in_leaf(blocks, run, next, range, self.forward)?;
        Ok(true)
    }

    #[inline]
    fn next_entry(&self) -> usize {
        if self.forward { self.unread.start } else { self.unread.end - 1 }
    }

    /// Returns the key of the entry that [`Self::peek`] has found.
    #[inline]
    pub fn key(&self) -> Key {
        self.keys.key(self.next_entry())
    }

    /// Passes the entry that [`Self::peek`] has found.
    #[inline]
    pub fn pass(&mut self) {
        let _ = if self.forward { self.unread.next() } else { self.unread.next_back() };
    }

    /// Passes those of this leaf's entries whose rows are below `from`. The range must have one key, and the cursor go
    /// forward.
    pub fn pass_rows_below(&mut self, from: RowId) {
        self.unread.start = self.keys.first_row_from(self.unread.clone(), from);
    }

    #[inline]
    pub fn position(&self) -> Position {
        let entry = if self.forward { self.unread.start } else { self.unread.end };
        Position { part: self.part, leaf: self.leaf, entry }
    }

    /// Passes all entries up to a position that a cursor has had in this run, and that lies ahead.
    pub fn leap<B: Blocks>(
        &mut self,
        blocks: &B,
        run: &SortedRun,
        range: &KeyRange,
        to: Position,
    ) -> Result<(), B::Error> {
        if (to.part, to.leaf) != (self.part, self.leaf) {
            let fences = blocks.block(run.file_of(to.part))?;
            *self = Self::in_leaf(blocks, run, (to.part, fences, to.leaf), range, self.forward)?;
        }
        let entry = to.entry.clamp(self.unread.start, self.unread.end);
        self.unread = if self.forward { entry..self.unread.end } else { self.unread.start..entry };
        Ok(())
    }
}
