//! `mount`, and the life of the daemon.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::control::Server;
use super::daemon::{self, Fork, Parent};
use super::mountpoint::{clear_if_dead, detach, mount_at};
use super::open::{How, distinct, open};
use super::{args, logging, paths};
use crate::backing::Name;
use crate::error::{Context, Error, Result};
use crate::fuse::{self, KernelOptions};
use crate::pool::Settings;
use crate::service::{Health, Options, Service};
use crate::text::shown;

/// After a signal, programs that still use the mount get this long.
const GRACE: Duration = Duration::from_secs(2);
/// Options that are for mount(8) or systemd, or that change nothing here.
const IGNORED: [&str; 18] = [
    "",
    "defaults",
    "rw",
    "auto",
    "noauto",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "nofail",
    "_netdev",
    "atime",
    "noatime",
    "relatime",
    "nodiratime",
    "lazytime",
    "default_permissions",
];

enum Event {
    Unmounted,
    Signal,
}

fn kernel_options(args: &args::Mount) -> Result<KernelOptions> {
    let mut options = KernelOptions::default();
    for option in args.options.iter().map(String::as_str).chain(args.read_only.then_some("ro")) {
        let is_ignored = IGNORED.contains(&option)
            || ["x-", "X-", "comment=", "user="].iter().any(|start| option.starts_with(start));
        if !is_ignored && !options.add(option) {
            return Err(Error::Usage(format!(
                "unknown mount option `{}`\n`regenfs mount --help` lists them.",
                shown(option)
            )));
        }
    }
    Ok(options)
}

/// Clears away a mount whose daemon has died.
fn prepare_mountpoint(path: &Path) -> Result<PathBuf> {
    while let Some(mount) = mount_at(path)? {
        if !clear_if_dead(&mount)? {
            return Err(Error::Failed(format!(
                "a pool is already mounted on {0}\nRun `regenfs unmount {0}` first. Nothing was changed.",
                shown(path)
            )));
        }
    }
    match path.canonicalize() {
        Ok(real) if Name::LABELS.iter().any(|label| real.join(label.file()).is_file()) => Err(Error::Usage(format!(
            "the mountpoint {} is a backing\nGive the mountpoint last, after the backings. Nothing was changed.",
            shown(path)
        ))),
        Ok(real) if real.is_dir() => Ok(real),
        Ok(_) => Err(Error::Usage(format!("the mountpoint {} is not a directory", shown(path)))),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Err(Error::Failed(format!(
            "the mountpoint {0} does not exist\nMake it with `mkdir {0}`. The last path is the mountpoint.",
            shown(path)
        ))),
        Err(error) => Err(error).cannot(format_args!("use the mountpoint {}", shown(path))),
    }
}

pub fn mount(args: &args::Mount) -> Result<u8> {
    let Some((mountpoint, dirs)) = args.paths.split_last().filter(|(_, dirs)| !dirs.is_empty()) else {
        return Err(Error::Usage(
            "give the backings and then the mountpoint\nFor example: regenfs mount /mnt/a /mnt/b /mnt/c /srv/pool"
                .into(),
        ));
    };
    let options = kernel_options(args)?;
    let parent = match (!args.foreground).then(daemon::fork).transpose()? {
        Some(Fork::Parent(code)) => return Ok(code),
        Some(Fork::Child(parent)) => Some(parent),
        None => None,
    };
    let (mountpoint, (backings, real)) = (prepare_mountpoint(mountpoint.as_ref())?, distinct(dirs)?);
    [&real, &backings].iter().try_for_each(|paths| paths::check_apart(("mountpoint", &mountpoint), paths))?;
    let read_only = args.read_only || args.options.iter().any(|option| option == "ro");
    let settings =
        Settings { read_only, rewind: args.rewind, liars: args.liars, spare_after: args.spare_after, patient: false };
    let how = How { settings, cache: args.cache as usize, whole: !args.incomplete };
    let (fs, locks) = open(&backings, &args.key, how)?.unmounted()?;

    let log = if args.foreground {
        "standard error".to_owned()
    } else {
        logging::prepare(&fs.pool().id().short(), &mountpoint)
    };
    let (repair_limit, on_event) = (args.repair_limit, args.on_event.clone());
    let scrub_every = Some(args.scrub_every).filter(|every| !every.is_zero());
    let service = Service::new(
        fs.clone(),
        Options { repair_limit, scrub_every, on_event, mountpoint: Some(mountpoint.clone()), log: Some(log) },
    );
    // `mount -a` knows a line of fstab to be mounted by its source.
    let source = dirs.iter().map(shown).collect::<Vec<_>>().join(":");
    let session =
        fuse::mount(fs, &mountpoint, if source.len() < 1024 { source } else { fuse::SUBTYPE.into() }, options)?;
    let server = listen(&service, &session, &mountpoint)?;
    let mappings = session.mappings.clone();
    let events = serve(session)?;
    service.start();
    announce(&service, &mountpoint, parent)?;

    let outcome = wind_down(&service, &mountpoint, &events);
    mappings.stop(GRACE);
    // Closing a file on a hung drive can hold up the process's end, so the locks go first.
    drop(locks);
    server.finish(&outcome);
    outcome.map(|()| 0)
}

