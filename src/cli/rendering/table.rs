//! `status` for people.

use std::time::Duration;

use console::{Alignment, Style, Term, measure_text_width, pad_str};

use regenfs_engine::backing::ConditionalWrites;
use regenfs_engine::base::clock::local_time;
use regenfs_engine::base::names::{printable, shown};
use regenfs_engine::base::text::{counted, size};
use regenfs_engine::pool::BackingState;
use regenfs_engine::service::{Backing, Health, Site, Status, Task, word};

/// So many are named.
const LOST_FILES: usize = 10;

/// Below this width the table leaves out its figures.
const NARROW: usize = 60;
const MIN_PATH: usize = 12;

/// Lays out columns; the first `left` are aligned left, and the last is never padded.
pub fn columns(rows: &[Vec<String>], left: usize) -> Vec<String> {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| measure_text_width(cell)).max().unwrap_or(0)
    };
    let cell = |(column, cell): (usize, &String)| {
        pad_str(cell, width(column), if column < left { Alignment::Left } else { Alignment::Right }, None).into_owned()
    };
    rows.iter()
        .map(|row| row.iter().enumerate().map(cell).collect::<Vec<_>>().join("  ").trim_end().to_owned())
        .collect()
}

/// A command in backquotes stays on one line, so that it can be pasted.
fn wrap(text: &str, width: usize) -> Vec<String> {
    let (mut lines, mut is_in_command) = (Vec::<String>::new(), false);
    let ends_word = |c: char| {
        is_in_command ^= c == '`';
        c == ' ' && !is_in_command
    };
    for word in text.split(ends_word) {
        match lines.last_mut().filter(|line| measure_text_width(line) + measure_text_width(word) < width) {
            Some(line) => *line += &format!(" {word}"),
            None => lines.push(word.to_owned()),
        }
    }
    lines
}

/// Keeps the end, which is what tells paths apart.
fn shorten(text: &str, width: usize) -> String {
    let fits = |start: &usize| measure_text_width(&text[*start..]) < width;
    let start = text.char_indices().map(|(start, _)| start).find(fits).unwrap_or(text.len());
    if measure_text_width(text) <= width { text.to_owned() } else { format!("…{}", &text[start..]) }
}

pub fn pace(task: &Task) -> String {
    let left = task.seconds_left.map(|seconds| {
        let rounded = if seconds >= 600 { seconds / 60 * 60 } else { seconds.max(1) };
        format!(
            ", {}/s, {} left",
            size(task.bytes_per_second),
            humantime::format_duration(Duration::from_secs(rounded))
        )
    });
    format!("{} of {}{}", size(task.bytes_done), size(task.bytes_total), left.unwrap_or_default())
}

/// What stands under a backing's row.
fn note_on(status: &Status, backing: &Backing) -> String {
    let has_sites = status.backings.iter().any(|other| other.site != backing.site);
    let site = backing.site.as_ref().filter(|_| has_sites).map(|site| format!("site {site}"));
    let retention = backing.retain_seconds.map(|seconds| match seconds {
        0 => "retains nothing".to_owned(),
        _ => format!("retains for {}", humantime::format_duration(Duration::from_secs(seconds))),
    });
    let smart = backing.smart.map(|verdict| format!("SMART {}", word(verdict)));
    let note = Some(backing.note.clone()).filter(|note| !note.is_empty());
    [note, site, retention, backing.drive(), smart].into_iter().flatten().collect::<Vec<_>>().join("; ")
}

fn about_scrubs(status: &Status) -> String {
    let last = match (local_time(status.last_scrub), status.last_scrub_damage) {
        (time, None) => format!("No scrub is on record after {time}."),
        (time, Some(0)) => format!("The last scrub ended at {time}, with no damage found."),
        (time, Some(count)) => {
            format!("The last scrub ended at {time}, with {} found.", counted(count as usize, "damaged file"))
        }
    };
    match status.next_scrub {
        _ if status.scrubbing && status.pid.is_none() => {
            format!("{last} One has begun, and goes on at the next mount.")
        }
        _ if status.scrubbing => format!("{last} One is under way."),
        Some(time) => format!("{last} The next is due at {}.", local_time(time)),
        None => last,
    }
}

