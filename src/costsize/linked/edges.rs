//! The links that a query can use, and its filters on their stored rows. Nothing is counted until a
//! join asks for it, and then only once.

use std::cell::OnceCell;
use std::cmp::Reverse;
use std::rc::Rc;

use super::graph::{Graph, Set};
use crate::clausesel::filtered::Filtered;
use crate::clausesel::stored;
use crate::model::linked::{self, Arm, Side, Spread};
use crate::pg::planner::Relation;
use crate::query::clause;
use crate::sample_store::linked::{Linked, Parent};

/// A parent joins two children only if it has the keys of this share of each one's rows. A choice.
const MOST_MATCHED: f64 = 0.9;

enum Evidence {
    /// The direction from each end.
    Link([Option<Linked>; 2]),
    /// A parent of both ends, and for each the directions down to it and up from it.
    Bridge(Parent, [[Linked; 2]; 2]),
}

pub struct Edge {
    pub ends: [usize; 2],
    /// The classes that it joins them by.
    pub classes: Set,
    evidence: Evidence,
    arms: [OnceCell<Option<Rc<Arm>>>; 2],
    rows: OnceCell<Option<f64>>,
}

pub struct Edges {
    /// The best first.
    pub all: Vec<Edge>,
    filtered: Vec<OnceCell<Option<Filtered>>>,
}

/// A lookup by unique key is one row, and planning it must stay cheap.
fn links_of(relation: Relation) -> Vec<Linked> {
    let is_lookup =
        || relation.info().rows <= 1.0 && clause::is_unique_lookup(relation, &relation.filter());
    match relation.is_joined() && !relation.is_proven_empty() && !is_lookup() {
        true => Linked::all_from(relation),
        false => Vec::new(),
    }
}

impl Edge {
    fn new(ends: [usize; 2], classes: Set, evidence: Evidence) -> Self {
        Self {
            ends,
            classes,
            evidence,
            arms: Default::default(),
            rows: OnceCell::new(),
        }
    }

    fn direct(graph: &Graph, links: &[Vec<Linked>], [a, b]: [usize; 2]) -> Option<Self> {
        let from = |[from, to]: [usize; 2]| {
            let toward = links[from]
                .iter()
                .filter(move |link| graph.nodes[to].table() == Some(link.table()));
            toward.filter_map(move |link| {
                Some((graph.covered_by([from, to], &link.reach().key)?, link))
            })
        };
        let best = from([a, b]).chain(from([b, a]));
        let rank = |(classes, link): &(Set, &Linked)| {
            (classes.count_ones(), link.reach().key.len(), *classes)
        };
        let best = best
            .map(|found| rank(&found))
            .max()
            .filter(|best| best.0 > 0)?;
        let usable = |ends: [usize; 2]| {
            let found = from(ends).find(|found| rank(found) == best)?.1;
            found
                .may_use(graph.nodes[ends[0]], graph.nodes[ends[1]])
                .then(|| found.clone())
        };
        let directions = [usable([a, b]), usable([b, a])];
        directions
            .iter()
            .any(Option::is_some)
            .then(|| Self::new([a, b], best.2, Evidence::Link(directions)))
    }

    fn bridge(graph: &Graph, links: &[Vec<Linked>], [a, b]: [usize; 2]) -> Option<Self> {
        let upward = |node: usize| {
            let is_upward =
                |link: &&Linked| link.is_unique() && link.reach().matched >= MOST_MATCHED;
            links[node].iter().filter(is_upward)
        };
        let through = |(first, second): (&Linked, &Linked)| {
            let [own, other] = [first, second].map(|link| &link.reach().key);
            (first.table() == second.table() && own.len() == other.len()).then_some(())?;
            let pair = |[column, parent]: &[i16; 2]| {
                Some([*column, other.iter().find(|key| key[1] == *parent)?[0]])
            };
            let key: Vec<[i16; 2]> = own.iter().map(pair).collect::<Option<_>>()?;
            Some((
                graph
                    .covered_by([a, b], &key)
                    .filter(|classes| *classes != 0)?,
                [first.clone(), second.clone()],
            ))
        };
        let both = upward(a).flat_map(|first| upward(b).map(move |second| (first, second)));
        let (classes, [first, second]) = both
            .filter_map(through)
            .max_by_key(|(classes, _)| classes.count_ones())?;
        let parent = Parent::of(&first)?;
        let downward = [
            [parent.back(&first, graph.nodes[a])?, first],
            [parent.back(&second, graph.nodes[b])?, second],
        ];
        Some(Self::new(
            [a, b],
            classes,
            Evidence::Bridge(parent, downward),
        ))
    }

