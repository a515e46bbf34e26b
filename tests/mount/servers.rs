//! Real servers on loopback ports, with throw-away credentials: `s3s-fs` and `sshd`.
//! `.ci/run` installs them, and runs these with `--ignored`.

use std::fs;
use std::net::{TcpListener, TcpStream};

use crate::rig::*;
use crate::tools::*;
use crate::trees::{self, MIB};

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

pub fn start(rig: &Rig, port: u16, line: &str) -> Reaped {
    let words: Vec<&str> = line.split(' ').collect();
    let log = fs::File::create(rig.path(&format!("{port}.log"))).unwrap();
    let server = Reaped(
        rig.prepared(words[0]).args(&words[1..]).stdout(log.try_clone().unwrap()).stderr(log).spawn().expect(words[0]),
    );
    wait_until("the server to listen", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    server
}

pub struct S3 {
    name: &'static str,
    pub port: u16,
}

impl S3 {
    /// A server with a bucket and a profile of that name.
    pub fn new(rig: &mut Rig, name: &'static str) -> S3 {
        let port = free_port();
        rig.sh(&format!("mkdir -p {name}/bucket && printf '[{name}]\\naws_access_key_id = {name}\\naws_secret_access_key = secret-{name}\\n' >>credentials"));
        rig.sh(&format!("printf '[profile {name}]\\nendpoint_url = http://127.0.0.1:{port}\\n' >>config"));
        let files = [("AWS_SHARED_CREDENTIALS_FILE", "credentials"), ("AWS_CONFIG_FILE", "config")]
            .map(|(name, file)| (name.into(), rig.path(file).display().to_string()));
        rig.environment.extend(
            files.into_iter().chain([("NO_PROXY".into(), "127.0.0.1".into()), ("no_proxy".into(), "127.0.0.1".into())]),
        );
        S3 { name, port }
    }

    pub fn start(&self, rig: &Rig) -> Reaped {
        let S3 { name, port } = self;
        start(
            rig,
            *port,
            &format!("s3s-fs --host 127.0.0.1 --port {port} --access-key {name} --secret-key secret-{name} {name}"),
        )
    }

    pub fn url(&self, prefix: &str) -> String {
        format!("s3://bucket/{prefix}?profile={}", self.name)
    }
}

/// A `PATH` that has regenfs.
pub fn path_with_regenfs() -> String {
    format!("{}:/usr/bin:/bin", std::path::Path::new(binary()).parent().unwrap().display())
}

/// `ssh` then reads a configuration of the test's own. `path` is the far end's.
pub fn sshd(rig: &mut Rig, path: &str) -> (Reaped, u16) {
    let (port, top) = (free_port(), rig.path("").display().to_string());
    let server = format!(
        "ListenAddress 127.0.0.1:{port}\nHostKey {top}host\nAuthorizedKeysFile {top}authorized\nStrictModes no\nUsePAM no\nPasswordAuthentication no\nPidFile none\nSetEnv PATH={path}\n"
    );
    fs::write(rig.path("sshd_config"), server).unwrap();
    fs::write(
        rig.path("ssh_config"),
        format!(
            "IdentityFile {top}user\nIdentitiesOnly yes\nUserKnownHostsFile {top}known\nGlobalKnownHostsFile none\n"
        ),
    )
    .unwrap();
    rig.sh(&format!(
        "mkdir -p /run/sshd bin && ssh-keygen -q -t ed25519 -N '' -f host && ssh-keygen -q -t ed25519 -N '' -f user && cp user.pub authorized && echo \"[127.0.0.1]:{port} $(cat host.pub)\" >known
        printf '#!/bin/sh\\nexec /usr/bin/ssh -F {top}ssh_config \"$@\"\\n' >bin/ssh && chmod +x bin/ssh"
    ));
    rig.environment.push(("PATH".into(), format!("{top}bin:{}", std::env::var("PATH").unwrap())));
    (start(rig, port, &format!("/usr/sbin/sshd -D -e -f {top}sshd_config")), port)
}

#[test]
#[ignore = "needs root, s3s-fs and sshd"]
fn two_local_two_s3_and_two_ssh_backings_store_read_and_rebuild() {
    let mut rig = Rig::bare(0);
    let [north, south] = ["north", "south"].map(|name| S3::new(&mut rig, name));
    let (_sshd, port) = sshd(&mut rig, &path_with_regenfs());
    let _servers = [north.start(&rig), south.start(&rig)];
    let ssh = |name: &str| format!("ssh://127.0.0.1:{port}{}", rig.path(name).display());
    rig.backings =
        vec![north.url("pool"), ssh("far1"), "near1".into(), south.url("deep/pool"), ssh("far2"), "near2".into()];
    let rig = rig.init("");
    let directory = |backing: &str| {
        rig.path(if backing.starts_with("s3:") { "north/bucket/pool" } else { backing.rsplit('/').next().unwrap() })
    };
    // The near ones share a drive, and so do the far ones. Losing both of those drives would leave two backings.
    crate::codes::stores_reads_and_rebuilds_on_shared_drives(&rig, 3, 1, |backing| trees::empty(&directory(backing)));
    rig.regenfs(&format!("scrub {}", rig.backings.join(":"))).ok();
}

#[test]
#[ignore = "needs root, s3s-fs and sshd"]
fn salvage_finds_the_shards_in_buckets_and_over_ssh_without_a_root() {
    for is_a_bucket in [true, false] {
        let mut rig = Rig::bare(0);
        let s3 = S3::new(&mut rig, "north");
        let (_sshd, port) = sshd(&mut rig, &path_with_regenfs());
        let _server = s3.start(&rig);
        let ssh = |name: &str| format!("ssh://127.0.0.1:{port}{}", rig.path(name).display());
        rig.backings = ["one", "two"].map(|name| if is_a_bucket { s3.url(name) } else { ssh(name) }).into();
        let rig = rig.init("");
        rig.mount("");
        fs::write(rig.mnt.join("file"), "found").unwrap();
        rig.unmount();
        rig.sh(&format!("rm {}{{one,two}}/root[01]", if is_a_bucket { "north/bucket/" } else { "" }));
        rig.on_backings("export --salvage --to out");
        assert_eq!(fs::read(rig.path("out/file")).unwrap(), b"found");
    }
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_listing_of_more_than_a_thousand_objects_is_read_to_its_end() {
    let mut rig = Rig::bare(3);
    let s3 = S3::new(&mut rig, "north");
    let _server = s3.start(&rig);
    rig.backings[0] = s3.url("pool");
    let rig = rig.init("");
    rig.fill(MIB);
    rig.unmount();
    // Leftovers that sort before a true shard, which is then on the third page.
    let stored = rig.path("north/bucket/pool");
    let shard = trees::shards(&stored).into_iter().max_by_key(|shard| trees::size_of(shard)).unwrap();
    let before = trees::shards(&stored).len();
    (0..2100).for_each(|i| fs::write(shard.with_file_name(format!("{i:032x}")), b"left").unwrap());
    rig.mount("");
    wait_until("all leftovers to go", || {
        trees::shards(&stored).len() <= before && !shard.with_file_name(format!("{:032x}", 2099)).exists()
    });
    assert_eq!(rig.wait_state("healthy")["repair"]["bytes_rebuilt"], 0);
}

#[test]
#[ignore = "needs s3s-fs"]
fn an_s3_server_that_is_killed_or_hangs_in_a_write_costs_nothing_and_catches_up() {
    use rustix::process::Signal;
    use std::io::Write;
    let mut rig = Rig::bare(4);
    let s3 = S3::new(&mut rig, "north");
    let mut server = s3.start(&rig);
    rig.backings[0] = s3.url("pool");
    let rig = rig.init("");
    rig.fill(MIB);
    for (harm, state) in [(Signal::KILL, "missing"), (Signal::STOP, "failing")] {
        let mut file = fs::File::create(rig.mnt.join(state)).unwrap();
        file.write_all(&trees::random(9 * MIB, 1)).unwrap();
        signal(server.0.id(), harm);
        file.write_all(&trees::random(3 * MIB, 2)).and_then(|()| file.sync_all()).unwrap();
        rig.wait_backing(&rig.backings[0], state);
        drop(server);
        server = s3.start(&rig);
        rig.wait_state("healthy");
    }
    let expected = rig.manifest();
    rig.unmount();
    rig.check_without(&["d2", "d3"], &expected);
}

#[test]
#[ignore = "needs root, s3s-fs and sshd"]
fn what_keeps_a_server_from_working_is_named() {
    let mut rig = Rig::bare(0);
    let s3 = S3::new(&mut rig, "north");
    let (_server, (_sshd, port)) = (s3.start(&rig), sshd(&mut rig, "/nowhere"));
    rig.environment
        .extend(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_PROFILE"].map(|name| (name.into(), String::new())));
    let init = |backing: &str| rig.regenfs(&format!("init --no-passphrase a b {backing}"));
    let endpoint = format!("endpoint=http://127.0.0.1:{}", s3.port);
    init("s3://absent/pool?profile=north").exits(1).says("bucket does not exist");
    init(&format!("s3://bucket/pool?{endpoint}")).exits(1).says("no credentials");
    init(&format!("s3://bucket/pool?{endpoint}&profile=west")).exits(1).says("no profile west");
    assert!(
        !init(&format!("s3://id:hunter2@bucket/pool?{endpoint}"))
            .exits(2)
            .says("no credentials")
            .err
            .contains("hunter2")
    );
    rig.sh("sed -i s/secret-north/wrong/ credentials");
    init(&s3.url("pool")).exits(1).says("credentials were refused");

    let far = format!("ssh://127.0.0.1:{port}{}", rig.path("far").display());
    init(&far).exits(1).says("regenfs is not installed");
    rig.sh(": >known");
    init(&far).exits(1).says("host key is unknown");
    assert!(!rig.path("a").exists());
}

#[test]
#[ignore = "needs root and sshd"]
fn a_configuration_that_is_made_for_logging_in_neither_breaks_nor_exposes_an_ssh_backing() {
    let mut rig = Rig::bare(3);
    let far_path = format!("{}:/usr/bin:/bin", rig.path("far").display());
    let (_sshd, port) = sshd(&mut rig, &far_path);
    rig.sh(&format!(
        r#"mkdir far && printf '#!/bin/sh\nenv >>{0}/seen\nexec %s "$@"\n' "$REGENFS" >far/regenfs && chmod +x far/regenfs
        printf '%s\n' 'RemoteCommand echo hello' 'RequestTTY force' 'ForwardAgent yes' 'ControlMaster yes' "ControlPath $PWD/master" \
            'PermitLocalCommand yes' 'LocalCommand echo noise' 'ExitOnForwardFailure yes' 'RemoteForward /nowhere/x /nowhere/y' >>ssh_config"#,
        rig.path("").display()
    ));
    let _agent = Reaped(
        rig.prepared("ssh-agent").args(["-D", "-a", "agent"]).stdout(std::process::Stdio::null()).spawn().unwrap(),
    );
    wait_until("the agent", || rig.path("agent").exists());
    rig.environment.push(("SSH_AUTH_SOCK".into(), rig.path("agent").display().to_string()));
    rig.backings[0] = format!("ssh://127.0.0.1:{port}{}", rig.path("d1").display());
    let rig = rig.init("");
    rig.fill(MIB);
    rig.wait_state("healthy");
    let seen = fs::read_to_string(rig.path("seen")).unwrap();
    assert!(seen.contains("SSH_CONNECTION") && !seen.contains("SSH_AUTH_SOCK") && !rig.path("master").exists());
}

#[test]
#[ignore = "needs root and sshd"]
fn a_host_that_offers_only_sftp_is_named_as_such() {
    let mut rig = Rig::bare(0);
    let (_sshd, port) = sshd(&mut rig, "/usr/bin:/bin");
    for forced in ["internal-sftp", "/usr/lib/openssh/sftp-server"] {
        rig.sh(&format!("sed -i -E 's|^(command=\"[^\"]*\" )?|command=\"{forced}\" |' authorized"));
        rig.regenfs(&format!("init --no-passphrase a b ssh://127.0.0.1:{port}/x")).exits(1).says("offers only SFTP");
    }
}
