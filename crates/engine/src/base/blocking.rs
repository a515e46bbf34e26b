//! Lets a thread's owner know when it is about to be held up, without the lower layers knowing why
//! that matters. `fuse` then lets another thread take requests.

use std::cell::RefCell;

thread_local! {
    static LISTENER: RefCell<Option<Box<dyn Fn()>>> = const { RefCell::new(None) };
}

/// Only the first call on a thread counts, and says so. The listener is dropped when the thread ends.
pub fn listen<F: Fn() + 'static>(make: impl FnOnce() -> F) -> bool {
    LISTENER.with_borrow_mut(|listener| {
        let is_first = listener.is_none();
        listener.get_or_insert_with(|| Box::new(make()));
        is_first
    })
}

pub fn announce() {
    LISTENER.with_borrow(|listener| listener.iter().for_each(|listener| listener()));
}
