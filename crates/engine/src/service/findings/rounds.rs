//! How far the present round of maintenance has got, and who waits for one.

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    NoneYet,
    /// The round began with too few backings to compare anything.
    LacksBackings,
    /// It has more to compare or to repair.
    Looking,
    Concluded,
}

#[derive(Default)]
pub struct Rounds {
    state: State,
    /// The pool's count of changes when the round began.
    changes: u64,
    /// The number of the last request for a round, and of the last for which all has been done that can be.
    requested: u64,
    fulfilled: u64,
    /// Shards are still to be rebuilt, moved or re-encoded, and the last try got nowhere.
    is_stuck: bool,
}

impl Rounds {
    pub fn begin(&mut self, changes: u64, lacks_backings: bool) {
        self.changes = changes;
        self.state = if lacks_backings { State::LacksBackings } else { State::Looking };
    }

    pub fn conclude(&mut self) {
        if self.state == State::Looking {
            self.state = State::Concluded;
        }
    }

    pub fn has_begun(&self) -> bool {
        self.state != State::NoneYet
    }

    pub fn lacks_backings(&self) -> bool {
        self.state == State::LacksBackings
    }

    /// The pool's count of changes when the round began.
    pub fn changes(&self) -> u64 {
        self.changes
    }

    /// Whether maintenance has yet to see all of a pool with this count of `changes`.
    pub fn is_behind(&self, changes: u64) -> bool {
        matches!(self.state, State::NoneYet | State::Looking) || self.changes != changes
    }

    /// Asks for a round, and returns the request's number.
    pub fn request(&mut self) -> u64 {
        self.requested += 1;
        self.requested
    }

    pub fn last_request(&self) -> u64 {
        self.requested
    }

    pub fn has_fulfilled(&self, request: u64) -> bool {
        self.fulfilled >= request
    }

    pub fn is_awaited(&self) -> bool {
        !self.has_fulfilled(self.requested)
    }

    /// All that can be done for `request` has been done. Says whether that is news.
    pub fn fulfil(&mut self, request: u64, is_stuck: bool) -> bool {
        self.is_stuck = is_stuck;
        std::mem::replace(&mut self.fulfilled, request) != request
    }

    pub fn note_headway(&mut self) {
        self.is_stuck = false;
    }

    /// Whether work is left that cannot be done in a pool with this count of `changes`.
    pub fn is_stuck(&self, changes: u64) -> bool {
        self.is_stuck && self.changes == changes
    }
}
