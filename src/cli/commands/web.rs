//! `web`: serves a page that shows a mounted pool.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use regenfs_engine::base::error::{Context, Error, Result, reason};

use crate::cli::access::target::Target;
use crate::cli::arguments::args;
use crate::cli::rendering::output::say;
use crate::cli::system::mountpoint::mounted_at;
use crate::cli::web::{Guard, Token, serve};

const USUAL_PORT: u16 = 7343;

fn listen(address: Option<SocketAddr>) -> Result<TcpListener> {
    let Some(address) = address else {
        let bound = match TcpListener::bind((Ipv4Addr::LOCALHOST, USUAL_PORT)) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => TcpListener::bind((Ipv4Addr::LOCALHOST, 0)),
            bound => bound,
        };
        return bound.cannot("listen on loopback");
    };
    TcpListener::bind(address).map_err(|error| {
        Error::Failed(format!(
            "cannot listen on {address}: {}\nGive another --listen; port 0 picks a free one.",
            reason(&error)
        ))
    })
}

pub fn web(args: &args::Web) -> Result<u8> {
    let token = args.token_file.as_deref().map_or(Ok(Token::random()), Token::from_file)?;
    let mount = mounted_at(&args.mountpoint)?;
    let mountpoint = mount.point.clone();
    // Somebody who may not ask the mount hears that now.
    Target::Mounted(mount).status()?;
    let listener = listen(args.listen)?;
    let address = listener.local_addr().cannot("listen")?;
    let guard = Guard::new(token, address);
    // The directory that we were started in may be in the pool, which could then not be unmounted.
    std::env::set_current_dir("/").cannot("leave the working directory")?;
    say(guard.address())?;
    if !address.ip().is_loopback() {
        log::warn!("warning: the page is not encrypted, so others on the network may read it, and its token");
    }
    serve(listener, guard, mountpoint).cannot("serve the page").map(|never| match never {})
}
