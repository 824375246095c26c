//! The oracle for the write cache's count: what the allocator really hands out.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
};

use crate::write_cache::space::heap;

thread_local! {
    static ALLOCATED: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: it passes each call on unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.set(ALLOCATED.get() + heap(layout.size()) as isize);
        // SAFETY: the arguments go on unchanged.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        ALLOCATED.set(ALLOCATED.get() - heap(layout.size()) as isize);
        // SAFETY: the arguments go on unchanged.
        unsafe { System.dealloc(block, layout) }
    }
}

/// Adds to `total` what `work` leaves allocated.
pub(super) fn tally<T>(total: &mut isize, work: impl FnOnce() -> T) -> T {
    let before = ALLOCATED.get();
    let outcome = work();
    *total += ALLOCATED.get() - before;
    outcome
}
