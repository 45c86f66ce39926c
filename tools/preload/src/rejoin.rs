//! Memory that the program has mapped in one piece, and that the pager has left to the kernel in
//! several. `mremap` takes only one.

use libc::{MAP_ANONYMOUS, MAP_NORESERVE, MAP_PRIVATE, PROT_READ, PROT_WRITE};
use pagewell::internal::{Books, Memory, system_page_bytes};

use crate::kernel::kernel;

/// Whether `memory` is several mappings that are all private, anonymous, readable and writable.
fn is_in_pieces(memory: Memory) -> Option<bool> {
    let _books = Books::enter();
    let (maps, mut reached) = (std::fs::read("/proc/thread-self/maps").ok()?, memory.address);
    let mut pieces = 0;
    for line in String::from_utf8_lossy(&maps).lines() {
        let (range, rest) = line.split_once(' ')?;
        let (start, end) = range.split_once('-')?;
        let [start, end] = [start, end].map(|address| usize::from_str_radix(address, 16).ok());
        if reached < memory.end()
            && (start?..end?).contains(&reached)
            && rest.starts_with("rw-p 00000000 00:00 0 ")
        {
            (reached, pieces) = (end?, pieces + 1);
        }
    }
    Some(reached >= memory.end() && pieces > 1)
}

/// Makes `memory` one mapping with the same contents, if it can be.
///
/// # Safety
///
/// It is the kernel's, and nothing uses it meanwhile.
pub unsafe fn rejoin(memory: Memory) {
    if is_in_pieces(memory) != Some(true) {
        return;
    }
    let Memory { address, bytes } = memory;
    let (access, flags) = (PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE);
    // SAFETY: the copy is new memory, and has the contents when it takes their place.
    unsafe {
        let Ok(copy) = kernel(libc::SYS_mmap, [0, bytes, access as _, flags as _, usize::MAX])
        else {
            return;
        };
        let pages = std::slice::from_raw_parts(memory.pointer(), bytes).chunks(system_page_bytes());
        for page in pages.filter(|page| page.iter().any(|&byte| byte != 0)) {
            let target = (copy + page.as_ptr() as usize - address) as *mut u8;
            target.copy_from_nonoverlapping(page.as_ptr(), page.len());
        }
        let moving = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
        if kernel(libc::SYS_mremap, [copy, bytes, bytes, moving as _, address]).is_err() {
            let _ = kernel(libc::SYS_munmap, [copy, bytes]);
        }
    }
}
