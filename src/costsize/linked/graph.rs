//! One query level's relations and what joins them, as sets of bits. The planner hides which
//! equalities the user wrote, so any two columns that it knows to be equal count as joined.

use std::cmp::Reverse;
use std::ffi::c_int;

use pgrx::pg_sys::{self, JoinType, Oid, RestrictInfo};

use crate::pg::node::Expr;
use crate::pg::planner::{Planner, Relation, Special};
use crate::pg::{Few, compat};
use crate::query::clause::{equated_columns, plain_column};

/// A bit for each node, or for each class.
pub type Set = u64;

pub fn each(set: Set) -> impl Iterator<Item = usize> + Clone {
    let rest = |set: &Set| Some(set & (set - 1)).filter(|rest| *rest != 0);
    std::iter::successors(Some(set).filter(|set| *set != 0), rest)
        .map(|set| set.trailing_zeros() as usize)
}

pub fn is_within(part: Set, whole: Set) -> bool {
    part & !whole == 0
}

/// Values that a join makes equal.
pub struct Class {
    pub nodes: Set,
    /// The members that are plain columns, which a link can stand for: the node, and the number.
    pub columns: Few<(usize, i16)>,
    pub origin: Origin,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    /// One of the planner's sets of equal expressions, by its id.
    Equal(usize),
    /// One that has a constant, and so joins nothing. `true` if it was written as a join.
    Constant(bool),
    /// A condition of an outer or anti join.
    Condition(Expr),
}

/// Any other restriction on several relations.
pub struct Condition {
    pub restriction: Expr,
    pub needs: Set,
    /// The join that it is a condition of, unless it filters a join's result.
    pub join: Option<usize>,
}

pub struct Join {
    pub special: Special,
    pub left: Set,
    pub right: Set,
    pub whole_right: Set,
}

impl Join {
    pub fn is_semi(&self) -> bool {
        self.special.kind == JoinType::JOIN_SEMI
    }

    /// Whether a join of these nodes has made it.
    pub fn is_done_in(&self, nodes: Set) -> bool {
        is_within(self.right, nodes)
            && !is_within(nodes, self.whole_right)
            && (self.is_semi() || is_within(self.left, nodes))
    }
}

pub struct Graph {
    pub planner: Planner,
    /// In an order that FROM has no part in.
    pub nodes: Vec<Relation>,
    pub classes: Vec<Class>,
    pub conditions: Vec<Condition>,
    pub joins: Vec<Join>,
    /// A join that has all of one of these is left to the server.
    pub awkward: Vec<Set>,
    equated: Vec<([usize; 2], Set)>,
}

impl Graph {
    /// `None` if there is no join, or more than the sets can hold.
    pub fn of(planner: Planner) -> Option<Self> {
        let mut nodes: Vec<Relation> = planner
            .relations()
            .filter(|relation| relation.is_base())
            .collect();
        (2..=Set::BITS as usize)
            .contains(&nodes.len())
            .then_some(())?;
        nodes.sort_by_key(|node| (node.table().map(Oid::to_u32), node.info().rows.to_bits()));
        let mut graph = Self {
            planner,
            nodes,
            classes: Vec::new(),
            conditions: Vec::new(),
            joins: Vec::new(),
            awkward: Vec::new(),
            equated: Vec::new(),
        };
        for special in planner.special_joins() {
            let [left, right, whole_right] = [&special.left, &special.right, &special.whole_right]
                .map(|side| graph.set(side.iter().copied()));
            graph.joins.push(Join {
                special,
                left,
                right,
                whole_right,
            });
        }
        graph.add_equalities();
        graph.add_conditions();
        (graph.classes.len() <= Set::BITS as usize).then_some(())?;
        let pairs = graph.pairs().map(|ends| (ends, graph.shared(ends)));
        graph.equated = pairs.filter(|(_, classes)| *classes != 0).collect();
        graph
            .equated
            .sort_by_key(|(_, classes)| Reverse(classes.count_ones()));
        Some(graph)
    }

    pub fn node(&self, relation: c_int) -> Option<usize> {
        self.nodes
            .iter()
            .position(|node| node.info().relid as c_int == relation)
    }

    /// The planner's numbers for some nodes.
    pub fn numbers(&self, nodes: Set) -> Few<c_int> {
        each(nodes)
            .map(|node| self.nodes[node].info().relid as c_int)
            .collect()
    }

    /// The nodes among the planner's numbers.
    pub fn set(&self, relations: impl Iterator<Item = c_int>) -> Set {
        relations
            .filter_map(|relation| self.node(relation))
            .fold(0, |set, node| set | 1 << node)
    }

    fn add_equalities(&mut self) {
        for equal in self.planner.equalities() {
            let is_written = equal
                .sources
                .iter()
                .any(|source| source.used_relations().len() > 1);
            let mut class = Class {
                nodes: 0,
                columns: Few::new(),
                origin: if equal.has_constant {
                    Origin::Constant(is_written)
                } else {
                    Origin::Equal(equal.id)
                },
            };
            for (used, member) in &equal.members {
                let used = self.set(used.iter().copied());
                match used.count_ones() {
                    1 if !equal.is_broken => class.nodes |= used,
                    _ if equal.has_constant && !equal.is_broken => {}
                    _ => self.awkward.push(used),
                }
                let column = plain_column(
                    *member,
                    |family| equal.families.contains(&family),
                    equal.collation,
                );
                class.columns.extend(
                    column.and_then(|(relation, number)| Some((self.node(relation)?, number))),
                );
            }
            self.classes
                .extend((class.nodes.count_ones() > 1).then_some(class));
        }
    }

