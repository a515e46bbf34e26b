//! Works out the state of a pool from what its members and maintenance know.

use super::advice::{Stopped, summary};
use super::neglect::{about_an_overdue_scrub, about_low_space, about_the_schedule};
use super::shared_drives::SharedDrives;
use super::sites::site_figures;
use super::warnings::{about_sites, about_the_hook, warnings};
use crate::base::error::Error;
use crate::base::names::JsonPath;
use crate::base::text::counted;
use crate::pool::{BackingReport, BackingState, Duty, Members, Roster};
use crate::service::comparison::Gap;
use crate::service::context::Context;
use crate::service::findings::Findings;
use crate::service::hook::Hook;
use crate::service::losses::{has_loss, names_of};
use crate::service::report::{Backing, Code, Health, Ignored, Status};
use crate::service::scrub_times::next_scrub;
use crate::store::CommitView;

fn note_on(report: &BackingReport) -> String {
    let mut parts: Vec<String> = report.problem.iter().map(ToString::to_string).collect();
    match report.member.duty {
        Duty::Leaving { .. } => parts.push("its shards are being moved".into()),
        Duty::Spare if report.state != BackingState::Spare => parts.push("holds no data".into()),
        _ => {}
    }
    parts.join("; ")
}

/// The spare shards of the worst segment, or of the key. Negative if it is out of reach.
fn margin(cx: &Context, findings: &Findings, roster: &Roster, view: &CommitView) -> isize {
    let (pool, readable) = (cx.pool(), cx.pool().members.readable());
    let spare = |members: Members, k: usize| members.len() as isize - k as isize;
    // A member may lack something that no comparison has shown.
    let sure = readable - pool.members.uncompared().into_keys().collect();
    let is_drained = |member: &_| view.bytes_on(*member) == 0 && findings.rounds.changes() == pool.members.changes();
    let unsure = roster.holders() - roster.leaving().iter().filter(is_drained).collect() - sure;
    let anywhere = Gap { can_lose: roster.tolerance().unwrap_or(0), lacking: Members::EMPTY };
    let gaps = findings.folders.faults().flat_map(|finding| &finding.gaps).chain([&anywhere]);
    // Uncertainty lowers what we promise, but is no proof of loss.
    let held = gaps.map(|gap| gap.can_lose.saturating_sub((gap.lacking | unsure).len()) as isize);
    let shares =
        |here: Members| spare((here & roster.holders()) - pool.members.shareless(), roster.sharing.threshold.into());
    // Drives that have stalled are not counted on, but a read waits for them.
    let key = shares(readable).max(shares(pool.members.worth_waiting_for()).min(0));
    let damaged = findings.damaged.iter().map(|(_, damage)| spare(damage.good & readable, damage.k).max(0));
    held.chain(damaged).chain(view.has_loss().then_some(0)).fold(key, isize::min)
}

fn stopped(cx: &Context, findings: &Findings, roster: &Roster) -> Option<Stopped> {
    findings.rounds.is_stuck(cx.pool().members.changes()).then(|| Stopped {
        old_code: roster.chores.former_code.filter(|&code| roster.is_reshaping() && code != roster.params),
    })
}

fn health(cx: &Context, findings: &Findings, roster: &Roster, backings: &[BackingReport], margin: isize) -> Health {
    let pool = cx.pool();
    let holding = || backings.iter().filter(|backing| backing.member.duty != Duty::Spare);
    let is_checking = findings.rounds.is_behind(pool.members.changes());
    let catches_up = holding().any(|backing| matches!(backing.state, BackingState::Stale | BackingState::Rebuilding));
    let has_suspects = findings.new_suspect(pool).is_some();
    let scrubs_damage = findings.scrub.is_checking_damage(roster, backings);
    let is_whole = holding().all(|backing| backing.state == BackingState::Ok)
        && findings.damaged.is_empty()
        && !findings.lacks_shards()
        && !cx.store().commit_view().has_loss();
    let has_chores = roster.is_reshaping() || ((roster.chores.rebalance || roster.is_rotating()) && is_whole);
    let moves = !roster.leaving().is_empty() || (has_chores && !roster.frees_nothing());
    let is_stopped = stopped(cx, findings, roster).is_some();
    let is_busy = is_checking || findings.work.task().is_some();
    let has_work = findings.work.repair().bytes_remaining > 0
        || (catches_up && is_busy)
        || (moves && pool.may_commit() && (is_whole || is_busy));
    let is_at_work = has_suspects || scrubs_damage || (has_work && !is_stopped);
    let commit_failure = cx.store().committer.lasting_failure();
    if margin < 0 && !pool.members.is_outdated() {
        Health::Unavailable
    } else if !pool.members.has_quorum()
        || cx.store().committer.halt().is_some()
        || matches!(commit_failure, Some(Error::Full))
    {
        Health::ReadOnly
    } else if !pool.settings().read_only && is_at_work {
        Health::Repairing
    } else if is_whole
        && !has_suspects
        && !scrubs_damage
        && commit_failure.is_none()
        && !findings.folders.is_partial()
        && (!is_stopped || !pool.may_commit())
    {
        Health::Healthy
    } else {
        Health::Degraded
    }
}