/// `None` for a pool on one site.
fn about_sites(status: &Status) -> Option<String> {
    let lost = match status.can_lose_sites.filter(|_| status.sites.len() > 1)? {
        0 => "The pool is not sure to survive the loss of a whole site.".to_owned(),
        count => format!("Any {} may be lost.", counted(count, "whole site")),
    };
    let names_of = |holds: fn(&Site) -> bool| {
        let names: Vec<String> =
            status.sites.iter().filter(|site| holds(site)).map(|site| printable(&site.name)).collect();
        (!names.is_empty()).then(|| names.join(", "))
    };
    let readers = names_of(|site| site.can_read)
        .map_or("No site alone holds enough to read the data.".into(), |names| {
            format!("With the key, the data can be read from one site alone: {names}.")
        });
    let secrecy = match names_of(|site| site.breaks_secrecy == Some(true)) {
        Some(names) => format!(" The code's secrecy does not hold against: {names}."),
        None if status.code.is_secret() => " The code's secrecy holds against each site.".into(),
        None => String::new(),
    };
    Some(format!("{lost} {readers}{secrecy}"))
}

fn backing_rows(status: &Status, width: usize) -> Vec<String> {
    let row = |backing: &Backing| {
        let style = match backing.state {
            BackingState::Ok => Style::new().green(),
            BackingState::Spare => Style::new().cyan(),
            BackingState::Stale | BackingState::Rebuilding => Style::new().yellow(),
            BackingState::Missing | BackingState::Failing => Style::new().red(),
        };
        let free = if backing.state == BackingState::Missing { "-".to_owned() } else { size(backing.bytes_free) };
        let figures =
            [size(backing.bytes_used), free, backing.corrupt_total.to_string(), backing.io_errors_total.to_string()];
        [shown(&backing.path), style.apply_to(word(backing.state)).to_string()].into_iter().chain(figures).collect()
    };
    let heading = ["BACKING", "STATE", "USED", "FREE", "CORRUPT", "ERRORS"].map(str::to_owned).to_vec();
    let mut rows: Vec<Vec<String>> = [heading].into_iter().chain(status.backings.iter().map(row)).collect();
    rows.iter_mut().for_each(|row| row.truncate(if width < NARROW { 2 } else { 6 }));
    let figures: Vec<Vec<String>> = rows.iter().map(|row| row[1..].to_vec()).collect();
    let taken = columns(&figures, 1).iter().map(|line| measure_text_width(line)).max().unwrap_or(0);
    rows.iter_mut().for_each(|row| row[0] = shorten(&row[0], width.saturating_sub(taken + 2).max(MIN_PATH)));

    let notes = [String::new()].into_iter().chain(status.backings.iter().map(|backing| note_on(status, backing)));
    let with_note = |(line, note): (String, String)| {
        let note = wrap(&printable(note), width.saturating_sub(2))
            .into_iter()
            .filter(|line| !line.is_empty())
            .map(|line| format!("  {line}"));
        [line].into_iter().chain(note)
    };
    columns(&rows, 2).into_iter().zip(notes).flat_map(with_note).collect()
}

fn task_rows(task: &Task, width: usize) -> Vec<String> {
    let fraction = task.bytes_done as f64 / task.bytes_total.max(1) as f64;
    let cells = width.saturating_sub(word(task.name).len() + 8).min(50);
    let filled = (fraction * cells as f64) as usize;
    let bar =
        format!("{} [{}{}] {:3.0}%", word(task.name), "=".repeat(filled), " ".repeat(cells - filled), fraction * 100.0);
    [bar].into_iter().chain(wrap(&pace(task), width)).collect()
}

