//! All that the shards and the log still hold of what was once written to files, whether or not it was committed.

use super::addresses::{Part, Source};
use super::catalog::Claim;
use super::ruins::Ruins;
use crate::base::error::Result;
use crate::store::records::{Owner, Piece, Span, Summary, ledger_tree};

/// Which of the bytes that were written to an inode.
#[derive(Clone, Copy)]
pub enum Wanted {
    From(u64),
    /// Those that some file may still refer to.
    IfInUse,
}

impl Ruins<'_> {
    /// Whether the first commit's ledger has a range in `span` that passes `test`. `None` if it cannot tell.
    pub(super) fn may_list(&self, span: Span, test: impl Fn(&ledger_tree::Range) -> bool) -> Option<bool> {
        ledger_tree::ranges(&self.commits.first()?.ledger(), span).ok().map(|ranges| ranges.iter().any(test))
    }

    /// Whether other bytes than those of `claim` may have an address in `span`.
    fn is_disputed(&self, claim: &Claim, span: Span) -> bool {
        let (segment, _) = self.catalog().segment_of(claim);
        self.may_list(span, |range| range.segment != segment) == Some(true)
            || self.catalog().is_contested(claim, span)
            || self.missed.borrow().taken.overlaps(&(span.start..span.end()))
    }

    /// Visits it oldest first, as far as it is `wanted` for its inode, or [may be](Self::may_be_elsewhere) what a tree
    /// lacks. Bytes of no known file count as lying in inode 0, at their address.
    pub fn each_written_part(
        &self,
        mut wanted: impl FnMut(u64) -> Wanted,
        mut visit: impl FnMut(Owner, Part) -> Result<()>,
    ) -> Result<()> {
        let mut from = |owner: Owner, span: Span| match (owner.ino != 0).then(|| wanted(owner.ino)) {
            _ if self.may_be_elsewhere(span) => span.start,
            Some(Wanted::From(address)) => address.max(span.start),
            Some(Wanted::IfInUse) if self.may_list(span, |_| true) != Some(false) => span.start,
            _ => u64::MAX,
        };
        let (claims, mut summary) = (self.catalog().data_claims(), None::<(_, Vec<_>)>);
        for (done, claim) in (1..).zip(claims) {
            self.show_progress("unverified", done, claims.len() as u64);
            let Some(place) = self.by_claim(claim) else { continue };
            let descriptor = &place.record.descriptor;
            summary.take_if(|(id, _)| *id != descriptor.id);
            let read = || Summary::of(&self.pool, descriptor).iter().flat_map(Summary::placed).collect();
            let (_, pieces) = summary.get_or_insert_with(|| (descriptor.id, read()));
            let first = pieces.partition_point(|&(offset, _)| offset < place.offset);
            let is_claimed = |(offset, _): &&(u64, Piece)| *offset < place.offset + u64::from(claim.span.len);
            for &(_, Piece { span, owner }) in pieces[first..].iter().take_while(is_claimed) {
                let mut at = from(owner, span);
                while at < span.end() && (claim.span.start..claim.span.end()).contains(&at) {
                    let mut part = self.read_at(place.clone().starting_at(at), (span.end() - at) as u32);
                    if self.is_disputed(claim, part.span) {
                        part.source = Source::Unaddressable;
                    }
                    let owner =
                        if owner.ino == 0 { Owner { offset: at, ..owner } } else { owner.after(at - span.start) };
                    at = part.span.end();
                    visit(owner, part)?;
                }
            }
        }
        for (&start, (bytes, owner)) in self.logged_data.iter().chain(&self.stray_data) {
            let span = Span { start, len: bytes.len() as u32 };
            if from(*owner, span) < span.end() {
                visit(*owner, Part { span, source: Source::Unaddressable, bytes: Some(bytes.clone()) })?;
            }
        }
        Ok(())
    }
}
