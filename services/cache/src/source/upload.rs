//! Writes a file to its source, where it appears whole or not at all.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;

use object_store::aws::AmazonS3;
use object_store::{MultipartUpload, ObjectStoreExt};
use pagewell_cluster::internal::invalid;
use pagewell_rpc::Limits;
use pagewell_sets::internal::{Context, random_id, sync_folder};
use pagewell_store::real_path;
use rustix::fs::{Access, access};

use super::runtime::wait;
use super::s3::{client, failure, key_path};
use super::{Keys, Location, Site};
use crate::threads::{join, start};
use crate::valve::Valve;
use crate::{Error, Result};

const PART_BYTES: usize = 8 << 20;
/// S3 takes no more parts for an object, so their size doubles after each so many.
const MOST_PARTS: usize = 10_000;
const PARTS_PER_SIZE: usize = 2000;
const PARTS_AT_ONCE: usize = 3;
const DRAFT: &str = ".pagewell-draft-";

/// What bounds the traffic.
pub type Pace = Arc<Valve>;

pub trait Sink {
    /// The size of the part with this index, or why there can be none.
    fn part_bytes(&self, _index: usize) -> Result<usize> {
        Ok(PART_BYTES)
    }

    fn put(&mut self, part: Vec<u8>, pace: &Pace) -> Result<()>;
    /// Takes the last part, which may be empty.
    fn finish(self, part: Vec<u8>, pace: &Pace) -> Result<()>;
}

struct Gatherer<S> {
    sink: S,
    pace: Pace,
    part: Vec<u8>,
    part_bytes: usize,
    parts: usize,
    /// After it nothing is published, whatever the writer makes of it.
    failure: Option<Error>,
}

impl<S: Sink> Gatherer<S> {
    fn begin_next_part(&mut self) -> Result<()> {
        self.parts += 1;
        self.part_bytes = self.sink.part_bytes(self.parts)?;
        self.sink.put(std::mem::take(&mut self.part), &self.pace)
    }
}

impl<S: Sink> Write for Gatherer<S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.part.len() == self.part_bytes && !bytes.is_empty() && self.failure.is_none() {
            self.failure = self.begin_next_part().err();
        }
        self.failure.clone().map_or(Ok(()), |failure| Err(io::Error::other(failure)))?;
        let count = bytes.len().min(self.part_bytes - self.part.len());
        self.part.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn write<E: From<Error>>(
    sink: impl Sink,
    pace: Pace,
    write: impl FnOnce(&mut dyn Write) -> Result<(), E>,
) -> Result<(), E> {
    let part_bytes = sink.part_bytes(0)?;
    let mut gatherer =
        Gatherer { sink, pace, part: Vec::new(), part_bytes, parts: 0, failure: None };
    let written = write(&mut gatherer);
    gatherer.failure.map_or(Ok(()), Err)?;
    written?;
    Ok(gatherer.sink.finish(gatherer.part, &gatherer.pace)?)
}

/// A hidden file beside the one that it will replace.
pub struct Draft {
    file: File,
    path: PathBuf,
    target: PathBuf,
}

pub fn is_draft(name: &OsStr) -> bool {
    name.as_encoded_bytes().starts_with(DRAFT.as_bytes())
}

/// The file that `path` leads to.
pub fn target(path: &Path) -> Result<PathBuf> {
    let target = real_path(path).unwrap_or(path.to_owned());
    let is_file = match target.metadata() {
        // A link that has stayed, such as `/dev/stdout`, would be replaced instead of its file.
        Ok(status) => status.is_file() && !target.is_symlink(),
        Err(_) => !path.as_os_str().as_encoded_bytes().ends_with(b"/"),
    };
    let folder = target
        .parent()
        .filter(|_| is_file)
        .ok_or_else(|| invalid(format_args!("{path:?} is no plain file: name one")))?;
    let writable = [folder]
        .into_iter()
        .chain(target.exists().then_some(&*target))
        .try_for_each(|own| access(own, Access::WRITE_OK));
    writable.cannot_be("written", path).map(|()| target)
}

impl Draft {
    pub fn begin(path: &Path) -> Result<Self> {
        let target = target(path)?;
        let path = target.with_file_name(format!("{DRAFT}{:016x}", random_id() as u64));
        let draft =
            Self { file: File::create_new(&path).cannot_be("written", &target)?, path, target };
        if let Ok(old) = draft.target.metadata() {
            draft.file.set_permissions(old.permissions()).cannot_be("written", &draft.target)?;
        }
        Ok(draft)
    }
}

impl Sink for Draft {
    fn put(&mut self, part: Vec<u8>, pace: &Pace) -> Result<()> {
        pace.pass(part.len(), &Limits::default(), || {
            self.file.write_all(&part).cannot_be("written", &self.target)
        })
    }

