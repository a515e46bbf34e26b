//! The codes in use, kept so that each works out its plans once.

use std::num::NonZeroUsize;
use std::sync::{Arc, LazyLock};

use lru::LruCache;
use parking_lot::Mutex;

use regenerating_codes::internals::rows::{Params, RowCode};

const KEPT: NonZeroUsize = NonZeroUsize::new(16).expect("not zero");

/// The code for parameters that have passed [`super::check`].
pub fn code_for(params: Params) -> Arc<RowCode> {
    static CODES: LazyLock<Mutex<LruCache<Params, Arc<RowCode>>>> = LazyLock::new(|| Mutex::new(LruCache::new(KEPT)));
    let known = CODES.lock().get(&params).cloned();
    known.unwrap_or_else(|| {
        let code = Arc::new(RowCode::new(params));
        CODES.lock().put(params, code.clone());
        code
    })
}
