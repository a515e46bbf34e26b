//! Providers' quirks and credentials that expire, played by a loopback proxy in front of `s3s-fs`.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use crate::rig::*;
use crate::servers::{free_port, start};
use crate::tools::*;
use crate::trees::{self, MIB};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Quirk {
    #[default]
    None,
    /// Ceph's gateway and DigitalOcean.
    ComparesUnquoted,
    /// Backblaze.
    NotImplemented,
    IgnoresConditions,
    /// As R2 does with two writes of one key in a second. Here it is every other write of the probe's object.
    Throttles,
}

#[derive(Default)]
struct Provider {
    quirk: Quirk,
    /// The session token that is valid now.
    token: String,
    e_tags: BTreeMap<String, String>,
    roots_written: usize,
    roots_written_on_condition: usize,
    conditions_refused: usize,
    tokens_refused: usize,
    writes_of_the_marker: usize,
    /// It refuses shards as Ceph does.
    is_over_quota: bool,
    refused_for_quota: usize,
}

struct Head {
    first_line: String,
    headers: BTreeMap<String, String>,
}

impl Head {
    fn read(from: &mut impl BufRead) -> Option<Head> {
        let mut lines = from.lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let first_line = lines.next()?;
        let header = |line: String| line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.to_owned()));
        Some(Head { first_line, headers: lines.filter_map(header).collect() })
    }

    fn object(&self) -> String {
        self.first_line.split(' ').nth(1).unwrap().to_owned()
    }
}

impl Provider {
    /// The status and error code with which it refuses a request.
    fn refusal(&mut self, request: &Head) -> Option<(&'static str, &'static str)> {
        let header = |name: &str| request.headers.get(name).map(String::as_str);
        if header("x-amz-security-token").unwrap_or_default() != self.token {
            self.tokens_refused += 1;
            return Some(("400 Bad Request", "ExpiredToken"));
        }
        let is_a_write = request.first_line.starts_with("PUT");
        if is_a_write && request.object().ends_with("/here") && self.quirk == Quirk::Throttles {
            self.writes_of_the_marker += 1;
            if self.writes_of_the_marker.is_multiple_of(2) {
                return Some(("429 Too Many Requests", "TooManyRequests"));
            }
        } else if is_a_write && request.object().contains("/part-") && self.is_over_quota {
            self.refused_for_quota += 1;
            return Some(("403 Forbidden", "QuotaExceeded"));
        }
        let (stored, is_conditional) =
            (self.e_tags.get(&request.object()), header("if-match").or(header("if-none-match")).is_some());
        let stored =
            stored.map(|e_tag| if self.quirk == Quirk::ComparesUnquoted { e_tag.trim_matches('"') } else { e_tag });
        let holds = header("if-match").map_or(stored.is_none(), |wanted| Some(wanted) == stored);
        let refusal = match self.quirk {
            Quirk::NotImplemented if is_conditional => Some(("501 Not Implemented", "NotImplemented")),
            Quirk::None | Quirk::ComparesUnquoted | Quirk::Throttles if is_conditional && !holds => {
                Some(("412 Precondition Failed", "PreconditionFailed"))
            }
            _ => None,
        };
        self.conditions_refused += usize::from(refusal.is_some());
        if refusal.is_none() && is_a_write && request.object().contains("/root") {
            self.roots_written += 1;
            self.roots_written_on_condition += usize::from(is_conditional);
        }
        refusal
    }
}

/// One request. The server behind takes no signatures and knows no conditions.
fn relay(client: TcpStream, server: u16, provider: &Mutex<Provider>) -> Option<()> {
    let mut client = BufReader::new(client);
    let request = Head::read(&mut client)?;
    let mut body = vec![0; request.headers.get("content-length").map_or(0, |len| len.parse().unwrap())];
    client.read_exact(&mut body).ok()?;
    if let Some((status, code)) = provider.lock().unwrap().refusal(&request) {
        let text = format!("<Error><Code>{code}</Code></Error>");
        return write!(
            client.get_mut(),
            "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{text}",
            text.len()
        )
        .ok();
    }
    let passed =
        request.headers.iter().filter(|(name, _)| ["host", "range", "content-length"].contains(&name.as_str()));
    let headers: String = passed.map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    let (mut server, mut answer) = (TcpStream::connect(("127.0.0.1", server)).ok()?, Vec::new());
    server
        .write_all(
            &[format!("{}\r\n{headers}connection: close\r\n\r\n", request.first_line).as_bytes(), &body].concat(),
        )
        .ok()?;
    server.read_to_end(&mut answer).ok()?;
    if let Some(e_tag) = Head::read(&mut &answer[..])?.headers.remove("etag") {
        provider.lock().unwrap().e_tags.insert(request.object(), e_tag);
    }
    client.get_mut().write_all(&answer).ok()
}

/// The first of four backings is a bucket, with `profile` as its section of the file `config`.
fn with_a_bucket(provider: Provider, profile: &str) -> (Rig, Arc<Mutex<Provider>>, Reaped) {
    let (mut rig, server, provider) = (Rig::bare(4), free_port(), Arc::new(Mutex::new(provider)));
    fs::create_dir_all(rig.path("store/bucket")).unwrap();
    let running = start(&rig, server, &format!("s3s-fs --host 127.0.0.1 --port {server} store"));
    let (proxy, shared) = (TcpListener::bind("127.0.0.1:0").unwrap(), provider.clone());
    rig.backings[0] = format!("s3://bucket/pool?profile=p&endpoint=http://{}", proxy.local_addr().unwrap());
    std::thread::spawn(move || {
        for client in proxy.incoming().flatten() {
            let provider = shared.clone();
            std::thread::spawn(move || relay(client, server, &provider));
        }
    });
    fs::write(rig.path("config"), format!("[profile p]\n{}", profile.replace("$TOP", rig.path("").to_str().unwrap())))
        .unwrap();
    let variables = [
        ("AWS_CONFIG_FILE", "config"),
        ("AWS_SHARED_CREDENTIALS_FILE", "none"),
        ("NO_PROXY", "127.0.0.1"),
        ("no_proxy", "127.0.0.1"),
    ];
    rig.environment.extend(variables.map(|(name, value)| (name.into(), value.into())));
    (rig, provider, running)
}

