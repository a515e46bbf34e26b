//! Runs each recipe of docs/recovery.md, and compares what it prints with what the page shows.
//!
//! A line `<!-- $ COMMAND -->` is hidden from the reader. It sets the scene or checks the outcome, and must succeed.

use crate::rig::Rig;
use crate::tools::*;

const PAGE: &str = include_str!("../../docs/recovery.md");
const HELPERS: &str = include_str!("recipes.sh");

enum Step {
    Hidden(String),
    Shown { command: String, output: String },
}

fn steps_of(section: &str) -> Vec<Step> {
    let (mut steps, mut is_console) = (Vec::new(), false);
    for line in section.lines() {
        if line.starts_with("```") {
            is_console = line == "```console";
        } else if let Some(command) = line.strip_prefix("<!-- $ ") {
            steps.push(Step::Hidden(command.trim_end_matches("-->").into()));
        } else if let Some(command) = line.strip_prefix("$ ").filter(|_| is_console) {
            steps.push(Step::Shown { command: command.into(), output: String::new() });
        } else if let Some(Step::Shown { output, .. }) = steps.last_mut().filter(|_| is_console) {
            *output += &format!("{line}\n");
        }
    }
    steps
}

/// The words, without what differs from run to run: sizes, times, and the pool's id.
fn gist(output: &str) -> Vec<&str> {
    let mut words = Vec::new();
    let mut all = output.split_whitespace();
    while let Some(word) = all.next() {
        let bare = word.trim_end_matches(['.', ',', ';', ')']);
        let is_time = bare.strip_suffix('s').is_some_and(|number| number.parse::<u32>().is_ok());
        let is_pool_id = bare.len() == 9 && bare.ends_with(':') && words.last() == Some(&"Pool");
        if bare.len() == 10 && bare.split('-').all(|part| part.parse::<u32>().is_ok()) {
            // A date, which a time of day and a zone follow.
            all.nth(1);
        } else if ["B", "KiB", "MiB", "GiB"].contains(&bare) {
            words.pop();
        } else if !is_time && !is_pool_id && !bare.ends_with(".log") {
            words.push(word);
        }
    }
    words
}

/// A change of members that takes a while names the new list at its start, as well as at its end.
fn without_early_list(printed: &str) -> &str {
    let early = printed.strip_prefix("regenfs: From now on").and_then(|rest| rest.split_once("list there.\n"));
    early.map_or(printed, |(_, rest)| rest)
}

/// In what the page shows, `...` stands for any text.
fn is_shown_by(printed: &str, shown: &str) -> bool {
    let (printed, shown) = (gist(printed).join(" "), gist(shown).join(" "));
    let Some((first, last)) = shown.split_once("...") else { return printed == shown };
    printed.strip_prefix(first).is_some_and(|rest| rest.ends_with(last))
}

/// Kills the daemon that a recipe which has failed leaves behind.
struct Scene(Rig);

impl Drop for Scene {
    fn drop(&mut self) {
        let status = serde_json::from_str::<serde_json::Value>(&self.0.regenfs("status --json srv/pool").out);
        if let Some(pid) = status.ok().and_then(|status| status["pid"].as_u64()) {
            signal(pid as u32, rustix::process::Signal::KILL);
        }
    }
}

fn follow(section: &str) {
    let Scene(rig) = &Scene(Rig::bare(0));
    let top = rig.mnt.parent().unwrap().to_str().unwrap();
    let paste = |command: &str| {
        let command = command.replace(" /mnt/", &format!(" {top}/mnt/")).replace(" /srv/", &format!(" {top}/srv/"));
        let script = format!("{HELPERS}\nexec 2>&1\n{command}");
        run(rig.prepared("bash").env("REGENFS", binary()).env("TOP", top).args(["-c", &script]))
    };
    let steps = steps_of(section);
    assert!(matches!(steps.last(), Some(Step::Hidden(_))), "a recipe ends with a check:\n{section}");
    for step in steps {
        match step {
            Step::Hidden(command) => {
                println!("{command}");
                paste(&command).ok();
            }
            Step::Shown { command, output } => {
                let printed = without_early_list(&paste(&command).out).replace(top, "");
                assert!(is_shown_by(&printed, &output), "$ {command}\n{printed}\nThe page shows:\n{output}");
            }
        }
    }
}

#[test]
fn every_recipe_of_the_recovery_page_prints_what_it_shows_and_keeps_the_files() {
    if with_own_mounts() {
        let recipes: Vec<&str> = PAGE.split("\n## ").filter(|section| section.contains("```console")).collect();
        assert!(!recipes.is_empty() && !PAGE.contains("```sh"));
        recipes.into_iter().for_each(follow);
    }
}

#[test]
fn a_new_drive_is_listed_for_the_boot_before_it_is_put_to_work() {
    for recipe in PAGE.split("\n## ").filter_map(|section| section.split_once("$ regenfs replace")) {
        assert!(recipe.0.contains("fstab"), "{}", recipe.0);
    }
}
