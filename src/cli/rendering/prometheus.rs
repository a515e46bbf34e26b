//! `status` in the text format of Prometheus.

use regenfs_engine::base::names::unicode;
use regenfs_engine::base::smart::Verdict;
use regenfs_engine::pool::BackingState;
use regenfs_engine::service::{Backing, Health, Status, word};

fn label(name: &str, value: &str) -> String {
    let printable: String = value
        .chars()
        .flat_map(|c| if c.is_control() && c != '\n' { c.escape_default().collect() } else { vec![c] })
        .collect();
    format!(",{name}=\"{}\"", printable.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

/// The lines of one metric, which have to stand together for all pools.
struct Metric {
    name: &'static str,
    help: &'static str,
    samples: Vec<String>,
}

pub fn render(pools: &[Status]) -> String {
    let mut all: Vec<Metric> = Vec::new();
    for metric in pools.iter().flat_map(metrics_of) {
        match all.iter_mut().find(|known| known.name == metric.name) {
            Some(known) => known.samples.extend(metric.samples),
            None => all.push(metric),
        }
    }
    let mut lines = Vec::new();
    for Metric { name, help, samples } in all {
        lines.push(format!("# HELP regenfs_{name} {help}"));
        lines.push(format!("# TYPE regenfs_{name} {}", if name.ends_with("_total") { "counter" } else { "gauge" }));
        lines.extend(samples);
    }
    lines.join("\n")
}

fn metrics_of(status: &Status) -> Vec<Metric> {
    let mut metrics = Vec::new();
    let mut metric = |name: &'static str, help: &'static str, samples: Vec<(String, u64)>| {
        let line =
            |(labels, value): &(String, u64)| format!("regenfs_{name}{{pool=\"{}\"{labels}}} {value}", status.pool);
        metrics.push(Metric { name, help, samples: samples.iter().map(line).collect() });
    };
    let states = [Health::Healthy, Health::Degraded, Health::Repairing, Health::ReadOnly, Health::Unavailable];
    metric(
        "state",
        "1 for the state that the pool is in.",
        states.map(|state| (label("state", &word(state)), (state == status.state).into())).to_vec(),
    );
    for (name, help, value) in [
        ("can_lose", "How many more backings may be lost.", status.can_lose as u64),
        ("warnings", "How many things the owner should see to, whatever the state.", status.warnings.len() as u64),
        ("salvage_unaccepted", "1 while a salvage in place waits to be accepted.", status.salvage_unaccepted.into()),
        ("audit_failed", "1 from a failed audit until the pool's records are mended.", status.audit_failed.into()),
        ("data_lost", "1 if some data cannot be read.", status.data_lost.into()),
        ("lost_files", "Files that cannot be read in full, up to a thousand.", status.lost_files.len() as u64),
        ("format", "The format that the pool is in.", status.format.into()),
        ("comparing", "1 until the backings have been compared with what they should hold.", status.comparing.into()),
        ("rolled_back", "1 if the pool is older than this machine has seen it.", status.rolled_back.into()),
        ("key_epoch", "How often the master key has been replaced.", status.key_epoch.into()),
        ("rotating", "1 while an earlier master key still counts.", status.rotating.into()),
        ("used_bytes", "Data in the pool.", status.bytes_used),
        (
            "logical_bytes",
            "What programs wrote of that, before compression.",
            status.bytes_logical.max(status.bytes_used),
        ),
        ("compression", "1 if new data is compressed.", (status.compression != "off").into()),
        ("snapshots", "How many snapshots there are.", status.snapshots.into()),
        ("snapshots_bytes", "The part of the data that only snapshots keep.", status.bytes_snapshots),
        ("free_bytes", "What can still be written.", status.bytes_free),
        ("last_scrub_timestamp_seconds", "When the last scrub ended.", status.last_scrub),
        ("scrubbing", "1 from the start of a scrub to its end.", status.scrubbing.into()),
        (
            "hook_failing",
            "1 if the command of --on-event has failed, and not worked since.",
            status.hook_failure.is_some().into(),
        ),
        ("repair_remaining_bytes", "Shards still to be rebuilt or moved.", status.repair.bytes_remaining),
        ("repair_rebuilt_bytes_total", "Shards rebuilt or moved.", status.repair.bytes_rebuilt),
        ("repair_read_bytes_total", "What repair read from drives.", status.repair.bytes_read),
        ("repair_transferred_bytes_total", "What helpers handed over.", status.repair.bytes_transferred),
    ] {
        metric(name, help, vec![(String::new(), value)]);
    }
    for (name, help, value) in [
        ("next_scrub_timestamp_seconds", "When the next scrub is due, if one is scheduled.", status.next_scrub),
        (
            "last_scrub_damaged_files",
            "What the last scrub, and the reads since the one before, have found.",
            status.last_scrub_damage,
        ),
        ("format_1_segments", "Segments in format 1, once they are counted.", status.format_1_segments),
        (
            "drives_can_lose",
            "How many more whole drives may be lost.",
            status.can_lose_drives.map(|count| count as u64),
        ),
        ("sites_can_lose", "How many more whole sites may be lost.", status.can_lose_sites.map(|count| count as u64)),
        (
            "sites_can_lose_at_best",
            "The same once the pool is whole, and its shards are spread.",
            status.can_lose_sites_at_best.map(|count| count as u64),
        ),
        (
            "detects_rollback",
            "1 if this machine can remember the pool's newest commit.",
            status.detects_rollback.map(u64::from),
        ),
    ] {
        metric(name, help, value.map(|value| (String::new(), value)).into_iter().collect());
    }
    let backings = || status.backings_by_path();
    let path_of = |backing: &Backing| label("path", &unicode(&backing.path.0));
    let each = |value: fn(&Backing) -> u64| backings().map(|backing| (path_of(backing), value(backing))).collect();
    metric("backing_used_bytes", "Shards that a backing should hold.", each(|backing| backing.bytes_used));
    metric("backing_free_bytes", "Free space on a backing's filesystem.", each(|backing| backing.bytes_free));
    metric("backing_corrupt_total", "Damaged files found on a backing.", each(|backing| backing.corrupt_total));
    metric("backing_io_errors_total", "I/O errors of a backing.", each(|backing| backing.io_errors_total));
    let drive = |backing: &Backing| {
        let [model, serial] = [&backing.model, &backing.serial].map(|text| text.as_deref().unwrap_or_default());
        (path_of(backing) + &label("model", model) + &label("serial", serial), 1)
    };
    metric("backing_info", "The drive on which a backing was last seen.", backings().map(drive).collect());
    let smart = |backing: &Backing| Some((path_of(backing), u64::from(backing.smart? == Verdict::Failed)));
    metric("backing_smart_failed", "1 if its drive says that it is failing.", backings().filter_map(smart).collect());
    let site = |backing: &Backing| Some((path_of(backing) + &label("site", backing.site.as_ref()?), 1));
    metric("backing_site_info", "The site that a backing is on.", backings().filter_map(site).collect());
    let retention = |backing: &Backing| Some((path_of(backing), backing.retain_seconds?));
    metric(
        "backing_retain_seconds",
        "For how long its far end keeps what is deleted.",
        backings().filter_map(retention).collect(),
    );
    use BackingState::*;
    let sample = |backing: &Backing, state| {
        (path_of(backing) + &label("state", &word(state)), u64::from(state == backing.state))
    };
    let samples = backings()
        .flat_map(|backing| [Ok, Missing, Stale, Rebuilding, Failing, Spare].map(|state| sample(backing, state)));
    metric("backing_state", "1 for the state that a backing is in.", samples.collect());
    metrics
}
