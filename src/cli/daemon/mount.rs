//! `mount`, and the life of the daemon.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use crate::fuse;
use regenfs_engine::backing::{Backing, Local, Name};
use regenfs_engine::base::error::{Context, Error, Result, reason};
use regenfs_engine::base::mount_table;
use regenfs_engine::base::names::{printable, quoted, shown};
use regenfs_engine::base::write_path;
use regenfs_engine::pool::{CacheDir, Pool, Settings};
use regenfs_engine::service::{Health, Options, Reply, SendPart, Service, describe_loss};

use super::mount_options;
use super::shutdown::{self, Event, GRACE};
use crate::cli::access::open::{Exclusive, How, Listed, distinct, open};
use crate::cli::access::recognize::OnRollback;
use crate::cli::arguments::args;
use crate::cli::rendering::confirm;
use crate::cli::system::control::Server;
use crate::cli::system::mountpoint::{clear_if_dead, mount_at};
use crate::cli::system::process::{self, Fork, Parent};
use crate::cli::system::state_dir::unsaved_history;
use crate::cli::system::{logging, paths};

const CACHE_DIR_SIZE: u64 = 10 << 30;

/// Clears away a mount whose daemon has died.
fn prepare_mountpoint(path: &Path) -> Result<PathBuf> {
    while let Some(mount) = mount_at(path)? {
        if !clear_if_dead(&mount)? {
            return Err(Error::Failed(format!(
                "a pool is already mounted on {}\nRun `regenfs unmount {}` first. Nothing was changed.",
                shown(path),
                quoted(path)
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
            "the mountpoint {} does not exist\nMake it with `mkdir -p {}`. The last path is the mountpoint.",
            shown(path),
            quoted(path)
        ))),
        Err(error) => Err(error).cannot(format_args!("use the mountpoint {}", shown(path))),
    }
}

/// Why the last path may not have been meant as the mountpoint.
fn warnings_about(mountpoint: &Path) -> Vec<String> {
    let holds_files = Local::new(mountpoint).look().is_ok_and(|top| !top.contents.is_empty());
    let below = mount_table::holding(mountpoint).ok().flatten();
    let is_drive = below.is_some_and(|mount| mount.point == mountpoint && mount.source.starts_with("/dev"));
    let name = shown(mountpoint);
    match (holds_files, is_drive) {
        (true, _) => vec![format!("the mountpoint {name} holds files, which stay hidden while the pool is mounted")],
        (_, true) => {
            vec![format!("the last path is the mountpoint, and a drive is mounted on {name}, which the pool will hide")]
        }
        _ => Vec::new(),
    }
}

fn cache_dir_of(args: &args::Mount, mountpoint: &Path, backings: &[PathBuf]) -> Result<Option<PathBuf>> {
    let Some(directory) = &args.cache_dir else {
        return args
            .cache_dir_size
            .map_or(Ok(None), |_| Err(Error::Usage("--cache-dir-size needs --cache-dir".into())));
    };
    let real = paths::real(&[paths::absolute(directory)?]).remove(0);
    backings
        .iter()
        .filter(|backing| real.starts_with(backing))
        .try_for_each(|backing| paths::check_apart(("cache", &real), std::slice::from_ref(backing)))?;
    if real.starts_with(mountpoint) {
        return Err(Error::Usage(format!(
            "the cache {} lies inside the mountpoint\nGive a directory on another drive. Nothing was changed.",
            shown(directory)
        )));
    }
    Ok(Some(real))
}

/// A cache that has died must not keep the pool from mounting.
fn use_cache_dir(pool: &Pool, directory: &Path, size: u64) {
    match CacheDir::new(directory.join(format!("regenfs-{}", pool.id().short())), size) {
        Ok(cache) => pool.segments.use_cache_dir(cache),
        Err(error) => log::warn!("warning: going on without the cache {}: {}", shown(directory), reason(&error)),
    }
}

pub fn mount(args: &args::Mount) -> Result<u8> {
    let Some((mountpoint, dirs)) = args.paths.split_last().filter(|(_, dirs)| !dirs.is_empty()) else {
        return Err(Error::Usage(
            "give the backings and then the mountpoint\nFor example: regenfs mount /mnt/a /mnt/b /mnt/c /srv/pool"
                .into(),
        ));
    };
    let named = mount_options::intended(args, mountpoint.as_ref());
    if named.iter().any(|option| option == "remount") {
        return mount_options::remount(mountpoint.as_ref(), &named);
    }
    let options = mount_options::for_the_kernel(&named)?;
    let heartbeat = args.heartbeat.filter(|&every| !every.is_zero() && every != Duration::MAX);
    if heartbeat.is_some() && args.on_event.is_none() {
        return Err(Error::Usage("--heartbeat needs --on-event, which is what it runs".into()));
    }
    fuse::check_device()?;
    let parent = match (!args.foreground).then(process::fork).transpose()? {
        Some(Fork::Parent(code)) => return Ok(code),
        Some(Fork::Child(parent)) => Some(parent),
        None => None,
    };
    write_path::join();
    let (mountpoint, Listed { paths: backings, real }) = (prepare_mountpoint(mountpoint.as_ref())?, distinct(dirs)?);
    [&real, &backings].iter().try_for_each(|paths| paths::check_apart(("mountpoint", &mountpoint), paths))?;
    if args.is_from_fstab {
        confirm::warn(&warnings_about(&mountpoint));
    } else {
        confirm::warn_and_ask(&warnings_about(&mountpoint))?;
    }
    let cache_dir = cache_dir_of(args, &mountpoint, &real)?;
    let read_only = named.iter().any(|option| option == "ro");
    let settings = Settings {
        read_only,
        rewind: args.rewind,
        liars: args.liars,
        spare_after: args.spare_after,
        ..Settings::default()
    };
    // A mount that is going to fail must not depose one that works.
    let takes_over = !read_only && options.look_allowed();
    let how = How {
        settings,
        cache: args.cache as usize,
        whole: !args.incomplete,
        takes_over,
        on_rollback: if args.refuse_rollback { OnRollback::Refuse } else { OnRollback::Accept },
    };
    let Exclusive { fs, locks, recognition, .. } = open(&backings, (&args.key).into(), how)?.unmounted()?;

    if let Some(directory) = cache_dir {
        use_cache_dir(fs.pool(), &directory, args.cache_dir_size.unwrap_or(CACHE_DIR_SIZE));
    }
    let log = if args.foreground {
        "standard error".to_owned()
    } else {
        logging::prepare(&fs.pool().id().short(), &mountpoint)
    };
    let (repair_limit, on_event) = (args.repair_limit, args.on_event.clone());
    let scrub_every = Some(args.scrub_every).filter(|every| !every.is_zero());
    let service = Service::new(
        fs.clone(),
        Options {
            repair_limit,
            scrub_every,
            on_event,
            heartbeat,
            unsaved_history: unsaved_history(fs.pool(), Some(&mountpoint)),
            mountpoint: Some(mountpoint.clone()),
            log: Some(log),
            recognition,
        },
    );
    // `mount -a` knows a line of fstab to be mounted by its source.
    let source = dirs.iter().map(printable).collect::<Vec<_>>().join(":");
    let session =
        fuse::mount(fs, &mountpoint, if source.len() < 1024 { source } else { fuse::SUBTYPE.into() }, options)?;
    let (sender, events) = mpsc::channel();
    let server = listen(&service, &session, &mountpoint, sender.clone())?;
    let mappings = session.mappings.clone();
    shutdown::forward_signals(sender.clone())?;
    serve(session, sender.clone());
    service.start();
    announce(&service, &mountpoint, parent)?;

    let outcome = shutdown::wind_down(&service, &mountpoint, sender, &events);
    mappings.stop(GRACE);
    // Closing a file on a hung drive can hold up the process's end, so the locks go first.
    drop(locks);
    let given_up = service.fs().store().transactions.at_risk().map(describe_loss);
    match &given_up {
        Some(loss) => log::error!("unmounted, giving up {loss}"),
        None => log::info!("unmounted"),
    }
    server.finish(|| outcome.clone().map(|()| Reply::Text(given_up.clone().unwrap_or_default())));
    outcome.map(|()| 0)
}

fn listen(
    service: &Arc<Service>,
    session: &fuse::Mounted,
    mountpoint: &Path,
    events: Sender<Event>,
) -> Result<Arc<Server>> {
    let mount = mount_at(mountpoint)?.ok_or(Error::Failed("the new mount is not in the table of mounts".into()))?;
    let (service, mountpoint) = (service.clone(), mountpoint.to_owned());
    let execute = move |request: &_, send_part: SendPart| {
        let open = |path: &Path| {
            let real = paths::real(&[&[path.to_owned()], &service.fs().pool().members.paths()[..]].concat());
            paths::check_apart(("mountpoint", &mountpoint), &real[..1])?;
            // A path that was given before may be a spare's, or that of the member it replaces.
            paths::check_apart(
                ("directory", &real[0]),
                &real.iter().filter(|other| **other != real[0]).cloned().collect::<Vec<_>>(),
            )?;
            paths::given(path)
        };
        service.execute(request, open, send_part)
    };
    let connection = session.connection().cannot("listen for commands")?;
    Server::start(&mount.device, connection, execute, move || _ = events.send(Event::Forced))
}

fn serve(session: fuse::Mounted, events: Sender<Event>) {
    std::thread::spawn(move || {
        session.serve().unwrap_or_else(|error| log::error!("the connection to the kernel failed: {error}"));
        events.send(Event::Unmounted)
    });
}

fn announce(service: &Service, mountpoint: &Path, parent: Option<Parent>) -> Result<()> {
    let status = service.status();
    if matches!(status.state, Health::Degraded | Health::ReadOnly) {
        let absent = status
            .backings
            .iter()
            .filter(|backing| !backing.note.is_empty())
            .map(|backing| format!("\n  {}: {}", shown(&backing.path), printable(&backing.note)));
        log::warn!("{}{}", status.summary, absent.collect::<String>());
    }
    // The directory that we were started in may be on a drive that is to be unmounted.
    std::env::set_current_dir("/").cannot("leave the working directory")?;
    logging::serving(parent.is_some());
    log::info!("pool {} is mounted on {}", status.pool, shown(mountpoint));
    process::notify_systemd("READY=1");
    // If the parent has gone, the mount serves all the same.
    parent.map(Parent::detach).transpose().map_or_else(|error| log::warn!("cannot detach: {error}"), |_| ());
    Ok(())
}
