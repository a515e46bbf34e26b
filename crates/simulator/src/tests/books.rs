//! Wrong books: what refuses to commit them, what finds them, and what mends them.

use regenfs_engine::crypto::Entropy;
use std::sync::Arc;

use regenfs_engine::backing::Name;
use regenfs_engine::base::error::Error;
use regenfs_engine::fs::Ino;
use regenfs_engine::pool::{Label, Purpose, Settings};
use regenfs_engine::service::{CheckReport, Health, Reply, Request, Service};
use regenfs_engine::store::Naming;

use super::fixtures::*;
use super::snapshots::take;
use crate::disk::Disk;
use crate::miscounting::{Miscount, miscount};
use crate::rig::{self, ask};

fn check(service: &Service) -> CheckReport {
    let Ok(Reply::Check(report)) = ask(service, Request::Check) else { panic!("`check` has failed") };
    report
}

fn features(disk: &Disk) -> u64 {
    let files = disk.state.lock().image.files.clone();
    let labels = Name::LABELS.iter().filter_map(|name| Label::parse(files.get(name)?)?.body.ok());
    labels.fold(0, |all, body| all | body.features)
}

/// Two files that share their bytes, and a wrong count of that.
fn miscounted(how: Miscount) -> (Vec<Arc<Disk>>, Arc<Service>, Ino) {
    let (disks, service) = pool(plain(3), 256);
    let fs = service.fs();
    let (one, other) = (make(fs, "one", &noise(MIB, 1)).unwrap(), make(fs, "other", b"").unwrap());
    fs.copy_range((one, 0), (other, 0), MIB as u64).and_then(|_| service.flush()).unwrap();
    assert!(check(&service).ok);
    miscount(fs, one, how).unwrap();
    service.start();
    (disks, service, other)
}

#[test]
fn after_a_failed_audit_nothing_is_freed_until_repair_has_mended_the_books() {
    for how in [Miscount::OneTooFew, Miscount::OneTooMany] {
        let (disks, service, other) = miscounted(how);
        assert!(!service.status().audit_failed && features(&disks[0]) == 0);
        let Ok(Reply::Scrub(report)) = ask(&service, Request::Scrub) else { panic!("the scrub has failed") };
        assert_eq!((report.audit_failed, report.exit_code()), (true, 3));
        delete(service.fs(), "one").and_then(|()| service.flush()).unwrap();
        assert!(rig::settle(&service) && features(&disks[0]) == 1 << 33);
        assert!(read_all(reopen(&disks).fs(), other) == noise(MIB, 1));

        ask(&service, Request::Repair).unwrap();
        assert!(rig::settle(&service) && check(&service).ok && features(&disks[0]) == 0);
        assert_eq!(service.status().state, Health::Healthy);
        assert!(read_all(reopen(&disks).fs(), other) == noise(MIB, 1));
        delete(service.fs(), "other").unwrap();
        assert!(rig::settle(&service) && service.fs().store().commit_view().live_bytes() < 1000, "{how:?}");
        service.stop();
    }
}

#[test]
fn a_failed_check_stops_a_mount_from_freeing() {
    let (disks, service, other) = miscounted(Miscount::OneTooFew);
    assert!(!check(&service).ok && service.status().audit_failed);
    delete(service.fs(), "one").and_then(|()| service.flush()).unwrap();
    assert!(rig::settle(&service) && read_all(reopen(&disks).fs(), other) == noise(MIB, 1));
    service.stop();
}

/// While the books are doubted, each commit takes room and gives none back.
#[test]
fn wrong_books_are_mended_on_a_pool_whose_owner_has_deleted_until_that_was_refused() {
    for (how, has_a_snapshot) in [(Miscount::OneTooFew, false), (Miscount::OneTooMany, true)] {
        let (disks, service) = pool(plain(3), 24);
        let fs = service.fs();
        let (one, other) = (make(fs, "one", &noise(MIB, 1)).unwrap(), make(fs, "other", b"").unwrap());
        fs.copy_range((one, 0), (other, 0), MIB as u64).unwrap();
        (0..1500).for_each(|number| _ = make(fs, &number.to_string(), &noise(1500, number)).unwrap());
        let snapshot = has_a_snapshot.then(|| take(fs, "s").id);
        miscount(fs, one, how).unwrap();
        fill(fs, make(fs, "filler", b"").unwrap());
        service.flush().unwrap();
        service.start();
        assert!(!check(&service).ok);
        let refused =
            (0..1500).find_map(|number| delete(fs, &number.to_string()).and_then(|()| fs.store().commit()).err());
        assert!(matches!(refused, Some(Error::Full)), "{how:?}: {refused:?}");

        ask(&service, Request::Repair).unwrap();
        assert!(rig::settle(&service) && check(&service).ok && !service.status().audit_failed, "{how:?}");
        fs.delete_snapshots(Vec::from_iter(snapshot)).and_then(|_| delete(fs, "filler")).unwrap();
        assert!(rig::settle(&service));
        make(fs, "new", &noise(MIB, 2)).and_then(|_| service.flush()).unwrap();
        assert!(read_all(reopen(&disks).fs(), other) == noise(MIB, 1));
        service.stop();
    }
}

