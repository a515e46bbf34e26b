//! A repair, as the work of helpers and newcomers who share nothing but messages.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use crate::arguments::{self, check_enough, check_len, check_len_of};
use crate::error::Error;
use crate::gf::{Gf256, Matrix, Plan};
use crate::rows::{Family, Newcomer, Regeneration, Role, Roles, RowCode};
use crate::set::Small;

/// One message of a [`Repair`]. Senders and receivers go by the numbers of their shards.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transfer {
    /// The sender.
    pub from: usize,
    /// The newcomer that receives the message.
    pub to: usize,
    /// The ranges of its own shard that the sender reads, in ascending order. Empty if the sender is a newcomer.
    pub reads: Vec<Range<usize>>,
    /// The length of the message.
    pub len: usize,
}

/// How one newcomer gets from its messages to its shard.
enum Recipe {
    Alone(Arc<Regeneration>),
    Cooperative(Plan),
}

/// The plan of a repair, from [`Code::plan_repair`](crate::Code::plan_repair). A *newcomer* is whoever makes a lost
/// shard again, and a *helper* holds one that is left.
///
/// 1. For each of the [`transfers`](Self::transfers), its helper calls [`help`](Self::help) and sends the message.
/// 2. For each of the [`exchanges`](Self::exchanges), a newcomer calls [`exchange`](Self::exchange) and sends the
///    message. There are none unless several shards are repaired together.
/// 3. Each newcomer calls [`combine`](Self::combine).
///
/// A plan depends only on the scheme and on the arguments that it was asked for with, in any order. So each machine
/// makes its own, and only those numbers and the messages cross the network. A message depends only on the lost shards
/// and on its two ends, so it stays good if a repair is planned again with other helpers.
///
/// ```
/// # use regenerating_codes::{Code, Scheme};
/// let code = Code::new(Scheme::Mbcr { n: 6, k: 3, t: 2 })?;
/// let data = vec![7; code.padded_len(1000)?];
/// let mut shards = vec![vec![0; code.shard_len(data.len())?]; 6];
/// code.encode(&data, &[], &mut shards)?;
///
/// let repair = code.plan_repair(&[0, 1], &[2, 3, 4, 5], shards[0].len())?;
/// let mut inboxes = [Vec::new(), Vec::new()];
/// for transfer in repair.transfers() {
///     let read: Vec<u8> = transfer.reads.iter().flat_map(|range| &shards[transfer.from][range.clone()]).copied().collect();
///     let mut message = vec![0; transfer.len];
///     repair.help(transfer, &read, &mut message)?;
///     inboxes[transfer.to].push((transfer.from, message));
/// }
/// for transfer in repair.exchanges() {
///     let mut message = vec![0; transfer.len];
///     repair.exchange(transfer, &inboxes[transfer.from], &mut message)?;
///     inboxes[transfer.to].push((transfer.from, message));
/// }
/// for newcomer in [0, 1] {
///     let mut shard = vec![0; shards[0].len()];
///     repair.combine(newcomer, &inboxes[newcomer], &mut shard)?;
///     assert_eq!(shard, shards[newcomer]);
/// }
/// # Ok::<(), regenerating_codes::Error>(())
/// ```
pub struct Repair {
    code: Arc<RowCode>,
    row_len: usize,
    /// A newcomer takes its messages in the order of this list, and then in that of `exchanges`.
    transfers: Vec<Transfer>,
    /// For each transfer, from the rows that are read to those of the message.
    helper_plans: Vec<Plan>,
    exchanges: Vec<Transfer>,
    /// For each exchange, from the rows that helpers sent to its sender to that of the message.
    exchange_plans: Vec<Plan>,
    recipes: Vec<(usize, Recipe)>,
}