fn listen(service: &Arc<Service>, session: &fuse::Mounted, mountpoint: &Path) -> Result<Arc<Server>> {
    let mount = mount_at(mountpoint)?.ok_or(Error::Failed("the new mount is not in the table of mounts".into()))?;
    let (service, mountpoint) = (service.clone(), mountpoint.to_owned());
    Server::start(&mount.device, session.connection().cannot("listen for commands")?, move |request| {
        service.execute(request, |path| {
            let real = paths::real(&[&[path.to_owned()], &service.fs().pool().paths()[..]].concat());
            paths::check_apart(("mountpoint", &mountpoint), &real[..1])?;
            // A path that was given before may be a spare's, or that of the member it replaces.
            paths::check_apart(
                ("directory", &real[0]),
                &real.iter().filter(|other| **other != real[0]).cloned().collect::<Vec<_>>(),
            )?;
            paths::given(path)
        })
    })
}

fn serve(session: fuse::Mounted) -> Result<Receiver<Event>> {
    let (sender, receiver) = mpsc::channel();
    let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP]).cannot("handle signals")?;
    let on_signal = sender.clone();
    std::thread::spawn(move || signals.forever().try_for_each(|_| on_signal.send(Event::Signal)));
    std::thread::spawn(move || {
        session.serve().unwrap_or_else(|error| log::error!("the connection to the kernel failed: {error}"));
        sender.send(Event::Unmounted)
    });
    Ok(receiver)
}

fn announce(service: &Service, mountpoint: &Path, parent: Option<Parent>) -> Result<()> {
    let status = service.status();
    if matches!(status.state, Health::Degraded | Health::ReadOnly) {
        let absent = status
            .backings
            .iter()
            .filter(|backing| !backing.note.is_empty())
            .map(|backing| format!("\n  {}: {}", shown(&backing.path), shown(&backing.note)));
        log::warn!("{}{}", status.summary, absent.collect::<String>());
    }
    // The directory that we were started in may be on a drive that is to be unmounted.
    std::env::set_current_dir("/").cannot("leave the working directory")?;
    logging::serving(parent.is_some());
    log::info!("pool {} is mounted on {}", status.pool, shown(mountpoint));
    daemon::notify_systemd("READY=1");
    // If the parent has gone, the mount serves all the same.
    parent.map(Parent::detach).transpose().map_or_else(|error| log::warn!("cannot detach: {error}"), |_| ());
    Ok(())
}

/// Waits for the mount's end, and then until everything is durable.
fn wind_down(service: &Service, mountpoint: &Path, events: &Receiver<Event>) -> Result<()> {
    let fs = service.fs();
    let mut is_unmounted = true;
    if let Ok(Event::Signal) = events.recv() {
        log::info!("unmounting on a signal");
        daemon::notify_systemd("STOPPING=1");
        // This writes out shared mappings. Whatever fails here, the commit below still follows.
        let _ = std::fs::File::open(mountpoint).map(rustix::fs::syncfs);
        detach(mountpoint, true).unwrap_or_else(|error| log::warn!("{error}"));
        is_unmounted = matches!(events.recv_timeout(GRACE), Ok(Event::Unmounted));
    }
    if is_unmounted {
        fs.forget_all();
        // What cannot be freed now is freed by the next mount.
        let _ = fs.reap_if_needed();
    }
    fs.store().close();
    let mut has_said = false;
    while let Err(error) = service.flush() {
        if !std::mem::replace(&mut has_said, true) {
            log::error!("some data is not durable yet: {error}; waiting for backings, or for a signal to give it up");
        }
        match events.recv_timeout(Duration::from_millis(500)) {
            Ok(Event::Signal) | Err(RecvTimeoutError::Disconnected) => return Err(error),
            _ => {}
        }
    }
    service.stop();
    // Repair may have moved a last shard.
    service.flush().inspect(|()| log::info!("unmounted"))
}
