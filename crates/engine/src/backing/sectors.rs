//! Reads what a file still gives, around sectors that the drive cannot read.

use std::io;
use std::ops::Range;
use std::time::Instant;

use super::{GIVE_UP, parts, progress};

pub const MAX_GAPS: usize = 16;

/// As [`super::Backing::read`], from `read_at`. The kernel reads a `page` in whole or not at all, so after an error it goes
/// on at the next, `gaps` times at most. A drive may take seconds over each, so that also ends well before the caller gives up.
pub fn read_spans(
    read_at: impl Fn(&mut [u8], u64) -> io::Result<usize>,
    spans: &[Range<u64>],
    into: &mut [u8],
    page: usize,
    mut gaps: usize,
) -> io::Result<usize> {
    let (started, mut total, mut failure) = (Instant::now(), 0, None);
    for (start, part) in parts(spans, into) {
        let mut done = 0;
        while done < part.len() {
            let offset = start + done as u64;
            match read_at(&mut part[done..], offset) {
                Ok(0) => break,
                Ok(count) => {
                    (done, total) = (done + count, total + count);
                    progress::note();
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => {
                    failure = Some(error);
                    if gaps == 0 || started.elapsed() > GIVE_UP / 3 {
                        break;
                    }
                    let next = part.len().min(done + page - offset as usize % page);
                    part[done..next].fill(0);
                    (done, gaps) = (next, gaps - 1);
                }
            }
        }
        part[done..].fill(0);
    }
    failure.filter(|_| total == 0).map_or(Ok(total), Err)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From the middle of page 0 to the end of page 7, of a file of seven pages of ones.
    fn read_with(page: usize, bad: &[usize], gaps: usize) -> io::Result<(usize, Vec<usize>)> {
        let read_at = |part: &mut [u8], offset: u64| {
            let number = offset as usize / page;
            if bad.contains(&number) {
                return Err(rustix::io::Errno::IO.into());
            }
            let count = if number < 7 { part.len().min(page - offset as usize % page) } else { 0 };
            part[..count].fill(1);
            Ok(count)
        };
        let mut bytes = vec![9; 8 * page];
        let span = page as u64 / 2..8 * page as u64;
        let count = read_spans(read_at, &[span], &mut bytes[page / 2..], page, gaps)?;
        assert!(bytes[page / 2..].iter().all(|&byte| byte <= 1));
        assert_eq!(bytes.iter().filter(|&&byte| byte == 1).count(), count);
        Ok((count, (0..8).filter(|number| bytes[number * page + page - 1] == 1).collect()))
    }

    #[test]
    fn a_bad_sector_costs_its_page_and_no_more() {
        for page in [4 << 10, 16 << 10, 64 << 10] {
            assert_eq!(read_with(page, &[0, 3], MAX_GAPS).unwrap(), (5 * page, vec![1, 2, 4, 5, 6]));
        }
    }

    #[test]
    fn a_file_with_too_many_bad_sectors_is_given_up() {
        assert_eq!(read_with(4096, &[1, 3], 1).unwrap().1, [0, 2]);
        assert!(read_with(4096, &[0], 0).is_err());
    }
}