    fn add_conditions(&mut self) {
        let mut all: Vec<Expr> = Vec::new();
        for (node, relation) in self.nodes.iter().enumerate() {
            self.awkward
                .extend((!relation.info().lateral_relids.is_null()).then_some(1 << node));
            for restriction in relation.join_clauses() {
                all.extend((!all.contains(&restriction)).then_some(restriction));
            }
        }
        for restriction in all {
            let info = restriction.get::<RestrictInfo>();
            let Some(info) = info.filter(|info| !info.pseudoconstant && !compat::is_copy(info))
            else {
                continue;
            };
            let required = restriction.required_relations();
            let above = self
                .joins
                .iter()
                .filter(|join| required.contains(&join.special.id));
            let needs = above.fold(self.set(required.iter().copied()), |set, join| {
                set | join.left | join.right
            });
            let is_its = |join: &Join| match join.is_semi() {
                true => {
                    info.is_pushed_down
                        && needs & join.whole_right != 0
                        && !is_within(needs, join.whole_right)
                }
                false => !info.is_pushed_down && is_within(join.left | join.right, needs),
            };
            let join = self.joins.iter().rposition(is_its);
            if let Some(columns) = self.equated(restriction).filter(|_| join.is_some()) {
                self.classes.push(Class {
                    nodes: columns.iter().fold(0, |set, (node, _)| set | 1 << node),
                    columns,
                    origin: Origin::Condition(restriction),
                });
            }
            self.conditions.push(Condition {
                restriction,
                needs,
                join,
            });
        }
    }

    /// The columns of two nodes that a restriction says are equal.
    fn equated(&self, restriction: Expr) -> Option<Few<(usize, i16)>> {
        let clause = restriction.without_restriction();
        let column = |side: Expr| {
            let column = side.get::<pg_sys::Var>()?;
            Some((self.node(column.varno)?, column.varattno))
        };
        let [left, right] = equated_columns(clause, clause.pair()?)?.map(column);
        let [left, right] = [left?, right?];
        (left.0 != right.0).then(|| Few::from_slice(&[left, right]))
    }

    /// The classes that join something, among those that make each pair of columns equal. `None` if
    /// some pair is not made equal.
    pub fn covered_by(&self, [a, b]: [usize; 2], key: &[[i16; 2]]) -> Option<Set> {
        key.iter().try_fold(0, |set, [first, second]| {
            let has_both = |class: &Class| {
                class.columns.contains(&(a, *first)) && class.columns.contains(&(b, *second))
            };
            let class = self.classes.iter().position(has_both)?;
            Some(set | Set::from(self.classes[class].joins()) << class)
        })
    }

    /// Whether a restriction is one by which the planner joins in one of the classes.
    pub fn is_of(&self, classes: Set, condition: Expr) -> bool {
        each(classes).any(|class| match self.classes[class].origin {
            Origin::Equal(id) => condition.equal_id() == Some(id),
            origin => origin == Origin::Condition(condition),
        })
    }

    /// The classes that join two nodes.
    fn shared(&self, [a, b]: [usize; 2]) -> Set {
        let classes = self.classes.iter().enumerate();
        let shared =
            classes.filter(|(_, class)| class.joins() && is_within(1 << a | 1 << b, class.nodes));
        shared.fold(0, |set, (class, _)| set | 1 << class)
    }

    /// Each pair of nodes that some classes join, with those. Pairs that share most come first,
    /// since they may have a foreign key.
    pub fn equated_pairs(&self) -> impl Iterator<Item = ([usize; 2], Set)> {
        self.equated.iter().copied()
    }

    fn pairs(&self) -> impl Iterator<Item = [usize; 2]> + use<> {
        (0..self.nodes.len()).flat_map(|b| (0..b).map(move |a| [a, b]))
    }
}

impl Class {
    pub fn joins(&self) -> bool {
        !matches!(self.origin, Origin::Constant(_))
    }

    pub fn column_of(&self, node: usize) -> Option<i16> {
        let own = self.columns.iter().filter(|column| column.0 == node);
        own.map(|column| column.1).min()
    }
}

/// Which nodes each class has joined so far, as Kruskal's algorithm keeps them.
#[derive(Default)]
pub struct Joined(Vec<(usize, Set)>);

impl Joined {
    fn group(&self, class: usize, node: usize) -> Set {
        let found = self
            .0
            .iter()
            .rfind(|(own, group)| *own == class && group >> node & 1 == 1);
        found.map_or(1 << node, |found| found.1)
    }

    /// Those of the classes that have yet to join the two.
    pub fn open(&self, [a, b]: [usize; 2], classes: Set) -> Set {
        each(classes)
            .filter(|class| self.group(*class, a) >> b & 1 == 0)
            .fold(0, |set, class| set | 1 << class)
    }

    pub fn join(&mut self, [a, b]: [usize; 2], classes: Set) {
        for class in each(classes) {
            self.0
                .push((class, self.group(class, a) | self.group(class, b)));
        }
    }
}