#[test]
fn a_lost_page_of_a_snapshot_does_not_hide_wrong_books() {
    let (disks, service) = pool(plain(3), 256);
    let fs = service.fs();
    let file = make(fs, "file", b"bytes").unwrap();
    fs.take_snapshot(Naming::As("old")).unwrap();
    let pages = Vec::from_iter(segments(&service).into_iter().filter(|segment| segment.purpose == Purpose::Pages));
    miscount(fs, file, Miscount::OneTooMany).unwrap();
    pages.iter().for_each(|segment| _ = lose(&disks, segment.id));
    let service = reopen(&disks);
    assert!(crate::model::find(service.fs(), "/.snapshots/old/file").is_err());
    assert!(check(&service).problems[0].contains("1 reference too many"));
}

#[test]
fn a_scrub_with_too_few_backings_ends() {
    let (disks, _) = many_files(plain(3), Default::default());
    let service = rig::open_by_default(&disks).unwrap();
    disks[1..].iter().for_each(|disk| disk.state.lock().absent = true);
    service.start();
    crate::scheduler::allow(std::time::Duration::from_secs(3600));
    assert!(!matches!(ask(&service, Request::Scrub), Ok(Reply::Scrub(report)) if report.exit_code() == 0));
    service.stop();
}

#[test]
fn a_second_free_fails_its_commit_and_repair_lets_the_pool_go_on() {
    let (disks, service, other) = miscounted(Miscount::OneTooFew);
    let fs = service.fs();
    fs.take_snapshot(Naming::As("before")).unwrap();
    let committed = delete(fs, "one").and_then(|()| delete(fs, "other")).and_then(|()| fs.store().commit());
    assert!(matches!(committed, Err(Error::WrongBooks(_))), "{committed:?}");
    assert!(matches!(make(fs, "new", b"new"), Err(Error::ReadOnly(_))));
    let status = service.status();
    assert!(status.state == Health::ReadOnly && status.summary.contains("regenfs repair"), "{}", status.summary);
    assert!(read_all(reopen(&disks).fs(), other) == noise(MIB, 1) && !check(&service).ok);

    ask(&service, Request::Repair).unwrap();
    assert!(make(fs, "new", b"new").is_ok() && rig::settle(&service) && check(&service).ok);
    let kept = crate::model::find(fs, "/.snapshots/before/other").unwrap();
    assert!(read_all(reopen(&disks).fs(), kept) == noise(MIB, 1));
    service.stop();
}

#[test]
fn an_unknown_feature_that_is_needed_only_to_write_leaves_the_pool_readable() {
    for (bit, can_be_read) in [(1 << 40, true), (1 << 8, false)] {
        let (disks, service) = pool(plain(3), 256);
        let file = make(service.fs(), "file", b"bytes").and_then(|ino| service.flush().map(|()| ino)).unwrap();
        let keys = service.fs().pool().keys();
        for (disk, name) in disks.iter().flat_map(|disk| Name::LABELS.map(|name| (disk, name))) {
            let mut body = Label::parse(&disk.state.lock().image.files[&name]).unwrap().body.ok().unwrap();
            body.features = bit;
            put_file(disk, name, Label::write(keys, service.fs().pool().members.key_epoch(), &body));
        }
        let refusal = rig::open_by_default(&disks).err().unwrap().to_string();
        assert!(refusal.contains("newer format") && refusal.contains("--read-only") == can_be_read, "{refusal}");
        let opened = rig::open(&disks, Settings { read_only: true, ..Settings::default() }, &Arc::new(Entropy::System));
        assert_eq!(opened.ok().map(|service| read_all(service.fs(), file)), can_be_read.then(|| b"bytes".to_vec()));
    }
}