    fn finish(mut self, part: Vec<u8>, pace: &Pace) -> Result<()> {
        self.put(part, pace)?;
        self.file
            .sync_all()
            .and_then(|()| fs::rename(&self.path, &self.target))
            .cannot_be("written", &self.target)?;
        sync_folder(self.target.parent().expect("it is a file"))
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// An object on its way. With more than one part it is a multipart upload, which is aborted if this is dropped.
pub struct Parts {
    client: AmazonS3,
    location: Location,
    path: object_store::path::Path,
    upload: Option<Box<dyn MultipartUpload>>,
    flying: VecDeque<JoinHandle<Result<()>>>,
}

fn run<T: Send>(
    location: &Location,
    request: impl Future<Output = object_store::Result<T>> + Send,
) -> Result<T> {
    wait(&Limits::default(), async {
        request.await.map_err(|cause| failure(location, "written", cause))
    })
}

impl Parts {
    pub fn begin(location: &Location, site: &Site, key: &str, keys: &Keys) -> Result<Self> {
        Ok(Self {
            client: client(site, keys)?,
            location: location.clone(),
            path: key_path(key)?,
            upload: None,
            flying: VecDeque::new(),
        })
    }

    fn land(&mut self, most_flying: usize) -> Result<()> {
        while self.flying.len() > most_flying {
            self.flying.pop_front().map_or(Ok(()), join)?;
        }
        Ok(())
    }
}

fn object_part_bytes(index: usize) -> Result<usize> {
    (index < MOST_PARTS).then(|| PART_BYTES << (index / PARTS_PER_SIZE)).ok_or_else(|| {
        invalid(
            "an object in a bucket takes at most 484 GiB: write to a path, or to several objects",
        )
    })
}

impl Sink for Parts {
    fn part_bytes(&self, index: usize) -> Result<usize> {
        object_part_bytes(index)
    }

    fn put(&mut self, part: Vec<u8>, pace: &Pace) -> Result<()> {
        self.land(PARTS_AT_ONCE - 1)?;
        let upload = self
            .upload
            .take()
            .map_or_else(|| run(&self.location, self.client.put_multipart(&self.path)), Ok)?;
        let (bytes, location, pace) = (part.len(), self.location.clone(), Arc::clone(pace));
        let request = self.upload.insert(upload).put_part(part.into());
        self.flying.push_back(start(move || {
            pace.pass(bytes, &Limits::default(), || run(&location, request))
        })?);
        Ok(())
    }

    fn finish(mut self, part: Vec<u8>, pace: &Pace) -> Result<()> {
        if self.upload.is_none() {
            let put = |part: Vec<u8>| {
                run(&self.location, self.client.put(&self.path, part.into())).map(drop)
            };
            return pace.pass(part.len(), &Limits::default(), || put(part));
        }
        if !part.is_empty() {
            self.put(part, pace)?;
        }
        self.land(0)?;
        run(&self.location, self.upload.as_mut().expect("it has begun").complete())?;
        self.upload = None;
        Ok(())
    }
}

impl Drop for Parts {
    fn drop(&mut self) {
        self.flying.drain(..).for_each(|part| drop(part.join()));
        self.upload.iter_mut().for_each(|upload| drop(run(&self.location, upload.abort())));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A bucket whose parts have a byte for each MiB. It notes their lengths once the object appears.
    struct Scaled<'a>(Vec<usize>, &'a mut Vec<usize>);

    impl Sink for Scaled<'_> {
        fn part_bytes(&self, index: usize) -> Result<usize> {
            Ok(object_part_bytes(index)? >> 20)
        }

        fn put(&mut self, part: Vec<u8>, _: &Pace) -> Result<()> {
            self.0.push(part.len());
            Ok(())
        }

        fn finish(mut self, part: Vec<u8>, pace: &Pace) -> Result<()> {
            self.put(part, pace).map(|()| *self.1 = self.0)
        }
    }

    #[test]
    fn the_largest_object_fits_its_parts_and_one_more_byte_publishes_nothing() {
        let upload = |mib: usize| {
            let mut parts = Vec::new();
            // This writer ignores the failure.
            let result = write(
                Scaled(Vec::new(), &mut parts),
                Arc::new(Valve::new(Default::default())),
                |out| out.write_all(&vec![0; mib]).or(Ok::<_, Error>(())),
            );
            (result.map_err(|error| error.to_string()), parts.len(), parts.iter().sum::<usize>())
        };
        assert_eq!(upload(496_000), (Ok(()), 10_000, 496_000));
        let (result, parts, _) = upload(496_001);
        assert!(result.unwrap_err().contains("484 GiB") && parts == 0);
    }
}
