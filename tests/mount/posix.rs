//! What programs expect of a filesystem, beyond what pjdfstest and fsx check in `.ci/run`.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{self as os, AtFlags, CWD, FallocateFlags, FlockOperation, Mode, RenameFlags, SeekFrom, XattrFlags};
use rustix::io::Errno;

use crate::rig::*;
use crate::tools::*;
use crate::trees::{self, MIB};

fn mounted() -> Rig {
    let rig = Rig::new(3, "");
    rig.mount("");
    rig
}

fn open(path: &Path) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

fn xattr(path: &Path, name: &str) -> Result<Vec<u8>, Errno> {
    let mut value = vec![0; 1 << 16];
    os::getxattr(path, name, &mut value[..]).map(|len| value[..len].to_vec())
}

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().mode() & 0o7777
}

#[test]
fn names_times_inode_numbers_and_special_files_outlast_a_remount() {
    let rig = mounted();
    let odd = rig
        .mnt
        .join(OsStr::from_bytes(&(1..=255).map(|byte| if byte == b'/' { b'\n' } else { byte }).collect::<Vec<u8>>()));
    let before_1970 = UNIX_EPOCH - Duration::new(1_000_000_000, 123_456_789);
    open(&odd).set_modified(before_1970).unwrap();
    assert_eq!(File::create(rig.mnt.join("x".repeat(256))).unwrap_err().raw_os_error(), Some(libc::ENAMETOOLONG));
    os::mkfifoat(CWD, rig.mnt.join("fifo"), Mode::RWXU).unwrap();
    drop(std::os::unix::net::UnixListener::bind(rig.mnt.join("socket")).unwrap());
    let ino = odd.metadata().unwrap().ino();
    rig.remount("");
    assert_eq!((odd.metadata().unwrap().modified().unwrap(), odd.metadata().unwrap().ino()), (before_1970, ino));
    let kind = |name: &str| rig.mnt.join(name).metadata().unwrap().file_type();
    assert!(kind("fifo").is_fifo() && kind("socket").is_socket());
}

