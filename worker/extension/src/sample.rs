//! TABLESAMPLE. Sampling methods choose blocks and rows in them, so a scan's rows are dealt into blocks.

use pgrx::{
    PgSqlErrorCode,
    pg_sys::{self, ffi::pg_guard_ffi_boundary},
};
use tailrace_shared::{Direction, Everything, Row, Scan};

use crate::{
    error::{OrRaise, raise},
    shared::{check_interrupts, reader},
};

const BLOCK_ROWS: usize = 128;

pub(crate) struct Sample {
    blocks: u32,
    /// The block that the scan would give next. `rows` is the one before it.
    next: u32,
    rows: Vec<Row>,
}

fn rows(scan: &mut Scan) -> impl Iterator<Item = Row> {
    std::iter::from_fn(|| {
        check_interrupts();
        scan.next(reader(), Direction::Forward, &mut Everything(None)).or_raise()
    })
}

impl Sample {
    pub(crate) fn new(scan: &mut Scan) -> Self {
        let blocks = rows(scan).count().div_ceil(BLOCK_ROWS) as u32;
        scan.rewind();
        Self { blocks, next: 0, rows: Vec::new() }
    }

    /// Reads the next block that the sampling method chooses. False once it wants no more.
    pub(crate) unsafe fn next_block(&mut self, scan: &mut Scan, state: *mut pg_sys::SampleScanState) -> bool {
        // SAFETY: the sample scan is running.
        if !unsafe { (*state).repeatable }.is_null() {
            let cause =
                "cannot execute TABLESAMPLE with REPEATABLE: rows on a Tailrace node lie in other blocks";
            raise(PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, cause, "Run it on the primary.");
        }
        // SAFETY: a running sample scan has its method.
        let block = match unsafe { (*(*state).tsmroutine).NextSampleBlock } {
            // SAFETY: this is how PostgreSQL's own tables call the method.
            Some(choose) if self.blocks > 0 => unsafe {
                pg_guard_ffi_boundary(|| choose(state, self.blocks))
            },
            _ => self.next,
        };
        if block >= self.blocks {
            return false;
        }
        if block < self.next {
            scan.rewind();
            self.next = 0;
        }
        self.rows = rows(scan).skip((block - self.next) as usize * BLOCK_ROWS).take(BLOCK_ROWS).collect();
        self.next = block + 1;
        true
    }

    pub(crate) unsafe fn next_row(&self, state: *mut pg_sys::SampleScanState) -> Option<&Row> {
        // SAFETY: a running sample scan has its method.
        let choose = unsafe { (*(*state).tsmroutine).NextSampleTuple }?;
        // SAFETY: this is how PostgreSQL's own tables call the method.
        let offset =
            unsafe { pg_guard_ffi_boundary(|| choose(state, self.next - 1, self.rows.len() as u16)) };
        self.rows.get(usize::from(offset).checked_sub(1)?)
    }
}
