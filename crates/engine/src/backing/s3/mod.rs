//! A backing in an S3 bucket, with the same names as in a directory.
//!
//! It relies on a PUT being atomic and durable, and on a GET seeing it. A listing that lags only
//! causes a needless repair. Where the bucket can check it, roots are written on condition that they are
//! still what was read. A fence holds for labels and roots only, since looking at it is a paid request.

mod conditions;
mod config;
mod credentials;
mod profile;

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::{LazyLock, OnceLock};
use std::thread::ThreadId;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{Error, GetOptions, ListResult, ObjectStore, ObjectStoreExt, PutMode};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use super::backoff::Backoff;
use super::line::{Line, Load, Transfer};
use super::{
    Backing, Bookmark, ConditionalWrites, Expected, Folder, LISTED_AT_ONCE, Listing, Name, Overview, Place, Probe,
    SegmentId, ShardDir, Space, Stamp, TopListing, fingerprint, moved, parts, progress,
};
use crate::base::names::shown;
use conditions::{Conditions, Version};

/// Each probe is a paid request.
const PROBE_EVERY: Duration = Duration::from_secs(600);

const RANGES_AT_ONCE: usize = 8;
/// A bucket has no empty directories, so this keeps the shards' prefix in existence.
const MARKER: &str = "here";
const MARKER_TEXT: &[u8] = b"regenfs";

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().expect("cannot start threads")
});

pub struct S3 {
    url: String,
    bucket: config::Bucket,
    backoff: Backoff,
    line: Line,
    /// For each thread that has read a root, the condition under which it may write it.
    roots: Mutex<HashMap<(ThreadId, bool), Version>>,
    conditions: OnceLock<Conditions>,
}

async fn unless_hopeless<T>(transfer: &Transfer, request: impl Future<Output = T>) -> Option<T> {
    let mut request = std::pin::pin!(request);
    while !transfer.is_hopeless() {
        if let Ok(answer) = tokio::time::timeout(Duration::from_secs(1), &mut request).await {
            return Some(answer);
        }
    }
    None
}

impl S3 {
    pub fn new(url: &str) -> crate::base::error::Result<S3> {
        Ok(S3 {
            url: url.to_owned(),
            bucket: config::connect(url)?,
            backoff: Backoff::default(),
            line: Line::default(),
            roots: Mutex::default(),
            conditions: OnceLock::new(),
        })
    }

    fn path(&self, relative: &str) -> Path {
        Path::parse(format!("{}/{relative}", self.bucket.prefix).trim_matches('/'))
            .expect("the prefix was checked, and the rest is ours")
    }

    fn object(&self, shard_dir: ShardDir, name: Name) -> Path {
        self.path(
            &name
                .folder()
                .map_or(name.file(), |folder| format!("{}/{}/{}", shard_dir.name(), folder.path(), name.file())),
        )
    }

    fn run<T>(&self, request: impl Future<Output = object_store::Result<T>>) -> io::Result<T> {
        self.transfer(Load::default(), request)
    }

    /// The client retries throttled and failed requests itself.
    fn transfer<T>(&self, load: Load, request: impl Future<Output = object_store::Result<T>>) -> io::Result<T> {
        self.backoff.check()?;
        self.bucket.credentials.iter().for_each(|credentials| credentials.renew_if_due());
        let transfer = progress::expect_a_transfer(&self.line, load);
        let answer = RUNTIME.block_on(unless_hopeless(&transfer, request));
        let error = match answer.ok_or_else(|| self.backoff.fail("the server does not answer".into()))? {
            Ok(value) => {
                transfer.note_answer();
                self.backoff.succeed();
                progress::note();
                return Ok(value);
            }
            Err(error) => error,
        };
        let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
        let (text, cause) = (
            error.to_string(),
            causes.last().map(|cause| shown(cause.to_string().chars().take(200).collect::<String>())),
        );
        let says = |words: &[&str]| words.iter().any(|word| text.contains(word));
        Err(match error {
            _ if says(&["NoSuchBucket"]) => self.backoff.fail("the bucket does not exist".into()),
            _ if says(&[
                "InvalidAccessKeyId",
                "SignatureDoesNotMatch",
                "ExpiredToken",
                "InvalidToken",
                "TokenRefreshRequired",
                "NotSignedUp",
            ]) =>
            {
                self.bucket.credentials.iter().for_each(|credentials| credentials.expire());
                self.backoff.fail("the credentials were refused, or have expired".into())
            }
            // Ceph says that with a 403.
            _ if says(&["QuotaExceeded", "507 Insufficient"]) => ErrorKind::StorageFull.into(),
            _ if says(&["AccessDenied", "403 Forbidden"]) => {
                io::Error::new(ErrorKind::PermissionDenied, "the credentials do not allow this")
            }
            _ if says(&["NotImplemented", "501 Not Implemented"]) => ErrorKind::Unsupported.into(),
            Error::NotFound { .. } => ErrorKind::NotFound.into(),
            Error::Precondition { .. } | Error::AlreadyExists { .. } => moved(),
            _ => self.backoff.fail(format!("the server cannot be reached: {}", cause.unwrap_or_default())),
        })
    }

