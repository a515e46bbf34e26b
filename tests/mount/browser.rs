//! A real Chromium, driven through its debugging pipe. It can resolve no name, and so reaches only loopback.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::{Value, json};

use crate::rig::Rig;
use crate::tools::wait_until;

const FLAGS: &str = "--headless --no-sandbox --disable-gpu --disable-dev-shm-usage --no-first-run --no-proxy-server --user-data-dir=browser
    --disable-background-networking --disable-component-update --disable-sync --disable-crash-reporter --remote-debugging-pipe";

pub struct Browser {
    process: Child,
    pipe: BufReader<UnixStream>,
    session: Option<Value>,
    calls: u64,
    /// All that it has said without being asked.
    pub notices: Vec<Value>,
}

impl Browser {
    pub fn open(rig: &Rig, address: &str) -> Browser {
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        let mut command = rig.prepared("sh");
        // It reads from descriptor 3, and writes to 4.
        command.args(["-c", r#"exec chromium "$@" 3<&0 4>&0 </dev/null"#, "sh"]).args(FLAGS.split_whitespace());
        command.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1").env("HOME", rig.path("browser"));
        command.stdin(OwnedFd::from(theirs)).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
        let process = command.spawn().unwrap();
        drop(command);
        let mut browser = Browser { process, pipe: BufReader::new(ours), session: None, calls: 0, notices: Vec::new() };
        let target = browser.call("Target.createTarget", json!({ "url": "about:blank" }))["targetId"].take();
        browser.session = Some(
            browser.call("Target.attachToTarget", json!({ "targetId": target, "flatten": true }))["sessionId"].take(),
        );
        for method in ["Runtime.enable", "Network.enable", "Log.enable"] {
            browser.call(method, json!({}));
        }
        browser.call("Emulation.setFocusEmulationEnabled", json!({ "enabled": true }));
        browser.call("Page.navigate", json!({ "url": address }));
        browser
    }

    pub fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut request = json!({ "id": self.calls, "method": method, "params": params });
        self.session.iter().for_each(|session| request["sessionId"] = session.clone());
        self.pipe
            .get_mut()
            .write_all(format!("{request}\0").as_bytes())
            .expect("chromium has ended, or is not installed");
        loop {
            let mut bytes = Vec::new();
            self.pipe.read_until(0, &mut bytes).expect("chromium does not answer");
            assert_eq!(bytes.pop(), Some(0), "chromium has ended, or is not installed");
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            if message["id"] == self.calls {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
            self.notices.push(message);
        }
    }

    pub fn evaluate(&mut self, expression: &str) -> Value {
        let params = json!({ "expression": expression, "returnByValue": true, "awaitPromise": true });
        let mut outcome = self.call("Runtime.evaluate", params);
        assert!(outcome["exceptionDetails"].is_null(), "{expression}: {outcome}");
        outcome["result"]["value"].take()
    }

    /// What can be seen of the element with that id. It is empty if that is hidden.
    pub fn text_of(&mut self, id: &str) -> String {
        let expression =
            format!("[document.getElementById('{id}')].map(part => part?.offsetParent ? part.innerText : '')[0]");
        self.evaluate(&expression).as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn await_text(&mut self, id: &str, wanted: &[&str]) {
        let mut shown = String::new();
        wait_until(&format!("{wanted:?} in {id}"), || {
            let text = self.text_of(id);
            if std::mem::replace(&mut shown, text) != shown {
                println!("{id}: {shown:?}");
            }
            wanted.iter().all(|text| shown.contains(text))
        });
    }

    pub fn press(&mut self, key: &str, text: &str) {
        for kind in ["keyDown", "keyUp"] {
            let code = if key == "Tab" { 9 } else { 13 };
            self.call(
                "Input.dispatchKeyEvent",
                json!({ "type": kind, "key": key, "text": text, "windowsVirtualKeyCode": code }),
            );
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.process), Signal::KILL);
        let _ = self.process.wait();
    }
}
