//! The functions of `pagewell.h`, which says what each does and what it asks of its caller.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::ffi::{CStr, CString, OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::ptr;

use pagewell::persistent::{Error, ErrorKind, Region, Result, Snapshot, Store};

enum Opened {
    Region(Box<Region>),
    Snapshot(Snapshot),
}

/// A C string, or null.
#[repr(transparent)]
struct Text(*const c_char);

thread_local!(static LAST_ERROR: RefCell<CString> = RefCell::default());

fn invalid(message: &str) -> Error {
    Error::new(ErrorKind::Invalid, message)
}

impl Text {
    fn bytes(&self) -> Result<&[u8]> {
        // SAFETY: only a caller in C makes one.
        (!self.0.is_null())
            .then(|| unsafe { CStr::from_ptr(self.0) }.to_bytes())
            .ok_or_else(|| invalid("a string is NULL"))
    }

    fn path(&self) -> Result<&OsStr> {
        self.bytes().map(OsStr::from_bytes)
    }

    fn name(&self) -> Result<&str> {
        str::from_utf8(self.bytes()?).map_err(|_| invalid("a name is not UTF-8"))
    }
}

fn status(result: Result<()>) -> c_int {
    let Err(error) = result else { return 0 };
    let message = CString::new(error.to_string()).unwrap_or_default();
    let _ = LAST_ERROR.try_with(|last| last.replace(message));
    match error.kind() {
        ErrorKind::Format => 2,
        ErrorKind::Missing => 3,
        ErrorKind::Exists => 4,
        ErrorKind::Busy => 5,
        ErrorKind::Invalid => 6,
        ErrorKind::Damaged => 7,
        ErrorKind::Full => 8,
        ErrorKind::Newer => 9,
        ErrorKind::ReadOnly => 10,
        _ => 1,
    }
}

type Out<'a> = Option<&'a mut std::mem::MaybeUninit<Option<Box<Opened>>>>;

fn hand_out(out: Out, open: impl FnOnce() -> Result<Opened>) -> c_int {
    let out =
        out.map(|out| out.write(None)).ok_or_else(|| invalid("the place for the region is NULL"));
    status(out.and_then(|out| open().map(|opened| *out = Some(Box::new(opened)))))
}

fn writable(region: Region) -> Opened {
    Opened::Region(Box::new(region))
}

fn change(opened: Option<&mut Opened>, change: impl FnOnce(&mut Region) -> Result<()>) -> c_int {
    status(match opened {
        Some(Opened::Region(region)) => change(region),
        Some(Opened::Snapshot(_)) => {
            Err(Error::new(ErrorKind::ReadOnly, "this region is read-only: branch from it"))
        }
        None => Err(invalid("the region is NULL")),
    })
}

#[unsafe(no_mangle)]
extern "C" fn pagewell_error() -> *const c_char {
    LAST_ERROR.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

#[unsafe(no_mangle)]
extern "C" fn pagewell_region_create(
    store: Text,
    name: Text,
    bytes: usize,
    block_bytes: usize,
    out: Out,
) -> c_int {
    hand_out(out, || {
        let (name, store) = (name.name()?, Store::open_or_create(store.path()?)?);
        let store = if block_bytes == 0 { store } else { store.with_block_size(block_bytes)? };
        store.create_region(name, bytes).map(writable)
    })
}

#[unsafe(no_mangle)]
extern "C" fn pagewell_region_open(store: Text, name: Text, out: Out) -> c_int {
    hand_out(out, || Store::open(store.path()?)?.open_region(name.name()?).map(writable))
}

#[unsafe(no_mangle)]
extern "C" fn pagewell_region_open_read_only(store: Text, name: Text, out: Out) -> c_int {
    hand_out(out, || Store::open(store.path()?)?.open_snapshot(name.name()?).map(Opened::Snapshot))
}

#[unsafe(no_mangle)]
extern "C" fn pagewell_region_branch(store: Text, from: Text, name: Text, out: Out) -> c_int {
    hand_out(out, || Store::open(store.path()?)?.branch(from.name()?, name.name()?).map(writable))
}

#[unsafe(no_mangle)]
extern "C" fn pagewell_region_data(opened: Option<&mut Opened>) -> *mut c_void {
    match opened {
        Some(Opened::Region(region)) => region.as_mut_ptr().cast(),
        Some(Opened::Snapshot(snapshot)) => snapshot.as_ptr().cast_mut().cast(),
        None => ptr::null_mut(),
    }
}

#[unsafe(no_mangle)]
extern "C" fn pagewell_region_size(opened: Option<&Opened>) -> usize {
    match opened {
        Some(Opened::Region(region)) => region.len(),
        Some(Opened::Snapshot(snapshot)) => snapshot.len(),
        None => 0,
    }
}

#[unsafe(no_mangle)]
extern "C" fn pagewell_region_resize(opened: Option<&mut Opened>, bytes: usize) -> c_int {
    change(opened, |region| region.resize(bytes))
}

#[unsafe(no_mangle)]
extern "C" fn pagewell_region_commit(opened: Option<&mut Opened>) -> c_int {
    change(opened, Region::commit)
}

#[unsafe(no_mangle)]
extern "C" fn pagewell_region_snapshot(opened: Option<&mut Opened>, name: Text) -> c_int {
    change(opened, |region| region.snapshot(name.name()?))
}

#[unsafe(no_mangle)]
extern "C" fn pagewell_region_close(opened: Option<Box<Opened>>) {
    drop(opened);
}
