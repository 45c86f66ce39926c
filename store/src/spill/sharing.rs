//! Spill files across a fork.
//!
//! The child reads its parent's files and writes to its own. The parent neither overwrites nor
//! frees an extent that a living descendant may read. Each fork has a pipe: descendants hold its
//! writing end until they exit or exec, and the parent watches for the hang-up.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::pipe::{PipeFlags, pipe_with};

use super::Spill;
use super::stripe::{Extent, Stripe, bytes_of};

struct Child {
    /// It may read the extents that were born before this count of forks.
    forks: u64,
    hang_up: OwnedFd,
}

#[derive(Default)]
pub(super) struct Sharing {
    pub forks: u64,
    children: Vec<Child>,
    /// The writing ends that this process holds for its ancestors.
    claims: Vec<OwnedFd>,
    /// The writing end for the fork in progress.
    next_claim: Option<OwnedFd>,
    /// Freed extents that a descendant may read, each with the count of forks at its release.
    retained: Vec<(Extent, u64)>,
    pub retained_bytes: u64,
}

impl Sharing {
    pub fn shares(&self, extent: &Extent) -> bool {
        self.children.last().is_some_and(|child| extent.born < child.forks)
    }

    pub fn retain(&mut self, extent: Extent) {
        self.retained_bytes += bytes_of(extent.occupied);
        self.retained.push((extent, self.forks));
    }
}

impl Spill {
    /// Freezes what is stored, and returns the descriptors that the child needs copies of.
    pub fn before_fork(&mut self) -> io::Result<Vec<RawFd>> {
        self.notice_ended_children();
        if self.occupied_bytes() + self.annexed_bytes() > 0 {
            let (hang_up, claim) = pipe_with(PipeFlags::CLOEXEC)?;
            self.sharing.forks += 1;
            self.sharing.children.push(Child { forks: self.sharing.forks, hang_up });
            self.sharing.next_claim = Some(claim);
        }
        let files = self
            .stripes
            .iter()
            .filter(|stripe| stripe.occupied_bytes > 0)
            .flat_map(|stripe| &stripe.file);
        let claims = self.sharing.claims.iter().chain(&self.sharing.next_claim);
        Ok(files.chain(claims).map(AsRawFd::as_raw_fd).collect())
    }

    /// Ends a fork in the parent, whether or not it succeeded.
    pub fn after_fork_in_parent(&mut self) {
        self.sharing.next_claim = None;
    }

    /// Ends a fork in the child, with copies of what [`Spill::before_fork`] named, in that order.
    ///
    /// The descriptors held until now were the parent's alone, so they are dropped unclosed.
    pub fn after_fork_in_child(&mut self, copies: Vec<OwnedFd>) {
        let mut copies = copies.into_iter();
        let own: Vec<Stripe> =
            self.own_stripes().map(|stripe| Stripe::new(stripe.folder.clone())).collect();
        for stripe in &mut self.stripes {
            std::mem::forget(stripe.file.take());
            if stripe.occupied_bytes > 0 {
                stripe.file = copies.next();
            }
            stripe.inherited = true;
            stripe.idle.clear();
        }
        self.stripes.extend(own);
        let sharing = Sharing { claims: copies.collect(), ..Sharing::default() };
        std::mem::forget(std::mem::replace(&mut self.sharing, sharing));
    }

    /// Frees what only children that have since exited or called exec could read.
    pub fn notice_ended_children(&mut self) {
        let before = self.sharing.children.len();
        self.sharing.children.retain(|child| {
            let mut watched = [PollFd::new(&child.hang_up, PollFlags::empty())];
            poll(&mut watched, Some(&Timespec::default())) != Ok(1)
        });
        if self.sharing.children.len() == before {
            return;
        }
        let Sharing { children, retained, retained_bytes, .. } = &mut self.sharing;
        let unread = |(extent, freed): &mut (Extent, u64)| {
            !children.iter().any(|child| extent.born < child.forks && child.forks <= *freed)
        };
        for (extent, _) in retained.extract_if(.., unread) {
            *retained_bytes -= bytes_of(extent.occupied);
            self.stripes[extent.stripe].release(extent, self.tick);
        }
    }
}
