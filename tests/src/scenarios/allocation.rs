//! The allocator as Rust programs use it.

use std::alloc::{self, Layout};
use std::cell::RefCell;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};
use std::{panic, slice, thread};

use crate::block::{MIB, check, filled};

pub const ALL: super::Scenarios = &[("model", model), ("odd-moments", odd_moments)];

/// An allocation, each of whose bytes follows from its position and `seed`.
struct Block {
    address: usize,
    layout: Layout,
    seed: u8,
}

impl Block {
    fn bytes(&mut self) -> &mut [u8] {
        assert!(
            self.address != 0 && self.address.is_multiple_of(self.layout.align()),
            "{:?}",
            self.layout
        );
        unsafe { slice::from_raw_parts_mut(self.address as *mut u8, self.layout.size()) }
    }

    fn fill_from(&mut self, start: usize) {
        let seed = self.seed;
        self.bytes()
            .iter_mut()
            .enumerate()
            .skip(start)
            .for_each(|(index, byte)| *byte = expected(seed, index));
    }

    fn check_until(&mut self, end: usize) {
        let seed = self.seed;
        let wrong = self.bytes()[..end]
            .iter()
            .enumerate()
            .fold(0, |all, (index, byte)| all | byte ^ expected(seed, index));
        assert_eq!(wrong, 0, "{:?}", self.layout);
    }
}

fn expected(seed: u8, index: usize) -> u8 {
    (index ^ index >> 8 ^ index >> 16) as u8 ^ seed
}

fn any_size(random: &mut fastrand::Rng) -> usize {
    let most = match random.u16(..1000) {
        0..4 => 12 * MIB,
        4..40 => MIB,
        40..200 => 80_000,
        _ => 1 << random.u32(1..12),
    };
    random.usize(1..=most)
}

/// Threads allocate, resize and free each other's blocks. Two that overlap would spoil each other.
fn model() {
    let slots: Vec<Mutex<Option<Block>>> = (0..3000).map(|_| Mutex::new(None)).collect();
    let work = |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        for step in 0..12_000 {
            change(&mut slots[random.usize(..slots.len())].lock().unwrap(), &mut random);
            if step % 500 == 0 {
                pagewell::internal::check_invariants();
            }
        }
    };
    thread::scope(|scope| (0..4).for_each(|seed| drop(scope.spawn(move || work(seed)))));
    for mut block in slots.into_iter().filter_map(|slot| slot.into_inner().unwrap()) {
        block.check_until(block.layout.size());
    }
}

fn change(slot: &mut Option<Block>, random: &mut fastrand::Rng) {
    let Some(mut block) = slot.take() else {
        let align = 1 << if random.u8(..20) == 0 { random.u32(..24) } else { random.u32(..5) };
        let (layout, zeroed) =
            (Layout::from_size_align(any_size(random), align).unwrap(), random.bool());
        let address =
            unsafe { if zeroed { alloc::alloc_zeroed(layout) } else { alloc::alloc(layout) } }
                as usize;
        let block = slot.insert(Block {
            address: std::hint::black_box(address),
            layout,
            seed: random.u8(..),
        });
        assert!(
            !zeroed || block.bytes().iter().fold(0, |all, byte| all | byte) == 0,
            "{layout:?} is not zeroed"
        );
        return block.fill_from(0);
    };
    let old = block.layout;
    if random.bool() {
        block.check_until(old.size());
        return unsafe { alloc::dealloc(block.address as *mut u8, old) };
    }
    let size = if random.bool() {
        any_size(random)
    } else {
        random.usize(old.size().div_ceil(2)..=old.size() * 3 / 2)
    };
    block.address = unsafe { alloc::realloc(block.address as *mut u8, old, size) } as usize;
    block.layout = Layout::from_size_align(size, old.align()).unwrap();
    block.check_until(size.min(old.size()));
    slot.insert(block).fill_from(old.size());
}

static EARLY: OnceLock<Vec<u64>> = OnceLock::new();

#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = {
    extern "C" fn allocate() {
        if std::env::var_os("ALLOCATE_BEFORE_MAIN").is_some() {
            EARLY.get_or_init(|| filled(100 * MIB, 4));
        }
    }
    allocate
};

/// Allocates when it is dropped.
struct Late;

static LATE_DROPS: AtomicUsize = AtomicUsize::new(0);

impl Drop for Late {
    fn drop(&mut self) {
        [80, 5000, MIB, 8 * MIB].into_iter().for_each(|bytes| check(&filled(bytes, 6), 6));
        LATE_DROPS.fetch_add(1, Relaxed);
    }
}

/// Before `main`, during a panic, and in the destructors of both kinds of thread-local variable.
fn odd_moments() {
    thread_local!(static LATE: RefCell<Option<Late>> = const { RefCell::new(None) });
    extern "C" fn drop_late(_: *mut libc::c_void) {
        drop(Late);
    }
    check(EARLY.get().unwrap(), 4);
    let mut key = 0;
    assert_eq!(unsafe { libc::pthread_key_create(&mut key, Some(drop_late)) }, 0);
    panic::set_hook(Box::new(|_| drop(Late)));
    for _ in 0..20 {
        let ended = thread::spawn(move || {
            LATE.set(Some(Late));
            unsafe { libc::pthread_setspecific(key, std::ptr::dangling()) };
            let _unwound = Late;
            panic!("on purpose");
        });
        assert!(ended.join().is_err());
    }
    drop(panic::take_hook());
    assert_eq!(LATE_DROPS.load(Relaxed), 80);
}
