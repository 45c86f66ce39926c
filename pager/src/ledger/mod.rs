//! What the processes of a tree hold and have done, in memory that they share.
//!
//! Each process has a slot, which its keeper owns as a robust futex. The kernel marks that when the
//! process dies or calls exec, so its share is free at once, and nobody has to clean up.
#![allow(unsafe_code)]

mod file;

use std::ffi::{CString, OsString};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};

use rustix::mm::{self, MapFlags, ProtFlags};

use crate::stats::Stats;
use crate::sys::environment::variable;
use crate::sys::memory::Memory;
use crate::sys::pagemap::Resident;

/// The variable that tells a process where its tree's ledger is.
pub const LEDGER_VARIABLE: &str = "PAGEWELL_LEDGER";
/// Starts that variable's value if someone will read the statistics.
const WATCHED: &str = "watched:";
/// Comes next if the faults are recorded.
const RECORDED: &str = "recorded:";
/// A process beyond this many at once gets what the others leave, and they do not see it.
const MOST_PROCESSES: usize = 4096;
/// The bits of a robust futex that hold its owner.
const THREAD_BITS: u32 = 0x3fff_ffff;

/// Tells a lodger's token from that of its process. No process id has this bit.
const LODGER_BIT: u64 = 1 << 31;

type RobustHead = [usize; 3];

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    Faults,
    Misses,
    ReadBytes,
    WrittenBytes,
    DecompressedBytes,
    /// What a fork had shared, and a pager has copied or dropped.
    UnsharedBytes,
}

/// A change here needs a new [`file::VERSION`].
#[repr(C)]
struct Books {
    counters: [AtomicU64; 6],
    peak_resident_bytes: AtomicU64,
    used_slots: AtomicUsize,
    has_warned: AtomicBool,
    slots: [Slot; MOST_PROCESSES],
}

#[repr(C)]
struct Slot {
    owner: AtomicU32,
    is_hungry: AtomicBool,
    /// A program that links Pagewell can be run under it too. Each of its pagers sees the whole
    /// process, so only the later one speaks for it.
    is_superseded: AtomicBool,
    process: AtomicU64,
    resident_bytes: AtomicUsize,
    fixed_bytes: AtomicUsize,
    /// For a lodger, the part of its bytes that is shared memory.
    shared_bytes: AtomicUsize,
    /// One more than [`Holding::surveyed_bytes`], or zero.
    surveyed_bytes: AtomicU64,
}

/// What one process tells the others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Holding {
    pub resident_bytes: usize,
    /// The part of that which it cannot give up.
    pub fixed_bytes: usize,
    /// It is paging, so it could use more.
    pub is_hungry: bool,
    /// If it discounts shared pages: what the tree had unshared when it last looked at them.
    pub surveyed_bytes: Option<u64>,
}

/// The sum of some processes' holdings.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Holdings {
    pub processes: usize,
    pub resident_bytes: usize,
    pub fixed_bytes: usize,
    pub hungry_processes: usize,
    pub hungry_bytes: usize,
    /// The least of them.
    pub surveyed_bytes: Option<u64>,
}

impl Holdings {
    pub fn with(mut self, one: Holding) -> Self {
        self.processes += 1;
        self.resident_bytes += one.resident_bytes;
        self.fixed_bytes += one.fixed_bytes;
        self.hungry_processes += usize::from(one.is_hungry);
        self.hungry_bytes += if one.is_hungry { one.resident_bytes } else { 0 };
        self.surveyed_bytes = self.surveyed_bytes.into_iter().chain(one.surveyed_bytes).min();
        self
    }
}

impl Books {
    fn live_slots(&self) -> impl Iterator<Item = &Slot> {
        self.slots.iter().take(self.used_slots.load(Relaxed)).filter(|slot| {
            slot.owner.load(Relaxed) & THREAD_BITS != 0 && !slot.is_superseded.load(Relaxed)
        })
    }

    fn sum(&self, is_counted: impl Fn(&Slot) -> bool) -> Holdings {
        let read = |slot: &Slot| Holding {
            resident_bytes: slot.resident_bytes.load(Relaxed),
            fixed_bytes: slot.fixed_bytes.load(Relaxed),
            is_hungry: slot.is_hungry.load(Relaxed),
            surveyed_bytes: slot.surveyed_bytes.load(Relaxed).checked_sub(1),
        };
        self.live_slots()
            .filter(|slot| is_counted(slot))
            .map(read)
            .fold(Holdings::default(), Holdings::with)
    }
}

/// Names the ledger of a process tree, which the first process that needs it makes.
#[derive(Clone, Debug)]
pub struct Tree {
    name: String,
    /// Someone will read the statistics, so every process should be in them.
    pub is_watched: bool,
    /// A profiler reads its journal.
    pub is_recorded: bool,
}

impl Tree {
    /// A tree that has no processes yet.
    pub fn new(is_watched: bool) -> io::Result<Self> {
        Ok(Self { name: file::new_name()?, is_watched, is_recorded: false })
    }

