//! Filling pages with records, one after the other.

use crate::error::{Error, Failure, Result};
use crate::link::{Blank, Handle, ask};
use crate::memory;
use crate::protocol::{Filling, PageNumber, Request};
use crate::records::{self, MOST_HEAD_BYTES};
use crate::relay::Relay;
use crate::scan::Part;

/// With a relay, what is written is inspected in steps of about this much.
const STEP_BYTES: usize = 64 << 10;

/// Appends records to a [`Draft`](crate::Draft). It keeps one page pinned.
///
/// Drop it when it is done. A failure then, like any earlier one, makes the commit fail.
pub struct Writer<'a> {
    handle: &'a Handle,
    failure: &'a Failure,
    page: Option<Blank>,
    used_bytes: usize,
    records: u32,
    /// Records go into the page up to here with nothing else to do.
    limit_bytes: usize,
    /// A record that takes more than this is written out of line.
    usual_bytes: usize,
    /// With how much of the page it has inspected.
    relay: Option<(Relay, usize)>,
}

impl<'a> Writer<'a> {
    pub(crate) fn new(handle: &'a Handle, failure: &'a Failure) -> Self {
        Self {
            handle,
            failure,
            page: None,
            used_bytes: 0,
            records: 0,
            limit_bytes: 0,
            usual_bytes: handle.page_bytes,
            relay: None,
        }
    }

    #[cfg(feature = "files")]
    pub(crate) fn relay_to(&mut self, relay: Relay) {
        (self.relay, self.usual_bytes) = (Some((relay, 0)), self.usual_bytes.min(STEP_BYTES / 2));
    }

    /// Appends a record, which may have any length.
    #[inline]
    pub fn push(&mut self, record: &[u8]) -> Result<()> {
        self.push_pieces(&[record], 1)
    }

    /// Appends a record of `length` bytes, which `fill` writes where it will lie. It must write all of them.
    #[inline]
    pub fn push_with(&mut self, length: usize, fill: impl FnOnce(&mut [u8])) -> Result<()> {
        let bytes = length.saturating_add(records::head_bytes(length));
        if bytes > self.handle.page_bytes {
            let mut record = vec![0; length];
            fill(&mut record);
            return self.push(&record);
        }
        fill(records::put_head(self.take(bytes, 1)?, length));
        Ok(())
    }

    /// Appends the record that is `pieces`, and counts it as so many.
    #[inline(always)]
    pub(crate) fn push_pieces(&mut self, pieces: &[&[u8]], count: u32) -> Result<()> {
        let (length, bytes) = records::measure(pieces);
        if bytes > self.usual_bytes {
            let written = self.write_long(pieces, count);
            return self.failure.note(written);
        }
        records::put(self.take(bytes, count)?, length, pieces);
        Ok(())
    }

    #[inline(always)]
    fn take(&mut self, bytes: usize, count: u32) -> Result<&mut [u8]> {
        if self.used_bytes + bytes > self.limit_bytes || self.records.checked_add(count).is_none() {
            self.make_room(bytes, count)?;
        }
        let start = self.used_bytes;
        (self.used_bytes, self.records) = (start + bytes, self.records + count);
        Ok(&mut self.page.as_mut().expect("it has room")[start..start + bytes])
    }

    /// What is left of its page.
    #[inline(always)]
    pub(crate) fn room(&self) -> usize {
        self.page.as_ref().map_or(0, |page| page.len() - self.used_bytes)
    }

    /// Appends a record that starts at a multiple of `align` in its page, or in its first one.
    #[cfg(feature = "tables")]
    pub(crate) fn push_aligned(&mut self, record: &[u8], count: u32, align: usize) -> Result<()> {
        let head_bytes = records::head_bytes(record.len());
        if align + record.len() > self.handle.page_bytes {
            return self.push_pieces(&[record], count);
        }
        let gap = |used: usize| (used + head_bytes).next_multiple_of(align) - head_bytes - used;
        if gap(self.used_bytes) + head_bytes + record.len() > self.room() {
            self.turn_page()?;
        }
        let gap = self.take(gap(self.used_bytes), 0)?;
        gap.fill(0);
        records::put_gap(gap);
        self.push_pieces(&[record], count)
    }

    #[cold]
    fn make_room(&mut self, bytes: usize, count: u32) -> Result<()> {
        if bytes > self.room() || self.records.checked_add(count).is_none() {
            self.turn_page()?;
        }
        self.inspect();
        let step_bytes = if self.relay.is_some() { bytes.max(STEP_BYTES) } else { usize::MAX };
        self.limit_bytes = self.used_bytes + self.room().min(step_bytes);
        Ok(())
    }

