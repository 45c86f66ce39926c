//! The way to a pool, in this process or in another, and guards for what is held there.
#![allow(unsafe_code)]

use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pagewell_pager::Memory;
use pagewell_rpc::{Client, Server};

use crate::description::Description;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::memory::Arena;
use crate::pool::{Pool, Session, Worker};
use crate::protocol::{
    Filling, FrameKind, Opened, PageNumber, Parting, PinToken, Reply, Request, SetToken, VERSION,
};

/// Asks for `$request`, whose reply is a `$variant`.
macro_rules! ask {
    ($link:expr, $request:expr, $variant:ident) => {
        $link.call($request).and_then(|reply| match reply {
            $crate::protocol::Reply::$variant(value) => Ok(value),
            _ => Err($crate::link::garbled()),
        })
    };
}
pub(crate) use ask;

pub struct Link {
    way: Way,
    pub budget_bytes: usize,
}

enum Way {
    /// The pool closes first, so that the clients that are cut off keep what they have pinned.
    Here {
        session: Session,
        _worker: Worker,
        _server: Option<Server>,
    },
    Socket {
        client: Client,
        arena: Arena,
        path: PathBuf,
    },
}

/// An open set.
pub struct Handle {
    pub link: Arc<Link>,
    pub token: SetToken,
    pub page_bytes: usize,
}

struct Pin {
    link: Arc<Link>,
    token: PinToken,
    memory: Memory,
    /// What happens to the page when this is dropped, unless it has been let go.
    parting: Option<Parting>,
}

/// A frame that is ours alone to fill. It holds old bytes. If it is not sealed, the page is discarded.
pub struct Blank {
    pin: Pin,
    pub page: PageNumber,
}

/// What was written to a sealed page.
pub struct Pinned {
    pin: Pin,
    pub filling: Filling,
}

/// Memory that a service may keep pinned, or that it uses outside the pool.
pub struct Share {
    link: Arc<Link>,
    request: fn(i64) -> Request,
    bytes: usize,
}

pub fn garbled() -> Error {
    Error::new(ErrorKind::Disconnected, "the node has given an answer that makes no sense")
}

fn unreachable_node(path: &Path, error: pagewell_rpc::Error) -> Error {
    Error::new(
        ErrorKind::Disconnected,
        format_args!("the node at {path:?} cannot be reached: {error}"),
    )
}

impl Link {
    pub fn here(pool: &Arc<Pool>, worker: Worker, socket: Option<&Path>) -> Result<Self> {
        let serve = |path| {
            let file = pool.arenas.get(FrameKind::Shared).and_then(Arena::file);
            let (file, pool) = (
                file.expect("a pool that is served is shared").try_clone_to_owned()?,
                Arc::clone(pool),
            );
            Server::start(path, VERSION, file, move || Session::new(&pool, true))
        };
        let server = socket.map(|path| serve(path).cannot_be("listened at", path)).transpose()?;
        Self::by(Way::Here { session: Session::new(pool, false), _worker: worker, _server: server })
    }

    pub fn connect(path: &Path) -> Result<Self> {
        let (client, file) =
            Client::connect(path, VERSION).map_err(|error| unreachable_node(path, error))?;
        let arena = Arena::attach(file.ok_or_else(garbled)?)
            .map_err(|error| Error::io("the node's pool cannot be mapped", error))?;
        Self::by(Way::Socket { client, arena, path: path.to_owned() })
    }

    fn by(way: Way) -> Result<Self> {
        let mut link = Self { way, budget_bytes: 0 };
        link.budget_bytes = ask!(link, Request::Budget, Budget)?;
        Ok(link)
    }

    pub fn call(&self, request: Request) -> Result<Reply> {
        match &self.way {
            Way::Here { session, .. } => session.answer(request),
            Way::Socket { client, path, .. } => {
                client.call(&request).map_err(|error| unreachable_node(path, error))?
            }
        }
    }

    fn frame(&self, kind: FrameKind, offset: usize, bytes: usize) -> Option<Memory> {
        let arena = match &self.way {
            Way::Here { session, .. } => session.pool().arenas.get(kind),
            Way::Socket { arena, .. } => (kind == FrameKind::Shared).then_some(arena),
        };
        arena?.part(offset, bytes)
    }

