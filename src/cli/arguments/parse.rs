//! From the process's arguments to a command. Those of a line in fstab become a `mount`.

use std::ffi::OsString;

use clap::{CommandFactory, Parser};

use super::args::{Cli, Command};
use super::units;

/// Warns of times and sizes that probably mean something else than was intended.
fn parse_and_warn(arguments: Vec<OsString>) -> Command {
    let matches = Cli::command().get_matches_from(&arguments);
    type Surprise = fn(&str) -> Option<String>;
    let checks: [(&str, Surprise); 7] = [
        ("heartbeat", units::surprise_in_time),
        ("spare-after", units::surprise_in_time),
        ("scrub-every", units::surprise_in_time),
        ("repair-limit", units::surprise_in_size),
        ("cache", units::surprise_in_size),
        ("cache-dir-size", units::surprise_in_size),
        ("sizes", units::surprise_in_size),
    ];
    for (flag, check) in checks {
        let values = matches.subcommand().and_then(|(_, given)| given.try_get_raw(&flag.replace('-', "_")).ok()?);
        for text in values.into_iter().flatten().filter_map(|value| value.to_str()) {
            check(text).inspect(|meaning| log::warn!("warning: --{flag} {text} means {meaning}"));
        }
    }
    Cli::parse_from(arguments).command
}

/// Exits on wrong usage, and after printing help.
pub fn parse(mut arguments: Vec<OsString>) -> Command {
    // For a line in fstab, mount(8) runs `regenfs SOURCE MOUNTPOINT -o OPTIONS`.
    let is_source =
        |first: &OsString| first.as_encoded_bytes().contains(&b'/') && !first.as_encoded_bytes().starts_with(b"-");
    let is_remount = matches!(&arguments[..], [_, _, _, flag, options] if flag == "-o" && options.to_string_lossy().contains("remount"));
    let is_from_fstab =
        is_remount || (arguments.get(1).is_some_and(is_source) && arguments.iter().any(|argument| argument == "-o"));
    if is_from_fstab {
        arguments.insert(1, "mount".into());
    }
    let Command::Mount(mount) = Cli::parse_from(&arguments).command else { return parse_and_warn(arguments) };
    let definition = Cli::command();
    let is_flag = |name: &str| {
        definition
            .find_subcommand("mount")
            .is_some_and(|mount| mount.get_arguments().any(|flag| flag.get_long() == Some(name)))
    };
    let as_flag = |option: &String| {
        let (name, value) = option.split_at(option.find('=').unwrap_or(option.len()));
        Some(name.replace('_', "-")).filter(|name| is_flag(name)).map(|name| format!("--{name}{value}"))
    };
    arguments.splice(2..2, mount.options.iter().filter_map(as_flag).map(OsString::from));
    let mut command = parse_and_warn(arguments);
    if let Command::Mount(mount) = &mut command {
        mount.options.retain(|option| as_flag(option).is_none());
        mount.is_from_fstab = is_from_fstab;
    }
    command
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_line_of_fstab_becomes_a_mount_with_its_flags() {
        let line = ["regenfs", "/a:/b:/c", "/mnt", "-o", "rw,passfile=/etc/my_key,spare_after=5s,nofail"];
        let Command::Mount(mount) = parse(line.map(OsString::from).to_vec()) else { panic!() };
        assert_eq!((mount.key.passfile, mount.spare_after), (Some("/etc/my_key".into()), Duration::from_secs(5)));
        assert_eq!(
            (mount.paths, mount.options),
            (vec!["/a:/b:/c".into(), "/mnt".into()], vec!["rw".into(), "nofail".into()])
        );
    }
}
