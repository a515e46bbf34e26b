//! Reading through the [cache directory](super::cache_dir). It holds a segment's sealed blocks, just as the code takes
//! them, so each is checked by its own tag whenever it is used.

use super::cache_dir::CacheDir;
use super::stripe::Stripe;
use crate::base::buffer::Buffer;
use crate::base::error::Result;
use crate::base::wire::MALFORMED;
use crate::crypto::TAG;
use crate::pool::records::{BLOCK, SEALED_BLOCK};

/// Blocks that are fetched at once.
const AT_ONCE: usize = 128;

/// Fills `plain` from the block `first` on. Returns which of its blocks are not authentic, from the first such to the last.
fn load(cache: &CacheDir, stripe: &Stripe, first: usize, plain: &mut [u8]) -> Option<std::ops::Range<usize>> {
    let Some(file) = cache.open(stripe.descriptor.id) else { return Some(0..plain.len().div_ceil(BLOCK)) };
    let (mut sealed, mut lacking) =
        (Buffer::new(plain.len().div_ceil(BLOCK).min(AT_ONCE) * SEALED_BLOCK), None::<std::ops::Range<usize>>);
    for (start, plain) in (0..).step_by(AT_ONCE).zip(plain.chunks_mut(AT_ONCE * BLOCK)) {
        let sealed = &mut sealed[..plain.len() + plain.len().div_ceil(BLOCK) * TAG];
        let is_there =
            std::os::unix::fs::FileExt::read_exact_at(&file, sealed, ((first + start) * SEALED_BLOCK) as u64).is_ok();
        for (number, (sealed, plain)) in (start..).zip(sealed.chunks(SEALED_BLOCK).zip(plain.chunks_mut(BLOCK))) {
            if !(is_there && stripe.keys.open_block(first + number, sealed, plain)) {
                lacking = Some(lacking.map_or(number, |lacking| lacking.start)..number + 1);
            }
        }
    }
    lacking
}

/// `plain` is authentic, so this gives the very bytes that were sealed under those nonces before.
pub fn store(cache: &CacheDir, stripe: &Stripe, first: usize, plain: &[u8]) {
    let mut sealed = Buffer::new(plain.len() + plain.len().div_ceil(BLOCK) * TAG);
    for (number, (plain, sealed)) in (first..).zip(plain.chunks(BLOCK).zip(sealed.chunks_mut(SEALED_BLOCK))) {
        stripe.keys.seal_block(number, plain, sealed);
    }
    cache.write(stripe.descriptor.id, stripe.descriptor.purpose.is_metadata(), (first * SEALED_BLOCK) as u64, &sealed);
}

/// Fills `into` with the payload from `offset` on. `fetch` does the same from the backings.
pub fn read(
    cache: &CacheDir,
    stripe: &Stripe,
    offset: u64,
    into: &mut [u8],
    fetch: impl FnOnce(u64, &mut [u8]) -> Result<()>,
) -> Result<()> {
    let len = stripe.descriptor.len as usize;
    let end = offset.checked_add(into.len() as u64).filter(|&end| end <= len as u64).ok_or(MALFORMED)? as usize;
    if into.is_empty() {
        return Ok(());
    }
    let (first, skip) = (offset as usize / BLOCK, offset as usize % BLOCK);
    let fill = |plain: &mut [u8]| {
        let Some(lacking) = load(cache, stripe, first, plain) else { return Ok(()) };
        let part = lacking.start * BLOCK..plain.len().min(lacking.end * BLOCK);
        fetch((first * BLOCK + part.start) as u64, &mut plain[part.clone()])
            .map(|()| store(cache, stripe, first + lacking.start, &plain[part]))
    };
    let blocks_len = end.next_multiple_of(BLOCK).min(len) - first * BLOCK;
    if blocks_len == into.len() {
        return fill(into);
    }
    let mut plain = Buffer::new(blocks_len);
    fill(&mut plain).map(|()| into.copy_from_slice(&plain[skip..][..into.len()]))
}
