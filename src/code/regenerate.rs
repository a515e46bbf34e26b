//! Works out the regeneration of lost roles, for each family of codes.

use std::sync::Arc;

use super::clay::Clay;
use super::engine::{Shape, remember};
use super::linear::Linear;
use super::regeneration::{Helper, Regeneration};
use super::{Code, Family, Role, Roles, liars, mbcr};
use crate::base::set::Small;
use crate::gf::{Gf256, Matrix, Plan, PlanBuilder, Var};

impl Code {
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
                Shape::Linear(code) if self.params.family == Family::Mbcr => {
                    everyone.then(|| self.together(code, lost, willing)).flatten()
                }
                Shape::Linear(code) => self.by_projection(code, lost.iter().next()?, willing, surplus),
            }
        })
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

    /// Cooperative repair. A newcomer works only from what was sent to it: first from d survivors
    /// it gets its primary symbols, then it sends one row to each other newcomer.
    fn together(&self, code: &Linear<Gf256>, lost: Roles, survivors: Roles) -> Option<Regeneration> {
        let (n, d) = (self.params.n(), self.params.d());
        let (mut helpers, mut addressees) = (Vec::new(), Vec::new());
        for (position, role) in survivors.iter().enumerate() {
            let mut projection = Matrix::zero(0, code.alpha);
            for newcomer in lost.iter() {
                projection.push(code.outgoing[role.index()].row(newcomer.index()));
                if position < d {
                    let stored = mbcr::secondary_row(role.index(), newcomer.index(), n, d);
                    projection.append(&Matrix::from_fn(1, code.alpha, |_, c| u8::from(c == stored)));
                }
                addressees.resize(addressees.len() + 1 + usize::from(position < d), newcomer);
            }
            helpers.push(Helper::new(role, projection));
        }
        let mut post = in_message_terms(code, &helpers);
        let mut builder = PlanBuilder::new(post.height());
        let mut vars: Vec<Var> = (0..post.height()).map(|i| builder.input(i)).collect();
        let mut derive = |by: Role, wanted: &Matrix<Gf256>, post: &Matrix<Gf256>, to: &[Role], vars: &[Var]| {
            let inbox = || (0..to.len()).filter(|&i| to[i] == by);
            let recipe = post.pick_rows(inbox()).express(wanted)?;
            Some(builder.multiply(&recipe, &inbox().map(|i| vars[i]).collect::<Vec<Var>>()))
        };
        for newcomer in lost.iter() {
            let others = lost - Roles::of(newcomer);
            let passed =
                code.outgoing[newcomer.index()].pick_rows(others.iter().map(Role::index)).times(&code.shard(newcomer));
            vars.extend(derive(newcomer, &passed, &post, &addressees, &vars)?);
            post.append(&passed);
            addressees.extend(others.iter());
        }
        let mut rows = Vec::new();
        for newcomer in lost.iter() {
            rows.extend(derive(newcomer, &code.shard(newcomer), &post, &addressees, &vars)?);
        }
        Some(Regeneration { helpers, plan: builder.finish(&rows), checks: 0, exchanged: lost.len() * (lost.len() - 1) })
    }
}

fn in_message_terms(code: &Linear<Gf256>, helpers: &[Helper]) -> Matrix<Gf256> {
    let mut sent = Matrix::zero(0, code.generator.width());
    helpers.iter().for_each(|helper| sent.append(&helper.projection.times(&code.shard(helper.role))));
    sent
}
