//! Memory that the program has mapped in one piece, and that the pager has left to the kernel in
//! several. `mremap` takes only one.

use std::ffi::c_int;

use libc::{MAP_ANONYMOUS, MAP_NORESERVE, MAP_PRIVATE, PROT_READ, PROT_WRITE};
use pagewell::internal::{Books, Errno, Memory, is_zero, system_page_bytes};

use crate::kernel::kernel;

/// For each piece of `memory`, whether a fork wipes it. None unless they are all private,
/// anonymous, readable and writable.
fn wiped_pieces(memory: Memory) -> Option<Vec<bool>> {
    let (maps, mut reached) = (std::fs::read("/proc/thread-self/smaps").ok()?, memory.address);
    let (mut pieces, mut is_piece) = (Vec::new(), false);
    for line in String::from_utf8_lossy(&maps).lines() {
        let (first, rest) = line.split_once(' ')?;
        if first == "VmFlags:" && is_piece {
            pieces.push(rest.split(' ').any(|flag| flag == "wf"));
        } else if let Some((start, end)) = first.split_once('-') {
            let [start, end] = [start, end].map(|address| usize::from_str_radix(address, 16).ok());
            is_piece = reached < memory.end()
                && (start?..end?).contains(&reached)
                && rest.starts_with("rw-p 00000000 00:00 0 ");
            reached = if is_piece { end? } else { reached };
        }
    }
    (reached >= memory.end()).then_some(pieces)
}

/// Whether a fork wipes `memory`, if it is several mappings that would be one without the pager.
fn is_wiped(memory: Memory) -> Option<bool> {
    let _books = Books::enter();
    let pieces = wiped_pieces(memory).filter(|pieces| pieces.len() > 1)?;
    pieces.iter().all(|&piece| piece == pieces[0]).then_some(pieces[0])
}

/// Makes `memory` one mapping with the same contents, if it can be.
///
/// # Safety
///
/// It is the kernel's, and nothing uses it meanwhile.
pub unsafe fn rejoin(memory: Memory) {
    let Some(is_wiped) = is_wiped(memory) else { return };
    let Memory { address, bytes } = memory;
    let (access, flags) = (PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE);
    // SAFETY: the copy is new memory, and has the contents when it takes their place.
    unsafe {
        let advise =
            |address, advice: c_int| kernel(libc::SYS_madvise, [address, bytes, advice as _]);
        // Guard pages cannot be read.
        if advise(address, libc::MADV_POPULATE_READ) == Err(Errno::FAULT) {
            return;
        }
        let Ok(copy) = kernel(libc::SYS_mmap, [0, bytes, access as _, flags as _, usize::MAX])
        else {
            return;
        };
        let pages = std::slice::from_raw_parts(memory.pointer(), bytes).chunks(system_page_bytes());
        for page in pages.filter(|page| !is_zero(page)) {
            let target = (copy + page.as_ptr() as usize - address) as *mut u8;
            target.copy_from_nonoverlapping(page.as_ptr(), page.len());
        }
        if is_wiped {
            let _ = advise(copy, libc::MADV_WIPEONFORK);
        }
        let moving = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
        if kernel(libc::SYS_mremap, [copy, bytes, bytes, moving as _, address]).is_err() {
            let _ = kernel(libc::SYS_munmap, [copy, bytes]);
        }
    }
}
