//! Runs in each worker: it holds parts, runs tasks and writes checkpoints, as the coordinator says.

mod checkpoints;
mod fetch;
mod holdings;
mod run;
mod turns;

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use pagewell_cluster::internal::{
    Extension, Reply, Role, Station, cut, expect, invalid, reply, spawn,
};
use pagewell_rpc::Call;
use pagewell_sets::internal::{Context, budget_bytes, make_folder};

use crate::Result;
use crate::contents::Contents;
use crate::execute::remove_folder;
use crate::ids::ContentId;
use crate::part::pour;
use crate::plan::Tier;
use crate::protocol::{Item, Offer, ToAgent};
use checkpoints::Checkpoints;
use holdings::Holdings;
use turns::Turns;

const TASKS: &str = "tasks";
/// Each task takes one of the calls that the manager's connection has room for.
pub const MOST_SLOTS: i64 = 128;

/// What a worker does for jobs.
pub struct AgentSettings {
    /// How many tasks it runs at once. With none it still holds checkpoints.
    pub slots: u32,
}

struct Agent {
    station: Station,
    slots: u32,
    holdings: Holdings,
    checkpoints: Checkpoints,
    contents: Contents,
    fetching: Turns,
}

impl AgentSettings {
    /// Starts it in the worker of `station`.
    pub fn attach(self, station: Station) -> Result<Arc<dyn Extension>> {
        let (folder, node) = (station.data_dir(), station.node());
        remove_folder(&folder.join(TASKS));
        if self.slots > 0 {
            make_folder(&folder.join(TASKS))?;
        }
        pagewell_store::content::fit_budget(budget_bytes(node) as u64);
        let (holdings, checkpoints, contents) =
            (Holdings::new(node), Checkpoints::new(folder), Contents::open(folder));
        let agent = Arc::new(Agent {
            station,
            slots: self.slots,
            holdings,
            checkpoints,
            contents,
            fetching: Turns::default(),
        });
        let collector = Arc::clone(&agent);
        spawn("collect", move || collector.checkpoints.keep_collecting())?;
        Ok(agent)
    }
}

impl Agent {
    fn watch(&self, shared: Option<PathBuf>, call: &mut Call) -> Result<()> {
        // What changes during the listing is reported after it.
        let (watch, mut report) = self.holdings.begin_watch();
        let sees_shared = self.checkpoints.open(shared);
        let stored = [Tier::Own, Tier::Shared].into_iter().flat_map(|tier| {
            self.checkpoints.list(tier).into_iter().map(move |key| Item::Part(tier, key))
        });
        report.changes.extend(
            stored
                .chain(self.contents.list().into_iter().map(Item::Content))
                .map(|item| (item, true)),
        );
        call.send_message(&Offer { slots: self.slots, sees_shared }).map_err(cut)?;
        loop {
            call.send_message(&report).map_err(cut)?;
            report = self.holdings.next_report(watch, call.limits())?;
        }
    }

    fn tidy(&self, call: &mut Call) -> Result<()> {
        let (doomed, wanted): (Vec<Item>, Vec<ContentId>) = expect(call)?;
        let mut result = Ok(());
        for item in doomed {
            match item {
                Item::Part(Tier::Memory, key) => self.holdings.forget(key),
                Item::Part(tier, key) => {
                    result = result.and(
                        self.checkpoints
                            .remove(tier, key)
                            .map(|()| self.holdings.note(item, false)),
                    )
                }
                Item::Content(content) => {
                    self.contents.remove(content);
                    self.holdings.note(item, false);
                }
            }
        }
        wanted.into_iter().fold(result, |result, content| {
            result.and(self.content(content, call.limits()).map(drop))
        })
    }

    fn give_content(&self, content: ContentId, call: &mut Call) -> Result<()> {
        let Some(path) = self.contents.find(content) else {
            self.holdings.note(Item::Content(content), false);
            return Err(invalid("the worker does not have the program"));
        };
        pour(File::open(&path).cannot_be("read", &path)?, |bytes| call.send(bytes).map_err(cut))
    }
}

impl Extension for Agent {
    fn call(&self, request: &[u8], role: Role, call: &mut Call) -> Reply {
        use ToAgent::*;
        let limits = &call.limits().clone();
        match (pagewell_rpc::decode(request).map_err(cut)?, role) {
            (Read(key), _) => reply(self.give(key, call)?),
            (_, Role::User | Role::Owner | Role::Worker) => Err(role.refusal()),
            (Watch { shared }, _) => reply(self.watch(shared, call)?),
            (Run, _) => self.run(&expect(call)?, call).and_then(|()| reply(self.holdings.serial())),
            (Save { key, tier, sources, addresses, is_urgent }, _) => {
                let saved = self.save(key, tier, (&sources, &addresses), is_urgent, limits);
                reply((self.holdings.serial(), saved))
            }
            (Tidy, _) => self.tidy(call).and_then(|()| reply(self.holdings.serial())),
            (Content(content), _) => reply(self.give_content(content, call)?),
            (Verify(tier), _) => self
                .verify(tier, limits)
                .and_then(|verified| reply((self.holdings.serial(), verified))),
        }
    }
}