    /// The tree that [`LEDGER_VARIABLE`] names, if any.
    pub fn inherited() -> Option<Self> {
        let value = variable(LEDGER_VARIABLE)?.into_string().ok()?;
        let name = value.trim_start_matches(WATCHED).trim_start_matches(RECORDED);
        let (is_watched, is_recorded) = (value.starts_with(WATCHED), value.contains(RECORDED));
        file::is_name(name).then(|| Self { name: name.to_owned(), is_watched, is_recorded })
    }

    /// Maps a file that its processes share for good.
    pub(crate) fn map_file(&self, ending: &str, bytes: usize) -> io::Result<*mut std::ffi::c_void> {
        file::map(&file::path_of(&self.name, ending), &self.name, bytes)
    }

    pub(crate) fn remove_file(&self, ending: &str) {
        let _ = std::fs::remove_file(file::path_of(&self.name, ending));
    }

    /// The process that began it.
    pub fn root(&self) -> Option<u32> {
        file::creator_of(&self.name)
    }

    /// A path for an empty file, which says that the tree has been warned of memory outside its books.
    /// A later tree of the user's removes that.
    pub fn warning_mark(&self) -> CString {
        CString::new(file::path_of(&self.name, file::MARK_ENDING).into_os_string().into_vec())
            .expect("a name has no zero")
    }

    /// The value of [`LEDGER_VARIABLE`] that names it.
    pub fn spell(&self) -> OsString {
        let mark = |is_set, mark| if is_set { mark } else { "" };
        [mark(self.is_watched, WATCHED), mark(self.is_recorded, RECORDED), &self.name]
            .concat()
            .into()
    }
}

/// A view of a tree's books.
#[derive(Clone)]
pub struct Ledger {
    books: &'static Books,
    path: Option<PathBuf>,
}

impl Ledger {
    /// The ledger of the processes of `tree` that have this budget.
    pub fn join(tree: &Tree, budget_bytes: u64) -> io::Result<Self> {
        let path = file::path_of(&tree.name, budget_bytes);
        // SAFETY: the mapping is as large as the books, any bits are valid, and it stays mapped.
        let books = unsafe { &*file::map(&path, &tree.name, size_of::<Books>())?.cast() };
        Ok(Self { books, path: Some(path) })
    }

    /// A ledger for this process and those that it forks.
    pub fn private() -> io::Result<Self> {
        // SAFETY: as above.
        let books = unsafe { &*map_anonymous(std::ptr::null_mut(), MapFlags::SHARED)?.cast() };
        Ok(Self { books, path: None })
    }

    /// Gives up this process's part, and removes the file if no other uses it. For a process that
    /// is about to end: what it records afterwards is lost.
    pub fn leave(&self) {
        if let Some(path) = &self.path {
            let books = std::ptr::from_ref(self.books).cast_mut().cast();
            // SAFETY: the books are all atomics, so they may turn into zeros at any time.
            if unsafe { map_anonymous(books, MapFlags::PRIVATE | MapFlags::FIXED) }.is_ok() {
                file::remove_if_unused(path);
            }
        }
    }

    /// Frees the slot of the thread `keeper` and those of this process's lodgers, as their ends would.
    pub(crate) fn close_account(&self, keeper: u32) {
        for slot in self.books.slots.iter().take(self.books.used_slots.load(Relaxed)) {
            if slot.process.load(Relaxed) == process_token() {
                let _ = slot.owner.compare_exchange(keeper, 0, Relaxed, Relaxed);
            } else if slot.process.load(Relaxed) == process_token() | LODGER_BIT {
                slot.owner.store(0, Relaxed);
            }
        }
    }

    /// The counters now.
    pub fn stats(&self, backend: &'static str, budget_bytes: u64) -> Stats {
        let [faults, misses, read_bytes, written_bytes, decompressed_bytes, _] =
            self.books.counters.each_ref().map(|count| count.load(Relaxed));
        let resident_bytes = self.books.sum(|_| true).resident_bytes as u64;
        let peak_resident_bytes = self.books.peak_resident_bytes.load(Relaxed).max(resident_bytes);
        Stats {
            backend,
            budget_bytes,
            resident_bytes,
            peak_resident_bytes,
            // The file backend estimates the two apart.
            faults: faults.max(misses),
            misses,
            read_bytes,
            written_bytes,
            decompressed_bytes,
        }
    }

    /// Takes a slot, which lasts as long as this thread.
    pub(crate) fn open_account(&self) -> Account {
        self.open_account_of(process_token(), Box::leak(Box::new([0; 3])))
    }

    /// The same for a pool that lives beside this process's heap.
    pub(crate) fn open_lodger_account(&self) -> io::Result<Account> {
        // This thread allocates from the paged heap, which the kernel may not be able to read at its end.
        let page = Memory::map_exactly(size_of::<RobustHead>())?;
        // SAFETY: the mapping is new, and is never unmapped.
        Ok(self
            .open_account_of(process_token() | LODGER_BIT, unsafe { &mut *page.pointer().cast() }))
    }

