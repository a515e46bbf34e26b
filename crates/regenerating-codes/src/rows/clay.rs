//! The Clay codes of Vajha and others, worked plane by plane.
//!
//! Node y·q + x is (x, y); digit y of plane z, in base q, is z_y. The k data roles come first, then
//! the zero nodes that pad n to qt, then the q parity roles.

use std::collections::HashMap;

use super::{Params, Role, Roles};
use crate::gf::{Field, Gf256, Matrix, PlanBuilder, Var};
use crate::set::Small;

const GAMMA: u8 = 2;

#[derive(Clone, Copy)]
pub struct Clay {
    k: usize,
    q: usize,
    nodes: usize,
    padding: usize,
    alpha: usize,
}

/// A node and a plane.
type Spot = (usize, usize);

impl Clay {
    pub fn new(params: Params) -> Self {
        let (k, q) = (params.k(), params.can_lose());
        let nodes = params.n().next_multiple_of(q);
        Self { k, q, nodes, padding: nodes - params.n(), alpha: params.alpha() }
    }

    fn node(self, role: usize) -> usize {
        if role < self.k { role } else { role + self.padding }
    }

    /// `None` for a zero node.
    fn row(self, (node, z): Spot) -> Option<usize> {
        let role = if node < self.k { node } else { node.checked_sub(self.padding).filter(|&role| role >= self.k)? };
        Some(role * self.alpha + z)
    }

    /// The spot that this one is coupled with, if any.
    fn partner(self, (node, z): Spot) -> Option<Spot> {
        let (x, y) = (node % self.q, node / self.q);
        let weight = self.q.pow(y as u32);
        let digit = z / weight % self.q;
        (digit != x).then(|| (y * self.q + digit, z + x * weight - digit * weight))
    }

    /// The planes that every helper gives for the repair of `lost`.
    pub fn repair_planes(self, lost: Role) -> Vec<usize> {
        (0..self.alpha).filter(|&z| self.partner((self.node(lost.index()), z)).is_none()).collect()
    }

    /// The `wanted` rows, from the k roles in `have`. Row r is input r of `builder`.
    pub fn decode(self, builder: &mut PlanBuilder, have: Roles, wanted: &[usize]) -> Vec<Var> {
        let lost = Roles::below(self.k + self.q) - have;
        let erased = lost.iter().map(|role| self.node(role.index())).collect();
        let mut solver = Solver::new(self, builder, erased, |row| row);
        let mut solve = |row: &usize| solver.coupled((self.node(row / self.alpha), row % self.alpha));
        // The parity roles are coupled across the last digit. Planes that differ only there come together, so that few
        // symbols wait in between.
        let mut in_order = wanted.to_vec();
        in_order.sort_by_key(|row| row % (self.alpha / self.q));
        let solved: HashMap<usize, Var> = in_order.iter().map(|row| (*row, solve(row))).collect();
        wanted.iter().map(|row| solved[row]).collect()
    }

    /// The rows of `lost`. The inputs of `builder` are the other roles' repair planes, in order.
    pub fn repair(self, builder: &mut PlanBuilder, lost: Role) -> Vec<Var> {
        let planes = self.repair_planes(lost);
        let input = |row: usize| {
            let helper = row / self.alpha - usize::from(row / self.alpha > lost.index());
            helper * planes.len() + planes.binary_search(&(row % self.alpha)).expect("a repair plane")
        };
        let node = self.node(lost.index());
        let column = node / self.q * self.q;
        let mut solver = Solver::new(self, builder, (column..column + self.q).collect(), input);
        let row = |z: usize| match self.partner((node, z)) {
            None => solver.uncoupled((node, z)),
            Some(partner) => {
                let terms = [solver.uncoupled(partner), solver.stored(partner)];
                solver.builder.sum(terms.map(|var| (var, Gf256::inv(GAMMA))))
            }
        };
        (0..self.alpha).map(row).collect()
    }
}

/// Derives symbols on demand. Each step leads to a plane in which fewer erased nodes are unpaired,
/// so the recursion ends.
struct Solver<'a, I> {
    clay: Clay,
    builder: &'a mut PlanBuilder,
    input: I,
    erased: Vec<usize>,
    known: Vec<usize>,
    /// From the known uncoupled symbols of a plane to the erased ones.
    recovery: Matrix<Gf256>,
    planes: HashMap<usize, Vec<Var>>,
}

impl<'a, I: Fn(usize) -> usize> Solver<'a, I> {
    fn new(clay: Clay, builder: &'a mut PlanBuilder, erased: Vec<usize>, input: I) -> Self {
        let known: Vec<usize> = (0..clay.nodes).filter(|node| !erased.contains(node)).collect();
        let checks =
            |nodes: &[usize]| Matrix::<Gf256>::from_fn(clay.q, nodes.len(), |r, c| Gf256::pow(nodes[c] as u8 + 1, r));
        let recovery = checks(&erased).inverse().expect("a Vandermonde matrix").times(&checks(&known));
        Self { clay, builder, input, erased, known, recovery, planes: HashMap::new() }
    }

    fn stored(&mut self, spot: Spot) -> Var {
        match self.clay.row(spot) {
            Some(row) => self.builder.input((self.input)(row)),
            None => self.builder.sum([]),
        }
    }

    fn coupled(&mut self, spot: Spot) -> Var {
        if !self.erased.contains(&spot.0) {
            return self.stored(spot);
        }
        let own = self.uncoupled(spot);
        let Some(partner) = self.clay.partner(spot) else { return own };
        if self.erased.contains(&partner.0) {
            let (theirs, scale) = (self.uncoupled(partner), Gf256::inv(1 ^ Gf256::mul(GAMMA, GAMMA)));
            self.builder.sum([(own, scale), (theirs, Gf256::mul(GAMMA, scale))])
        } else {
            let theirs = self.stored(partner);
            self.builder.sum([(own, 1), (theirs, GAMMA)])
        }
    }

    /// Of an erased node.
    fn uncoupled(&mut self, (node, z): Spot) -> Var {
        if !self.planes.contains_key(&z) {
            let mut known = Vec::new();
            for node in self.known.clone() {
                let own = (self.stored((node, z)), 1);
                let theirs = self.clay.partner((node, z)).map(|partner| (self.coupled(partner), GAMMA));
                known.push(self.builder.sum(theirs.into_iter().chain([own])));
            }
            self.planes.insert(z, self.builder.multiply(&self.recovery, &known));
        }
        self.planes[&z][self.erased.iter().position(|&other| other == node).expect("an erased node")]
    }
}
