//! `regenfs web`, as its clients meet it.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::Value;

use crate::rig::*;
use crate::tools::*;

pub struct Address {
    pub whole: String,
    host: String,
    token: String,
}

impl Address {
    pub fn parse(whole: &str) -> Address {
        let (host, token) = whole.strip_prefix("http://").and_then(|rest| rest.split_once("/?token=")).unwrap();
        Address { whole: whole.into(), host: host.into(), token: token.into() }
    }

    /// The status code, and the body.
    fn exchange(&self, start: &str, headers: &str) -> (u16, String) {
        let (mut stream, mut answer) = (TcpStream::connect(&self.host).unwrap(), String::new());
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream.write_all(format!("{start} HTTP/1.1\r\n{headers}\r\n\r\n").as_bytes()).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        (answer[9..12].parse().unwrap(), answer.split_once("\r\n\r\n").unwrap().1.to_owned())
    }

    fn get(&self, path: &str) -> (u16, String) {
        self.exchange(&format!("GET {path}?token={}", self.token), &format!("Host: {}", self.host))
    }

    fn link(&self) -> Value {
        serde_json::from_str::<Value>(&self.get("/state").1).unwrap()["link"].take()
    }

    /// Waits until the mount has answered.
    pub fn state(&self) -> Value {
        wait_for("the state", || {
            serde_json::from_str::<Value>(&self.get("/state").1).ok().filter(|state| state["link"] == "live")
        })
    }
}

pub fn start_web(rig: &Rig, flags: &str) -> (Reaped, Address) {
    let (mut web, said) = (rig.prepared(binary()), rig.path("address"));
    web.args(["web", "--listen", "127.0.0.1:0", "mnt"]).args(flags.split_whitespace());
    let web = Reaped(web.stdout(fs::File::create(&said).unwrap()).spawn().unwrap());
    let line = wait_for("the address", || Some(fs::read_to_string(&said).ok()?.split_once('\n')?.0.to_owned()));
    (web, Address::parse(&line))
}

#[test]
fn the_page_takes_its_token_and_its_own_host_and_changes_nothing() {
    let rig = Rig::new(3, "");
    rig.regenfs("web mnt").exits(1).says("no pool is mounted");
    rig.mount("");
    let (_web, address) = start_web(&rig, "");
    let Address { host, token, .. } = &address;
    address.state();
    for path in ["/", "/page.js", "/page.css", "/state", "/records", "/metrics"] {
        let code = |query: &str, headers: &str| address.exchange(&format!("GET {path}{query}"), headers).0;
        let (own, right) = (format!("Host: {host}"), format!("?token={token}"));
        assert_ne!(code(&right, &own), 403);
        assert_ne!(code("", &format!("{own}\r\nAuthorization: Bearer {token}")), 403);
        for wrong in ["", "?token=", &right[..right.len() - 1], &format!("{right}0")] {
            assert_eq!(code(wrong, &own), 403, "{path}{wrong}");
        }
        for wrong in ["Host: example.org", "Accept: */*", &format!("{own}\r\nHost: example.org")] {
            assert!([400, 403].contains(&code(&right, wrong)), "{wrong}");
        }
    }
    assert_eq!(address.exchange(&format!("POST /state?token={token}"), &format!("Host: {host}")).0, 405);
    assert_eq!(address.get("/../etc/passwd").0, 404);
    let names = |text: &str| text.lines().map(|line| line.rsplit_once(' ').unwrap().0.to_owned()).collect::<Vec<_>>();
    let metrics = wait_for("the metrics", || Some(address.get("/metrics")).filter(|answer| answer.0 == 200)).1;
    assert_eq!(names(&metrics), names(&rig.regenfs("status --prometheus mnt").out));
    rig.regenfs(&format!("web --listen {host} mnt")).exits(1).says("cannot listen");
    rig.regenfs("web --listen 8080 mnt").exits(2);
}

#[test]
fn a_token_file_is_read_as_editors_write_it() {
    let rig = Rig::new(3, "");
    rig.mount("");
    for text in ["0123456789abcdef", "\u{feff}0123456789abcdef \r\n\r\n"] {
        fs::write(rig.path("token"), text).unwrap();
        assert_eq!(start_web(&rig, "--token-file token").1.token, "0123456789abcdef");
    }
    for text in ["", "short\n", "0123456789abcdef\n0123456789abcdef\n", "0123456789abcdef\"><"] {
        fs::write(rig.path("token"), text).unwrap();
        rig.regenfs("web --token-file token mnt").exits(2).says("holds no token");
    }
}

#[test]
fn a_mount_that_hangs_or_has_gone_is_not_shown_as_it_was() {
    let rig = Rig::new(3, "");
    rig.mount("");
    let (_web, address) = start_web(&rig, "");
    address.state();
    signal(rig.pid(), Signal::STOP);
    wait_until("the silence", || address.link() == "silent");
    assert_eq!(address.get("/metrics").0, 503);
    signal(rig.pid(), Signal::CONT);
    address.state();
    rig.unmount();
    wait_until("the end", || address.link() == "gone");
    rig.mount("");
    assert_eq!(address.state()["status"]["pid"], rig.pid());
    rig.kill();
    wait_until("the silence", || address.link() == "silent");
}

#[test]
#[ignore = "needs strace"]
fn many_clients_and_slow_ones_do_not_make_the_page_ask_the_mount_more_often() {
    let rig = Rig::new(3, "");
    rig.mount("");
    let (web, address) = start_web(&rig, "");
    let mut strace = rig.prepared("strace");
    strace.args(["-f", "-ttt", "-e", "trace=connect", "-o", "trace", "-p", &web.0.id().to_string()]);
    let _strace = Reaped(strace.spawn().unwrap());
    let idle: Vec<TcpStream> = (0..200).map(|_| TcpStream::connect(&address.host).unwrap()).collect();
    idle.iter().for_each(|mut stream| stream.write_all(b"GET / HT").unwrap());
    let questions = || -> Vec<f64> {
        let trace = fs::read_to_string(rig.path("trace")).unwrap_or_default();
        trace
            .lines()
            .filter(|line| line.contains("regenfs/control"))
            .filter_map(|line| line.split_whitespace().nth(1)?.parse().ok())
            .collect()
    };
    while questions().len() < 12 {
        (0..50).for_each(|_| _ = address.state());
    }
    // Two threads ask, and each pauses for 0.4 s.
    assert!(questions().windows(3).all(|times| times[2] - times[0] >= 0.4), "{:?}", questions());
}
