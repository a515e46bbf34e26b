//! Works out the regeneration of lost roles, for each family of codes.

use std::sync::Arc;

use super::clay::Clay;
use super::code::{Shape, remember};
use super::cooperation::Newcomer;
use super::linear::Linear;
use super::regeneration::{Helper, Regeneration};
use super::{Family, Role, Roles, RowCode, cooperation, liars};
use crate::gf::{Gf256, Matrix, Plan, PlanBuilder};
use crate::set::Small;

impl RowCode {
    /// Regenerates `lost` from the cheapest of `willing`, with `surplus` helpers more than needed,
    /// which detects as many liars. `None` where the code cannot, and decoding has to do.
    pub fn regeneration(&self, lost: Roles, willing: Roles, surplus: usize) -> Option<Arc<Regeneration>> {
        remember(&self.regenerations, (lost, willing, surplus), |_| {
            if lost.len() > self.params.t() {
                return None;
            }
            let everyone = surplus == 0 && lost | willing == self.all_roles();
            match &self.shape {
                Shape::Clay(clay) => {
                    lost.iter().next().filter(|_| everyone).map(|lost| self.by_planes(*clay, lost, willing))
                }
                Shape::Linear(_) if self.params.family == Family::Mbcr => everyone
                    .then(|| self.newcomers(lost))
                    .flatten()
                    .map(|newcomers| cooperation::in_one_place(&newcomers)),
                Shape::Linear(code) => self.by_projection(code, lost.iter().next()?, willing, surplus),
            }
        })
    }

    /// What each newcomer does in the cooperative repair of `lost`, with the help of all others. Only for `mbcr`.
    pub fn newcomers(&self, lost: Roles) -> Option<Vec<Newcomer>> {
        match &self.shape {
            Shape::Linear(code) if self.params.family == Family::Mbcr && lost.len() <= self.params.t() => {
                cooperation::newcomers(code, self.params, lost)
            }
            _ => None,
        }
    }

    /// Recovery mode for repair: the helpers that lie, given one byte of what each sent.
    pub fn lying_helpers(&self, sent: &[(Role, u8)]) -> Option<Roles> {
        liars::among_helpers::<Gf256>(&self.points, self.params.d(), sent)
    }

    fn by_planes(&self, clay: Clay, lost: Role, willing: Roles) -> Regeneration {
        let planes = clay.repair_planes(lost);
        let projection = Matrix::identity(self.params.alpha()).pick_rows(planes.iter().copied());
        let mut builder = PlanBuilder::new(willing.len() * planes.len());
        let rows = clay.repair(&mut builder, lost);
        let helpers = willing.iter().map(|role| Helper::new(role, projection.clone())).collect();
        Regeneration { helpers, plan: builder.finish(&rows), checks: 0, exchanged: 0 }
    }

    fn by_projection(&self, code: &Linear<Gf256>, lost: Role, willing: Roles, surplus: usize) -> Option<Regeneration> {
        let d = self.params.d();
        let helper = |role: Role| Helper::new(role, code.outgoing[role.index()].pick_rows([lost.index()]));
        let mut helpers: Vec<Helper> = willing.iter().map(helper).collect();
        if helpers.len() < d + surplus {
            return None;
        }
        helpers.sort_by_key(|helper| helper.plan.reads().len());
        helpers.truncate(d + surplus);
        let sent = in_message_terms(code, &helpers);
        let mut wanted = code.shard(lost);
        wanted.append(&sent.pick_rows(d..d + surplus));
        let recipe = sent.pick_rows(0..d).express(&wanted)?;
        let with_checks = |r: usize, c: usize| if c < d { recipe[(r, c)] } else { u8::from(r == code.alpha + c - d) };
        let plan = Plan::from_matrix(&Matrix::from_fn(wanted.height(), d + surplus, with_checks));
        Some(Regeneration { helpers, plan, checks: surplus, exchanged: 0 })
    }
}

fn in_message_terms(code: &Linear<Gf256>, helpers: &[Helper]) -> Matrix<Gf256> {
    let mut sent = Matrix::zero(0, code.generator.width());
    helpers.iter().for_each(|helper| sent.append(&helper.projection.times(&code.shard(helper.role))));
    sent
}
