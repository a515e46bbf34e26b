//! Decides what maintenance does next. It touches nothing.

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Phase {
    /// The pool has just been opened.
    #[default]
    BeforeTheFirstRound,
    /// The round may have more to compare, repair or sweep.
    Open,
    Concluded,
}

/// Why another round would begin. Of several reasons, the last in this list counts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    None,
    /// It is time to look again at what could not be done.
    Retry,
    /// The members have changed, or work has ended that another round has to confirm.
    Change,
    /// A command has asked for one.
    Request,
}

#[derive(Clone, Copy, Debug)]
pub struct Facts {
    pub phase: Phase,
    pub reason: Reason,
    /// The round has shards to make, or has yet to compare a folder where something is known to be wrong.
    pub is_repairing: bool,
    /// The pause between the starts of two rounds is over.
    pub has_rested: bool,
    /// A command waits for maintenance.
    pub is_awaited: bool,
    /// The full comparison has further to go, has found nothing to repair, and has had as much time as the last step of a scrub or a reshape.
    pub has_compared_enough: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    BeginRound,
    ExamineASuspect,
    Rebuild,
    Compare,
    ExamineAgain,
    RecheckALoss,
    Sweep,
    /// The part of [`Action::Rewrite`] that need not wait for the comparison.
    Reshape,
    /// The part of [`Action::Scrub`] before its audit, which is one long step.
    ScrubSegments,
    Conclude,
    Rewrite,
    /// Tells those who wait that all has been done that can be.
    ReportTheEnd,
    Scrub,
    /// Shows that no task is under way.
    Idle,
}

/// In the order in which they are tried. The first that finds work ends the step.
pub fn next_actions(facts: Facts) -> Vec<Action> {
    let Facts { phase, reason, is_repairing, has_rested, is_awaited, has_compared_enough } = facts;
    let may_start_over = has_rested || (is_awaited && !is_repairing);
    let begins = match reason {
        _ if phase == Phase::BeforeTheFirstRound => true,
        Reason::Request => true,
        Reason::Change => may_start_over,
        Reason::Retry => may_start_over && !is_repairing,
        Reason::None => false,
    };
    if begins {
        return vec![Action::BeginRound];
    }
    let (is_open, is_current) = (phase == Phase::Open, reason != Reason::Change);
    // The full comparison takes minutes, and the long passes take turns with it.
    let passes_have_their_turn = has_compared_enough && !is_repairing;
    let all = [
        (Action::ExamineASuspect, true),
        (Action::Rebuild, true),
        (Action::Compare, is_repairing),
        (Action::ExamineAgain, true),
        (Action::RecheckALoss, true),
        (Action::Sweep, is_open),
        (Action::Reshape, passes_have_their_turn),
        (Action::ScrubSegments, passes_have_their_turn),
        (Action::Compare, true),
        (Action::Conclude, is_open),
        (Action::Rewrite, true),
        (Action::ReportTheEnd, is_current),
        (Action::Scrub, true),
        (Action::Idle, is_current),
    ];
    all.into_iter().filter_map(|(action, applies)| applies.then_some(action)).collect()
}

#[cfg(test)]
mod tests {
    use super::Action::*;
    use super::*;

    const QUIET: Facts = Facts {
        phase: Phase::Concluded,
        reason: Reason::None,
        is_repairing: false,
        has_rested: false,
        is_awaited: false,
        has_compared_enough: false,
    };

    #[test]
    fn a_round_begins_when_the_table_says() {
        // The reason, whether it is repairing, has rested and is awaited, and whether a round begins.
        let table = [
            (Reason::None, false, true, true, false),
            (Reason::Request, true, false, false, true),
            (Reason::Change, false, false, false, false),
            (Reason::Change, false, false, true, true),
            (Reason::Change, true, false, true, false),
            (Reason::Change, true, true, false, true),
            (Reason::Retry, false, false, false, false),
            (Reason::Retry, false, false, true, true),
            (Reason::Retry, false, true, false, true),
            (Reason::Retry, true, true, true, false),
        ];
        for (reason, is_repairing, has_rested, is_awaited, begins) in table {
            let facts = Facts { reason, is_repairing, has_rested, is_awaited, ..QUIET };
            assert_eq!(next_actions(facts).contains(&BeginRound), begins, "{facts:?}");
        }
        assert_eq!(next_actions(Facts { phase: Phase::BeforeTheFirstRound, ..QUIET }), [BeginRound]);
    }

    #[test]
    fn repairs_come_first_and_no_end_is_reported_while_a_change_has_not_been_looked_at() {
        let open = Facts { phase: Phase::Open, ..QUIET };
        let table: [(Facts, &[Action]); 5] = [
            (QUIET, &[ExamineAgain, RecheckALoss, Compare, Rewrite, ReportTheEnd, Scrub, Idle]),
            (Facts { reason: Reason::Change, ..QUIET }, &[ExamineAgain, RecheckALoss, Compare, Rewrite, Scrub]),
            (open, &[ExamineAgain, RecheckALoss, Sweep, Compare, Conclude, Rewrite, ReportTheEnd, Scrub, Idle]),
            (
                Facts { has_compared_enough: true, ..open },
                &[
                    ExamineAgain,
                    RecheckALoss,
                    Sweep,
                    Reshape,
                    ScrubSegments,
                    Compare,
                    Conclude,
                    Rewrite,
                    ReportTheEnd,
                    Scrub,
                    Idle,
                ],
            ),
            (
                Facts { is_repairing: true, reason: Reason::Change, has_compared_enough: true, ..open },
                &[Compare, ExamineAgain, RecheckALoss, Sweep, Compare, Conclude, Rewrite, Scrub],
            ),
        ];
        for (facts, rest) in table {
            assert_eq!(next_actions(facts), [&[ExamineASuspect, Rebuild], rest].concat(), "{facts:?}");
        }
    }
}
