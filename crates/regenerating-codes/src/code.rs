//! Encoding and decoding, on whole shards.

use std::fmt;
use std::sync::Arc;

use crate::arguments::{self, Shards, check_enough, check_len, row_len, rows_to_fill};
use crate::error::Error;
use crate::repair::Repair;
use crate::rows::{Have, Params, RowCode};
use crate::scheme::Scheme;

/// A code, ready for use. Shards are numbered from 0 to n − 1.
///
/// It works out the arithmetic for each set of shards on first use, and keeps a bounded number of those. So make
/// one for each [`Scheme`], and keep it. Threads can share it, and clones share what it has worked out.
#[derive(Clone)]
pub struct Code {
    scheme: Scheme,
    rows: Arc<RowCode>,
}

impl Code {
    /// Fails with the rule that `scheme` breaks, if any.
    pub fn new(scheme: Scheme) -> Result<Code, Error> {
        Ok(Code { scheme, rows: Arc::new(RowCode::new(scheme.params()?)) })
    }

    fn params(&self) -> Params {
        self.rows.params()
    }

    /// The scheme that the code was made from.
    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    /// The number of shards.
    pub fn n(&self) -> usize {
        self.params().n()
    }

    /// The number of shards that hold the data.
    pub fn k(&self) -> usize {
        self.params().k()
    }

    /// The number of helpers that a repair takes. In the `Mbcr` schemes that is for t lost shards; with fewer lost, all others help.
    pub fn d(&self) -> usize {
        self.params().d()
    }

    /// The least length of data that the code takes and that has room for `len` bytes. Pad the data to it, and
    /// store the true length yourself.
    pub fn padded_len(&self, len: usize) -> Result<usize, Error> {
        let unit = self.params().data_symbols() * self.params().quantum();
        len.max(1).checked_next_multiple_of(unit).ok_or(Error::TooLong)
    }

    /// The length of each shard, for `data_len` bytes of data.
    pub fn shard_len(&self, data_len: usize) -> Result<usize, Error> {
        Ok(self.params().alpha() * self.row_len(data_len)?)
    }

    /// How many random bytes [`encode`](Self::encode) takes with `data_len` bytes of data. It is 0 except for the
    /// secret schemes and [`Scheme::WeakMbr`].
    pub fn random_len(&self, data_len: usize) -> Result<usize, Error> {
        Ok(self.params().symbols() * self.row_len(data_len)? - data_len)
    }

    fn row_len(&self, data_len: usize) -> Result<usize, Error> {
        row_len(self.params(), data_len, self.params().data_symbols())
    }

    /// Fills all n `shards` from `data`.
    ///
    /// `random` has [`random_len`](Self::random_len) bytes. Secrecy holds only if they are uniformly random, are
    /// used for this one call, and are not kept.
    ///
    /// ```
    /// # use regenerating_codes::{Code, Scheme};
    /// // Any two of the six shards tell nothing, and any four give the data.
    /// let code = Code::new(Scheme::SecretMbr { n: 6, k: 4, d: 5, l: 2 })?;
    /// let mut data = b"the secret".to_vec();
    /// data.resize(code.padded_len(data.len())?, 0);
    /// let mut random = vec![0; code.random_len(data.len())?];
    /// rand::fill(&mut random[..]);
    /// let mut shards = vec![vec![0; code.shard_len(data.len())?]; 6];
    /// code.encode(&data, &random, &mut shards)?;
    ///
    /// let mut decoded = vec![0; data.len()];
    /// code.decode(&[5, 0, 3, 2].map(|number| (number, &shards[number])), &mut decoded)?;
    /// assert_eq!(decoded, data);
    /// # Ok::<(), regenerating_codes::Error>(())
    /// ```
    pub fn encode(&self, data: &[u8], random: &[u8], shards: &mut [impl AsMut<[u8]>]) -> Result<(), Error> {
        let row_len = self.row_len(data.len())?;
        check_len("the random bytes", random.len(), self.random_len(data.len())?)?;
        check_len("the list of shards", shards.len(), self.n())?;
        let mut rows = rows_to_fill(self.params(), row_len, shards.iter_mut().map(AsMut::as_mut))?;
        if self.rows.is_precoded() {
            self.rows.encode(&mut [data, random].concat(), &mut rows);
        } else {
            let symbols: Vec<&[u8]> = data.chunks(row_len).chain(random.chunks(row_len)).collect();
            self.rows.encoder().apply(|symbol| symbols[symbol], &mut rows);
        }
        Ok(())
    }

    /// Fills `data` from any k `shards`, each given with its number.
    ///
    /// With k shards, a wrong one gives wrong data. With k + p, up to p wrong ones give [`Error::Contradiction`].
    pub fn decode(&self, shards: &[(usize, impl AsRef<[u8]>)], data: &mut [u8]) -> Result<(), Error> {
        let (shards, symbols) = (self.agreeing(shards)?, self.params().data_symbols());
        check_len("the data", data.len(), symbols * shards.row_len)?;
        let decoder = self.rows.decoder(Have::Roles(shards.roles), 0..symbols).expect("any k shards decode");
        decoder.run(|row| shards.row(row), data);
        Ok(())
    }

