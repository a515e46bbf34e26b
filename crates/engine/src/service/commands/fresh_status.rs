//! `status`: gives maintenance a moment to catch up with what has just changed.

use std::time::Duration;

use crate::base::{clock, smart};
use crate::service::context::Context;
use crate::service::findings::Findings;
use crate::service::losses::has_files_to_name;
use crate::service::report::Status;
use crate::service::status::status;

/// How long `status` waits for a comparison that is under way: on a mount, and where there is no second chance.
const COMPARISON_WAIT: [Duration; 2] = [Duration::from_millis(700), Duration::from_secs(20)];

/// The same for drives that are being asked about their health.
const SMART_WAIT: [Duration; 2] = [Duration::from_millis(300), Duration::from_secs(5)];

pub fn fresh_status(cx: &Context) -> Status {
    let pool = cx.pool();
    pool.members.refresh();
    let mut findings = cx.findings();
    let is_mounted = cx.options().mountpoint.is_some();
    let is_stale = |findings: &mut Findings| {
        let has_news = findings.rounds.is_behind(pool.members.changes());
        // Long work shows as a task, and is not waited for.
        let is_at_work = findings.work.repair().bytes_remaining > 0 && findings.folders.bytes_to_repair() > 0;
        let has_a_suspect = findings.new_suspect(pool).is_some() && !findings.rounds.lacks_backings();
        let is_comparing = has_news && !is_at_work && !(is_mounted && findings.work.task().is_some());
        !findings.is_stopping() && (is_comparing || has_a_suspect || has_files_to_name(cx, findings))
    };
    if is_stale(&mut findings) {
        cx.announce();
        cx.news().wait_while_for(&mut findings, is_stale, COMPARISON_WAIT[usize::from(!is_mounted)]);
    }
    drop(findings);
    // This has those asked whose turn it is.
    pool.members.backings().iter().for_each(|backing| _ = backing.smart_verdict());
    let _ = clock::poll(SMART_WAIT[usize::from(!is_mounted)], Duration::from_millis(10), || {
        Ok::<_, ()>(!smart::is_asking())
    });
    status(cx)
}