#[test]
fn extended_attributes_obey_their_flags_and_limits() {
    let (rig, big) = (mounted(), trees::random(1 << 16, 1));
    let path = rig.mnt.join("file");
    open(&path);
    os::setxattr(&path, "user.big", &big, XattrFlags::CREATE).unwrap();
    os::setxattr(&path, "user.empty", b"", XattrFlags::empty()).unwrap();
    assert_eq!(os::setxattr(&path, "user.big", b"", XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(os::setxattr(&path, "user.none", b"", XattrFlags::REPLACE), Err(Errno::NODATA));
    assert_eq!(os::setxattr(&path, "odd.name", b"", XattrFlags::empty()), Err(Errno::NOTSUP));
    assert_eq!(os::getxattr(&path, "user.big", &mut [0u8; 9][..]), Err(Errno::RANGE));
    rig.remount("");
    assert_eq!((xattr(&path, "user.big"), xattr(&path, "user.empty")), (Ok(big), Ok(Vec::new())));
    os::removexattr(&path, "user.big").unwrap();
    assert_eq!(os::removexattr(&path, "user.big"), Err(Errno::NODATA));
    let mut names = [0u8; 64];
    assert_eq!(os::listxattr(&path, &mut names[..]).map(|len| &names[..len]), Ok(&b"user.empty\0"[..]));
}

/// Owner, one named user, group, mask and others.
fn acl(permissions: [u16; 5]) -> Vec<u8> {
    let ids = [u32::MAX, rustix::process::getuid().as_raw(), u32::MAX, u32::MAX, u32::MAX];
    let entry = |i: usize| {
        [&[1u16, 2, 4, 0x10, 0x20][i].to_le_bytes()[..], &permissions[i].to_le_bytes(), &ids[i].to_le_bytes()].concat()
    };
    [2, 0, 0, 0].into_iter().chain((0..5).flat_map(entry)).collect()
}

#[test]
fn acls_follow_the_mode_and_are_inherited() {
    const ACCESS: &str = "system.posix_acl_access";
    let rig = mounted();
    let (directory, file) = (rig.mnt.join("shared"), rig.mnt.join("shared/file"));
    fs::create_dir(&directory).unwrap();
    os::setxattr(&directory, "system.posix_acl_default", &acl([7, 7, 5, 7, 0]), XattrFlags::empty()).unwrap();
    open(&file);
    fs::create_dir(directory.join("sub")).unwrap();
    assert_eq!((mode(&file), xattr(&file, ACCESS)), (0o660, Ok(acl([6, 7, 5, 6, 0]))));
    assert_eq!(
        (mode(&directory.join("sub")), xattr(&directory.join("sub"), "system.posix_acl_default")),
        (0o770, Ok(acl([7, 7, 5, 7, 0])))
    );
    fs::set_permissions(&file, fs::Permissions::from_mode(0o741)).unwrap();
    assert_eq!(xattr(&file, ACCESS), Ok(acl([7, 7, 5, 4, 1])));
    os::setxattr(&file, ACCESS, &acl([4, 7, 0, 2, 4]), XattrFlags::empty()).unwrap();
    rig.remount("");
    assert_eq!(mode(&file), 0o424);
}

#[test]
fn an_open_file_outlives_its_name_and_is_reclaimed_after_a_crash() {
    let (rig, bytes) = (mounted(), trees::random(8 * MIB, 1));
    fs::write(rig.mnt.join("ghost"), &bytes).unwrap();
    rig.remount("");
    let mut ghost = open(&rig.mnt.join("ghost"));
    fs::remove_file(rig.mnt.join("ghost")).unwrap();
    // Once a later orphan has been freed, this one has been passed over.
    let inodes = || os::statvfs(&rig.mnt).map(|usage| usage.f_files - usage.f_ffree).unwrap();
    rig.sh("touch mnt/later && rm mnt/later");
    wait_until("the later file to be freed", || inodes() == 2);
    let mut read = Vec::new();
    ghost.read_to_end(&mut read).and_then(|_| ghost.write_all(b"more")).and_then(|()| ghost.sync_all()).unwrap();
    assert!(read == bytes && ghost.metadata().unwrap().nlink() == 0);
    rig.kill();
    drop(ghost);
    rig.mount("");
    wait_until("its space to come back", || rig.stored() < MIB as u64 && inodes() == 1);
}

#[test]
fn a_nameless_file_can_be_given_a_name() {
    let rig = mounted();
    let mut file = File::options().write(true).custom_flags(libc::O_TMPFILE).open(&rig.mnt).unwrap();
    file.write_all(b"whole").unwrap();
    os::linkat(
        CWD,
        format!("/proc/thread-self/fd/{}", file.as_raw_fd()),
        CWD,
        rig.mnt.join("named"),
        AtFlags::SYMLINK_FOLLOW,
    )
    .unwrap();
    drop(file);
    rig.remount("");
    assert_eq!(
        (fs::read(rig.mnt.join("named")).unwrap(), rig.mnt.join("named").metadata().unwrap().nlink()),
        (b"whole".to_vec(), 1)
    );
}

#[test]
fn rename_can_refuse_to_replace_and_can_exchange() {
    let rig = mounted();
    rig.sh("mkdir -p mnt/a/dir mnt/b && echo file >mnt/b/file");
    let rename = |flags| os::renameat_with(CWD, rig.mnt.join("a/dir"), CWD, rig.mnt.join("b/file"), flags);
    assert_eq!((rename(RenameFlags::NOREPLACE), rename(RenameFlags::EXCHANGE)), (Err(Errno::EXIST), Ok(())));
    rig.remount("");
    assert_eq!(rig.sh("cat mnt/a/dir && stat -c %h mnt/a mnt/b").out, "file\n2\n3\n");
}

#[test]
fn shared_mappings_direct_io_and_locks_work() {
    use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
    let rig = mounted();
    let path = rig.mnt.join("file");
    fs::write(&path, vec![1; 3 * 4096]).unwrap();
    let (file, direct) =
        (open(&path), File::options().read(true).write(true).custom_flags(libc::O_DIRECT).open(&path).unwrap());
    // SAFETY: the mapping covers the file, which nothing truncates, and is not used after `munmap`.
    unsafe {
        let map = mmap(std::ptr::null_mut(), 3 * 4096, ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED, &file, 0)
            .unwrap();
        map.cast::<u8>().add(4096).write_bytes(2, 4096);
        direct.write_all_at(&[3; 4096], 8192).unwrap();
        assert_eq!(map.cast::<u8>().add(8192).read_volatile(), 3);
        munmap(map, 3 * 4096).unwrap();
    }
    os::flock(&file, FlockOperation::LockExclusive).unwrap();
    assert_eq!(os::flock(&direct, FlockOperation::NonBlockingLockShared), Err(Errno::WOULDBLOCK));
    drop((file, direct));
    rig.remount("");
    assert!(fs::read(&path).unwrap() == [[1; 4096], [2; 4096], [3; 4096]].concat());
}

#[test]
fn a_file_that_is_being_created_reads_right_through_another_descriptor() {
    let rig = mounted();
    let mut writer = File::create(rig.mnt.join("file")).unwrap();
    writer.write_all(b"first").unwrap();
    assert_eq!(fs::read(rig.mnt.join("file")).unwrap(), b"first");
    writer.write_all_at(b"FI", 0).and_then(|()| writer.write_all(b" second")).unwrap();
    assert_eq!(fs::read(rig.mnt.join("file")).unwrap(), b"FIrst second");
}

#[test]
fn holes_take_no_space_and_are_seen_at_once() {
    const TIB: u64 = 1 << 40;
    let rig = mounted();
    let file = open(&rig.mnt.join("sparse"));
    file.set_len(TIB).and_then(|()| file.write_all_at(&[7; 3 * 4096], TIB / 2)).unwrap();
    os::fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, TIB / 2 + 4096, 4096).unwrap();
    let seek = |to| os::seek(&file, to).map(|at| at - TIB / 2);
    assert_eq!(
        [SeekFrom::Data(0), SeekFrom::Hole(TIB / 2), SeekFrom::Data(TIB / 2 + 4096)].map(seek),
        [Ok(0), Ok(4096), Ok(8192)]
    );
    assert_eq!((seek(SeekFrom::Data(TIB / 2 + 3 * 4096)), file.metadata().unwrap().blocks()), (Err(Errno::NXIO), 16));
    assert_eq!(os::fallocate(&file, FallocateFlags::empty(), 0, 1 << 58), Err(Errno::NOSPC));
    assert!(file.write_at(b"too far", i64::MAX as u64 - 3).is_err());
    drop(file);
    rig.sh("cp mnt/sparse mnt/copy && cp mnt/sparse outside");
    rig.remount("");
    for copy in ["mnt/copy", "outside"] {
        let mut bytes = [1; 4 * 4096];
        open(&rig.path(copy)).read_exact_at(&mut bytes, TIB / 2).unwrap();
        assert!(
            bytes[..] == [[7; 4096], [0; 4096], [7; 4096], [0; 4096]].concat()
                && trees::size_of(&rig.path(copy)) == TIB
        );
    }
}

#[test]
fn what_only_a_shared_mapping_holds_is_no_hole() {
    use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
    const LEN: usize = 64 * MIB;
    let rig = mounted();
    let file = open(&rig.mnt.join("file"));
    file.set_len(LEN as u64).unwrap();
    // SAFETY: it makes a new mapping.
    let map =
        unsafe { mmap(std::ptr::null_mut(), LEN, ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED, &file, 0) };
    // SAFETY: each range lies in the mapping, and nothing truncates the file.
    let fill = |at: usize| unsafe { map.unwrap().cast::<u8>().add(at * MIB).write_bytes(7, MIB) };
    let seek = |to| os::seek(&file, to).map(|at| at as f64 / MIB as f64);
    fill(8);
    // `tar -S` takes a file without blocks for one hole.
    assert!(file.metadata().unwrap().blocks() > 0);
    assert_eq!(seek(SeekFrom::Data(0)), Ok(8.0));
    fill(4);
    assert_eq!(seek(SeekFrom::Data(0)), Ok(4.0));
    (5..8).chain([9]).for_each(fill);
    assert_eq!(seek(SeekFrom::Hole(4 * MIB as u64)), Ok(10.0));
    (20..LEN / MIB).step_by(2).for_each(fill);
    // More callers than the daemon has threads.
    rig.sh("for i in $(seq 12); do cp mnt/file copy$i & done; wait; for copy in copy*; do cmp mnt/file $copy; done");
    // SAFETY: the mapping is not used again.
    unsafe { munmap(map.unwrap(), LEN) }.unwrap();
}

#[test]
fn a_copy_shares_its_data_and_outlives_the_original() {
    let (rig, mut bytes) = (mounted(), trees::random(20 * MIB, 1));
    trees::write_synced(&rig.mnt.join("original"), &bytes).unwrap();
    let before = rig.stored();
    fs::copy(rig.mnt.join("original"), rig.mnt.join("copy")).unwrap();
    open(&rig.mnt.join("copy")).write_all_at(b"changed", 5).unwrap();
    rig.remount("");
    assert!(rig.stored() < before + MIB as u64 && fs::read(rig.mnt.join("original")).unwrap() == bytes);
    fs::remove_file(rig.mnt.join("original")).unwrap();
    rig.remount("");
    bytes[5..12].copy_from_slice(b"changed");
    assert!(fs::read(rig.mnt.join("copy")).unwrap() == bytes);
}

#[test]
fn a_file_of_many_extents_can_be_copied_punched_and_truncated() {
    let (rig, mut bytes) = (mounted(), trees::random(30_000, 1));
    let file = open(&rig.mnt.join("file"));
    bytes.chunks(10).enumerate().rev().for_each(|(i, chunk)| file.write_all_at(chunk, i as u64 * 10).unwrap());
    assert_eq!(os::seek(&file, SeekFrom::Hole(0)), Ok(30_000));
    fs::copy(rig.mnt.join("file"), rig.mnt.join("copy")).unwrap();
    os::fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 5, 12_000).unwrap();
    file.set_len(15_005).and_then(|()| file.set_len(30_000)).unwrap();
    drop(file);
    rig.remount("");
    assert!(fs::read(rig.mnt.join("copy")).unwrap() == bytes);
    [5..12_005, 15_005..30_000].into_iter().for_each(|range| bytes[range].fill(0));
    assert!(fs::read(rig.mnt.join("file")).unwrap() == bytes);
}

