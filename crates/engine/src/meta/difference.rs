//! Where two trees differ. What they share is passed over without being read.

use std::cmp::Ordering;
use std::sync::Arc;

use super::page::{Page, Pointer};
use super::view::{Key, Path, enter};
use crate::base::error::Result;
use crate::base::wire::MALFORMED;

/// The entry that a path points to: a value, or all that lies below a child.
struct Next<'a> {
    /// Its first key that is of interest.
    key: &'a [u8],
    level: u8,
    value: &'a [u8],
}

fn next<'a>(path: &'a mut Path, from: &'a [u8], to: &[u8]) -> Option<Next<'a>> {
    while path.last().is_some_and(|(page, i)| *i == page.count()) {
        path.pop();
    }
    let (page, i) = path.last()?;
    let (key, value) = page.entry(*i);
    (key < to).then(|| Next { key: key.max(from), level: page.level(), value })
}

fn pass(path: &mut Path) {
    path.last_mut().into_iter().for_each(|(_, i)| *i += 1);
}

fn descend(path: &mut Path, from: &[u8], load: impl Fn(&Pointer) -> Result<Arc<Page>>) -> Result<()> {
    let (parent, i) = path.last().ok_or(MALFORMED)?;
    let child = Some(load(&parent.child(*i)?)?).filter(|child| child.level() + 1 == parent.level()).ok_or(MALFORMED)?;
    pass(path);
    path.push(enter(child, from));
    Ok(())
}

/// The first key in `from..to` that only one of two trees has, or that has another value in each.
pub fn first_difference(
    roots: [Option<Pointer>; 2],
    from: &[u8],
    to: &[u8],
    load: impl Fn(&Pointer) -> Result<Arc<Page>>,
) -> Result<Option<Key>> {
    if roots[0] == roots[1] || from >= to {
        return Ok(None);
    }
    let start = |root: Option<Pointer>| root.iter().map(|root| Ok(enter(load(root)?, from))).collect::<Result<Path>>();
    let (mut one, mut other) = (start(roots[0])?, start(roots[1])?);
    loop {
        // What starts first cannot be shared, and neither can the higher of two that start alike.
        let (first, is_in_one) = match (next(&mut one, from, to), next(&mut other, from, to)) {
            (None, None) => return Ok(None),
            (Some(ours), None) => (ours, true),
            (None, Some(theirs)) => (theirs, false),
            (Some(ours), Some(theirs)) => match ours.key.cmp(theirs.key).then(theirs.level.cmp(&ours.level)) {
                Ordering::Equal if ours.value == theirs.value => {
                    pass(&mut one);
                    pass(&mut other);
                    continue;
                }
                Ordering::Greater => (theirs, false),
                _ => (ours, true),
            },
        };
        if first.level == 0 {
            return Ok(Some(first.key.into()));
        }
        descend(if is_in_one { &mut one } else { &mut other }, from, &load)?;
    }
}