const KEYS: &str = "aws_access_key_id = id\naws_secret_access_key = secret\n";

#[test]
#[ignore = "needs s3s-fs"]
fn a_bucket_is_probed_once_and_then_takes_every_root_in_the_way_that_it_can() {
    for (quirk, found, shown) in [
        (Quirk::None, "yes", "takes conditional writes."),
        (Quirk::ComparesUnquoted, "unquoted", "with unquoted ETags"),
        (Quirk::NotImplemented, "no", "takes no conditional writes"),
        (Quirk::IgnoresConditions, "no", "takes no conditional writes"),
    ] {
        let (rig, provider, _server) = with_a_bucket(Provider { quirk, ..Provider::default() }, KEYS);
        let rig = rig.init("");
        rig.fill(MIB);
        assert_eq!(rig.backing(&rig.wait_state("healthy"), &rig.backings[0])["conditional_writes"], found);
        rig.regenfs("status mnt").says(shown);
        let counts = || {
            provider
                .lock()
                .map(|seen| [seen.roots_written, seen.roots_written_on_condition, seen.conditions_refused])
                .unwrap()
        };
        let before = counts();
        // Each is too large for the log.
        (0..5).for_each(|i| trees::write_synced(&rig.mnt.join(i.to_string()), &[7; MIB + 1]).unwrap());
        let expected = rig.manifest();
        rig.unmount();
        let [written, on_condition, refused] = [0, 1, 2].map(|i| counts()[i] - before[i]);
        assert!(written >= 5, "{quirk:?}");
        assert_eq!((on_condition, refused), (if found == "no" { 0 } else { written }, 0), "{quirk:?}");
        rig.check_without(&["d2", "d3"], &expected);
    }
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_session_token_that_has_expired_is_fetched_anew_from_a_file_or_a_process() {
    let process = "credential_process = \"/bin/cat\" \"$TOP/answer\"\n";
    for profile in [&format!("{KEYS}aws_session_token = token-1\n"), process] {
        let (rig, provider, _server) =
            with_a_bucket(Provider { token: "token-1".into(), ..Provider::default() }, profile);
        fs::write(
            rig.path("answer"),
            r#"{"Version": 1, "AccessKeyId": "id", "SecretAccessKey": "s", "SessionToken": "token-1"}"#,
        )
        .unwrap();
        let rig = rig.init("");
        rig.fill(MIB);
        provider.lock().unwrap().token = "token-2".into();
        trees::write_synced(&rig.mnt.join("new"), b"new").unwrap();
        rig.wait_status("the refusal to be named", |status| {
            rig.backing(status, &rig.backings[0])["note"].as_str().unwrap().contains("expired")
        });
        rig.sh("sed -i s/token-1/token-2/ config answer");
        rig.wait_state("healthy");
        let expected = rig.manifest();
        rig.unmount();
        rig.check_without(&["d2", "d3"], &expected);
    }
}

#[test]
#[ignore = "needs s3s-fs"]
fn credentials_that_name_their_end_are_renewed_without_a_refusal() {
    let (rig, provider, _server) = with_a_bucket(Provider::default(), "credential_process = sh $TOP/process\n");
    let answer = r#"{\"Version\": 1, \"AccessKeyId\": \"id\", \"SecretAccessKey\": \"s\", \"Expiration\": \"$(date -Iseconds -d +4sec)\"}"#;
    fs::write(rig.path("process"), format!("echo >>\"$0.runs\"; echo \"{answer}\"")).unwrap();
    let rig = rig.init("");
    rig.mount("");
    let before = trees::size_of(&rig.path("process.runs"));
    wait_until("two renewals", || {
        trees::write_synced(&rig.mnt.join("new"), b"new").unwrap();
        trees::size_of(&rig.path("process.runs")) >= before + 2
    });
    assert_eq!(provider.lock().unwrap().tokens_refused, 0);
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_bucket_that_throttles_the_probe_is_still_found_to_take_conditions() {
    let (rig, provider, _server) = with_a_bucket(Provider { quirk: Quirk::Throttles, ..Provider::default() }, KEYS);
    let rig = rig.init("");
    rig.mount("");
    let found = |status: &serde_json::Value| rig.backing(status, &rig.backings[0])["conditional_writes"].clone();
    assert_eq!(found(&rig.wait_status("the probe", |status| !found(status).is_null())), "yes");
    assert!(provider.lock().unwrap().writes_of_the_marker >= 8);
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_bucket_over_its_quota_is_not_taken_for_one_with_bad_credentials() {
    let (rig, provider, _server) = with_a_bucket(Provider::default(), KEYS);
    let rig = rig.init("");
    rig.fill(MIB);
    provider.lock().unwrap().is_over_quota = true;
    trees::write_synced(&rig.mnt.join("more"), &trees::random(3 * MIB, 2)).unwrap();
    wait_until("a second try", || provider.lock().unwrap().refused_for_quota > 2);
    let log = fs::read_to_string(rig.status()["log"].as_str().unwrap()).unwrap();
    assert!(!log.contains("credentials"), "{log}");
    provider.lock().unwrap().is_over_quota = false;
    rig.regenfs("repair mnt").ok();
}