    /// Fills the `wanted` shards from any k `shards`, and checks further ones as [`decode`](Self::decode) does.
    ///
    /// It needs no particular helpers, but it takes whole shards. Whoever runs it could decode, in a secret code too.
    ///
    /// With `ReedSolomon`, `Clay` and `Msr`, the first k shards are the data, cut into equal parts. So this also
    /// encodes without copying the data:
    ///
    /// ```
    /// # use regenerating_codes::{Code, Scheme};
    /// let code = Code::new(Scheme::Clay { n: 6, k: 4 })?;
    /// let data = vec![7; code.padded_len(100_000)?];
    /// let shard_len = code.shard_len(data.len())?;
    /// let first: Vec<(usize, &[u8])> = data.chunks(shard_len).enumerate().collect();
    /// let mut parity = [(4, vec![0; shard_len]), (5, vec![0; shard_len])];
    /// code.rebuild(&first, &mut parity)?;
    /// # Ok::<(), regenerating_codes::Error>(())
    /// ```
    pub fn rebuild(
        &self,
        shards: &[(usize, impl AsRef<[u8]>)],
        wanted: &mut [(usize, impl AsMut<[u8]>)],
    ) -> Result<(), Error> {
        let shards = self.agreeing(shards)?;
        let roles = arguments::roles(self.params(), wanted.iter().map(|shard| shard.0))?;
        if roles.is_empty() {
            return Ok(());
        }
        let mut in_order: Vec<_> = wanted.iter_mut().collect();
        in_order.sort_by_key(|shard| shard.0);
        let mut rows = rows_to_fill(self.params(), shards.row_len, in_order.into_iter().map(|shard| shard.1.as_mut()))?;
        let is_done = self.rows.rebuild(Have::Roles(shards.roles), roles, |row| shards.row(row), &mut rows);
        assert!(is_done, "any k shards determine the others");
        Ok(())
    }

    fn agreeing<'a>(&self, shards: &'a [(usize, impl AsRef<[u8]>)]) -> Result<Shards<'a>, Error> {
        let shards = Shards::new(self.params(), shards)?;
        let contradiction = || self.rows.contradiction(Have::Roles(shards.roles), |row| shards.row(row));
        if shards.roles.len() > self.k() && contradiction().is_some() { Err(Error::Contradiction) } else { Ok(shards) }
    }

    /// The numbers of the wrong ones among more than k `shards`. Decode from the others.
    ///
    /// The answer is right if at most [`max_liars`](Self::max_liars) are wrong. With more, it is mostly
    /// [`Error::TooManyLiars`]. But it may also name honest shards, by the liars' design or by chance, and the others then
    /// decode to wrong data. Only a checksum rules that out.
    ///
    /// `Clay` and the `Mbcr` schemes try subsets one by one. From about n = 20 on, that takes seconds for one wrong shard, and
    /// may take minutes for two.
    ///
    /// ```
    /// # use regenerating_codes::{Code, Error, Scheme};
    /// let code = Code::new(Scheme::Msr { n: 6, k: 3, d: 5 })?;
    /// let mut data = vec![7; code.padded_len(1000)?];
    /// let mut shards = vec![vec![0; code.shard_len(data.len())?]; 6];
    /// code.encode(&data, &[], &mut shards)?;
    /// shards[4][17] ^= 1;
    ///
    /// let all: Vec<_> = shards.iter().enumerate().collect();
    /// assert_eq!(code.decode(&all, &mut data), Err(Error::Contradiction));
    /// assert_eq!(code.find_liars(&all)?, [4]);
    /// # Ok::<(), Error>(())
    /// ```
    pub fn find_liars(&self, shards: &[(usize, impl AsRef<[u8]>)]) -> Result<Vec<usize>, Error> {
        check_enough(shards.len(), self.k() + 1)?;
        let shards = Shards::new(self.params(), shards)?;
        self.rows.find_liars(shards.roles, |row| shards.row(row)).map(arguments::numbers).ok_or(Error::TooManyLiars)
    }

    /// How many wrong ones [`find_liars`](Self::find_liars) can name among `shards` shards: half of those beyond k.
    /// `Clay` and the `Mbcr` schemes try at most 500 subsets of a size, which lowers it for large n.
    pub fn max_liars(&self, shards: usize) -> usize {
        self.params().locatable(shards.min(self.n()))
    }

    /// Plans the repair of the `lost` shards, with helpers from among the `available` ones. Each shard has
    /// `shard_len` bytes.
    ///
    /// One shard may be lost, or up to t in the `Mbcr` schemes. Those and `Clay` need all other shards as helpers;
    /// the rest take the d that read least, and among equals the lowest numbers. To prefer some helpers, offer only those.
    ///
    /// A plan for `Clay` with a thousand rows takes tens of milliseconds. Keep it for all shards of that length.
    pub fn plan_repair(&self, lost: &[usize], available: &[usize], shard_len: usize) -> Result<Repair, Error> {
        self.plan_checked_repair(lost, available, shard_len, 0)
    }

    /// [`plan_repair`](Self::plan_repair) with `surplus` helpers more than d. The newcomer then notices that many
    /// wrong messages, and can name half as many. `Clay` and the `Mbcr` schemes have no helpers to spare.
    pub fn plan_checked_repair(
        &self,
        lost: &[usize],
        available: &[usize],
        shard_len: usize,
        surplus: usize,
    ) -> Result<Repair, Error> {
        let params = self.params();
        let row_len = row_len(params, shard_len, params.alpha())?;
        let all = arguments::roles(params, lost.iter().chain(available).copied())?;
        let lost = arguments::roles(params, lost.iter().copied())?;
        Repair::plan(self.rows.clone(), lost, all - lost, row_len, surplus)
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("Code").field(&self.scheme).finish()
    }
}
