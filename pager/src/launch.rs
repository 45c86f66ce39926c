//! Makes an engine, or takes over a forked copy of one, and starts its handler.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;

use pagewell_store::disk::Disk;
use pagewell_store::spill::Spill;
use pagewell_store::workers::Work;

use crate::backend::{Obstacle, first_working};
use crate::config::{Backend, Config};
use crate::engine::{self, Kernel};
use crate::file::{self, Senses};
use crate::ledger::Ledger;
use crate::link::Link;
use crate::share::Share;
use crate::sys::report::fatal;
use crate::sys::thread::Threads;
use crate::sys::uffd::{Device, Uffd};
use crate::sys::{gate, identity};

/// Why paging cannot start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The host or a spill folder does not allow it.
    #[error(transparent)]
    Obstacle(#[from] Obstacle),
    /// A limit on threads, descriptors or addresses.
    #[error("the pager cannot start: {0}")]
    System(#[from] io::Error),
}

/// The handler's engine, for a forked child to take over.
#[derive(Clone, Copy)]
enum Running {
    Uffd(NonNull<engine::Engine>),
    File(NonNull<file::Engine>),
}

// SAFETY: only the one handler of a process uses the engine, and before it the thread that starts it.
unsafe impl Send for Running {}
// SAFETY: as above.
unsafe impl Sync for Running {}

pub struct Setup {
    pub config: Config,
    pub ledger: Ledger,
    pub threads: Threads,
    running: OnceLock<Running>,
}

/// What a backend needs of the host.
enum Means {
    Uffd(Uffd, Option<Device>, Spill),
    File(Senses, file::Files),
}

fn leak<T>(value: T) -> NonNull<T> {
    Box::leak(Box::new(value)).into()
}

impl Setup {
    pub fn new(config: Config, ledger: Ledger, threads: Threads) -> Self {
        Self { config, ledger, threads, running: OnceLock::new() }
    }

    /// The backend, once it has an engine.
    pub fn backend(&self) -> Option<Backend> {
        self.running.get().map(|running| match running {
            Running::Uffd(_) => Backend::Uffd,
            Running::File(_) => Backend::File,
        })
    }

    /// Whether the heap of a forked child is wrong or incomplete without a handler.
    ///
    /// # Safety
    ///
    /// The engine is whole, and no thread of this process uses it.
    pub unsafe fn is_needed(&self) -> bool {
        // SAFETY: the caller vouches for the engine.
        self.running.get().is_some_and(|running| unsafe {
            match running {
                Running::Uffd(engine) => engine.as_ref().has_absent_pages(),
                Running::File(engine) => engine.as_ref().has_files(),
            }
        })
    }

    fn kernel(&self, uffd: Uffd, device: Option<Device>) -> io::Result<Kernel> {
        let spawn = |name, work| self.threads.spawn(name, work);
        let disk = Disk::open(&spawn, identity::follow_program)?;
        // At exit our threads may go first, and the program's must not read zeros meanwhile.
        disk.keep_open(uffd.as_fd());
        Ok(Kernel { helpers: None, loaders: None, uffd, device, disk })
    }

    fn create(&self, link: &'static Link) -> Result<Running, StartError> {
        let config = &self.config;
        let pagemap = crate::sys::pagemap::Pagemap::open();
        let means = first_working(
            config.backend,
            || {
                let device = Device::open();
                Ok(Means::Uffd(
                    Uffd::for_paging(device.as_ref())?,
                    device,
                    Spill::create(&config.spill_dirs, config.spill_limit_bytes)?,
                ))
            },
            || {
                let files = file::Files::create(config)?;
                Ok(Means::File(Senses::open(&pagemap).ok_or(Obstacle::NoProc)?, files))
            },
        )?;
        let share = || Share::new(self.ledger.open_account(), pagemap, config.budget_bytes);
        Ok(match means {
            Means::Uffd(uffd, device, spill) => Running::Uffd(leak(engine::Engine::new(
                self.kernel(uffd, device)?,
                share(),
                link,
                spill,
                config,
                self.threads,
            )?)),
            Means::File(senses, files) => {
                Running::File(leak(file::Engine::new(share(), senses, link, files, config)))
            }
        })
    }

    /// Starts the handler, on a thread that has the pager's descriptors and lasts as long as the process.
    /// Returns a descriptor for the faults, if the backend sees them.
    ///
    /// # Safety
    ///
    /// No handler runs in this process. A forked child gives what it `inherited`, and its engine is whole.
    pub unsafe fn launch(
        &self,
        link: &'static Link,
        inherited: Option<Vec<OwnedFd>>,
    ) -> Result<Option<Uffd>, StartError> {
        let running = self.running.get().copied().map_or_else(|| self.create(link), Ok)?;
        // There is no way back once the region is attached, since threads may be waiting for pages.
        let give_up =
            |error: io::Error| fatal(format_args!("the pager cannot start: {}", error.kind()));
        let mut helping = Vec::new();
        let (work, faults): (Work, _) = match running {
            Running::Uffd(mut engine) => {
                // SAFETY: no other thread uses the engine, and we hand this reference to the handler.
                let engine = unsafe { engine.as_mut() };
                if let Some(mut files) = inherited {
                    let device = files.pop_if(|_| engine.kernel.device.is_some()).map(Device);
                    let uffd = Uffd::for_paging(device.as_ref()).map_err(Obstacle::from)?;
                    engine.inherit(self.kernel(uffd, device)?, self.ledger.open_account(), files);
                    engine.renew_origins()?;
                }
                let faults = engine.kernel.uffd.duplicate()?;
                let attached = faults
                    .register_for_faults(link.mailbox.doorbell)
                    .and_then(|()| engine.attach());
                attached.map_err(io::Error::from).unwrap_or_else(give_up);
                link.room_pages.store(engine.room_pages(), Relaxed);
                if let Some((helpers, work)) = engine::Helpers::prepare(&faults, &link.vitals) {
                    (engine.kernel.helpers, helping) = (Some(helpers), work);
                }
                (Box::new(move || engine::Handler::new(link, engine).run()), Some(faults))
            }
            Running::File(mut engine) => {
                // SAFETY: as above.
                let engine = unsafe { engine.as_mut() };
                gate::prepare(link.region.memory, &link.mailbox.bell);
                link.mailbox.use_bell();
                match inherited {
                    Some(files) => engine.inherit(self.ledger.open_account(), files),
                    None => engine.attach(),
                }
                link.room_pages.store(engine.room_pages(), Relaxed);
                (Box::new(move || file::Handler { link, engine }.run()), None)
            }
        };
        self.running.get_or_init(|| running);
        self.threads.spawn(c"pagewell-pager", work).unwrap_or_else(give_up);
        // They come last, since paging works without them.
        let _ =
            helping.into_iter().try_for_each(|work| self.threads.spawn(c"pagewell-helper", work));
        Ok(faults)
    }
}
