//! regenfs beside `rclone mount` with `crypt`, on SeaweedFS behind a proxy that adds 30 ms to each request. All of it listens on
//! loopback. It needs `weed` and `rclone`.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use crate::interleaved;
use crate::subject::{Subject, sh};
use crate::work::{self, LARGE};

const DELAY: Duration = Duration::from_millis(30);
const FILES: usize = 300;
const KEYS: &str = "AWS_ACCESS_KEY_ID=bench AWS_SECRET_ACCESS_KEY=bench AWS_EC2_METADATA_DISABLED=true";
/// Those of objects, and not of listings.
static GETS: AtomicUsize = AtomicUsize::new(0);

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).expect("cannot end the server");
    }
}

fn listen() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").expect("cannot listen");
    let port = listener.local_addr().expect("an address").port();
    (listener, port)
}

fn start_server(top: &Path) -> (Server, u16) {
    let mut command = Command::new("weed");
    command.args([
        "server",
        "-s3",
        "-ip=127.0.0.1",
        "-ip.bind=127.0.0.1",
        "-master.telemetry=false",
        "-dir=.",
        "-volume.max=200",
    ]);
    command
        .args(["-master.volumeSizeLimitMB=1024", "-s3.port.iceberg=0"])
        .envs(KEYS.split(' ').filter_map(|pair| pair.split_once('=')));
    let ports = [
        "s3.port",
        "s3.port.grpc",
        "master.port",
        "master.port.grpc",
        "volume.port",
        "volume.port.grpc",
        "filer.port",
        "filer.port.grpc",
    ];
    let ports = ports.map(|name| (name, listen())).map(|(name, (_, port))| (name, port));
    command
        .args(ports.map(|(name, port)| format!("-{name}={port}")))
        .current_dir(top)
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    (Server(command.spawn().expect("cannot run weed")), ports[0].1)
}

fn pass_on(mut client: TcpStream, port: u16) -> std::io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", port))?;
    client.set_nodelay(true).and_then(|()| server.set_nodelay(true))?;
    let (mut answers, mut back, mut chunk) = (server.try_clone()?, client.try_clone()?, vec![0; 1 << 20]);
    std::thread::spawn(move || std::io::copy(&mut answers, &mut back).and_then(|_| back.shutdown(Shutdown::Both)));
    while let count @ 1.. = client.read(&mut chunk)? {
        let line =
            String::from_utf8_lossy(chunk[..count.min(500)].split(|&byte| byte == b'\r').next().unwrap_or_default())
                .into_owned();
        if line.ends_with(" HTTP/1.1") {
            GETS.fetch_add(usize::from(line.starts_with("GET ") && !line.contains("prefix=")), Ordering::Relaxed);
            std::thread::sleep(DELAY);
        }
        server.write_all(&chunk[..count])?;
    }
    server.shutdown(Shutdown::Both)
}

fn start_proxy(port: u16) -> u16 {
    let (listener, own) = listen();
    std::thread::spawn(move || {
        listener.incoming().flatten().for_each(|client| _ = std::thread::spawn(move || pass_on(client, port)))
    });
    own
}

/// MB/s, and the GETs.
fn read(subject: &Subject) -> [f64; 2] {
    GETS.store(0, Ordering::Relaxed);
    [work::read_large(subject), GETS.load(Ordering::Relaxed) as f64]
}

pub fn buckets(top: &Path) {
    let ((_server, port), archive) = (start_server(top), work::archive(top, FILES));
    let endpoint = format!("http://127.0.0.1:{}", start_proxy(port));
    let remote = format!(
        "RCLONE_CONFIG_S_TYPE=s3 RCLONE_CONFIG_S_PROVIDER=SeaweedFS RCLONE_CONFIG_S_ENV_AUTH=true RCLONE_CONFIG_S_ENDPOINT={endpoint}"
    );
    let rclone = format!(
        "{KEYS} {remote} RCLONE_CONFIG_C_TYPE=crypt RCLONE_CONFIG_C_PASSWORD=$(rclone obscure key) rclone --config /dev/null"
    );
    sh(top, &format!("until {rclone} mkdir s:bench; do sleep 1; done"));
    let subject = |i: usize, flags: &str| {
        let place = "bench/$(basename \"$PWD\")";
        let urls = format!("s3://{place}/d{{1..6}}?endpoint={endpoint}");
        match i {
            0 => Subject::new(
                top,
                "true",
                format!("RCLONE_CONFIG_C_REMOTE=s:{place} {rclone} mount --daemon c: mnt"),
                "fusermount3 -u mnt",
            ),
            _ => Subject::new(
                top,
                &format!("{KEYS} $REGENFS init --no-passphrase {urls}"),
                format!("{KEYS} $REGENFS mount {flags} {urls} mnt"),
                "$REGENFS unmount mnt",
            ),
        }
    };
    let figures = interleaved(2, |i| {
        let subject = subject(i, "");
        let peak = || if i == 0 { f64::NAN } else { subject.peak_mib() };
        let (write, writing) = (work::write_large(&subject, 4 * LARGE), peak());
        subject.remount();
        let ([speed, gets], memory) = (read(&subject), peak().max(writing));
        subject.sh("rm mnt/large");
        let [untar, list, read_tree, _] = work::tree(&subject, &archive);
        [write, speed, gets, untar, list, read_tree, memory]
    });
    println!("| work | rclone | regenfs |\n|---|---|---|");
    let names = [
        "write 1 GiB, MB/s",
        "read it, MB/s",
        "GETs for that",
        "untar 300 files, s",
        "`ls -lR`, s",
        "read them, s",
        "peak memory, MiB",
    ];
    names
        .iter()
        .enumerate()
        .for_each(|(row, name)| println!("| {name} | {:.2} | {:.2} |", figures[0][row], figures[1][row]));
    sh(top, ": >mode");
    // A mount for writing would also merge the young pool's short segments, and read those.
    let cached = subject(1, "--cache-dir cache $(cat ../mode)");
    work::write_large(&cached, 4 * LARGE);
    sh(top, "echo --read-only >mode");
    for time in ["first", "second"] {
        cached.remount();
        let [speed, gets] = read(&cached);
        println!("with --cache-dir, the {time} read: {speed:.0} MB/s, {gets} GETs");
    }
}
