//! The cooperative repair of `mbcr`. A newcomer works only from what was sent to it: from d survivors it gets its
//! primary symbols, and with those it makes one row for each other newcomer.

use super::linear::Linear;
use super::regeneration::{Helper, Regeneration};
use super::{Params, Role, Roles, mbcr};
use crate::gf::{Gf256, Matrix, PlanBuilder, Var};
use crate::set::Small;

/// The part of one newcomer. All lists are in the order of the roles.
pub struct Newcomer {
    pub role: Role,
    /// For each survivor, the matrix from its stored rows to the rows that it sends here.
    pub helpers: Vec<(Role, Matrix<Gf256>)>,
    /// For each other newcomer, the matrix from the survivors' rows to the one row that is passed to it.
    pub passes: Vec<(Role, Matrix<Gf256>)>,
    /// From the survivors' rows, and then those that the other newcomers passed here, to the lost rows.
    pub recipe: Matrix<Gf256>,
}

pub fn newcomers(code: &Linear<Gf256>, params: Params, lost: Roles) -> Option<Vec<Newcomer>> {
    let (n, d) = (params.n(), params.d());
    let newcomer = |role: Role| {
        let others = lost - Roles::of(role);
        let (mut helpers, mut received) = (Vec::new(), Matrix::zero(0, code.generator.width()));
        for (position, survivor) in (Roles::below(n) - lost).iter().enumerate() {
            let mut projection = code.outgoing[survivor.index()].pick_rows([role.index()]);
            if position < d {
                let stored = mbcr::secondary_row(survivor.index(), role.index(), n, d);
                projection.append(&Matrix::from_fn(1, code.alpha, |_, c| u8::from(c == stored)));
            }
            received.append(&projection.times(&code.shard(survivor)));
            helpers.push((survivor, projection));
        }
        let pass = |other: Role| Some((other, received.express(&code.sent(role, other))?));
        let passes = others.iter().map(pass).collect::<Option<_>>()?;
        others.iter().for_each(|other| received.append(&code.sent(other, role)));
        Some(Newcomer { role, helpers, passes, recipe: received.express(&code.shard(role))? })
    };
    lost.iter().map(newcomer).collect()
}

/// The work of all `newcomers` as one plan, for a process that plays them all.
pub fn in_one_place(newcomers: &[Newcomer]) -> Regeneration {
    let rows_sent = newcomers.iter().flat_map(|newcomer| &newcomer.helpers).map(|(_, sent)| sent.height()).sum();
    let (mut builder, mut inputs) = (PlanBuilder::new(rows_sent), 0..rows_sent);
    let (mut helpers, mut inboxes) = (Vec::new(), vec![Vec::<Var>::new(); newcomers.len()]);
    for (position, (survivor, first)) in newcomers.iter().take(1).flat_map(|first| &first.helpers).enumerate() {
        let mut projection = Matrix::zero(0, first.width());
        for (newcomer, inbox) in newcomers.iter().zip(&mut inboxes) {
            let sent = &newcomer.helpers[position].1;
            projection.append(sent);
            inbox.extend(inputs.by_ref().take(sent.height()).map(|row| builder.input(row)));
        }
        helpers.push(Helper::new(*survivor, projection));
    }
    let mut passed = Vec::new();
    for (newcomer, inbox) in newcomers.iter().zip(&inboxes) {
        passed.extend(newcomer.passes.iter().map(|(to, matrix)| (*to, builder.multiply(matrix, inbox)[0])));
    }
    let mut rows = Vec::new();
    for (newcomer, mut inbox) in newcomers.iter().zip(inboxes) {
        inbox.extend(passed.iter().filter(|(to, _)| *to == newcomer.role).map(|(_, row)| *row));
        rows.extend(builder.multiply(&newcomer.recipe, &inbox));
    }
    Regeneration { helpers, plan: builder.finish(&rows), checks: 0, exchanged: passed.len() }
}
