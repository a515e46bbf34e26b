//! The page of `regenfs web`, in a real browser.

use std::fs;

use rustix::process::Signal;
use serde_json::json;

use crate::browser::Browser;
use crate::rig::*;
use crate::tools::*;
use crate::trees::{self, MIB};
use crate::web::start_web;

/// It is one component of a path, and one word.
const MARKUP: &str = "<script>alert(1)<img>";

fn assert_nothing_went_wrong(browser: &Browser, address: &str) {
    let origin = address.split_once("/?").unwrap().0;
    for notice in &browser.notices {
        let url = notice["params"]["request"]["url"].as_str().unwrap_or(origin);
        assert!(url.starts_with(origin) || url.starts_with("data:"), "{notice}");
        assert!(
            notice["method"] != "Runtime.exceptionThrown" && notice["params"]["entry"]["source"] != "security",
            "{notice}"
        );
    }
    assert!(browser.notices.iter().any(|notice| notice["method"] == "Network.requestWillBeSent"));
}

#[test]
#[ignore = "needs chromium"]
fn the_page_shows_a_backing_go_and_the_pool_heal_without_a_reload() {
    let rig = Rig::new(6, "--spare s");
    rig.fill(60 * MIB);
    rig.remount("--repair-limit 1M");
    let (web, address) = start_web(&rig, "");
    let mut browser = Browser::open(&rig, &address.whole);
    browser.await_text("verdict", &["healthy", "Your data is safe, and any 3 backings may be lost."]);
    browser.evaluate("window.isTheSamePage = true");

    rig.unplug("d2");
    browser.await_text("verdict", &["degraded", "any 2 more backings may be lost", "Copy"]);
    browser.await_text("backings", &["missing"]);
    browser
        .call("Browser.grantPermissions", json!({ "permissions": ["clipboardReadWrite", "clipboardSanitizedWrite"] }));
    browser.press("Tab", "");
    browser.press("Enter", "\r");
    let copied = wait_for("the copy", || {
        browser.evaluate("navigator.clipboard.readText()").as_str().filter(|text| !text.is_empty()).map(str::to_owned)
    });
    assert_eq!(copied, format!("regenfs repair {}", rig.mnt.display()));

    std::thread::scope(|scope| {
        scope.spawn(|| rig.paste(&copied).ok());
        let helpers = ["d1\nsends", "d3\nsends", "d4\nsends", "d5\nsends", "d6\nsends", "for\ns\n"];
        browser.await_text(
            "work",
            &[&helpers[..], &["Repairing", "/s, ", " left", "Reed–Solomon would have read"]].concat(),
        );
    });
    browser.await_text("verdict", &["healthy"]);
    browser.await_text("work", &["The last repair", "% less to read"]);
    browser.await_text("history", &["A repair has stored"]);

    signal(rig.pid(), Signal::STOP);
    browser.await_text("verdict", &["The mount does not answer"]);
    assert_eq!(browser.text_of("live"), "");
    signal(rig.pid(), Signal::CONT);
    browser.await_text("backings", &["ok"]);
    rig.unmount();
    browser.await_text("verdict", &["The mount has gone"]);
    rig.mount("");
    browser.await_text("backings", &["ok"]);
    drop(web);
    browser.await_text("verdict", &["lost its connection"]);
    assert_eq!((browser.text_of("live"), browser.evaluate("window.isTheSamePage")), (String::new(), true.into()));
    assert_nothing_went_wrong(&browser, &address.whole);
}

#[test]
#[ignore = "needs chromium"]
fn names_stay_text_a_corrected_read_names_its_culprit_and_the_page_fits_a_phone() {
    let mut rig = Rig::bare(0);
    rig.backings = (1..=3).map(|number| format!("{MARKUP}{number}")).collect();
    let rig = rig.init("");
    rig.mount("");
    let (first, second) = (rig.mnt.join(MARKUP), rig.mnt.join("second"));
    trees::write_synced(&first, &trees::random(MIB, 1)).unwrap();
    rig.remount("");
    trees::write_synced(&second, &trees::random(MIB / 2, 2)).unwrap();
    run(rig.prepared(binary()).args(["snapshot", "create", "mnt", MARKUP])).ok();
    rig.remount("");
    let (_web, address) = start_web(&rig, "");
    let mut browser = Browser::open(&rig, &address.whole);
    browser.call(
        "Emulation.setDeviceMetricsOverride",
        json!({ "width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": true }),
    );
    browser.await_text("snapshots", &[MARKUP]);

    // The shards of the two files, the smaller first.
    let shards_on = |name: &String| {
        let mut all = trees::shards(&rig.path(name));
        all.sort_by_key(|shard| trees::size_of(shard));
        all.split_off(all.len() - 2)
    };
    // A read takes two of the three, so one of these is in its way. They are damaged in different places.
    rig.backings[..2].iter().zip([0.2, 0.7]).for_each(|(name, at)| trees::flip(&shards_on(name)[0], at));
    assert!(fs::read(&second).unwrap() == trees::random(MIB / 2, 2));
    browser.await_text("corrections", &["corrected on read", MARKUP, "gave wrong bytes"]);
    assert!(!browser.text_of("corrections").contains(&rig.backings[2]));
    browser.await_text("work", &[MARKUP]);
    rig.backings.iter().for_each(|name| trees::flip(&shards_on(name)[1], 0.5));
    fs::read(&first).unwrap_err();
    browser.await_text("verdict", &["data lost", MARKUP]);
    ["backings", "history"].into_iter().for_each(|id| browser.await_text(id, &[MARKUP]));
    assert_eq!(browser.evaluate("document.querySelectorAll('script, img').length"), 1);
    assert_eq!(browser.evaluate("document.documentElement.scrollWidth"), 360);

    let background_in = |scheme: &str| {
        browser.call(
            "Emulation.setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
        );
        browser.evaluate("Number(getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0])").as_u64().unwrap()
    };
    assert!(matches!(["light", "dark"].map(background_in), [200..256, 0..50]));
    assert_nothing_went_wrong(&browser, &address.whole);
}