pub fn status(cx: &Context) -> Status {
    let (pool, store) = (cx.pool(), cx.store());
    let (view, bytes_used, bytes_free) = (store.commit_view(), store.transactions.used_bytes(), cx.fs().free_bytes());
    let findings = cx.findings();
    let (roster, backings) = (pool.members.roster(), pool.members.backings());
    let margin = margin(cx, &findings, &roster, &view);
    let (shared, can_lose) = (SharedDrives::among(&backings, cx.system_disks()), margin.max(0) as usize);
    let sites = pool.members.sites();
    let figures = site_figures(cx, &roster, &sites, &backings, &shared, can_lose);
    let backing = |report: &BackingReport| Backing {
        path: JsonPath(report.path.clone()),
        state: report.state,
        corrupt_found: report.corrupt_found,
        corrupt_total: report.member.corrupt,
        io_errors_total: report.member.io_errors,
        errors_since_clear: Some(report.member.errors_since_clear()),
        bytes_used: view.bytes_on(report.id),
        bytes_free: report.space.free,
        note: note_on(report),
        conditional_writes: report.conditional_writes,
        kept_copy: report.is_a_kept_copy(),
        spare: report.member.duty == Duty::Spare,
        model: Some(report.member.nameplate.model.clone()).filter(|model| !model.is_empty()),
        serial: Some(report.member.nameplate.serial.clone()).filter(|serial| !serial.is_empty()),
        smart: report.smart_verdict(),
        last_corrected_read: report.corrected_read_at,
        site: Some(sites.of(report.id).0.into()),
        retain_seconds: report.retain_seconds,
    };
    let (params, data_lost) = (roster.params, has_loss(cx, &findings));
    let mut status = Status {
        state: health(cx, &findings, &roster, &backings, margin),
        pid: cx.options().mountpoint.as_ref().map(|_| std::process::id()),
        code: Code {
            name: params.family.name().into(),
            n: params.n(),
            k: params.k(),
            d: params.d(),
            t: params.t(),
            secrecy: [params.l, params.m],
        },
        // In a trial, a figure that is always 0 would hide every change.
        can_lose: if shared.is_a_trial { can_lose } else { shared.can_lose(can_lose) },
        can_lose_drives: Some(shared.can_lose(can_lose)),
        can_lose_sites: Some(figures.can_lose),
        can_lose_sites_at_best: Some(figures.can_lose_at_best),
        sites: figures.sites,
        detects_rollback: Some(cx.options().recognition.forgetful.get().is_none()),
        salvage_unaccepted: roster.awaits_acceptance(),
        audit_failed: roster.doubts_the_books,
        warnings: warnings(cx, &roster, &backings, &shared, findings.needs_salvage()),
        hook_failure: cx.hook().and_then(Hook::failure),
        last_repair: findings.last_repair.get().cloned(),
        backings: backings.iter().map(backing).collect(),
        repair: findings.work.repair(),
        summary: String::new(),
        data_lost,
        lost_files: if data_lost { names_of(findings.lost_files.files()) } else { Vec::new() },
        task: findings.work.task().cloned(),
        ignored: pool
            .members
            .ignored_paths()
            .into_iter()
            .map(|ignored| Ignored { path: JsonPath(ignored.path), reason: ignored.problem.to_string() })
            .collect(),
        pool: pool.id().short(),
        mountpoint: cx.options().mountpoint.clone().map(JsonPath),
        log: cx.options().log.clone(),
        bytes_used,
        bytes_free,
        last_scrub: roster.chores.scrubbed,
        last_scrub_damage: roster.chores.scrub_damage,
        next_scrub: next_scrub(cx, &roster.chores),
        scrubbing: roster.chores.scrub_from.is_some(),
        format: if pool.members.needs_conversion() { 1 } else { 2 },
        format_1_segments: if roster.chores.may_be_converted { findings.folders.count_of_unordered() } else { Some(0) },
        snapshots: view.snapshot_totals().count,
        bytes_logical: bytes_used.saturating_add(view.saved_bytes()),
        compression: roster.compression.to_string(),
        bytes_snapshots: view.snapshot_totals().held,
        rolled_back: cx.options().recognition.is_rolled_back,
        key_epoch: roster.sharing.epoch().0,
        rotating: roster.is_rotating(),
        comparing: !findings.rounds.has_begun()
            || findings.folders.compare_from().is_some()
            || cx.pool().members.has_doubts(),
    };
    let (stopped, is_scrub_paused) = (stopped(cx, &findings, &roster), findings.scrub.is_paused());
    let has_lost_metadata = view.has_lost_metadata()
        || (findings.has_lost_metadata() && !findings.lacks_shards())
        || findings.folders.is_partial();
    drop(findings);
    let neglected = [about_low_space(cx, &status), about_an_overdue_scrub(cx, &status), about_the_schedule(cx)];
    status.warnings.extend(neglected.into_iter().flatten());
    status.warnings.extend(about_sites(cx, &status, &roster));
    status.warnings.extend(status.hook_failure.as_ref().map(|failure| about_the_hook(cx, failure)));
    status.summary = summary(cx, &status, &backings, stopped, has_lost_metadata, can_lose);
    if status.audit_failed && status.state == Health::Healthy {
        status.state = Health::Degraded;
    }
    status.warnings.iter().for_each(|warning| status.summary += &format!(" {warning}"));
    if let Some(group) = shared.groups.first().filter(|_| shared.is_a_trial) {
        status.summary +=
            &format!(" {} share one drive, which is fine only for trying things out.", counted(group.len(), "backing"));
    }
    if is_scrub_paused {
        status.summary += " A scrub is paused, and goes on by itself.";
    }
    status
}
