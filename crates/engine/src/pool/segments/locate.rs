//! Finds a segment's shards by asking the members for a few bytes, where no listing or no ledger is at hand.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::ops::Range;

use super::header;
use super::packing::read_ending;
use super::shards::Segments;
use super::stripe::Stripe;
use crate::backing::{Batch, GIVE_UP, Lane, Name, SHARD_HEADER, SegmentId};
use crate::base::error::Result;
use crate::base::set::Small;
use crate::base::wire::{self, MALFORMED};
use crate::code::{Role, Roles};
use crate::pool::records::{Descriptor, MAX_MEMBERS, MemberId, Members};

#[derive(Clone, Copy)]
pub struct Presence {
    /// Those that have a file for it.
    pub holders: Members,
    /// With those that have said that they have none.
    pub answered: Members,
}

impl Presence {
    /// Those that have said that they have no file for it.
    pub fn lacking(self) -> Members {
        self.answered - self.holders
    }
}

impl Segments {
    /// `None` for a member that has no such file, and no bytes for one that gives an error.
    fn read_from(&self, members: Members, id: SegmentId, span: Range<usize>) -> BTreeMap<MemberId, Option<Vec<u8>>> {
        let table = self.members().table();
        let (mut batch, handles) = (Batch::default(), table.handles(members & table.readable(GIVE_UP)));
        drop(table);
        for (member, handle) in handles {
            let (mut bytes, span) = (vec![0; span.len()], span.start as u64..span.end as u64);
            batch.submit(member, &handle.drive, Lane::Bulk, move |backing| {
                match backing.read(handle.expected, Name::Shard(id), &[span], &mut bytes) {
                    Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
                    read => read.map(|_| Some(bytes)),
                }
            });
        }
        batch.finish(|_| false).into_iter().map(|(member, read)| (member, read.unwrap_or(Some(Vec::new())))).collect()
    }

    pub fn presence(&self, descriptor: &Descriptor) -> Presence {
        let mut answers = self.read_from(descriptor.members() & self.members().readable(), descriptor.id, 0..1);
        answers.retain(|_, bytes| bytes.as_ref().is_none_or(|bytes| !bytes.is_empty()));
        let holders = answers.iter().filter(|(_, bytes)| bytes.is_some()).map(|(&member, _)| member).collect();
        Presence { holders, answered: answers.into_keys().collect() }
    }

    /// From the headers of its shards alone. It has no digests, and roles that nobody holds go to other members.
    pub fn describe(&self, id: SegmentId) -> Option<Descriptor> {
        let (keys, everyone) = (self.keyring(), Members::below(MAX_MEMBERS));
        let files = self.read_from(everyone, id, 0..SHARD_HEADER).into_iter();
        let headers: Vec<(MemberId, Option<(Role, Descriptor)>)> =
            files.filter_map(|(member, bytes)| Some((member, header::parse(id, keys, &bytes?)))).collect();
        let claims = || headers.iter().filter_map(|(_, header)| Some(&header.as_ref()?.1));
        let votes = |claim: &&Descriptor| claims().filter(|other| other == claim).count();
        let agreed = claims().max_by_key(votes).filter(|claim| votes(claim) > self.settings().liars)?;
        let (stripe, mut holders) = (self.stripe(agreed.clone()), BTreeMap::new());
        for (member, header) in &headers {
            let stated = header.as_ref().filter(|(_, claim)| claim == agreed).map(|(role, _)| *role);
            if let Some(role) = stated.or_else(|| self.role_by_tags(&stripe, *member)) {
                holders.entry(role).or_insert(*member);
            }
        }
        let others = everyone - holders.values().copied().collect();
        let active = self.members().roster().active();
        let mut others = (others & active).iter().chain((others - active).iter());
        let holder = |role: Role| holders.get(&role).copied().or_else(|| others.next());
        let placement = Roles::below(agreed.params.n()).iter().map(holder).collect::<Option<_>>()?;
        let found = Descriptor { placement, ..stripe.descriptor };
        Some(self.with_frames(found.clone()).unwrap_or(found))
    }

    /// For a descriptor that comes from a header or a root.
    pub fn with_frames(&self, descriptor: Descriptor) -> Result<Descriptor> {
        if !descriptor.is_packed {
            return Ok(descriptor);
        }
        let stripe = self.stripe(descriptor);
        let table = read_ending(stripe.descriptor.len, |offset, into| self.read_payload(&stripe, offset, into))?;
        Some(Descriptor { frames: Some(wire::decode(&table)?), ..stripe.descriptor })
            .filter(Descriptor::is_valid)
            .ok_or(MALFORMED)
    }

    /// For a shard whose header is damaged: the role under which its last slice is sound.
    fn role_by_tags(&self, stripe: &Stripe, member: MemberId) -> Option<Role> {
        let descriptor = &stripe.descriptor;
        let (column, alpha, end) = (descriptor.columns() - 1, descriptor.params.alpha(), descriptor.shard_len());
        let span = end - descriptor.span(column..column + 1).len()..end;
        let slice = self
            .read_from(Members::of(member), descriptor.id, span)
            .remove(&member)?
            .filter(|slice| !slice.is_empty())?;
        let is_its = |role: &Role| stripe.keys.slice_is_sound(role.index() * alpha + alpha - 1, column, &slice);
        stripe.code.all_roles().iter().find(is_its)
    }
}
