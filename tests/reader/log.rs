//! The log's records, and what their entries do to a commit.

use crate::backings::Backings;
use crate::crypto::{maintenance_key, proof, unseal};
use crate::pool::{Ranges, Tree};
use crate::records::{CommitId, Id, LogHeader, Span, take, whole};
use crate::segment::Segment;

pub fn payloads(backings: &Backings, commit: CommitId, head: Id) -> Vec<Vec<u8>> {
    let ((number, id), _) = commit;
    let name = format!("0/log-{number:016x}{id:016x}-00000000");
    let (mut payloads, mut offset, mut previous) = (Vec::new(), 0, Id::default());
    let Some(log) = backings.shard_file(0, &name) else { return payloads };
    let key = maintenance_key(backings.master());
    while let Some((text, rest)) = log.get(offset..).and_then(|record| unseal(&key, "log 2", record)) {
        assert_eq!(text[..32], proof(backings.master(), "log 2", &text[32..]));
        let header: LogHeader = whole(&text[32..]);
        if (header.commit, header.previous) != (commit, previous) {
            break;
        }
        assert_eq!(header.head, head);
        let segment = Segment::new(backings, &header.descriptor);
        let start = log.len() - rest.len();
        let end = start + segment.shard_len();
        let shard = |&member: &u8| backings.shard_file(member, &name).unwrap()[start..end].to_vec();
        payloads.push(segment.decode(&header.descriptor.placement.iter().map(shard).collect::<Vec<_>>()));
        (offset, previous) = (end.next_multiple_of(4096), header.descriptor.id);
    }
    payloads
}

pub fn apply(mut payload: &[u8], files: &mut Tree, ranges: &mut Ranges) {
    while !payload.is_empty() {
        match take::<u8>(&mut payload) {
            0 => {
                _ = match take(&mut payload) {
                    (key, Some(value)) => files.insert(key, value),
                    (key, None) => files.remove(&key),
                }
            }
            1 => _ = take::<(Span, bool)>(&mut payload),
            3 => {
                let (address, bytes, ..): (u64, Vec<u8>, u64, u32, u64) = take(&mut payload);
                ranges.0.insert(address, bytes);
            }
            tag => panic!("an entry of the log has the tag {tag}"),
        }
    }
}