    fn rank(&self) -> impl Ord + use<> {
        let (is_direct, is_upward) = match &self.evidence {
            Evidence::Link(directions) => {
                (true, directions.iter().flatten().any(Linked::is_unique))
            }
            Evidence::Bridge(..) => (false, false),
        };
        Reverse((is_direct, self.classes.count_ones(), is_upward))
    }

    /// Whether the direction from a node ends in the rows of the other end's own sample. Only one of the
    /// two does.
    pub fn leads_into_sample(&self, node: usize) -> bool {
        let Evidence::Link(directions) = &self.evidence else {
            return false;
        };
        let is_borrowed =
            |link: &Option<Linked>| link.as_ref().is_some_and(|link| link.reach().is_borrowed);
        directions
            .iter()
            .position(is_borrowed)
            .is_some_and(|end| self.ends[end] == node)
    }

    /// The direction from a node, if that finds one row at most.
    pub fn lookup_from(&self, node: usize) -> Option<&Linked> {
        let Evidence::Link(directions) = &self.evidence else {
            return None;
        };
        directions[usize::from(self.ends[1] == node)]
            .as_ref()
            .filter(|link| link.is_unique())
    }

    /// The server's estimate for an inner join of its ends.
    fn servers_rows(&self, graph: &Graph) -> f64 {
        let [a, b] = self.ends.map(|end| graph.nodes[end].info().rows);
        a * b * graph.equal_share(self.ends, self.classes)
    }

    pub fn other_end(&self, node: usize) -> usize {
        self.ends[usize::from(self.ends[0] == node)]
    }

    pub fn nodes(&self) -> Set {
        1 << self.ends[0] | 1 << self.ends[1]
    }
}

impl Edges {
    pub fn of(graph: &Graph) -> Self {
        let usable = |node: &Relation| {
            let mut own = links_of(*node);
            if !own.is_empty() && stored::picks_new_rows(*node) {
                own.clear();
            }
            own
        };
        let links: Vec<Vec<Linked>> = graph.nodes.iter().map(usable).collect();
        let pairs = graph
            .equated_pairs()
            .map(|pair| pair.0)
            .filter(|ends| ends.iter().all(|end| !links[*end].is_empty()));
        let mut all: Vec<Edge> = pairs
            .filter_map(|ends| {
                Edge::direct(graph, &links, ends).or_else(|| Edge::bridge(graph, &links, ends))
            })
            .collect();
        all.sort_by_key(Edge::rank);
        Self {
            all,
            filtered: graph.nodes.iter().map(|_| OnceCell::new()).collect(),
        }
    }

    pub fn filtered(&self, graph: &Graph, node: usize) -> Option<&Filtered> {
        self.filtered[node]
            .get_or_init(|| Filtered::of(graph.nodes[node]))
            .as_ref()
    }

    /// That of the link between an edge's ends, from one of them.
    pub fn spread(&self, graph: &Graph, edge: &Edge, node: usize) -> Option<Spread> {
        let (end, Evidence::Link(directions)) = (usize::from(edge.ends[1] == node), &edge.evidence)
        else {
            return None;
        };
        let [own, other] = [end, 1 - end].map(|end| self.filtered(graph, edge.ends[end]));
        Some(other?.spread(
            directions[end].as_ref()?,
            directions[1 - end].as_ref(),
            &own?.side,
        ))
    }

