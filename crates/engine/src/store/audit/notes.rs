//! What the walks of an audit write down: counts that have to cancel out, and faults that show by themselves.

use std::fmt;

use super::multiset::Counter;
use super::report::AuditReport;
use crate::base::error::Result;
use crate::meta::{Key, Pointer, View};
use crate::store::ledger::Correction;
use crate::store::read::CommitView;
use crate::store::records::Span;

/// What a count is about. It is the first byte of its key.
#[derive(Clone, Copy, PartialEq)]
pub enum Topic {
    /// An address at which the number of references changes. A span counts up at its start and down at its end, so it does not
    /// matter how spans are cut.
    References,
    /// A segment, and one of its three counts of live bytes.
    LiveBytes,
    /// An entry of one of the ledger's indexes.
    Index,
    /// Whatever the [`FilesAudit`] counts.
    Files,
}

/// What the layer above knows of the files tree. It sees the live tree's entries in order, once in each walk.
pub trait FilesAudit {
    /// The bytes that an entry refers to.
    fn span_of(&self, key: &[u8], value: &[u8]) -> Option<Span>;

    fn visit(&mut self, key: &[u8], value: &[u8], tree: &FilesTree, notes: &mut Notes) -> Result<()>;

    /// The walk has ended, and another may begin.
    fn finish(&mut self, notes: &mut Notes);

    /// Says what is wrong if `key` was counted up `surplus` times more often than down.
    fn explain(&self, key: &[u8], surplus: i64) -> String;
}

/// The live files tree of the commit that is audited.
pub struct FilesTree<'a>(pub(super) &'a CommitView);

impl FilesTree<'_> {
    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let load = |pointer: &Pointer| self.0.files_page(pointer);
        View { layers: [None, None], root: self.0.checkpoint().files, load }.get(key, |value| value.map(<[u8]>::to_vec))
    }
}

pub struct Notes<'a> {
    counter: &'a mut Counter,
    /// Only in the first walk, since each would meet the same faults.
    report: Option<&'a mut AuditReport>,
}

impl Topic {
    pub(super) fn split(key: &[u8]) -> (Topic, &[u8]) {
        ([Topic::References, Topic::LiveBytes, Topic::Index, Topic::Files][usize::from(key[0])], &key[1..])
    }
}

impl<'a> Notes<'a> {
    pub(super) fn new(counter: &'a mut Counter, report: Option<&'a mut AuditReport>) -> Notes<'a> {
        Notes { counter, report }
    }

    /// For a [`FilesAudit`]: all counts of one key have to add up to zero.
    pub fn count(&mut self, key: &[u8], times: i64) {
        self.count_about(Topic::Files, key, times);
    }

    pub(super) fn count_about(&mut self, topic: Topic, key: &[u8], times: i64) {
        let mut whole = Key::from_slice(&[topic as u8]);
        whole.extend_from_slice(key);
        self.counter.count(whole, times);
    }

    /// The trees count up, and the ledger down.
    pub(super) fn count_references(&mut self, span: Span, times: i64) {
        self.count_about(Topic::References, &span.start.to_be_bytes(), times);
        self.count_about(Topic::References, &span.end().to_be_bytes(), -times);
    }

    /// Notes a fault that only a salvage can undo.
    pub fn complain(&mut self, problem: fmt::Arguments) {
        self.report.iter_mut().for_each(|report| report.complain(problem));
    }

    pub(super) fn correct(&mut self, correction: Correction, problem: fmt::Arguments) {
        if let Some(report) = &mut self.report {
            report.correct(correction, problem);
        }
    }
}
