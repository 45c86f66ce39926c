//! The code of the recorded processes: unwinds copies of their stacks, and names what is on them.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use addr2line::Loader;
use framehop::{
    CacheNative, ExplicitModuleSectionInfo, MayAllocateDuringUnwind, Module, UnwindRegsNative,
    Unwinder, UnwinderNative,
};
use object::read::ReadCache;
use object::read::elf::ElfFile64;
use object::{Endianness, Object, ObjectSection, ObjectSegment, ObjectSymbol, SymbolKind};
use pagewell_pager::observe::journal::Sample;
use rustc_hash::FxHashMap;

use super::id_of;

/// The most frames of one stack, with the allocator's own.
const MOST_FRAMES: usize = 24;
const OWN_LIBRARY: &str = "libpagewell-";

type Elf<'a> = ElfFile64<'a, Endianness, &'a ReadCache<File>>;

/// An instruction in a file.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Frame {
    binary: usize,
    /// As the file counts addresses.
    address: u64,
}

/// A function on a stack.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Call {
    pub function: String,
    /// Its file and line, or else its program or library.
    pub place: String,
}

struct Binary {
    path: PathBuf,
    /// The offsets and the address of each segment.
    segments: Vec<(Range<u64>, u64)>,
    sections: ExplicitModuleSectionInfo<Arc<[u8]>>,
}

struct Mapping {
    addresses: Range<u64>,
    /// A file that could be read, and what turns its addresses into the process's.
    binary: Option<(usize, u64)>,
}

#[derive(Default)]
struct Process {
    mappings: Vec<Mapping>,
    unwinder: UnwinderNative<Arc<[u8]>, MayAllocateDuringUnwind>,
    cache: CacheNative<MayAllocateDuringUnwind>,
}

#[derive(Default)]
pub struct Code {
    binaries: Vec<Binary>,
    numbers: FxHashMap<PathBuf, Option<usize>>,
    processes: FxHashMap<u64, Process>,
}

/// Calls `read` with the file at `path`, if that is a program or a library.
fn with_elf<T>(path: &Path, read: impl FnOnce(Elf) -> T) -> Option<T> {
    let file = ReadCache::new(path.is_file().then(|| File::open(path))?.ok()?);
    Elf::parse(&file).ok().map(read)
}

impl Binary {
    fn read(path: &Path) -> Option<Self> {
        with_elf(path, |elf| {
            let range = |name| {
                elf.section_by_name(name)
                    .map(|found| found.address()..found.address().saturating_add(found.size()))
            };
            let data = |name| Some(Arc::from(elf.section_by_name(name)?.data().ok()?));
            let segment = |(offset, bytes): (u64, u64), address| {
                (offset..offset.saturating_add(bytes), address)
            };
            Self {
                path: path.to_owned(),
                segments: elf
                    .segments()
                    .map(|found| segment(found.file_range(), found.address()))
                    .collect(),
                sections: ExplicitModuleSectionInfo {
                    text_svma: range(".text"),
                    got_svma: range(".got"),
                    eh_frame_svma: range(".eh_frame"),
                    eh_frame: data(".eh_frame"),
                    eh_frame_hdr_svma: range(".eh_frame_hdr"),
                    eh_frame_hdr: data(".eh_frame_hdr"),
                    ..Default::default()
                },
            }
        })
    }

    fn name(&self) -> String {
        self.path.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }
}

/// The addresses, the offset and the path in a line of `maps`, if that is of code.
fn parse(line: &[u8]) -> Option<(Range<u64>, u64, &Path)> {
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let [addresses, access, offset] =
        [(); 3].map(|()| fields.next().and_then(|field| str::from_utf8(field).ok()));
    let (number, (start, end)) =
        (|text| u64::from_str_radix(text, 16).ok(), addresses?.split_once('-')?);
    let path = Path::new(OsStr::from_bytes(fields.nth(2).unwrap_or_default().trim_ascii_start()));
    access?.contains('x').then_some((number(start)?..number(end)?, number(offset?)?, path))
}

impl Code {
    pub fn keep_processes(&mut self, is_running: fn(u32) -> bool) {
        self.processes.retain(|&process, _| is_running(id_of(process)));
    }

    /// Takes in the code that `process` has mapped since the last call. Returns whether there is any.
    fn map(&mut self, process: u64) -> bool {
        let known = self.processes.entry(process).or_default();
        let (maps, before) = (
            fs::read(format!("/proc/{}/maps", id_of(process))).unwrap_or_default(),
            known.mappings.len(),
        );
        for (addresses, offset, path) in maps.split(|&byte| byte == b'\n').filter_map(parse) {
            if known.mappings.iter().any(|old| {
                old.addresses.start < addresses.end && addresses.start < old.addresses.end
            }) {
                continue;
            }
            let number = *self.numbers.entry(path.to_owned()).or_insert_with(|| {
                self.binaries.push(path.is_absolute().then(|| Binary::read(path))??);
                Some(self.binaries.len() - 1)
            });
            let binary = number.and_then(|number| {
                let (Binary { segments, sections, .. }, last) =
                    (&self.binaries[number], offset + (addresses.end - addresses.start) / 2);
                let (offsets, address) = segments
                    .iter()
                    .find(|(offsets, _)| offsets.contains(&last))
                    .or_else(|| segments.iter().find(|(offsets, _)| offsets.start >= offset))?;
                let bias = addresses
                    .start
                    .wrapping_sub(offset)
                    .wrapping_add(offsets.start)
                    .wrapping_sub(*address);
                known.unwinder.add_module(Module::new(
                    String::new(),
                    addresses.clone(),
                    bias,
                    sections.clone(),
                ));
                Some((number, bias))
            });
            known.mappings.push(Mapping { addresses, binary });
        }
        known.mappings.len() > before
    }

