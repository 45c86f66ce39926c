//! A node, and how one is started.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use pagewell_pager::config::{Setting, Settings, Size};
use pagewell_pager::{CHUNK_BYTES, Host};

use crate::catalog::Catalog;
use crate::description::{Description, Durability, Listing, NodeStats, Service};
use crate::error::{Error, Result};
use crate::link::{Handle, Link, ask};
use crate::pool::{Pool, Worker};
use crate::protocol::{MOST_LISTED_SETS, Plan, Request};

/// Unless its set says otherwise, a page is this share of the budget, within these bounds.
const PAGE_DIVISOR: usize = 64;
const LEAST_USUAL_PAGE_BYTES: usize = 256 << 10;

/// One pool and one budget, for all the sets and services that are made from it.
///
/// It is either embedded or a connection to another process's. Clones are the same node, and it lasts
/// as long as anything that was made from it. The child of a `fork` must not use it.
#[derive(Clone)]
pub struct Node {
    pub(crate) link: Arc<Link>,
}

/// The settings of an embedded node. As with the allocator, the environment overrides them.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct NodeBuilder {
    settings: Vec<(Setting, &'static str, String)>,
    spill_dirs: Vec<PathBuf>,
    data_dirs: Vec<PathBuf>,
    home: Option<PathBuf>,
    socket: Option<PathBuf>,
    overrides_environment: bool,
}

fn variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

fn default_home() -> Option<PathBuf> {
    let data = variable("XDG_DATA_HOME").filter(|path| path.is_absolute());
    Some(data.or_else(|| Some(std::env::home_dir()?.join(".local/share")))?.join("pagewell"))
}

impl NodeBuilder {
    fn with(mut self, setting: Setting, origin: &'static str, value: &str) -> Self {
        self.settings.push((setting, origin, value.to_owned()));
        self
    }

    /// The budget, such as `"512M"` or `"50%"` (`PAGEWELL_MEMORY`).
    ///
    /// If the process has a paged heap, the two share the heap's budget, and this can only lower the node's part.
    pub fn memory(self, size: &str) -> Self {
        self.with(Setting::Memory, "the budget", size)
    }

    /// The folder of the write-through sets (`PAGEWELL_HOME`). Any number of nodes can use one at once.
    pub fn home(self, folder: impl Into<PathBuf>) -> Self {
        Self { home: Some(folder.into()), ..self }
    }

    /// Adds a folder that the pages of new write-through sets are striped over, in place of the
    /// home (`PAGEWELL_DATA_DIR`, separated by `:`).
    pub fn data_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.data_dirs.push(folder.into());
        self
    }

    /// Adds a folder that the pages of write-back sets are striped over (`PAGEWELL_SPILL_DIR`).
    pub fn spill_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.spill_dirs.push(folder.into());
        self
    }

    /// The most that those take (`PAGEWELL_SPILL_LIMIT`).
    pub fn spill_limit(self, size: &str) -> Self {
        self.with(Setting::SpillLimit, "the spill limit", size)
    }

    /// How victims are chosen: `"cost"`, or for comparison `"lru"` or `"mru"` (`PAGEWELL_POLICY`).
    pub fn policy(self, name: &str) -> Self {
        self.with(Setting::Policy, "the policy", name)
    }

    /// Lets this user's other processes [`Node::connect`] through a socket at `path`.
    pub fn listen(self, path: impl Into<PathBuf>) -> Self {
        Self { socket: Some(path.into()), ..self }
    }

    /// Lets what is set here win over the environment, which still fills in the rest.
    pub fn override_environment(self) -> Self {
        Self { overrides_environment: true, ..self }
    }

    /// What the code has given, or else what the environment has, whichever wins.
    fn either<T>(&self, given: Option<T>, found: Option<T>) -> Option<T> {
        if self.overrides_environment { given.or(found) } else { found.or(given) }
    }

    pub(crate) fn chosen_home(&self) -> Option<PathBuf> {
        self.either(self.home.clone(), variable("PAGEWELL_HOME")).or_else(default_home)
    }

    fn paging(&self) -> Result<Settings> {
        let mut settings = Settings { spill_dirs: self.spill_dirs.clone(), ..Settings::default() };
        for (setting, origin, value) in &self.settings {
            settings.set(*setting, value.as_ref(), origin).map_err(Error::invalid)?;
        }
        for setting in [Setting::Memory, Setting::SpillDir, Setting::SpillLimit, Setting::Policy] {
            let is_given = self.settings.iter().any(|(given, ..)| *given == setting)
                || setting == Setting::SpillDir && !self.spill_dirs.is_empty();
            if !(is_given && self.overrides_environment) {
                settings.set_from_environment(setting).map_err(Error::invalid)?;
            }
        }
        Ok(settings)
    }

    /// Starts the node.
    pub fn start(self) -> Result<Node> {
        let (mut settings, host) = (self.paging()?, Host::find());
        let host_bytes = host.as_ref().map(|host| host.budget_bytes);
        settings.memory = settings.memory.or(host_bytes.map(Size::Bytes));
        let mut config = settings.resolve().map_err(Error::invalid)?;
        config.budget_bytes = config.budget_bytes.min(host_bytes.unwrap_or(u64::MAX));

        let listed = variable("PAGEWELL_DATA_DIR").map(|list| {
            std::env::split_paths(&list).filter(|path| path != Path::new("")).collect()
        });
        let data_dirs =
            self.either(Some(self.data_dirs.clone()).filter(|given| !given.is_empty()), listed);
        let catalog = Catalog::new(self.chosen_home(), &data_dirs.unwrap_or_default())?;

        let pool = Arc::new(Pool::new(&config, catalog, self.socket.is_some())?);
        let worker = Worker::start(&pool, host)?;
        Ok(Node { link: Arc::new(Link::here(&pool, worker, self.socket.as_deref())?) })
    }
}

