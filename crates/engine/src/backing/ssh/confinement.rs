//! `serve --root`: keeps a client's directory below the root, and out of what another backing holds or keeps.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use crate::backing::TopListing;
use crate::backing::names::RETAINED;
use crate::base::error::{Context, Error, Result};
use crate::base::names::shown;

pub struct Confinement {
    root: PathBuf,
    below: PathBuf,
}

/// A client that served itself such a directory could get in the way of the backing around it.
fn is_reserved(name: &[u8]) -> bool {
    // Some filesystems ignore case.
    let (name, mut listing) = (name.to_ascii_lowercase(), TopListing::default());
    listing.note(&name);
    name.starts_with(RETAINED.as_bytes()) || listing.labels_or_roots || !listing.shard_dirs.is_empty()
}

impl Confinement {
    pub fn new(root: &Path, wanted: &Path) -> Result<Confinement> {
        let [root, wanted] = [root, wanted].map(|path| std::path::absolute(path).cannot("find the working directory"));
        let (root, wanted) = (root?, wanted?);
        // The root is the far owner's own choice, and may be a link.
        let real = root.canonicalize().unwrap_or(root.clone());
        let is_plain = |part: Component| matches!(part, Component::Normal(name) if !is_reserved(name.as_bytes()));
        let below = wanted.strip_prefix(&root).or(wanted.strip_prefix(real)).ok();
        let below = below.filter(|below| below.components().all(is_plain)).ok_or_else(|| {
            Error::Failed(format!(
                "this key serves only directories below {}, and not {}",
                shown(&root),
                shown(&wanted)
            ))
        })?;
        let confinement = Confinement { root, below: below.components().collect() };
        confinement.check_for_links().cannot(format_args!("serve {}", shown(&wanted)))?;
        Ok(confinement)
    }

    pub fn directory(&self) -> PathBuf {
        self.root.iter().chain(&self.below).collect()
    }

    /// No client can make a link, but someone at the far end may have.
    pub fn check_for_links(&self) -> io::Result<()> {
        let identity = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
        // Some filesystems know a directory by several names.
        let is_a_store =
            |path: &Path| identity(path).is_some_and(|own| Some(own) == identity(&path.with_file_name(RETAINED)));
        let paths = self.below.ancestors().filter(|path| !path.as_os_str().is_empty());
        match paths.map(|path| self.root.join(path)).any(|path| path.is_symlink() || is_a_store(&path)) {
            true => Err(io::Error::other("the far end follows no link below its --root")),
            false => Ok(()),
        }
    }
}

#[test]
fn only_plain_directories_below_the_root_are_served() {
    let top = tempfile::tempdir().unwrap();
    let root = top.path().join("root");
    std::fs::create_dir(&root).unwrap();
    std::os::unix::fs::symlink(top.path(), root.join("link")).unwrap();
    let serve = |path: &str| Confinement::new(&root, &top.path().join(path)).map(|allowed| allowed.directory());
    assert_eq!([serve("root/").unwrap(), serve("root/a/./b/").unwrap()], [root.clone(), root.join("a/b")]);
    let inside_a_backing = ["root/a/.REGENFS-retained/kept", "root/a/shards-00112233/0", "root/a/root0"];
    for path in ["", "rooted", "root/..", "root/a/../../b", "root/link", "root/link/a"].iter().chain(&inside_a_backing)
    {
        assert!(serve(path).is_err(), "{path}");
    }
}