impl Repair {
    pub(crate) fn plan(
        code: Arc<RowCode>,
        lost: Roles,
        available: Roles,
        row_len: usize,
        surplus: usize,
    ) -> Result<Repair, Error> {
        let params = code.params();
        let needs_everyone = matches!(params.family, Family::Clay | Family::Mbcr);
        let newcomer = lost.iter().next().ok_or(Error::Repair("no shard is lost"))?;
        if lost.len() > params.t() {
            return Err(Error::Repair("it cannot repair so many shards together"));
        } else if needs_everyone && surplus > 0 {
            return Err(Error::Repair("it has no helpers to spare"));
        }
        let needed = if needs_everyone { params.n() - lost.len() } else { params.d().saturating_add(surplus) };
        check_enough(available.len(), needed)?;

        let mut repair = Repair {
            code: code.clone(),
            row_len,
            transfers: Vec::new(),
            helper_plans: Vec::new(),
            exchanges: Vec::new(),
            exchange_plans: Vec::new(),
            recipes: Vec::new(),
        };
        if let Some(newcomers) = code.newcomers(lost) {
            newcomers.iter().for_each(|newcomer| repair.add_newcomer(newcomer));
        } else {
            let how = code.regeneration(lost, available, surplus).expect("there are enough helpers");
            how.helpers.iter().for_each(|helper| repair.add_transfer(helper.role, newcomer, &helper.projection));
            repair.recipes.push((newcomer.index(), Recipe::Alone(how)));
        }
        Ok(repair)
    }

    fn add_newcomer(&mut self, newcomer: &Newcomer) {
        let number = newcomer.role.index();
        newcomer.helpers.iter().for_each(|(helper, projection)| self.add_transfer(*helper, newcomer.role, projection));
        for (other, matrix) in &newcomer.passes {
            self.exchanges.push(Transfer { from: number, to: other.index(), reads: Vec::new(), len: self.row_len });
            self.exchange_plans.push(Plan::from_matrix(matrix));
        }
        self.recipes.push((number, Recipe::Cooperative(Plan::from_matrix(&newcomer.recipe))));
    }

    fn add_transfer(&mut self, from: Role, to: Role, projection: &Matrix<Gf256>) {
        let rows: Vec<usize> = (0..projection.width()).filter(|&c| projection.rows().any(|row| row[c] != 0)).collect();
        let bytes_of = |run: &[usize]| run[0] * self.row_len..(run[0] + run.len()) * self.row_len;
        let reads = rows.chunk_by(|row, next| row + 1 == *next).map(bytes_of).collect();
        let len = projection.height() * self.row_len;
        self.transfers.push(Transfer { from: from.index(), to: to.index(), reads, len });
        self.helper_plans.push(Plan::from_matrix(&projection.pick_columns(rows)));
    }

    /// The messages from helpers to newcomers: who helps, and what each reads.
    pub fn transfers(&self) -> &[Transfer] {
        &self.transfers
    }

    /// The messages between newcomers.
    pub fn exchanges(&self) -> &[Transfer] {
        &self.exchanges
    }

    /// A helper's work: fills the `message` of a `transfer`. `read` is the bytes of its
    /// [`reads`](Transfer::reads), one range after the other.
    pub fn help(&self, transfer: &Transfer, read: &[u8], message: &mut [u8]) -> Result<(), Error> {
        let plan = &self.helper_plans[position(&self.transfers, transfer)?];
        check_len("what was read", read.len(), transfer.reads.iter().map(Range::len).sum())?;
        check_len("a message", message.len(), transfer.len)?;
        let mut rows: Vec<&mut [u8]> = message.chunks_mut(self.row_len).collect();
        plan.apply(|row| &read[row * self.row_len..][..self.row_len], &mut rows);
        Ok(())
    }

    /// A newcomer's work for another: fills the `message` of one of the [`exchanges`](Self::exchanges). `received`
    /// has all that helpers sent to the sender, each with the number of its helper.
    pub fn exchange(
        &self,
        transfer: &Transfer,
        received: &[(usize, impl AsRef<[u8]>)],
        message: &mut [u8],
    ) -> Result<(), Error> {
        let plan = &self.exchange_plans[position(&self.exchanges, transfer)?];
        check_len("a message", message.len(), transfer.len)?;
        let rows = self.rows_received(transfer.from, &[], received)?;
        plan.apply(|row| rows[row], &mut [message]);
        Ok(())
    }