    fn top(&self) -> io::Result<ListResult> {
        self.run(self.bucket.store.list_with_delimiter(Some(&self.path(""))))
    }

    /// Only labels, roots and the marker are guarded like this: a shard's name is the pool's own.
    fn check_expected(&self, expected: Expected) -> io::Result<()> {
        let stamp = self.probe(expected.shard_dir)?.stamp;
        if stamp.layout == expected.layout { expected.check_fence(stamp.roots) } else { Err(moved()) }
    }

    fn marker(&self, shard_dir: ShardDir) -> Path {
        self.path(&format!("{}/{MARKER}", shard_dir.name()))
    }

    fn conditions(&self, shard_dir: ShardDir) -> io::Result<Conditions> {
        if let Some(&known) = self.conditions.get() {
            return Ok(known);
        }
        let found = self.run(Conditions::probe(&self.bucket.without_retries, &self.marker(shard_dir), MARKER_TEXT))?;
        if found.if_match == ConditionalWrites::No {
            log::info!("{} takes no conditional writes", shown(&self.url));
        }
        Ok(*self.conditions.get_or_init(|| found))
    }

    /// Takes no more than was asked for, whatever the server sends.
    async fn read_part(
        &self,
        path: &Path,
        offset: u64,
        part: &mut [u8],
    ) -> object_store::Result<(usize, Option<String>)> {
        part.fill(0);
        let options = GetOptions { range: Some((offset..offset + part.len() as u64).into()), ..GetOptions::default() };
        let answer = match self.bucket.store.get_opts(path, options).await {
            // The object ends before this part starts.
            Err(error) if error.to_string().contains("InvalidRange") => return Ok((0, None)),
            answer => answer?,
        };
        let (e_tag, mut body, mut filled) = (answer.meta.e_tag.clone(), answer.into_stream(), 0);
        while let Some(bytes) = body.try_next().await?.filter(|_| filled < part.len()) {
            let count = bytes.len().min(part.len() - filled);
            part[filled..][..count].copy_from_slice(&bytes[..count]);
            filled += count;
            progress::note();
        }
        Ok((filled, e_tag))
    }

    fn upload(&self, path: &Path, bytes: &[u8], mode: PutMode) -> io::Result<Option<String>> {
        let request = self.bucket.store.put_opts(path, bytes.to_vec().into(), mode.into());
        self.transfer(Load { sent: bytes.len(), received: 0 }, request).map(|stored| stored.e_tag)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.run(self.bucket.store.delete(path))
            .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
    }

    fn note_root(&self, name: Name, version: Version) {
        if let Name::Root(slot) = name {
            self.roots.lock().insert((std::thread::current().id(), slot), version);
        }
    }
}

impl Backing for S3 {
    fn endpoint(&self) -> Option<String> {
        let endpoint = self.bucket.identity.0.parse::<http::Uri>().ok();
        let address = endpoint.as_ref().and_then(|uri| uri.authority()?.as_str().rsplit('@').next());
        Some(address.unwrap_or("s3.amazonaws.com").to_lowercase())
    }

    fn look(&self) -> io::Result<Overview> {
        let (top, mut contents) = (self.top()?, TopListing::default());
        let paths = top
            .objects
            .iter()
            .map(|object| &object.location)
            .chain(&top.common_prefixes)
            .filter(|path| **path != self.path(""));
        paths.filter_map(Path::filename).for_each(|name| contents.note(name.as_bytes()));
        Ok(Overview { place: Place { path: self.url.clone().into(), mountpoint: Vec::new() }, contents })
    }

    fn probe(&self, shard_dir: ShardDir) -> io::Result<Probe> {
        let top = self.top()?;
        let version = |name: Name| {
            let object = top.objects.iter().find(|object| object.location == self.object(shard_dir, name))?;
            Some((object.size, &object.e_tag, object.last_modified))
        };
        let has_subdirs = top.common_prefixes.contains(&self.path(&shard_dir.name()));
        let stamp = Stamp {
            directory: fingerprint((&self.bucket.identity, &self.bucket.prefix)),
            layout: fingerprint((has_subdirs, Name::LABELS.map(version))),
            labels: fingerprint((top.objects.len(), &top.common_prefixes)),
            roots: fingerprint(Name::ROOTS.map(version)),
            shards: 0,
            has_subdirs,
        };
        Ok(Probe { stamp, space: Space::unlimited(fingerprint(&self.bucket.identity)) })
    }

    fn probe_interval(&self) -> Duration {
        if self.backoff.is_failing() { Duration::ZERO } else { PROBE_EVERY }
    }

    fn is_remote(&self) -> bool {
        true
    }

