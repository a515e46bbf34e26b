//! Sites: what `status` and `plan` say of them, and that whole sites can go.

use serde_json::json;

use crate::remote::over_ssh;
use crate::rig::*;
use crate::tools::wait_until;
use crate::trees::MIB;

fn name_sites(rig: &Rig, sites: &[(&str, &[usize])]) {
    for (name, numbers) in sites {
        let backings: Vec<&str> = numbers.iter().map(|&number| &rig.backings[number][..]).collect();
        rig.regenfs(&format!("site mnt {name} {}", backings.join(" "))).ok();
    }
}

#[test]
fn old_shards_spread_over_named_sites_and_any_whole_site_can_go() {
    let rig = over_ssh(9).init("--width 6 --tolerate 2");
    let expected = rig.fill(12 * MIB);
    let status = rig.status();
    assert_eq!((&status["can_lose_sites"], &status["backings"][0]["site"]), (&json!(2), &json!("h1")));
    name_sites(&rig, &[("north", &[0, 1, 2]), ("south", &[3, 4, 5]), ("west", &[6, 7, 8])]);
    rig.regenfs("repair mnt").ok().says("Any 1 whole site may be lost. No site alone holds enough");
    rig.regenfs("status --prometheus mnt").says(r#"site="south"} 1"#);
    rig.regenfs(&format!("site mnt {} {}", rig.backings[0], rig.backings[1])).exits(2).says("name comes before");
    rig.unmount();
    rig.backings.chunks(3).for_each(|site| rig.check_without(site, &expected));
    assert_eq!(rig.on_backings("status --json").json()["can_lose_sites"], 1);
    assert_eq!(std::fs::read(rig.path("d1/label0")).unwrap()[12..20], (1u64 << 35).to_le_bytes());

    rig.mount("");
    rig.regenfs(&format!("remove mnt {}", rig.backings[8])).ok();
    rig.regenfs(&format!("remove mnt {}", rig.backings[7])).ok().says("can now lose 0 whole sites, and no longer 1");
}

#[test]
fn a_spare_on_the_same_site_goes_first_and_shards_move_back_to_a_site_that_returns() {
    let mut rig = over_ssh(8);
    let spares = rig.backings.split_off(6);
    let mut rig = rig.init("--tolerate 2");
    let expected = rig.fill(4 * MIB);
    name_sites(&rig, &[("north", &[0, 1]), ("south", &[2, 3]), ("west", &[4, 5])]);
    for (site, spare) in ["north", "south"].iter().zip(&spares) {
        rig.regenfs(&format!("add --spare --site {site} mnt {spare}")).ok();
    }
    rig.backings.extend(spares);
    let replace = |number: usize| {
        rig.unplug(&format!("d{}", number + 1));
        rig.regenfs("repair mnt");
        rig.wait_state("healthy")
    };
    let status = replace(2);
    assert_eq!([&status["backings"][6]["state"], &status["backings"][7]["state"]], ["spare", "ok"]);
    assert_eq!(status["can_lose_sites"], 1);

    let status = replace(4);
    assert_eq!(status["can_lose_sites"], 0);
    assert!(status["summary"].as_str().unwrap().contains("They move back when it returns"));
    wait_until("the event", || rig.regenfs("history mnt").out.contains("can now lose 0 sites, and no longer 1"));
    rig.plug("d5");
    rig.regenfs("repair mnt");
    let is_back =
        |status: &serde_json::Value| status["can_lose_sites"] == 1 && status["backings"][6]["state"] == "spare";
    let status = rig.wait_status("the shards to move back", |status| status["state"] == "healthy" && is_back(status));
    assert_eq!(status["backings"][6]["kept_copy"], false);
    rig.unmount();
    rig.check_from(&[3, 4, 5, 7].map(|number| rig.backings[number].clone()), "", &expected);
}

#[test]
fn backings_on_one_drive_are_one_failure_whatever_their_sites() {
    let (rig, _) = Rig::filled("--secrecy 1", MIB);
    assert_eq!(
        rig.status()["sites"],
        json!([{ "name": "local", "backings": 6, "can_read": true, "breaks_secrecy": true }])
    );
    name_sites(&rig, &[("a", &[0, 1]), ("b", &[2, 3]), ("c", &[4, 5])]);
    assert_eq!(rig.status()["can_lose_sites"], 0);
    rig.regenfs("status mnt").says("secrecy does not hold against: a, b, c");
    rig.sh("$REGENFS site mnt '' d?");
    assert_eq!(std::fs::read(rig.path("d1/label0")).unwrap()[12..20], [0; 8]);
}

#[test]
fn plan_says_what_sites_would_give() {
    let rig = Rig::bare(0);
    let plan = |flags: &str| {
        let figures = rig.regenfs(&format!("plan --json {flags}")).ok().json();
        json!(["can_lose_sites", "a_site_can_read", "a_site_breaks_secrecy"].map(|name| &figures[name]))
    };
    assert_eq!(plan("--sites 2,2,2"), json!([1, false, null]));
    assert_eq!(plan("--sites 5,1"), json!([0, true, null]));
    assert_eq!(plan("--sites 4,4,4 --width 3 --code mbr -k 2 --secrecy 1"), json!([1, false, false]));
    assert_eq!(plan("6"), json!([null, null, null]));
    rig.regenfs("plan --sites 2,2,2").ok().says("SITES LOST");
    rig.regenfs("plan 7 --sites 2,2,2").exits(2).says("add up");
}
