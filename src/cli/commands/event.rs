//! `event test`: has a mount run its hook.

use std::path::Path;

use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::service::{HookTest, Reply, Request};

use crate::cli::access::target::Target;
use crate::cli::rendering::output::say;
use crate::cli::system::control::unexpected;

pub fn test_the_hook(mountpoint: &Path) -> Result<u8> {
    let Reply::HookTest(HookTest { output, failure }) = Target::mounted(mountpoint)?.call(&Request::TestHook)? else {
        return Err(unexpected());
    };
    output.iter().try_for_each(say)?;
    match failure {
        None => say("The hook has run, and ended well.").map(|()| 0),
        Some(failure) => Err(Error::Failed(format!(
            "the hook has failed: {failure}\nIt runs with `sh`, in /, as the user and with the environment of the mount. Mend it, and test again."
        ))),
    }
}