    /// The frames of a sample, the innermost first.
    pub fn unwind(&mut self, sample: &Sample) -> Vec<Frame> {
        match self.try_unwind(sample) {
            (_, false) if self.map(sample.process) => self.try_unwind(sample).0,
            (frames, _) => frames,
        }
    }

    /// Also returns whether all its code was known.
    fn try_unwind(
        &mut self,
        Sample { process, registers, stack, .. }: &Sample,
    ) -> (Vec<Frame>, bool) {
        let Process { mappings, unwinder, cache } = self.processes.entry(*process).or_default();
        let first = if cfg!(target_arch = "aarch64") { registers.link } else { registers.code };
        let mut read = |address: u64| {
            stack
                .get(address.wrapping_sub(registers.stack) as usize / size_of::<u64>())
                .copied()
                .ok_or(())
        };
        let start = UnwindRegsNative::new(first, registers.stack, registers.frame);
        let (mut walk, mut frames) =
            (unwinder.iter_frames(registers.code, start, cache, &mut read), Vec::new());
        while let (true, Ok(Some(frame))) = (frames.len() < MOST_FRAMES, walk.next()) {
            let address = frame.address_for_lookup();
            match mappings
                .iter()
                .find(|mapping| mapping.addresses.contains(&address))
                .map(|mapping| mapping.binary)
            {
                Some(Some((binary, bias))) => {
                    frames.push(Frame { binary, address: address.wrapping_sub(bias) })
                }
                Some(None) => break,
                None => return (frames, false),
            }
        }
        (frames, true)
    }
}

/// The symbols and the debugging information of a file.
struct Symbols {
    /// In the order of their addresses.
    functions: Vec<(Range<u64>, String)>,
    lines: Option<Loader>,
}

impl Symbols {
    fn read(path: &Path) -> Self {
        let read = |elf: Elf| {
            let symbols = elf
                .symbols()
                .chain(elf.dynamic_symbols())
                .filter(|symbol| symbol.kind() == SymbolKind::Text && symbol.size() > 0);
            let named = symbols.filter_map(|symbol| {
                Some((
                    symbol.address()..symbol.address().saturating_add(symbol.size()),
                    String::from_utf8_lossy(symbol.name_bytes().ok()?).into_owned(),
                ))
            });
            (named.collect::<Vec<_>>(), elf.has_debug_symbols())
        };
        let (mut functions, has_lines) = with_elf(path, read).unwrap_or_default();
        functions.sort_by_key(|(addresses, _)| addresses.start);
        Self { functions, lines: has_lines.then(|| Loader::new(path).ok()).flatten() }
    }

    /// The function at `address`, after those that are inlined there.
    fn calls(&self, address: u64, binary: &str) -> Vec<Call> {
        let mut calls = Vec::new();
        let mut frames = self.lines.as_ref().and_then(|lines| lines.find_frames(address).ok());
        while let Some(Ok(Some(frame))) = frames.as_mut().map(|frames| frames.next()) {
            let line =
                frame.location.and_then(|found| Some(format!("{}:{}", found.file?, found.line?)));
            let function = frame.function.and_then(|name| Some(name.demangle().ok()?.into_owned()));
            calls.extend(function.map(|function| Call {
                function,
                place: line.unwrap_or_else(|| binary.to_owned()),
            }));
        }
        let before = &self.functions
            [..self.functions.partition_point(|(addresses, _)| addresses.start <= address)];
        let symbol = before.last().filter(|(addresses, _)| addresses.contains(&address));
        // A symbol has the whole path of a function, which line tables may lack.
        let name = symbol.map(|(_, name)| addr2line::demangle_auto(name.into(), None).into_owned());
        match (calls.last_mut(), name) {
            (Some(outer), Some(name)) => outer.function = name,
            (Some(_), None) => {}
            (None, name) => calls.push(Call {
                function: name.unwrap_or_else(|| format!("{address:#x}")),
                place: binary.to_owned(),
            }),
        }
        calls
    }
}

/// Names frames. It reads each file once.
pub struct Names<'a> {
    code: &'a Code,
    symbols: FxHashMap<usize, Symbols>,
    calls: FxHashMap<Frame, Vec<Call>>,
}

impl<'a> Names<'a> {
    pub fn new(code: &'a Code) -> Self {
        Self { code, symbols: FxHashMap::default(), calls: FxHashMap::default() }
    }

    /// The calls of a frame, the innermost first. There are none in Pagewell's own library.
    pub fn calls(&mut self, frame: Frame) -> &[Call] {
        self.calls.entry(frame).or_insert_with(|| {
            let (binary, symbols) =
                (&self.code.binaries[frame.binary], self.symbols.entry(frame.binary));
            match binary.name() {
                name if name.starts_with(OWN_LIBRARY) => Vec::new(),
                name => symbols
                    .or_insert_with(|| Symbols::read(&binary.path))
                    .calls(frame.address, &name),
            }
        })
    }
}