    /// A newcomer's work: fills its `shard` from the messages that it has `received`, each with the number of its
    /// sender, in any order. Messages from other shards than the planned senders are passed over, and check nothing.
    ///
    /// A wrong message gives a wrong shard, unless the repair is a [checked](crate::Code::plan_checked_repair) one.
    /// There, as many wrong messages as it has surplus helpers give [`Error::Contradiction`].
    pub fn combine(
        &self,
        newcomer: usize,
        received: &[(usize, impl AsRef<[u8]>)],
        shard: &mut [u8],
    ) -> Result<(), Error> {
        let (_, recipe) = self.recipes.iter().find(|recipe| recipe.0 == newcomer).ok_or(Error::Shard(newcomer))?;
        let (plan, checks) = match recipe {
            Recipe::Alone(how) => (&how.plan, how.checks),
            Recipe::Cooperative(plan) => (plan, 0),
        };
        check_len("a shard", shard.len(), self.code.params().alpha() * self.row_len)?;
        let rows = self.rows_received(newcomer, &self.exchanges, received)?;
        let mut checks = vec![0; checks * self.row_len];
        let mut made: Vec<&mut [u8]> = shard.chunks_mut(self.row_len).chain(checks.chunks_mut(self.row_len)).collect();
        plan.apply(|row| rows[row], &mut made);
        if checks.iter().all(|&byte| byte == 0) { Ok(()) } else { Err(Error::Contradiction) }
    }

    /// The helpers whose messages are wrong, in a [checked](crate::Code::plan_checked_repair) repair. Plan it again
    /// without them, and combine the messages of the others.
    ///
    /// The answer is right if at most half as many are wrong as there are surplus helpers. With more, it is mostly
    /// [`Error::TooManyLiars`]. But it may also name honest helpers, by the liars' design or by chance.
    pub fn find_liars(&self, received: &[(usize, impl AsRef<[u8]>)]) -> Result<Vec<usize>, Error> {
        let (newcomer, how) = match &self.recipes[..] {
            [(newcomer, Recipe::Alone(how))] if how.checks > 0 => (*newcomer, how),
            _ => return Err(Error::Repair("only a repair with surplus helpers can find liars")),
        };
        // In such a repair each helper sends one row.
        let helpers = how.helpers.iter().map(|helper| helper.role);
        let sent: Vec<(Role, &[u8])> = helpers.zip(self.rows_received(newcomer, &[], received)?).collect();
        let mut liars = Roles::EMPTY;
        loop {
            let rest: Vec<(Role, &[u8])> = sent.iter().copied().filter(|(role, _)| !liars.contains(*role)).collect();
            let Some(at) = self.contradiction(newcomer, &rest) else { return Ok(arguments::numbers(liars)) };
            let bytes: Vec<(Role, u8)> = rest.iter().map(|(role, row)| (*role, row[at])).collect();
            let is_credible = |found: &Roles| !found.is_empty() && 2 * (liars.len() + found.len()) <= how.checks;
            liars = liars | self.code.lying_helpers(&bytes).filter(is_credible).ok_or(Error::TooManyLiars)?;
        }
    }

    /// A byte position at which the rows that more than d helpers `sent` contradict each other.
    fn contradiction(&self, newcomer: usize, sent: &[(Role, &[u8])]) -> Option<usize> {
        let (params, helpers) = (self.code.params(), sent.iter().map(|(role, _)| *role).collect());
        let how = self.code.regeneration(Roles::of(Role::new(newcomer)), helpers, sent.len() - params.d());
        let how = how.expect("there are enough helpers");
        let row = |i: usize| sent.iter().find(|(role, _)| *role == how.helpers[i].role).expect("it is a helper").1;
        let made = how.plan.compute(self.row_len, row);
        made[params.alpha()..].iter().find_map(|check| check.iter().position(|&byte| byte != 0))
    }

    /// The rows of the helpers' messages to `newcomer`, and then those of its messages among `exchanges`.
    fn rows_received<'a>(
        &self,
        newcomer: usize,
        exchanges: &[Transfer],
        received: &'a [(usize, impl AsRef<[u8]>)],
    ) -> Result<Vec<&'a [u8]>, Error> {
        arguments::roles(self.code.params(), received.iter().map(|message| message.0))?;
        let mut rows = Vec::new();
        for &Transfer { from, len, .. } in self.transfers.iter().chain(exchanges).filter(|due| due.to == newcomer) {
            let message =
                received.iter().find(|message| message.0 == from).ok_or(Error::MissingMessage(from))?.1.as_ref();
            check_len_of(from, message.len(), len)?;
            rows.extend(message.chunks(self.row_len));
        }
        Ok(rows)
    }
}

fn position(planned: &[Transfer], transfer: &Transfer) -> Result<usize, Error> {
    planned.iter().position(|known| known == transfer).ok_or(Error::Shard(transfer.from))
}

impl fmt::Debug for Repair {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Repair").field("transfers", &self.transfers).field("exchanges", &self.exchanges).finish()
    }
}