    /// The direction of a link from one of its ends.
    pub fn arm<'a>(&self, graph: &Graph, edge: &'a Edge, node: usize) -> Option<&'a Rc<Arm>> {
        let end = usize::from(edge.ends[1] == node);
        let Evidence::Link(directions) = &edge.evidence else {
            return None;
        };
        let load = || {
            let side = self.filtered(graph, node)?.side.clone();
            let other = self.filtered(graph, edge.ends[1 - end])?;
            other.reached_by(
                directions[end].as_ref()?,
                directions[1 - end].as_ref(),
                side,
            )
        };
        edge.arms[end].get_or_init(load).as_ref()
    }

    /// Those of an inner join of its two ends, as they were when they were linked.
    pub fn rows(&self, graph: &Graph, edge: &Edge) -> Option<f64> {
        let count = || match &edge.evidence {
            Evidence::Link(directions) => {
                let work = |end: usize| {
                    let [own, other] =
                        [end, 1 - end].map(|end| self.filtered(graph, edge.ends[end]));
                    let reach = directions[end].as_ref()?.reach();
                    let spread = self.spread(graph, edge, edge.ends[end])?;
                    Some(linked::work(&own?.side, reach, spread, other?.share))
                };
                let [forth, back] = [0, 1].map(|end| work(end).unwrap_or(f64::INFINITY));
                let first = usize::from(back < forth);
                let arm = |end: usize| self.arm(graph, edge, edge.ends[end]).map(Rc::as_ref);
                Some(linked::joined_rows(arm(first)?, || arm(1 - first)))
            }
            Evidence::Bridge(parent, downward) => {
                let coverage = parent.rows as f64 / parent.table_rows;
                let side = Rc::new(Side::new(
                    parent.table_rows,
                    coverage,
                    parent.rows,
                    None,
                    parent.is_partitioned,
                ));
                let arm = |end: usize| {
                    let [down, up] = &downward[end];
                    self.filtered(graph, edge.ends[end])?
                        .reached_by(down, Some(up), side.clone())
                };
                let arms = [arm(0)?, arm(1)?];
                // The server's common values know of the keys that the parent's sample lacks.
                let least = match arms.iter().all(|arm| arm.spread.lacks_hot_keys) {
                    true => edge.servers_rows(graph),
                    false => 0.0,
                };
                Some(linked::bridged_rows(arms.each_ref().map(Rc::as_ref)).max(least))
            }
        };
        *edge
            .rows
            .get_or_init(|| count().filter(|rows| rows.is_finite()))
    }

    /// The mean matches of a passing row of one end, before the other end's filter.
    pub fn degree(&self, graph: &Graph, edge: &Edge, node: usize) -> Option<f64> {
        let Evidence::Link(directions) = &edge.evidence else {
            return None;
        };
        match directions[usize::from(edge.ends[1] == node)].as_ref()? {
            link if link.is_unique() => Some(link.reach().mean_degree),
            link if graph.nodes[node].info().baserestrictinfo.is_null() => {
                Some(link.reach().mean_degree)
            }
            link => {
                let side = &self.filtered(graph, node)?.side;
                (side.sampled == link.reach().source_rows).then_some(())?;
                Some(linked::degree(
                    side,
                    link.keys()?.keys(),
                    link.reach().mean_degree,
                ))
            }
        }
    }

    /// It can be above 1, where the link shows that an end has more rows than its own sample said.
    pub fn selectivity(&self, graph: &Graph, edge: &Edge) -> Option<f64> {
        let [a, b] = edge.ends.map(|end| self.filtered(graph, end));
        let (a, b, mut rows) = (a?, b?, self.rows(graph, edge)?);
        let age = a.age.and(b.age);
        if age.changed > 0.0 {
            let (servers, mut room) = (edge.servers_rows(graph), 0.0);
            for (own, node) in [a, b].into_iter().zip(edge.ends) {
                room += own.new_rows() * self.degree(graph, edge, node).unwrap_or(1.0).max(1.0);
            }
            rows = age.allow_for(rows, servers, room);
        }
        Some(rows / (a.side.rows * b.side.rows))
    }
}