#[test]
fn listing_a_changing_directory_gives_each_untouched_entry_once() {
    let rig = mounted();
    (0..3000).for_each(|i| drop(open(&rig.mnt.join(format!("{}{i}", ["stays", "goes"][i % 2])))));
    let (mut seen, mut step) = (BTreeSet::new(), 0);
    for entry in fs::read_dir(&rig.mnt).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        assert!(!name.starts_with("stays") || seen.insert(name));
        if step < 1500 {
            fs::rename(rig.mnt.join(format!("goes{}", 2 * step + 1)), rig.mnt.join(format!("new{step}"))).unwrap();
            step += 1;
        }
    }
    assert_eq!(seen.len(), 1500);
}

#[test]
fn eight_processes_can_write_rename_and_delete_at_once() {
    let rig = mounted();
    rig.sh(r#"for p in 1 2 3 4 5 6 7 8; do (
        for i in $(seq 40); do
            seq "$((p * i * 40))" >"mnt/new$p" && mv "mnt/new$p" "mnt/file$p-$i" && ln -f "mnt/file$p-$i" "mnt/link$p" && mv -f "mnt/link$p" mnt/shared
            ((i % 2)) || rm "mnt/file$p-$i"
        done) & pids+=($!); done
        for pid in "${pids[@]}"; do wait "$pid"; done"#);
    rig.remount("");
    rig.sh(r#"test "$(ls mnt | wc -l)" = 161; for p in $(seq 8); do for i in $(seq 1 2 40); do seq "$((p * i * 40))" | cmp - "mnt/file$p-$i"; done; done"#);
}

#[test]
fn a_birth_time_outlasts_changes_and_a_remount() {
    let (rig, before) = (mounted(), std::time::SystemTime::now());
    let file = rig.mnt.join("file");
    fs::write(&file, "first").unwrap();
    let made = (before..=std::time::SystemTime::now(), fs::metadata(&file).unwrap().created().ok());
    rig.sh("echo more >>mnt/file && touch -d 2001-01-01 mnt/file");
    rig.remount("");
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let version: Vec<u32> = release.split(['.', '-']).map_while(|number| number.parse().ok()).collect();
    // Earlier kernels do not ask for it.
    assert_eq!(made.1.is_some_and(|birth| made.0.contains(&birth)), version[..] >= [6, 6][..], "{made:?}");
    assert_eq!(fs::metadata(&file).unwrap().created().ok(), made.1);
}
