//! Real servers behind one slow uplink, which a proxy on loopback plays.

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::net::UnixDatagram;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::rig::*;
use crate::servers::{S3, path_with_regenfs, sshd};
use crate::tools::*;
use crate::trees::{self, MIB};

#[derive(Clone)]
struct Uplink {
    free_at: Arc<Mutex<Instant>>,
    for_a_byte: Duration,
}

impl Uplink {
    fn of(megabits: u32) -> Uplink {
        Uplink { free_at: Arc::new(Instant::now().into()), for_a_byte: Duration::from_micros(8) / megabits }
    }
}

fn forward(mut from: TcpStream, mut to: TcpStream, uplink: Option<Uplink>) {
    let mut bytes = [0; 4096];
    while let Ok(count @ 1..) = from.read(&mut bytes) {
        if let Some(uplink) = &uplink {
            let mut free_at = uplink.free_at.lock().unwrap();
            let sent_at = free_at.max(Instant::now()) + uplink.for_a_byte * count as u32;
            *free_at = sent_at;
            drop(free_at);
            std::thread::sleep(sent_at.saturating_duration_since(Instant::now()));
        }
        if to.write_all(&bytes[..count]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Write);
}

/// A port that leads to `port` through `uplink`.
fn behind(uplink: &Uplink, port: u16) -> u16 {
    let (listener, uplink) = (TcpListener::bind("127.0.0.1:0").unwrap(), uplink.clone());
    let own = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for client in listener.incoming().map_while(Result::ok) {
            let Ok(server) = TcpStream::connect(("127.0.0.1", port)) else { return };
            [&client, &server].iter().for_each(|end| end.set_nodelay(true).unwrap());
            let (replies, asker, uplink) = (server.try_clone().unwrap(), client.try_clone().unwrap(), uplink.clone());
            std::thread::spawn(move || forward(client, server, Some(uplink)));
            std::thread::spawn(move || forward(replies, asker, None));
        }
    });
    own
}

/// Its shards are under way for longer than a drive may stall.
#[test]
#[ignore = "needs root, s3s-fs and sshd"]
fn buckets_and_ssh_backings_that_share_one_megabit_take_a_file() {
    let mut rig = Rig::bare(0);
    let s3 = S3::new(&mut rig, "north");
    let (_server, (_sshd, port)) = (s3.start(&rig), sshd(&mut rig, &path_with_regenfs()));
    let uplink = Uplink::of(1);
    let [to_s3, to_ssh] = [s3.port, port].map(|port| behind(&uplink, port));
    rig.sh(&format!("sed -i s/:{}$/:{to_s3}/ config && sed -i s/:{port}/:{to_ssh}/ known", s3.port));
    let ssh = |name: &str| format!("ssh://127.0.0.1:{to_ssh}{}", rig.path(name).display());
    rig.backings = vec![s3.url("one"), s3.url("two"), ssh("three"), ssh("four")];
    let systemd = UnixDatagram::bind(rig.path("notify")).unwrap();
    rig.environment.push(("NOTIFY_SOCKET".into(), rig.path("notify").display().to_string()));
    let (rig, bytes) = (rig.init("--tolerate 1"), trees::random(6 * MIB, 1));
    rig.mount("");
    trees::write_synced(&rig.mnt.join("file"), &bytes).unwrap();
    rig.wait_state("healthy");

    // A shutdown that takes half a minute asks systemd for the time.
    let (pid, late) = (rig.pid(), &bytes[..5 * MIB / 2]);
    fs::write(rig.mnt.join("late"), late).unwrap();
    signal(pid, rustix::process::Signal::TERM);
    wait_until("the daemon to end", || is_gone(pid));
    systemd.set_nonblocking(true).unwrap();
    let mut message = [0; 64];
    let mut heard = std::iter::from_fn(|| systemd.recv(&mut message).ok().map(|len| message[..len].to_vec()));
    assert!(heard.any(|text| text.starts_with(b"EXTEND_TIMEOUT_USEC=")));
    rig.mount("");
    assert!(fs::read(rig.mnt.join("file")).unwrap() == bytes && fs::read(rig.mnt.join("late")).unwrap() == late);
}

#[test]
#[ignore = "needs root and sshd"]
fn five_drives_do_not_wait_for_a_host_behind_ten_megabits_and_it_catches_up() {
    let mut rig = Rig::bare(6);
    let (_sshd, port) = sshd(&mut rig, &path_with_regenfs());
    let slow = behind(&Uplink::of(10), port);
    rig.sh(&format!("sed -i s/:{port}/:{slow}/ known"));
    rig.backings[5] = format!("ssh://127.0.0.1:{slow}{}", rig.path("d6").display());
    let (rig, bytes) = (rig.init(""), trees::random(90 * MIB, 1));
    rig.mount("");
    trees::write_synced(&rig.mnt.join("file"), &bytes).unwrap();
    let status = rig.status();
    assert_eq!((&status["can_lose"], &status["backings"][5]["state"]), (&2.into(), &"stale".into()), "{status:#}");
    assert_eq!(rig.wait_state("healthy")["can_lose"], 3);
    let expected = rig.manifest();
    rig.unmount();
    rig.check_without(&rig.backings[..3], &expected);
}