pub fn render(status: &Status) -> String {
    let width = Term::stdout().size_checked().map_or(usize::MAX, |(_, columns)| columns.into());
    let style = match status.state {
        Health::Healthy => Style::new().green(),
        Health::Repairing | Health::Degraded if !status.data_lost => Style::new().yellow(),
        _ => Style::new().red(),
    };
    let mut lines = wrap(&format!("{}: {}", style.bold().apply_to(word(status.state)), status.summary), width);
    lines.push(String::new());
    if !status.lost_files.is_empty() {
        lines.push("These cannot be read in full:".into());
        lines.extend(status.lost_files.iter().take(LOST_FILES).map(|path| format!("  {}", shown(path))));
        lines.extend((status.lost_files.len() > LOST_FILES).then(|| "  and more, which --json lists".to_owned()));
        lines.push(String::new());
    }
    lines.extend(backing_rows(status, width));
    lines.push(String::new());
    lines.extend(status.task.iter().flat_map(|task| task_rows(task, width)));

    let (code, repair) = (&status.code, status.repair);
    let mut facts: Vec<String> = status
        .ignored
        .iter()
        .map(|path| format!("Left alone: {} ({}).", shown(&path.path), printable(&path.reason)))
        .collect();
    for backing in &status.backings {
        let ability = match backing.conditional_writes {
            Some(ConditionalWrites::Yes) => "takes conditional writes",
            Some(ConditionalWrites::Unquoted) => "takes conditional writes, with unquoted ETags",
            Some(ConditionalWrites::No) => {
                "takes no conditional writes, so two machines that mount at once may not notice each other"
            }
            None => continue,
        };
        facts.push(format!("{} {ability}.", shown(&backing.path)));
    }
    if repair.bytes_rebuilt > 0 {
        let saved = repair.bytes_reed_solomon.checked_sub(repair.bytes_read).filter(|&saved| saved > 0);
        let saved = saved.map_or(String::new(), |saved| format!(", {} less than Reed-Solomon would", size(saved)));
        facts.push(format!("Rebuilt {} by reading {}{saved}.", size(repair.bytes_rebuilt), size(repair.bytes_read)));
    }
    facts.extend(about_sites(status));
    facts.push(about_scrubs(status));
    let secrecy = if code.secrecy[0] > 0 { format!(", secrecy {}", code.secrecy[0]) } else { String::new() };
    let (used, free) = (size(status.bytes_used), size(status.bytes_free));
    facts.push(format!(
        "Pool {}: {}, any {} of {}{secrecy}; {used} used, {free} free.",
        status.pool, code.name, code.k, code.n
    ));
    if status.snapshots > 0 {
        facts.push(format!(
            "Of that, {} is only in {}.",
            size(status.bytes_snapshots),
            counted(status.snapshots as usize, "snapshot")
        ));
    }
    if let saved @ 1.. = status.bytes_logical.saturating_sub(status.bytes_used) {
        facts.push(format!(
            "Compression ({}) saves {} of {}.",
            status.compression,
            size(saved),
            size(status.bytes_logical)
        ));
    }
    if status.rotating {
        facts.push("The master key is being replaced. Until that ends, the old one still counts.".into());
    }
    match (status.format, status.format_1_segments) {
        (1, _) => facts.push("It is in format 1, and is converted when it is first opened for writing.".into()),
        (_, Some(count @ 1..)) => facts.push(format!(
            "{} still in format 1, which needs nothing; a reshape to the same code rewrites them.",
            if count == 1 { "1 segment is".to_owned() } else { format!("{count} segments are") }
        )),
        _ => {}
    }
    facts.extend(status.log.iter().map(|log| format!("Log: {}", printable(log))));
    lines.extend(facts.iter().flat_map(|fact| wrap(fact, width)));
    lines.join("\n")
}
