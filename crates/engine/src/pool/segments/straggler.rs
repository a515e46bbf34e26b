//! Keeps one far member with a slow line from setting the pace of writing.

use std::io;
use std::time::Duration;

use crate::backing::Batch;
use crate::base::clock;
use crate::pool::members::Membership;
use crate::pool::records::{Copies, MemberId, Members};

/// The last member gets so many times as long as all others have taken, and then this margin, unless it is known to be slow.
const FACTOR: u32 = 3;
const MARGIN: Duration = Duration::from_millis(100);

/// As [`Batch::finish`], for the shards of `copies`. If one dispensable member is much later than all others, its shards count as
/// timed out. They are still on their way.
pub fn finish_without_a_straggler<K: Copy, T: Send + 'static>(
    members: &Membership,
    batch: Batch<K, T>,
    member_of: impl Fn(&K) -> MemberId,
    copies: &Copies,
    enough: impl Fn(&[K]) -> bool,
) -> Vec<(K, io::Result<T>)> {
    let table = members.table();
    let asked: Vec<MemberId> = batch.outstanding().map(|key| member_of(&key)).collect();
    let is_sent_whole = asked.len() == copies.iter().map(|copy| copy.params.n()).sum::<usize>();
    let candidates = if is_sent_whole { table.dispensable() & asked.iter().copied().collect() } else { Members::EMPTY };
    let handles = table.handles(candidates);
    drop(table);
    if handles.is_empty() {
        return batch.finish(enough);
    }
    let (started, mut due, mut straggler) = (clock::now(), None, None);
    let results = batch.finish_or_leave(&enough, |done| {
        let lacks_some = |member: &MemberId| {
            done.iter().filter(|key| member_of(key) == *member).count()
                < asked.iter().filter(|&other| other == member).count()
        };
        let last: Members = asked.iter().copied().filter(lacks_some).collect();
        if let Some((&member, handle)) =
            handles.iter().find(|&(&member, _)| last == Members::of(member) && enough(done))
        {
            let due = *due.get_or_insert(clock::since(started) * FACTOR);
            let margin = if handle.drive.is_outpaced() { Duration::ZERO } else { MARGIN };
            straggler = (clock::since(started) > due + margin).then_some(member);
        }
        straggler.is_some()
    });
    for (member, handle) in handles {
        let has_all = results.iter().all(|(key, result)| member_of(key) != member || result.is_ok());
        if straggler == Some(member) || has_all {
            handle.drive.set_outpaced(straggler == Some(member));
        }
    }
    results
}