    fn open_account_of(&self, process: u64, head: &'static mut RobustHead) -> Account {
        let thread = rustix::thread::gettid().as_raw_nonzero().get() as u32;
        let take = |(_, slot): &(usize, &Slot)| {
            let owner = slot.owner.load(Relaxed);
            owner & THREAD_BITS == 0 && release_at_exit(&slot.owner, head) && {
                slot.write(Holding::default());
                slot.shared_bytes.store(0, Relaxed);
                slot.owner.compare_exchange(owner, thread, Relaxed, Relaxed).is_ok()
            }
        };
        let taken = self.books.slots.iter().enumerate().find(take);
        if let Some((index, own)) = taken {
            let used = self.books.used_slots.fetch_max(index + 1, Relaxed);
            let earlier = self.books.slots[..used]
                .iter()
                .filter(|slot| slot.process.load(Relaxed) == process && process & LODGER_BIT == 0);
            earlier.for_each(|slot| slot.is_superseded.store(true, Relaxed));
            own.process.store(process, Relaxed);
            own.is_superseded.store(false, Relaxed);
        }
        Account { books: self.books, slot: taken.map(|(_, slot)| slot), process, has_warned: false }
    }
}

/// Tells this process from any other, in whatever namespace.
pub(crate) fn process_token() -> u64 {
    // Where the kernel put the program's random bytes differs from one exec to the next.
    // SAFETY: the call only reads what the kernel gave the process.
    (unsafe { libc::getauxval(libc::AT_RANDOM) }) << 32 | u64::from(std::process::id())
}

/// # Safety
///
/// With `FIXED`, nothing needs what is at `address`.
unsafe fn map_anonymous(
    address: *mut std::ffi::c_void,
    flags: MapFlags,
) -> io::Result<*mut std::ffi::c_void> {
    // SAFETY: the caller vouches for the address.
    Ok(unsafe {
        mm::mmap_anonymous(address, size_of::<Books>(), ProtFlags::READ | ProtFlags::WRITE, flags)
    }?)
}

/// Has the kernel clear `owner` when this thread ends, if it holds this thread's id then.
fn release_at_exit(owner: &AtomicU32, head: &mut RobustHead) -> bool {
    // An empty list, whose one pending entry is the futex itself.
    *head = [head.as_ptr() as usize, 0, owner.as_ptr() as usize];
    // SAFETY: the head is never freed, and this thread uses no other robust futex.
    unsafe { libc::syscall(libc::SYS_set_robust_list, head.as_ptr(), size_of_val(head)) == 0 }
}

impl Slot {
    fn write(&self, holding: Holding) {
        self.resident_bytes.store(holding.resident_bytes, Relaxed);
        self.fixed_bytes.store(holding.fixed_bytes, Relaxed);
        self.is_hungry.store(holding.is_hungry, Relaxed);
        self.surveyed_bytes.store(holding.surveyed_bytes.map_or(0, |bytes| bytes + 1), Relaxed);
    }
}

/// One process's part of a ledger.
pub(crate) struct Account {
    books: &'static Books,
    slot: Option<&'static Slot>,
    process: u64,
    /// The books say so too, but they turn into zeros when the process leaves them.
    has_warned: bool,
}

impl Account {
    pub fn add(&self, counter: Counter, amount: usize) {
        self.books.counters[counter as usize].fetch_add(amount as u64, Relaxed);
    }

    pub fn count(&self, counter: Counter) -> u64 {
        self.books.counters[counter as usize].load(Relaxed)
    }

    pub fn others(&self) -> Holdings {
        self.books.sum(|slot| match self.process & LODGER_BIT {
            0 => slot.process.load(Relaxed) != self.process,
            _ => !self.slot.is_some_and(|own| std::ptr::eq(own, slot)),
        })
    }

    /// The part of this process's size that its lodgers answer for.
    pub fn lodged(&self) -> Resident {
        let is_lodger = |slot: &&Slot| slot.process.load(Relaxed) == self.process | LODGER_BIT;
        self.books.live_slots().filter(is_lodger).fold(Resident::default(), |sum, slot| {
            let shared = slot.shared_bytes.load(Relaxed);
            let private = slot.resident_bytes.load(Relaxed).saturating_sub(shared);
            Resident {
                anonymous_bytes: sum.anonymous_bytes + private,
                file_bytes: sum.file_bytes + shared,
            }
        })
    }

    pub fn tell_shared(&self, bytes: usize) {
        self.slot.inspect(|slot| slot.shared_bytes.store(bytes, Relaxed));
    }

    /// Tells the others what this process holds, and returns what they do.
    pub fn exchange(&self, own: Holding) -> Holdings {
        self.slot.inspect(|slot| slot.write(own));
        let others = self.others();
        let total = (others.resident_bytes + own.resident_bytes) as u64;
        if total > self.books.peak_resident_bytes.load(Relaxed) {
            self.books.peak_resident_bytes.fetch_max(total, Relaxed);
        }
        others
    }

    /// Returns true once for the whole tree.
    pub fn is_first_to_warn(&mut self) -> bool {
        !std::mem::replace(&mut self.has_warned, true)
            && !self.slot.is_some_and(|slot| slot.is_superseded.load(Relaxed))
            && !self.books.has_warned.swap(true, Relaxed)
    }
}
