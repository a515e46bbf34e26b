//! How a pool compares with what this machine remembers of it. Nothing on the backings can show that they have all been
//! swapped, or gone back in time.

use std::sync::{Arc, OnceLock};

#[derive(Clone, Default)]
pub struct Recognition {
    /// The pool is older than this machine has seen it.
    pub is_rolled_back: bool,
    /// The id of another pool, which these paths held when they were last used.
    pub former_pool: Option<String>,
    /// Why this machine cannot remember the pool. That may also begin while it is open.
    pub forgetful: Arc<OnceLock<String>>,
}

impl Recognition {
    /// For `status`. Each is one or more whole sentences.
    pub fn warnings(&self) -> Vec<String> {
        let rolled_back = self.is_rolled_back.then(|| {
            "But the pool is older than it was when this machine last saw it; unless missing backings have them, recent changes are gone.".to_owned()
        });
        let swapped = self.former_pool.as_ref().map(|former| {
            format!("These paths held another pool, {former}, when this machine last used them; unless you have swapped the drives yourself, write nothing to this one.")
        });
        let forgetful = self.forgetful.get().map(|why| {
            format!("A rollback would not be noticed, since this machine cannot remember the pool ({why}); set XDG_STATE_HOME to a directory that you can write to.")
        });
        [rolled_back, swapped, forgetful].into_iter().flatten().collect()
    }
}