impl Node {
    /// Starts a node in this process, with the settings of the environment.
    pub fn embedded() -> Result<Self> {
        Self::builder().start()
    }

    /// The same with settings of the program's.
    pub fn builder() -> NodeBuilder {
        NodeBuilder::default()
    }

    /// Joins the node that [listens](NodeBuilder::listen) at `socket`, and maps its pool.
    ///
    /// Pages are then read and written where they lie. If this process dies, the node releases what it held.
    /// If the node does, the pages that are pinned stay readable, and all else fails.
    pub fn connect(socket: impl AsRef<Path>) -> Result<Self> {
        Ok(Self { link: Arc::new(Link::connect(socket.as_ref())?) })
    }

    /// The sets that have a name, in the order of those.
    pub fn list(&self) -> Result<Listing> {
        let mut sets: Vec<Description> = Vec::new();
        loop {
            let after = sets.last().and_then(|last| last.name.clone()).unwrap_or_default();
            let (next, faults) = ask!(self.link, Request::List(after), Listed)?;
            let is_last = next.len() < MOST_LISTED_SETS;
            sets.extend(next);
            if is_last {
                return Ok(Listing { sets, faults });
            }
        }
    }

    /// Takes a name away. Whoever has the set open can go on reading it.
    pub fn remove(&self, name: &str) -> Result<()> {
        self.link.call(Request::Remove(name.to_owned())).map(drop)
    }

    /// The state of the pool, and of each set in it.
    pub fn stats(&self) -> Result<NodeStats> {
        ask!(self.link, Request::NodeStats, NodeStats)
    }

    /// The power of two that is at most this share of the budget, within `least` and a huge page.
    pub(crate) fn page_share(&self, divisor: usize, least: usize) -> usize {
        1 << (self.link.budget_bytes / divisor).clamp(least, CHUNK_BYTES).ilog2()
    }

    pub(crate) fn usual_page_bytes(&self) -> usize {
        self.page_share(PAGE_DIVISOR, LEAST_USUAL_PAGE_BYTES)
    }

    /// A set of a service's own, which ends with the handle.
    pub(crate) fn scratch(&self, service: Service, page_bytes: usize) -> Result<Arc<Handle>> {
        let plan = Plan {
            name: None,
            durability: Durability::WriteBack,
            service,
            page_bytes,
            schema: Vec::new(),
        };
        Ok(Arc::new(self.link.open(Request::Create(plan))?.0))
    }
}