    fn inspect(&mut self) {
        if let (Some((relay, done)), Some(page)) = (&mut self.relay, &self.page) {
            (relay.inspect)(&page[std::mem::replace(done, self.used_bytes)..self.used_bytes]);
        }
    }

    #[cold]
    fn turn_page(&mut self) -> Result<()> {
        let is_first = self.page.is_none();
        let next = self.failure.check().and_then(|()| self.seal()).and_then(|()| {
            self.relay
                .as_mut()
                .and_then(|(relay, _)| relay.take())
                .unwrap_or_else(|| self.handle.blank(None))
        });
        self.page = Some(self.failure.note(next)?);
        // Most sets that fill no page fill no second one either.
        self.relay.iter_mut().filter(|_| !is_first).for_each(|(relay, _)| relay.fetch());
        Ok(())
    }

    fn seal(&mut self) -> Result<()> {
        self.inspect();
        let (bytes, records) =
            (std::mem::take(&mut self.used_bytes) as u32, std::mem::take(&mut self.records));
        self.limit_bytes = 0;
        match (self.page.take(), &mut self.relay, Filling { bytes, records, span: 1 }) {
            (None, ..) => Ok(()),
            (Some(page), None, filling) => page.seal(filling),
            (Some(page), Some((relay, done)), filling) => {
                *done = 0;
                relay.seal(page, filling)
            }
        }
    }

    /// Leaves it with no page.
    fn finish(&mut self) -> Result<()> {
        self.seal().and_then(|()| self.relay.as_mut().map_or(Ok(()), |(relay, _)| relay.withdraw()))
    }

    /// What is inspected is then the source, which the copy has just brought into the cache.
    fn write_streaming(&mut self, pieces: &[&[u8]], length: usize, count: u32) -> Result<()> {
        records::put_head(self.take(records::head_bytes(length) + length, count)?, length);
        let (Some((relay, done)), Some(page)) = (&mut self.relay, &mut self.page) else {
            unreachable!("only a relay makes such a record unusual")
        };
        let start = self.used_bytes - length;
        (relay.inspect)(&page[std::mem::replace(done, start)..start]);
        for step in pieces.iter().flat_map(|piece| piece.chunks(STEP_BYTES)) {
            memory::stream(&mut page[*done..][..step.len()], step);
            (relay.inspect)(step);
            *done += step.len();
        }
        Ok(())
    }

    #[cold]
    fn write_long(&mut self, pieces: &[&[u8]], count: u32) -> Result<()> {
        let (length, bytes) = records::measure(pieces);
        if bytes <= self.handle.page_bytes {
            return self.write_streaming(pieces, length, count);
        }
        self.finish()?;
        let Some((relay, _)) = &mut self.relay else {
            return write_alone(self.handle, pieces, count).map(drop);
        };
        let seal = |page: Blank, filling: Filling| {
            (relay.inspect)(&page[..filling.bytes as usize]);
            relay.seal(page, filling)
        };
        write_alone_by(self.handle, pieces, count, seal).map(drop)
    }
}

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        self.failure.on_drop(|| self.finish());
    }
}

/// Writes the record that is `pieces` to pages of its own, one at a time.
pub(crate) fn write_alone(handle: &Handle, pieces: &[&[u8]], count: u32) -> Result<Part> {
    write_alone_by(handle, pieces, count, Blank::seal)
}

#[cold]
fn write_alone_by(
    handle: &Handle,
    pieces: &[&[u8]],
    count: u32,
    mut seal: impl FnMut(Blank, Filling) -> Result<()>,
) -> Result<Part> {
    let (length, bytes) = records::measure(pieces);
    let span = u32::try_from(bytes.div_ceil(handle.page_bytes)).map_err(Error::invalid)?;
    let first = ask!(handle.link, Request::Extend(handle.token, span), Extended)?;
    let mut head = [0; MOST_HEAD_BYTES];
    records::put_head(&mut head, length);
    let (mut piece, mut pieces) = (&head[..bytes - length], pieces.iter());
    for index in 0..span {
        let (mut page, mut used) = (handle.blank(Some(PageNumber(first.0 + index)))?, 0);
        let wanted = page.len().min(bytes - index as usize * page.len());
        while used < wanted {
            let taken;
            (taken, piece) = piece.split_at(piece.len().min(wanted - used));
            page[used..][..taken.len()].copy_from_slice(taken);
            used += taken.len();
            if piece.is_empty() {
                piece = pieces.next().copied().unwrap_or_default();
            }
        }
        let (records, span) = if index == 0 { (count, span) } else { (0, 0) };
        seal(page, Filling { bytes: used as u32, records, span })?;
    }
    Ok(Part { span, ..Part::single(first) })
}
