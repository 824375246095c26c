//! The functions that the server's program takes from shared libraries, and a way to put our code in one's place.
//!
//! The program calls each through a slot that the dynamic linker fills. Its relocations say which slot is whose.

use std::{
    ffi::{CStr, c_char, c_int, c_void},
    ptr, slice,
};

use crate::patch;

const DT_PLTRELSZ: i64 = 2;
const DT_STRTAB: i64 = 5;
const DT_SYMTAB: i64 = 6;
const DT_RELA: i64 = 7;
const DT_RELASZ: i64 = 8;
const DT_JMPREL: i64 = 23;

/// `Elf64_Dyn`
#[repr(C)]
struct Entry {
    tag: i64,
    value: usize,
}

/// `Elf64_Rela`
#[repr(C)]
struct Relocation {
    offset: usize,
    info: u64,
    addend: i64,
}

/// Returns the address of the library's function, if the program uses it. `name` lacks the version that ICU appends.
///
/// # Safety
/// `code` can be called as that function is, and no other thread runs.
pub(crate) unsafe fn replace(name: &str, code: usize) -> Option<usize> {
    let is_meant = |symbol: &CStr| {
        let rest = symbol.to_bytes().strip_prefix(name.as_bytes());
        matches!(rest, Some([] | [b'_', b'0'..=b'9', ..]))
    };
    let mut original = None;
    for (symbol, slot) in slots().into_iter().filter(|(symbol, _)| is_meant(symbol)) {
        // A slot that is bound lazily does not hold the function yet.
        // SAFETY: the name is a C string.
        original = Some(unsafe { libc::dlsym(libc::RTLD_DEFAULT, symbol.as_ptr()) }.addr());
        // The page stays writable, since it may hold other such slots, or variables.
        // SAFETY: a slot holds an address, and the caller is the only thread.
        unsafe { patch::overwrite(slot, code, 0..0) };
    }
    original
}

fn slots() -> Vec<(&'static CStr, *mut usize)> {
    let Some((base, dynamic)) = dynamic_section() else { return Vec::new() };
    // SAFETY: the section ends in a zero tag, and names tables that stay mapped for the life of the process.
    unsafe {
        let entries = || (0..).map(|at| &*dynamic.add(at)).take_while(|entry| entry.tag != 0);
        let value = |tag| entries().find(|entry| entry.tag == tag).map(|entry| entry.value);
        // Some dynamic linkers have added the base already.
        let address = |tag| value(tag).map(|value| if value < base { base + value } else { value });
        let Some((symbols, names)) = address(DT_SYMTAB).zip(address(DT_STRTAB)) else { return Vec::new() };
        let tables =
            [(DT_JMPREL, DT_PLTRELSZ), (DT_RELA, DT_RELASZ)].into_iter().filter_map(|(start, size)| {
                Some(slice::from_raw_parts(
                    address(start)? as *const Relocation,
                    value(size)? / size_of::<Relocation>(),
                ))
            });
        let slot = |relocation: &Relocation| {
            let symbol = &*(symbols as *const libc::Elf64_Sym).add((relocation.info >> 32) as usize);
            let name = CStr::from_ptr((names + symbol.st_name as usize) as *const c_char);
            (name, (base + relocation.offset) as *mut usize)
        };
        tables.flatten().map(slot).collect()
    }
}

/// Where the program was loaded, and its dynamic section.
fn dynamic_section() -> Option<(usize, *const Entry)> {
    unsafe extern "C" fn first(object: *mut libc::dl_phdr_info, _size: usize, found: *mut c_void) -> c_int {
        // SAFETY: an object has that many headers, and `found` is the variable below.
        unsafe {
            let base = (*object).dlpi_addr as usize;
            let headers = slice::from_raw_parts((*object).dlpi_phdr, (*object).dlpi_phnum.into());
            let dynamic = headers.iter().find(|header| header.p_type == libc::PT_DYNAMIC);
            ptr::write(found.cast(), dynamic.map(|it| (base, (base + it.p_vaddr as usize) as *const Entry)));
        }
        // The program comes first.
        1
    }
    let mut found: Option<(usize, *const Entry)> = None;
    // SAFETY: the variable outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(first), (&raw mut found).cast()) };
    found
}
