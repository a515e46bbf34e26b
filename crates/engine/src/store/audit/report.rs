//! What an audit has found.

use std::fmt;

use crate::store::ledger::Correction;

/// So many problems are described.
const MAX_NAMED: usize = 100;
/// With so many corrections an audit ends, and the next finds the rest.
const MAX_CORRECTIONS: usize = 1 << 18;

#[derive(Default)]
pub struct AuditReport {
    problems: Vec<String>,
    count: u64,
    corrections: Vec<Correction>,
    needs_salvage: bool,
    is_cut_short: bool,
}

/// Whether `correction` drops a segment that is said to hold nothing.
fn lets_go(correction: &Correction) -> bool {
    matches!(correction, Correction::LiveBytes(_, [0, 0, 0]))
}

impl AuditReport {
    /// Notes a fault in the ledger that `correction` undoes.
    pub(super) fn correct(&mut self, correction: Correction, problem: fmt::Arguments) {
        // Otherwise those that drop a segment could crowd out the corrections that have to come first.
        let has_room = !self.is_full() && (!lets_go(&correction) || self.corrections.len() < MAX_CORRECTIONS / 2);
        self.corrections.extend(has_room.then_some(correction));
        self.note(problem);
    }

    /// Notes a fault that the trees do not tell how to undo.
    pub(super) fn complain(&mut self, problem: fmt::Arguments) {
        self.needs_salvage = true;
        self.note(problem);
    }

    fn note(&mut self, problem: fmt::Arguments) {
        self.count += 1;
        self.problems.extend((self.problems.len() < MAX_NAMED).then(|| problem.to_string()));
    }

    pub(super) fn is_full(&self) -> bool {
        self.corrections.len() >= MAX_CORRECTIONS
    }

    pub fn has_passed(&self) -> bool {
        self.count == 0
    }

    /// The first problems, each in a line for people.
    pub fn problems(&self) -> &[String] {
        &self.problems
    }

    /// How many problems were found. An audit that ends early may have missed more.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Whether some problem is beyond corrections: the files tree is wrong, or the ledger has lost where something lies.
    pub fn needs_salvage(&self) -> bool {
        self.needs_salvage
    }

    /// For an audit that has not got to compare its counts.
    pub(super) fn cut_short(self) -> AuditReport {
        AuditReport { is_cut_short: true, corrections: Vec::new(), ..self }
    }

    /// Whether it could not read enough to say how to mend what it has found.
    pub fn is_cut_short(&self) -> bool {
        self.is_cut_short
    }

    /// A segment that is said to hold nothing is let go of only once all else is right, since that count may be what is wrong.
    pub fn into_corrections(mut self) -> Vec<Correction> {
        if !self.corrections.iter().all(lets_go) {
            self.corrections.retain(|correction| !lets_go(correction));
        }
        self.corrections
    }
}

#[test]
fn an_empty_segment_is_let_go_of_only_when_no_other_count_is_wrong() {
    let corrections = |counts: &[[i64; 3]]| {
        let mut report = AuditReport::default();
        for &count in counts {
            report.correct(Correction::LiveBytes(crate::backing::SegmentId::FIRST, count), format_args!("wrong"));
        }
        Vec::from_iter(report.into_corrections().iter().map(lets_go))
    };
    assert_eq!(corrections(&[[0; 3], [7, 0, 0]]), [false]);
    assert_eq!(corrections(&[[0; 3]]), [true]);
}