    /// A prefix needs no making, and a bucket is its owner's to make.
    fn create(&self) -> io::Result<()> {
        self.top().map(|_| ())
    }

    fn make_subdirs(&self, expected: Expected) -> io::Result<()> {
        self.check_expected(expected)?;
        self.upload(&self.marker(expected.shard_dir), MARKER_TEXT, PutMode::Overwrite).map(|_| ())
    }

    fn remove_subdirs(&self, expected: Expected) -> io::Result<()> {
        self.remove(&self.marker(expected.shard_dir))
    }

    fn read(&self, expected: Expected, name: Name, spans: &[Range<u64>], into: &mut [u8]) -> io::Result<usize> {
        let (path, load) = (self.object(expected.shard_dir, name), Load { sent: 0, received: into.len() });
        let requests = stream::iter(parts(spans, into)).map(|(offset, part)| self.read_part(&path, offset, part));
        let answers: Vec<(usize, Option<String>)> = self
            .transfer(load, requests.buffer_unordered(RANGES_AT_ONCE).try_collect())
            .inspect_err(|_| self.note_root(name, Version::Absent))?;
        self.note_root(name, Version::from_e_tag(answers.first().and_then(|answer| answer.1.clone())));
        Ok(answers.iter().map(|answer| answer.0).sum())
    }

    fn put(&self, expected: Expected, name: Name, bytes: &[u8]) -> io::Result<()> {
        if name.folder().is_none() {
            self.check_expected(expected)?;
        }
        self.upload(&self.object(expected.shard_dir, name), bytes, PutMode::Overwrite).map(|_| ())
    }

    /// A PUT has no sync that it could share.
    fn stage(&self, expected: Expected, id: SegmentId, bytes: &[u8]) -> io::Result<()> {
        self.put(expected, Name::Shard(id), bytes)
    }

    fn publish(&self, _expected: Expected, _ids: &[SegmentId]) -> io::Result<()> {
        Ok(())
    }

    fn overwrite(&self, expected: Expected, name: Name, offset: u64, bytes: &[u8]) -> io::Result<u64> {
        let (Name::Root(slot), 0) = (name, offset) else { return Err(ErrorKind::Unsupported.into()) };
        self.check_expected(expected)?;
        let version = self.roots.lock().get(&(std::thread::current().id(), slot)).cloned().unwrap_or_default();
        let mode = self.conditions(expected.shard_dir)?.mode(&version);
        let stored = self.upload(&self.object(expected.shard_dir, name), bytes, mode);
        if stored.as_ref().is_err_and(|error| error.kind() == ErrorKind::StaleNetworkFileHandle) {
            log::warn!("{} refused a root, since it had changed after it was read", shown(&self.url));
        }
        self.note_root(name, Version::from_e_tag(stored?));
        self.roots_stamp(expected)
    }

    fn conditional_writes(&self) -> Option<ConditionalWrites> {
        self.conditions.get().map(|conditions| conditions.if_match)
    }

    fn appends(&self) -> bool {
        false
    }

    fn fences_shards(&self) -> bool {
        false
    }

    fn delete(&self, expected: Expected, name: Name) -> io::Result<()> {
        self.remove(&self.object(expected.shard_dir, name))
    }

    fn list(&self, expected: Expected, folder: Folder, from: Option<Bookmark>, _tidy: bool) -> io::Result<Listing> {
        let prefix = self.path(&format!("{}/{}", expected.shard_dir.name(), folder.path()));
        let objects = match from.and_then(|last| Path::parse(String::from_utf8(last).ok()?).ok()) {
            Some(last) => self.bucket.store.list_with_offset(Some(&prefix), &last),
            None => self.bucket.store.list(Some(&prefix)),
        };
        progress::expect_a_long_step();
        let paths: Vec<Path> = self.run(objects.take(LISTED_AT_ONCE).map_ok(|object| object.location).try_collect())?;
        let relative = |path: &'_ Path| path.as_ref().get(prefix.as_ref().len() + 1..).unwrap_or_default().to_owned();
        // A subdir's own files come before its parts.
        let is_past_the_files = |last: &&Path| relative(last).starts_with("part-");
        let last = paths.last().filter(|last| paths.len() == LISTED_AT_ONCE && !is_past_the_files(last));
        Ok(Listing {
            names: paths.iter().filter_map(|path| folder.parse(relative(path).as_bytes())).collect(),
            rest: last.map(|last| last.as_ref().into()),
        })
    }

    fn list_parts(&self, expected: Expected, subdir: u8) -> io::Result<Vec<Folder>> {
        let prefix = self.path(&format!("{}/{}", expected.shard_dir.name(), Folder::Subdir(subdir).path()));
        progress::expect_a_long_step();
        let found = self.run(self.bucket.store.list_with_delimiter(Some(&prefix)))?.common_prefixes;
        Ok(found.iter().filter_map(|path| Folder::parse_part(path.filename()?.as_bytes())).collect())
    }
}
