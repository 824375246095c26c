//! Overwrites a function pointer in the server's own program.

use std::{io, ops::Range};

/// Stores `value` at `place` and returns the old value, even if the page is read-only.
///
/// The page is made read-only again only if it lies wholly within `read_only`. Any other page may hold variables.
///
/// # Safety
/// `place` is aligned, holds a `T`, and is in the program's data. No other thread runs.
pub(crate) unsafe fn overwrite<T>(place: *mut T, value: T, read_only: Range<usize>) -> T {
    // SAFETY: it only reads a constant of the system.
    let size = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    let page = place.map_addr(|address| address / size * size);
    let protect = |rights| {
        // SAFETY: the page is mapped data, and loses the right to write only if it holds no variable.
        let outcome = unsafe { libc::mprotect(page.cast(), size, rights) };
        assert!(outcome == 0, "{}", io::Error::last_os_error());
    };
    protect(libc::PROT_READ | libc::PROT_WRITE);
    // SAFETY: the caller vouches for the place, and its page is writable now.
    let before = unsafe { place.replace(value) };
    if read_only.start <= page.addr() && page.addr() + size <= read_only.end {
        protect(libc::PROT_READ);
    }
    before
}
