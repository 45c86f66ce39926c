//! Sets as files and files as sets, for the commands that know nothing of the pool.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use pagewell_cluster::internal::cut;
use pagewell_rpc::Limits;
use pagewell_sets::internal::{self, Context, error, raw};
use pagewell_sets::{Node, Set};

use super::Feed;
use crate::Result;
use crate::ids::Digest;
use crate::part::{self, Name, digest};

/// A file is cut into records of this length, which fill pages. Stored digests depend on it.
const RECORD_BYTES: u64 = (256 << 10) - raw::MOST_HEAD_BYTES as u64;

pub fn write(feed: &Feed, path: &Path, limits: &Limits) -> Result<()> {
    let (file, go_on) =
        (File::create_new(path).cannot_be("written", path)?, || limits.check().map_err(cut));
    if feed.schema.is_empty() {
        let mut pages = feed.sets.iter().flat_map(Set::scan);
        return internal::write_records(file, |write| {
            pages.try_for_each(|page| go_on().and(page)?.records().try_for_each(&mut *write))
        });
    }
    let batches = feed.sets.iter().flat_map(internal::whole_rows).map(|batch| go_on().and(batch));
    internal::write_table(
        &*internal::visible_schema(&feed.schema)?,
        batches,
        file,
        &Default::default(),
    )
}

pub fn read_bytes(node: &Node, name: &Name, path: &Path, limits: &Limits) -> Result<(Set, Digest)> {
    let mut file = File::open(path).cannot_be("read", path)?;
    let bytes = file.metadata().cannot_be("read", path)?.len();
    let draft = name
        .create()
        .page_bytes(part::page_bytes(node, bytes + raw::MOST_HEAD_BYTES as u64))
        .begin()?;
    let (written, digest) = digest::write(&draft, |writer| {
        (0..bytes).step_by(RECORD_BYTES as usize).try_for_each(|start| {
            let mut read = Ok(());
            writer.push_with((bytes - start).min(RECORD_BYTES) as usize, |record| {
                read = file.read_exact(record)
            })?;
            read.cannot_be("read", path).and_then(|()| limits.check().map_err(cut))
        })
    })?;
    Ok((written.and_then(|()| draft.commit())?, digest))
}

/// Messages call it `title`.
pub fn read_table(node: &Node, name: &Name, path: &Path, title: &str) -> Result<Set> {
    /// A table seldom takes more than so many times its file.
    const GROWTH: u64 = 8;
    let bytes = path.metadata().cannot_be("read", path)?.len();
    let loaded = name
        .create()
        .page_bytes(part::page_bytes(node, bytes.saturating_mul(GROWTH)))
        .load(path, &internal::verbatim());
    loaded.map(|loaded| loaded.set).map_err(|cause| {
        let words = cause.to_string().replace(&format!("{path:?}"), title);
        // Its advice is for a load.
        match words.rsplit_once(": ").filter(|(_, advice)| advice.contains("--")) {
            Some((fault, _)) => error(
                cause.kind(),
                format_args!("{fault}: write CSV in UTF-8, with commas and a header"),
            ),
            None => error(cause.kind(), words),
        }
    })
}
