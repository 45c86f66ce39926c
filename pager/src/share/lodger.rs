//! A pool that lives beside a paged heap, and shares its budget as another process of the tree would.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use pagewell_store::PAGE_BYTES;

use super::HUNGER;
use super::budget::{Budget, STEP_INTERVAL};
use crate::config::{Setting, Settings, Size};
use crate::ledger::{Account, Holding, Ledger, Tree};

static LINKED: OnceLock<Host> = OnceLock::new();

/// The budget that this process's heap is held to.
#[derive(Clone)]
pub struct Host {
    ledger: Ledger,
    /// Its size.
    pub budget_bytes: u64,
}

/// What a lodger holds.
#[derive(Clone, Copy, Debug)]
pub struct Lodging {
    /// All of its memory.
    pub held_bytes: usize,
    /// The part of that which is shared memory.
    pub shared_bytes: usize,
    /// The part that it cannot give up.
    pub fixed_bytes: usize,
    /// It has had to evict for the sake of a page since the last exchange.
    pub was_short: bool,
}

/// A lodger's part of the budget.
pub struct Lodger {
    account: Account,
    budget: Budget,
    hungry_until: Instant,
    next_step: Instant,
}

impl Host {
    pub(crate) fn announce(ledger: &Ledger, budget_bytes: u64) {
        LINKED.get_or_init(|| Self { ledger: ledger.clone(), budget_bytes });
    }

    /// That of the linked allocator, or else of `pagewell run`, if there is one.
    pub fn find() -> Option<Self> {
        static INHERITED: OnceLock<Option<Host>> = OnceLock::new();
        let inherited = || {
            let (tree, mut settings) = (Tree::inherited()?, Settings::default());
            settings.set_from_environment(Setting::Memory).ok()?;
            let Size::Bytes(budget_bytes) = settings.memory? else { return None };
            Some(Self { ledger: Ledger::join(&tree, budget_bytes).ok()?, budget_bytes })
        };
        LINKED.get().or_else(|| INHERITED.get_or_init(inherited).as_ref()).cloned()
    }

    /// Takes a part, which lasts as long as this thread. The thread must use no robust mutex.
    pub fn lodge(&self) -> std::io::Result<Lodger> {
        let (account, now) = (self.ledger.open_lodger_account()?, Instant::now());
        Ok(Lodger {
            account,
            budget: Budget::new(self.budget_bytes),
            hungry_until: now,
            next_step: now,
        })
    }
}

impl Lodger {
    /// Tells the heap and its tree what the pool holds, and returns the bytes that it may hold.
    pub fn exchange(&mut self, lodging: Lodging) -> usize {
        let now = Instant::now();
        if lodging.was_short {
            self.hungry_until = now + HUNGER;
        }
        let own = Holding {
            resident_bytes: lodging.held_bytes,
            fixed_bytes: lodging.fixed_bytes,
            is_hungry: now < self.hungry_until,
            surveyed_bytes: None,
        };
        self.account.tell_shared(lodging.shared_bytes);
        self.budget.others = self.account.exchange(own);
        if now >= self.next_step {
            self.next_step = now + STEP_INTERVAL;
            self.budget.step(own);
        }
        self.budget.capacity_pages(own) * PAGE_BYTES
    }

    /// How soon the next exchange is due, if anyone else is there.
    pub fn patience(&self) -> Option<Duration> {
        self.budget.patience()
    }
}
