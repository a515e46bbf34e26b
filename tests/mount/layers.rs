//! What runs on top of a pool: an NFS server's file handles, overlayfs, and programs that map files.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::Read;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use crate::outside::AS_NOBODY;
use crate::rig::*;
use crate::tools::*;
use crate::trees::{self, MIB};

/// The kernel's `struct file_handle`.
#[repr(C)]
struct Handle {
    len: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl Handle {
    fn of(path: &Path) -> Handle {
        let (mut handle, mut mount) = (Handle { len: 128, kind: 0, bytes: [0; 128] }, 0);
        let path = CString::new(path.as_os_str().as_bytes()).unwrap();
        // SAFETY: the pointers are to live values of the types that the call fills.
        let failed = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &raw mut handle,
                &raw mut mount,
                0,
            )
        };
        assert_eq!(failed, 0);
        handle
    }

    fn open(&self, rig: &Rig) -> Result<File, i32> {
        let mount = File::open(&rig.mnt).unwrap();
        // SAFETY: the handle outlives the call, and a descriptor that it returns is new.
        unsafe {
            match libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), &raw const *self, libc::O_RDONLY) {
                -1 => Err(std::io::Error::last_os_error().raw_os_error().unwrap()),
                fd => Ok(File::from_raw_fd(fd as i32)),
            }
        }
    }

    fn read(&self, rig: &Rig) -> Result<String, i32> {
        let mut text = String::new();
        self.open(rig)?.read_to_string(&mut text).unwrap();
        Ok(text)
    }
}

#[test]
#[ignore = "needs root"]
fn a_file_handle_outlasts_a_remount_and_goes_stale_with_its_file() {
    let rig = Rig::new(3, "");
    rig.mount("");
    rig.sh("mkdir -p mnt/a/b/c && echo kept >mnt/a/b/kept && echo doomed >mnt/doomed");
    let [kept, doomed, directory] = ["a/b/kept", "doomed", "a/b/c"].map(|path| Handle::of(&rig.mnt.join(path)));
    rig.remount("");
    let reconnected =
        format!("/proc/thread-self/fd/{}", std::os::fd::IntoRawFd::into_raw_fd(directory.open(&rig).unwrap()));
    assert_eq!(fs::read_link(&reconnected).unwrap(), rig.mnt.join("a/b/c"));
    assert_eq!((kept.read(&rig), doomed.read(&rig)), (Ok("kept\n".into()), Ok("doomed\n".into())));
    rig.sh("mv mnt/a/b/kept mnt/moved && rm mnt/doomed && sync mnt");
    wait_until("the handle to go stale", || doomed.read(&rig) == Err(libc::ESTALE));
    rig.kill();
    rig.mount("");
    assert_eq!((kept.read(&rig), doomed.read(&rig)), (Ok("kept\n".into()), Err(libc::ESTALE)));
}

#[test]
#[ignore = "needs root"]
fn the_handle_of_a_file_that_a_crash_undid_does_not_open_the_next_file_with_its_number() {
    use std::os::unix::fs::MetadataExt;
    let (rig, _) = Rig::filled("", MIB);
    rig.write_as_they_go(&["d1", "d2", "d3"], "undone", b"undone");
    let (handle, ino) = (Handle::of(&rig.mnt.join("undone")), rig.mnt.join("undone").metadata().unwrap().ino());
    rig.kill();
    ["d1", "d2", "d3"].iter().for_each(|name| rig.plug(name));
    rig.mount("");
    fs::write(rig.mnt.join("other"), b"other").unwrap();
    assert_eq!(rig.mnt.join("other").metadata().unwrap().ino(), ino);
    assert_eq!(handle.read(&rig), Err(libc::ESTALE));
    rig.remount("");
    assert_eq!(handle.read(&rig), Err(libc::ESTALE));
}

#[test]
#[ignore = "needs root and overlayfs"]
fn a_pool_can_be_the_upper_layer_of_overlayfs() {
    let rig = Rig::new(3, "");
    rig.mount("");
    trees::populate(&rig.path("lower"), MIB, 1);
    let mount = "mount -t overlay -o lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work,index=on,redirect_dir=on overlay merged";
    let work = "echo more >>large && mv 'file 0' renamed && rm soft && mv nested/deeper moved && rm -r nested && mkdir nested && chmod 600 'file 6'";
    rig.sh(&format!("mkdir mnt/upper mnt/work merged && cp -a lower plain && {mount} && (cd plain && {work}) && (cd merged && {work}) && umount merged"));
    rig.remount("");
    assert_eq!(rig.sh("stat -c '%F %t:%T' 'mnt/upper/file 0'").out, "character special file 0:0\n");
    rig.sh(&format!("{mount} && diff -r --no-dereference plain merged && umount merged"));
}

#[test]
fn a_time_that_is_set_after_writing_through_a_mapping_stays_and_a_later_write_moves_it() {
    use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
    let (rig, set) = (Rig::new(3, ""), UNIX_EPOCH + Duration::new(1_000_000_000, 5));
    rig.mount("");
    let write = |name: &str, writes_again: bool| {
        let file = File::options().read(true).write(true).create_new(true).open(rig.mnt.join(name)).unwrap();
        file.set_len(MIB as u64).unwrap();
        // SAFETY: the mapping covers the file, which nothing truncates, and is not used after `munmap`.
        unsafe {
            let map = mmap(std::ptr::null_mut(), MIB, ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED, &file, 0)
                .unwrap();
            map.cast::<u8>().write_bytes(7, MIB);
            file.set_modified(set).unwrap();
            map.cast::<u8>().write_bytes(7, usize::from(writes_again));
            munmap(map, MIB).unwrap();
        }
    };
    // More callers than the daemon has threads.
    std::thread::scope(|scope| (0..12).for_each(|i| _ = scope.spawn(move || write(&i.to_string(), i % 2 == 1))));
    rig.remount("");
    for i in 0..12 {
        let path = rig.mnt.join(i.to_string());
        assert_eq!(path.metadata().unwrap().modified().unwrap() == set, i % 2 == 0, "{i}");
        assert!(fs::read(path).unwrap() == [7; MIB]);
    }
}

#[test]
#[ignore = "needs root"]
fn a_change_costs_the_setuid_and_setgid_bits_that_it_costs_on_the_filesystem_below() {
    let rig = Rig::new(3, "");
    rig.mount("-o allow_other,suid");
    let modes_in = |directory: &str| {
        rig.sh(&format!(
            "chmod 755 . && mkdir -p {directory} && cd {directory}
            for mode in 2767 2777 6767; do for group in daemon nogroup; do
                for change in 'echo more >>f' 'truncate -s 1 f' ': >f' 'fallocate -l 9000 f' 'echo x | dd of=f conv=notrunc'; do
                    rm -f f && echo text >f && chgrp $group f && chmod $mode f
                    {AS_NOBODY} sh -c \"$change\" && echo \"$mode $group $change: $(stat -c %a f)\"
                done
            done; done"
        ))
        .out
    };
    let ours = modes_in("mnt");
    assert!(
        ours.contains("2767 daemon echo more >>f: 767\n") && ours.contains("2767 nogroup echo more >>f: 2767\n"),
        "{ours}"
    );
    assert_eq!(ours, modes_in("plain"));
}