    /// Creates or opens a set, and returns its description and its schema too.
    pub fn open(self: &Arc<Self>, request: Request) -> Result<(Handle, Description, Vec<u8>)> {
        let Opened { set, description, schema } = ask!(self, request, Opened)?;
        let handle = Handle {
            link: Arc::clone(self),
            token: set,
            page_bytes: description.page_bytes as usize,
        };
        Ok((handle, description, schema))
    }

    /// A right to keep pages pinned, which starts at nothing.
    pub fn claim(self: &Arc<Self>) -> Share {
        Share { link: Arc::clone(self), request: Request::Claim, bytes: 0 }
    }

    /// Makes room for `bytes` of the heap.
    pub fn reserve(self: &Arc<Self>, bytes: usize) -> Result<Share> {
        let mut share = Share { link: Arc::clone(self), request: Request::Reserve, bytes: 0 };
        share.resize(bytes).map(|_| share)
    }
}

impl Share {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Returns whether that was granted.
    pub fn resize(&mut self, bytes: usize) -> Result<bool> {
        let bytes = bytes.min(1 << 46);
        let is_granted = bytes == self.bytes
            || !matches!(
                self.link.call((self.request)(bytes as i64 - self.bytes as i64))?,
                Reply::Claimed(false)
            );
        self.bytes = if is_granted { bytes } else { self.bytes };
        Ok(is_granted)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let _ = self.resize(0);
    }
}

impl Handle {
    /// A frame for `page`, or else for one more page.
    pub fn blank(&self, page: Option<PageNumber>) -> Result<Blank> {
        let granted = ask!(self.link, Request::Blank(self.token, page), Granted)?;
        let memory =
            self.link.frame(granted.kind, granted.offset, self.page_bytes).ok_or_else(garbled)?;
        let pin = Pin {
            link: Arc::clone(&self.link),
            token: granted.pin,
            memory,
            parting: Some(Parting::Discard),
        };
        Ok(Blank { pin, page: granted.page })
    }

    /// Also returns how many of the pages `ahead` the pool has taken on.
    pub fn pin(&self, page: PageNumber, ahead: Vec<PageNumber>) -> Result<(Pinned, usize)> {
        let granted = ask!(self.link, Request::Pin { set: self.token, page, ahead }, Granted)?;
        let memory = self
            .link
            .frame(granted.kind, granted.offset, granted.filling.bytes as usize)
            .ok_or_else(garbled)?;
        let pin = Pin {
            link: Arc::clone(&self.link),
            token: granted.pin,
            memory,
            parting: Some(Parting::Keep),
        };
        Ok((Pinned { pin, filling: granted.filling }, granted.ahead))
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let _ = self.link.call(Request::Close(self.token));
    }
}

impl Pin {
    fn let_go(&mut self) -> Result<()> {
        self.parting
            .take()
            .map_or(Ok(()), |parting| self.link.call(Request::Unpin(self.token, parting)).map(drop))
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let _ = self.let_go();
    }
}

impl Blank {
    pub fn seal(mut self, filling: Filling) -> Result<()> {
        self.pin.parting = Some(Parting::Seal(filling));
        self.pin.let_go()
    }

    pub fn withdraw(mut self) -> Result<()> {
        self.pin.parting = Some(Parting::Withdraw);
        self.pin.let_go()
    }

    /// Its frame, for one who deals out parts of it and keeps it meanwhile.
    pub fn memory(&self) -> Memory {
        self.pin.memory
    }
}

impl Pinned {
    /// Has the page discarded when this is dropped.
    pub fn consume(&mut self) {
        self.pin.parting = Some(Parting::Discard);
    }
}

impl Deref for Blank {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: the link keeps the frame mapped, and the pin keeps it from everyone else.
        unsafe {
            std::slice::from_raw_parts(self.pin.memory.address as *const u8, self.pin.memory.bytes)
        }
    }
}

impl DerefMut for Blank {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above.
        unsafe {
            std::slice::from_raw_parts_mut(
                self.pin.memory.address as *mut u8,
                self.pin.memory.bytes,
            )
        }
    }
}

impl Deref for Pinned {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: the link keeps the frame mapped, the pin keeps the page in it, and it is sealed.
        unsafe {
            std::slice::from_raw_parts(self.pin.memory.address as *const u8, self.pin.memory.bytes)
        }
    }
}
